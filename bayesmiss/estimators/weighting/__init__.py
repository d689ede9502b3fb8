"""Inverse probability weighting, by a propensity model or by calibration."""
