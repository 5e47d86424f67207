"""Rates, numbers and realised growth, year by year."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.priors import Draws
from bayesdemog.description.sites import ONLY
from bayesdemog.evidence.terms import SIGNAL, Cohorts
from bayesdemog.expression import Array
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.summary import estimates
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.problem.structured import Structured
from bayesdemog.tables import TOTAL


def rate_draws(dynamics: Dynamics, draws: Draws) -> Draws:
    """Each varying rate by its name, as draw × year."""
    if not (structured := dynamics.structured):
        return {}
    varying = structured.declared.varying_rates
    values = dynamics.space.at([structured.process.rates[name] for name in varying], draws, dynamics.states(draws))
    return dict(zip(varying, values, strict=True))


def realised_growth(size: Array) -> Array:
    """N[t + 1]/N[t]; undefined once the population is empty."""
    return size[:, 1:] / np.where(size[:, :-1] > 0, size[:, :-1], np.nan)


def _years_to_give(dynamics: Structured, name: str) -> Array:
    """The steps, and the last year if data see it. A rate that takes inputs has a value only where it is used."""
    population = dynamics.declared
    if population.inputs and not population.behind([name]).isdisjoint(population.input_names):
        return population.inputs.used[name]
    seen_last = any(
        name in population.behind(e.same_year_rates)
        and dynamics.years[-1] in set(dynamics.data.tables[e.name].get("year", ()))
        for e in dynamics.evidence
    )
    return (dynamics.years < dynamics.years[-1]) | seen_last


def _series(posterior: Posterior) -> Draws:
    """All start in the first year. What describes a step ends a year early."""
    problem, draws, series = posterior.problem, posterior.draws, {}
    for name, values in (rate_draws(problem.only, draws) if ONLY in problem.sites else {}).items():
        series[f"rate[{name}]"] = np.where(_years_to_give(problem.only.structured, name), values, np.nan)
    if not problem.has_numbers:
        return series
    stem, unit = ("N", 1) if problem.has_scale else ("relative_N", draws["N"][:, :1])
    if "n" in draws:
        series |= {f"{stem}[{name}]": draws["n"][:, :, j] / unit for j, name in enumerate(problem.coords["class"])}
    series |= {f"{stem}[{TOTAL}]": draws["N"] / unit, "growth": realised_growth(draws["N"])}
    if problem.has_scale:
        with np.errstate(divide="ignore"):
            series |= {"ln_N": np.log(draws["N"])} | ({"ln_V": draws["ln_V"]} if "ln_V" in draws else {})
    labels = problem.coords["survey"] if "surveyed" in draws and problem.has_scale else []
    return series | {f"surveyed[{label}]": draws["surveyed"][:, :, k] for k, label in enumerate(labels)}


def _of_one_place(posterior: Posterior) -> pd.DataFrame:
    tables, keys = [], []
    for quantity, values in _series(posterior).items():  # one at a time, since their draws are copied
        given = ~np.isnan(values).all(axis=0) | (not quantity.startswith("rate["))
        years, values = posterior.problem.years[: values.shape[1]][given].tolist(), values[:, given]
        tables.append(estimates(dict(zip(map(str, years), np.ascontiguousarray(values.T), strict=True))))
        keys += [(year, quantity) for year in years]
    numbers = pd.concat(tables or [estimates({})], ignore_index=True)
    return pd.concat([pd.DataFrame(keys, columns=["year", "quantity"]), numbers], axis=1)


def yearly(posterior: Posterior) -> pd.DataFrame:
    """Of a total and then of each of its sites."""
    each = posterior.by_site(_of_one_place)
    if "site" not in each:
        return each
    return pd.concat([_of_one_place(posterior).assign(site=posterior.place), each], ignore_index=True)[each.columns]


def raw_estimates(dynamics: Structured) -> pd.DataFrame:
    """`rate`, `year` and `estimate`: the most likely value, from each row of data that measures one rate alone."""
    named = {name: ex.symbol(name) for name in dynamics.declared.rates}
    process = replace(dynamics.process, rates=named, vitals=dynamics.declared.vitals(named))
    grid, rows = np.geomspace(1e-6, 1e6, 3000), []
    for term in (
        x for e in dynamics.evidence if not (e.counts_animals or e.within_step) for x in e.terms(dynamics.data, process)
    ):
        used = ex.symbols_in([term.signal])
        if isinstance(term, Cohorts) or len(used) != 1 or used[0] not in named:
            continue
        trials = grid[grid < dynamics.declared.rates[used[0]].parameter.support.upper]
        signals = ex.evaluate(term.signal, {used[0]: trials})
        best, order = ex.evaluate(term.family_at(SIGNAL).best_signal(term.value), term.columns), np.argsort(signals)
        raw = np.interp(best[term.seen], signals[order], trials[order])
        rows += [(used[0], year, x) for year, x in zip(dynamics.years[term.seen], raw, strict=True)]
    return pd.DataFrame(rows, columns=["rate", "year", "estimate"])
