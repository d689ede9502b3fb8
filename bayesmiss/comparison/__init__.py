"""Several methods on the same rows, and whether they agree."""
