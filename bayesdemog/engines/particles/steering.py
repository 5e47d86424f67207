"""What later data say of each random number in a year, according to the model linearised at a smoothed trajectory.

Numbers of animals enter as n/n̄ - 1, in which the dynamics and any count are nearly linear and zero is no special case.
Other states enter as x - x̄. With a 1 appended to that deviation δ, the data from year t on have the log likelihood
-½ δ'Ωδ. A source of noise with variance v that adds b to δ is integrated out by

    Ω ← Ω - uu'/(1/v + b'u),   u = Ωb,

taking the sources in reverse order. Its u and b'u are then what steers it, given the sources before it.

It knows one smoothed trajectory. Where the data allow several, as when a boom could have fallen in any year of a gap,
the others are found rarely, and the weights get a heavy tail.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.compiler.kernels import leaf
from bayesdemog.compiler.simd import padded_copy, padded_zeros
from bayesdemog.compiler.tape import PARAMETERS, STATES, Tape, record, rows_of, run, set_inputs
from bayesdemog.description.priors import medians
from bayesdemog.engines.coordinates import Coordinates
from bayesdemog.engines.gaussian.linearised import System, set_position, set_trajectory
from bayesdemog.engines.gaussian.matrices import add_outer, add_scaled, clear, copy_matrix, dot, multiply, set_scaled
from bayesdemog.engines.gaussian.model import R, Y
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.expression import ONE, ZERO, Array, Expr

_FEWEST = 0.7  # animals in a class, to linearise at
_FURTHEST = 1.6  # a year's effect on the link scale, to linearise at: beyond it, that one year would explain a boom
# Through a rate's link, Newton's method may overshoot. A model without animals is linear or nearly so, and its
# particles may start many sds from their mode, which one whole step reaches.
_LONGEST_STEP = 2.0
_DISCOUNT = 0.6  # of later data, in each year in which no one trajectory is to be trusted
_EXACT_SD = 0.15  # animals: narrow enough to single out one whole number


def _may_boom(space: StateSpace, factor: int) -> bool:
    """Whether it can multiply the animals without bound, as through a log link but not a logit."""
    states = np.repeat(space.guess[None], 4, axis=0)
    states[:, :, factor] = [[10], [-10], [20], [-20]]
    typical = medians(space.parameters) | {effect.symbol.payload: np.zeros(1) for effect in space.year_effects}
    with np.errstate(all="ignore"):
        logs = space.at(space.transition.mean[states.shape[2] - space.log_counts :], typical, states)
    return any(np.nanmax(x[2:]) > np.nanmax(x[:2]) + 1 for x in logs)


class Steering(NamedTuple):
    tape: Tape
    positions: Array  # tape rows, as are the next three
    yearly: Array
    states: Array
    means: Array  # of next year's states, with numbers of animals in place of their logarithms
    slopes: Array  # state, state, and the row of that mean's slope
    variances: Array  # first year or later × source: its row
    effects: Array  # first year or later × source × state: the row of b, in animals, or -1
    exact: Array  # year × term: the count, where that is exact; else NaN
    furthest: Array  # by state other than animals: how far from zero it is linearised
    classes: int
    longest_step: float  # of Newton's method, in prior sds
    # Results, by year:
    centre: Array  # x̄, or n̄
    observed: Array  # Ω of that year's terms alone
    ahead: Array  # Ω of the expected state of that year, given the year before
    pulls: Array  # u, by source
    precisions: Array  # b'u
    shares: Array  # of each class in what the data measure best: the population's level
    freedom: Array  # the share of a difference in level that the year's flows leave standing
    work: Array

    @classmethod
    def of(cls, space: StateSpace, coordinates: Coordinates) -> "Steering":
        state, classes, year = space.transition.state, space.log_counts, space.year
        first, years = len(state) - classes, space.years
        means = list(space.transition.mean[:first])
        opening: list[tuple[Expr, dict[int, Expr]]] = []
        later: list[tuple[Expr, dict[int, Expr]]] = []
        if year:
            counts = [ex.exp(x) for x in state[first:]]
            means += year.from_counts(year.expected(year.end), counts)
            opening.append((space.shared_variance, {len(state) + j: counts[j] for j in space.initial_shared}))
            opening += [(space.initial_variance[first + j], {first + j: n}) for j, n in enumerate(counts)]
            for variance, effect in zip(year.from_counts(year.variances, counts), year.effects, strict=True):
                later.append((variance, {first + j: x for j, x in effect.items()}))
        opening += [(space.initial_variance[i], {i: ONE}) for i in range(first)]
        later += [(space.transition.covariance.get((i, i), ZERO), {i: ONE}) for i in range(first)]
        slopes = {(i, j): x for j, by in enumerate(state) for i, x in enumerate(ex.derivatives(means, by))}
        slopes = {at: x for at, x in slopes.items() if x is not ZERO}
        formulas = [ZERO, *means, *slopes.values(), *(x for v, b in (*opening, *later) for x in (v, *b.values()))]
        bound = coordinates.bind(formulas)
        inputs = dict.fromkeys([*coordinates.symbols, *coordinates.yearly], PARAMETERS) | dict.fromkeys(state, STATES)
        tape, rows = record(bound, inputs, space.all_columns, years, coordinates.symbols)
        row = {x: rows[own] for x, own in zip(formulas, bound, strict=True)}
        sources, size = max(len(opening), len(later)), len(state) + 1
        variances, effects = np.full((2, sources), row[ZERO]), np.full((2, sources, len(state)), -1)
        for when, listed in enumerate((opening, later)):
            for k, (variance, effect) in enumerate(listed):
                variances[when, k], effects[when, k, list(effect)] = row[variance], rows_of(row, effect.values())
        typical, exact = medians(space.parameters), np.full(space.seen.shape, np.nan)
        for k, term in enumerate(space.terms):
            if year and term.classes:
                exact[:, k] = np.where(term.exact_years(typical) & (term.observed % 1 == 0), term.observed, np.nan)
        return cls(
            tape,
            rows_of(rows, coordinates.symbols),
            rows_of(rows, coordinates.yearly),
            rows_of(rows, state),
            rows_of(row, means),
            np.array([(*at, row[x]) for at, x in slopes.items()], dtype=np.int64).reshape(-1, 3),
            variances,
            effects,
            exact,
            np.array([_FURTHEST if _may_boom(space, i) else np.inf for i in range(first)]),
            classes,
            _LONGEST_STEP if year else 1e9,
            np.zeros((years, len(state))),
            padded_zeros(years, size, size),
            padded_zeros(years + 1, size, size),
            padded_zeros(years, sources, size),
            np.zeros((years, sources)),
            np.zeros((years + 1, len(state))),
            np.zeros(years + 1),
            padded_zeros(3, size, size),
        )

    def fresh(self) -> "Steering":
        """A copy with its own working memory, for another thread."""
        own: dict[str, Any] = {x: getattr(self, x).copy() for x in ("centre", "precisions", "shares", "freedom")}
        own |= {x: padded_copy(getattr(self, x)) for x in ("observed", "ahead", "pulls", "work")}
        return self._replace(tape=self.tape.fresh(), **own)


@leaf
def _observe(s: Steering, system: System, trajectory: Array, tilt: Array, t: int) -> None:
    m, size, information = system.model, len(s.states), s.observed[t]
    clear(s.observed, t)
    for k in range(m.seen.shape[1]):
        if not m.seen[t, k]:
            continue
        first, stop, values = m.starts[size + k], m.starts[size + k + 1], m.values
        miss, variance, counted = -values[m.rows[Y, k], t], values[m.rows[R, k], t], 0.0
        for e in range(first, stop):
            i, z = m.cells[e, 1], values[m.cells[e, 2], t]
            miss, counted = miss + z * trajectory[t, i], counted + (s.centre[t, i] if z else 0.0)
        if not np.isnan(s.exact[t, k]):
            miss, variance = 1 - s.exact[t, k] / counted, (_EXACT_SD / counted) ** 2
        for e in range(first, stop):
            i, pull = m.cells[e, 1], values[m.cells[e, 2], t] / variance
            information[i, size] = information[size, i] = information[i, size] + pull * miss
            for other in range(first, stop):
                information[i, m.cells[other, 1]] += pull * values[m.cells[other, 2], t]
    for i in range(size):
        information[i, size] -= tilt[t, i]
        information[size, i] -= tilt[t, i]


@leaf
def _integrate(s: Steering, t: int, widening: float) -> None:
    """Takes `ahead[t]` from Ω of the state to Ω of its expectation."""
    size, information, values, b = len(s.states), s.ahead[t], s.tape.values, s.work[2, 0]
    first, when, then = size - s.classes, min(t, 1), max(t - 1, 0)
    precision, total, variance = 0.0, 1e-300, 0.0
    for i in range(first, size):
        own = 0.0
        for j in range(first, size):
            own += information[i, j]
        s.shares[t, i] = max(own, 0.0) + 1e-9 * s.centre[t, i]
        precision, total = precision + own, total + s.shares[t, i]
    for i in range(first, size):
        s.shares[t, i] /= total
    for k in range(s.variances.shape[1] - 1, -1, -1):
        u, v, on_level = s.pulls[t, k], values[s.variances[when, k], then], 0.0
        for i in range(len(u)):
            u[i] = b[i] = 0.0
        for i in range(size):
            if s.effects[when, k, i] >= 0:
                b[i] = values[s.effects[when, k, i], then] / (s.centre[t, i] if i >= first else 1.0)
                add_scaled(u, b[i], information[i])
                v *= widening if i < first else 1.0
                on_level += b[i] * s.shares[t, i]
        s.precisions[t, k], variance = max(dot(b, u), 0.0), variance + v * on_level * on_level
        add_outer(information, -v / (1 + v * s.precisions[t, k]), u, u)
    s.freedom[t] = 1 / (1 + max(precision, 0.0) * variance)
    information[size, size] = 0.0  # a constant, which would only cost digits


@leaf
def _overcompensation(s: Steering, t: int) -> float:
    """Above 0 where more animals leave fewer in the next year, and 1 where 1% more leave 1% fewer."""
    first, values, change, animals = len(s.states) - s.classes, s.tape.values, 0.0, _FEWEST
    for e in range(len(s.slopes)):
        if s.slopes[e, 0] >= first and s.slopes[e, 1] >= first:
            change += values[s.slopes[e, 2], t]
    for i in range(first, len(s.states)):
        animals += values[s.means[i], t]
    return min(max(-change / animals, 0.0), 1.0)


@leaf
def steer(
    s: Steering, system: System, position: Array, trajectory: Array, tilt: Array, widening: float, trusted: bool
) -> None:
    """Fills the results. `tilt` (year × state) is the slope of any further log likelihood.

    Booms and crashes are far likelier than a linear model thinks, so it foresees an environment whose variance is
    `widening` times the true one. Later data lose weight where several histories may fit them: in a year of
    overcompensation, and in all years unless the `trajectory` is `trusted`.
    """
    (years, size), values = trajectory.shape, s.tape.values
    first, step, product = size - s.classes, s.work[0], s.work[1]
    set_inputs(s.tape, s.positions, s.yearly, position)
    for t in range(years):
        for i in range(size):
            if i >= first:
                trajectory[t, i] = max(trajectory[t, i], np.log(_FEWEST))
            else:
                trajectory[t, i] = min(max(trajectory[t, i], -s.furthest[i]), s.furthest[i])
            values[s.states[i], t] = trajectory[t, i]
            s.centre[t, i] = np.exp(trajectory[t, i]) if i >= first else trajectory[t, i]
    run(s.tape, np.int64(PARAMETERS), np.int64(STATES))
    set_position(system, position)
    set_trajectory(system, trajectory)
    for t in range(years - 1, -1, -1):
        _observe(s, system, trajectory, tilt, t)
        copy_matrix(s.ahead[t], s.observed[t])
        if t + 1 < years:
            clear(s.work, np.int64(0))
            step[size, size] = 1.0
            for e in range(len(s.slopes)):
                step[s.slopes[e, 0], s.slopes[e, 1]] = values[s.slopes[e, 2], t]
            for i in range(size):
                step[i, size] = values[s.means[i], t] - s.centre[t + 1, i]
                if i >= first:
                    set_scaled(step[i], 1 / s.centre[t + 1, i], step[i])
            discount = _DISCOUNT * (_overcompensation(s, t) if trusted else 1.0)
            multiply(product, s.ahead[t + 1], step, np.bool_(False), 1.0, np.bool_(False))
            multiply(s.ahead[t], step, product, np.bool_(True), 1 - discount, np.bool_(True))
        _integrate(s, t, widening)
