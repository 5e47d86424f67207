"""What the Red List takes from the years before a forecast: the mature animals, and the undisturbed life cycle."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws, count, take
from bayesdemog.errors import InputError, quoted
from bayesdemog.expression import Array
from bayesdemog.tables import TOTAL
from bayesdemog.theory.generation import generation_length

LONGEST_GENERATION = 1000
ASK_FOR_GENERATION = "Give generation_time (--generation-time)."
_SHORTEST_THAT_MATTERS = 10 / 3  # years; no criterion looks at less than ten years or three generations
_NOTABLY_LONGER = 1.1


@dataclass(frozen=True)
class Past:
    population: Population | None = None  # with any trend as it stood in the first year
    numbers: Array | None = None  # draw × year × class, or with the one series in place of the classes
    per_unit: pd.DataFrame | None = None  # if that series is V: by year, each class's count over V
    bag_seasons: Sequence[int] = ()  # those whose dead a survey counts

    @property
    def classes(self) -> tuple[str, ...]:
        return self.population.classes if self.population else (TOTAL,)

    def members(self, classes: Sequence[str]) -> Array:
        """Which of the `numbers`, and of a forecast's counts, hold those classes."""
        return np.isin(self.classes, classes) if self.per_unit is None else np.ones(1, dtype=bool)

    def animals(self, classes: Sequence[str]) -> Array:
        """By draw and year. V is turned into animals at their counted ratio, which is interpolated over gaps."""
        assert self.numbers is not None
        size = self.numbers[:, :, self.members(classes)].sum(axis=2)
        if self.per_unit is None:
            return size
        ratio = self.per_unit[list(classes)].sum(axis=1, skipna=False)
        if ratio.count() < 2:
            raise InputError(f"The mature classes ({quoted(classes)}) were not all counted in any two years.")
        return size * ratio.interpolate(limit_direction="both").to_numpy()

    def generation_length(self, draws: Draws) -> Array:
        """Where the model holds what may be a disturbance, and its absence would matter, the user has to say."""
        population, seasons = self.population, self.bag_seasons
        assert population is not None
        lengths = generation_length(population, draws)
        some = slice(None, None, 1 + count(draws) // 200)
        without = {}
        if seasons:
            names = quoted(population.life_cycle.seasons[k] for k in seasons)
            without[f"nobody dies in {names}"] = generation_length(population, take(draws, some), seasons)
        for name in (name for name in population.columns if name in population.dynamic_inputs):
            assert population.inputs is not None
            inputs = population.inputs
            absent = replace(inputs, columns={**inputs.columns, name: 0 * inputs.columns[name]})
            without[f'"{name}" is 0'] = generation_length(replace(population, inputs=absent), take(draws, some))
        usual = np.median(lengths[some])
        for condition, others in without.items():
            if (longer := np.median(others)) > _NOTABLY_LONGER * max(usual, _SHORTEST_THAT_MATTERS):
                other = f"{longer:.3g}" if longer < LONGEST_GENERATION else "without limit"
                raise InputError(
                    f"The generation length is {usual:.3g} years at these rates, and {other} if {condition}. The Red "
                    "List takes that before any disturbance, such as hunting, and the model does not show whether "
                    f"this is one. {ASK_FOR_GENERATION}"
                )
        return lengths
