"""Scoring held-out cells exactly, from a fit that never saw them."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from bayesdemog import expression as ex
from bayesdemog.engines.given_environment import marginal_engine
from bayesdemog.engines.settings import Settings
from bayesdemog.engines.state_space import Chains
from bayesdemog.errors import InputError
from bayesdemog.evidence.families import IMPOSSIBLE
from bayesdemog.evidence.terms import SIGNAL
from bayesdemog.expression import Array
from bayesdemog.inference.animal_form import whole_log_density
from bayesdemog.inference.choice import make_engine
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.problem import Problem

_MARGINAL = Settings(draws=500, tune=200, chains=2)
_LATENT = Settings(draws=5000, tune=300, chains=2)  # scored by averaging over states, which takes more draws
_FOR_EXACT_COUNTS = 30_000  # these are scored by how often a draw matches them
_ENOUGH_HITS = 200


def log_mean(log_values: Array) -> float:
    known = log_values[~np.isnan(log_values)]
    return float(logsumexp(known) - np.log(len(known))) if len(known) else np.nan


def log_density_at_states(problem: Problem, sampled: Chains, year: int, at: int) -> Array:
    """One cell's log density under each drawn state."""
    term = problem.space.terms[at]
    signal = problem.space.signal_at(term, sampled.draws, np.maximum(sampled.states, -600))[:, year]
    values = (
        sampled.draws | {name: column[year] * 1.0 for name, column in term.columns.items()} | {SIGNAL.payload: signal}
    )
    if sampled.whole_animals and term.classes:
        return ex.evaluate(whole_log_density(term, SIGNAL), values | {SIGNAL.payload: np.rint(np.exp(signal))})
    return ex.evaluate(term.likelihood, values)


class Refit:
    """The same model, priors and engine as `posterior`, given only the cells in `seen`."""

    def __init__(self, posterior: Posterior, seen: Array, rng: np.random.Generator, cores: int) -> None:
        self.posterior, self.seen, self.rng, self.cores = posterior, seen, rng, cores

    @cached_property
    def sampled(self) -> Chains:
        engine = make_engine(
            self.posterior.problem, "latent" if self.posterior.engine == "latent" else "marginal", self.seen
        )
        settings = replace(_LATENT if self.posterior.engine == "latent" else _MARGINAL, cores=self.cores)
        if self.posterior.engine == "latent" and self.posterior.problem.has_exact_counts:
            settings = replace(settings, draws=_FOR_EXACT_COUNTS)
        engine.prepare(settings, self.rng)
        return engine.sample(settings, self.rng)

    def score(self, year: int, term: int | None = None) -> float:
        """ln p(the unseen cells of that year's main table, or one other cell | the cells that were seen)."""
        problem, sampled, space = self.posterior.problem, self.sampled, self.posterior.problem.space
        wanted = range(space.side_terms, len(space.terms)) if term is None else [term]
        cells, seen = [k for k in wanted if space.seen[year, k] and not self.seen[year, k]], self.seen.copy()
        if sampled.scores is not None:
            seen[year, cells] = True
            scores = marginal_engine(space.seeing(seen)).scores_at(sampled.draws, sampled.states)
            return log_mean(scores.by_year[:, year] if term is None else scores.by_cell[:, year, term])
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
                    f'The count of "{space.terms[k].label}" in {problem.years[year]} is so unlikely under this '
                    "model that it never came up in a refit without it. It cannot be scored; check that count."
                )
        return log_mean(joint)
