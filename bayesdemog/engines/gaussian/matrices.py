"""Small matrices with padded rows: alone, or stacked in one array and named by their indices.

At these sizes an allocation or a call to BLAS costs several times the arithmetic.
"""

import numpy as np

from bayesdemog.compiler.kernels import leaf, within
from bayesdemog.compiler.simd import WIDTH, get, put, spread, total, turn_tile
from bayesdemog.expression import Array


@within
def dot(x: Array, y: Array) -> float:
    summed = spread(0.0)
    for j in range(0, len(x), WIDTH):
        summed = summed + get(x, j) * get(y, j)
    return total(summed)


@within
def set_zero(out: Array) -> None:
    for j in range(0, len(out), WIDTH):
        put(out, j, spread(0.0))


@within
def set_scaled(out: Array, scale: float, x: Array) -> None:
    for j in range(0, len(out), WIDTH):
        put(out, j, scale * get(x, j))


@within
def add_scaled(out: Array, scale: float, x: Array) -> None:
    for j in range(0, len(out), WIDTH):
        put(out, j, get(out, j) + scale * get(x, j))


@within
def combine(out: Array, start: Array, weights: Array, matrix: Array) -> None:
    """out = start + weights' matrix."""
    for j in range(0, len(out), WIDTH):
        summed = get(start, j)
        for i in range(len(matrix)):
            summed = summed + weights[np.uint64(i)] * get(matrix, (i, j))
        put(out, j, summed)


@within
def transpose_square(out: Array, matrix: Array) -> None:
    for i in range(0, len(matrix), WIDTH):
        for j in range(0, len(matrix), WIDTH):
            turn_tile(out, matrix, i, j)


@within
def symmetrise(out: Array, matrix: Array, spare: Array) -> None:
    """Rounding errors that are not symmetric would grow over the years. The last two must be square."""
    transpose_square(spare, matrix)
    for i in range(len(out)):
        for j in range(0, out.shape[1], WIDTH):
            put(out, (i, j), 0.5 * (get(matrix, (i, j)) + get(spare, (i, j))))


@within
def add_outer(out: Array, scale: float, x: Array, y: Array) -> None:
    """out += scale × x y'."""
    for j in range(0, out.shape[1], WIDTH):
        strip = scale * get(y, j)
        for i in range(len(out)):
            put(out, (i, j), get(out, (i, j)) + x[np.uint64(i)] * strip)


@within
def subtract_eight_outers(out: Array, x: Array, y: Array) -> None:
    """out -= x'y, over their first eight rows. Those of y stay in registers, and each of `out` is touched once."""
    for j in range(0, out.shape[1], WIDTH):
        a, b, c, d = get(y, (0, j)), get(y, (1, j)), get(y, (2, j)), get(y, (3, j))
        e, f, g, h = get(y, (4, j)), get(y, (5, j)), get(y, (6, j)), get(y, (7, j))
        for row in range(len(out)):
            i = np.uint64(row)
            rest = get(out, (i, j)) - x[0, i] * a - x[1, i] * b - x[2, i] * c - x[3, i] * d
            put(out, (i, j), rest - x[4, i] * e - x[5, i] * f - x[6, i] * g - x[7, i] * h)


@within
def copy_matrix(out: Array, matrix: Array) -> None:
    for i in range(len(out)):
        for j in range(0, out.shape[1], WIDTH):
            put(out, (i, j), get(matrix, (i, j)))


@within
def multiply(out: Array, left: Array, right: Array, turned: bool, scale: float, kept: bool) -> None:
    """out = scale × left right, with left' if `turned`, plus what out held if `kept`. It must be neither of them."""
    size, zero = len(out), spread(0.0)
    for top in range(0, size, 4):  # four rows share each load; the last ones may be the same row
        a, b, c, d = (
            np.uint64(top),
            np.uint64(min(top + 1, size - 1)),
            np.uint64(min(top + 2, size - 1)),
            np.uint64(min(top + 3, size - 1)),
        )
        for j in range(0, out.shape[1], WIDTH):
            A = B = C = D = zero
            if kept:
                A, B, C, D = get(out, (a, j)), get(out, (b, j)), get(out, (c, j)), get(out, (d, j))
            for depth in range(len(right)):
                k, strip = np.uint64(depth), scale * get(right, (depth, j))
                w, x, y, z = (
                    (left[k, a], left[k, b], left[k, c], left[k, d])
                    if turned
                    else (left[a, k], left[b, k], left[c, k], left[d, k])
                )
                A, B, C, D = A + w * strip, B + x * strip, C + y * strip, D + z * strip
            put(out, (a, j), A)
            put(out, (b, j), B)
            put(out, (c, j), C)
            put(out, (d, j), D)


@leaf
def product(stack: Array, out: int, left: int, right: int) -> None:
    """out = left right."""
    multiply(stack[out], stack[left], stack[right], np.bool_(False), 1.0, np.bool_(False))


@leaf
def cross(stack: Array, out: int, left: int, right: int) -> None:
    """out = left' right."""
    multiply(stack[out], stack[left], stack[right], np.bool_(True), 1.0, np.bool_(False))


@leaf
def add_cross(stack: Array, out: int, scale: float, left: int, right: int) -> None:
    """out += scale × left' right."""
    multiply(stack[out], stack[left], stack[right], np.bool_(True), scale, np.bool_(True))


@leaf
def clear(stack: Array, matrix: int) -> None:
    for i in range(stack.shape[1]):
        set_zero(stack[matrix, i])


@leaf
def transpose(stack: Array, out: int, matrix: int, size: int) -> None:
    for i in range(size):
        for j in range(size):
            stack[out, j, i] = stack[matrix, i, j]


@leaf
def lower_root(stack: Array, root: int, matrix: int, size: int, added: float) -> None:
    """L, for LL' = the leading block of a matrix that may be singular, with `added` on its diagonal."""
    for j in range(size):
        rest = stack[matrix, j, j] + added
        for k in range(j):
            rest -= stack[root, j, k] ** 2
        pivot = stack[root, j, j] = 0.0 if rest <= 1e-13 * stack[matrix, j, j] and not added else np.sqrt(rest)
        share = 1 / pivot if pivot else 0.0
        for i in range(j + 1, size):
            rest = stack[matrix, i, j]
            for k in range(j):
                rest -= stack[root, i, k] * stack[root, j, k]
            stack[root, i, j] = rest * share


@leaf
def invert_lower(stack: Array, inverse: int, root: int, size: int) -> None:
    for i in range(size):
        share = stack[inverse, i, i] = 1 / stack[root, i, i]
        for j in range(i):
            summed = 0.0
            for k in range(j, i):
                summed += stack[root, i, k] * stack[inverse, k, j]
            stack[inverse, i, j] = -summed * share
