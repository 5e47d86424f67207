"""What the data settle before fitting: a rough trajectory, and the defaults that follow from it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.environment import Covariate, CovariateSeries
from bayesdemog.description.inputs import is_year
from bayesdemog.description.population import Population
from bayesdemog.description.priors import REAL, Parameter, medians, parse_parameter
from bayesdemog.errors import InputError, quoted
from bayesdemog.evidence.kind import Groups
from bayesdemog.expression import Array, Expr
from bayesdemog.theory.perron import perron


def typical_structure(population: Population, size: float = 100) -> Array:
    """Roughly the stable structure at the prior medians, with every class present. `size` dilutes immigrants."""
    population = replace(population, reference=population.reference or size)
    vitals, typical = population.vitals(), medians(population.parameters)
    matrix, births = np.zeros((2, 1, len(population.classes), len(population.classes)))
    for dense, formulas in ((matrix, vitals.matrix), (births, vitals.fecundity_matrix)):
        for (i, j), entry in zip(formulas, ex.Evaluator(formulas.values())(typical), strict=True):
            dense[:, i, j] = entry
    for i, arriving in vitals.immigrants.items():
        matrix[:, i] += ex.evaluate(arriving, typical) / size
    if population.density and population.density.capacity:  # such rates hold at zero density, not near equilibrium
        matrix -= births * (1 - min(1, perron(matrix, population.graph).root[0] ** -2))
    with np.errstate(all="ignore"):
        structure = np.nan_to_num(perron(matrix, population.graph).structure[0])
    structure[population.graph.lingering] = 0.2 / max(len(population.graph.lingering), 1)
    structure = np.maximum(structure, 0.01 / len(structure))
    return structure / structure.sum()


def rough_trajectory(structure: Array, groups: Groups, census: pd.DataFrame, years: Array) -> Array:
    """Animals by year and class: the counts' `animals`, interpolated, with uncounted classes in proportion."""
    census = census.copy()
    census["share"] = census["class"].map({k: structure[list(m)].sum() for k, m in groups.items()})
    sums = census.groupby("year")[["animals", "share"]].sum()
    level = np.interp(years, sums.index, np.log(sums["animals"] / sums["share"]))
    trajectory = level[:, None] + np.log(structure)
    for label, rows in census.groupby("class"):
        if len(members := groups[str(label)]) == 1:
            own = np.log(rows.groupby("year")["animals"].mean())
            trajectory[:, members[0]] = level + np.interp(years, own.index, own - level[own.index - years[0]])
    return np.exp(trajectory)


def with_reference(population: Population, trajectory: Array, counted: Array) -> Population:
    """The default reference density is the geometric mean over the years in `counted`."""
    if (density := population.density) is None:
        return population
    crowding = sum(weight * trajectory[counted, j] for j, weight in density.weights.items())
    ratios = density.ratios(list(map(ex.constant, trajectory[counted].mean(axis=0))))
    usual = float(np.exp(np.mean(np.log(np.maximum(crowding, 0.5)))))
    return replace(population, reference=population.reference or usual, ratios=ratios)


def with_origin(population: Population, years: Array) -> Population:
    """A trend's default origin is the middle of `years`."""
    if population.trend is None or population.trend.origin is not None:
        return population
    return replace(population, trend=replace(population.trend, origin=float(years[0] + years[-1]) / 2))


def with_covariates(population: Population, table: pd.DataFrame | None, years: Array, last_needed: bool) -> Population:
    return replace(population, covariate_series=covariate_series(population.covariates, table, years, last_needed))


def covariate_series(
    covariates: Sequence[Covariate], table: pd.DataFrame | None, years: Array, last_needed: bool
) -> CovariateSeries | None:
    """A covariate of year t acts on the step from t to t + 1, so the last year's may be absent."""
    if table is None or not covariates:
        return None
    values = table.set_index("year").reindex(years)[[c.name for c in covariates]]
    if values.iloc[-1].isna().any() and not last_needed:
        values = values.iloc[:-1]
    for name in values:
        if len(missing := values.index[values[name].isna()]) > len(values) / 3:
            raise InputError(
                f"covariates.{name} has no value for {missing[0]} and {len(missing) - 1} more of the years from "
                f"{years[0]} to {values.index[-1]}. At most a third may be unknown."
            )
    return CovariateSeries.of(values.to_numpy())


def unknown_covariates(
    covariates: Sequence[Covariate], series: CovariateSeries | None, years: Array
) -> dict[tuple[int, int], Parameter]:
    """A parameter for each missing value, by the indices of its year and covariate."""
    if series is None:
        return {}
    expected, doubt = series.mean + series.sd * series.standardised, series.sd * series.doubt
    return {
        (t, c): parse_parameter(
            f"covariate[{covariates[c].name}:{years[t]}]", None, REAL, "covariates",
            {"mean": float(expected[t, c]), "sd": float(doubt[t, c])},
        )
        for t, c in np.argwhere(doubt > 0).tolist()
    }  # fmt: skip


def covariates_by_year(
    series: CovariateSeries | None, unknown: Mapping[tuple[int, int], Parameter], years: int
) -> tuple[list[Expr], dict[str, Array]]:
    """Each standardised covariate as a formula of columns and its `unknown` values, and those columns."""
    if series is None:
        return [], {}
    columns = {f"covariate {c}": np.resize(np.append(x, 0), years) for c, x in enumerate(series.standardised.T)}
    covariates = list(map(ex.symbol, columns))
    for (t, c), parameter in unknown.items():
        value = (parameter.symbol - float(series.mean[c])) / float(series.sd[c])
        covariates[c] += is_year(t) * (value - covariates[c])
        columns[is_year(t).payload] = 1.0 * (np.arange(years) == t)
    return covariates, columns


def unknown_covariate_notes(unknown: Mapping[tuple[int, int], Parameter]) -> list[str]:
    listed = quoted(p.name.removeprefix("covariate[")[:-1] for p in unknown.values())
    return [f"Covariate values that are missing are estimated with the rest: {listed}."] if unknown else []
