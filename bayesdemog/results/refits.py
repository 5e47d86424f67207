"""Scoring held-out cells exactly, from a fit that never saw them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy.special import logsumexp

from bayesdemog import expression as ex
from bayesdemog.description.priors import Draws
from bayesdemog.engines.given_environment import scores_at
from bayesdemog.engines.marginal import LIMITS, SKEWNESS
from bayesdemog.engines.settings import Settings
from bayesdemog.engines.state_space import Chains
from bayesdemog.errors import InputError
from bayesdemog.evidence.families import IMPOSSIBLE
from bayesdemog.evidence.terms import SIGNAL
from bayesdemog.expression import Array
from bayesdemog.inference.animal_form import whole_log_density
from bayesdemog.inference.choice import make_engine, method_of, next_settings
from bayesdemog.inference.diagnostics import Diagnostics, diagnose, mixing
from bayesdemog.inference.plan import CONTINUOUS, MARGINAL, WHOLE
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.problem import Problem

_MARGINAL = Settings(draws=600, tune=200, chains=3, target_accept=0.93)
# Scored by averaging over states, which takes more draws.
_LATENT = Settings(draws=5000, tune=300, chains=2, target_accept=0.9)
_FOR_EXACT_COUNTS = 30_000  # these are scored by how often a draw matches them
_ENOUGH_HITS, _MOST_THINNING = 200, 200


def log_mean(log_values: Array) -> float:
    known = log_values[~np.isnan(log_values)]
    return float(logsumexp(known) - np.log(len(known))) if len(known) else np.nan


def log_density_at_states(problem: Problem, sampled: Chains, year: int, at: int) -> Array:
    """One cell's log density under each drawn state."""
    term = problem.space.terms[at]
    density = term.log_density()
    if sampled.whole_animals and term.classes:
        animals = ex.exp(term.signal)
        density = whole_log_density(term, SIGNAL)
        counted = np.rint(problem.space.at([animals], sampled.draws, np.maximum(sampled.states, -600))[0][:, year])
        values = sampled.draws | {name: column[year] * 1.0 for name, column in term.columns.items()}
        return ex.evaluate(density, values | {SIGNAL.payload: counted})
    return problem.space.at([density], sampled.draws, np.maximum(sampled.states, -600))[0][:, year]


def _attempts(
    problem: Problem, method: str, seen: Array, settings: Settings, rng: np.random.Generator
) -> Iterator[tuple[Chains, Diagnostics]]:
    engine, changed, attempt = make_engine(problem, method, seen), cast(Settings | None, settings), 0
    engine.prepare(settings, rng)
    while changed is not None:
        chains = engine.sample(changed, rng)
        watched = {p.name: chains.draws[p.name] for p in problem.space.free}
        watched |= {"the last state": chains.states[:, -1].clip(-30).sum(axis=1)}
        found = diagnose(chains, mixing(watched, changed.chains), "marginal" if method == MARGINAL else "latent", "")
        yield chains, found
        changed, attempt = next_settings(found, changed, attempt), attempt + 1


def _refitted(
    problem: Problem, method: str, seen: Array, settings: Settings, rng: np.random.Generator
) -> tuple[Chains, Diagnostics]:
    runs = list(_attempts(problem, method, seen, settings, rng))
    last = runs[-1][1]
    if method == MARGINAL and not last.ok and last.approximation.get(SKEWNESS, 0) <= LIMITS[SKEWNESS]:
        with suppress(InputError):  # such a model may have no other engine
            runs += _attempts(problem, CONTINUOUS, seen, settings, rng)
    return min(reversed(runs), key=lambda run: run[1].shortfall)


def without_data_set(posterior: Posterior, name: str, rng: np.random.Generator, cores: int) -> tuple[Draws, list[str]]:
    """The parameters under the same priors, and what was wrong with that fit."""
    problem, method = posterior.problem.without(name), method_of(posterior.diagnostics)
    if not problem.space.log_counts or (method == WHOLE and not problem.counts):
        method = CONTINUOUS if problem.space.spanned_states or problem.space.log_counts else MARGINAL
    settings = replace(_MARGINAL, cores=cores, chains=4, draws=500, most_thinning=_MOST_THINNING)
    chains, found = _refitted(problem, method, problem.space.seen, settings, rng)
    return chains.draws, found.problems


class Refit:
    """The same model, priors and method as `posterior`, given only the cells in `seen`. It is diagnosed too."""

    def __init__(self, posterior: Posterior, seen: Array, rng: np.random.Generator, cores: int) -> None:
        self.posterior, self.seen, self.rng, self.cores = posterior, seen, rng, cores
        self.problems: list[str] = []  # of this refit, and of any further one that a score needed

    @cached_property
    def sampled(self) -> Chains:
        problem, method = self.posterior.problem, method_of(self.posterior.diagnostics)
        whole = replace(_LATENT, draws=_FOR_EXACT_COUNTS if problem.has_exact_counts else _LATENT.draws)
        settings = replace(whole if method == WHOLE else _MARGINAL, cores=self.cores)
        chains, found = _refitted(problem, method, self.seen, settings, self.rng)
        self.problems += found.problems
        return chains

    def score(self, year: int, term: int | None = None) -> float:
        """ln p(the unseen cells of that year's main table, or one other cell | the cells that were seen)."""
        problem, sampled, space = self.posterior.problem, self.sampled, self.posterior.problem.space
        wanted = range(space.side_terms, len(space.terms)) if term is None else [term]
        cells, seen = [k for k in wanted if space.seen[year, k] and not self.seen[year, k]], self.seen.copy()
        if not sampled.whole_animals:
            seen[year, cells] = True
            scores = scores_at(space.seeing(seen), sampled.draws, sampled.states)
            return log_mean(scores.by_year[:, year] if term is None else scores.by_cell[:, year, term])
        joint = np.zeros(len(sampled.states))
        for k in cells:
            more = joint + log_density_at_states(problem, sampled, year, k)
            # When few draws match so many sharp counts at once, the rest are scored given those so far.
            hits = np.exp(2 * logsumexp(more) - logsumexp(2 * more)) * (more.max() > IMPOSSIBLE / 10)
            if k != cells[0] and hits < _ENOUGH_HITS:
                further = Refit(self.posterior, seen, self.rng, self.cores)
                rest = further.score(year)
                self.problems += further.problems
                return log_mean(joint) + rest
            joint, seen[year, k] = more, True
            if joint.max() < IMPOSSIBLE / 10:
                raise InputError(
                    f'The count of "{space.terms[k].label}" in {problem.years[year]} is so unlikely under this '
                    "model that it never came up in a refit without it. It cannot be scored; check that count."
                )
        return log_mean(joint)
