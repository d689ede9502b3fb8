"""A trial's working models: of its outcomes, and of dropout."""
