"""A transient life table response experiment (Koons et al. 2016, 2017).

θ[t] holds the rates of year t and the classes' shares, and g(θ) is the expected N[t + 1]/N[t]. In each draw, θ_i
contributes (∂g/∂θ_i) Σ_j cov(θ_i, θ_j) ∂g/∂θ_j to the variance of growth, with slopes at the mean of θ.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.priors import Draws
from bayesdemog.errors import InputError, whole
from bayesdemog.expression import Array, Expr
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.summary import estimates
from bayesdemog.problem.structured import Structured
from bayesdemog.results.yearly import rate_draws, realised_growth

NONLINEAR = "nonlinear"
NOT_CAUSES = ("structure", "size", "remainder", "total", NONLINEAR)  # the first two only carry on what happened before


def _drivers(dynamics: Structured, draws: Draws) -> tuple[Expr, dict[str, Draws]]:
    """g, and under each row of the result, its symbols' values (draw × step)."""
    population, size = dynamics.declared, np.maximum(draws["N"][:, :-1], 1e-300)
    rates = {k: x[:, :-1] for k, x in rate_draws(dynamics, draws).items() if k in population.cycle_rates}
    drivers = {f"rate[{name}]": {f"yearly {name}": values} for name, values in rates.items()}
    drivers["structure"] = {f"share {j}": n[:, :-1] / size for j, n in enumerate(np.moveaxis(draws["n"], 2, 0))}
    vitals = population.vitals(population.yearly_rates() | {name: ex.symbol(f"yearly {name}") for name in rates})
    growth = ex.total(entry * ex.symbol(f"share {j}") for (_, j), entry in vitals.matrix.items())
    if vitals.immigrants:  # a set number of them adds more to a smaller population
        drivers["size"] = {"inverse size": 1 / size}
        growth += ex.total(vitals.immigrants.values()) * ex.symbol("inverse size")
    if management := dynamics.management:
        # The step is linear in the animals, so what is taken or added counts in the same units as the shares.
        year = vitals.year_with(management.changes(population.life_cycle.seasons), last=management.events)
        expected = ex.total(year.expected(year.end))
        for kind in management.kinds:
            symbols = management.symbols(kind).values()
            drivers[kind] = {x.payload: management.columns[x.payload][:-1] / size for x in symbols}
            growth += ex.total(ex.derivatives([expected], x)[0] * x for x in symbols)
    return growth, drivers


def _steps(periods: Any, years: Array) -> list[slice]:
    if np.shape(np.array(periods, dtype=object)) != (2, 2):
        raise InputError("periods are two pairs of a first and a last year, as in [(2002, 2008), (2008, 2017)].")
    spans = [[whole(year, "periods", years[0], years[-1]) - years[0] for year in period] for period in periods]
    if any(first >= last for first, last in spans):
        raise InputError("periods: each must end after it starts, since it holds the steps between its two years.")
    return [slice(first, last) for first, last in spans]


def contributions(posterior: Posterior, periods: Sequence[Sequence[int]] | None) -> Draws:
    """The rows of the table, and the part of the remainder that is the error of taking g as linear."""
    dynamics, draws = posterior.dynamics.structured, posterior.draws
    if not dynamics or not dynamics.has_numbers:
        raise InputError("An LTRE needs a structured model, fitted to counts or to records of the whole population.")
    spans = [slice(None)] if periods is None else _steps(periods, dynamics.years)
    (growth, drivers), realised = _drivers(dynamics, draws), realised_growth(draws["N"])
    lived = np.isfinite(realised)
    if np.mean(np.all([lived[:, span].sum(axis=1) >= 1 + (periods is None) for span in spans], axis=0)) < 0.5:
        raise InputError("In most draws the population is empty in those years, so it has no growth to split.")

    def mean(x: Array, span: slice = slice(None)) -> Array:
        return np.where(lived, x, 0)[:, span].sum(axis=1) / lived[:, span].sum(axis=1)

    def share(x: Array, whole: Array) -> Array:
        """The covariance of the two, or with `periods`, the change in the mean of the first."""
        if periods is not None:
            return mean(x, spans[1]) - mean(x, spans[0])
        return mean(x * (whole - mean(whole)[:, None])) * lived.sum(axis=1) / (lived.sum(axis=1) - 1)

    theta = {name: values for own in drivers.values() for name, values in own.items()}
    with np.errstate(all="ignore"):
        means = {name: np.mean([mean(x, span) for span in spans], axis=0) for name, x in theta.items()}
        at_means = ex.Evaluator(ex.derivatives([growth], ex.symbol(name))[0] for name in theta)(draws | means)
        slopes = {name: np.reshape(slope, (-1, 1)) for name, slope in zip(theta, at_means, strict=True)}
        parts = {
            row: reduce(np.add, (slopes[name] * (x - means[name][:, None]) for name, x in own.items()))
            for row, own in drivers.items()
        }
        explained = np.sum(list(parts.values()), axis=0)
        expected = ex.evaluate(growth, {name: x[:, None] for name, x in draws.items() if x.ndim == 1} | theta)
        rows, total = {row: share(x, explained) for row, x in parts.items()}, share(realised, realised)
        linear = sum(rows.values())
        return rows | {"remainder": total - linear, "total": total, NONLINEAR: share(expected, expected) - linear}


def ltre(posterior: Posterior, periods: Sequence[Sequence[int]] | None) -> pd.DataFrame:
    return estimates(contributions(posterior, periods)).drop(NONLINEAR).rename_axis("source")
