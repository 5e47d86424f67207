"""Counts of a population, long or wide."""

from bayesdemog.tables.census.counts import read_census

__all__ = ["read_census"]
