"""A structured population: its life cycle, and how each rate follows from noise, covariates and density."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description import density as regulation
from bayesdemog.description.environment import (
    Covariate,
    CovariateSeries,
    Factor,
    parse_covariate,
    parse_environment,
)
from bayesdemog.description.immigration import Immigration, parse_immigration
from bayesdemog.description.initial import (
    Experiment,
    Initial,
    parse_experiment,
    parse_initial,
)
from bayesdemog.description.life_cycle import Graph, LifeCycle
from bayesdemog.description.priors import (
    POSITIVE,
    PROBABILITY,
    Draws,
    Parameter,
    Support,
    fixed,
    medians,
    parse_parameter,
    take,
)
from bayesdemog.description.stage import Stage, rate_names, stated_total
from bayesdemog.description.trend import Trend, parse_trend
from bayesdemog.description.vitals import Vitals
from bayesdemog.errors import InputError, choice, quoted, section, suggestion
from bayesdemog.expression import ZERO, Expr

DEFAULT_RATES = {
    PROBABILITY: {"dist": "Beta", "alpha": 1.5, "beta": 1.5},
    POSITIVE: {"dist": "LogNormal", "mu": math.log(0.5), "sigma": 1.25},
}
TYPICAL_YEARS = 30  # stands in for the length of a census that is not yet known


@dataclass(frozen=True)
class Rate:
    parameter: Parameter
    link: str

    def shifted(self, shift: Expr, floor: float | None) -> Expr:
        """The rate with `shift` added to its link. Additive noise is cut off `floor` inside the support."""
        typical = self.parameter.symbol
        if shift is ZERO:
            return typical
        if self.link == "logit":
            return ex.expit(ex.logit(typical) + shift)
        value = typical * ex.exp(shift) if self.link == "log" else typical + shift
        if floor is not None and self.link == "identity":
            value = ex.maximum(value, floor)
        if floor is not None and self.parameter.support is PROBABILITY:
            value = ex.minimum(value, 1 - floor)
        return value


@dataclass(frozen=True)
class Population:
    life_cycle: LifeCycle
    rates: Mapping[str, Rate]
    factors: tuple[Factor, ...]
    covariates: tuple[Covariate, ...]
    density: regulation.Density | None
    observation_parameters: tuple[Parameter, ...]  # those of the data sets, which the dynamics do not feel
    initial: Initial
    ceiling: regulation.Ceiling | None
    helpers: regulation.HelperRule | None
    experiment: Experiment
    immigration: Immigration
    trend: Trend | None
    # Settled by the data:
    elapsed: float = 0.0  # the years since the trend's origin at which theory is taken
    covariate_series: CovariateSeries | None = None
    reference: float | None = None
    recorded_breeders: tuple[int, ...] = ()  # classes whose spread of offspring comes from records

    @property
    def classes(self) -> tuple[str, ...]:
        return self.life_cycle.classes

    @property
    def stages(self) -> tuple[Stage, ...]:
        return self.life_cycle._stages

    @cached_property
    def graph(self) -> Graph:
        if not self.immigration.per_capita:
            return self.life_cycle._graph
        return Graph(len(self.classes), self._vitals({name: ex.symbol(name) for name in self.rates}))

    @property
    def post_breeding(self) -> bool:
        return self.life_cycle.census == "post-breeding"

    @property
    def parameters(self) -> list[Parameter]:
        listed = [rate.parameter for rate in self.rates.values()]
        listed += [parameter for factor in self.factors for parameter in factor.parameters]
        listed += [effect for covariate in self.covariates for effect in covariate.effects.values()]
        listed += self.trend.effects.values() if self.trend else []
        listed += self.density.parameters if self.density else []
        listed += [fixed(regulation.REFERENCE, self.reference)] if self.reference else []
        listed += self.observation_parameters
        return list({parameter.name: parameter for parameter in listed}.values())

    @property
    def dynamic_rates(self) -> set[str]:
        """Those that move the population. The others, such as a detection, only describe how it is seen."""
        capacity = [self.density.capacity] if self.density and self.density.capacity else []
        return {*self.life_cycle.rate_names, *self.immigration.rate_names, *capacity}

    @property
    def varying_rates(self) -> list[str]:
        moved = [f.weights for f in self.factors] + [c.effects for c in self.covariates]
        varying = {name for by_rate in moved for name in by_rate}
        varying |= {*(self.trend.effects if self.trend else ()), *(self.density.rates if self.density else ())}
        return [name for name in self.rates if name in varying]

    @property
    def dynamic_parameters(self) -> list[Parameter]:
        idle = set(self.rates) - self.dynamic_rates
        unfelt = [*self.observation_parameters, *(self.rates[name].parameter for name in idle)]
        unfelt += [p for factor in self.factors if idle.issuperset(factor.weights) for p in factor.parameters]
        for effects in (*(c.effects for c in self.covariates), self.trend.effects if self.trend else {}):
            unfelt += [effect for name, effect in effects.items() if name in idle]
        return [parameter for parameter in self.parameters if parameter not in unfelt]

    @property
    def has_uncertain_dynamics(self) -> bool:
        return any(parameter.prior for parameter in self.dynamic_parameters)

    def in_year(self, year: int) -> "Population":
        """With any trend at its value in that year."""
        if self.trend is None or self.trend.origin is None:
            return self
        return replace(self, elapsed=float(year - self.trend.origin))

    def spread_names(self, j: int) -> tuple[str, str]:
        return f"offspring_dispersion[{self.classes[j]}]", f"dying_mother_ratio[{self.classes[j]}]"

    def yearly_rates(
        self,
        noise: Sequence[Expr] = (),
        covariates: Sequence[Expr] = (),
        crowding: Expr | Mapping[str, Expr] | None = None,
        floor: float | None = 0.0,
        elapsed: Expr | None = None,
    ) -> dict[str, Expr]:
        """One year's rates, from each factor's scaled noise, standardised covariates, density and the trend.

        What is left out is at its typical value. `crowding` may differ by rate, to split its effect.
        """
        values = {}
        felt = {name: crowding.get(name) if isinstance(crowding, Mapping) else crowding for name in self.rates}
        for name, rate in self.rates.items():
            shift = ex.total(f.weights.get(name, ZERO) * z for f, z in zip(self.factors, noise, strict=False))
            for covariate, x in zip(self.covariates, covariates, strict=False):
                shift += covariate.effects[name].symbol * x if name in covariate.effects else ZERO
            if self.trend and name in self.trend.effects:
                shift += self.trend.effects[name].symbol * (self.elapsed if elapsed is None else elapsed)
            if self.density and (level := felt[name]) is not None:
                shift += self.density.link_shift(name, level)
            values[name] = rate.shifted(shift, floor)
        if self.density and self.density.capacity:
            for name in self.density.rates:
                if (level := felt[name]) is not None:
                    values[name] *= self.density.multiplier(values[self.density.capacity], level)
        return values

    def _vitals(self, rates: Mapping[str, Expr]) -> Vitals:
        per_capita, number = self.immigration.means(rates)
        return replace(self.life_cycle._vitals(rates), immigrants_per_capita=per_capita, immigrants=number)

    def vitals(self, rates: Mapping[str, Expr] | None = None) -> Vitals:
        """The life cycle at these `yearly_rates`; by default, the typical ones."""
        vitals = self._vitals(self.yearly_rates() if rates is None else rates)
        classes = list(vitals.classes)
        for j in self.recorded_breeders:
            dispersion, ratio = map(ex.symbol, self.spread_names(j))
            classes[j] = replace(classes[j], dispersion=dispersion, dying_ratio=ex.ONE if self.post_breeding else ratio)
        return replace(vitals, classes=tuple(classes))

    def split_totals(self) -> dict[str, Expr]:
        """Sums of transition probabilities that priors could push past 1."""
        typical = {name: rate.parameter.symbol for name, rate in self.rates.items()}
        return {
            f"life_cycle.classes.{stage.name}.{key}": stated_total(split, typical)
            for stage in self.stages
            for key, split in stage.splits().items()
            if len(split) > 2
        }

    def draw_parameters(self, rng: np.random.Generator, size: int) -> Draws:
        """Draws from the priors, given that transition probabilities add up to at most 1."""
        draws = {parameter.name: parameter.draw(rng, size) for parameter in self.parameters}
        totals = ex.Evaluator(self.split_totals().values())
        for _ in range(10_000):
            wrong = np.zeros(size, dtype=bool)
            for total in totals(draws):
                wrong |= total > 1 + 1e-9
            if not wrong.any():
                return take(draws, slice(None))
            for parameter in self.parameters:
                draws[parameter.name][wrong] = parameter.draw(rng, int(wrong.sum()))
        raise InputError("rates: the priors nearly always make transition probabilities add up to more than 1.")


def _parse_rates(spec: Any, cycle: LifeCycle, capacity: str | None, others: Mapping[str, Support]) -> dict[str, Rate]:
    used = [*cycle.rate_names, *([capacity] if capacity else []), *others]
    given = section(spec, "rates") or {name: {} for name in used}
    for name in used:
        if name not in given:
            raise InputError(
                f'The rate "{name}" is used but undefined. Add it to [rates]; {name} = {{}} takes the default '
                f"prior. {suggestion(name, given)}"
            )
    if unused := [name for name in given if name not in used]:
        raise InputError(
            f"rates: {quoted(unused)} is unused by the life cycle and the data sets. {suggestion(unused[0], used)}"
        )
    probabilities = {name for stage in cycle._stages for name in stage.probability_names()}
    probabilities |= {name for name, support in others.items() if support is PROBABILITY}
    in_products = {name for s in cycle._stages if len(s.fecundity) > 1 for name in rate_names(s.fecundity)}
    rates = {}
    for name, entry in given.items():
        where = f"rates.{name}"
        prior = {k: v for k, v in entry.items() if k != "link"} if isinstance(entry, Mapping) else entry
        link = entry.get("link") if isinstance(entry, Mapping) else None
        bounded = name in in_products and isinstance(prior, Mapping) and prior.get("dist") in ("Beta", "LogitNormal")
        support = PROBABILITY if name in probabilities or link == "logit" or bounded else POSITIVE
        link = choice(
            link or ("logit" if support is PROBABILITY else "log"), ("logit", "log", "identity"), f"{where}.link"
        )
        default = None if name == capacity else DEFAULT_RATES[support]
        rates[name] = Rate(parse_parameter(f"rate[{name}]", prior, support, where, default), link)
    return rates


def parse_population(
    spec: Mapping[str, Any],
    cycle: LifeCycle,
    years: int,
    parameters: tuple[Parameter, ...],
    observed_rates: Mapping[str, Support],
) -> Population:
    """`parameters` and `observed_rates` are those that the data sets bring."""
    classes = cycle.classes
    immigration = parse_immigration(spec.get("immigration"), classes)
    dynamic = list(dict.fromkeys([*cycle.rate_names, *immigration.rate_names]))
    density = regulation.parse_density(spec["density"], dynamic, classes, years) if "density" in spec else None
    others = dict.fromkeys(immigration.rate_names, POSITIVE) | dict(observed_rates)
    rates = _parse_rates(spec.get("rates"), cycle, density.capacity if density else None, others)
    population = Population(
        cycle,
        rates,
        parse_environment(spec.get("environment"), list(rates)),
        tuple(parse_covariate(k, v, list(rates)) for k, v in section(spec.get("covariates"), "covariates").items()),
        density,
        parameters,
        parse_initial(spec.get("initial"), classes),
        regulation.parse_ceiling(spec["ceiling"], classes) if "ceiling" in spec else None,
        regulation.parse_helpers(spec["helpers"], classes) if "helpers" in spec else None,
        parse_experiment(spec.get("forecast")),
        immigration,
        parse_trend(spec["trend"], list(rates)) if "trend" in spec else None,
        reference=density.reference if density else None,
    )
    _check_typical_year(population)
    return population


def _check_typical_year(population: Population) -> None:
    typical = medians(population.parameters)
    for where, total in population.split_totals().items():
        if (summed := float(np.max(ex.evaluate(total, typical)))) > 1 + 1e-9:
            raise InputError(
                f"{where}: the transition probabilities add up to {summed:.3g} at their fixed values or prior "
                "medians, which is above 1. Lower them, or give them priors that say so."
            )
    varying = set(population.varying_rates)
    if population.density and population.density.capacity:  # which multiplies rates, and shifts no link
        varying = set(replace(population, density=None).varying_rates)
    for name in sorted(varying):
        rate = population.rates[name]
        if rate.parameter.median in {"logit": (0, 1), "log": (0,), "identity": ()}[rate.link]:
            raise InputError(
                f"rates.{name} is fixed at {rate.parameter.median:g}, where its {rate.link} link cannot vary. "
                'Move it inside its range, or give it link = "identity".'
            )
    values = {name: ex.constant(rate.parameter.median or name in varying) for name, rate in population.rates.items()}
    if population.graph.renews and not Graph(len(population.classes), population._vitals(values)).renews:
        raise InputError("rates: with the rates that are fixed at 0, nobody can breed.")
