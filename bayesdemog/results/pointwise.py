"""Each point's density given all the others, with the hidden states integrated out.

The Kalman smoother gives an approximate density k at every draw, and so weights w that leave the point out. The true
density is L/L₋, the likelihood with the point over that without it, which a particle filter estimates. So

    1 / p(point | the others) = E[L₋/L] = E[1/k] × E_w[k L₋/L],

where E is over the posterior. The last factor varies little between draws, so few of them need the filter.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayesdemog import expression as ex
from bayesdemog.description.priors import Draws
from bayesdemog.engines.compiler.random import new_streams
from bayesdemog.engines.gaussian.smoother import Smoother
from bayesdemog.engines.particles.allotment import Allotment, best_numbers, on_ladder
from bayesdemog.engines.particles.likelihood import Likelihood
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.inference.posterior import Posterior, scored_years, table_cells
from bayesdemog.inference.problem import Problem
from bayesdemog.inference.weights import effective_size, importance_weights, normalised
from bayesdemog.results.parts import Part, parts
from bayesdemog.results.sites import COMMON

WHOLE_YEAR = -1  # in place of a term, for a point that is a year of the main table
# A point's draws are doubled until the filter's Monte Carlo error is under the limit. Errors add up over the points,
# so the limit is tighter while it is cheap to meet.
_DRAWS_AND_LIMITS = {16: 0.025, 32: 0.035, **dict.fromkeys([64, 128, 256, 512], 0.05)}
_LEAST_EFFECTIVE = 8  # draws, from which to judge that error
_TRIAL_PARTICLES = 32
_MORE_PARTICLES = 4  # than a fit would use: here the filter's noise is nearly all of the error
_LEAST_RUNS = 4  # of the filter with all data, whose noise would bias a ratio that divides by it
_BATCHES = 40  # of consecutive draws, for a Monte Carlo error that allows for autocorrelation


@dataclass(frozen=True)
class Pointwise:
    points: pd.DataFrame  # as `listed`, with each one's `elpd`, `p`, `pareto_k`, `mc_error` and `is_hidden`
    log_density: Array  # draw × point, of the Kalman smoother


def _listed_in(problem: Problem) -> pd.DataFrame:
    terms, first = problem.space.terms, problem.space.side_terms
    cells = [*((t, WHOLE_YEAR) for t in scored_years(problem)), *zip(*table_cells(problem), strict=True)]
    rows = []
    for t, k in cells:
        own = terms[first:] if k == WHOLE_YEAR else [terms[k]]
        logs = sum((np.log(x.observed[t]) for x in own if x.seen[t] and x.family.scores_logarithm), 0.0)
        is_logged = all(x.family.scores_logarithm for x in own)
        rows.append((t, k, terms[k].data_set, terms[k].label, problem.years[t] - terms[k].lag, is_logged, logs))
    table = pd.DataFrame(rows, columns=["time", "term", "data_set", "of", "year", "is_logged", "log_counts"])
    return table.astype({"time": int, "term": int, "year": int, "log_counts": float})


def listed(problem: Problem) -> pd.DataFrame:
    """A row for each point: its `part`, `time` and `term`; its `site`, `data_set`, `year`, and what it is `of`.

    A density that `is_logged` is of ln count; that, less `log_counts`, is one of the count.
    """
    sites = [*problem.data.sites, COMMON]
    each = [_listed_in(part).assign(part=k, site=sites[k]) for k, part in enumerate(problem.parts)]
    return pd.concat(each, ignore_index=True)


def without(space: StateSpace, time: int, term: int) -> Array:
    """The cells that are seen once that point is left out."""
    seen = space.seen.copy()
    seen[time, slice(space.side_terms, None) if term == WHOLE_YEAR else term] = False
    return seen


def _smoothed(part: Part, cores: int) -> Draws:
    return Smoother(part.filtered, cores).at(*part.for_filter(np.arange(len(part.states))))


def marginal_log_likelihood(posterior: Posterior) -> Array:
    """Of the Kalman filter, by draw."""
    if "marginal_log_likelihood" in posterior.stats:
        return posterior.stats["marginal_log_likelihood"]
    return np.sum([_smoothed(part, posterior.settings.cores)["log_likelihood"] for part in parts(posterior)], axis=0)


def _log_densities(smoothed: Draws, points: pd.DataFrame) -> Array:
    """Draw × point. NaN where the smoother failed."""
    time, term = points[["time", "term"]].to_numpy().T
    found, cells = np.where(smoothed["converged"][:, None], smoothed["by_year"][:, time], np.nan), term != WHOLE_YEAR
    found[:, cells] = smoothed["by_cell"][:, time[cells], term[cells]]
    return found


def without_failures(log_density: Array) -> Array:
    """A draw at which the smoother failed takes the median of its column."""
    known = np.isfinite(log_density)
    if known.all():
        return log_density
    return np.where(known, log_density, np.ma.median(np.ma.masked_invalid(log_density), axis=0).filled(0))


class _Filters:
    """One part's particle filters, with and without a point, at a sequence of draws that all its points share."""

    def __init__(self, part: Part, log_weights: Array, cores: int, rng: np.random.Generator) -> None:
        self.space, self.cores, self.rng = part.filtered, cores, rng
        chances = normalised(logsumexp(2 * log_weights, axis=1) / 2)  # which serves all the points' weights best
        self.draws = rng.choice(len(chances), max(_DRAWS_AND_LIMITS), p=chances)
        self.log_chances, self._given = np.log(chances[self.draws]), part.for_filter(self.draws)
        self._whole, self._needed, self._particles = Likelihood(self.space, cores), 1.0, _TRIAL_PARTICLES
        first, second = (self._run(self._whole, np.arange(min(_DRAWS_AND_LIMITS))) for _ in range(2))
        noise = Allotment.fitted(np.zeros((len(first), 0)), first, second, np.full(len(first), _TRIAL_PARTICLES))
        self._needed = best_numbers(noise.noise(np.zeros((1, 0)))[:, None]).item()
        self._particles = on_ladder(np.array(_MORE_PARTICLES * self._needed)).item()
        self._log_sums, self._runs = np.full(len(self.draws), -np.inf), np.zeros(len(self.draws))

    def _run(self, likelihood: Likelihood, rows: Array) -> Array:
        (positions, starts), streams = self._given, new_streams(self.rng, len(rows))
        numbers = np.full(len(rows), self._particles), np.full(len(rows), self._needed)
        return likelihood.with_streams(positions[rows], starts[rows], *numbers, streams)["log_estimate"]

    def left_out(self, seen: Array, log_density: Array, log_weights: Array) -> Array:
        """ln L₋ at as many of the draws as that point needs."""
        likelihood, found = Likelihood(self.space.seeing(seen), self.cores), np.zeros(0)
        for size, limit in _DRAWS_AND_LIMITS.items():
            rows = np.arange(len(found), size)
            found = np.append(found, self._run(likelihood, rows))
            # The error of L is common to the points, so it gets one more run for every two that divide by it.
            before = self._runs[rows[0]]
            self._runs[rows] = max(before + 0.5, _LEAST_RUNS)
            for _ in range(int(self._runs[rows[0]]) - int(before)):
                self._log_sums[rows] = np.logaddexp(self._log_sums[rows], self._run(self._whole, rows))
            if self.correction(found, log_density, log_weights)[1] <= limit:
                break
        return found

    def correction(self, left_out: Array, log_density: Array, log_weights: Array) -> tuple[float, float]:
        """-ln E_w[k L₋/L], and its Monte Carlo error."""
        rows = np.flatnonzero(np.isfinite(self._log_sums[: len(left_out)]))
        draws, whole = self.draws[rows], self._log_sums[rows] - np.log(self._runs[rows].astype(int))
        ratios, own = log_density[draws] + left_out[rows] - whole, log_weights[draws] - self.log_chances[rows]
        if not np.isfinite(ratios).any():
            return np.nan, np.inf
        error = np.linalg.norm(normalised(own + ratios) - normalised(own))
        return logsumexp(own) - logsumexp(own + ratios), error if effective_size(own) >= _LEAST_EFFECTIVE else np.inf


def _hidden_terms(space: StateSpace) -> list[int]:
    """Those that see a hidden state. The others' densities need no filter."""
    hidden, side = set(space.transition.state), enumerate(space.terms[: space.side_terms])
    seeing = [k for k, term in side if hidden.intersection(ex.ordered([term.log_density()]))]
    return [WHOLE_YEAR, *seeing] if hidden else []


def _scored(part: Part, points: pd.DataFrame, cores: int, rng: np.random.Generator) -> Pointwise:
    space, log_density = part.filtered, without_failures(_log_densities(_smoothed(part, cores), points))
    weights, pareto_k = map(np.array, zip(*map(importance_weights, log_density.T), strict=True))
    is_hidden, (corrections, errors) = points["term"].isin(_hidden_terms(space)), np.zeros((2, len(points)))
    if is_hidden.any() and not space.is_linear_and_normal:
        cells = {i: points[["time", "term"]].to_numpy()[i] for i in np.flatnonzero(is_hidden)}
        filters = _Filters(part, weights[list(cells)].T, cores, rng)
        runs = {i: filters.left_out(without(space, *at), log_density[:, i], weights[i]) for i, at in cells.items()}
        for i, found in runs.items():
            corrections[i], errors[i] = filters.correction(found, log_density[:, i], weights[i])
    batches = np.array_split(np.exp(weights), min(_BATCHES, len(log_density)), axis=1)
    errors = np.sqrt(errors**2 + len(batches) * np.var([x.sum(axis=1) for x in batches], axis=0))
    elpd = logsumexp(weights.T + log_density, axis=0)
    within_sample = logsumexp(log_density, axis=0) - np.log(len(log_density))
    columns = {"elpd": elpd + corrections, "p": within_sample - elpd, "pareto_k": pareto_k, "mc_error": errors}
    return Pointwise(points.assign(**columns, is_hidden=is_hidden), log_density)


def pointwise(posterior: Posterior, cores: int) -> Pointwise:
    if posterior.extension and posterior.extension.observes_states:
        raise InputError("The PyMC model was extended through the hidden states, so LOO cannot integrate them out.")
    points, rng = listed(posterior.problem), posterior.rng(7)
    own = ((part, points[points["part"] == k]) for k, part in enumerate(parts(posterior)))
    each = [_scored(part, rows, cores, rng) for part, rows in own if len(rows)]
    return Pointwise(pd.concat([x.points for x in each]), np.hstack([x.log_density for x in each]))
