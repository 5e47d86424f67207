"""Growth and its variances for a structured population (Engen et al. 2007, 2013)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.density import REFERENCE
from bayesdemog.description.life_cycle import Graph
from bayesdemog.description.population import Adjustment, Population
from bayesdemog.description.priors import Draws, count, take
from bayesdemog.description.vitals import Vitals
from bayesdemog.description.year import ClassRates, Sparse
from bayesdemog.errors import InputError
from bayesdemog.expression import Array, Expr

_NODES_PER_FACTOR = {0: 1, 1: 21, 2: 11, 3: 7, 4: 5}
_CELLS_AT_ONCE, _MATRIX_CELLS_AT_ONCE = 30_000, 1_000_000
_MOST_SQUARINGS = 60

type Entries = dict[tuple[int, int], Array]  # each by draw × node, or in one column if it never varies


@cache
def normal_quadrature(dimensions: int) -> tuple[Array, Array]:
    """Nodes and weights for expectations over independent standard normals."""
    if dimensions in _NODES_PER_FACTOR:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES_PER_FACTOR[dimensions])
        grid = np.array(list(product(range(len(nodes)), repeat=dimensions)), dtype=int)
        return nodes[grid], (weights / weights.sum())[grid].prod(axis=1)
    from scipy.stats import qmc

    # A grid would grow too fast. These points are symmetric and have exactly unit covariance.
    half = qmc.MultivariateNormalQMC(np.zeros(dimensions), rng=0).random(512)
    points = np.concatenate([half, -half])
    points = points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / len(points))).T
    return points, np.full(len(points), 1 / len(points))


def _with_possible_spread(rates: ClassRates) -> ClassRates:
    """Young with mean f have variance f + dispersion f², which stops at zero in a simulation too."""
    if rates.dispersion is ex.ZERO:
        return rates
    most = ex.maximum(rates.survivor_fecundity * ex.maximum(rates.dying_ratio, 1), 1e-300)
    return replace(rates, dispersion=ex.maximum(rates.dispersion, -1 / most))


class Environments:
    """The stationary distribution of years, as quadrature over factors and covariate components.

    A random walk has no such distribution, and is taken at its start.
    """

    def __init__(self, population: Population) -> None:
        series = population.covariate_series
        if population.covariates and series is None:
            raise InputError("covariates: their values are needed. Name the table that holds them in [data].")
        dynamic = population.dynamic_rates
        felt = tuple(f for f in population.factors if not f.walks and not dynamic.isdisjoint(f.weights))
        self.population = population = replace(population, factors=felt)
        self.autocorrelations = [factor.autocorrelation for factor in population.factors]
        self.autocorrelations += [ex.constant(phi) for phi in series.autocorrelation] if series else []
        self.nodes, self.weights = normal_quadrature(len(self.autocorrelations))
        self._evaluators: dict[tuple[Expr, ...], ex.Evaluator] = {}
        self._standard = [ex.symbol(f"standard noise {q}") for q in range(len(self.autocorrelations))]

    @property
    def node_values(self) -> Draws:
        return {z.payload: self.nodes[:, q] for q, z in enumerate(self._standard)}

    def vitals(self, crowding: Expr | dict[str, Expr] | None, adjusted: Adjustment | None = None) -> Vitals:
        factors, series = self.population.factors, self.population.covariate_series
        noise = [factor.scale * z for factor, z in zip(factors, self._standard, strict=False)]
        covariates = series.mix(self._standard[len(factors) :]) if series else []
        rates = self.population.yearly_rates(noise, covariates, crowding, floor=None, adjusted=adjusted)
        vitals = self.population.vitals(rates)
        return replace(vitals, classes=tuple(map(_with_possible_spread, vitals.classes)))

    def over_years(self, matrix: Sparse, draws: Draws) -> Entries:
        return self.each_over_years([matrix], draws)[0]

    def each_over_years(self, matrices: Sequence[Sparse], draws: Draws) -> list[Entries]:
        """Together, since most of the work is in the rates that they share."""
        values = {name: x[:, None] for name, x in draws.items()} | self.node_values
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
        step = max(
            1, min(_CELLS_AT_ONCE // len(self.weights), _MATRIX_CELLS_AT_ONCE // len(self.population.classes) ** 2)
        )
        return [take(draws, slice(start, start + step)) for start in range(0, count(draws), step)]


@dataclass(frozen=True)
class Perron:
    root: Array
    structure: Array  # u, with Σu = 1
    value: Array  # v, with v·u = 1


def _leading(matrices: Array) -> tuple[Array, Array, Array]:
    """The root, and its right and left vectors, from a power of I + M that is squared until they settle.

    The I damps the cycles of a periodic life. Nothing is subtracted, so no digits are lost, and with 100 classes it is
    ten times as fast as finding every root.
    """
    power, before = matrices + np.eye(matrices.shape[1]), np.zeros(matrices.shape)
    for _ in range(_MOST_SQUARINGS):
        power /= np.einsum("sij->s", power)[:, None, None]
        before -= power
        power, before, change = power @ power, power, before
        if not np.any(np.abs(change, out=change) > 1e-13):
            break
    right, left = np.einsum("sij->si", before), np.einsum("sij->sj", before)
    return np.einsum("sij,sj->s", matrices, right), right, left


def _block(matrices: Array, rows: list[int], columns: list[int]) -> Array:
    return matrices[:, rows][:, :, columns]


def perron_root(matrices: Array, graph: Graph) -> Array:
    core = np.nan_to_num(_block(matrices, graph.breeding, graph.breeding), posinf=1e100)
    return _leading(core)[0]


def perron(matrices: Array, graph: Graph, with_lingering: bool = False) -> Perron:
    """The root with the largest real part among the classes that can still breed, and its vectors."""
    core, spent = graph.breeding, graph.passing + (graph.lingering if with_lingering else [])
    u, v = np.zeros((2, *matrices.shape[:2]))
    breeding = np.nan_to_num(_block(matrices, core, core), posinf=1e100)
    root, u[:, core], v[:, core] = _leading(breeding)
    if spent:
        outflow = (root[:, None, None] + 1e-14) * np.eye(len(spent)) - _block(matrices, spent, spent)
        u[:, spent] = np.linalg.solve(outflow, _block(matrices, spent, core) @ u[:, core, None])[..., 0]
    u /= u.sum(axis=1, keepdims=True)
    return Perron(root, u, v / (u * v).sum(axis=1, keepdims=True))


def sandwich(eigen: Perron, matrices: Array) -> Array:
    """v M u."""
    return np.einsum("si,sij,sj->s", eigen.value, matrices, eigen.structure)


def life_history(graph: Graph, vitals: Vitals) -> tuple[Sparse, Sparse]:
    """The matrices of survival and of births, for a generation time.

    Immigrants have no known age, so the mothers are those born here. If none are, each animal counts as the mother
    of an equal share of the arrivals.
    """
    arrivals = {} if graph.renews else vitals.immigrants_per_capita | vitals.immigrants
    return vitals.survival_matrix, replace(vitals, immigrants_per_capita=arrivals).fecundity_matrix


def generation_time(graph: Graph, means: Sequence[Array], growth: Array) -> Array:
    """The mean age of mothers, in a population that grows by that factor. In a closed one it is λ / (v F u).

    The `means` are those of its `life_history`.
    """
    survival, births = (np.nan_to_num(_block(x, graph.breeding, graph.breeding), posinf=1e100) for x in means)
    # Years to be lived in each class, discounted by growth. With the births they give the next generation.
    lived = np.linalg.inv((growth[:, None, None] + 1e-14) * np.eye(len(graph.breeding)) - survival)
    offspring = np.nan_to_num(births @ lived)
    root, newborn, worth = _leading(offspring)
    ages = np.einsum("si,sij,sj->s", worth, offspring @ lived, newborn)
    return growth * ages / (root * np.sum(worth * newborn, axis=1))


def transient(eigen: Perron, mean: Array) -> tuple[Array, Array]:
    """A = L/λ - uv, which damps deviations from the stable structure, and the projection I - uv."""
    uv = eigen.structure[:, :, None] * eigen.value[:, None, :]
    return mean / eigen.root[:, None, None] - uv, np.eye(mean.shape[1]) - uv


def without_rounding_error(tau: Array) -> Array:
    """Where τ is zero by the form of the life cycle, its terms cancel only to about 10⁻¹⁷."""
    return np.where(np.all(np.abs(tau) < 1e-14, axis=0), 0.0, tau)


def reference_vitals(environments: Environments, adjusted: Adjustment | None = None) -> Vitals:
    return environments.vitals(ex.symbol(REFERENCE) if environments.population.density else None, adjusted)


def _by_logarithm(years: Environments, vitals: Vitals, name: str) -> Sparse:
    """The slope of the matrix by the logarithm of a rate's typical value."""
    rate = years.population.rates[name]
    x = rate.parameter.symbol
    if rate.is_worked_out:  # x is then a factor on it
        vitals = reference_vitals(years, lambda other, value: value * x if other == name else value)
    slopes = [slope * x for slope in ex.derivatives(list(vitals.matrix.values()), x)]
    slopes = ex.substitute(slopes, {x.payload: 1.0}) if rate.is_worked_out else slopes
    return {at: slope for at, slope in zip(vitals.matrix, slopes, strict=True) if slope is not ex.ZERO}


def worked_out_rates(population: Population, draws: Draws) -> Draws:
    formulas = population.typical_values()
    values = ex.Evaluator(formulas.values())(draws)
    return {row: x * np.ones(count(draws)) for row, x in zip(formulas, values, strict=True)}


class Growth:
    """Everything that follows from the mean matrix, at the reference density. Called with draws, a row for each."""

    def __init__(self, population: Population) -> None:
        self.years = Environments(population)
        self.vitals = vitals = reference_vitals(self.years)
        self._matrices = [
            vitals.matrix,
            *life_history(population.life_cycle._graph, vitals),
            *(vitals.contribution_covariance(j) for j in range(len(population.classes))),
            *(_by_logarithm(self.years, vitals, name) for name in population.rates),
        ]

    def __call__(self, draws: Draws) -> Draws:
        with np.errstate(all="ignore"):
            parts = [_growth(self.years, self.vitals, self._matrices, x) for x in self.years.chunks(draws)]
        quantities = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
        population = self.years.population
        if population.immigration:
            closed = replace(self.vitals, immigrants_per_capita={})
            quantities["lambda_local"] = perron_root(
                self.years.mean(closed.matrix, draws), population.life_cycle._graph
            )
        return quantities


def growth_quantities(population: Population, draws: Draws) -> Draws:
    return Growth(population)(draws)


def _growth(years: Environments, vitals: Vitals, matrices: list[Sparse], draws: Draws) -> Draws:
    size, graph, classes = count(draws), years.population.graph, len(vitals.classes)
    entries, survival, births, *others = years.each_over_years(matrices, draws)
    covariances, slopes = others[:classes], others[classes:]
    mean, *history = (years.dense(x, size) for x in (entries, survival, births))
    eigen = perron(mean, graph)
    root, u, v = eigen.root, eigen.structure, eigen.value

    deviation = sum((v[:, i] * u[:, j])[:, None] * (x - mean[:, i, j, None]) for (i, j), x in entries.items())
    environmental = years.average(np.square(deviation))
    demographic = np.zeros(size)
    for j, covariance in enumerate(covariances):
        for (a, b), x in covariance.items():
            demographic += (1 if a == b else 2) * u[:, j] * v[:, a] * v[:, b] * years.average(x)

    tau, lagged = np.zeros((2, size))
    core = graph.breeding
    damping, projection = (_block(m, core, core) for m in transient(eigen, mean))
    for q, autocorrelation in enumerate(years.autocorrelations):
        phi = np.broadcast_to(ex.evaluate(autocorrelation, draws), size)
        tilted = (years.weights * years.nodes[:, q])[:, None]  # Stein's lemma: E[∂L/∂z] = E[z L]
        slope = years.dense({at: x @ tilted for at, x in entries.items() if x.shape[1] > 1}, size)
        lagged += (sandwich(eigen, slope) / root) ** 2 * 2 * phi / (1 - phi)
        slope = _block(slope, core, core)
        memory = np.eye(len(core)) - phi[:, None, None] * np.nan_to_num(damping)
        carried = np.linalg.solve(memory, projection @ slope @ u[:, core, None])
        tau += phi * (v[:, None, core] @ slope @ carried)[:, 0, 0] / root

    tau = without_rounding_error(tau)
    sensitivity = v[:, :, None] * u[:, None, :]
    by_rate = [sandwich(eigen, years.dense(slope, size)) / root for slope in slopes]
    # A set number of immigrants holds steady a population that would shrink without them.
    steady = np.maximum(root, 1) if vitals.immigrants else root
    return {
        "lambda": root,
        "r": np.log(root),
        "s": np.log(root) - environmental / root**2 / 2 + tau / root,
        "sigma2_e": environmental / root**2,
        "sigma2_d": demographic / root**2,
        "tau": tau,
        "long_run_variance": environmental / root**2 + lagged,
        "generation_time": generation_time(years.population.life_cycle._graph, history, steady),
        "sigma2_e_absolute": environmental,
        "sigma2_d_absolute": demographic,
        "long_run_variance_absolute": environmental + lagged * root**2,
        "stable_structure": u,
        "reproductive_value": v,
        "life_expectancy": _life_expectancy(history[0]),
        "rate_elasticity": np.reshape(by_rate, (len(slopes), size)).T,
        "mean_matrix": mean,
        "sensitivity": sensitivity,
        "elasticity": sensitivity * mean / root[:, None, None],
    }


def _life_expectancy(survival: Array) -> Array:
    """Expected censuses at which an animal is present, this one included; infinite if it may never die."""
    leaving = (1 + 1e-14) * np.eye(survival.shape[1]) - survival.transpose(0, 2, 1)
    years = np.linalg.solve(leaving, np.ones(survival.shape[1]))
    return np.where(np.abs(years) > 1e8, np.inf, years)
