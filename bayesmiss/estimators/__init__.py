"""Methods written in numpy and scipy."""
