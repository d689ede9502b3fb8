"""Coverage on real populations, whose formulas only approximate. See ``__main__.py``."""
