"""What stored fits need of the census's reader."""

from bayesdemog.tables.census.values import small_fractions

__all__ = ["small_fractions"]
