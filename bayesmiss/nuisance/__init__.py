"""Working models for covariates, auxiliaries and being observed, and their checks."""
