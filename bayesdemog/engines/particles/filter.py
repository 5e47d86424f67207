"""A particle filter of the true model: whole animals, and normal steps of any other states.

The `proposals` are steered by later data. The weights are true probabilities over those of the proposals, times the
steering's opinion of the years to come, which the next year takes back. So the estimate of the likelihood has no bias,
however poor the steering (Guarniero, Johansen and Lee 2017).
"""

import numpy as np

from bayesdemog.compiler.kernels import inlined, leaf, within
from bayesdemog.compiler.random import uniform
from bayesdemog.compiler.simd import WIDTH, below, get, put, spread, total
from bayesdemog.compiler.simd_functions import exp
from bayesdemog.compiler.tape import PARAMETERS, STATES, run
from bayesdemog.engines.particles import proposals
from bayesdemog.engines.particles.model import BEFORE_FLOWS, FIRST_FLOW, MEAN, TERMS, Model, Particles
from bayesdemog.engines.particles.proposals import expected_deviation, weighted_sum
from bayesdemog.engines.particles.steering import Steering
from bayesdemog.evidence.families import IMPOSSIBLE
from bayesdemog.expression import Array

_NEWTON_STEPS = 5
_RESAMPLING_SHARE = 0.6
_WIDE_SHARE, _FLATTENING = 0.15, 0.3  # when fully defensive


@within
def _tilted(history: Array, p: int, centre: Array, tilt: Array) -> float:
    summed = 0.0
    for i in range(len(tilt)):
        if tilt[i]:
            summed += tilt[i] * (np.log(max(history[i, p], 0.5)) - centre[i])
    return summed


@leaf
def _weigh(m: Model, s: Steering, own: Particles, t: int) -> tuple[float, float]:
    """Adds the year's observations to the weights, and scales them to a mean of 1. Returns ln of the scale, and ESS."""
    values, count, weights, size, expected = m.tape.values, m.tape.years, own.log_weights, len(m.states), own.expected
    for p in range(0, count, WIDTH):
        weight, opinion = get(weights, p) - get(own.opinions, p), spread(0.0)
        for k in range(len(m.terms)):
            if m.seen[t, k] and m.terms[k] >= 0:
                density = get(values, (m.terms[k], p))
                weight = weight + below(IMPOSSIBLE / 2, density, density, -np.inf)
        if t + 1 < len(m.seen):
            expected_deviation(
                expected, values, m.later[MEAN], p, s.centre[t + 1], s.shares[t + 1], s.freedom[t + 1], size - s.classes
            )
            put(expected, (size, 0), spread(1.0))
            for i in range(size + 1):
                opinion = opinion - 0.5 * get(expected, (i, 0)) * weighted_sum(s.ahead[t + 1, i], expected, 0)
        put(own.opinions, p, opinion)
        put(weights, p, below(weight + opinion, np.inf, weight + opinion, -np.inf))  # NaN too
    highest, summed, squares = -np.inf, 0.0, 0.0
    for p in range(count):
        highest = max(highest, weights[p])
    for p in range(0, count, WIDTH):
        weight = exp(get(weights, p) - highest)
        summed, squares = summed + total(weight), squares + total(weight * weight)
    log_mean = highest + np.log(summed / count)
    for p in range(0, count, WIDTH):
        put(weights, p, get(weights, p) - log_mean)
    return log_mean, summed * summed / squares


@leaf
def _resample(own: Particles, t: int, power: float, stream: Array) -> None:
    """Systematic resampling of `parents`, by that power of the weights. The rest of each weight is carried on."""
    count, chances, mean = len(own.log_weights), own.scales, 0.0
    for p in range(0, count, WIDTH):
        put(chances, p, exp(power * get(own.log_weights, p)))
        mean += total(get(chances, p)) / count
    parent, edge = -1, -uniform(stream)
    for p in range(count):
        while edge <= p and parent < count - 1:
            parent += 1
            edge += chances[parent] / mean
        own.parents[t, p] = parent
    log_mean = np.log(mean)
    for p in range(count):  # the next year would take back the opinion, so that is done here
        parent = own.parents[t, p]
        chances[p] = (1 - power) * own.log_weights[parent] + log_mean - own.opinions[parent]
    for p in range(count):
        own.log_weights[p], own.opinions[p] = chances[p], 0.0


@inlined
def run_filter(
    m: Model,
    s: Steering,
    own: Particles,
    position: Array,
    trajectory: Array,
    tilt: Array,
    defensive: float,
    stream: Array,
    path: Array,
    window: Array,
) -> float:
    """ln of the estimated likelihood. `path` (year × state) gets a history, drawn by the weights.

    `tilt` is the slope by ln n of terms that the caller will add for that history. It only guides the particles.
    `defensive`, from 0 to 1, mixes in a wider proposal, for histories that the steering thinks unlikely. That adds a
    little noise to every estimate, and prevents the rare huge one.

    The `window` has the year whose state `path` gives, or -1, and the last year to filter. Unless that makes all the
    years, no history is drawn, and the steering's opinion and the tilt stand for what is left out.
    """
    tape, values, count, (years, size), log_estimate = m.tape, m.tape.values, m.tape.years, path.shape, 0.0
    for p in range(count):
        own.log_weights[p] = own.opinions[p] = 0.0
    for a in range(len(m.positions)):
        values[m.positions[a], 0] = position[a]
    for t in range(max(window[0], 0), window[1] + 1):
        if t and t != window[0]:
            run(tape, np.int64(BEFORE_FLOWS), np.int64(BEFORE_FLOWS))
            proposals.expect_animals(m, s, own, t)
            effect = np.int64(0)
            for k in range(len(m.flows)):
                effect = proposals.next_flow(m, s, own, t, k, effect, stream)
                run(tape, FIRST_FLOW + k, FIRST_FLOW + k)
            proposals.gather_animals(m, own, t)
            proposals.begin_other_states(m, s, own, t, m.later)
        for c in range(len(m.columns)):
            values[m.columns[c], 0] = m.table[t, c]
        for g in range(len(m.given)):
            values[m.given[g], 0] = position[len(m.positions) + g * years + t]
        run(tape, np.int64(PARAMETERS), np.int64(PARAMETERS))
        if t == window[0]:
            for i in range(size):
                for p in range(count):
                    values[m.states[i], p] = path[t, i] if i < size - s.classes else np.rint(np.exp(path[t, i]))
            run(tape, np.int64(STATES), np.int64(STATES))
            continue
        if not t:
            proposals.first_animals(m, s, own, stream)
            proposals.begin_other_states(m, s, own, t, m.opening)
        steps = _NEWTON_STEPS if len(m.moving) else 0
        while True:
            proposals.place(m, s, own, t)
            run(tape, np.int64(STATES), np.int64(STATES))
            if not steps:
                break
            steps = 0 if proposals.newton_step(m, s, own, t) < 1 else steps - 1
            if not steps:
                proposals.draw_noise(own, _WIDE_SHARE * defensive, stream)
        is_seen = is_tilted = False
        for k in range(len(m.terms)):
            is_seen |= m.seen[t, k]
        if is_seen:
            run(tape, np.int64(BEFORE_FLOWS), np.int64(TERMS))
        for i in range(size):
            is_tilted |= tilt[t, i] != 0
        for p in range(count if is_tilted else 0):
            own.log_weights[p] += _tilted(own.history[t], p, trajectory[t], tilt[t])
        log_mean, effective = _weigh(m, s, own, t)
        if np.isnan(log_mean):
            return -np.inf
        log_estimate += log_mean
        for p in range(count):
            own.parents[t, p] = p
        if effective < _RESAMPLING_SHARE * count or t == years - 1:
            _resample(own, t, 1 - _FLATTENING * defensive if t < years - 1 else 1.0, stream)
            for i in range(size):
                for p in range(count):
                    values[m.states[i], p] = own.history[t, i, own.parents[t, p]]
            run(tape, np.int64(STATES), np.int64(STATES))
    if window[1] - window[0] < years:
        return log_estimate
    p = int(uniform(stream) * count)
    for t in range(years - 1, -1, -1):
        p = own.parents[t, p]
        log_estimate -= _tilted(own.history[t], p, trajectory[t], tilt[t])
        for i in range(size):
            path[t, i] = own.history[t, i, p] if i < size - s.classes else np.log(max(own.history[t, i, p], 1e-300))
    return log_estimate
