"""The density of some draws at one point, by local likelihood."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from bayesdemog.expression import Array

_NEAREST, _NODES = 0.1, 200  # the share of draws that count


def log_density_at(point: float, draws: Array) -> float:
    """For draws between 0 and 1. Near the point, ln density is taken to be a parabola."""
    width = max(float(np.quantile(np.abs(draws - point), _NEAREST)), 1e-12)
    lower, upper = max(-1, -point / width), min(1, (1 - point) / width)
    step = (upper - lower) / _NODES
    near, nodes = (draws - point) / width, lower + step * (np.arange(_NODES) + 0.5)
    weights, node_weights = (np.maximum(1 - np.abs(x) ** 3, 0) ** 3 for x in (near, nodes))
    if not weights.any():
        return -np.inf
    moments, powers = np.average([near, near**2], axis=1, weights=weights), np.array([nodes, nodes**2])

    def log_area(shape: Array) -> float:
        return float(logsumexp(shape @ powers, b=node_weights * step * width))

    def loss(shape: Array) -> tuple[float, Array]:
        shares = np.exp(shape @ powers - log_area(shape)) * node_weights * step * width
        return log_area(shape) - shape @ moments, powers @ shares - moments

    return float(np.log(weights.mean()) - log_area(minimize(loss, np.zeros(2), jac=True).x))
