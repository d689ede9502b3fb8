"""The registry of methods, and one fit of one of them."""
