"""Timings beside peers, and with growing data. Run as ``python -m comparisons.benchmarks``."""
