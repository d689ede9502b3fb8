"""What is to be estimated: the rows, the regression, the keywords, and what a method returns."""
