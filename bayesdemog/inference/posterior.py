"""A diagnosed posterior together with its problem: what scores, checks and a `Fit` work on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesdemog.description.priors import Draws, count, take
from bayesdemog.engines.gaussian.smoother import predictions
from bayesdemog.engines.state_space import Chains
from bayesdemog.expression import Array
from bayesdemog.inference.diagnostics import Diagnostics, diagnose, mixing
from bayesdemog.inference.problem import Problem
from bayesdemog.inference.settings import Settings
from bayesdemog.inference.variables import MATRICES, Variables

REVISITED_DRAWS = 1000


@dataclass(frozen=True)
class Extension:
    """What a user added to the PyMC model."""

    changes: list[str]  # in words
    observes_states: bool  # then the states cannot be integrated out without it


@dataclass
class Posterior:
    problem: Problem
    variables: Variables
    stats: Draws
    settings: Settings
    diagnostics: Diagnostics
    seed: int = 0
    extension: Extension | None = None
    inherited_prior: Sequence[str] = ()  # quantities from a first stage that were mostly its prior

    @classmethod
    def of(
        cls,
        problem: Problem,
        chains: Chains,
        settings: Settings,
        engine: str,
        rng: np.random.Generator,
    ) -> "Posterior":
        variables = Variables.of(chains.draws | problem.quantities(chains, rng), problem.coords)
        variables = Variables(variables.values | chains.added[0], chains.added[1] | variables.coords)
        variables = variables if problem.has_scale else variables.without_scale()
        chains = replace(chains, problems=(*chains.problems, *problem.doubts(chains)))
        rows = variables.usual_rows()
        table = mixing(rows, chains.chains, chains.weights)
        # No length of run would do for a quantity that few draws define, so its own row says what those are worth.
        judged = table.loc[[name for name, values in rows.items() if np.isfinite(values).all()]]
        settings = replace(settings, chains=chains.chains, draws=len(chains.states) // chains.chains)
        posterior = cls(problem, variables, chains.stats, settings, diagnose(chains, judged, engine))
        posterior.mixing = table
        return posterior

    @cached_property
    def draws(self) -> Draws:
        draws = self.variables.draws()
        return {"environment": np.zeros((count(draws), len(self.problem.years), 0))} | draws

    @cached_property
    def mixing(self) -> pd.DataFrame:
        return mixing(self.variables.usual_rows(), self.settings.chains, self.diagnostics.approximation)

    @property
    def engine(self) -> str:
        return self.diagnostics.engine

    @property
    def size(self) -> int:
        return count(self.draws)

    def rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose])

    def some(self, size: int) -> Draws:
        """Draws spread evenly over the chains, repeated if there are too few. The matrices are large, and left out."""
        draws = {name: values for name, values in self.draws.items() if name.partition("@")[0] not in MATRICES}
        return take(draws, np.linspace(0, self.size - 1, size).round().astype(int))

    @cached_property
    def revisited(self) -> tuple[Draws, Draws]:
        """Some draws, and the Kalman filter's predictions at each."""
        draws = self.some(min(self.size, REVISITED_DRAWS))
        refined = predictions(self.problem.space, draws, self.problem.states(draws), True, self.settings.cores)
        settled = refined["converged"]
        return (draws, refined) if settled.all() else (take(draws, settled), take(refined, settled))


def scored_years(problem: Problem) -> Array:
    """Indices of the years whose main table is scored."""
    observed = problem.space.seen[:, problem.space.side_terms :].any(axis=1)
    return np.flatnonzero(observed & (np.arange(len(observed)) >= problem.first_scored))


def table_cells(problem: Problem) -> tuple[Array, Array]:
    """Year and term indices of the rows of the other tables."""
    terms, years = np.nonzero(problem.space.seen[:, : problem.space.side_terms].T)
    return years, terms
