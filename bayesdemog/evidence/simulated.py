"""What a field study of one simulated population would record."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.environment import Covariate, CovariateSeries
from bayesdemog.description.management import REMOVALS
from bayesdemog.description.priors import Draws
from bayesdemog.description.seasons import Tally, moment_of
from bayesdemog.errors import InputError, quoted
from bayesdemog.evidence.kind import History
from bayesdemog.evidence.managed import management_tables
from bayesdemog.evidence.registry import COVARIATES, Study
from bayesdemog.expression import Array, Values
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


def covariate_columns(covariates: Sequence[Covariate], series: CovariateSeries | None, standardised: Values) -> Draws:
    """By their headers, in their own units."""
    if series is None:
        return {}
    return {x.column: standardised[f"covariate {c}"] * series.sd[c] + series.mean[c] for c, x in enumerate(covariates)}


def sampled_study(
    study: Study, projection: AnimalProjection, years: Array, marked: int, rng: np.random.Generator
) -> Tables:
    population, size, management = projection.population, len(projection.classes), projection.management
    moments = [evidence.within_step for evidence in study.evidence.values()]
    if management and REMOVALS in management.after:
        moments.append(before_removals := (moment_of(management.after[REMOVALS], study.seasons or (), REMOVALS), False))
    noted = list(dict.fromkeys(filter(None, moments)))
    tallies = [Tally(*moment, (j,)) for moment in noted for j in range(size)]
    run = projection.history(np.zeros(1, dtype=int), projection.setting.streams(rng), UNCHANGED, tallies)
    by_year, steps, weather = zip(*islice(run, len(years)), strict=True)
    counts = np.hstack([animals[:size] for animals in by_year])
    within = dict(zip(noted, np.hstack(by_year[1:])[size:].reshape(-1, size, len(years) - 1).mT, strict=True))
    environment = {name: np.hstack([year[name] for year in weather]) for name in weather[0]}
    rates = {
        k: x * np.ones(len(years)) for k, x in projection.named_rates(projection.draws | environment, counts).items()
    }
    vitals = population.vitals({name: ex.symbol(name) for name in rates})
    history = History(
        population.classes, years, counts.T, projection.draws, marked, projection.step, steps, rates, vitals, within
    )
    if management and REMOVALS in management.after:
        projection.setting.lacking[:-1] = np.maximum(management.removed[:-1] - within[before_removals], 0)
    tables = study.simulate(history, rng) | managed_tables(projection, years)
    drawn = covariate_columns(population.covariates, population.covariate_series, environment)
    drawn |= {name: environment[f"input {name}"] for name in population.columns}
    return tables | ({COVARIATES: pd.DataFrame({"year": years, **drawn})} if drawn else {})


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
