"""Random numbers in kernels. A `stream` is an array of one number, so that each draw of a fit can have its own."""

import numpy as np

from bayesdemog.engines.compiler.kernels import leaf, within
from bayesdemog.engines.compiler.simd import WIDTH, get, put
from bayesdemog.engines.compiler.simd_functions import log, sine, sqrt
from bayesdemog.expression import Array
from bayesdemog.simulation.variates import split_mix


def new_streams(rng: np.random.Generator, count: int) -> Array:
    return rng.integers(0, 2**64, (count, 1), dtype=np.uint64)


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
