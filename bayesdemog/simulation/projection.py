"""Populations carried forward from joint draws of parameters, last state and last environment."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws, Parameter, count, take
from bayesdemog.description.transition import Transition
from bayesdemog.errors import InputError
from bayesdemog.expression import Array, Values
from bayesdemog.machine import cores_to_use
from bayesdemog.simulation.scenario import CAPACITY, Scenario, Streams
from bayesdemog.simulation.step import Rates, Step, enforce_ceiling, enforce_helpers
from bayesdemog.tables import TOTAL
from bayesdemog.theory.growth import growth_quantities

BLOCK = 5000


class Projection(ABC):
    draws: Draws
    last_year: int | None
    is_index = False  # on an arbitrary scale, with no "one animal"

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
    ) -> list[T]:
        """Run fixed blocks, each with its own generators, so that the number of threads changes nothing."""

        def work(start: int) -> T:
            block = index[start : start + BLOCK]
            own = Streams.spawned(np.random.default_rng([seed, start]), sharing)
            with np.errstate(all="ignore"):
                return reduce(block, self.years(block, own, scenario))

        with ThreadPoolExecutor(cores_to_use(cores)) as pool:
            return list(pool.map(work, range(0, len(index), BLOCK)))


@dataclass
class AnimalProjection(Projection):
    """Whole animals. Without `counts` and `noise` (draw × ...), runs start as the model file says."""

    population: Population
    draws: Draws
    counts: Array | None = None
    noise: Array | None = None
    last_year: int | None = None
    covariates_known: int = 0  # 1: up to the last year; 2: up to the year before; 0: not at all

    @property
    def classes(self) -> tuple[str, ...]:
        return self.population.classes

    @property
    def is_regulated(self) -> bool:
        return bool(self.population.density or self.population.ceiling)

    @cached_property
    def theory(self) -> Draws:
        return growth_quantities(self.population, self.draws)

    @cached_property
    def yearly_rates(self) -> dict[str, ex.Expr]:
        population = self.population
        crowding = None
        if population.density:
            counts = [ex.symbol(f"count {j}") for j in range(len(self.classes))]
            crowding = population.density.crowding(counts) / ex.symbol(CAPACITY)
        noise = [factor.scale * ex.symbol(f"noise {q}") for q, factor in enumerate(population.factors)]
        covariates = [ex.symbol(f"covariate {c}") for c in range(len(population.covariates))]
        return population.yearly_rates(noise, covariates, crowding)

    @cached_property
    def step(self) -> Step:
        return Step(self.population.vitals(self.yearly_rates))

    def years(self, index: Array, streams: Streams, scenario: Scenario) -> Iterator[Array]:
        return (counts for counts, _, _ in self.history(index, streams, scenario))

    def history(self, index: Array, streams: Streams, scenario: Scenario) -> Iterator[tuple[Array, Rates, Values]]:
        """Each year's counts, with the rates that take them to the next year and the environment behind those."""
        population = self.population
        if scenario.capacity != 1 and not self.is_regulated:
            raise InputError("Scenario capacity: this model has neither [density] nor [ceiling] for it to change.")
        acting = [p for p in population.parameters if p not in population.observation_parameters]
        values = scenario.yearly_values(take(self.draws, index if self.size > 1 else [0]), acting)
        if self.counts is None:
            counts = self._initial(take(self.draws, index), len(index), streams)
        else:
            counts = _whole(self.counts[index].T, streams.start)
        weather = zip(self._noise(values, index, streams), self._covariates(len(index), streams), strict=True)
        for year, (noise, covariates) in enumerate(weather, start=1):
            rates = self.rates(values(year) | noise | covariates, counts)
            yield counts, rates, noise | covariates
            counts = self._advance(counts, rates, float(values(year)[CAPACITY]), streams.demography)
            scenario.apply_events(counts, self.classes, year, streams)

    def rates(self, values: Draws, counts: Array) -> Rates:
        return self.step.rates(self._with_counts(values, counts))

    def named_rates(self, values: Draws, counts: Array) -> Draws:
        evaluated = ex.Evaluator(self.yearly_rates.values())(self._with_counts(values, counts))
        return dict(zip(self.yearly_rates, evaluated, strict=True))

    def _with_counts(self, values: Draws, counts: Array) -> Values:
        return {CAPACITY: 1.0} | values | {f"count {j}": n for j, n in enumerate(counts)}

    def _advance(self, counts: Array, rates: Rates, capacity: float, rng: np.random.Generator) -> Array:
        counts = self.step(counts, rates, rng)
        if self.population.ceiling:
            enforce_ceiling(counts, self.population.ceiling, capacity, rng)
        if self.population.helpers:
            enforce_helpers(counts, self.population.helpers)
        return counts

    def _initial(self, values: Draws, runs: int, streams: Streams) -> Array:
        population, rng = self.population, streams.start
        calm = {f"noise {q}": np.array(0.0) for q in range(len(population.factors))}
        calm |= {f"covariate {c}": np.array(0.0) for c in range(len(population.covariates))}
        counts, waiting = np.zeros((len(self.classes), runs), dtype=np.int64), np.arange(runs)
        for _ in range(200):
            trial = population.initial.draw(rng, len(waiting)).T.astype(np.int64)
            own = take(values, waiting) | calm
            for _ in range(population.experiment.burn_in):
                trial = self._advance(trial, self.rates(own, trial), 1.0, rng)
            counts[:, waiting] = trial
            waiting = waiting[trial.sum(axis=0) == 0]
            if not len(waiting) or not population.experiment.burn_in:
                return counts
        raise InputError("forecast.burn_in: the population nearly always dies out before year 0. Shorten it.")

    def _noise(self, values: Callable[[int], Draws], index: Array, streams: Streams) -> Iterator[Draws]:
        factors, experiment, runs = self.population.factors, self.population.experiment, len(index)

        def colour(year: int) -> tuple[Array, Array]:
            phi = np.reshape(
                [np.broadcast_to(ex.evaluate(f.autocorrelation, values(year)), runs) for f in factors], (-1, runs)
            )
            return phi, np.sqrt(1 - phi**2)

        phi, innovation = colour(1)
        first, gain = np.ones((2, *phi.shape))
        if self.noise is None and experiment.start_noise_at_zero:
            first = innovation
        if self.noise is None and experiment.noise_horizon:
            gain = expected_sample_variance(phi, first**2, experiment.noise_horizon) ** -0.5
        z = first * streams.weather(len(factors), runs) if self.noise is None else self.noise[index].T
        for year in itertools.count(1):
            if year > 1 and values(year) is not values(year - 1):
                phi, innovation = colour(year)
            yield {f"noise {q}": row for q, row in enumerate(gain * z)}
            z = phi * z + innovation * streams.weather(len(factors), runs)

    def _covariates(self, runs: int, streams: Streams) -> Iterator[Draws]:
        series, covariates = self.population.covariate_series, self.population.covariates
        while series is None:
            yield {}
        phi, measured = series.autocorrelation[:, None], series.standardised[~series.doubt.any(axis=1)]
        components = series.components[-1][:, None] if self.covariates_known else streams.weather(len(phi), runs)
        if self.covariates_known == 1:
            yield {f"covariate {c}": x for c, x in enumerate(series.standardised[-1])}
        while True:
            components = phi * components + np.sqrt(1 - phi**2) * streams.weather(len(phi), runs)
            past = measured[(streams.uniform(streams.environment, runs) * len(measured)).astype(int)]
            by_rule = {"stationary": series.mixing @ components, "resample": past.T}
            yield {
                f"covariate {c}": by_rule[rule][c] if isinstance(rule, str) else (rule - series.mean[c]) / series.sd[c]
                for c, rule in enumerate(covariate.future for covariate in covariates)
            }


def expected_sample_variance(phi: Array, first_variance: Array, years: int) -> Array:
    """Of `years` values of AR(1) noise whose stationary variance is 1 (Heino, Ripa and Kaitala 2000)."""
    variance, with_earlier, squares, square_of_sum = first_variance, 0 * phi, 0 * phi, 0 * phi
    for _ in range(years):
        squares, square_of_sum = squares + variance, square_of_sum + variance + 2 * with_earlier
        variance, with_earlier = phi**2 * variance + 1 - phi**2, phi * (with_earlier + variance)
    return (squares - square_of_sum / years) / (years - 1)


def _whole(counts: Array, rng: np.random.Generator) -> Array:
    """Round at random, which keeps the mean; what is within a thousandth of a whole number is that number."""
    return np.floor(np.fmin(counts, limits.ANIMALS) + rng.uniform(1e-3, 1 - 1e-3, counts.shape)).astype(np.int64)


@dataclass
class SeriesProjection(Projection):
    """A one-dimensional model, whose state `size_index` is ln N. A population below one animal is gone."""

    transition: Transition
    parameters: Sequence[Parameter]
    draws: Draws
    states: Array  # draw × state
    size_index: int
    quantities: Draws
    last_year: int | None = None
    is_index: bool = False

    @property
    def classes(self) -> tuple[str, ...]:
        return (TOTAL,)

    @property
    def is_regulated(self) -> bool:
        return CAPACITY in ex.symbols_in(self.transition.mean)

    @property
    def theory(self) -> Draws:
        return self.quantities | {"reproductive_value": np.ones((self.size, 1))}

    def years(self, index: Array, streams: Streams, scenario: Scenario) -> Iterator[Array]:
        innovations = [ex.symbol(f"innovation {i}") for i in range(self.states.shape[1])]
        step = ex.Evaluator(self.transition.driven_by(innovations))
        if scenario.capacity != 1 and not self.is_regulated:
            raise InputError("Scenario capacity: this model has no density dependence for it to change.")
        if self.is_index and (scenario.harvest or scenario.release):
            raise InputError("An index has no animals to harvest or release. Use harvest_share, or change the growth.")
        used = ex.symbols_in(step.outputs)
        values = scenario.yearly_values(take(self.draws, index), [p for p in self.parameters if p.name in used])
        state, at, alive = self.states[index].T.copy(), self.size_index, np.ones(len(index), dtype=bool)
        for year in range(limits.HORIZON + 2):
            state[at] = np.fmin(state[at], np.log(limits.ANIMALS))
            counts = np.exp(state[at : at + 1]) * alive
            if year and scenario.has_events:
                struck = counts if self.is_index else _whole(counts, streams.demography)
                scenario.apply_events(struck, self.classes, year, streams)
                counts = struck.astype(float)
            least = 1e-300 if self.is_index else 1
            alive = counts[0] >= least * (1 - 1e-4)
            state[at] = np.log(np.maximum(counts[0], least))
            yield counts * alive
            shocks = streams.weather(len(state), len(index))
            now = {
                x.payload: row for x, row in zip([*self.transition.state, *innovations], [*state, *shocks], strict=True)
            }
            state = np.array([np.broadcast_to(x, len(index)) for x in step(values(year + 1) | now)])
