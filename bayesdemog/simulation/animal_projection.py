"""A structured population carried forward as whole animals."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws, take
from bayesdemog.description.trend import ELAPSED
from bayesdemog.errors import InputError
from bayesdemog.expression import Array, Values
from bayesdemog.simulation.projection import Projection, Setting, whole_at_random
from bayesdemog.simulation.scenario import CAPACITY, OPEN, TREND, Scenario, Streams
from bayesdemog.simulation.step import Rates, Step, enforce_ceiling, enforce_helpers
from bayesdemog.theory.growth import Environments, growth_quantities


@dataclass
class AnimalProjection(Projection):
    """Whole animals. Without `counts` and `noise` (draw × ...), runs start as the model file says."""

    population: Population
    draws: Draws
    counts: Array | None = None
    noise: Array | None = None
    last_year: int | None = None
    covariates_known: int = 0  # 1: up to the last year; 2: up to the year before; 0: not at all
    setting: Setting = field(default_factory=Setting)

    @property
    def classes(self) -> tuple[str, ...]:
        return self.population.classes

    @property
    def is_regulated(self) -> bool:
        return bool(self.population.density or self.population.ceiling)

    @property
    def features(self) -> set[str]:
        population = self.population
        changing = population.trend and not population.dynamic_rates.isdisjoint(population.trend.effects)
        return super().features | {name for name, has in ((TREND, changing), (OPEN, population.immigration)) if has}

    @property
    def has_known_additions(self) -> bool:
        return bool(self.population.immigration.number)

    def _arrivals(self, scenario: Scenario) -> str:
        if scenario.set or scenario.multiply:  # which may change how many come
            return ": this holds if immigrants keep coming"
        years, some = Environments(self.population), take(self.draws, slice(None, None, 1 + self.size // 200))
        vitals, amounts = years.vitals(None), []
        for by_class, unit in ((vitals.immigrants, ""), (vitals.immigrants_per_capita, " for each animal")):
            if by_class:
                mean = np.median(years.mean({(0, 0): ex.total(by_class.values())}, some)[:, 0, 0])
                amounts.append(f"{float(f'{mean:.2g}'):,.10g} immigrants a year{unit}")
        return f": this holds if about {' and '.join(amounts)} keep coming"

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
        return population.yearly_rates(noise, covariates, crowding, elapsed=ELAPSED)

    @cached_property
    def step(self) -> Step:
        vitals = self.population.vitals(self.yearly_rates)
        per_capita, number = (
            {i: x * ex.symbol(OPEN) for i, x in by.items()} for by in (vitals.immigrants_per_capita, vitals.immigrants)
        )
        return Step(replace(vitals, immigrants_per_capita=per_capita, immigrants=number))

    def years(self, index: Array, streams: Streams, scenario: Scenario) -> Iterator[Array]:
        return (counts for counts, _, _ in self.history(index, streams, scenario))

    def history(self, index: Array, streams: Streams, scenario: Scenario) -> Iterator[tuple[Array, Rates, Values]]:
        """Each year's counts, with the rates that take them to the next year and the environment behind those."""
        population = self.population
        draws, elapsed = take(self.draws, index if self.size > 1 else [0]), population.elapsed
        values = scenario.yearly_values(draws, population.dynamic_parameters)
        if self.counts is None:
            counts = self._initial(take(self.draws, index), len(index), streams)
        else:
            counts = whole_at_random(self.counts[index].T, streams.start)
        weather = zip(self._noise(values, index, streams), self._covariates(len(index), streams), strict=True)
        for year, (noise, covariates) in enumerate(weather, start=1):
            environment = noise | covariates | {ELAPSED.payload: np.array(elapsed)}
            rates = self.rates(values(year) | environment, counts)
            yield counts, rates, environment
            counts = self._advance(counts, rates, float(values(year)[CAPACITY]), streams.demography)
            scenario.apply_events(counts, self.classes, year, streams)
            self._manage(counts, year, scenario)
            elapsed += self.setting.replays or (TREND in scenario.carry_on and scenario.changes_in(year))

    def rates(self, values: Draws, counts: Array) -> Rates:
        return self.step.rates(self._with_counts(values, counts))

    def named_rates(self, values: Draws, counts: Array) -> Draws:
        evaluated = ex.Evaluator(self.yearly_rates.values())(self._with_counts(values, counts))
        return dict(zip(self.yearly_rates, evaluated, strict=True))

    def _with_counts(self, values: Draws, counts: Array) -> Values:
        usual = {CAPACITY: 1.0, OPEN: 1.0, ELAPSED.payload: self.population.elapsed}
        return usual | values | {f"count {j}": n for j, n in enumerate(counts)}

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

        names, (phi, innovation) = [factor.name for factor in factors], colour(1)
        first, gain = np.ones((2, *phi.shape))
        if self.noise is None and experiment.start_noise_at_zero:
            first = innovation
        if self.noise is None and experiment.noise_horizon:
            gain = expected_sample_variance(phi, first**2, experiment.noise_horizon) ** -0.5
        z = first * streams.noise(names, runs) if self.noise is None else self.noise[index].T
        for year in itertools.count(1):
            if year > 1 and values(year) is not values(year - 1):
                phi, innovation = colour(year)
            yield {f"noise {q}": row for q, row in enumerate(gain * z)}
            z = phi * z + innovation * streams.noise(names, runs)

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
