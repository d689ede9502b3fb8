"""One folder for each design, with its complete-data analysis."""
