"""Repeated visits, analysed by a regression at each."""
