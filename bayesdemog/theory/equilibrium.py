"""The equilibrium of a regulated population and its density dependence D (Lande et al. 2002)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.density import FEWEST, REFERENCE
from bayesdemog.description.life_cycle import Graph
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws, take
from bayesdemog.description.vitals import Vitals
from bayesdemog.description.year import Shares, Sparse
from bayesdemog.expression import ZERO, Array, Expr
from bayesdemog.theory.environments import Environments, can_leave_range, cut_off_where_it_matters
from bayesdemog.theory.growth import generation_time, growth_quantities, life_history, worked_out_rates
from bayesdemog.theory.perron import perron, perron_root, sandwich

_CROWDING = "crowding"
_SEARCH_STEPS = (0.25, 0.5, 1, 2, 4, 8, 14)  # in ln N, away from the reference


@dataclass(frozen=True)
class _Crowded(Vitals):
    """A set number of immigrants counts as recruits of the animals that crowd, so λ is 1 at the true equilibrium."""

    shares: Shares = field(default_factory=dict)  # of the crowding, for one animal of each class

    @cached_property
    def fecundity_matrix(self) -> Sparse:
        own = super().fecundity_matrix
        shared = {(i, j): number * share for i, number in self.immigrants.items() for j, share in self.shares.items()}
        return own | {at: own.get(at, ZERO) + x for at, x in shared.items()}


def _crowded(years: Environments, densities: Expr | dict[str, Expr]) -> tuple[Vitals, Graph]:
    """The life cycle whose rates respond to that density, and whose immigrants are shared among `_CROWDING` animals."""
    vitals, density = years.vitals(densities), years.population.density
    assert density is not None
    if not vitals.immigrants:
        return vitals, years.population.graph
    shares = {j: weight / ex.symbol(_CROWDING) for j, weight in density.weights.items()}
    vitals = _Crowded(vitals.classes, vitals.post_breeding, vitals.immigrants_per_capita, vitals.immigrants, shares)
    return vitals, Graph(len(vitals.classes), vitals)


def _downward_crossing(surplus: Callable[[Array, Array], Array], start: Array) -> Array:
    """The ln N nearest `start` at which λ falls through 1; NaN where there is none."""
    from scipy.optimize.elementwise import find_root

    rows = np.arange(len(start))
    direction = np.where(surplus(start, rows) > 0, 1, -1)
    near, far = start.copy(), np.full(len(start), np.nan)
    for step in _SEARCH_STEPS:
        if len(rows):
            trial = np.maximum(start[rows] + direction[rows] * step, np.log(FEWEST))
            crossed = surplus(trial, rows) * direction[rows] < -1e-12
            far[rows[crossed]], near[rows[~crossed]] = trial[crossed], trial[~crossed]
            rows = rows[~crossed]
    found = np.flatnonzero(~np.isnan(far))
    if len(found):
        lower, upper = np.sort([near[found], far[found]], axis=0)
        solved = find_root(surplus, (lower - 1e-9, upper + 1e-9), args=(found,), tolerances={"xatol": 1e-10})
        far[found] = solved.x
    return far


def growth_curve(population: Population, cut_off: bool = True) -> Callable[[Draws, Array], Array]:
    """λ of the mean matrix, immigrants included, as a function of draws and a density for each."""
    years = Environments(population, cut_off)
    vitals, graph = _crowded(years, ex.symbol(_CROWDING))
    return lambda draws, crowding: perron_root(years.mean(vitals.matrix, draws | {_CROWDING: crowding}), graph)


def equilibrium_density(population: Population, draws: Draws, cut_off: bool) -> Array:
    density, growth = population.density, growth_curve(population, cut_off)
    assert density is not None

    def surplus(log_density: Array, rows: Array) -> Array:
        return np.minimum(growth(take(draws, rows.astype(int)), np.exp(log_density)), 1e6) - 1

    start = (
        draws[REFERENCE]
        if REFERENCE in draws
        else (draws | worked_out_rates(population, draws))[f"rate[{density.capacity}]"]
    )
    with np.errstate(all="ignore"):
        return np.exp(_downward_crossing(surplus, np.log(start)))


def equilibrium_quantities(population: Population, draws: Draws) -> Draws:
    """D = -T ∂ln λ/∂ln N at the density K where the mean matrix has λ = 1; NaN for draws with no such K.

    A set number of immigrants adds less to the growth of a larger population. That part of D is `D_immigration`.
    `D_at_reference` leaves it out, so that it is zero when no rate answers to density.
    """
    found = _equilibrium(population, draws, cut_off=True)
    if not can_leave_range(population):
        return found
    return cut_off_where_it_matters(_equilibrium(population, draws, cut_off=False), found, {"K": 0.03, "D": 0.03})


def _equilibrium(population: Population, draws: Draws, cut_off: bool) -> Draws:
    capacity, years = equilibrium_density(population, draws, cut_off), Environments(population, cut_off)
    exists = ~np.isnan(capacity)
    with np.errstate(all="ignore"):
        at_equilibrium = _regulation(years, draws, np.where(exists, capacity, draws[REFERENCE]))
        at_reference = _regulation(years, draws, draws[REFERENCE])
    stable = at_equilibrium.pop("stable") & exists
    return {name: np.where(exists, x.T, np.nan).T for name, x in at_equilibrium.items()} | {
        "D_at_reference": at_reference["D_by_rate"].sum(axis=1),
        "stable_equilibrium": stable * 1.0,
    }


def _regulation(years: Environments, draws: Draws, crowding: Array) -> Draws:
    population, density = years.population, years.population.density
    assert density is not None
    densities = {rate: ex.symbol(f"{_CROWDING} {rate}") for rate in density.rates}
    (vitals, graph), levels = _crowded(years, densities), [*densities.values(), ex.symbol(_CROWDING)]
    at = draws | {level.payload: crowding for level in levels}
    mean = years.mean(vitals.matrix, at)
    weights = np.array([density.weights.get(j, 0.0) for j in range(len(population.classes))])
    eigen = perron(mean, graph, with_lingering=True)
    closed = population.closed_graph
    generation = generation_time(closed, [years.mean(x, at) for x in life_history(closed, vitals)], eigen.root)
    entries = list(vitals.matrix.values())
    slopes = [
        years.mean({k: x * level for k, x in zip(vitals.matrix, ex.derivatives(entries, level), strict=True)}, at)
        for level in levels
    ]
    parts = np.stack([-generation * sandwich(eigen, slope) / eigen.root for slope in slopes], axis=1)
    share = eigen.structure @ weights
    feedback = (np.sum(slopes, axis=0) @ eigen.structure[:, :, None]) * weights / share[:, None, None]
    radius = np.abs(np.linalg.eigvals(np.nan_to_num(mean + feedback, posinf=1e100, neginf=-1e100))).max(axis=1)
    return {
        "D": parts.sum(axis=1),
        "gamma": parts.sum(axis=1) / generation,
        "K": crowding,
        "K_total": crowding / share,
        "D_by_rate": parts[:, :-1],
        **({"D_immigration": parts[:, -1]} if vitals.immigrants else {}),
        "stable": radius < 1,
    }


def population_theory(population: Population, draws: Draws) -> Draws:
    return (
        worked_out_rates(population, draws)
        | growth_quantities(population, draws)
        | (equilibrium_quantities(population, draws) if population.density else {})
    )
