"""What the linear Gaussian model predicts of a year's observations from all the others."""

from typing import NamedTuple

import numpy as np

from bayesdemog.compiler.kernels import leaf
from bayesdemog.compiler.simd import padded_zeros
from bayesdemog.engines.gaussian.kalman import N_MATRIX, TOGETHER, VECTORS, observe_back, step_back
from bayesdemog.engines.gaussian.matrices import add_scaled, clear, combine, set_zero
from bayesdemog.engines.gaussian.model import LOG_2PI, PRECISION, SURPRISE, Gaussian, Y, add_line
from bayesdemog.expression import Array


class LeftOut(NamedTuple):
    first: int  # the terms before it stay in
    density: Array  # by year, the logarithm without the offsets
    moments: Array  # mean or variance × year × term; without terms if they are not wanted
    # Scratch, whose last axis runs over the year's cells:
    block: Array  # their joint precision, on and below the diagonal
    inverse: Array
    carried: Array  # by state
    cells: Array  # the term, and u

    @classmethod
    def empty(cls, m: Gaussian, first: int, with_moments: bool) -> "LeftOut":
        years, terms = m.seen.shape
        results, most = (np.zeros(years), np.zeros((2, years, terms * with_moments))), terms - first
        return cls(first, *results, *(padded_zeros(rows, most) for rows in (most, most, m.covariance.shape[1], 2)))


@leaf
def _eliminate(out: LeftOut, count: int) -> float:
    """Writes the precision as L'ΛL, with L below the diagonal and Λ on it, and u as L'⁻¹u. Returns the log density."""
    block, u, density = out.block, out.cells[1], 0.0
    for j in range(count - 1, -1, -1):
        pivot = block[j, j]
        density += 0.5 * (np.log(pivot) - LOG_2PI - u[j] * u[j] / pivot)
        for i in range(j - 1, -1, -1):
            share = block[j, i] / pivot
            add_scaled(block[i, : i + 1], -share, block[j])
            block[j, i], u[i] = share, u[i] - share * u[j]
    return density


@leaf
def _moments(m: Gaussian, out: LeftOut, t: int, count: int) -> None:
    block, inverse = out.block, out.inverse
    for j in range(count):
        set_zero(inverse[j])
        inverse[j, j] = 1.0
        for i in range(j):
            add_scaled(inverse[j, : i + 1], -block[j, i], inverse[i])
        k = int(out.cells[0, j])
        mean, variance = m.values[m.rows[Y, k], t], 0.0
        for i in range(j + 1):
            share = inverse[j, i] / block[i, i]
            mean, variance = mean - share * out.cells[1, i], variance + share * inverse[j, i]
        out.moments[0, t, k], out.moments[1, t, k] = mean, variance


@leaf
def leave_years_out(m: Gaussian, out: LeftOut) -> None:
    """After `smooth_means`. It leaves D in the model too."""
    (years, terms), size, carried = m.seen.shape, m.covariance.shape[1], out.carried
    clear(m.matrices, np.int64(N_MATRIX))
    for t in range(years - 1, -1, -1):
        if t + 1 < years:
            step_back(m, t)
        count = np.int64(0)
        for k in range(terms - 1, -1, -1):
            observe_back(m, t, k)
            if k < out.first or not m.seen[t, k]:
                continue
            line, own, D = size + k, out.block[count, :count], m.by_term[PRECISION, t, k]
            set_zero(own)
            combine(own, own, m.gain[t, k], carried)
            for e in range(m.starts[line], m.starts[line + 1]):
                add_scaled(carried[m.cells[e, 1], :count], -m.values[m.cells[e, 2], t], own)
            pulled = m.matrices[VECTORS, k % TOGETHER]
            add_line(pulled, -0.5 * D, m, line, t)
            for i in range(size):
                carried[i, count] = pulled[i] if m.starts[line] < m.starts[line + 1] else 0.0
            out.block[count, count], out.cells[0, count], out.cells[1, count] = D, k, m.by_term[SURPRISE, t, k]
            count += 1
        out.density[t] = _eliminate(out, count)
        if out.moments.shape[2]:
            _moments(m, out, t, count)
