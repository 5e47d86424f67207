"""The equilibrium of a regulated population and its density dependence D (Lande et al. 2002)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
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
from bayesdemog.theory.perron import perron, perron_root

_CROWDING = "crowding"
_SEARCH_STEPS = (0.25, 0.5, 1, 2, 4, 8, 14)  # in ln N, away from the reference
_SCAN_STEP = 0.1
_RATIO_STEPS = 200
D_PARTS = "D parts"  # draw × class × rate, and last a set number of immigrants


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


def _highest_growing(surplus: Callable[[Array, Array], Array], rows: Array, most: float) -> Array:
    """For those rows, the ln N just below the highest at which λ falls through 1; NaN where there is none."""
    found, falls = np.full(len(rows), np.nan), np.zeros(len(rows), dtype=bool)
    for level in np.arange(most, np.log(FEWEST), -_SCAN_STEP):
        if len(left := np.flatnonzero(np.isnan(found))):
            above = surplus(np.full(len(left), level), rows[left])
            found[left[falls[left] & (above > 0)]] = level
            falls[left] |= above < -1e-12
    return found


def _with_free_ratios(population: Population) -> Population:
    assert population.density is not None
    return replace(population, ratios={name: ex.symbol(name) for name in population.density.other_numbers})


def _members(population: Population) -> tuple[Array, dict[str, Array]]:
    """Each class's part in the crowding, and in each other number."""
    density, classes = population.density, range(len(population.classes))
    assert density is not None
    weights = np.array([density.weights.get(j, 0.0) for j in classes])
    return weights, {name: 1.0 * np.isin(classes, own) for name, own in density.other_numbers.items()}


def _stable_ratios(years: Environments, draws: Draws, crowding: Array) -> Draws:
    """Those of the stable structure that they themselves lead to at that crowding; NaN where they do not settle."""
    weights, members = _members(years.population)
    if not members:
        return {}
    (vitals, graph), rows = _crowded(years, ex.symbol(_CROWDING)), np.arange(len(crowding))
    each = np.array(list(members.values()))
    ratios = np.tile(each.sum(axis=1) / weights.sum(), (len(rows), 1))
    for step in range(_RATIO_STEPS):
        at = take(draws, rows) | {_CROWDING: crowding[rows]} | dict(zip(members, ratios[rows].T, strict=True))
        structure = perron(years.mean(vitals.matrix, at), graph).structure
        change = structure @ each.T / (structure @ weights)[:, None] - ratios[rows]
        ratios[rows] += change / (1 + step / 10)  # ever more damped, in case they swing
        if not len(rows := rows[(np.abs(change) > 1e-9).any(axis=1)]):
            break
    ratios[rows] = np.nan
    return dict(zip(members, ratios.T, strict=True))


def growth_curve(population: Population, cut_off: bool = True) -> Callable[[Draws, Array], Array]:
    """λ of the mean matrix, immigrants included, as a function of draws and a density for each."""
    years = Environments(_with_free_ratios(population), cut_off)
    vitals, graph = _crowded(years, ex.symbol(_CROWDING))

    def growth(draws: Draws, crowding: Array) -> Array:
        at = draws | {_CROWDING: crowding} | _stable_ratios(years, draws, crowding)
        return perron_root(years.mean(vitals.matrix, at), graph)

    return growth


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
        found = _downward_crossing(surplus, np.log(start))
        if density.numbers and len(lost := np.flatnonzero(np.isnan(found))):
            # A formula may let numbers grow only within a range, as an Allee effect does.
            below = _highest_growing(surplus, lost, float(np.log(start.max())) + _SEARCH_STEPS[-2])
            lost, below = lost[~np.isnan(below)], below[~np.isnan(below)]
            if len(lost):
                found[lost] = _downward_crossing(lambda x, rows: surplus(x, lost[rows.astype(int)]), below)
        return np.exp(found)


def equilibrium_quantities(population: Population, draws: Draws) -> Draws:
    return {name: x for name, x in equilibrium_in_parts(population, draws).items() if name != D_PARTS}


def equilibrium_in_parts(population: Population, draws: Draws) -> Draws:
    """D = -T ∂ln λ/∂ln N at the density K where the mean matrix has λ = 1; NaN for draws with no such K.

    A set number of immigrants adds less to the growth of a larger population. That part of D is `D_immigration`.
    `D_at_reference` leaves it out, so that it is zero when no rate answers to density.
    """
    found = _equilibrium(population, draws, cut_off=True)
    if not can_leave_range(population):
        return found
    return cut_off_where_it_matters(_equilibrium(population, draws, cut_off=False), found, {"K": 0.03, "D": 0.03})


def _equilibrium(population: Population, draws: Draws, cut_off: bool) -> Draws:
    capacity, years = (
        equilibrium_density(population, draws, cut_off),
        Environments(_with_free_ratios(population), cut_off),
    )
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
    at = draws | {level.payload: crowding for level in levels} | _stable_ratios(years, draws, crowding)
    mean = years.mean(vitals.matrix, at)
    weights, members = _members(population)
    eigen = perron(mean, graph, with_lingering=True)
    closed = population.closed_graph
    generation = generation_time(closed, [years.mean(x, at) for x in life_history(closed, vitals)], eigen.root)
    entries = list(vitals.matrix.values())
    slopes = [
        years.mean({k: x * level for k, x in zip(vitals.matrix, ex.derivatives(entries, level), strict=True)}, at)
        for level in levels
    ]
    by_class = np.einsum("si,ksij,sj,s->sjk", eigen.value, slopes, eigen.structure, -generation / eigen.root)
    parts = by_class.sum(axis=1)
    share = eigen.structure @ weights
    feedback = (np.sum(slopes, axis=0) @ eigen.structure[:, :, None]) * weights / share[:, None, None]
    for name, own in members.items():
        slope = years.mean(dict(zip(vitals.matrix, ex.derivatives(entries, ex.symbol(name)), strict=True)), at)
        moves = (own - at[name][:, None] * weights) / share[:, None]
        feedback += (slope @ eigen.structure[:, :, None]) * moves[:, None]
    radius = np.abs(np.linalg.eigvals(np.nan_to_num(mean + feedback, posinf=1e100, neginf=-1e100))).max(axis=1)
    return {
        "D": parts.sum(axis=1),
        "gamma": parts.sum(axis=1) / generation,
        "K": crowding,
        "K_total": crowding / share,
        "D_by_rate": parts[:, :-1],
        **({"D_immigration": parts[:, -1]} if vitals.immigrants else {}),
        D_PARTS: by_class,
        "stable": radius < 1,
    }


def population_theory(population: Population, draws: Draws) -> Draws:
    return (
        worked_out_rates(population, draws)
        | growth_quantities(population, draws)
        | (equilibrium_quantities(population, draws) if population.density else {})
    )
