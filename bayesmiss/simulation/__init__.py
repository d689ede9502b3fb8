"""Simulation studies: scenarios, the runner, and measures of performance."""
