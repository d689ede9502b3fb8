"""Curves over departures from missing at random."""
