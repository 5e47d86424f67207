"""Formulas as a tape of instructions, run and differentiated for all years at once.

The kernels here are compiled once and cached. A model is only data to them, so a new life cycle, prior
or census never waits for a compiler.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy.special import gammaln

from bayesdemog.compilation import cached
from bayesdemog.expression import OPERATIONS, Array, Expr, ordered

_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "nsz"}, "nogil": True, "no_cfunc_wrapper": True}
kernel = cached(numba.njit, **_OPTIONS)
# For one that allocates nothing: counting references to its arguments would cost more than a short call does.
leaf = cached(numba.njit, _nrt=False, **_OPTIONS)
# Each kernel compiles all that it calls once more, so one that is thin or has a single caller is pasted into it.
inlined = cached(numba.njit, inline="always", **_OPTIONS)

(ADD, SUBTRACT, MULTIPLY, DIVIDE, EXP, LOG, SQRT, SOFTPLUS, EXPIT, MAXIMUM, EXCEEDS, LOG_GAMMA, LOG_FACTORIAL,
 ERFC, NEXT_YEAR, CARRIED_BACK) = range(len(OPERATIONS))  # fmt: skip
INPUT = -1

# A node's level is the highest among its inputs. When only the inputs of one level change, the levels
# below it are not run again.
DATA, PARAMETERS, STATES, AFTER_STATES, PROBES = range(5)

_LOG_FACTORIALS = gammaln(np.arange(4096) + 1.0)


class Tape(NamedTuple):
    code: Array  # a row for each node: operation, two argument rows, same in all years, needs a gradient
    starts: Array  # the first row of each level
    values: Array  # node × year
    adjoints: Array

    def fresh(self) -> "Tape":
        """A copy with its own working memory, for another thread."""
        return self._replace(values=self.values.copy(), adjoints=np.zeros_like(self.values))


def record(
    outputs: Iterable[Expr],
    inputs: Mapping[Expr, int],
    columns: Mapping[str, Array],
    years: int,
    scalars: Iterable[Expr] = (),
    recurrent: Iterable[Expr] | None = None,
) -> tuple[Tape, dict[Expr, int]]:
    """The tape and the row of every node. `inputs` gives their levels; other symbols are in `columns`.

    With `recurrent`, only what those outputs need stays at the STATES level, to be run year by year.
    """
    nodes = ordered([*inputs, *outputs])
    same_in_all_years = set(scalars)
    in_recursion = None if recurrent is None else set(ordered(recurrent))
    level: dict[Expr, int] = {}
    active: set[Expr] = set()
    for node in nodes:
        level[node] = max((level[a] for a in node.arguments), default=inputs.get(node, DATA))
        if node.arguments and level[node] == STATES and in_recursion is not None and node not in in_recursion:
            level[node] = AFTER_STATES
        if node.is_constant or (node.arguments and same_in_all_years.issuperset(node.arguments)):
            same_in_all_years.add(node)
        if inputs.get(node) in (PARAMETERS, STATES, AFTER_STATES) or not active.isdisjoint(node.arguments):
            active.add(node)
    nodes.sort(key=level.__getitem__)
    rows = {node: row for row, node in enumerate(nodes)}
    numbers = {name: number for number, name in enumerate(OPERATIONS)}
    code = np.zeros((len(nodes), 5), dtype=np.int64)
    values = np.zeros((len(nodes), years))
    for node, row in rows.items():
        a, b = (rows[node.arguments[0]], rows[node.arguments[-1]]) if node.arguments else (row, row)
        code[row] = numbers.get(node.operation, INPUT), a, b, node in same_in_all_years, node in active
        if not node.arguments and node not in inputs:
            values[row] = node.payload if node.is_constant else columns[node.payload]
    starts = np.searchsorted([level[node] for node in nodes], np.arange(PROBES + 2))
    tape = Tape(code, starts, values, np.zeros_like(values))
    forward(code, values, 0, starts[PARAMETERS], 0, years)
    return tape, rows


def rows_of(rows: Mapping[Expr, int], nodes: Iterable[Expr]) -> Array:
    return np.array([rows[node] for node in nodes], dtype=np.int64)


@kernel
def _digamma(x: float) -> float:
    shift = 0.0
    while 0 < x < 8:
        shift -= 1 / x
        x += 1
    w = 1 / (x * x)
    return shift + np.log(x) - 0.5 / x - w * (1 / 12 - w * (1 / 120 - w * (1 / 252 - w / 240)))


@inlined
def _function(op: int, x: float) -> float:
    if op == EXP:
        return np.exp(x)
    if op == LOG:
        return np.log(x)
    if op == SQRT:
        return np.sqrt(x)
    if op == SOFTPLUS:
        return max(x, 0.0) + np.log1p(np.exp(-abs(x)))
    if op == EXPIT:
        return 1 / (1 + np.exp(-x))
    return math.erfc(x) if op == ERFC else math.lgamma(x + (op == LOG_FACTORIAL))


@inlined
def _slope(op: int, x: float, value: float) -> float:
    if op == EXP:
        return value
    if op == LOG:
        return 1 / x
    if op == SQRT:
        return 0.5 / value
    if op == SOFTPLUS:
        return np.exp(x - value)
    if op == EXPIT:
        return value * (1 - value)
    return -2 / np.sqrt(np.pi) * np.exp(-x * x) if op == ERFC else _digamma(x + (op == LOG_FACTORIAL))


@leaf
def forward(code: Array, v: Array, first: int, last: int, start: int, stop: int) -> None:
    """Compute rows first..last-1 for the years start..stop-1."""
    lo: Any = np.uint64(start)  # unsigned indices let the loops vectorise
    for i in range(first, last):
        op, a, b = code[i, 0], code[i, 1], code[i, 2]
        hi: Any = np.uint64(start + 1 if code[i, 3] else stop)
        if op == MULTIPLY:
            for t in range(lo, hi):
                v[i, t] = v[a, t] * v[b, t]
        elif op == ADD:
            for t in range(lo, hi):
                v[i, t] = v[a, t] + v[b, t]
        elif op == SUBTRACT:
            for t in range(lo, hi):
                v[i, t] = v[a, t] - v[b, t]
        elif op == DIVIDE:
            for t in range(lo, hi):
                v[i, t] = v[a, t] / v[b, t]
        elif op == MAXIMUM:
            for t in range(lo, hi):
                v[i, t] = v[b, t] if v[a, t] < v[b, t] else v[a, t]
        elif op == EXCEEDS:
            for t in range(lo, hi):
                v[i, t] = 1.0 if v[a, t] > v[b, t] else 0.0
        elif op == LOG_FACTORIAL:
            for t in range(lo, hi):
                n = v[a, t]
                v[i, t] = _LOG_FACTORIALS[int(n)] if 0 <= n < 4096 else np.inf if n < 0 else math.lgamma(n + 1)
        elif op == NEXT_YEAR:
            for t in range(start, stop):
                v[i, t] = v[a, t + 1] if t + 1 < stop else 0.0
        elif op == CARRIED_BACK:
            for t in range(stop - 1, start - 1, -1):
                v[i, t] = v[a, t] + (v[b, t] * v[i, t + 1] if t + 1 < stop else 0.0)
        elif op != INPUT:
            for t in range(lo, hi):
                v[i, t] = _function(op, v[a, t])
        if code[i, 3]:
            same = v[i, lo]
            for t in range(hi, np.uint64(stop)):  # type: ignore[call-overload]
                v[i, t] = same


@leaf
def backward(code: Array, v: Array, g: Array, first: int, last: int, start: int, stop: int) -> None:
    """Pass the adjoints `g` of rows last-1..first on to their arguments. A scalar's ends in year `start`."""
    lo: Any = np.uint64(start)
    for i in range(last - 1, first - 1, -1):
        if not code[i, 4]:
            continue
        op, a, b = code[i, 0], code[i, 1], code[i, 2]
        hi: Any = np.uint64(stop)
        if code[i, 3]:
            summed = 0.0
            for t in range(lo, hi):
                summed += g[i, t]
            g[i, lo], hi = summed, np.uint64(start + 1)
        if op == MULTIPLY:
            for to, other in ((a, b), (b, a)):
                if code[to, 4]:
                    for t in range(lo, hi):
                        g[to, t] += g[i, t] * v[other, t]
        elif op in (ADD, SUBTRACT):
            for to, sign in ((a, 1.0), (b, 1.0 if op == ADD else -1.0)):
                if code[to, 4]:
                    for t in range(lo, hi):
                        g[to, t] += sign * g[i, t]
        elif op == DIVIDE:
            for t in range(lo, hi):
                share = g[i, t] / v[b, t]
                g[a, t] += share
                g[b, t] -= share * v[i, t]
        elif op == MAXIMUM:
            for t in range(lo, hi):
                g[a if v[a, t] > v[b, t] else b, t] += g[i, t]
        elif op == NEXT_YEAR:
            for t in range(start + 1, stop):
                g[a, t] += g[i, t - 1]
        elif op == CARRIED_BACK:
            for t in range(start, stop):
                g[a, t] += g[i, t]
                if t + 1 < stop:
                    g[b, t] += g[i, t] * v[i, t + 1]
                    g[i, t + 1] += g[i, t] * v[b, t]
        elif op not in (INPUT, EXCEEDS):
            for t in range(lo, hi):
                g[a, t] += g[i, t] * _slope(op, v[a, t], v[i, t])


@leaf
def forward_year(code: Array, v: Array, first: int, last: int, year: int) -> None:
    """`forward` for one year of a recursion, where setting up its loops would cost more than the arithmetic."""
    t: Any = np.uint64(year)
    for i in range(np.uint64(first), np.uint64(last)):  # type: ignore[call-overload]
        op, a, b = code[i, 0], v[np.uint64(code[i, 1]), t], v[np.uint64(code[i, 2]), t]
        if op == MULTIPLY:
            v[i, t] = a * b
        elif op == ADD:
            v[i, t] = a + b
        elif op == SUBTRACT:
            v[i, t] = a - b
        elif op == DIVIDE:
            v[i, t] = a / b
        elif op == MAXIMUM:
            v[i, t] = b if a < b else a
        elif op == EXCEEDS:
            v[i, t] = 1.0 if a > b else 0.0
        elif op != INPUT:
            v[i, t] = _function(op, a)


@leaf
def backward_year(code: Array, v: Array, g: Array, first: int, last: int, year: int) -> None:
    t: Any = np.uint64(year)
    for row in range(last - 1, first - 1, -1):
        i: Any = np.uint64(row)
        op, a, b, pull = code[i, 0], np.uint64(code[i, 1]), np.uint64(code[i, 2]), g[i, t]
        if op == MULTIPLY:
            g[a, t] += pull * v[b, t]
            g[b, t] += pull * v[a, t]
        elif op == ADD or op == SUBTRACT:  # noqa: SIM109
            g[a, t] += pull
            g[b, t] += pull if op == ADD else -pull
        elif op == DIVIDE:
            g[a, t] += pull / v[b, t]
            g[b, t] -= pull / v[b, t] * v[i, t]
        elif op == MAXIMUM:
            g[a if v[a, t] > v[b, t] else b, t] += pull
        elif op not in (INPUT, EXCEEDS):
            g[a, t] += pull * _slope(op, v[a, t], v[i, t])


@inlined
def run(tape: Tape, lowest: int, highest: int) -> None:
    zero = tape.starts[0]  # not a literal, which would compile `forward` once more
    forward(tape.code, tape.values, tape.starts[lowest], tape.starts[highest + 1], zero, tape.values.shape[1])


@inlined
def run_back(tape: Tape, lowest: int, highest: int) -> None:
    first, last = tape.starts[lowest], tape.starts[highest + 1]
    backward(tape.code, tape.values, tape.adjoints, first, last, tape.starts[0], tape.values.shape[1])


@inlined
def set_scalars(tape: Tape, rows: Array, scalars: Array) -> None:
    for i in range(len(rows)):
        tape.values[rows[i], 0] = scalars[i]


@kernel
def copy_into(target: Array, source: Array) -> None:
    """target[:] = source for contiguous arrays; slice assignment takes seconds to compile."""
    flat_target, flat_source = target.reshape(-1), source.reshape(-1)
    for i in range(len(flat_source)):
        flat_target[i] = flat_source[i]
