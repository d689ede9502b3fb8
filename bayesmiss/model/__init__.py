"""What is to be estimated: the problem, its formulas and its working models."""
