"""Populations carried forward from joint draws of parameters, last state and last environment."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesdemog import limits
from bayesdemog.description.environment import Covariate
from bayesdemog.description.management import Management
from bayesdemog.description.priors import Draws, count, medians, take
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.machine import cores_to_use, generator
from bayesdemog.progress import phase
from bayesdemog.simulation.changes import OPEN, has_events, moves_in
from bayesdemog.simulation.past import ASK_FOR_GENERATION, Past
from bayesdemog.simulation.scenario import TREND, Scenario, uncertain
from bayesdemog.simulation.streams import Streams
from bayesdemog.tables import TOTAL

BLOCK = 5000


@dataclass(frozen=True)
class Setting:
    """What a projection takes over from the study that it follows, or replays."""

    is_index: bool = False  # on an arbitrary scale, with no "one animal"
    first_size: Array | None = None  # by draw, if not even an index has a scale: numbers are then relative to it
    management: Management | None = None
    replays: bool = False  # whether it runs through the study's own years, with their trend and management
    lacking: Any = 0  # if an array (year × class), a single run records there the removals that it could not make
    values: Draws = field(default_factory=dict)  # of a simulated site's parameters, which other sites may share
    site_streams: Streams | None = None  # and its sources of chance
    past: Past = field(default_factory=Past)

    def acting(self, covariates: Sequence[Covariate]) -> Sequence[Covariate]:
        return [covariate.as_measured for covariate in covariates] if self.replays else covariates

    def streams(self, rng: np.random.Generator) -> Streams:
        """For the one run of a simulated study."""
        return self.site_streams or Streams.spawned(rng)


def _changes_rates_or_numbers(scenario: Scenario) -> bool:
    return bool(scenario.set or scenario.multiply or scenario.capacity != 1 or has_events(scenario))


class Projection(ABC):
    draws: Draws
    last_year: int | None
    setting: Setting

    @property
    def is_index(self) -> bool:
        return self.setting.is_index

    @property
    def management(self) -> Management | None:
        return self.setting.management

    @property
    def populations(self) -> int:
        return len(self.weighted_parts)

    @property
    def site_names(self) -> list[str]:
        return []

    @property
    def site_weights(self) -> Array:
        """What each site's animals count for in its counts. A site's own risk is without that."""
        return np.ones(0)

    @property
    def sums_of_parts(self) -> dict[str, list[bool]]:
        """Which of its populations each sum holds. The total is last."""
        return {TOTAL: [True] * self.populations}

    @property
    def weighted_parts(self) -> list[tuple[float, "Projection"]]:
        """Its populations in the order of its counts, each with what brings its own numbers to their scale."""
        return [(1.0, self)]

    @property
    def models(self) -> dict[str, tuple[float, "Projection"]]:
        """Those that it averages over, each with its weight."""
        return {}

    def by_model(self, index: Array) -> list[tuple["Projection", Array, Array]]:
        """The model behind each of those runs: its projection, their places, and their draws in it."""
        return [(self, np.arange(len(index)), index)]

    @cached_property
    def generation_length(self) -> Array:
        """The Red List's, by draw."""
        if (population := self.setting.past.population) is None:
            if "generation_time" in self.theory:  # that of a life history, which is at equilibrium
                return self.theory["generation_time"]
            raise InputError(f"This model has no life cycle to give a generation length. {ASK_FOR_GENERATION}")
        if "generation_length" in self.draws:  # from a first stage
            return self.draws["generation_length"]
        if any(x.parameter.prior and x.parameter.name not in self.draws for x in population.rates.values()):
            raise InputError(f"This fit holds no generation length, nor its rates. {ASK_FOR_GENERATION}")
        stated = {name: np.resize(x, self.size) for name, x in medians(population.parameters).items()}
        return self.setting.past.generation_length(stated | self.draws)

    @property
    def subject(self) -> str:
        """The end of a clause that says which part of a fit this is, unless it is all of it."""
        return ""

    @property
    def features(self) -> set[str]:
        """What a scenario could carry on or close."""
        return set(self.management.kinds if self.management else ())

    @property
    def has_known_additions(self) -> bool:
        """Whether animals arrive in numbers that do not depend on the population's size."""
        return False

    @property
    def outlook(self) -> Array:
        """By draw: something that the risk goes with, along which a few draws can be spread evenly."""
        return next(x[name] for x in (self.theory, self.draws) for name in ("s", "r", "mu_D") if name in x)

    def check(self, scenario: Scenario) -> None:
        if scenario.sites:
            raise InputError("Scenario sites: this model has no [sites] to choose among.")
        if scenario.capacity != 1 and not self.is_regulated:
            raise InputError("Scenario capacity: this model has no density dependence or ceiling for it to change.")
        if self.is_index and (scenario.harvest or scenario.release):
            raise InputError("An index has no animals to harvest or release. Use harvest_share, or change the growth.")
        if scenario.closed and OPEN not in self.features:
            raise InputError("Scenario closed: this model has no [immigration] to stop.")
        if absent := [name for name in scenario.carry_on if name not in self.features]:
            raise InputError(f"Scenario carry_on: there is no fit with {absent[0]} here to carry on.")

    def try_out(self, scenario: Scenario) -> None:
        """Raise what a forecast under it would."""
        self.in_blocks(np.zeros(1, dtype=int), 0, scenario, lambda _, years: (next(years), next(years)), cores=1)

    def assumptions(self, scenario: Scenario) -> tuple[str, ...]:
        """What a reader of the forecast could not guess."""
        texts = [
            f"The last years' {name} are repeated." if name in scenario.carry_on else f"Past {name} do not go on."
            for name in (self.management.kinds if self.management else ())
        ]
        if TREND in self.features:
            texts.append("The trend goes on." if TREND in scenario.carry_on else "Rates with a trend stop changing.")
        if OPEN in self.features:
            texts.append("Immigration stops." if scenario.closed else f"Immigration goes on{self._arrivals(scenario)}.")
        if self.has_known_additions and not scenario.closed:
            texts.append("They can refill an empty population, so a fall to a threshold need not be final.")
        if _changes_rates_or_numbers(scenario):
            texts.append("This is under a scenario, not for the population as it is.")
        return tuple(texts)

    def _arrivals(self, scenario: Scenario) -> str:
        """The end of a sentence that says how many immigrants a forecast counts on."""
        return ""

    def _manage(self, counts: Array, year: int, scenario: Scenario) -> None:
        """The removals and releases on the way to that year ahead."""
        if self.management and self.setting.replays and year < len(self.management.removed):
            if np.ndim(self.setting.lacking):
                self.setting.lacking[year - 1] = np.maximum(self.management.removed[year - 1] - counts[:, 0], 0)
            self.management.apply(counts, year - 1)
        elif self.management and moves_in(scenario, year):
            self.management.apply(counts, self.management.recent_step(year), tuple(scenario.carry_on))

    @property
    @abstractmethod
    def classes(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def theory(self) -> Draws:
        """Growth rates, variances and reproductive values of each draw, as far as the model has them."""

    @property
    @abstractmethod
    def is_regulated(self) -> bool: ...

    @abstractmethod
    def years(self, index: Array, streams: Streams, scenario: Scenario) -> Iterator[Array]:
        """Counts (class × run) from year 0 on, without end; run i uses draw `index[i]`."""

    @property
    def size(self) -> int:
        return count(self.draws)

    def spread_over_draws(self, runs: int, seed: int) -> Array:
        """A draw for each run, with every draw used equally often."""
        return np.resize(np.random.default_rng(seed).permutation(self.size), runs)

    def in_blocks[T](
        self,
        index: Array,
        seed: int,
        scenario: Scenario,
        reduce: Callable[[Array, Iterator[Array]], T],
        sharing: int = 1,
        cores: int | None = None,
        purpose: str = "",
        together: int = 1,
    ) -> list[T]:
        """Run fixed blocks, each with its own generators, so that the number of threads changes nothing.

        So many consecutive runs have the scenario's uncertain amounts `together`. Scenarios that state one alike draw
        it alike.
        """
        groups, quantiles = len(index) // together, {}
        for label, prior in uncertain(scenario).items():
            order = generator(seed, f"{purpose} {label} {sorted(prior.items())}").permutation(groups)
            quantiles[label] = np.repeat((order + 0.5) / groups, together)

        def work(start: int) -> T:
            block = index[start : start + BLOCK]
            own = Streams.spawned(generator(seed, f"runs {purpose} from {start}"), sharing)
            own = replace(own, quantiles=take(quantiles, slice(start, start + BLOCK)))
            years, first = self.years(block, own, scenario), self.setting.first_size
            with np.errstate(all="ignore"):
                return reduce(block, years if first is None else (counts / first[block] for counts in years))

        self.check(scenario)
        starts, results = range(0, len(index), BLOCK), []
        with (
            ThreadPoolExecutor(cores_to_use(cores)) as pool,
            phase("Forecasting", len(starts), announced=False) as advance,
        ):
            for result in pool.map(work, starts):
                results.append(result)
                advance(1)
        return results


def whole_at_random(counts: Array, rng: np.random.Generator) -> Array:
    """Round at random, which keeps the mean; what is within a thousandth of a whole number is that number."""
    return np.floor(np.fmin(counts, limits.ANIMALS) + rng.uniform(1e-3, 1 - 1e-3, counts.shape)).astype(np.int64)
