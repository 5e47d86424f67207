"""Projections of whole animals, scenarios and extinction times."""
