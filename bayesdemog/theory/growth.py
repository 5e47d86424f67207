"""Growth and its variances for a structured population (Engen et al. 2007, 2013)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.life_cycle import Graph
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws, count
from bayesdemog.description.vitals import Vitals
from bayesdemog.description.year import Sparse
from bayesdemog.expression import Array
from bayesdemog.theory.environments import Environments, can_leave_range, cut_off_where_it_matters
from bayesdemog.theory.long_run import LongRun
from bayesdemog.theory.perron import Perron, block, leading, perron, perron_root, sandwich, transient

# A rate on a random walk has none.
_NEED_A_LONG_RUN = (
    "s_small_noise", "sigma2_e", "tau", "long_run_variance", "sigma2_e_absolute", "long_run_variance_absolute",
    "tau_over_lambda",
)  # fmt: skip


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
    survival, births = (np.nan_to_num(block(x, graph.breeding, graph.breeding), posinf=1e100) for x in means)
    # Years to be lived in each class, discounted by growth. With the births they give the next generation.
    lived = np.linalg.inv((growth[:, None, None] + 1e-14) * np.eye(len(graph.breeding)) - survival)
    offspring = np.nan_to_num(births @ lived)
    root, newborn, worth = leading(offspring)
    ages = np.einsum("si,sij,sj->s", worth, offspring @ lived, newborn)
    return growth * ages / (root * np.sum(worth * newborn, axis=1))


def without_rounding_error(tau: Array) -> Array:
    """Where τ is zero by the form of the life cycle, its terms cancel only to about 10⁻¹⁷."""
    return np.where(np.all(np.abs(tau) < 1e-14, axis=0), 0.0, tau)


def _by_logarithm(years: Environments, vitals: Vitals, name: str) -> Sparse:
    """The slope of the matrix by the logarithm of a rate's typical value."""
    rate = years.population.rates[name]
    x = rate.parameter.symbol
    if rate.is_worked_out:  # x is then a factor on it
        vitals = years.reference_vitals(lambda other, value: value * x if other == name else value)
    slopes = [slope * x for slope in ex.derivatives(list(vitals.matrix.values()), x)]
    slopes = ex.substitute(slopes, {x.payload: 1.0}) if rate.is_worked_out else slopes
    return {at: slope for at, slope in zip(vitals.matrix, slopes, strict=True) if slope is not ex.ZERO}


def worked_out_rates(population: Population, draws: Draws) -> Draws:
    formulas = population.typical_values()
    values = ex.Evaluator(formulas.values())(draws)
    return {row: x * np.ones(count(draws)) for row, x in zip(formulas, values, strict=True)}


class _MeanMatrix:
    """What follows from the mean matrix and the variance around it, at the reference density."""

    def __init__(self, years: Environments) -> None:
        self.years, population = years, years.population
        self.vitals = vitals = years.reference_vitals()
        self._matrices = [
            vitals.matrix,
            replace(vitals, immigrants_per_capita={}).matrix if population.immigration else {},
            *life_history(population.closed_graph, vitals),
            *(vitals.contribution_covariance(j) for j in range(len(population.classes))),
            *(_by_logarithm(years, vitals, name) for name in population.rates),
        ]

    def __call__(self, draws: Draws, with_parts: bool = False) -> Draws:
        with np.errstate(all="ignore"):
            parts = [_growth(self.years, self.vitals, self._matrices, x, with_parts) for x in self.years.chunks(draws)]
        return {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}


class Growth:
    """Growth rates and variances over the years that forecasts draw. Called with draws, it gives a row for each."""

    def __init__(self, population: Population) -> None:
        self.population, self.years = population, Environments(population)
        self._cut = _MeanMatrix(self.years)
        self._uncut = _MeanMatrix(Environments(population, cut_off=False)) if can_leave_range(population) else None

    def _as_it_matters(self, of: Callable[[_MeanMatrix], Draws]) -> Draws:
        found = of(self._cut)
        return (
            cut_off_where_it_matters(of(self._uncut), found, {"lambda": 0.001, "sigma2_e": 0.03})
            if self._uncut
            else found
        )

    def variance_parts(self, draws: Draws) -> Draws:
        """With those of `sigma2_e` and `sigma2_d`, as draw × class × (survival, fecundity)."""
        return self._as_it_matters(lambda own: own(draws, with_parts=True))

    def small_noise(self, draws: Draws) -> Draws:
        """All but s, which takes a simulation."""
        found = self._as_it_matters(lambda own: own(draws))
        absent = _NEED_A_LONG_RUN if self.population.dynamic_walks else ()
        return {name: x for name, x in found.items() if name not in absent}

    def __call__(self, draws: Draws) -> Draws:
        found = self.small_noise(draws)
        if self.population.dynamic_walks:
            return found
        return {"lambda": found["lambda"], "r": found["r"], "s": LongRun(self.years)(draws, found)} | found


def growth_quantities(population: Population, draws: Draws) -> Draws:
    return Growth(population)(draws)


def _variance_parts(
    years: Environments,
    matrices: Sequence[Mapping[tuple[int, int], Array]],
    eigen: Perron,
    deviation: Array,
    demographic: Array,
) -> Draws:
    """Engen et al. (2007). A part of σ²_e is a covariance with the whole `deviation`, so the parts add up.

    Fecundity's part of a class's `demographic` variance is all that survival leaves, and so holds their covariance.
    """
    (u, v), (size, classes) = (eigen.structure, eigen.value), demographic.shape
    of_years, of_survivors = np.zeros((2, size, classes)), np.zeros((size, classes))
    for j in range(classes):
        columns = [{i: x for (i, k), x in matrix.items() if k == j} for matrix in matrices]
        whole, alive = (sum((v[:, i, None] * x for i, x in own.items()), np.zeros((size, 1))) for own in columns)
        squares = sum((v[:, i, None] ** 2 * x for i, x in columns[1].items()), np.zeros((size, 1)))
        of_survivors[:, j] = u[:, j] * years.average(squares - alive**2)
        for k, x in enumerate((alive, whole - alive)):
            of_years[k, :, j] = u[:, j] * years.average((x - years.average(x)[:, None]) * deviation)
    scale = eigen.root[:, None, None] ** 2
    return {
        "sigma2_e parts": np.stack(list(of_years), axis=2) / scale,
        "sigma2_d parts": np.stack([of_survivors, demographic - of_survivors], axis=2) / scale,
    }


def _growth(years: Environments, vitals: Vitals, matrices: list[Sparse], draws: Draws, with_parts: bool) -> Draws:
    size, graph, classes = count(draws), years.population.graph, len(vitals.classes)
    entries, local, survival, births, *others = years.each_over_years(matrices, draws)
    covariances, slopes = others[:classes], others[classes:]
    mean, *history = (years.dense(x, size) for x in (entries, survival, births))
    eigen = perron(mean, graph)
    root, u, v = eigen.root, eigen.structure, eigen.value

    deviation: Any = sum((v[:, i] * u[:, j])[:, None] * (x - mean[:, i, j, None]) for (i, j), x in entries.items())
    environmental = years.average(np.square(deviation))
    by_class = np.zeros((size, classes))
    for j, covariance in enumerate(covariances):
        for (a, b), x in covariance.items():
            by_class[:, j] += (1 if a == b else 2) * u[:, j] * v[:, a] * v[:, b] * years.average(x)
    demographic, parts = by_class.sum(axis=1), {}
    if with_parts:
        parts = _variance_parts(years, (entries, survival), eigen, deviation, by_class)

    tau, lagged = np.zeros((2, size))
    core = graph.breeding
    damping, projection = (block(m, core, core) for m in transient(eigen, mean))
    for q, autocorrelation in enumerate(years.autocorrelations):
        phi = np.broadcast_to(ex.evaluate(autocorrelation, draws), size)
        tilted = (years.weights * years.nodes[:, q])[:, None]  # Stein's lemma: E[∂L/∂z] = E[z L]
        slope = years.dense({at: x @ tilted for at, x in entries.items() if x.shape[1] > 1}, size)
        lagged += (sandwich(eigen, slope) / root) ** 2 * 2 * phi / (1 - phi)
        slope = block(slope, core, core)
        memory = np.eye(len(core)) - phi[:, None, None] * np.nan_to_num(damping)
        carried = np.linalg.solve(memory, projection @ slope @ u[:, core, None])
        tau += phi * (v[:, None, core] @ slope @ carried)[:, 0, 0] / root

    tau = without_rounding_error(tau)
    sensitivity = v[:, :, None] * u[:, None, :]
    by_rate = [sandwich(eigen, years.dense(slope, size)) / root for slope in slopes]
    # A set number of immigrants holds steady a population that would shrink without them.
    steady = np.maximum(root, 1) if vitals.immigrants else root
    found = {
        "lambda": root,
        "r": np.log(root),
        "s_small_noise": np.log(root) - environmental / root**2 / 2 + tau / root,
        "sigma2_e": environmental / root**2,
        "sigma2_d": demographic / root**2,
        "tau": tau,
        "tau_over_lambda": tau / root,
        "long_run_variance": environmental / root**2 + lagged,
        "generation_time": generation_time(years.population.closed_graph, history, steady),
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
    if years.population.immigration:
        found["lambda_local"] = perron_root(years.dense(local, size), years.population.closed_graph)
    return parts | found


def _life_expectancy(survival: Array) -> Array:
    """Expected censuses at which an animal is present, this one included; infinite if it may never die."""
    leaving = (1 + 1e-14) * np.eye(survival.shape[1]) - survival.transpose(0, 2, 1)
    years = np.linalg.solve(leaving, np.ones(survival.shape[1]))
    return np.where(np.abs(years) > 1e8, np.inf, years)
