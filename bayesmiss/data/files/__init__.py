"""Reading users' files. What is guessed is reported, and what is ambiguous is not guessed."""
