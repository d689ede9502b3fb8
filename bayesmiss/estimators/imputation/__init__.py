"""Multiple imputation: the two engines for independent rows, and Rubin's rules."""
