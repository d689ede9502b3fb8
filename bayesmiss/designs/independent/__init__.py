"""Independent rows, analysed by a generalised linear model."""
