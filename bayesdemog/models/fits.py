"""Fits, from where the model classes are known: a saved fit builds its model again."""

from bayesdemog.results.fit import Fit, load_fit

__all__ = ["Fit", "load_fit"]
