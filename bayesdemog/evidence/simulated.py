"""What a field study of one simulated population would record."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from bayesdemog.evidence.kind import History
from bayesdemog.evidence.registry import COVARIATES, Study
from bayesdemog.expression import Array
from bayesdemog.simulation.lives import simulate_lives
from bayesdemog.simulation.projection import AnimalProjection
from bayesdemog.simulation.scenario import UNCHANGED, Streams

type Tables = dict[str, pd.DataFrame]


def sampled_study(
    study: Study, projection: AnimalProjection, years: Array, marked: int, rng: np.random.Generator
) -> Tables:
    population = projection.population
    run = projection.history(np.zeros(1, dtype=int), Streams.spawned(rng), UNCHANGED)
    by_year, steps, weather = zip(*islice(run, len(years)), strict=True)
    counts = np.hstack(by_year)
    environment = {name: np.hstack([year[name] for year in weather]) for name in weather[0]}
    rates = {
        k: x * np.ones(len(years)) for k, x in projection.named_rates(projection.draws | environment, counts).items()
    }
    tables = study.simulate(
        History(population.classes, years, counts.T, projection.draws, marked, projection.step, steps, rates), rng
    )
    if series := population.covariate_series:
        drawn = {
            c.column: environment[f"covariate {i}"] * series.sd[i] + series.mean[i]
            for i, c in enumerate(population.covariates)
        }
        tables[COVARIATES] = pd.DataFrame({"year": years, **drawn})
    return tables


def recorded_study(study: Study, projection: AnimalProjection, years: Array, rng: np.random.Generator) -> Tables:
    """A record of every animal, and the exact census that they make."""
    counts, records = simulate_lives(projection, years, rng)
    census_only = replace(study, evidence={"census": study.census.exactly()})
    return census_only.simulate(History(projection.classes, years, counts, projection.draws), rng) | {
        "individuals": records
    }
