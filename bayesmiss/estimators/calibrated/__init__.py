"""Weights that are calibrated to the incomplete rows, so that no law is needed for any column."""
