"""Random numbers in kernels. A `stream` is an array of one number, so that each draw of a fit can have its own."""

from typing import Any

import numpy as np

from bayesdemog.compiler.kernels import leaf, within
from bayesdemog.compiler.simd import WIDTH, get, put
from bayesdemog.compiler.simd_functions import log, sine, sqrt
from bayesdemog.expression import Array


def new_streams(rng: np.random.Generator, count: int) -> Array:
    return rng.integers(0, 2**64, (count, 1), dtype=np.uint64)


@within
def split_mix(state: Any) -> tuple[float, Any]:
    """SplitMix64, strictly inside (0, 1). A call into NumPy's generator would cost as much as the rest of a draw."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    z = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52, state


@within
def uniform(stream: Array) -> float:
    value, stream[0] = split_mix(stream[0])
    return value


@leaf
def fill_uniform(out: Array, stream: Array) -> None:
    for i in range(len(out)):
        out[i] = uniform(stream)


@leaf
def fill_normal(out: Array, stream: Array) -> None:
    """By Box and Muller's method. `out` must be padded."""
    for i in range(0, len(out), WIDTH):
        fill_uniform(out[i : i + WIDTH], stream)
        radius = sqrt(-2 * log(get(out, i)))
        fill_uniform(out[i : i + WIDTH], stream)
        put(out, i, radius * sine(np.pi * (get(out, i) - 0.5)))
