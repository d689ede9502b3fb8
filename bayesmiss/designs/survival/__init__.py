"""A time to an event, analysed by a Cox model."""
