"""What the years ahead bring from outside: standardised covariates, and the inputs of formulas."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.environment import Covariate, CovariateSeries
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws
from bayesdemog.errors import InputError, quoted
from bayesdemog.expression import Array
from bayesdemog.simulation.streams import Streams


def future_covariates(
    covariates: Sequence[Covariate], series: CovariateSeries | None, known: int, runs: int, streams: Streams
) -> Iterator[Draws]:
    """`known` is 1 if the series runs up to the last year, 2 if up to the year before, and 0 if it is not continued."""
    while series is None:
        yield {}
    phi, measured = series.autocorrelation[:, None], series.standardised[~series.doubt.any(axis=1)]
    components = series.components[-1][:, None] if known else streams.weather(len(phi), runs)
    if known == 1:
        yield {f"covariate {c}": x for c, x in enumerate(series.standardised[-1])}
    while True:
        components = phi * components + np.sqrt(1 - phi**2) * streams.weather(len(phi), runs)
        past = measured[(streams.uniform(streams.environment, runs) * len(measured)).astype(int)]
        by_rule = {"stationary": series.mixing @ components, "resample": past.T}
        yield {
            f"covariate {c}": by_rule[rule][c] if isinstance(rule, str) else (rule - series.mean[c]) / series.sd[c]
            for c, rule in enumerate(covariate.future for covariate in covariates)
        }


def complete_years(population: Population) -> Array:
    """The places of the study's years that have every input of the dynamics."""
    if not len(places := np.flatnonzero(population.complete_years)):
        names = quoted(population.resampled_inputs)
        raise InputError(f"No year has a value for each of {names}, so there is none to draw.")
    return places


def future_inputs(population: Population, draws: Draws, replays: bool, runs: int, streams: Streams) -> Iterator[Draws]:
    """Those of one past year at random, or in a replay of each year in turn."""
    while not population.input_names:
        yield {}
    assert population.inputs is not None
    formulas, columns = population.inputs_by_year
    values = ex.Evaluator(formulas.values())({name: x[:, None] for name, x in draws.items()} | columns)
    years, pool = len(population.inputs.years), complete_years(population)
    tables = {f"input {name}": np.broadcast_to(x, (runs, years)) for name, x in zip(formulas, values, strict=True)}
    for t in itertools.count():
        is_own = replays and t < years
        chosen = t if is_own else pool[(streams.uniform(streams.environment, runs) * len(pool)).astype(int)]
        yield {name: table[np.arange(runs), chosen] for name, table in tables.items()}


def inputs_for(population: Population, years: Array, rng: np.random.Generator) -> Population:
    """For a study of other years: each has its own columns if they are known, and else those of a past year."""
    columns = {}
    if population.columns:
        assert population.inputs is not None
        known, pool = population.inputs, complete_years(population)
        own = {int(known.years[t]): t for t in pool}
        rows = [own.get(int(year), other) for year, other in zip(years, rng.choice(pool, len(years)), strict=True)]
        columns = {name: known.filled[name][rows] for name in known.columns}
    return population.with_inputs(years, columns, dict.fromkeys(population.rates, np.ones(len(years), dtype=bool)))
