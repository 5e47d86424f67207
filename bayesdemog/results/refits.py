"""Scoring held-out cells exactly, from a fit that never saw them."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from bayesdemog import expression as ex
from bayesdemog.engines.marginal import Marginal
from bayesdemog.engines.settings import Settings
from bayesdemog.engines.state_space import Sampled
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.models.channels import IMPOSSIBLE
from bayesdemog.models.problem import Problem
from bayesdemog.results.posterior import Posterior
from bayesdemog.results.sampling import make_engine

_MARGINAL = Settings(draws=500, tune=200, chains=2)
_LATENT = Settings(draws=5000, tune=300, chains=2)  # scored by averaging over states, which takes more draws
_FOR_EXACT_COUNTS = 30_000  # these are scored by how often a draw matches them
_ENOUGH_HITS = 200


def log_mean(log_values: Array) -> float:
    known = log_values[~np.isnan(log_values)]
    return float(logsumexp(known) - np.log(len(known))) if len(known) else np.nan


def log_density_at_states(problem: Problem, sampled: Sampled, year: int, channel: int) -> Array:
    """One cell's log density under each drawn state."""
    space = problem.space
    values = sampled.draws | {name: column[year] * 1.0 for name, column in space.all_columns.items()}
    values |= {x.payload: np.maximum(sampled.states[:, year, i], -600) for i, x in enumerate(space.transition.state)}
    term = space.channels[channel].log_density()
    if sampled.whole_animals and channel >= space.first_main:
        counts = problem.counts[channel - space.first_main]
        animals = np.rint(np.exp(sampled.states[:, year, -space.log_counts :]))
        values["counted animals"] = animals[:, list(problem.observation.groups[counts.label])].sum(axis=1)
        term = counts.log_probability(ex.symbol("counted animals"))
    return np.broadcast_to(ex.evaluate(term, values), len(sampled.states))


class Refit:
    """The same model, priors and engine as `posterior`, given only the cells in `seen`."""

    def __init__(self, posterior: Posterior, seen: Array, rng: np.random.Generator, cores: int) -> None:
        self.posterior, self.seen, self.rng, self.cores = posterior, seen, rng, cores

    @cached_property
    def sampled(self) -> Sampled:
        engine = make_engine(self.posterior.problem, self.posterior.engine, self.seen)
        settings = replace(_LATENT if self.posterior.engine == "latent" else _MARGINAL, cores=self.cores)
        if self.posterior.engine == "latent" and any(c.error == "exact" for c in self.posterior.problem.counts):
            settings = replace(settings, draws=_FOR_EXACT_COUNTS)
        engine.prepare(settings, self.rng)
        return engine.sample(settings, self.rng)

    def score(self, year: int, channel: int | None = None) -> float:
        """ln p(the unseen cells of that year's main table, or one other cell | the cells that were seen)."""
        problem, sampled, space = self.posterior.problem, self.sampled, self.posterior.problem.space
        wanted = range(space.first_main, len(space.channels)) if channel is None else [channel]
        cells, seen = [k for k in wanted if space.seen[year, k] and not self.seen[year, k]], self.seen.copy()
        if sampled.scores is not None:
            seen[year, cells] = True
            scores = Marginal(space.seeing(seen)).scores_at(sampled.draws, sampled.states)
            return log_mean(scores.by_year[:, year] if channel is None else scores.by_cell[:, year, channel])
        joint = np.zeros(len(sampled.states))
        for k in cells:
            more = joint + log_density_at_states(problem, sampled, year, k)
            # When few draws match so many sharp counts at once, the rest are scored given those so far.
            hits = np.exp(2 * logsumexp(more) - logsumexp(2 * more)) * (more.max() > IMPOSSIBLE / 10)
            if k != cells[0] and hits < _ENOUGH_HITS:
                return log_mean(joint) + Refit(self.posterior, seen, self.rng, self.cores).score(year)
            joint, seen[year, k] = more, True
            if joint.max() < IMPOSSIBLE / 10:
                raise InputError(
                    f'The count of "{space.channels[k].label}" in {problem.years[year]} is so unlikely under this '
                    "model that it never came up in a refit without it. It cannot be scored; check that count."
                )
        return log_mean(joint)
