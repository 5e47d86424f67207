"""Model checks: replicated counts, residuals, LOO-PIT and the colour of the noise."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from bayesdemog.description.priors import Draws
from bayesdemog.engines.gaussian.smoother import predictions
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.errors import InputError, choice
from bayesdemog.evidence.terms import Term
from bayesdemog.expression import Array
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.problem import NO_NUMBERS, Problem
from bayesdemog.inference.structured_problem import StructuredProblem
from bayesdemog.inference.weights import importance_weights
from bayesdemog.results.summary import estimates
from bayesdemog.simulation.scenario import UNCHANGED
from bayesdemog.simulation.streams import Streams
from bayesdemog.theory.fluctuations import noise_autocorrelations

_PIT_REPLICATES = 4  # for each draw


def terms_of(problem: Problem, table: str | None) -> list[Term]:
    """Of one data set; by default, of the census or what takes its place."""
    table = table or ("census" if problem.scale == "records" else problem.main_table)
    if table == "census" and problem.scale == "records":
        raise InputError("This check is of counts, and these records take the place of the census. See `residuals`.")
    choice(table, dict.fromkeys(term.data_set for term in problem.space.terms), "table")
    return [term for term in problem.space.terms if term.data_set == table]


def replicated(
    space: StateSpace, term: Term, signal: Array, draws: Draws, states: Array, rng: np.random.Generator
) -> Array:
    """Observations (draw × year) at those values of the signal."""
    inputs = term.inputs
    return term.replicate(
        signal, {x.payload: y for x, y in zip(inputs, space.at(inputs, draws, states), strict=True)}, rng
    )


def _cells(problem: Problem, term: Term, **columns: Array) -> pd.DataFrame:
    years = problem.years - term.lag
    return pd.DataFrame({"year": years, "class": term.label, "count": term.observed, **columns})[term.seen]


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames).sort_values("year", kind="stable", ignore_index=True)


def prior_numbers(problem: Problem, size: int, rng: np.random.Generator) -> tuple[Draws, Array]:
    """Parameters from the priors, and the animals (draw × year × class) that they lead to."""
    projection = problem.prior_projection(size, rng)
    with np.errstate(all="ignore"):
        years = projection.years(np.arange(size), Streams.spawned(rng), UNCHANGED)
        return projection.draws, np.array(list(islice(years, len(problem.years))), dtype=float).transpose(2, 0, 1)


def predictive(posterior: Posterior, kind: str, replicates: int, table: str | None = None) -> pd.DataFrame:
    problem, rng = posterior.problem, posterior.rng(1)
    terms, frames = terms_of(problem, table), []
    if kind == "prior":
        if not problem.study.evidence[terms[0].data_set].counts_animals:
            raise InputError("Replicates from the prior are of the census and surveys alone.")
        with np.errstate(all="ignore"):
            draws, states = problem.prior_states(replicates, rng)
            signals = [np.nan_to_num(problem.space.signal_at(term, draws, states), nan=-np.inf) for term in terms]
    else:
        draws = posterior.some(replicates)
        states = problem.states(draws)
        signals = problem.space.at([term.signal for term in terms], draws, states)
    for term, signal in zip(terms, signals, strict=True):
        counts = replicated(problem.space, term, signal, draws, states, rng)
        median, lower, upper = np.quantile(counts, [0.5, 0.025, 0.975], axis=0)
        frames.append(_cells(problem, term, median=median, lower=lower, upper=upper))
    return _stacked(frames)


def residuals(posterior: Posterior) -> pd.DataFrame:
    """Within a year, each class is predicted given those before it, so the residuals are independent."""
    problem, space = posterior.problem, posterior.problem.space
    if not problem.has_numbers:
        raise InputError(f"{NO_NUMBERS} `goodness_of_fit` checks each data set.")
    mean = np.where(space.seen, posterior.revisited[1]["residual"].mean(axis=0), np.nan)
    mean[: max(problem.first_scored, 1 if problem.scale != "records" else 0)] = np.nan  # predicted by the prior alone
    labels = pd.Index(space.series_labels(), name="class")
    return pd.DataFrame(mean[:, space.side_terms :], pd.Index(problem.years - space.terms[-1].lag, name="year"), labels)


def autocorrelation(series: pd.DataFrame, lags: int) -> pd.DataFrame:
    centred = series - series.mean()
    rows = {lag: (centred * centred.shift(lag)).mean() / (centred**2).mean() for lag in range(1, lags + 1)}
    return pd.DataFrame(rows).T.rename_axis("lag")


def _left_out(problem: Problem, draws: Draws, refined: Draws, rng: np.random.Generator) -> Iterator[Array]:
    """Replicates (draw × year) of each term of the last data set."""
    space, states, noise = problem.space, problem.states(draws), rng.standard_normal(refined["left_out_mean"].shape)
    for k in range(space.side_terms, len(space.terms)):
        signal = refined["left_out_mean"][:, :, k] + np.sqrt(refined["left_out_variance"][:, :, k]) * noise[:, :, k]
        yield replicated(space, space.terms[k], np.nan_to_num(signal), draws, states, rng)


def left_out_replicates(posterior: Posterior, rng: np.random.Generator) -> Array:
    """Draw × year × term of the last data set: each year as the parameters and the other years predict it."""
    problem = posterior.problem
    refined = predictions(problem.space, posterior.draws, problem.states(posterior.draws), for_checks=True)
    return np.stack(list(_left_out(problem, posterior.draws, refined, rng)), axis=2)


def loo_pit(posterior: Posterior) -> pd.DataFrame:
    """Whole counts are spread at random over their step, so that the values can be exactly uniform."""
    problem, rng = posterior.problem, posterior.rng(2)
    terms = terms_of(problem, None)
    draws, refined = posterior.revisited
    weights = np.exp(np.stack([importance_weights(column)[0] for column in refined["by_year"].T], axis=1))
    shares, frames = np.zeros((len(terms), 2, len(problem.years))), []
    for _ in range(_PIT_REPLICATES):
        for own, term, counts in zip(shares, terms, _left_out(problem, draws, refined, rng), strict=True):
            own += [(weights * x).sum(axis=0) for x in (counts < term.observed, counts == term.observed)]
    for term, (below, tied) in zip(terms, shares / _PIT_REPLICATES, strict=True):
        scored = replace(term, seen=term.seen & (np.arange(len(below)) >= problem.first_scored))
        frames.append(_cells(problem, scored, pit=np.minimum(below + rng.random(len(below)) * tied, 1)))
    return _stacked(frames)


def noise_autocorrelation(posterior: Posterior, lags: int) -> pd.DataFrame:
    draws = posterior.draws
    if "ln_V" not in draws or not np.any(draws.get("sigma2_e", 0) > 1e-20):
        raise InputError("ρ_h needs a model of ln V with stationary noise. See `residual_autocorrelation`.")
    with np.errstate(all="ignore"):
        rho = noise_autocorrelations(draws["ln_V"], draws["s"], draws["sigma2_e"], draws["sigma2_d"], lags)
    table = estimates({str(h): x for h, x in enumerate(rho.T, start=1)})
    return table[["median", "lower", "upper"]].set_axis(pd.RangeIndex(1, lags + 1, name="lag"))


def individual_values(posterior: Posterior) -> pd.DataFrame:
    problem = posterior.problem
    if not isinstance(problem, StructuredProblem) or problem.records is None:
        raise InputError("Individual reproductive values need a structured model fitted to individual records.")
    rows, weights = problem.contribution_weights(posterior.draws)
    kinds, kind_of_row = np.unique(weights, axis=0, return_inverse=True)
    values = posterior.draws["reproductive_value"] @ kinds.T
    table = estimates({str(i): x for i, x in enumerate(values.T)}).iloc[kind_of_row]
    return pd.concat([rows[["id", "year", "class"]].reset_index(drop=True), table.reset_index(drop=True)], axis=1)
