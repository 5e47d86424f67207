"""The forecasts of several models as one. Each of its draws is a draw of one of them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayesdemog.description.priors import Draws, spread_along, take
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.simulation.projection import Projection, Setting
from bayesdemog.simulation.scenario import Scenario
from bayesdemog.simulation.streams import Streams
from bayesdemog.tables import TOTAL

_DRAWS = 10_000


class Mixture(Projection):
    """Sites are added up, and so are classes unless all models have the same."""

    def __init__(self, models: Mapping[str, tuple[float, Projection]]) -> None:
        self._models, (weights, parts) = dict(models), zip(*models.values(), strict=True)
        self._parts: Sequence[Projection] = parts
        if len({(x.is_index, x.setting.first_size is None) for x in parts}) > 1:
            raise InputError(
                "These fits forecast in different units, such as animals and an index, so they have no average."
            )
        shares = np.diff(np.rint(np.cumsum([0, *weights]) * _DRAWS)).astype(int)
        self._own = [spread_along(x.outlook, n) for x, n in zip(parts, shares, strict=True)]
        self.draws = {"model": np.repeat(range(len(parts)), shares), "draw": np.concatenate(self._own)}
        firsts = [x.setting.first_size for x in parts]
        self.last_year = parts[0].last_year
        self.setting = Setting(parts[0].is_index, None if firsts[0] is None else self._joined(firsts))

    def _joined(self, by_model: Sequence[Array]) -> Array:
        return np.concatenate([x[own] for x, own in zip(by_model, self._own, strict=True)])

    @property
    def models(self) -> dict[str, tuple[float, Projection]]:
        return self._models

    def by_model(self, index: Array) -> list[tuple[Projection, Array, Array]]:
        places = [np.flatnonzero(self.draws["model"][index] == k) for k in range(len(self._parts))]
        return [(x, at, self.draws["draw"][index[at]]) for x, at in zip(self._parts, places, strict=True) if len(at)]

    @cached_property
    def classes(self) -> tuple[str, ...]:
        each = {tuple(dict.fromkeys(x.classes)) for x in self._parts}
        return each.pop() if len(each) == 1 else (TOTAL,)

    @cached_property
    def theory(self) -> Draws:
        if any(x.classes != self.classes for x in self._parts):
            raise InputError(
                "An average has reproductive values only if its models have one site and the same classes."
            )
        return {"reproductive_value": self._joined([x.theory["reproductive_value"] for x in self._parts])}

    @cached_property
    def generation_length(self) -> Array:
        return self._joined([x.generation_length for x in self._parts])

    @property
    def outlook(self) -> Array:
        return np.arange(self.size)  # the draws are in order of model, and then of its own outlook

    @property
    def subject(self) -> str:
        listed = " and ".join(f'"{name}" (weight {weight:.2f})' for name, (weight, _) in self._models.items())
        return f"{self._parts[0].subject}, averaged over the models {listed}"

    @property
    def is_regulated(self) -> bool:
        return any(x.is_regulated for x in self._parts)

    def check(self, scenario: Scenario) -> None:
        for name, (_, part) in self._models.items():
            try:
                part.try_out(scenario)
            except InputError as error:
                raise InputError(f'In the model "{name}": {error}') from error

    def assumptions(self, scenario: Scenario) -> tuple[str, ...]:
        return tuple(dict.fromkeys(text for x in self._parts for text in x.assumptions(scenario)))

    def years(self, index: Array, streams: Streams, scenario: Scenario) -> Iterator[Array]:
        parts = self.by_model(index)
        each = [
            part.years(
                own, replace(Streams.spawned(rng, streams.sharing), quantiles=take(streams.quantiles, at)), scenario
            )
            for (part, at, own), rng in zip(parts, streams.start.spawn(len(parts)), strict=True)
        ]
        for year in zip(*each, strict=True):
            counts = np.empty((len(self.classes), len(index)))
            for (_, at, _), own in zip(parts, year, strict=True):
                counts[:, at] = own.reshape(-1, len(counts), len(at)).sum(axis=0)
            yield counts
