"""The search for departures from missing at random, and its result."""
