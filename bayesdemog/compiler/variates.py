"""Exact binomial and Poisson draws, each from a distribution of its own.

They are most of a forecast's work. NumPy's samplers are built for many draws from one distribution, and spend their
time setting up for each new one; these methods need almost no set-up.
"""

from typing import Any

import numpy as np

from bayesdemog.compiler.kernels import leaf, open_leaf, within
from bayesdemog.compiler.random import split_mix
from bayesdemog.compiler.simd import WIDTH, below, floor, get, magnitude, put, spread, total
from bayesdemog.compiler.simd_functions import exp, log, log1p, sqrt
from bayesdemog.expression import Array

_LEAST_MEAN = 25  # for rejection, which is valid from 10 but until here slower than inversion
_TILE = 512  # draws whose scratch fits the nearest cache
_ENDLESS = 2.0**110
# Each run has random numbers of its own, so that under two scenarios it has the same luck.
_STRIDE = np.uint64((0x9E3779B97F4A7C15 << 16) % 2**64)
_TRIALS, _CHANCE, _FIRST, _SECOND, _DRAWN, _ROWS = range(6)  # of the scratch. Two are uniform numbers


@within
def _by_inversion(n: Any, p: Any, left: Any) -> Any:
    """The masses from 0 up are taken off the uniform number `left`."""
    odds, mass, drawn, k = p / (1 - p), exp(n * log1p(0 - p)), spread(0.0), 0.0
    while total(mass) > 1e-30:  # rounding may leave a little when the masses run out
        for _ in range(4):
            left, factor, k = left - mass, odds * (n - k) * (1 / (k + 1)), k + 1
            mass = below(0.0, left, mass * factor, 0.0)
            drawn = below(1e-30, mass, k, drawn)
    return drawn


@within
def _stirling_error(k: Any) -> Any:
    inverse = 1 / (k + 1)
    return inverse * (1 / 12 - inverse * inverse * (1 / 360 - inverse * inverse * (1 / 1260)))


@within
def _log_mass_ratio(k: Any, mode: Any, n: Any, p: Any) -> Any:
    """ln P(k) / P(mode), in a form that keeps its precision however large n is."""
    step, inverse, rest = k - mode, 1 / (mode + 1), n - mode + 1
    return (
        step * log(p / (1 - p) * rest * inverse)
        - (k + 0.5) * log1p(step * inverse)
        - (n - k + 0.5) * log1p((0 - step) / rest)
        + _stirling_error(mode) + _stirling_error(n - mode) - _stirling_error(k) - _stirling_error(n - k)
    )  # fmt: skip


@within
def _by_rejection(n: Any, p: Any, u: Any, v: Any) -> Any:
    """One try of Hörmann's (1993) transformed rejection, BTRS; -1 where it fails."""
    sd, edge, mode = sqrt(n * p * (1 - p)), 0.5 - magnitude(u - 0.5), floor((n + 1) * p)
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    # Proposals are made about the mode, since doubles near 10¹⁵ are coarse.
    k = mode + floor((2 * a / edge + b) * (u - 0.5) + (n * p - mode + 0.5))
    height = v * (2.83 * b + 5.1) * sd * edge * edge / (b * (a + b * edge * edge))
    return below(n, k, -1.0, below(log(height), _log_mass_ratio(k, mode, n, p), k, -1.0))


@leaf
def _draw(drawn: Array, trials: Array, chances: Array, state: Any, work: Array, waiting: Array, is_small: bool) -> None:
    """Those of the places `waiting`, each of the rarer outcome."""
    size, state = len(waiting), np.uint64(state)
    while size:
        for at in range(-(-size // WIDTH) * WIDTH):
            i = waiting[min(at, size - 1)]
            work[_TRIALS, at], work[_CHANCE, at] = trials[i], min(chances[i], 1 - chances[i])
            u, own = split_mix(state + np.uint64(i) * _STRIDE)
            work[_FIRST, at] = 1 - u if chances[i] > 0.5 else u
            if not is_small:
                work[_SECOND, at] = split_mix(own)[0]
        for at in range(0, size, WIDTH):
            n, p, u = get(work, (_TRIALS, at)), get(work, (_CHANCE, at)), get(work, (_FIRST, at))
            found = _by_inversion(n, p, u) if is_small else _by_rejection(n, p, u, get(work, (_SECOND, at)))
            put(work, (_DRAWN, at), found)
        failed, state = 0, split_mix(split_mix(state)[1])[1]
        for at in range(size):  # without a branch, since the processor could not predict one
            drawn[waiting[at]], waiting[failed] = work[_DRAWN, at], waiting[at]
            failed += work[_DRAWN, at] < 0
        size = failed


@open_leaf
def _fill(drawn: Array, trials: Array, chances: Array, state: Any, work: Array, places: Array) -> None:
    for first in range(0, len(trials), _TILE):
        last, small, large = min(first + _TILE, len(trials)), 0, 0
        for i in range(first, last):
            mean = trials[i] * min(chances[i], 1 - chances[i])
            places[0, small], places[1, large], drawn[i] = i, i, 0
            small += (mean > 0) & (mean < _LEAST_MEAN)
            large += mean >= _LEAST_MEAN
        for row in range(2):
            _draw(drawn, trials, chances, state, work, places[row, : large if row else small], row == 0)
        for i in range(first, last):
            drawn[i] = trials[i] - drawn[i] if chances[i] > 0.5 else drawn[i]


def binomials(trials: Any, probability: Any, rng: np.random.Generator) -> Array:
    """A probability is cut off at 0 and 1, and NaN counts as 0."""
    drawn = np.empty(np.broadcast_shapes(np.shape(trials), np.shape(probability)), dtype=np.int64)
    n, p = (np.full(drawn.shape, x, dtype=float).reshape(-1) for x in (trials, probability))
    work, places = np.empty((_ROWS, _TILE)), np.empty((2, _TILE), dtype=np.uint32)
    _fill(drawn.reshape(-1), n, p, np.uint64(rng.bit_generator.random_raw()), work, places)
    return drawn


def poissons(mean: Array, rng: np.random.Generator) -> Array:
    """The binomial limit. Up to a mean of 10¹⁵, no probability differs by as much as rounding."""
    return binomials(_ENDLESS, mean / _ENDLESS, rng)
