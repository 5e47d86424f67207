"""Drawing a year's states for every particle: the flows of animals in turn, then the other states.

Each adds ln(true probability / that of the proposal) to the particles' weights.
"""

from typing import Any

import numpy as np

from bayesdemog.compiler.kernels import leaf, within
from bayesdemog.compiler.random import fill_normal, fill_uniform, uniform
from bayesdemog.compiler.simd import WIDTH, below, get, greater, lesser, magnitude, put, spread, total
from bayesdemog.compiler.simd_functions import exp, log, sqrt
from bayesdemog.engines.particles.flows import (
    ANIMALS,
    DRAWN,
    EACH,
    LOG_RATIO,
    PRECISION,
    PULL,
    draw_first_number,
    draw_flow,
)
from bayesdemog.engines.particles.model import MEAN, SPREAD, Model, Particles
from bayesdemog.engines.particles.steering import Steering
from bayesdemog.expression import Array

_LOWEST_LEVEL = 0.2
_WIDE = 2.5


@within
def weighted_sum(weights: Array, rows: Array, p: int) -> Any:
    summed = spread(0.0)
    for i in range(len(rows)):
        summed = summed + weights[np.uint64(i)] * get(rows, (i, p))
    return summed


@leaf
def expected_deviation(
    out: Array, values: Array, means: Array, p: int, centre: Array, shares: Array, freedom: float, first: int
) -> None:
    """Of particles p and on, from the year before. In place of the appended 1 is the scale of their animals.

    Data on a population's level are normal in its logarithm, so numbers are taken relative to the level that a particle
    will keep: its own, unless the counts pull it back to the centre's.
    """
    size, level = len(means), spread(0.0)
    for i in range(size):
        mean = get(values, (means[i], p))
        put(out, (i, 0), mean - centre[i] if i < first else mean * (1 / centre[i]))
        if i >= first:
            level = level + shares[i] * get(out, (i, 0))
    log_level = freedom * log(greater(level, _LOWEST_LEVEL))
    scale = exp(0 - log_level)
    put(out, (size, 0), scale)
    for i in range(first, size):
        put(out, (i, 0), log_level + get(out, (i, 0)) * scale - 1)


@leaf
def first_animals(m: Model, s: Steering, own: Particles, stream: Array) -> None:
    values, size, centre, delta = m.tape.values, len(m.states), s.centre[0], own.deviations
    first = size - s.classes
    for p in range(m.tape.years):
        for i in range(size):
            delta[i, p] = values[m.opening[MEAN, i], 0] - (np.log(centre[i]) if i >= first else centre[i])
        delta[size, p] = 1.0
        if m.has_common_factor:  # a logistic proposal, for its tails
            variance = values[m.shared_variance, 0]
            precision, u = 1 / variance + s.precisions[0, 0], uniform(stream)
            scale = 0.6 / np.sqrt(precision)
            common = scale * np.log(u / (1 - u)) + _pull(s.pulls[0, 0], delta, p) / precision
            own.log_weights[p] += (
                np.log(scale / (u * (1 - u)) / np.sqrt(2 * np.pi * variance)) - 0.5 * common * common / variance
            )
            for i in range(first, size):
                delta[i, p] += common * m.shared[i]
        for i in range(first, size):
            k, log_median, sd = 1 + i - first, np.log(centre[i]) + delta[i, p], np.sqrt(values[m.opening[SPREAD, i], 0])
            delta[i, p] = 0.0
            pull, precision = _pull(s.pulls[0, k], delta, p) / centre[i], s.precisions[0, k] / centre[i] ** 2
            n, log_ratio = draw_first_number(log_median, sd, centre[i], pull, precision, stream)
            own.history[0, i, p], delta[i, p] = n, n / centre[i] - 1
            own.log_weights[p] += log_ratio


@within
def _pull(u: Array, deviations: Array, p: int) -> float:
    summed = 0.0
    for i in range(len(deviations)):
        summed -= u[i] * deviations[i, p]
    return summed


@within
def expect_animals(m: Model, s: Steering, own: Particles, t: int) -> None:
    """Before any of their flows. The tape holds year t - 1."""
    size = len(m.states)
    for p in range(0, m.tape.years, WIDTH):
        expected_deviation(
            own.expected, m.tape.values, m.later[MEAN], p, s.centre[t], s.shares[t], s.freedom[t], size - s.classes
        )
        for i in range(size):
            put(own.deviations, (i, p), get(own.expected, (i, 0)))
        put(own.scales, p, get(own.expected, (size, 0)))


@within
def next_flow(m: Model, s: Steering, own: Particles, t: int, k: int, first_effect: int, stream: Array) -> int:
    """Returns where the next flow's `effects` begin."""
    values, effects, delta, flow, stop = m.tape.values, m.effects, own.deviations, own.flow, first_effect
    while stop < len(effects) and effects[stop, 0] == k:
        stop += 1
    for p in range(0, m.tape.years, WIDTH):
        scale, animals, each = get(own.scales, p), get(values, (m.flows[k, 1], p)), get(values, (m.flows[k, 2], p))
        put(flow, (ANIMALS, 0), animals)
        put(flow, (EACH, 0), each)
        put(flow, (PULL, 0), 0 - weighted_sum(s.pulls[t, k], delta, p) * scale)
        put(flow, (PRECISION, 0), s.precisions[t, k] * scale * scale)
        draw_flow(flow, m.dispersions[k], stream)
        put(values, (m.flows[k, 0], p), get(flow, (DRAWN, 0)))
        put(own.log_weights, p, get(own.log_weights, p) + get(flow, (LOG_RATIO, 0)))
        surprise = (get(flow, (DRAWN, 0)) - animals * each) * scale
        for e in range(first_effect, stop):
            i, effect = effects[e, 1], get(values, (effects[e, 2], p))
            put(delta, (i, p), get(delta, (i, p)) + surprise * effect * (1 / s.centre[t, i]))
    return stop


@within
def gather_animals(m: Model, own: Particles, t: int) -> None:
    """After their last flow."""
    for p in range(0, m.tape.years, WIDTH):
        for j in range(len(m.end)):
            put(own.history, (t, len(m.states) - len(m.end) + j, p), greater(get(m.tape.values, (m.end[j], p)), 0.0))
        for row in m.left:
            put(own.log_weights, p, below(get(m.tape.values, (row, p)), 0.0, -np.inf, get(own.log_weights, p)))


@within
def begin_other_states(m: Model, s: Steering, own: Particles, t: int, rows: Array) -> None:
    """Keeps their prior, which is in those `rows` of the tape, and starts their noise at the centre."""
    for p in range(0, m.tape.years, WIDTH):
        for i in range(len(m.states) - s.classes):
            put(own.prior, (MEAN, i, p), get(m.tape.values, (rows[MEAN, i], p)))
            put(own.prior, (SPREAD, i, p), sqrt(get(m.tape.values, (rows[SPREAD, i], p))))
        for a in range(len(m.moving)):
            i = m.moving[a]
            sd, distance = get(own.prior, (SPREAD, i, p)), s.centre[t, i] - get(own.prior, (MEAN, i, p))
            put(own.noise, (a, p), below(0.0, sd, greater(lesser(distance / sd, 30.0), -30.0), 0.0))


@within
def place(m: Model, s: Steering, own: Particles, t: int) -> None:
    """Puts the states that the particles' noise gives on the tape."""
    first, history = len(m.states) - s.classes, own.history[t]
    for p in range(0, m.tape.years, WIDTH):
        for i in range(first):
            put(history, (i, p), get(own.prior, (MEAN, i, p)))
        for a in range(len(m.moving)):
            i = m.moving[a]
            put(history, (i, p), get(history, (i, p)) + get(own.prior, (SPREAD, i, p)) * get(own.noise, (a, p)))
        for i in range(len(m.states)):
            put(m.tape.values, (m.states[i], p), get(history, (i, p)))
        for i in range(first):
            put(own.deviations, (i, p), get(history, (i, p)) - s.centre[t, i])


@within
def _inner_product(left: Array, right: Array) -> Any:
    summed = spread(0.0)
    for i in range(len(left)):
        summed = summed + get(left, (i, 0)) * get(right, (i, 0))
    return summed


@within
def _solve_transposed(roots: Array, p: int, vector: Array) -> None:
    for a in range(len(roots) - 1, -1, -1):
        rest = get(vector, (a, 0))
        for b in range(a + 1, len(roots)):
            rest = rest - get(roots, (b, a, p)) * get(vector, (b, 0))
        put(vector, (a, 0), rest / get(roots, (a, a, p)))


@leaf
def newton_step(m: Model, s: Steering, own: Particles, t: int) -> float:
    """Moves each particle's noise towards its most probable value, with that particle's own slopes.

    Returns the mean square of the steps, in sds.
    """
    values, size, moving, first = m.tape.values, len(m.states), m.moving, len(m.states) - s.classes
    expected, pulled, slopes, step, roots, sds = (
        own.expected,
        own.pulled,
        own.slopes,
        own.step,
        own.roots,
        own.prior[SPREAD],
    )
    ahead, observed, moved, is_last = s.ahead[t + 1], s.observed[t], 0.0, t + 1 == len(m.seen)
    for p in range(0, m.tape.years, WIDTH):
        if not is_last:
            expected_deviation(
                expected, values, m.later[MEAN], p, s.centre[t + 1], s.shares[t + 1], s.freedom[t + 1], first
            )
            for e in range(len(m.slopes)):
                a, i = m.slopes[e, 0], m.slopes[e, 1]
                slope = get(sds, (moving[a], p)) * get(values, (m.slopes[e, 2], p))
                put(
                    slopes,
                    (a, i, 0),
                    slope if i < first else slope * get(expected, (size, 0)) * (1 / s.centre[t + 1, i]),
                )
            put(expected, (size, 0), spread(1.0))
        square, longest = spread(0.0), spread(s.longest_step)
        for a in range(len(moving)):  # the gradient, the precision and its Cholesky factor, a row at a time
            sd = get(sds, (moving[a], p))
            rest = 0 - get(own.noise, (a, p)) - sd * weighted_sum(observed[moving[a]], own.deviations, p)
            if not is_last:
                for i in range(size + 1):
                    put(pulled, (i, 0), weighted_sum(ahead[i], slopes[a], 0))
                rest = rest - _inner_product(pulled, expected)
            for b in range(a + 1):
                entry = sd * get(sds, (moving[b], p)) * observed[moving[a], moving[b]]
                if not is_last:
                    entry = entry + _inner_product(pulled, slopes[b])
                for c in range(b):
                    entry = entry - get(roots, (a, c, p)) * get(roots, (b, c, p))
                put(roots, (a, b, p), sqrt(1 + greater(entry, 0.0)) if a == b else entry / get(roots, (b, b, p)))
                if b < a:
                    rest = rest - get(roots, (a, b, p)) * get(step, (b, 0))
            put(step, (a, 0), rest / get(roots, (a, a, p)))
            square = square + get(step, (a, 0)) * get(step, (a, 0))
        _solve_transposed(roots, p, step)
        for a in range(len(moving)):
            longest = greater(longest, magnitude(get(step, (a, 0))))
        for a in range(len(moving)):
            put(own.noise, (a, p), get(own.noise, (a, p)) + get(step, (a, 0)) * s.longest_step / longest)
        moved += total(lesser(square, 10.0))
    return moved / m.tape.years


@leaf
def draw_noise(own: Particles, wide_share: float, stream: Array) -> None:
    """From Laplace's approximation, as `newton_step` left it, and a share from a wider one."""
    drawn, moving = own.step, len(own.noise)
    for p in range(0, len(own.log_weights), WIDTH):
        fill_uniform(own.flow[0], stream)
        scale, determinant, square = below(get(own.flow, (0, 0)), wide_share, _WIDE, 1.0), spread(1.0), spread(0.0)
        for a in range(moving):
            fill_normal(drawn[a], stream)
            put(drawn, (a, 0), scale * get(drawn, (a, 0)))
            square, determinant = (
                square + get(drawn, (a, 0)) * get(drawn, (a, 0)),
                determinant * get(own.roots, (a, a, p)),
            )
        mixture = 1 - wide_share + wide_share / _WIDE**moving * exp(0.5 * (1 - 1 / _WIDE**2) * square)
        _solve_transposed(own.roots, p, drawn)
        for a in range(moving):
            noise = get(own.noise, (a, p)) + get(drawn, (a, 0))
            put(own.noise, (a, p), noise)
            square = square - noise * noise
        put(own.log_weights, p, get(own.log_weights, p) + 0.5 * square - log(determinant * mixture))
