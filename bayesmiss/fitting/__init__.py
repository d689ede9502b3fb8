"""The registry of methods, and one checked run of one of them."""
