"""Many fits: one model over many populations, or many models over one census."""

from bayesdemog.batch.runner import fit_many

__all__ = ["fit_many"]
