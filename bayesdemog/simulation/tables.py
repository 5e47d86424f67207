"""Simulated tables: what a field study of one simulated population would record."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.description.observation import Observation
from bayesdemog.description.priors import Draws
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.simulation.projection import AnimalProjection
from bayesdemog.simulation.scenario import UNCHANGED, Streams
from bayesdemog.simulation.step import Rates, Step

type Tables = dict[str, pd.DataFrame]

_ONE_RUN = np.zeros(1, dtype=int)


def streams_from(rng: np.random.Generator) -> Streams:
    start, environment, catastrophe, demography = rng.spawn(4)
    return Streams(start, environment, catastrophe, demography)


def _long(years: Array, labels: Sequence[str], **columns: Array) -> pd.DataFrame:
    keys = {"year": np.repeat(years, len(labels)), "class": np.tile(np.array(labels, dtype=str), len(years))}
    return pd.DataFrame(keys | {name: np.ravel(values) for name, values in columns.items()})


def census_tables(
    counts: Array,
    classes: Sequence[str],
    labels: Sequence[str],
    years: Array,
    observation: Observation,
    draws: Draws,
    rng: np.random.Generator,
) -> Tables:
    """The census of `labels`, the true numbers (`counts`, year × class) and the parameters used."""
    animals = np.stack([counts[:, list(observation.groups[label])].sum(axis=1) for label in labels], axis=1)
    seen = observation.draw(animals, draws, rng)
    seen = np.where(np.isin(years, list(observation.exact_years))[:, None], animals, seen)
    if not observation.counts_whole_animals:
        seen = np.where(seen > 0, seen, np.nan)  # lognormal error cannot count an empty class
    return {
        "census": _long(years, labels, count=seen),
        "truth": _long(years, classes, animals=counts),
        "parameters": pd.DataFrame({"parameter": list(draws), "value": [values[0] for values in draws.values()]}),
    }


def study_tables(
    projection: AnimalProjection, years: Array, labels: Sequence[str], marked: int, rng: np.random.Generator
) -> Tables:
    """A census, with survival and fecundity tables from `marked` other animals in each class and year."""
    population, step = projection.population, projection.step
    history = list(islice(projection.history(_ONE_RUN, streams_from(rng), UNCHANGED), len(years)))
    counts = np.array([n[:, 0] for n, _, _ in history])
    tables = census_tables(counts, population.classes, labels, years, population.observation, projection.draws, rng)
    sample = np.array([marked])
    for name, columns, draw, chosen in (
        ("survival", ("at_risk", "survived"), step.survivors, [j for j, s in enumerate(population.stages) if s.to]),
        ("fecundity", ("mothers", "offspring"), step.young, [j for j, s in enumerate(population.stages) if s.breeds]),
    ):
        if marked and chosen and len(years) > 1:
            outcome = np.array([[draw(j, sample, rates, rng) for j in chosen] for _, rates, _ in history[:-1]])
            values = dict(zip(columns, (np.full(outcome.shape, marked), outcome), strict=True))
            tables[name] = _long(years[:-1], [population.classes[j] for j in chosen], **values)
    if series := population.covariate_series:
        drawn = {
            c.column: [
                np.ravel(weather[f"covariate {i}"])[0] * series.sd[i] + series.mean[i] for _, _, weather in history
            ]
            for i, c in enumerate(population.covariates)
        }
        tables["covariates"] = pd.DataFrame({"year": years, **drawn})
    return tables


def individual_tables(projection: AnimalProjection, years: Array, rng: np.random.Generator) -> Tables:
    """A record of every animal in every year but the last, and the exact census that they make."""
    population = projection.population
    if population.ceiling or population.helpers or population.covariates:
        raise InputError("Individual records cannot be simulated with a ceiling, a helper rule or covariates.")
    size = len(population.classes)
    history = projection.history(_ONE_RUN, streams_from(rng), UNCHANGED)
    stage = _one_each(next(history)[0][:, 0])
    ids, records, counts = np.arange(len(stage)), [], [np.bincount(stage, minlength=size)]
    born = len(ids)
    for year, (_, _, weather) in zip(years[:-1], history, strict=False):
        rates = projection.rates(projection.draws | dict(weather), counts[-1][:, None])
        entered, young, recruits = _lives(projection.step, stage, rates, rng)
        names = np.array(population.classes)[stage]
        records.append(
            pd.DataFrame({"id": ids, "year": year, "class": names, "survived": 1 * (entered >= 0), "offspring": young})
        )
        new = _one_each(recruits)
        ids, stage = np.append(ids[entered >= 0], born + np.arange(len(new))), np.append(entered[entered >= 0], new)
        born += len(new)
        counts.append(np.bincount(stage, minlength=size))
    exact = Observation("exact", None, population.observation.groups, frozenset())
    tables = census_tables(
        np.array(counts), population.classes, population.classes, years, exact, projection.draws, rng
    )
    return tables | {"individuals": pd.concat(records, ignore_index=True)}


def _one_each(counts: Array) -> Array:
    if counts.sum() > limits.RECORDED_ANIMALS:
        raise InputError(
            f"Records are simulated for at most {limits.RECORDED_ANIMALS:,} animals; this population passes that."
        )
    return np.repeat(np.arange(len(counts)), counts)


def _lives(step: Step, stage: Array, rates: Rates, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """For each animal the class entered (-1: died) and its young, and the recruits to each class."""
    size = len(step.vitals.classes)
    into, recruits = np.zeros((2, size, len(stage)), dtype=np.int64)
    for j in range(size):
        step.move(j, step.survivors(j, 1 * (stage == j), rates, rng), into, rates, rng)
    for j in range(size):
        mothers = into[j] if step.vitals.post_breeding else 1 * (stage == j)
        step.recruit(j, step.young(j, mothers, rates, rng), recruits, rates, rng)
    return np.where(into.any(axis=0), into.argmax(axis=0), -1), recruits.sum(axis=0), recruits.sum(axis=1)
