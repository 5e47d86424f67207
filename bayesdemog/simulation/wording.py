"""Forecasts as a methods section states them. A sentence stands alone, since repeated ones are given once."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import UNCHANGED, Scenario, uncertain

_SIMULATION = (
    "Each simulated future started from one joint posterior draw of the parameters and the last year's state, and "
    "followed the fitted model with new chance events."
)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return " and ".join(
            f"{name} {f'({_value(x)})' if isinstance(x, Mapping) else x if isinstance(x, str) else f'{x:g}'}"
            for name, x in value.items()
        )
    if isinstance(value, list | tuple):  # names, or a first and a last year
        return (", " if all(isinstance(x, str) for x in value) else " to ").join(map(str, value))
    return str(value).lower()


def changes(scenario: Scenario) -> str:
    """By the names of its arguments."""
    given = {field.name: getattr(scenario, field.name) for field in fields(scenario)}
    stated = {key: value for key, value in given.items() if _value(value) != _value(getattr(UNCHANGED, key))}
    return "; ".join(f"{key.replace('_', ' ')}: {_value(value)}" for key, value in stated.items())


def generations(projection: Projection, given: float | None) -> str:
    if given is not None:
        return f"a generation length of {given:g} years"
    population = projection.setting.past.population
    drifts = population and (population.has_dynamic_trend or population.follows_the_year or population.dynamic_walks)
    rates = " at the rates with which the study began" if drifts else ""
    rates += ", without known removals" if projection.management else ""
    sites = ", averaged over the sites by their first year's mature animals" if projection.populations > 1 else ""
    return (
        f"each draw's own generation length (the mean age of a cohort's parents{rates}{sites}; "
        f"median {np.median(projection.generation_length):.3g} years)"
    )


def criterion_e(event: str, projection: Projection, generation_time: float | None) -> str:
    return (
        f"For Red List criterion E (IUCN 2012), with {generations(projection, generation_time)}, we estimated the "
        f"probability that {event} within 10 years or 3 generations, 20 years or 5 generations (the longer, up to 100 "
        "years), and 100 years"
    )


def forecast_sentences(what: str, projection: Projection, scenario: Scenario, runs: int, seed: int) -> list[str]:
    under = f", under a scenario ({changed})" if (changed := changes(scenario)) else ""
    usual = " ".join(projection.assumptions(UNCHANGED))
    assumed = [f"Unless a scenario says otherwise, the forecasts assume the following. {usual}"] if usual else []
    assumed += ["Each future drew the scenario's uncertain amounts once."] if uncertain(scenario) else []
    return [_SIMULATION, *assumed, f"{what}{projection.subject}{under}, from {runs:,} simulated futures (seed {seed})."]
