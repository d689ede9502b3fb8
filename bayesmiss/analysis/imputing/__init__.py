"""Imputing and pooling as steps of their own, for a model that bayesmiss does not fit."""
