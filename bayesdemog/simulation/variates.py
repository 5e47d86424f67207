"""Exact binomial and Poisson draws, each from a distribution of its own.

They are most of a forecast's work. NumPy's samplers are built for many draws from one distribution, and spend their
time setting up for each new one; these methods need almost no set-up.
"""

import math
from typing import Any

import numba
import numpy as np

from bayesdemog.compilation import cached
from bayesdemog.expression import Array

_kernel = cached(numba.njit, nogil=True)
_inlined = numba.njit(error_model="numpy", inline="always")

_LEAST_MEAN = 40  # for rejection, which is valid from 10 but until here slower than inversion
_NEAR_MODE = 15
_TILE = 256
_ENDLESS = 2.0**110
# Each run has random numbers of its own, so that under two scenarios it has the same luck.
_STRIDE = np.uint64((0x9E3779B97F4A7C15 << 16) % 2**64)


@_inlined
def split_mix(state: Any) -> tuple[float, Any]:
    """SplitMix64, strictly inside (0, 1). A call into NumPy's generator would cost as much as the rest of a draw."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    z = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52, state


@_inlined
def _chances_of_none(none: Array, trials: Array, probabilities: Array, size: int) -> None:
    for i in range(size):
        power, factor, bits = 1.0, 1 - probabilities[i], int(min(trials[i], 256))
        for bit in range(8):  # by squaring, which is several times as fast as exp and log
            power *= factor if bits >> bit & 1 else 1.0
            factor *= factor
        none[i] = power
    for i in range(size):
        if trials[i] >= 256:
            none[i] = math.exp(trials[i] * math.log1p(-probabilities[i]))


@_inlined
def _by_inversion(work: Array, size: int) -> None:
    """Many searches in step, which the processor does several at a time.

    The first three rows of `work` are trials, probabilities and uniform numbers. The last gets the draws.
    """
    trials, odds, left, mass, drawn = work[0], work[1], work[2], work[3], work[4]
    _chances_of_none(mass, trials, odds, size)
    for i in range(size):
        odds[i], drawn[i] = odds[i] / (1 - odds[i]), 0.0
    k, searching = 0.0, size
    while searching:
        searching, share = 0, 1 / (k + 1)
        for i in range(size):
            left[i] -= mass[i]
            following = mass[i] * odds[i] * (trials[i] - k) * share
            goes_on = (left[i] > 0) & (following > 1e-30)  # rounding may leave a little when the masses run out
            mass[i] = following if goes_on else 0.0
            drawn[i] += goes_on
            searching += goes_on
        k += 1


@_kernel
def _stirling_error(k: float) -> float:
    x = k + 1
    if k < 10:
        return math.lgamma(x) - (k + 0.5) * math.log(x) + x - 0.5 * math.log(2 * math.pi)
    return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x


@_kernel
def _is_under_mass(height: float, k: float, mode: float, n: float, p: float) -> bool:
    """Whether height ≤ P(k) / P(mode), in forms that keep their precision however large n is."""
    step, distance, odds = k - mode, abs(k - mode), p / (1 - p)
    if distance <= _NEAR_MODE:
        above, below, first = 1.0, 1.0, min(k, mode)
        for i in range(int(distance)):
            above *= odds * (n - first - i)
            below *= first + i + 1
        return height * below <= above if step > 0 else height * above <= below
    level, precision = math.log(height), 1 / (n * p * (1 - p))
    # The normal curve and a bound on its error (Kachitvichyanukul and Schmeiser 1988) nearly always decide.
    excess = level + 0.5 * step * step * precision
    error = distance * precision * (((distance / 3 + 0.625) * distance + 1 / 6) * precision + 0.5)
    if abs(excess) > error and (distance + 1) * precision < 0.5:
        return excess < 0
    return level <= (
        step * math.log(odds * (n - mode + 1) / (mode + 1))
        - (k + 0.5) * math.log1p(step / (mode + 1))
        - (n - k + 0.5) * math.log1p(-step / (n - mode + 1))
        + _stirling_error(mode) + _stirling_error(n - mode) - _stirling_error(k) - _stirling_error(n - k)
    )  # fmt: skip


@_inlined
def _by_rejection(n: float, p: float, state: Any) -> tuple[float, Any]:
    """Hörmann's (1993) transformed rejection with a squeeze, BTRS."""
    sd = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    mode = np.floor((n + 1) * p)
    shift = n * p - mode + 0.5  # proposals are made about the mode, since doubles near 10¹⁵ are coarse
    while True:
        u, state = split_mix(state)
        v, state = split_mix(state)
        edge = 0.5 - abs(u - 0.5)
        k = mode + np.floor((2 * a / edge + b) * (u - 0.5) + shift)
        if edge >= 0.07 and v * b <= 0.92 * b - 4.2:
            return k, state
        height = v * (2.83 * b + 5.1) * sd * edge * edge / (b * (a + b * edge * edge))
        if 0 <= k <= n and _is_under_mass(height, k, mode, n, p):
            return k, state


@_kernel
def _fill(drawn: Array, trials: Array, probabilities: Array, state: Any, work: Array, places: Array) -> None:
    for first in range(0, len(trials), _TILE):
        last, small, large = min(first + _TILE, len(trials)), 0, 0
        for i in range(first, last):  # sorted without a branch, since the processor could not predict one
            n, rarer = trials[i], min(probabilities[i], 1 - probabilities[i])
            work[0, small], work[1, small], places[0, small], places[1, large], drawn[i] = n, rarer, i, i, 0
            small += (n * rarer > 0) & (n * rarer < _LEAST_MEAN)
            large += n * rarer >= _LEAST_MEAN
        for at in range(small):
            i = places[0, at]
            u, _ = split_mix(state + np.uint64(i) * _STRIDE)
            work[2, at] = 1 - u if probabilities[i] > 0.5 else u
        _by_inversion(work, small)
        for at in range(small):
            drawn[places[0, at]] = work[4, at]
        for at in range(large):
            i = places[1, at]
            own = state + np.uint64(i) * _STRIDE
            drawn[i], _ = _by_rejection(trials[i], min(probabilities[i], 1 - probabilities[i]), own)
        for i in range(first, last):
            drawn[i] = trials[i] - drawn[i] if probabilities[i] > 0.5 else drawn[i]


def binomials(trials: Any, probability: Any, rng: np.random.Generator) -> Array:
    """A probability is cut off at 0 and 1, and NaN counts as 0."""
    drawn = np.empty(np.broadcast_shapes(np.shape(trials), np.shape(probability)), dtype=np.int64)
    n, p = (np.full(drawn.shape, x, dtype=float).reshape(-1) for x in (trials, probability))
    work, places = np.empty((5, _TILE)), np.empty((2, _TILE), dtype=np.int64)  # allocating in a kernel compiles slowly
    _fill(drawn.reshape(-1), n, p, np.uint64(rng.bit_generator.random_raw()), work, places)
    return drawn


def poissons(mean: Array, rng: np.random.Generator) -> Array:
    """The binomial limit. Up to a mean of 10¹⁵, no probability differs by as much as rounding."""
    return binomials(_ENDLESS, mean / _ENDLESS, rng)
