"""The normal model for repeated measures. There are N subjects, J visits and p coefficients."""
