"""A time-varying linear Gaussian model whose entries lie on a tape, with the working memory of its filter.

x[0] ~ N(a0, P0),  x[t+1] = F[t] x[t] + c[t] + N(0, Q[t]),  y[t, k] = Z[t, k] · x[t] + N(0, R[t, k]).
A life cycle leaves most of F, Q and Z empty, so only their other cells are listed.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayesdemog.compiler.kernels import within
from bayesdemog.compiler.simd import padded_zeros
from bayesdemog.engines.gaussian.matrices import add_scaled, set_scaled, set_zero
from bayesdemog.expression import Array

# Kinds of entry. OFFSET is what a pseudo-observation's normal density lacks of the true one.
C, A0, Y, R, OFFSET, F, Z, Q, P0 = range(9)
FILTERED, SMOOTHED, PULL = range(3)  # means, and r: the gradient by the predicted mean
INNOVATION, VARIANCE, SURPRISE, PRECISION = range(4)  # the last two are u and D: -u is the gradient by y
LOG_2PI = float(np.log(2 * np.pi))
_MATRICES = 6


class Gaussian(NamedTuple):
    values: Array  # tape row × year
    rows: Array  # the kinds up to OFFSET × state or term: its tape row
    cells: Array  # row, column and tape row, line after line
    starts: Array  # of each line: the rows of F, those of Z, then the lower triangles of Q and of P0
    seen: Array  # year × term
    # Results. A last axis that runs over the states is padded.
    covariance: Array  # by year, given the years up to and including it
    gain: Array  # year × term × state
    by_state: Array  # FILTERED to PULL × year × state
    by_term: Array  # INNOVATION to PRECISION × year × term
    matrices: Array  # square scratch matrices

    @classmethod
    def of(
        cls, values: Array, entries: Mapping[tuple[int, int, int], int], zero: int, seen: Array, size: int
    ) -> "Gaussian":
        """`entries` has the tape row of each by its kind and two indices. The row `zero` stands for all others."""
        years, terms = seen.shape
        rows, lines = np.full((F, max(size, terms)), zero), [list[tuple[int, ...]]() for _ in range(size + terms + 2)]
        for (kind, i, j), row in sorted(entries.items()):
            if kind < F:
                rows[kind, i] = row
            else:
                lines[{F: i, Z: size + i, Q: -2, P0: -1}[kind]].append((i, j, row))
        cells, starts = np.reshape([cell for line in lines for cell in line], (-1, 3)), np.cumsum([0, *map(len, lines)])
        by_state = padded_zeros(3, years + 1, size)
        return cls(
            values,
            *(x.astype(np.uint32) for x in (rows, cells, starts)),  # an unsigned index needs no test of its sign
            np.ascontiguousarray(seen, dtype=bool),
            padded_zeros(years, size, size),
            padded_zeros(years, terms, size),
            by_state,
            np.zeros((4, years, terms)),
            padded_zeros(_MATRICES, by_state.shape[2], size),
        )  # type: ignore[call-arg]

    def dense(self, kind: int) -> Array:
        """F, Q or P0 in full, by year."""
        years, size = self.covariance.shape[:2]
        first, stop = {F: (0, size), Q: (-3, -2), P0: (-2, -1)}[kind]
        cells, matrix = self.cells[self.starts[first] : self.starts[stop]], np.zeros((years, size, size))
        matrix[:, cells[:, 0], cells[:, 1]] = self.values[cells[:, 2], :years].T
        return matrix if kind == F else matrix + np.tril(matrix, -1).mT

    def on(self, values: Array) -> "Gaussian":
        """Those of another copy of the tape, with working memory of its own."""
        results = {
            name: padded_zeros(*getattr(self, name).shape) for name in ("covariance", "gain", "by_state", "matrices")
        }
        return self._replace(values=values, by_term=np.zeros(self.by_term.shape), **results)


@within
def noise_line(m: Gaussian, t: int) -> int:
    """That of the covariance that year t brings: P0 in the first year, and Q after it."""
    return len(m.starts) - (2 if t == 0 else 3)


@within
def noise_cells(m: Gaussian, t: int) -> tuple[int, int]:
    line = noise_line(m, t)
    return m.starts[line], m.starts[line + 1]


@within
def line_times(m: Gaussian, line: int, t: int, x: Array) -> float:
    """That row of F or Z, times a vector."""
    summed = 0.0
    for e in range(m.starts[line], m.starts[line + 1]):
        summed += m.values[m.cells[e, 2], t] * x[m.cells[e, 1]]
    return summed


@within
def line_times_matrix(out: Array, m: Gaussian, line: int, t: int, matrix: Array) -> None:
    first, stop = m.starts[line], m.starts[line + 1]
    if first == stop:
        set_zero(out)
    for e in range(first, stop):
        if e == first:
            set_scaled(out, m.values[m.cells[e, 2], t], matrix[m.cells[e, 1]])
        else:
            add_scaled(out, m.values[m.cells[e, 2], t], matrix[m.cells[e, 1]])


@within
def add_line(out: Array, scale: float, m: Gaussian, line: int, t: int) -> None:
    for e in range(m.starts[line], m.starts[line + 1]):
        out[m.cells[e, 1]] += scale * m.values[m.cells[e, 2], t]
