"""Formulas as a tape of instructions, run and differentiated for all years at once.

The kernels here are compiled once and cached. A model is only data to them, so a new life cycle, prior
or census never waits for a compiler.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesdemog.compiler.kernels import inlined, inner, leaf, open_leaf, within
from bayesdemog.compiler.simd import (
    WIDTH,
    below,
    first_few,
    get,
    padded_copy,
    padded_zeros,
    put,
    spread,
    total,
)
from bayesdemog.compiler.simd_functions import digamma, exp, log, log_gamma, softplus, sqrt
from bayesdemog.expression import OPERATIONS, Array, Expr, ordered

(ADD, SUBTRACT, MULTIPLY, DIVIDE, EXP, LOG, SQRT, SOFTPLUS, EXPIT, MAXIMUM, EXCEEDS, LOG_GAMMA,
 ERFC, NEXT_YEAR, CARRIED_BACK) = range(len(OPERATIONS))  # fmt: skip
INPUT = -1
EXTENT, NEEDS_GRADIENT = 3, 4  # columns of the code
YEARLY, SPREAD, SCALAR = range(3)  # extents. A scalar is spread over the years if more than other scalars read it.

# A node's level is the highest among its inputs. When only the inputs of one level change, the levels
# below it are not run again. Levels above the last one named may follow.
DATA, PARAMETERS, STATES, AFTER_STATES, PROBES = range(5)


class Tape(NamedTuple):
    code: Array  # a row for each node: operation, two argument rows, and the two columns named above
    starts: Array  # the first row of each level
    values: Array  # node × year, padded; what the padding holds is never used
    adjoints: Array
    years: int

    def fresh(self) -> "Tape":
        """A copy with its own working memory, for another thread."""
        return self._replace(values=padded_copy(self.values), adjoints=padded_zeros(*self.values.shape))

    def widened(self, width: int) -> "Tape":
        """A fresh copy that runs over so many years, or particles. It must have no columns."""
        values, adjoints = padded_zeros(2, len(self.values), width)
        values[:] = self.values[:, :1]
        return self._replace(values=values, adjoints=adjoints, years=width)


def record(
    outputs: Iterable[Expr],
    inputs: Mapping[Expr, int],
    columns: Mapping[str, Array],
    years: int,
    scalars: Iterable[Expr] = (),
    stages: Sequence[Iterable[Expr]] = (),
) -> tuple[Tape, dict[Expr, int]]:
    """The tape and the row of every node. `inputs` gives their levels; other symbols are in `columns`.

    With `stages`, only what the first of those lists of outputs needs stays at the STATES level. What the second
    needs besides goes a level higher, and so on.
    """
    outputs = list(outputs)
    nodes = ordered([*inputs, *outputs])
    same_in_all_years = set(scalars)
    stage_of = {node: k for k, stage in reversed(list(enumerate(stages))) for node in ordered(stage)}
    level: dict[Expr, int] = {}
    active: set[Expr] = set()
    for node in nodes:
        level[node] = max((level[a] for a in node.arguments), default=inputs.get(node, DATA))
        if node.arguments and level[node] >= STATES:
            level[node] = max(level[node], STATES + stage_of.get(node, 0))
        if node.is_constant or (node.arguments and same_in_all_years.issuperset(node.arguments)):
            same_in_all_years.add(node)
        if inputs.get(node) in (PARAMETERS, STATES) or not active.isdisjoint(node.arguments):
            active.add(node)
    nodes.sort(key=level.__getitem__)
    rows = {node: row for row, node in enumerate(nodes)}
    numbers = {name: number for number, name in enumerate(OPERATIONS)}
    code = np.zeros((len(nodes), 5), dtype=np.int64)
    values, adjoints = padded_zeros(2, len(nodes), years)
    widely_read = {*outputs, *inputs, *(a for node in nodes if node not in same_in_all_years for a in node.arguments)}
    for node, row in rows.items():
        extent = YEARLY if node not in same_in_all_years else SPREAD if node in widely_read else SCALAR
        a, b = (rows[node.arguments[0]], rows[node.arguments[-1]]) if node.arguments else (row, row)
        code[row] = numbers.get(node.operation, INPUT), a, b, extent, node in active
        if not node.arguments and node not in inputs:
            values[row] = np.resize(node.payload if node.is_constant else columns[node.payload], values.shape[1])
    starts = np.searchsorted([level[node] for node in nodes], np.arange(max([PROBES, *inputs.values()]) + 2))
    tape = Tape(code, starts, values, adjoints, years)
    forward(code, values, 0, starts[PARAMETERS], years)
    return tape, rows


def rows_of(rows: Mapping[Expr, int], nodes: Iterable[Expr]) -> Array:
    return np.array([rows[node] for node in nodes], dtype=np.int64)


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
    return math.erfc(x) if op == ERFC else math.lgamma(x)


@within
def _functions(op: int, x: Any, y: Any) -> Any:
    if op == DIVIDE:
        return x / y
    if op == MAXIMUM:
        return below(x, y, y, x)
    if op == EXCEEDS:
        return below(y, x, 1.0, 0.0)
    if op == EXP:
        return exp(x)
    if op == LOG:
        return log(x)
    if op == SQRT:
        return sqrt(x)
    if op == SOFTPLUS:
        return softplus(x)
    return 1 / (1 + exp(0 - x)) if op == EXPIT else log_gamma(x)


@within
def _slopes(op: int, x: Any, value: Any) -> Any:
    if op == EXP:
        return value
    if op == LOG:
        return 1 / x
    if op == SQRT:
        return 0.5 / value
    if op == SOFTPLUS:
        return exp(x - value)
    if op == EXPIT:
        return value * (1 - value)
    return -2 / np.sqrt(np.pi) * exp(0 - x * x) if op == ERFC else digamma(x)


@open_leaf
def forward(code: Array, v: Array, first: int, last: int, years: int) -> None:
    """Compute the rows first..last-1."""
    for row in range(first, last):
        i: Any = np.uint64(row)
        op, a, b, extent = code[i, 0], code[i, 1], code[i, 2], code[i, EXTENT]
        stop = years if extent == YEARLY else 1
        if op == MULTIPLY:
            for t in range(0, stop, WIDTH):
                put(v, (i, t), get(v, (a, t)) * get(v, (b, t)))
        elif op == ADD:
            for t in range(0, stop, WIDTH):
                put(v, (i, t), get(v, (a, t)) + get(v, (b, t)))
        elif op == SUBTRACT:
            for t in range(0, stop, WIDTH):
                put(v, (i, t), get(v, (a, t)) - get(v, (b, t)))
        elif op == ERFC:
            for t in range(stop):
                v[i, t] = math.erfc(v[a, t])
        elif op == NEXT_YEAR:
            for t in range(years):
                v[i, t] = v[a, t + 1] if t + 1 < years else 0.0
        elif op == CARRIED_BACK:
            for t in range(years - 1, -1, -1):
                v[i, t] = v[a, t] + (v[b, t] * v[i, t + 1] if t + 1 < years else 0.0)
        elif op != INPUT:
            for t in range(0, stop, WIDTH):
                put(v, (i, t), _functions(op, get(v, (a, t)), get(v, (b, t))))
        if extent == SPREAD or (extent == SCALAR and op >= ERFC):  # those fill a single element
            same = spread(v[i, 0])
            for t in range(0, years, WIDTH):
                put(v, (i, t), same)


@leaf
def backward(code: Array, v: Array, g: Array, first: int, last: int, years: int) -> None:
    """Pass the adjoints `g` of rows last-1..first on to their arguments. A scalar input's ends in the first year."""
    for row in range(last - 1, first - 1, -1):
        i: Any = np.uint64(row)
        if not code[i, NEEDS_GRADIENT]:
            continue
        op, a, b, stop = code[i, 0], code[i, 1], code[i, 2], years if code[i, EXTENT] == YEARLY else 1
        if code[i, EXTENT] == SPREAD:
            summed = spread(0.0)
            for t in range(0, years, WIDTH):
                summed = summed + first_few(get(g, (i, t)), years - t)
            put(g, (i, 0), summed)
            if op == INPUT:
                g[i, 0] = total(summed)
        if op == MULTIPLY:
            for t in range(0, stop, WIDTH):
                pull = get(g, (i, t))
                put(g, (a, t), get(g, (a, t)) + pull * get(v, (b, t)))
                put(g, (b, t), get(g, (b, t)) + pull * get(v, (a, t)))
        elif op == ADD or op == SUBTRACT:  # noqa: SIM109
            sign = 1.0 if op == ADD else -1.0
            for t in range(0, stop, WIDTH):
                pull = get(g, (i, t))
                put(g, (a, t), get(g, (a, t)) + pull)
                put(g, (b, t), get(g, (b, t)) + sign * pull)
        elif op == DIVIDE:
            for t in range(0, stop, WIDTH):
                share = get(g, (i, t)) / get(v, (b, t))
                put(g, (a, t), get(g, (a, t)) + share)
                put(g, (b, t), get(g, (b, t)) - share * get(v, (i, t)))
        elif op == MAXIMUM:
            for t in range(0, stop, WIDTH):
                pull, x, y = get(g, (i, t)), get(v, (a, t)), get(v, (b, t))
                put(g, (a, t), get(g, (a, t)) + below(y, x, pull, 0.0))
                put(g, (b, t), get(g, (b, t)) + below(y, x, 0.0, pull))
        elif op == NEXT_YEAR:
            for t in range(1, years):
                g[a, t] += g[i, t - 1]
        elif op == CARRIED_BACK:
            for t in range(years):
                g[a, t] += g[i, t]
                if t + 1 < years:
                    g[b, t] += g[i, t] * v[i, t + 1]
                    g[i, t + 1] += g[i, t] * v[b, t]
        elif op != INPUT and op != EXCEEDS:
            for t in range(0, stop, WIDTH):
                put(g, (a, t), get(g, (a, t)) + get(g, (i, t)) * _slopes(op, get(v, (a, t)), get(v, (i, t))))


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
        elif op == EXP:
            g[a, t] += pull * v[i, t]
        elif op == LOG:
            g[a, t] += pull / v[a, t]
        elif op != INPUT and op != EXCEEDS:
            g[a, t] += pull * total(_slopes(op, spread(v[a, t]), spread(v[i, t]))) / WIDTH


@inlined
def run(tape: Tape, lowest: int, highest: int) -> None:
    forward(tape.code, tape.values, tape.starts[lowest], tape.starts[highest + 1], tape.years)


@inlined
def run_back(tape: Tape, lowest: int, highest: int) -> None:
    backward(tape.code, tape.values, tape.adjoints, tape.starts[lowest], tape.starts[highest + 1], tape.years)


@leaf
def fill_adjoints(tape: Tape, first: int, last: int, value: float) -> None:
    for i in range(first, last):
        for t in range(0, 1 if tape.code[i, EXTENT] == SCALAR else tape.years, WIDTH):
            put(tape.adjoints, (i, t), spread(value))


@leaf
def set_inputs(tape: Tape, scalars: Array, yearly: Array, position: Array) -> None:
    """`position` has a value for each row of `scalars`, then all the years of each row of `yearly`."""
    for i in range(len(scalars)):
        tape.values[scalars[i], 0] = position[i]
    for i in range(len(yearly)):
        for t in range(tape.years):
            tape.values[yearly[i], t] = position[len(scalars) + i * tape.years + t]


@inner
def slopes_by_inputs(tape: Tape, scalars: Array, yearly: Array) -> Array:
    """Their adjoints, in the order of `set_inputs`."""
    slopes = np.zeros(len(scalars) + len(yearly) * tape.years)
    for i in range(len(scalars)):
        slopes[i] = tape.adjoints[scalars[i], 0]
    for i in range(len(yearly)):
        for t in range(tape.years):
            slopes[len(scalars) + i * tape.years + t] = tape.adjoints[yearly[i], t]
    return slopes
