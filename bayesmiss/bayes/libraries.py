"""ArviZ and PyMC, imported without ArviZ's daily notice. ``containers.py`` deals with its cause."""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)
    import arviz as az
    import pymc as pm

__all__ = ["az", "pm"]
