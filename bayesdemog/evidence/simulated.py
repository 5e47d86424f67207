"""What a field study of one simulated population would record."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.errors import InputError, quoted
from bayesdemog.evidence.kind import History
from bayesdemog.evidence.managed import management_tables
from bayesdemog.evidence.registry import COVARIATES, Study
from bayesdemog.expression import Array
from bayesdemog.simulation.animal_projection import AnimalProjection
from bayesdemog.simulation.lives import simulate_lives
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import UNCHANGED

type Tables = dict[str, pd.DataFrame]


def managed_tables(projection: Projection, years: Array) -> Tables:
    """The removals that could be made, and the releases."""
    if (management := projection.management) is None:
        return {}
    return management_tables(
        replace(management, removed=management.removed - projection.setting.lacking), projection.classes, years
    )


def sampled_study(
    study: Study, projection: AnimalProjection, years: Array, marked: int, rng: np.random.Generator
) -> Tables:
    population = projection.population
    run = projection.history(np.zeros(1, dtype=int), projection.setting.streams(rng), UNCHANGED)
    by_year, steps, weather = zip(*islice(run, len(years)), strict=True)
    counts = np.hstack(by_year)
    environment = {name: np.hstack([year[name] for year in weather]) for name in weather[0]}
    rates = {
        k: x * np.ones(len(years)) for k, x in projection.named_rates(projection.draws | environment, counts).items()
    }
    vitals = population.vitals({name: ex.symbol(name) for name in rates})
    history = History(
        population.classes, years, counts.T, projection.draws, marked, projection.step, steps, rates, vitals
    )
    tables = study.simulate(history, rng) | managed_tables(projection, years)
    if series := population.covariate_series:
        drawn = {
            c.column: environment[f"covariate {i}"] * series.sd[i] + series.mean[i]
            for i, c in enumerate(population.covariates)
        }
        tables[COVARIATES] = pd.DataFrame({"year": years, **drawn})
    return tables


def recorded_study(study: Study, projection: AnimalProjection, years: Array, rng: np.random.Generator) -> Tables:
    """A record of every animal, and the exact census that they make."""
    if named := [name for name, evidence in study.evidence.items() if evidence.section]:
        raise InputError(
            f"Individual records are simulated alone, so this model's {quoted(named)} cannot go with them."
        )
    counts, records = simulate_lives(projection, years, rng)
    census_only = replace(study, evidence={"census": study.census.exactly()})
    return census_only.simulate(History(projection.classes, years, counts, projection.draws), rng) | {
        "individuals": records
    }
