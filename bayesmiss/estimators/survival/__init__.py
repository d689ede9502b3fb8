"""Imputation of the event times of the censored, in a Cox model."""
