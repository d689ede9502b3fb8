"""Imputation in a Cox model: of covariates, and of what became of the censored."""
