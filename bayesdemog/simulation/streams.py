"""The random numbers of a forecast."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayesdemog.expression import Array


@dataclass(frozen=True)
class Streams:
    """Separate sources of chance, so that scenarios meet the same starts, weather and catastrophes."""

    start: np.random.Generator
    environment: np.random.Generator
    catastrophe: np.random.Generator
    demography: np.random.Generator
    sharing: int = 1  # this many consecutive runs share one environment
    quantiles: Mapping[str, Array] = field(default_factory=dict)  # by run, of a scenario's uncertain amounts

    @classmethod
    def spawned(cls, rng: np.random.Generator, sharing: int = 1) -> "Streams":
        start, environment, catastrophe, demography = rng.spawn(4)
        return cls(start, environment, catastrophe, demography, sharing)

    def weather(self, rows: int, runs: int) -> Array:
        return np.repeat(self.environment.standard_normal((rows, runs // self.sharing)), self.sharing, axis=1)

    def noise(self, names: Sequence[str], runs: int, environmental: Array | float = 1.0) -> Array:
        """Innovations of the noises of these names. Sites can have in common only that share of each."""
        return self.weather(len(names), runs)

    def uniform(self, source: np.random.Generator, runs: int) -> Array:
        return np.repeat(source.random(runs // self.sharing), self.sharing)
