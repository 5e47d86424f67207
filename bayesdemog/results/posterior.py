"""A posterior together with its problem: what scores and checks work on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesdemog.description.priors import Draws, take
from bayesdemog.engines.marginal import Marginal
from bayesdemog.expression import Array
from bayesdemog.models.problem import Problem

REVISITED_DRAWS = 1000


@dataclass(frozen=True)
class Posterior:
    problem: Problem
    draws: Draws
    stats: Draws
    engine: str
    chains: int
    seed: int

    @property
    def size(self) -> int:
        return len(self.draws["N"])

    def rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose])

    def some(self, size: int) -> Draws:
        """Draws spread evenly over the chains; repeated if there are too few."""
        return take(self.draws, np.linspace(0, self.size - 1, size).round().astype(int))

    @cached_property
    def revisited(self) -> tuple[Draws, Draws]:
        """Some draws, and the Kalman filter's predictions at each."""
        draws = self.some(min(self.size, REVISITED_DRAWS))
        fields = ["residual", "left_out_mean", "left_out_variance", "by_year"]
        refined = Marginal(self.problem.space).revisit(draws, self.problem.states(draws), fields)
        settled = refined["converged"]
        return take(draws, settled), take(refined, settled)


def scored_years(problem: Problem) -> Array:
    """Indices of the years whose main table is scored."""
    observed = problem.space.seen[:, problem.space.first_main :].any(axis=1)
    return np.flatnonzero(observed & (np.arange(len(observed)) >= problem.first_scored))


def table_cells(problem: Problem) -> tuple[Array, Array]:
    """Year and channel indices of the rows of the other tables."""
    channels, years = np.nonzero(problem.space.seen[:, : problem.space.first_main].T)
    return years, channels
