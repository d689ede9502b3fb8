"""Each kind of result as sentences and rows, which the terminal and the reports share."""
