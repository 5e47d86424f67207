"""A `Population` from the sections of a model, with the checks that span several of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description import density as regulation
from bayesdemog.description.environment import (
    parse_covariate,
    parse_environment,
)
from bayesdemog.description.formulas import formulas_in
from bayesdemog.description.immigration import parse_immigration
from bayesdemog.description.initial import (
    parse_experiment,
    parse_initial,
)
from bayesdemog.description.life_cycle import Graph, LifeCycle, stages_of
from bayesdemog.description.population import Population
from bayesdemog.description.priors import (
    POSITIVE,
    PROBABILITY,
    REAL,
    Parameter,
    Support,
    medians,
)
from bayesdemog.description.rates import parse_rates
from bayesdemog.description.trend import parse_trend
from bayesdemog.errors import InputError, section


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
    formulas = formulas_in(spec.get("rates"))
    for name in dynamic:  # which grows as it is read
        dynamic += (
            [x for x in formulas[name].names if x in spec["rates"] and x not in dynamic] if name in formulas else []
        )
    density = regulation.parse_density(spec.get("density"), dynamic, classes, years, formulas)
    capacity = density.capacity if density else None
    used = dict.fromkeys([*cycle.rate_names, *([capacity] if capacity else []), *immigration.rate_names], POSITIVE)
    used |= observed_rates
    used |= {name: PROBABILITY for stage in stages_of(cycle) for name in stage.probability_names()}
    rates = parse_rates(spec.get("rates"), stages_of(cycle), used, capacity)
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
        tuple(observed_rates),
        reference=density.reference if density else None,
    )
    _check_links(population, spec.get("rates", {}))
    _check_typical_year(population)
    return population


def _check_links(population: Population, given: Mapping[str, Any]) -> None:
    for name in sorted(population.shifted_rates):
        rate = population.rates[name]
        if rate.parameter.median in {"logit": (0, 1), "log": (0,), "identity": ()}[rate.link]:
            raise InputError(
                f"rates.{name} is fixed at {rate.parameter.median:g}, where its {rate.link} link cannot vary. "
                'Move it inside its range, or give it link = "identity".'
            )
        if rate.formula and rate.parameter.support is REAL and "link" not in given[name]:
            raise InputError(
                f"rates.{name} is only part of other formulas, so nothing says on what scale it varies. Give it "
                'link = "log", "logit" or "identity".'
            )


def check_medians(population: Population, only_fixed: bool = False) -> None:
    """For what is worked out at the fixed values or prior medians."""
    for name, wrong in population.out_of_range_when_calm(medians(population.parameters)).items():
        uncertain = any(population.rates[x].parameter.prior for x in population.behind([name]) & set(population.rates))
        if wrong.any() and not (only_fixed and uncertain):
            year = f" in {population.inputs.years[wrong[0]][0]}" if population.inputs else ""
            raise InputError(
                f"rates.{name}: at the fixed values or prior medians, its formula does not give "
                f"{population.rates[name].parameter.support.wording}{year}."
            )


def _check_typical_year(population: Population) -> None:
    typical, varying = medians(population.parameters), population.shifted_rates
    if not population.input_names:
        check_medians(population, only_fixed=True)
    for where, total in ({} if population.input_names else population.split_totals()).items():
        if (summed := float(np.max(ex.evaluate(total, typical)))) > 1 + 1e-9:
            raise InputError(
                f"{where}: the transition probabilities add up to {summed:.3g} at their fixed values or prior "
                "medians, which is above 1. Lower them, or give them priors that say so."
            )
    values = {
        name: ex.symbol(name) if rate.formula else ex.constant(rate.parameter.median or name in varying)
        for name, rate in population.rates.items()
    }
    if population.graph.renews and not Graph(len(population.classes), population.vitals_at(values)).renews:
        raise InputError("rates: with the rates that are fixed at 0, nobody can breed.")
