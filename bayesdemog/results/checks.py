"""Model checks: replicated counts, residuals, LOO-PIT and the colour of the noise."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.priors import Draws
from bayesdemog.engines.state_space import NormalSite
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.models.channels import Counts
from bayesdemog.models.problem import Problem
from bayesdemog.models.structured_problem import StructuredProblem
from bayesdemog.results.loo import importance_weights
from bayesdemog.results.posterior import Posterior
from bayesdemog.results.summary import estimates
from bayesdemog.simulation.scenario import UNCHANGED
from bayesdemog.simulation.tables import streams_from
from bayesdemog.theory.fluctuations import noise_autocorrelations


def _surveys(problem: Problem) -> list[tuple[int, Counts]]:
    """Each census channel with its counts. ln V is treated as one more lognormal count."""
    space = problem.space
    if problem.scale == "records":
        raise InputError("This check is of counts, and these records take the place of the census. See `residuals`.")
    if problem.counts:
        return list(enumerate(problem.counts, start=space.first_main))
    channel = space.channels[-1]
    assert isinstance(channel.likelihood, NormalSite)
    known = space.all_columns | {
        p.name: 0 if p is problem.observation.parameter else p.median for p in space.parameters
    }
    variance = ex.evaluate(channel.likelihood.variance, known)
    return [(0, Counts(channel.label, "", "lognormal", ex.ZERO, channel.seen, channel.observed, variance))]


def _replicate(problem: Problem, survey: Counts, animals: Array, draws: Draws, rng: np.random.Generator) -> Array:
    """Counts of `animals` (draw × year) as `survey` would make them."""
    observation = problem.observation
    values = {observation.parameter.name: draws[observation.parameter.name][:, None]} if observation.parameter else {}
    if observation.parameter is None or survey.error == "exact":
        observation = replace(observation, error=survey.error, parameter=None)
    return observation.draw(np.minimum(animals, 1e15), values, rng, survey.se_variance)


def _members(problem: Problem, survey: Counts, n: Array) -> Array:
    return n[:, :, list(problem.observation.groups[survey.label]) if n.shape[2] > 1 else [0]].sum(axis=2)


def _cells(problem: Problem, survey: Counts, **columns: Array) -> pd.DataFrame:
    return pd.DataFrame({"year": problem.years, "class": survey.label, "count": survey.count, **columns})[survey.seen]


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames).sort_values("year", kind="stable", ignore_index=True)


def predictive(posterior: Posterior, kind: str, replicates: int) -> pd.DataFrame:
    problem, rng = posterior.problem, posterior.rng(1)
    surveys = _surveys(problem)
    if kind == "prior":
        projection = problem.prior_projection(replicates, rng)
        with np.errstate(all="ignore"):
            years = projection.years(np.arange(replicates), streams_from(rng), UNCHANGED)
            draws, n = projection.draws, np.array(list(islice(years, len(problem.years)))).transpose(2, 0, 1)
    else:
        draws = posterior.some(replicates)
        n = (
            draws["n"]
            if "n" in draws
            else np.exp(problem.states(draws)[:, :, -1:] if problem.scale == "ln V" else np.log(draws["N"])[:, :, None])
        )
    frames = []
    for _, survey in surveys:
        counts = _replicate(problem, survey, _members(problem, survey, n), draws, rng)
        median, lower, upper = np.quantile(counts, [0.5, 0.025, 0.975], axis=0)
        frames.append(_cells(problem, survey, median=median, lower=lower, upper=upper))
    return _stacked(frames)


def residuals(posterior: Posterior) -> pd.DataFrame:
    """Within a year, each class is predicted given those before it, so the residuals are independent."""
    problem, space = posterior.problem, posterior.problem.space
    mean = np.where(space.seen, posterior.revisited[1]["residual"].mean(axis=0), np.nan)
    mean[: max(problem.first_scored, 1 if problem.scale != "records" else 0)] = np.nan  # predicted by the prior alone
    labels = pd.Series([channel.label for channel in space.channels[space.first_main :]])
    repeat = labels.groupby(labels).cumcount()
    labels = labels.where(repeat == 0, labels + " (" + (repeat + 1).astype(str) + ")")
    return pd.DataFrame(mean[:, space.first_main :], pd.Index(problem.years, name="year"), labels.rename("class"))


def autocorrelation(series: pd.DataFrame, lags: int) -> pd.DataFrame:
    centred = series - series.mean()
    rows = {lag: (centred * centred.shift(lag)).mean() / (centred**2).mean() for lag in range(1, lags + 1)}
    return pd.DataFrame(rows).T.rename_axis("lag")


def loo_pit(posterior: Posterior) -> pd.DataFrame:
    """Whole counts are spread at random over their step, so that the values can be exactly uniform."""
    problem, rng = posterior.problem, posterior.rng(2)
    surveys = _surveys(problem)
    draws, refined = posterior.revisited
    weights = np.exp(np.stack([importance_weights(column)[0] for column in refined["by_year"].T], axis=1))
    frames, repeats = [], 4
    for k, survey in surveys:
        below, tied = np.zeros((2, len(problem.years)))
        for _ in range(repeats):
            noise = np.sqrt(refined["left_out_variance"][:, :, k]) * rng.standard_normal(weights.shape)
            counts = _replicate(
                problem, survey, np.exp(np.minimum(refined["left_out_mean"][:, :, k] + noise, 34)), draws, rng
            )
            counts = np.rint(counts) if problem.scale == "count" else counts
            below += (weights * (counts < survey.count)).sum(axis=0) / repeats
            tied += (weights * (counts == survey.count)).sum(axis=0) / repeats
        scored = replace(survey, seen=survey.seen & (np.arange(len(below)) >= problem.first_scored))
        frames.append(_cells(problem, scored, pit=np.minimum(below + rng.random(len(below)) * tied, 1)))
    return _stacked(frames)


def noise_autocorrelation(posterior: Posterior, lags: int) -> pd.DataFrame:
    draws = posterior.draws
    if "ln_V" not in draws or not np.any(draws["sigma2_e"] > 1e-20):
        raise InputError("ρ_h needs a model of ln V with environmental noise. See `residual_autocorrelation`.")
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
