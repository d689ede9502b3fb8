"""Coverage on real populations, whose formulas only approximate."""
