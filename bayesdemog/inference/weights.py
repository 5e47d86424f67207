"""Importance weights: how far they can be trusted, and equally weighted draws from them."""

from typing import Any

import numpy as np
from arviz_stats.base import array_stats
from scipy.optimize import brentq
from scipy.special import logsumexp

from bayesdemog.expression import Array

HIGH_K = 0.7


def normalised(log_weights: Array) -> Array:
    """Equal, if none is above zero."""
    if not np.isfinite(log_weights).any():
        return np.full(len(log_weights), 1 / len(log_weights))
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: Array) -> float:
    """Kish's."""
    return float(1 / np.sum(normalised(log_weights) ** 2)) if np.isfinite(log_weights).any() else 0.0


def pareto_smoothed(log_weights: Array) -> tuple[Array, float]:
    """Normalised, with the largest in place of their expected order statistics, and the shape k of that tail.

    Above `HIGH_K`, averages converge too slowly to trust (Vehtari et al. 2024). Without a tail to fit, k is infinite,
    unless the weights are equal.
    """
    possible = np.isfinite(log_weights)
    if not possible.any():
        return log_weights.copy(), np.inf
    smoothed, k = log_weights - logsumexp(log_weights[possible]), 0.0
    if np.ptp(smoothed[possible]) > 1e-6:
        try:
            with np.errstate(all="ignore"):
                smoothed[possible], k = array_stats.psislw(-smoothed[possible])  # it takes log densities
        except (ValueError, IndexError):  # too few distinct draws
            k = np.inf
    return smoothed, float(k if np.isfinite(k) else np.inf)


def importance_weights(log_density: Array) -> tuple[Array, float]:
    """Normalised, Pareto-smoothed log weights that leave one point out, and their Pareto k."""
    return pareto_smoothed(-log_density)


def judged(log_weights: Array, least_ess: float) -> dict[str, Any]:
    """A heavy tail counts once its largest weight passes that of one in `least_ess` draws.

    Pareto k sees only a tail's shape, which among nearly equal weights may be anything. Nor does it see one huge
    weight, which smoothing hides; so the effective size is the less of those before and after smoothing.
    """
    (smoothed, k), largest = pareto_smoothed(log_weights), float(normalised(log_weights).max())
    effective = min(effective_size(smoothed), effective_size(log_weights))
    figures = {"proposals": len(log_weights), "weights_ess": effective, "pareto_k": min(k, 99.0)}
    return figures | {"largest_weight": largest, "passed": k <= HIGH_K or largest <= 1 / least_ess}


def tempered(log_weights: Array, share: float) -> Array:
    """To the highest power, up to 1, that leaves that share of the possible draws effective."""
    finite = np.isfinite(log_weights)

    def excess(power: float) -> float:
        return effective_size(power * log_weights[finite]) - share * finite.sum()

    return log_weights if not finite.any() or excess(1) >= 0 else brentq(excess, 1e-12, 1) * log_weights


def resampled(log_weights: Array, size: int, rng: np.random.Generator) -> Array:
    """Systematic resampling. It keeps the order, so repeats show up in a chain's effective size."""
    edges = np.cumsum(normalised(log_weights)) * size
    return np.minimum(np.searchsorted(edges, np.arange(size) + rng.random()), len(edges) - 1)
