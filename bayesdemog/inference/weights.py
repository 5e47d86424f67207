"""Importance weights: how far they can be trusted, and equally weighted draws from them."""

from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import exprel, logsumexp, softmax

from bayesdemog.expression import Array

HIGH_K = 0.7
_SHORTEST_TAIL = 5


def normalised(log_weights: Array) -> Array:
    """Equal, if none is above zero."""
    if not np.isfinite(log_weights).any():
        return np.full(len(log_weights), 1 / len(log_weights))
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: Array) -> float:
    """Kish's."""
    return float(1 / np.sum(normalised(log_weights) ** 2)) if np.isfinite(log_weights).any() else 0.0


def _generalised_pareto(excesses: Array) -> tuple[float, float]:
    """The shape and scale of sorted values, as Zhang and Stephens (2009) estimate them."""
    size, points = len(excesses), 30 + int(np.sqrt(len(excesses)))
    quartile = excesses[int(size / 4 + 0.5) - 1]
    if quartile <= excesses[0]:  # too few distinct draws to fit a tail to
        return np.inf, np.nan
    rates = 1 / excesses[-1] + (1 - np.sqrt(points / np.arange(0.5, points))) / (3 * quartile)
    shapes = np.log1p(-np.outer(rates, excesses)).mean(axis=1)
    rate = softmax(size * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = np.log1p(-rate * excesses).mean()
    return (size * shape + 10 * 0.5) / (size + 10), -shape / rate  # with ten draws' worth of prior on the shape


def pareto_smoothed(log_weights: Array) -> tuple[Array, float]:
    """Normalised, with the largest in place of their expected order statistics, and the shape k of that tail.

    Above `HIGH_K`, averages converge too slowly to trust (Vehtari et al. 2024). It equals ArviZ's `psislw`.
    """
    possible = np.flatnonzero(np.isfinite(log_weights))
    if not len(possible):
        return log_weights.copy(), np.inf
    smoothed, size = log_weights - log_weights[possible].max(), int(min(len(possible) / 5, 3 * len(possible) ** 0.5))
    k = np.inf if np.ptp(smoothed[possible]) > 1e-6 else 0.0
    if k and size >= _SHORTEST_TAIL:
        last = possible[np.argsort(smoothed[possible])[-size - 1 :]]
        weights = np.exp(smoothed[last])
        with np.errstate(all="ignore"):
            k, scale = _generalised_pareto(weights[1:] - weights[0])
        if np.isfinite(k):
            depths = -np.log1p(-np.arange(0.5, size) / size)
            smoothed[last[1:]] = np.minimum(np.log(weights[0] + scale * depths * exprel(k * depths)), 0)
    return smoothed - logsumexp(smoothed), float(k if np.isfinite(k) else np.inf)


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
