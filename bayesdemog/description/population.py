"""A structured population: its life cycle, and how each rate follows from noise, covariates and density."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description import density as regulation
from bayesdemog.description.correlation import Correlation
from bayesdemog.description.environment import (
    Covariate,
    CovariateSeries,
    Factor,
)
from bayesdemog.description.formulas import YEAR
from bayesdemog.description.immigration import Immigration
from bayesdemog.description.initial import (
    Experiment,
    Initial,
)
from bayesdemog.description.inputs import Inputs, column_key, is_year
from bayesdemog.description.life_cycle import Graph, LifeCycle, graph_of, stages_of
from bayesdemog.description.priors import (
    Draws,
    Parameter,
    count,
    fixed,
    take,
)
from bayesdemog.description.rates import Rate, in_order_of_need
from bayesdemog.description.stage import Stage, stated_total
from bayesdemog.description.trend import Trend
from bayesdemog.description.vitals import Vitals
from bayesdemog.errors import InputError
from bayesdemog.expression import ZERO, Array, Expr

TYPICAL_YEARS = 30  # stands in for the length of a census that is not yet known
ROUNDING = 1e-12  # by which a formula may pass the end of its range

type Adjustment = Callable[[str, Expr], Expr]


@dataclass(frozen=True)
class Population:
    life_cycle: LifeCycle
    rates: Mapping[str, Rate]
    factors: tuple[Factor, ...]
    covariates: tuple[Covariate, ...]
    density: regulation.Density | None
    observation_parameters: tuple[Parameter, ...]  # those of the data sets, which play no part in the dynamics
    initial: Initial
    ceiling: regulation.Ceiling | None
    helpers: regulation.HelperRule | None
    experiment: Experiment
    immigration: Immigration
    trend: Trend | None
    observed_rates: tuple[str, ...]  # those that the data sets name
    # Settled by the data:
    elapsed: float = 0.0  # the years since the trend's origin at which theory is taken
    covariate_series: CovariateSeries | None = None
    inputs: Inputs | None = None
    year: float | None = None  # what that name stands for in a formula, where theory is taken
    reference: float | None = None
    ratios: Mapping[str, Expr] = field(default_factory=dict)  # of the density's other numbers to its crowding
    recorded_breeders: tuple[int, ...] = ()  # classes whose spread of offspring comes from records

    @property
    def classes(self) -> tuple[str, ...]:
        return self.life_cycle.classes

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        return stages_of(self.life_cycle)

    @cached_property
    def closed_graph(self) -> Graph:
        """Without immigrants."""
        return graph_of(self.stages, self.post_breeding)

    @cached_property
    def graph(self) -> Graph:
        if not self.immigration.per_capita:
            return self.closed_graph
        return Graph(len(self.classes), self.vitals_at({name: ex.symbol(name) for name in self.rates}))

    @property
    def post_breeding(self) -> bool:
        return self.life_cycle.census == "post-breeding"

    @property
    def parameters(self) -> list[Parameter]:
        listed = [rate.parameter for rate in self.rates.values() if not rate.is_worked_out]
        listed += [parameter for rate in self.rates.values() for parameter in rate.by_year.values()]
        listed += [parameter for factor in self.factors for parameter in factor.parameters]
        listed += [effect for covariate in self.covariates for effect in covariate.effects.values()]
        listed += self.trend.effects.values() if self.trend else []
        listed += self.density.parameters if self.density else []
        listed += [fixed(regulation.REFERENCE, self.reference)] if self.reference else []
        listed += self.observation_parameters
        return list({parameter.name: parameter for parameter in listed}.values())

    @cached_property
    def _needs(self) -> dict[str, list[str]]:
        """The rates and inputs from which each rate is worked out, with the rates in such an order."""
        needs = {name: list(rate.formula.names) if rate.formula else [] for name, rate in self.rates.items()}
        needs = {name: [x for x in own if x not in self.numbers] for name, own in needs.items()}
        for name in self.density.formed if self.density and self.density.capacity else ():
            needs[name].append(self.density.capacity)  # type: ignore[arg-type, union-attr]
        return {name: needs[name] for name in in_order_of_need(needs)}

    def behind(self, names: Iterable[str]) -> set[str]:
        """These rates, and all the rates and inputs from which they are worked out."""
        found = set(names)
        for name in reversed(self._needs):
            found.update(self._needs[name] if name in found else ())
        return found

    @cached_property
    def columns(self) -> list[str]:
        """Those of the covariates that formulas use as they stand."""
        named = dict.fromkeys(name for needs in self._needs.values() for name in needs)
        return [name for name in named if name not in (*self.rates, YEAR)]

    @property
    def numbers(self) -> list[str]:
        """The names that stand for animals in formulas."""
        return list(self.density.numbers if self.density else ())

    @cached_property
    def input_names(self) -> list[str]:
        """What each year brings to the rates: columns, the rates that are free in each year, and the year."""
        dated = YEAR not in self.rates and YEAR in self.behind(self.rates)
        return [
            *self.columns,
            *(name for name, rate in self.rates.items() if rate.each_year),
            *([YEAR] if dated else []),
        ]

    @property
    def has_formulas(self) -> bool:
        return any(rate.formula for rate in self.rates.values())

    @property
    def cycle_rates(self) -> set[str]:
        """Those that the life cycle, immigration and density name themselves."""
        capacity = [self.density.capacity] if self.density and self.density.capacity else []
        return {*self.life_cycle.rate_names, *self.immigration.rate_names, *capacity}

    @property
    def dynamic_rates(self) -> set[str]:
        """Those that move the population. The others, such as a detection, only describe how it is seen."""
        return self.behind(self.cycle_rates) & set(self.rates)

    @property
    def dynamic_inputs(self) -> list[str]:
        return [name for name in self.input_names if name in self.behind(self.cycle_rates)]

    @property
    def resampled_inputs(self) -> list[str]:
        """Those that move the population, and that forecasts take from past years."""
        return [name for name in self.dynamic_inputs if name != YEAR or name in self.rates]

    @property
    def complete_years(self) -> Array:
        """Whether each year of the study has all of those."""
        assert self.inputs is not None
        inputs, names = self.inputs, self.resampled_inputs
        known = [inputs.used[name] if name in self.rates else ~np.isnan(inputs.columns[name]) for name in names]
        return np.all([np.ones(len(inputs.years)), *known], axis=0)

    def covariates_given(self, inputs: Mapping[str, Expr], own: Sequence[Expr]) -> list[Expr]:
        """The standardised covariates of a year ahead: their `own` values, unless a formula has the column too."""
        series = self.covariate_series
        return [
            (inputs[x.column] - float(series.mean[c])) / float(series.sd[c])
            if series and x.column in self.columns and x.column in inputs
            else own[c]
            for c, x in enumerate(self.covariates)
        ]

    @property
    def set_covariates(self) -> list[Covariate]:
        """Those that move the population, and that forecasts hold at one value."""
        held = [x for x in self.covariates if not isinstance(x.future, str) and x.column not in self.columns]
        return [x for x in held if not self.dynamic_rates.isdisjoint(x.effects)]

    @property
    def follows_the_year(self) -> bool:
        """Whether a formula makes the dynamics change with time, as a trend does."""
        return self.dynamic_inputs != self.resampled_inputs

    @property
    def has_dynamic_trend(self) -> bool:
        return bool(self.trend and not self.dynamic_rates.isdisjoint(self.trend.effects))

    @property
    def dynamic_walks(self) -> list[Factor]:
        return [f for f in self.factors if f.walks and not self.dynamic_rates.isdisjoint(f.weights)]

    @property
    def shifted_rates(self) -> set[str]:
        """Those to whose link something is added."""
        moved = [f.weights for f in self.factors] + [c.effects for c in self.covariates]
        shifted = {name for by_rate in moved for name in by_rate}
        return shifted | {
            *(self.trend.effects if self.trend else ()),
            *(self.density.strengths if self.density else ()),
        }

    @property
    def varying_rates(self) -> list[str]:
        varying = {*self.shifted_rates, *(self.density.rates if self.density else ()), *self.input_names}
        return [name for name in self.rates if not varying.isdisjoint(self.behind([name]))]

    @property
    def dynamic_parameters(self) -> list[Parameter]:
        idle = set(self.rates) - self.dynamic_rates
        inert = [*self.observation_parameters, *(self.rates[name].parameter for name in idle)]
        inert += [p for name in idle for p in self.rates[name].by_year.values()]
        acting = {p.name for factor in self.factors if not idle.issuperset(factor.weights) for p in factor.parameters}
        inert += [p for factor in self.factors for p in factor.parameters if p.name not in acting]
        for effects in (*(c.effects for c in self.covariates), self.trend.effects if self.trend else {}):
            inert += [effect for name, effect in effects.items() if name in idle]
        return [parameter for parameter in self.parameters if parameter not in inert]

    @property
    def has_uncertain_dynamics(self) -> bool:
        return any(parameter.prior for parameter in self.dynamic_parameters)

    def in_year(self, year: int) -> "Population":
        """With any trend, and any formula of the year, at its value in that year."""
        if self.trend is None or self.trend.origin is None:
            return replace(self, year=float(year))
        return replace(self, year=float(year), elapsed=float(year - self.trend.origin))

    def with_inputs(self, years: Array, columns: Mapping[str, Array], used: Mapping[str, Array]) -> "Population":
        """In a study of those years. `used` has, for each rate, the years in which something uses it."""
        rates = {
            name: rate.in_years(name, years[used[name]].tolist()) if rate.each_year else rate
            for name, rate in self.rates.items()
        }
        return replace(self, rates=rates, inputs=Inputs(years, columns, used), year=float(years[0] + years[-1]) / 2)

    def typical_input(self, name: str) -> Expr:
        """Its mean over the years that use it."""
        if name in self.rates:
            values = [p.symbol for p in self.rates[name].by_year.values() or [self.rates[name].parameter]]
            return ex.total(values) / len(values)
        if name == YEAR and self.year is not None:
            return ex.constant(self.year)
        if self.inputs is None:
            raise InputError(f'A formula uses "{name}", which needs the years of a study. Name its tables in [data].')
        return ex.constant(self.inputs.means[name])

    @cached_property
    def inputs_by_year(self) -> tuple[dict[str, Expr], dict[str, Array]]:
        """Each input in the years of the study, as a formula of columns, and those columns."""
        if self.inputs is None:
            return {}, {}
        years, filled, formulas, columns = self.inputs.years, self.inputs.filled, {}, {}
        for name in self.input_names:
            if name not in self.rates:
                formulas[name], columns[column_key(name)] = ex.symbol(column_key(name)), filled[name]
                continue
            own = {int(np.searchsorted(years, year)): p.symbol for year, p in self.rates[name].by_year.items()}
            columns |= {is_year(t).payload: 1.0 * (np.arange(len(years)) == t) for t in own}
            columns[column_key(name)] = 1.0 - self.inputs.used[name]
            otherwise = ex.symbol(column_key(name)) * self.typical_input(name)
            formulas[name] = ex.total(is_year(t) * x for t, x in own.items()) + otherwise
        return formulas, columns

    def spread_names(self, j: int) -> tuple[str, str]:
        return f"offspring_dispersion[{self.classes[j]}]", f"dying_mother_ratio[{self.classes[j]}]"

    def among(self, counts: Sequence[Expr]) -> tuple["Population", Expr | None]:
        """With the ratios of those counts, and their crowding, for `yearly_rates`."""
        if self.density is None:
            return self, None
        return replace(self, ratios=self.density.ratios(counts)), self.density.crowding(counts)

    def yearly_rates(
        self,
        noise: Sequence[Expr] = (),
        covariates: Sequence[Expr] = (),
        crowding: Expr | Mapping[str, Expr] | None = None,
        floor: float | None = 0.0,
        elapsed: Expr | None = None,
        inputs: Mapping[str, Expr] | None = None,
        adjusted: Adjustment | None = None,
    ) -> dict[str, Expr]:
        """One year's rates, from each factor's scaled noise, standardised covariates, density, trend and `inputs`.

        What is left out is at its typical value. `crowding` may differ by rate, to split its effect. `adjusted` may
        change a rate that is worked out, as a new value would change any other.
        """
        values = {name: (inputs or {}).get(name) or self.typical_input(name) for name in self.input_names}
        densities = {name: crowding.get(name) if isinstance(crowding, Mapping) else crowding for name in self.rates}
        for name in self._needs:
            rate = self.rates[name]
            if self.density and name in self.density.by_formula:
                usual = ex.symbol(regulation.REFERENCE) if self.reference else ex.ONE
                values |= self.density.numbers_at(densities[name] or usual, self.ratios)
            typical = rate.formula.at(values)[0] if rate.formula else values.get(name, rate.parameter.symbol)
            changed = adjusted(name, typical) if adjusted and rate.is_worked_out else typical
            if rate.formula or changed is not typical:
                typical = rate.cut_off(changed, floor or (ROUNDING if name in self.shifted_rates else 0.0))
            shift = ex.total(f.weights.get(name, ZERO) * z for f, z in zip(self.factors, noise, strict=False))
            for covariate, x in zip(self.covariates, covariates, strict=False):
                shift += covariate.effects[name].symbol * x if name in covariate.effects else ZERO
            if self.trend and name in self.trend.effects:
                shift += self.trend.effects[name].symbol * (self.elapsed if elapsed is None else elapsed)
            if self.density and (level := densities[name]) is not None:
                shift += self.density.link_shift(name, level)
            values[name] = rate.shifted(typical, shift, floor)
            if self.density and self.density.capacity and name in self.density.formed and level is not None:
                values[name] *= self.density.multiplier(values[self.density.capacity], level)
        return {name: values[name] for name in self.rates}

    def margins(self, rates: Mapping[str, Expr], inputs: Mapping[str, Expr]) -> dict[str, list[Expr]]:
        """For each formula that something uses, what must not be negative if it is to be defined and in its range.

        One of numbers has none. A forecast can reach any density, so it is cut off at its range instead.
        """
        crowded = self.density.by_formula if self.density else ()
        found, values = {}, {name: self.typical_input(name) for name in self.input_names} | {**inputs, **rates}
        for name, rate in self.rates.items():
            if rate.formula and name in self.used_rates and self.behind([name]).isdisjoint(crowded):
                value, *domain = rate.formula.at(values)
                found[name] = [*domain, *rate.margins(value)]
        return found

    @property
    def used_rates(self) -> set[str]:
        """All but the formulas that are only reported."""
        return self.behind([*self.cycle_rates, *self.observed_rates]) & set(self.rates)

    def out_of_range(self, margins: Mapping[str, list[Expr]], values: ex.Values, size: int) -> dict[str, Array]:
        """For each of those formulas, by draw × year. `values` broadcast to that."""
        wrong = {}
        for name, own in margins.items():
            used = self.inputs.used[name] if self.inputs else np.ones(1, dtype=bool)
            wrong[name] = np.zeros((size, len(used)), dtype=bool)
            for margin in ex.Evaluator(own)(values):
                wrong[name] |= used & ~((margin >= -ROUNDING) & (margin < np.inf))
        return wrong

    @cached_property
    def _calm_margins(self) -> dict[str, list[Expr]]:
        inputs = self.inputs_by_year[0]
        return self.margins(self.yearly_rates(inputs=inputs), inputs) if self.has_formulas else {}

    def out_of_range_when_calm(self, draws: Draws) -> dict[str, Array]:
        """With each year's inputs, but no noise or crowding."""
        values = {name: x[:, None] for name, x in draws.items()} | self.inputs_by_year[1]
        return self.out_of_range(self._calm_margins, values, count(draws))

    def typical_values(self) -> dict[str, Expr]:
        """Of the rates that are worked out, and the correlations of year effects, by their rows in a summary."""
        worked_out = {name: rate.parameter.name for name, rate in self.rates.items() if rate.is_worked_out}
        rates = replace(self, elapsed=0.0).yearly_rates() if worked_out else {}
        correlations = {row: x for each in self.correlations for row, x in each.rows.items()}
        return {row: rates[name] for name, row in worked_out.items()} | correlations

    @property
    def correlations(self) -> list[Correlation]:
        return list({id(f.correlation): f.correlation for f in self.factors if f.correlation}.values())

    def vitals_at(self, rates: Mapping[str, Expr]) -> Vitals:
        closed = Vitals(tuple(stage.rates(rates) for stage in self.stages), self.post_breeding)
        per_capita, number = self.immigration.means(rates)
        return replace(closed, immigrants_per_capita=per_capita, immigrants=number)

    def vitals(self, rates: Mapping[str, Expr] | None = None) -> Vitals:
        """The life cycle at these `yearly_rates`; by default, the typical ones."""
        vitals = self.vitals_at(self.yearly_rates() if rates is None else rates)
        classes = list(vitals.classes)
        for j in self.recorded_breeders:
            dispersion, ratio = map(ex.symbol, self.spread_names(j))
            classes[j] = replace(classes[j], dispersion=dispersion, dying_ratio=ex.ONE if self.post_breeding else ratio)
        return replace(vitals, classes=tuple(classes))

    def split_totals(self) -> dict[str, Expr]:
        """Sums of transition probabilities that priors could push past 1."""
        splits = {
            f"life_cycle.classes.{stage.name}.{key}": split
            for stage in self.stages
            for key, split in stage.splits().items()
            if len(split) > 2
        }
        typical = replace(self, elapsed=0.0).yearly_rates() if splits else {}
        return {where: stated_total(split, typical) for where, split in splits.items()}

    def draw_parameters(self, rng: np.random.Generator, size: int) -> Draws:
        """Draws from the priors, given that formulas keep their range and transitions add up to at most 1."""
        parameters, totals, rows = self.parameters, ex.Evaluator(self.split_totals().values()), np.arange(size)
        draws = {parameter.name: parameter.draw(rng, size) for parameter in parameters}
        for _ in range(10_000):
            some, wrong = take(draws, rows), np.zeros(len(rows), dtype=bool)
            for total in totals(some):
                wrong |= total > 1 + 1e-9
            for by_year in self.out_of_range_when_calm(some).values():
                wrong |= by_year.any(axis=1)
            if not len(rows := rows[wrong]):
                return draws
            for parameter in parameters:
                draws[parameter.name][rows] = parameter.draw(rng, len(rows))
        also = ", or put a formula outside its range" if self.has_formulas else ""
        raise InputError(f"rates: the priors nearly always make transition probabilities add up to more than 1{also}.")
