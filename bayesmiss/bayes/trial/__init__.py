"""Diggle and Kenward's (1994) selection model for dropout from a trial."""
