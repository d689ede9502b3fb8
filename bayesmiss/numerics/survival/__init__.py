"""Times to an event: risk sets, Cox's partial likelihood and a baseline hazard in pieces."""
