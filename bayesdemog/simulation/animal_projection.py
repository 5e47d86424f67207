"""A structured population carried forward as whole animals."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.formulas import YEAR
from bayesdemog.description.population import ROUNDING, Population
from bayesdemog.description.priors import REAL, Draws, Parameter, take
from bayesdemog.description.seasons import Midway, Tally
from bayesdemog.description.trend import ELAPSED
from bayesdemog.description.vitals import after_the_count
from bayesdemog.description.year import count_symbols
from bayesdemog.errors import InputError, quoted
from bayesdemog.expression import Array, Values
from bayesdemog.simulation.changes import (
    CAPACITY,
    MOVING,
    OPEN,
    adjusted,
    apply_events,
    changed_draws,
    changes_in,
    event_amounts,
    midway,
    moves_in,
    unadjusted,
    yearly_values,
)
from bayesdemog.simulation.covariates import future_covariates, future_inputs
from bayesdemog.simulation.projection import Projection, Setting, whole_at_random
from bayesdemog.simulation.scenario import TREND, Scenario
from bayesdemog.simulation.step import Rates, Step, enforce_ceiling, enforce_helpers
from bayesdemog.simulation.streams import Streams
from bayesdemog.theory.environments import Environments
from bayesdemog.theory.growth import growth_quantities

THEORY = ("r", "s", "s_small_noise", "long_run_variance", "sigma2_d", "reproductive_value")  # that forecasts use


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
        changing = population.has_dynamic_trend or population.follows_the_year
        return super().features | {name for name, has in ((TREND, changing), (OPEN, population.immigration)) if has}

    @property
    def has_known_additions(self) -> bool:
        return bool(self.population.immigration.number)

    def assumptions(self, scenario: Scenario) -> tuple[str, ...]:
        population, texts = self.population, []
        if drawn := [name for name in population.resampled_inputs if not {name, f"rate[{name}]"} & set(scenario.set)]:
            texts.append(f"Each year takes {quoted(drawn)} from a past year at random.")
        if population.dynamic_walks:
            texts.append("Random walks go on from their last values.")
        moves_last = scenario.after is None and (scenario.harvest or scenario.release)
        if self.management and self.management.after and moves_last:
            texts.append("The scenario's animals are taken or added just before each census, unlike those of the fit.")
        return (*texts, *super().assumptions(scenario))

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
        found = growth_quantities(self.population, self.draws)
        return {name: found[name] for name in THEORY if name in found}

    @cached_property
    def _worked_out(self) -> list[Parameter]:
        """What a scenario can change, though it is no parameter."""
        population = self.population
        rates = [
            x.parameter for name, x in population.rates.items() if x.is_worked_out and name in population.dynamic_rates
        ]
        return [
            *(Parameter(name, REAL, None, 0) for name in population.columns if name in population.dynamic_inputs),
            *rates,
        ]

    def _adjusted(self, name: str, value: ex.Expr) -> ex.Expr:
        name = f"rate[{name}]" if name in self.population.rates else name
        return adjusted(name, value) if any(p.name == name for p in self._worked_out) else value

    @cached_property
    def inputs(self) -> dict[str, ex.Expr]:
        columns, named = self.population.columns, {k: ex.symbol(f"input {k}") for k in self.population.input_names}
        return {name: self._adjusted(name, x) if name in columns else x for name, x in named.items()}

    @cached_property
    def covariates(self) -> list[ex.Expr]:
        own = [ex.symbol(f"covariate {c}") for c in range(len(self.population.covariates))]
        return self.population.covariates_given(self.inputs, own)

    @cached_property
    def yearly_rates(self) -> dict[str, ex.Expr]:
        population, crowding = self.population.among([ex.symbol(f"count {j}") for j in range(len(self.classes))])
        crowding = crowding and crowding / ex.symbol(CAPACITY)
        # A walk is kept as it stands, so that a new sd changes only its further steps.
        noise = [(1 if f.walks else f.scale) * ex.symbol(f"noise {q}") for q, f in enumerate(population.factors)]
        return population.yearly_rates(noise, self.covariates, crowding, 0.0, ELAPSED, self.inputs, self._adjusted)

    @cached_property
    def step(self) -> Step:
        vitals = self.population.vitals(self.yearly_rates)
        per_capita, number = (
            {i: x * ex.symbol(OPEN) for i, x in by.items()} for by in (vitals.immigrants_per_capita, vitals.immigrants)
        )
        return Step(replace(vitals, immigrants_per_capita=per_capita, immigrants=number))

    def years(self, index: Array, streams: Streams, scenario: Scenario) -> Iterator[Array]:
        return (counts for counts, _, _ in self.history(index, streams, scenario))

    def history(
        self, index: Array, streams: Streams, scenario: Scenario, tallies: Sequence[Tally] = ()
    ) -> Iterator[tuple[Array, Rates, Values]]:
        """Each year's counts, with the rates that take them to the next year and the environment behind those.

        From the second year on, the counts are followed by the `tallies` of the step before.
        """
        population, size, passed = self.population, len(self.classes), 0
        draws, changes = take(self.draws, index if self.size > 1 else [0]), self._changes(scenario)
        values = yearly_values(scenario, streams, draws, population.dynamic_parameters, self._worked_out)
        self._refuse_impossible_rates(scenario, draws)
        step = Step(self.step.vitals, changes, tallies) if changes or tallies else self.step
        present, sizes = ex.Evaluator(after_the_count(count_symbols(size), changes)), event_amounts(scenario, streams)
        if self.counts is None:
            counts = self._initial(take(self.draws, index), len(index), streams)
        else:
            counts = whole_at_random(self.counts[index].T, streams.start)
        covariates = self.setting.acting(population.covariates)
        weather = zip(
            self._noise(values, index, streams),
            future_covariates(covariates, population.covariate_series, self.covariates_known, len(index), streams),
            future_inputs(population, draws, self.setting.replays, len(index), streams),
            strict=True,
        )
        for year, (noise, measured, inputs) in enumerate(weather, start=1):
            environment = noise | measured | inputs | {ELAPSED.payload: np.array(population.elapsed + passed)}
            if population.year is not None and YEAR not in population.rates:
                environment[f"input {YEAR}"] = np.array(population.year + passed)
            if changes:
                environment |= sizes | self._numbers(year, scenario)
                crowding = present(environment | {f"animals {j}": n for j, n in enumerate(counts)})
                environment |= {f"count {j}": n for j, n in enumerate(crowding)}
            rates = step.rates(self._with_counts(values(year) | environment, counts))
            yield counts, rates, environment
            counts = self._advance(step, counts[:size], rates, values(year)[CAPACITY], streams.demography)
            apply_events(scenario, sizes, counts[:size], self.classes, year, streams)
            self._manage(counts[:size], year, scenario)
            passed += self.setting.replays or (TREND in scenario.carry_on and changes_in(scenario, year))

    def _changes(self, scenario: Scenario) -> list[Midway]:
        """What is taken or added within the year. A forecast that repeats none of the past has none of those."""
        seasons, management = self.population.life_cycle.seasons, self.management
        repeats = management and (self.setting.replays or not set(management.after).isdisjoint(scenario.carry_on))
        past = management.changes(seasons, at_most=True) if management and repeats else []
        return [*past, *midway(scenario, self.classes, seasons)]

    def _numbers(self, year: int, scenario: Scenario) -> Draws:
        """The values in `_changes`, on the way to that year ahead."""
        values, management = {MOVING: np.array(1.0 * moves_in(scenario, year))}, self.management
        if management is None:
            return values
        if self.setting.replays:
            return values | management.numbers(min(year, len(management.removed)) - 1, management.kinds)
        return values | management.numbers(management.recent_step(year), scenario.carry_on if values[MOVING] else ())

    def _calm(self, draws: Draws) -> Draws:
        """The environment of a typical year."""
        population = self.population
        calm = {f"noise {q}": np.array(0.0) for q in range(len(population.factors))}
        calm |= {f"covariate {c}": np.array(0.0) for c in range(len(population.covariates))}
        return calm | {f"input {k}": ex.evaluate(population.typical_input(k), draws) for k in population.input_names}

    def _refuse_impossible_rates(self, scenario: Scenario, draws: Draws) -> None:
        """A formula is cut off at the ends of its range, which should not decide a whole forecast unnoticed."""
        population = self.population
        if not (population.has_formulas and (scenario.set or scenario.multiply)):
            return
        changed = changed_draws(
            scenario, {}, draws | unadjusted(self._worked_out), population.dynamic_parameters, self._worked_out
        )
        rates = population.yearly_rates(inputs=self.inputs, adjusted=self._adjusted)
        for name, margins in population.margins(rates, self.inputs).items():
            found = ex.Evaluator(margins)(changed | self._calm(changed))
            if name in population.dynamic_rates and any(np.mean(x >= -ROUNDING) < 0.5 for x in found):
                raise InputError(
                    f'Scenario: in most runs the formula of "{name}" would not give '
                    f"{population.rates[name].parameter.support.wording}. Check the new values."
                )

    def rates(self, values: Draws, counts: Array) -> Rates:
        return self.step.rates(self._with_counts(values, counts))

    def named_rates(self, values: Draws, counts: Array) -> Draws:
        evaluated = ex.Evaluator(self.yearly_rates.values())(self._with_counts(values, counts))
        return dict(zip(self.yearly_rates, evaluated, strict=True))

    def _with_counts(self, values: Draws, counts: Array) -> Values:
        usual = {CAPACITY: 1.0, OPEN: 1.0, ELAPSED.payload: self.population.elapsed}
        return usual | unadjusted(self._worked_out) | {f"count {j}": n for j, n in enumerate(counts)} | values

    def _advance(
        self, step: Step, counts: Array, rates: Rates, capacity: Array | float, rng: np.random.Generator
    ) -> Array:
        counts = step(counts, rates, rng)
        if self.population.ceiling:
            enforce_ceiling(counts, self.population.ceiling, capacity, rng)
        if self.population.helpers:
            enforce_helpers(counts, self.population.helpers)
        return counts

    def _initial(self, values: Draws, runs: int, streams: Streams) -> Array:
        population, rng = self.population, streams.start
        counts, waiting = np.zeros((len(self.classes), runs), dtype=np.int64), np.arange(runs)
        for _ in range(200):
            trial = population.initial.draw(rng, len(waiting)).T.astype(np.int64)
            own = take(values, waiting)
            own |= self._calm(own)
            for _ in range(population.experiment.burn_in):
                trial = self._advance(self.step, trial, self.rates(own, trial), 1.0, rng)
            counts[:, waiting] = trial
            waiting = waiting[trial.sum(axis=0) == 0]
            if not len(waiting) or not population.experiment.burn_in:
                return counts
        raise InputError("forecast.burn_in: the population nearly always dies out before year 0. Shorten it.")

    def _noise(self, values: Callable[[int], Draws], index: Array, streams: Streams) -> Iterator[Draws]:
        factors, experiment, runs = self.population.factors, self.population.experiment, len(index)

        walks = np.array([f.walks for f in factors], dtype=bool)[:, None]

        def each(formulas: Sequence[ex.Expr], draws: Draws) -> Array:
            return np.reshape([np.broadcast_to(ex.evaluate(x, draws), runs) for x in formulas], (-1, runs))

        def colour(year: int) -> tuple[Array, Array]:
            phi = each([f.autocorrelation for f in factors], values(year))
            return phi, np.where(walks, each([f.scale for f in factors], values(year)), np.sqrt(1 - phi**2))

        names, (phi, innovation) = [factor.name for factor in factors], colour(1)
        first, gain = np.ones((2, *phi.shape))
        if self.noise is None and experiment.start_noise_at_zero:
            first = np.where(walks, 1, innovation)
        if self.noise is None and experiment.noise_horizon:
            gain = expected_sample_variance(phi * ~walks, first**2, experiment.noise_horizon) ** -0.5
        z = first * streams.noise(names, runs) if self.noise is None else self.noise[index].T
        z = np.where(walks, z * each([f.scale for f in factors], take(self.draws, index)), z) if walks.any() else z
        for year in itertools.count(1):
            if year > 1 and values(year) is not values(year - 1):
                phi, innovation = colour(year)
            yield {f"noise {q}": row for q, row in enumerate(gain * z)}
            z = phi * z + innovation * streams.noise(names, runs)


def expected_sample_variance(phi: Array, first_variance: Array, years: int) -> Array:
    """Of `years` values of AR(1) noise whose stationary variance is 1 (Heino, Ripa and Kaitala 2000)."""
    variance, with_earlier, squares, square_of_sum = first_variance, 0 * phi, 0 * phi, 0 * phi
    for _ in range(years):
        squares, square_of_sum = squares + variance, square_of_sum + variance + 2 * with_earlier
        variance, with_earlier = phi**2 * variance + 1 - phi**2, phi * (with_earlier + variance)
    return (squares - square_of_sum / years) / (years - 1)
