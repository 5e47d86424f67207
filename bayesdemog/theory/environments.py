"""The years that a forecast draws from, as nodes and weights for taking expectations."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from itertools import product

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.density import REFERENCE
from bayesdemog.description.population import Adjustment, Population
from bayesdemog.description.priors import Draws, count, take
from bayesdemog.description.vitals import Vitals
from bayesdemog.description.year import ClassRates, Sparse
from bayesdemog.errors import InputError
from bayesdemog.expression import Array, Expr

_NODES_PER_FACTOR = {0: 1, 1: 21, 2: 11, 3: 7, 4: 5}
_MOST_NODES = 4096
_CELLS_AT_ONCE, _MATRIX_CELLS_AT_ONCE = 30_000, 1_000_000

type Entries = dict[tuple[int, int], Array]  # each by draw × node, or in one column if it never varies


@cache
def normal_quadrature(dimensions: int, most: int) -> tuple[Array, Array]:
    """Up to `most` nodes, with their weights, for expectations over independent standard normals."""
    if dimensions in _NODES_PER_FACTOR and 5**dimensions <= most:
        order = max(n for n in range(_NODES_PER_FACTOR[dimensions] + 1) if n**dimensions <= most)
        nodes, weights = np.polynomial.hermite_e.hermegauss(order)
        grid = np.array(list(product(range(order), repeat=dimensions)), dtype=int)
        return nodes[grid], (weights / weights.sum())[grid].prod(axis=1)
    from scipy.stats import qmc

    # A grid would grow too fast. These points are symmetric and have exactly unit covariance.
    size = max(min(most // 2, 512), 2 ** math.ceil(math.log2(4 * dimensions)))
    half = qmc.MultivariateNormalQMC(np.zeros(dimensions), rng=0).random(size)
    points = np.concatenate([half, -half])
    points = points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / len(points))).T
    return points, np.full(len(points), 1 / len(points))


def _with_possible_spread(rates: ClassRates) -> ClassRates:
    """Young with mean f have variance f + dispersion f², which stops at zero in a simulation too."""
    if rates.dispersion is ex.ZERO:
        return rates
    most = ex.maximum(rates.survivor_fecundity * ex.maximum(rates.dying_ratio, 1), 1e-300)
    return replace(rates, dispersion=ex.maximum(rates.dispersion, -1 / most))


def walk_level(factor: str) -> str:
    """The name, among draws, of where that random walk stands on the link. Without it, the walk is at its start."""
    return f"level of {factor}"


class Environments:
    """A year is some standard normals (factors, then the covariates' components) and a past year drawn at random.

    The past year brings a formula's columns, the rates that are free in each year, and resampled covariates. Unless
    `cut_off`, additive noise may take a rate past the end of its range, as it does in the papers' formulas.
    """

    def __init__(self, population: Population, cut_off: bool = True) -> None:
        series, dynamic = population.covariate_series, population.dynamic_rates
        if population.covariates and series is None:
            raise InputError("covariates: their values are needed. Name the table that holds them in [data].")
        self.population, self._floor = population, 0.0 if cut_off else None
        self.factors = [f for f in population.factors if not f.walks and not dynamic.isdisjoint(f.weights)]
        acting = [c for c in population.covariates if not dynamic.isdisjoint(c.effects)]
        futures = {"input" if c.column in population.columns else c.future for c in acting}
        self.autocorrelations = [factor.autocorrelation for factor in self.factors]
        if series and "stationary" in futures:
            self.autocorrelations += map(ex.constant, series.autocorrelation)
        self._standard = [ex.symbol(f"standard noise {q}") for q in range(len(self.autocorrelations))]

        self._inputs: dict[str, Expr] = {}
        self.past: Draws = {}  # by past year
        self.past_weights = np.ones(1)
        if population.inputs and (population.resampled_inputs or "input" in futures):
            formulas, columns = population.inputs_by_year
            self._inputs = {name: x for name, x in formulas.items() if name in (*population.columns, *population.rates)}
            # Where no year has every input there is no forecast, but each input still varies.
            complete = population.complete_years
            self._add_past(columns, complete if complete.any() else ~complete)
        if series and "resample" in futures:
            measured = ~series.doubt.any(axis=1)
            self._add_past({f"past covariate {c}": x for c, x in enumerate(series.standardised.T)}, measured)

        years = len(self.past_weights)
        nodes, weights = normal_quadrature(len(self._standard), max(_MOST_NODES >> (years - 1).bit_length(), 1))
        self.normal_nodes, self.normal_weights = nodes, weights
        self.nodes, self.weights = np.tile(nodes, (years, 1)), np.outer(self.past_weights, weights).ravel()
        self.node_values = self.values(self.nodes.T, np.repeat(np.arange(years), len(nodes)))
        self._evaluators: dict[tuple[Expr, ...], ex.Evaluator] = {}

    def _add_past(self, columns: Draws, drawn: Array) -> None:
        """A further year, drawn independently from those marked."""
        own, earlier = np.divmod(np.arange(len(drawn) * len(self.past_weights)), len(self.past_weights))
        self.past = take(self.past, earlier) | take(columns, own)
        self.past_weights = self.past_weights[earlier] * drawn[own] / drawn.sum()

    def values(self, standard: Array, past: Array) -> Draws:
        """Of the symbols in `vitals`, in years with these normals (a row for each) and these past years."""
        return {z.payload: x for z, x in zip(self._standard, standard, strict=True)} | take(self.past, past)

    def _covariates(self) -> list[Expr]:
        population, series = self.population, self.population.covariate_series
        if series is None:
            return []
        components = self._standard[len(self.factors) :] or [ex.ZERO] * len(series.mean)
        own = []
        for c, (covariate, stationary) in enumerate(zip(population.covariates, series.mix(components), strict=True)):
            if isinstance(covariate.future, str):
                past = f"past covariate {c}"
                own.append(ex.symbol(past) if covariate.future == "resample" and past in self.past else stationary)
            else:
                own.append(ex.constant((covariate.future - series.mean[c]) / series.sd[c]))
        return population.covariates_given(self._inputs, own)

    def vitals(self, crowding: Expr | dict[str, Expr] | None, adjusted: Adjustment | None = None) -> Vitals:
        population = self.population
        noise = {f.name: f.scale * z for f, z in zip(self.factors, self._standard, strict=False)}
        noise |= {f.name: ex.symbol(walk_level(f.name)) for f in population.dynamic_walks}
        each = [noise.get(factor.name, ex.ZERO) for factor in population.factors]
        rates = population.yearly_rates(each, self._covariates(), crowding, self._floor, None, self._inputs, adjusted)
        vitals = population.vitals(rates)
        return replace(vitals, classes=tuple(map(_with_possible_spread, vitals.classes)))

    def reference_vitals(self, adjusted: Adjustment | None = None) -> Vitals:
        return self.vitals(ex.symbol(REFERENCE) if self.population.density else None, adjusted)

    @cached_property
    def matrix(self) -> Sparse:
        """At the reference density."""
        return self.reference_vitals().matrix

    def over_years(self, matrix: Sparse, draws: Draws) -> Entries:
        return self.each_over_years([matrix], draws)[0]

    def each_over_years(self, matrices: Sequence[Sparse], draws: Draws) -> list[Entries]:
        """Together, since most of the work is in the rates that they share."""
        values = {walk_level(f.name): np.zeros(1) for f in self.population.dynamic_walks}
        values |= {name: x[:, None] for name, x in draws.items()} | self.node_values
        if (entries := tuple(x for matrix in matrices for x in matrix.values())) not in self._evaluators:
            self._evaluators[entries] = ex.Evaluator(entries)
        found = (
            np.broadcast_to(x, (count(draws), *(np.shape(x)[-1:] or [1]))) for x in self._evaluators[entries](values)
        )
        return [{at: next(found) for at in matrix} for matrix in matrices]

    def average(self, entry: Array) -> Array:
        return entry @ self.weights if entry.shape[1] > 1 else entry[:, 0]

    def dense(self, entries: Entries, size: int) -> Array:
        classes = len(self.population.classes)
        mean = np.zeros((size, classes, classes))
        for (i, j), entry in entries.items():
            mean[:, i, j] = self.average(entry)
        return mean

    def mean(self, matrix: Sparse, draws: Draws) -> Array:
        return np.concatenate([self.dense(self.over_years(matrix, c), count(c)) for c in self.chunks(draws)])

    def chunks(self, draws: Draws) -> list[Draws]:
        # Each chunk costs the same few milliseconds of Python, so one of many nodes must not be too short.
        cells = max(_CELLS_AT_ONCE // len(self.weights), 32)
        step = max(1, min(cells, _MATRIX_CELLS_AT_ONCE // len(self.population.classes) ** 2))
        return [take(draws, slice(start, start + step)) for start in range(0, count(draws), step)]


def can_leave_range(population: Population) -> bool:
    """Whether noise can take a rate of the life cycle past the end of its range."""
    cut, uncut = (Environments(population, x).reference_vitals().classes for x in (True, False))
    return cut != uncut


def cut_off_where_it_matters(uncut: Draws, cut: Draws, tolerances: Mapping[str, float]) -> Draws:
    """Forecasts cut a rate off at the ends of its range, and the papers do not.

    Their figures are kept in the draws where each of the named quantities is within its relative tolerance.
    """
    close = (np.isclose(uncut[name], cut[name], rtol=x, atol=0, equal_nan=True) for name, x in tolerances.items())
    agree = np.all(list(close), axis=0)
    return {name: np.where(agree, x.T, cut[name].T).T for name, x in uncut.items()}
