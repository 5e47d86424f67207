"""Each point's density given all the others, with the hidden states integrated out.

The Kalman smoother gives an approximate density k at every draw, and so weights w that leave the point out. The true
density is L/L₋, the likelihood with the point over that without it, which a particle filter estimates. So

    1 / p(point | the others) = E[L₋/L] = E[1/k] × E_w[k L₋/L],

where E is over the posterior. The last factor varies little between draws, so few of them need the filter. It runs over
the years around the point alone, from the draw's own state, since the rest would add only noise to the ratio.
"""

from dataclasses import dataclass
from functools import cache
from typing import cast

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import logsumexp

from bayesdemog import expression as ex
from bayesdemog.checks.filter_inputs import Part, parts
from bayesdemog.compiler.random import new_streams
from bayesdemog.description.priors import Draws, take
from bayesdemog.engines.gaussian.smoother import Smoother
from bayesdemog.engines.particles.allotment import on_ladder
from bayesdemog.engines.particles.likelihood import Likelihood
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.inference.posterior import Posterior, scored_years, table_cells
from bayesdemog.inference.weights import effective_size, importance_weights, normalised
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.problem.problem import Problem

WHOLE_YEAR = -1  # in place of a term, for a point that is a year of the main table
# A point's draws are doubled until the filter's Monte Carlo error is under the limit. Errors add up over the points,
# so the limit is tighter while it is cheap to meet.
_DRAWS_AND_LIMITS = {16: 0.04, 32: 0.05, 64: 0.06, 128: 0.07, 256: 0.07, 512: 0.07}
_DRAWS_A_UNIT = 300  # of correction: where that is large, the ratios have a long tail that few draws would miss
_LEAST_EFFECTIVE = 8  # draws, from which to judge that error
_NEIGHBOURS = 3  # years with data on each side of a point
_MORE_PARTICLES, _PARTICLES = 2, (48, 256)  # than the fit used, and the fewest and most
_MOST_FAILURES = 0.01  # the share of draws at which the smoother may fail, and the rest still score a point
_BATCHES = 40  # of consecutive draws, for a Monte Carlo error that allows for autocorrelation


@dataclass(frozen=True)
class Pointwise:
    points: pd.DataFrame  # as `listed`, with each one's `elpd`, `p`, `pareto_k`, `mc_error` and `is_hidden`
    log_density: Array  # draw × point, of the Kalman smoother


def _listed_in(dynamics: Dynamics) -> pd.DataFrame:
    terms, first = dynamics.space.terms, dynamics.space.side_terms
    cells = [*((t, WHOLE_YEAR) for t in scored_years(dynamics)), *zip(*table_cells(dynamics), strict=True)]
    rows = []
    for t, k in cells:
        own = terms[first:] if k == WHOLE_YEAR else [terms[k]]
        logs = sum((np.log(x.observed[t]) for x in own if x.seen[t] and x.family.scores_logarithm), 0.0)
        is_logged = all(x.family.scores_logarithm for x in own)
        rows.append((t, k, terms[k].data_set, terms[k].label, dynamics.years[t] - terms[k].lag, is_logged, logs))
    table = pd.DataFrame(rows, columns=["time", "term", "data_set", "of", "year", "is_logged", "log_counts"])
    return table.astype({"time": int, "term": int, "year": int, "log_counts": float})


def listed(problem: Problem) -> pd.DataFrame:
    """A row for each point: its `part`, `time` and `term`; its `site`, `data_set`, `year`, and what it is `of`.

    A density that `is_logged` is of ln count; that, less `log_counts`, is one of the count.
    """
    each = [_listed_in(part).assign(part=k, site=site) for k, (site, part) in enumerate(problem.parts.items())]
    return pd.concat(each, ignore_index=True)


def without(space: StateSpace, time: int, term: int) -> Array:
    """The cells that are seen once that point is left out."""
    seen = space.seen.copy()
    seen[time, slice(space.side_terms, None) if term == WHOLE_YEAR else term] = False
    return seen


def _smoothed(part: Part, cores: int) -> Draws:
    positions, centres = part.for_filter()
    found = Smoother(part.filtered, cores).at(positions, centres)
    centres[~np.isfinite(centres).all(axis=(1, 2))] = part.filtered.guess
    return found | {"position": positions, "centre": centres}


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
    """One part's particle filter, at a sequence of draws that all its points share."""

    def __init__(
        self, part: Part, smoothed: Draws, log_weights: Array, particles: int, cores: int, rng: Generator
    ) -> None:
        self.space, self.likelihood, self.particles = part.filtered, Likelihood(part.filtered, cores), particles
        chances = normalised(logsumexp(2 * log_weights, axis=1) / 2)  # which serves all the points' weights best
        self.draws = draws = rng.choice(len(chances), max(_DRAWS_AND_LIMITS), p=chances)
        self.log_chances, states = np.log(chances[draws]), np.delete(part.states[draws], part.space.spanned_factors, 2)
        self.given = {name: smoothed[name][draws] for name in ("position", "centre")}
        self.given |= {
            "trusted": smoothed["converged"][draws],
            "states": states,
            "stream": new_streams(rng, len(draws)),
        }
        self._with_all = cache(lambda time, start, stop: self._run(time, start, stop, self.space.seen))

    def _run(self, time: int, start: int, stop: int, seen: Array) -> Array:
        counted = np.flatnonzero(self.space.seen[:, self.space.side_terms :].any(axis=1))
        before, after = counted[counted < time][-_NEIGHBOURS:], counted[counted > time][:_NEIGHBOURS]
        first = before[0] if len(before) == _NEIGHBOURS else -1
        window = first, after[-1] if len(after) == _NEIGHBOURS else self.space.years - 1
        return self.likelihood.in_window(take(self.given, slice(start, stop)), self.particles, window, seen)

    def correction(self, time: int, term: int, log_density: Array, log_weights: Array) -> tuple[float, float]:
        """-ln E_w[k L₋/L], and its Monte Carlo error."""
        seen, log_ratios, found = without(self.space, time, term), np.zeros(0), (np.nan, np.inf)
        for size, limit in _DRAWS_AND_LIMITS.items():
            with np.errstate(invalid="ignore"):
                more = self._run(time, len(log_ratios), size, seen) - self._with_all(time, len(log_ratios), size)
            log_ratios = np.append(log_ratios, more)
            draws = self.draws[rows := np.flatnonzero(log_ratios < np.inf)]
            ratios, own = log_density[draws] + log_ratios[rows], log_weights[draws] - self.log_chances[rows]
            if np.isfinite(ratios).any() and effective_size(own) >= _LEAST_EFFECTIVE:
                error = float(np.linalg.norm(normalised(own + ratios) - normalised(own)))
                found = logsumexp(own) - logsumexp(own + ratios), error
            if found[1] <= limit and size >= _DRAWS_A_UNIT * abs(found[0]):
                break
        return found


def _hidden_terms(space: StateSpace) -> list[int]:
    """Those that see a hidden state. The others' densities need no filter."""
    hidden, side = set(space.transition.state), enumerate(space.terms[: space.side_terms])
    seeing = [k for k, term in side if hidden.intersection(ex.ordered([term.log_density()]))]
    return [WHOLE_YEAR, *seeing] if hidden else []


def _scored(part: Part, points: pd.DataFrame, particles: int, cores: int, rng: Generator) -> Pointwise:
    space, smoothed, cells = part.filtered, _smoothed(part, cores), points[["time", "term"]].to_numpy()
    log_density, is_hidden = _log_densities(smoothed, points), points["term"].isin(_hidden_terms(space)).to_numpy()
    filtered = is_hidden & (not space.is_linear_and_normal)
    for k in (k for k, term in enumerate(space.terms[: space.side_terms]) if not space.is_local(term)):
        if (own := is_hidden & (cells[:, 1] == k)).any():  # no filter can take it, so it is scored given the states
            log_density[:, own], filtered[own] = (
                part.at([part.space.terms[k].log_density()])[0][:, cells[own, 0]],
                False,
            )
    failures = 1 - np.isfinite(log_density).mean(axis=0)
    log_density, (corrections, errors) = without_failures(log_density), np.zeros((2, len(points)))
    weights, pareto_k = map(np.array, zip(*map(importance_weights, log_density.T), strict=True))
    pareto_k[failures > _MOST_FAILURES] = np.inf
    if filtered.any():
        filters = _Filters(part, smoothed, weights[filtered].T, particles, cores, rng)
        for i in np.flatnonzero(filtered):
            corrections[i], errors[i] = filters.correction(cells[i, 0], cells[i, 1], log_density[:, i], weights[i])
    batches = np.array_split(np.exp(weights), min(_BATCHES, len(log_density)), axis=1)
    errors = np.sqrt(errors**2 + len(batches) * np.var([x.sum(axis=1) for x in batches], axis=0))
    elpd = logsumexp(weights.T + log_density, axis=0)
    within_sample = logsumexp(log_density, axis=0) - np.log(len(log_density))
    columns = {"elpd": elpd + corrections, "p": within_sample - elpd, "pareto_k": pareto_k, "mc_error": errors}
    return Pointwise(points.assign(**columns, is_hidden=is_hidden), log_density)


def pointwise(posterior: Posterior, cores: int) -> Pointwise:
    if kept := posterior.kept.get("scores"):
        return cast(Pointwise, kept)
    if posterior.extension and posterior.extension.observes_states:
        raise InputError("The PyMC model was extended through the hidden states, so LOO cannot integrate them out.")
    points, rng = listed(posterior.problem), posterior.rng("LOO")
    own = ((part, points[points["part"] == k]) for k, part in enumerate(parts(posterior)))
    particles = np.clip(_MORE_PARTICLES * posterior.diagnostics.approximation.get("particles", 0), *_PARTICLES)
    each = [_scored(part, rows, on_ladder(particles).item(), cores, rng) for part, rows in own if len(rows)]
    found = Pointwise(pd.concat([x.points for x in each]), np.hstack([x.log_density for x in each]))
    posterior.kept["scores"] = found
    return found
