"""One draw of NUTS that halves a step wherever the posterior is too sharp for it (WALNUTS; Bou-Rabee et al. 2025).

Vague priors allow corners, such as cycling populations or almost exact counts, that are thirty times as sharp as the
rest. A single step size either diverges there or crawls everywhere else.
"""

from typing import NamedTuple

import numpy as np

from bayesdemog.compiler.kernels import inlined, leaf
from bayesdemog.compiler.random import fill_normal, uniform
from bayesdemog.engines.gaussian.matrices import add_scaled, combine, dot, set_scaled
from bayesdemog.engines.nuts.target import Target, log_density
from bayesdemog.expression import Array

_TOLERANCE = 0.8  # of the energy's range within a step
_HALVINGS, _DOUBLINGS = 10, 10
_DIVERGENCE = 1000.0
POSITION, MOMENTUM, GRADIENT, ENERGY = range(4)  # the rows of a point, in the coordinates of the axes
TOTAL, DENSITY, SLOPED = range(3)  # the row of energy has that, the log density, and whether the gradient is known
FIRST, LAST, CHOSEN = range(3)  # the points of an orbit, in the order in which they were reached


class Statistics(NamedTuple):
    diverging: bool
    reached_max_treedepth: bool
    n_steps: int  # evaluations of the density
    unhalved: float  # the share of steps


@leaf
def copy_point(target: Array, source: Array) -> None:
    for row in range(ENERGY + 1):
        for i in range(source.shape[1]):
            target[row, i] = source[row, i]


@inlined
def measure(target: Target, position: Array, axes: Array, point: Array) -> None:
    """Gives the `point` the log density and its gradient."""
    density, slopes = log_density(position, target.parts, target.part_map, np.bool_(True))
    gradient = np.zeros(len(position))
    for i in range(len(slopes)):
        gradient[i] = slopes[i]
    for i in range(len(axes)):
        point[GRADIENT, i] = dot(axes[i], gradient)
    point[ENERGY, DENSITY], point[ENERGY, SLOPED] = density, 1.0


@inlined
def _leapfrog(
    target: Target, origin: Array, axes: Array, start: Array, end: Array, time: float, steps: int, tolerance: float
) -> int:
    """Fills the point `end`. Returns the steps taken, negated if it gave up since the energy ranged too widely.

    In place of h/2 and h it takes tan(h/2) and sin h, which follow a standard normal exactly. So a step can be as long
    as the axes are good, however many there are.
    """
    kick, drift, position = np.tan(time / steps / 2), np.sin(time / steps), np.empty(len(origin))
    lowest = highest = start[ENERGY, TOTAL]
    copy_point(end, start)
    for taken in range(1, steps + 1):
        add_scaled(end[MOMENTUM], kick, end[GRADIENT])
        add_scaled(end[POSITION], drift, end[MOMENTUM])
        set_scaled(position, 1.0, origin)
        for i in range(len(axes)):  # row by row, since many axes outgrow the cache
            add_scaled(position, end[POSITION, i], axes[i])
        measure(target, position, axes, end)
        add_scaled(end[MOMENTUM], kick, end[GRADIENT])
        energy = 0.5 * dot(end[MOMENTUM], end[MOMENTUM]) - end[ENERGY, DENSITY]
        end[ENERGY, TOTAL], lowest, highest = energy, min(lowest, energy), max(highest, energy)
        if np.isnan(energy) or highest - lowest > tolerance:
            return -taken
    return steps


@leaf
def _turns_back(a: Array, b: Array, time: float) -> bool:
    along_a = dot(b[POSITION], a[MOMENTUM]) - dot(a[POSITION], a[MOMENTUM])
    along_b = dot(b[POSITION], b[MOMENTUM]) - dot(a[POSITION], b[MOMENTUM])
    return time * along_a < 0 or time * along_b < 0


@leaf
def _join(orbits: Array, log_weights: Array, top: int, time: float, stream: Array) -> bool:
    """Appends the top orbit to the one beneath, and says whether that now turns back."""
    near, far = orbits[top - 1], orbits[top]
    # The last two pairs catch an orbit that has come full circle, as in Stan.
    turned = _turns_back(near[FIRST], far[LAST], time)
    turned |= _turns_back(near[FIRST], far[FIRST], time) or _turns_back(near[LAST], far[LAST], time)
    joined = np.logaddexp(log_weights[top - 1], log_weights[top])
    # The whole orbit favours its newer half.
    if np.log(uniform(stream)) < log_weights[top] - (log_weights[0] if top == 1 else joined):
        copy_point(near[CHOSEN], far[CHOSEN])
    copy_point(near[LAST], far[LAST])
    log_weights[top - 1] = joined
    return turned


@inlined
def transition(target: Target, position: Array, here: Array, axes: Array, step: float, stream: Array) -> Statistics:
    """Moves `position` (padded) along `axes` (direction × padded position), which should be about one sd long.

    The point `here` is that of the position, and stays so.
    """
    orbits, log_weights = np.zeros((_DOUBLINGS + 2, 3, 4, len(position))), np.zeros(_DOUBLINGS + 2)
    whole, spare = orbits[0], np.zeros((4, len(position)))
    density, start = here[ENERGY, DENSITY], whole[CHOSEN]
    if not here[ENERGY, SLOPED]:
        measure(target, position, axes, here)
    fill_normal(spare[0], stream)
    for i in range(len(axes)):
        start[MOMENTUM, i], start[GRADIENT, i] = spare[0, i], here[GRADIENT, i]
    start[ENERGY, TOTAL], start[ENERGY, DENSITY] = 0.5 * dot(start[MOMENTUM], start[MOMENTUM]) - density, density
    start[ENERGY, SLOPED] = 1.0
    copy_point(whole[FIRST], start)
    copy_point(whole[LAST], start)
    log_weights[0], time, gradients, steps, unhalved = -start[ENERGY, TOTAL], step, 0, 0, 0
    diverged = ended = False
    for doublings in range(_DOUBLINGS):
        if uniform(stream) < 0.5:
            copy_point(spare, whole[FIRST])
            copy_point(whole[FIRST], whole[LAST])
            copy_point(whole[LAST], spare)
            time = -time
        top = np.int64(0)
        for number in range(1, 2**doublings + 1):
            before, point = orbits[top, LAST], orbits[top + 1, LAST]
            # Halve until the step holds. The way back must then need as many halvings, or the orbit would depend on
            # where it began.
            halvings, needed = 0, -1
            while not ended and halvings != needed:
                back, tolerance = needed >= 0, _TOLERANCE if halvings < _HALVINGS else _DIVERGENCE
                a, b = (point, spare) if back else (before, point)
                taken = _leapfrog(target, position, axes, a, b, -time if back else time, 1 << halvings, tolerance)
                gradients += abs(taken)
                if taken > 0 and not back:
                    halvings, needed = 0, halvings
                else:
                    diverged = taken < 0 and halvings == _HALVINGS
                    ended, halvings = diverged or taken > 0, halvings + 1
            steps, unhalved = steps + 1, unhalved + (needed == 0)
            top += 1
            copy_point(orbits[top, FIRST], point)
            copy_point(orbits[top, CHOSEN], point)
            log_weights[top], pairs = -point[ENERGY, TOTAL], number
            while not ended and pairs % 2 == 0:
                ended, top, pairs = _join(orbits, log_weights, top, time, stream), top - 1, pairs // 2
            if ended:
                break
        ended = ended or _join(orbits, log_weights, top, time, stream)
        if ended:
            break
    chosen = whole[CHOSEN]
    combine(position, position, chosen[POSITION], axes)
    copy_point(here, chosen)
    return Statistics(diverged, not ended, gradients, unhalved / steps)
