"""Whether year effects that a model takes to be independent plainly go together."""

from itertools import combinations

import numpy as np
from scipy.special import ndtri

from bayesdemog import expression as ex
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws
from bayesdemog.errors import quoted
from bayesdemog.expression import Array
from bayesdemog.findings import warning

_FALSE_ALARMS = 0.01
_LEAST_INFORMATION = 0.2  # as a share of what known year effects would give; with less, its estimate is mostly noise


def _innovations(population: Population, draws: Draws, q: int) -> Array:
    z = draws["environment"][:, :, q]
    phi = np.reshape(ex.evaluate(population.factors[q].autocorrelation, draws), (-1, 1))
    innovations = np.hstack([z[:, :1], (z[:, 1:] - phi * z[:, :-1]) / np.sqrt(1 - phi**2)])
    return innovations / np.sqrt(np.mean(innovations**2, axis=1, keepdims=True))


def covarying_rates(population: Population, draws: Draws) -> list[str]:
    """By a score test of each pair's correlation.

    With the effects known, the score is Σ z₁z₂/√n, of variance 1. With them hidden it is the posterior mean of that,
    and its variance is less by the posterior variance (Louis 1982).
    """
    absent = {parameter.symbol for parameter in population.parameters if parameter.is_zero}
    moved = {
        q: sorted(population.dynamic_rates.intersection(factor.weights))
        for q, factor in enumerate(population.factors)
        if not factor.walks and factor.scale not in absent
    }
    tied = {pair for rates in moved.values() for pair in combinations(rates, 2)}
    pairs = [
        (a, b)
        for a, b in combinations(moved, 2)
        if any(x != y and (min(x, y), max(x, y)) not in tied for x in moved[a] for y in moved[b])
    ]
    rates: dict[str, None] = {}
    for a, b in pairs:
        products = _innovations(population, draws, a) * _innovations(population, draws, b)
        score = products.sum(axis=1) / np.sqrt(products.shape[1])
        z = score.mean() / np.sqrt(max(1 - score.var(), _LEAST_INFORMATION))
        if abs(z) > -ndtri(_FALSE_ALARMS / 2 / len(pairs)):
            rates |= dict.fromkeys([*moved[a], *moved[b]])
    if not rates:
        return []
    return [
        warning(
            f"the year effects of {quoted(rates)} covary, but the model takes them to be independent, so σ²_e and the "
            "risk are wrong: too low, if their good years come together. List them in one [environment] section, with "
            "correlation = {} in place of shared = false."
        )
    ]
