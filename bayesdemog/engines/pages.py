"""Small square matrices, kept as the pages of one array and named by their numbers.

At these sizes an allocation, a view or a call to BLAS costs several times the arithmetic. Pages are padded with zeros
to a multiple of four, so that a product can be done in whole vector registers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayesdemog.engines.tape import leaf
from bayesdemog.expression import Array

_LANES = 4


def empty_pages(count: int, size: int) -> Array:
    width = -(-size // _LANES) * _LANES
    return np.zeros((count, width, width))


def _build_product(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Four rows of four columns at a time. Numba vectorises only long loops, so this writes the vectors itself."""
    book = context.make_array(signature.args[0])(context, builder, arguments[0])
    out, left, right, turned, scale, kept = arguments[1:]
    width, vector, flags = builder.extract_value(book.shape, 1), ir.VectorType(ir.DoubleType(), _LANES), ("contract",)

    def at(page: Any, offset: Any) -> Any:
        return builder.gep(book.data, [builder.add(builder.mul(page, builder.mul(width, width)), offset)])

    def lanes(page: Any, row: Any, column: Any) -> Any:
        return builder.bitcast(at(page, builder.add(builder.mul(row, width), column)), vector.as_pointer())

    def spread(value: Any) -> Any:
        first = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _LANES)(None))

    def blocks() -> Any:
        return cgutils.for_range_slice(builder, width.type(0), width, width.type(_LANES))

    by_row, by_depth = builder.select(turned, width.type(1), width), builder.select(turned, width, width.type(1))
    sums = [cgutils.alloca_once(builder, vector) for _ in range(_LANES)]
    with blocks() as (top, _), blocks() as (column, _):
        rows = [builder.add(top, width.type(i)) for i in range(_LANES)]
        for summed in sums:
            builder.store(vector(None), summed)
        with cgutils.for_range(builder, width) as depth:
            strip = builder.load(lanes(right, depth.index, column), align=8)
            for row, summed in zip(rows, sums, strict=True):
                entry = at(left, builder.add(builder.mul(row, by_row), builder.mul(depth.index, by_depth)))
                term = builder.fmul(spread(builder.load(entry)), strip, flags=flags)
                builder.store(builder.fadd(builder.load(summed), term, flags=flags), summed)
        for row, summed in zip(rows, sums, strict=True):
            before = builder.select(kept, builder.load(lanes(out, row, column), align=8), vector(None))
            scaled = builder.fmul(spread(scale), builder.load(summed))
            builder.store(builder.fadd(before, scaled), lanes(out, row, column), align=8)
    return context.get_dummy_value()


@intrinsic
def _multiply(_: Any, book: Any, out: Any, left: Any, right: Any, turned: Any, scale: Any, kept: Any) -> Any:
    return types.void(book, *[types.int64] * 3, types.boolean, types.float64, types.boolean), _build_product


@leaf
def product(book: Array, out: int, left: int, right: int) -> None:
    """out = left right. Here and below, `out` must be neither of the others."""
    _multiply(book, out, left, right, False, 1.0, False)  # type: ignore[call-arg]


@leaf
def cross(book: Array, out: int, left: int, right: int) -> None:
    """out = left' right."""
    _multiply(book, out, left, right, True, 1.0, False)  # type: ignore[call-arg]


@leaf
def add_cross(book: Array, out: int, scale: float, left: int, right: int) -> None:
    """out += scale × left' right."""
    _multiply(book, out, left, right, True, scale, True)  # type: ignore[call-arg]


@leaf
def clear(book: Array, page: int) -> None:
    for i in range(book.shape[1]):
        for j in range(book.shape[2]):
            book[page, i, j] = 0.0


@leaf
def transpose(book: Array, out: int, page: int, size: int) -> None:
    for i in range(size):
        for j in range(size):
            book[out, j, i] = book[page, i, j]


@leaf
def lower_root(book: Array, root: int, page: int, size: int, added: float) -> None:
    """L, for LL' = the leading block of a page that may be singular, with `added` on its diagonal."""
    for j in range(size):
        rest = book[page, j, j] + added
        for k in range(j):
            rest -= book[root, j, k] ** 2
        pivot = book[root, j, j] = 0.0 if rest <= 1e-13 * book[page, j, j] and not added else np.sqrt(rest)
        share = 1 / pivot if pivot else 0.0
        for i in range(j + 1, size):
            rest = book[page, i, j]
            for k in range(j):
                rest -= book[root, i, k] * book[root, j, k]
            book[root, i, j] = rest * share


@leaf
def invert_lower(book: Array, inverse: int, root: int, size: int) -> None:
    for i in range(size):
        share = book[inverse, i, i] = 1 / book[root, i, i]
        for j in range(i):
            summed = 0.0
            for k in range(j, i):
                summed += book[root, i, k] * book[inverse, k, j]
            book[inverse, i, j] = -summed * share
