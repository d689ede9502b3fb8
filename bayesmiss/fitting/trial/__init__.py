"""A trial's methods and curves."""
