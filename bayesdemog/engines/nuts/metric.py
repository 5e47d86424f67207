"""Axes along which the posterior is about standard normal. Each row is one direction."""

from collections.abc import Callable

import numpy as np

from bayesdemog.expression import Array

_PRIOR_DRAWS = 10  # the weight of no correlation


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T


def axes_from_curvature(gradients: Callable[[Array], Array], size: int) -> Array:
    """Before any draws, from `gradients` at shifts of a place. No axis is longer than 1, about a prior's width."""
    here, *beside = gradients(1e-5 * np.eye(size + 1, size, -1))
    hessian = np.nan_to_num((here - beside) / 1e-5)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return (vectors / np.sqrt(np.maximum(np.abs(values), 1))).T


def axes_from_draws(positions: Array, gradients: Array, former: Array) -> Array:
    """The geometric mean of the draws' covariance and the inverse of their gradients' (Seyboldt et al., nutpie).

    For a normal posterior that is exact once there are more draws than dimensions. Until then it is shrunk towards
    the `former` axes.
    """
    x, g = np.linalg.solve(former.T, (positions - positions.mean(axis=0)).T), former @ gradients.T
    # A few visits to a sharp corner should not shorten the steps everywhere else.
    lengths = np.linalg.norm(g, axis=0) + 1e-12
    g *= np.minimum(1, np.quantile(lengths, 0.9) / lengths)
    g -= g.mean(axis=1, keepdims=True)
    by_draws, by_gradients = (a @ a.T + np.eye(len(a)) * min(_PRIOR_DRAWS, len(a)) * 0.3 for a in (x, g))
    root, inverse = _power(by_gradients, 0.5), _power(by_gradients, -0.5)
    return _power(inverse @ _power(root @ by_draws @ root, 0.5) @ inverse, 0.5) @ former
