"""What the data taught: how far each interval has moved from the prior, and how much it leans on it."""

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats
from scipy.special import ndtri

from bayesdemog import expression as ex
from bayesdemog.description.priors import Draws, count
from bayesdemog.expression import Array
from bayesdemog.inference.posterior import Posterior
from bayesdemog.machine import generator
from bayesdemog.problem.problem import Problem
from bayesdemog.problem.variables import labelled, usual_rows
from bayesdemog.simulation.extinction import Extinction, first_passages
from bayesdemog.tables import TOTAL

LEAST_CONTRACTION = 0.5  # below it, the prior supplies more of the precision than the data do
_CONFLICT = 3  # standard errors of a shift from the prior
_LEAST_NARROWING = 0.1  # less cannot be told from none, with a thousand draws
_POWER = 1.01
_RUNS_A_DRAW = 50


def log_priors(problem: Problem, draws: Draws) -> Draws:
    """The top-level ones. The density of a pooled value, or of a missing covariate, is part of the model."""
    stated = [p for p in problem.joint.parameters if not p.name.startswith("covariate[")]
    densities = {p.name: ex.evaluate(p.prior.log_density(p.symbol), draws) for p in stated if p.prior}
    return {name: np.broadcast_to(values, count(draws)).copy() for name, values in densities.items()}


def prior_variables(problem: Problem, seed: int, size: int, with_numbers: bool = False) -> xr.Dataset:
    draws = problem.draw_parameters(rng := generator(seed, "prior"), size)
    with np.errstate(all="ignore"):
        draws |= problem.theory(draws)
        draws |= problem.prior_numbers(draws, rng) if with_numbers and problem.has_numbers else {}
    return labelled(draws, problem.coords, has_scale=problem.has_scale)


def prior_rows(problem: Problem, seed: int, size: int = 1000) -> Draws:
    return usual_rows(prior_variables(problem, seed, size))


def _quantiles(values: Array) -> Array:
    defined = values[np.isfinite(values)]
    return np.quantile(defined, [0.05, 0.5, 0.95]) if len(defined) > 1 else np.zeros(3)


def contraction(prior: Draws, posterior: Draws) -> pd.DataFrame:
    """1 - (posterior width / prior width)², of the 90% intervals, since some priors have no variance.

    Where prior and data agree, the posterior's shift has a variance of the contraction, in units of the prior's. An
    interval that has moved much further owes that to the data, however wide it still is.
    """
    rows = {}
    for name in (name for name in posterior if name in prior):
        before, after = _quantiles(prior[name]), _quantiles(posterior[name])
        if np.ptp(before) > 1e-12 * np.abs(before).max() + 1e-14:
            shrunk = 1 - (np.ptp(after) / np.ptp(before)) ** 2
            ends = ndtri(np.clip(_ranks_in(prior[name], posterior[name]), 0.001, 0.999))
            shift, narrowed = abs(ends[1]), 1 - (np.ptp(ends) / (2 * ndtri(0.95))) ** 2
            stayed = shift < min(ndtri(0.95), _CONFLICT * np.sqrt(max(narrowed, _LEAST_NARROWING)))
            rows[name] = (shrunk, bool(shrunk < LEAST_CONTRACTION and stayed))
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["contraction", "mostly_prior"])
    return table.rename_axis("parameter")


def _rows_at(problem: Problem, draws: Draws) -> Draws:
    with np.errstate(all="ignore"):
        return usual_rows(labelled(draws | problem.theory(draws), problem.coords))


def _ranks_in(reference: Array, values: Array) -> Array:
    """The 5%, 50% and 95% points of `values`, as shares of `reference`: the same on any scale."""
    ordered = np.sort(reference[np.isfinite(reference)])
    return np.searchsorted(ordered, _quantiles(values)) / max(len(ordered), 1)


def mostly_prior(problem: Problem, posterior: Draws, rows: Draws, seed: int, size: int = 600) -> list[str]:
    """The quantities that the data narrowed little, and those that follow from such parameters.

    One follows from them if they make half its spread, and their priors would spread it little more.
    """
    table = contraction(prior_rows(problem, seed), rows)
    flagged = {str(name) for name, marked in table["mostly_prior"].items() if marked}
    some = np.linspace(0, count(posterior) - 1, size).round().astype(int)
    fitted = {p.name: posterior[p.name][some] for p in problem.parameters}
    if vague := flagged & set(fitted):
        anew = problem.draw_parameters(generator(seed, "prior again"), size)
        held = {name: np.full(size, np.median(fitted[name])) for name in vague}
        usual, without, redrawn = (
            _rows_at(problem, fitted | x) for x in ({}, held, {name: anew[name] for name in vague})
        )
        for name in set(table.index) - set(fitted):
            inner, outer = _ranks_in(usual[name], without[name]), _ranks_in(redrawn[name], usual[name])
            if np.ptp(inner) < 0.75 < np.ptp(outer):  # a normal of half the variance spans 0.755
                flagged.add(name)
    return [str(name) for name in table.index if name in flagged]


def _risk_by_draw(posterior: Posterior, risk: Extinction) -> Array:
    index, rule = np.repeat(np.arange(posterior.size), _RUNS_A_DRAW), risk.threshold
    runs = first_passages(posterior.projection(), index, rule, risk.horizon, risk.seed, risk.scenario, None, "by draw")
    return np.asarray(np.isfinite(runs.times[TOTAL]).reshape(posterior.size, -1).mean(axis=1))


def learned(posterior: Posterior, risk: Extinction | None = None) -> pd.DataFrame:
    """Sensitivities are those of Kallioinen et al. (2024); above 0.05 is noteworthy."""
    rows = posterior.rows | ({"risk": _risk_by_draw(posterior, risk)} if risk else {})
    table = contraction(prior_rows(posterior.problem, posterior.seed), rows)
    table = table.reindex(
        [name for name, x in rows.items() if name in table.index or np.ptp(_quantiles(x)) > 0 or name == "risk"]
    )
    components = {
        "prior_sensitivity": sum(log_priors(posterior.problem, posterior.draws).values(), np.zeros(posterior.size)),
        "likelihood_sensitivity": posterior.stats["marginal_log_likelihood"],
    }
    for column, component in components.items():
        table[column] = np.nan
        for name in table.index:
            defined = np.isfinite(rows[name]) & np.isfinite(component)
            if defined.sum() > 10 and np.ptp(rows[name][defined]):
                centred = component[defined] - component[defined].mean()
                # So small a change of power needs no smoothing of the weights.
                lower, upper = (np.exp((power - 1) * centred)[None] for power in (1 / _POWER, _POWER))
                with np.errstate(all="ignore"):
                    sense = array_stats.power_scale_sense(
                        rows[name][defined][None], lower / lower.sum(), upper / upper.sum(), 1 / _POWER, _POWER
                    )
                table.loc[name, column] = float(sense)
    return table.assign(mostly_prior=table.index.isin(posterior.mostly_prior)).rename_axis("parameter")
