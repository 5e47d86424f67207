"""Rates alone: marked animals and samples, with nothing that counts the population."""

from typing import NoReturn

import numpy as np
import pandas as pd

from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws
from bayesdemog.engines.state_space import Chains, StateSpace
from bayesdemog.errors import InputError
from bayesdemog.evidence.registry import MANAGEMENT
from bayesdemog.expression import Array
from bayesdemog.problem import starting_point
from bayesdemog.problem.dynamics import NO_NUMBERS
from bayesdemog.problem.structured import Structured


class RatesAlone(Structured):
    has_numbers, scale = False, "count"

    def _settled(self, population: Population) -> Population:
        if population.density or set(MANAGEMENT) & set(self.data.tables):
            raise InputError('[density], number(), removals and releases need counts. Add census = "FILE" to [data].')
        self.years, self.log_size = self._years(), pd.Series(dtype=float)
        return starting_point.with_origin(population, self.years)

    def _state_space(self) -> StateSpace:
        return self._environment_space([], {})

    def screen(self) -> None:
        self.notes.append(
            "There are no counts, so this is a fit of rates alone. Numbers and forecasts are left out, and "
            "[observation] and [initial] are not used."
        )
        super().screen()

    @property
    def prior_notes(self) -> list[str]:
        return []

    def theory(self, draws: Draws) -> Draws:
        return super().theory(draws) if self.declared.graph.renews else {}

    def _numbers(self, sampled: Chains, value: Array, rng: np.random.Generator) -> Draws:
        return {}

    def _first_numbers(self, draws: Draws, rng: np.random.Generator) -> NoReturn:
        raise InputError(NO_NUMBERS)

    def projection(self, posterior: Draws) -> NoReturn:
        raise InputError(NO_NUMBERS)
