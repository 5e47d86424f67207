"""What marked animals say of a rate in each year, when nothing draws the years together."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from bayesdemog import expression as ex
from bayesdemog.compiler.by_year import ByYear
from bayesdemog.evidence.marked import Marked
from bayesdemog.expression import Array
from bayesdemog.inference.posterior import Posterior

_INSIDE = (1e-4, 1 - 1e-4)


def _most_likely(likelihood: ByYear, fitted: Array, at: int) -> Array:
    """Row `at` of the rates (rate × year), with the others held. NaN in the years that no animal informs."""
    rates, ones = fitted.copy(), np.ones(fitted.shape[1])

    def downhill(x: Array) -> tuple[float, Array]:
        rates[at] = x
        return -likelihood(rates).sum(), -likelihood.pull(rates, ones)[at]

    start = np.clip(fitted[at], 0.01, 0.99)
    informed = np.abs(downhill(start)[1]) > 1e-8
    best = minimize(downhill, start, jac=True, bounds=[_INSIDE] * len(start), options={"ftol": 1e-13}).x
    return np.where(informed, best, np.nan)


def marked_estimates(posterior: Posterior) -> pd.DataFrame:
    """`rate`, `year` and `estimate`: each varying rate at its most likely value in every year.

    They are from the marked animals alone, with all other rates at their fitted medians.
    """
    dynamics, rows = posterior.dynamics.structured, []
    marked = [evidence for evidence in posterior.dynamics.evidence if isinstance(evidence, Marked)]
    if marked and dynamics and dynamics.declared.varying_rates:
        named = {name: ex.symbol(name) for name in dynamics.process.rates}
        process = replace(dynamics.process, rates=named, vitals=dynamics.declared.vitals(named))
        terms = {f"seen {k}": x for k, x in enumerate(x for e in marked for x in e.terms(dynamics.data, process))}
        total = ex.total(ex.symbol(seen) * term.log_density() for seen, term in terms.items())
        used, draws = [name for name in ex.symbols_in([total]) if name in named], posterior.some(400)
        columns = replace(dynamics.space, terms=list(terms.values())).all_columns
        likelihood = ByYear([total], used, columns | {k: x.seen for k, x in terms.items()}, len(dynamics.years))
        yearly = dynamics.space.at([dynamics.process.rates[name] for name in used], draws, dynamics.states(draws))
        for name in (name for name in dynamics.declared.varying_rates if name in used):
            best = _most_likely(likelihood, np.median(yearly, axis=1), used.index(name))
            rows += [(name, year, x) for year, x in zip(dynamics.years, best, strict=True) if not np.isnan(x)]
    return pd.DataFrame(rows, columns=["rate", "year", "estimate"])
