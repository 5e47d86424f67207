"""Model checks: replicated counts, residuals, LOO-PIT and the colour of the noise."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog.description.priors import Draws
from bayesdemog.engines.gaussian.smoother import predictions
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.errors import InputError, choice
from bayesdemog.evidence.terms import Term
from bayesdemog.expression import Array
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.summary import estimates
from bayesdemog.inference.weights import importance_weights
from bayesdemog.problem.dynamics import NO_NUMBERS, Dynamics
from bayesdemog.theory.fluctuations import noise_autocorrelations

_PIT_REPLICATES = 4  # for each draw


def terms_of(dynamics: Dynamics, table: str | None) -> list[Term]:
    """Of one data set; by default, of the census or what takes its place."""
    table = table or ("census" if dynamics.scale == "records" else dynamics.main_table)
    if table == "census" and dynamics.scale == "records":
        raise InputError("This check is of counts, and these records take the place of the census. See `residuals`.")
    choice(table, dict.fromkeys(term.data_set for term in dynamics.space.terms), "table")
    return [term for term in dynamics.space.terms if term.data_set == table]


def replicated(
    space: StateSpace, term: Term, signal: Array, draws: Draws, states: Array, rng: np.random.Generator
) -> Array:
    """Observations (draw × year) at those values of the signal."""
    inputs = term.inputs
    return term.replicate(
        signal, {x.payload: y for x, y in zip(inputs, space.at(inputs, draws, states), strict=True)}, rng
    )


def _cells(dynamics: Dynamics, term: Term, **columns: Array) -> pd.DataFrame:
    years = dynamics.years - term.lag
    return pd.DataFrame({"year": years, "class": term.label, "count": term.observed, **columns})[term.seen]


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames).sort_values("year", kind="stable", ignore_index=True)


def predictive(posterior: Posterior, kind: str, replicates: int, table: str | None = None) -> pd.DataFrame:
    dynamics, rng = posterior.dynamics, posterior.rng("replicates")
    terms, frames = terms_of(dynamics, table), []
    if kind == "prior":
        if not dynamics.study.evidence[terms[0].data_set].counts_animals:
            raise InputError("Replicates from the prior are of the census and surveys alone.")
        with np.errstate(all="ignore"):
            draws = posterior.prior_draws(rng, replicates)
            states = dynamics.prior_states(draws, rng)
            signals = [np.nan_to_num(dynamics.space.signal_at(term, draws, states), nan=-np.inf) for term in terms]
    else:
        draws = posterior.some(replicates)
        states = dynamics.states(draws)
        signals = dynamics.space.at([term.signal for term in terms], draws, states)
    for term, signal in zip(terms, signals, strict=True):
        counts = replicated(dynamics.space, term, signal, draws, states, rng)
        median, lower, upper = np.quantile(counts, [0.5, 0.025, 0.975], axis=0)
        frames.append(_cells(dynamics, term, median=median, lower=lower, upper=upper))
    return _stacked(frames)


def residuals(posterior: Posterior) -> pd.DataFrame:
    """Within a year, each class is predicted given those before it, so the residuals are independent."""
    dynamics, space = posterior.dynamics, posterior.dynamics.space
    if not dynamics.has_numbers:
        raise InputError(f"{NO_NUMBERS} `goodness_of_fit` checks each data set.")
    mean = np.where(space.seen, posterior.revisited[1]["residual"].mean(axis=0), np.nan)
    mean[: max(dynamics.first_scored, 1 if dynamics.scale != "records" else 0)] = np.nan  # predicted by the prior alone
    labels = pd.Index(space.series_labels(), name="class")
    return pd.DataFrame(
        mean[:, space.side_terms :], pd.Index(dynamics.years - space.terms[-1].lag, name="year"), labels
    )


def autocorrelation(series: pd.DataFrame, lags: int) -> pd.DataFrame:
    centred = series - series.mean()
    rows = {lag: (centred * centred.shift(lag)).mean() / (centred**2).mean() for lag in range(1, lags + 1)}
    return pd.DataFrame(rows).T.rename_axis("lag")


def _left_out(dynamics: Dynamics, draws: Draws, refined: Draws, rng: np.random.Generator) -> Iterator[Array]:
    """Replicates (draw × year) of each term of the last data set."""
    space, states, noise = dynamics.space, dynamics.states(draws), rng.standard_normal(refined["left_out_mean"].shape)
    for k in range(space.side_terms, len(space.terms)):
        signal = refined["left_out_mean"][:, :, k] + np.sqrt(refined["left_out_variance"][:, :, k]) * noise[:, :, k]
        yield replicated(space, space.terms[k], np.nan_to_num(signal), draws, states, rng)


def left_out_replicates(posterior: Posterior, rng: np.random.Generator) -> Array:
    """Draw × year × term of the last data set: each year as the parameters and the other years predict it."""
    dynamics = posterior.dynamics
    refined = predictions(dynamics.space, posterior.draws, dynamics.states(posterior.draws), for_checks=True)
    return np.stack(list(_left_out(dynamics, posterior.draws, refined, rng)), axis=2)


def loo_pit(posterior: Posterior) -> pd.DataFrame:
    """Whole counts are spread at random over their step, so that the values can be exactly uniform."""
    dynamics, rng = posterior.dynamics, posterior.rng("LOO-PIT")
    terms = terms_of(dynamics, None)
    draws, refined = posterior.revisited
    weights = np.exp(np.stack([importance_weights(column)[0] for column in refined["by_year"].T], axis=1))
    shares, frames = np.zeros((len(terms), 2, len(dynamics.years))), []
    for _ in range(_PIT_REPLICATES):
        for own, term, counts in zip(shares, terms, _left_out(dynamics, draws, refined, rng), strict=True):
            own += [(weights * x).sum(axis=0) for x in (counts < term.observed, counts == term.observed)]
    for term, (below, tied) in zip(terms, shares / _PIT_REPLICATES, strict=True):
        scored = replace(term, seen=term.seen & (np.arange(len(below)) >= dynamics.first_scored))
        frames.append(_cells(dynamics, scored, pit=np.minimum(below + rng.random(len(below)) * tied, 1)))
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
    if not (dynamics := posterior.dynamics.structured) or dynamics.records is None:
        raise InputError("Individual reproductive values need a structured model fitted to individual records.")
    rows, weights = dynamics.contribution_weights(posterior.draws)
    kinds, kind_of_row = np.unique(weights, axis=0, return_inverse=True)
    values = posterior.draws["reproductive_value"] @ kinds.T
    table = estimates({str(i): x for i, x in enumerate(values.T)}).iloc[kind_of_row]
    return pd.concat([rows[["id", "year", "class"]].reset_index(drop=True), table.reset_index(drop=True)], axis=1)
