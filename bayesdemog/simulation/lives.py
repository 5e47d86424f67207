"""One population simulated animal by animal."""

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.simulation.animal_projection import AnimalProjection
from bayesdemog.simulation.scenario import UNCHANGED
from bayesdemog.simulation.step import Rates, Step
from bayesdemog.simulation.streams import Streams


def simulate_lives(projection: AnimalProjection, years: Array, rng: np.random.Generator) -> tuple[Array, pd.DataFrame]:
    """The numbers (year × class), and a record of every animal in every year but the last."""
    population = projection.population
    if (
        population.ceiling
        or population.helpers
        or population.covariates
        or population.columns
        or population.immigration
        or projection.management
    ):
        raise InputError(
            "Individual records cannot be simulated with a ceiling, a helper rule, covariates, immigration, removals "
            "or releases."
        )
    size = len(population.classes)
    history = projection.history(np.zeros(1, dtype=int), Streams.spawned(rng), UNCHANGED)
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
    return np.array(counts), pd.concat(records, ignore_index=True)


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
