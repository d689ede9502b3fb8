"""Formulas, from text to arrays. The only importer of formulaic."""
