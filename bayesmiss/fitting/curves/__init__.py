"""Refitting a method at each departure from missing at random."""
