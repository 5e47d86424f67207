"""The Kalman filter, with its smoother and gradient. Each leaves its results in the model.

Observations enter one at a time, so any of them may be missing or exact. The backward pass is that of Durbin and
Koopman (2012), where (r r' - N)/2 is the gradient by a year's predicted covariance.
"""

import numpy as np

from bayesdemog.compiler.kernels import leaf, within
from bayesdemog.engines.gaussian import one_state
from bayesdemog.engines.gaussian.matrices import (
    add_outer,
    add_scaled,
    clear,
    combine,
    copy_matrix,
    dot,
    multiply,
    set_scaled,
    set_zero,
    subtract_eight_outers,
    symmetrise,
    transpose_square,
)
from bayesdemog.engines.gaussian.model import (
    A0,
    FILTERED,
    INNOVATION,
    LOG_2PI,
    OFFSET,
    PRECISION,
    PULL,
    SMOOTHED,
    SURPRISE,
    VARIANCE,
    C,
    F,
    Gaussian,
    Q,
    R,
    Y,
    add_line,
    line_times,
    line_times_matrix,
    noise_cells,
)
from bayesdemog.expression import Array

N_MATRIX, _WORK, _TURNED, _GAINS, _MOMENTS, VECTORS = range(6)
TOGETHER = 4  # observations that share one reading of N, which is too large for the nearest cache


@leaf
def kalman_filter(m: Gaussian) -> float:
    """The log-likelihood, with the offsets."""
    if m.covariance.shape[1] == 1:
        return one_state.kalman_filter(m)
    (years, terms), size, values = m.seen.shape, m.covariance.shape[1], m.values
    work, turned, gains, moments = m.matrices[_WORK], m.matrices[_TURNED], m.matrices[_GAINS], m.matrices[_MOMENTS]
    clear(m.matrices, np.int64(_WORK))
    summed, determinant, shares = 0.0, 1.0, m.matrices[VECTORS, 0]
    for t in range(years):
        mean, P, then = m.by_state[FILTERED, t], m.covariance[t], max(t - 1, 0)
        for i in range(size):
            mean[i] = values[m.rows[C if t else A0, i], then]
            if t:
                mean[i] += line_times(m, i, then, m.by_state[FILTERED, then])
                line_times_matrix(work[i], m, i, then, m.covariance[then])
        if t:
            transpose_square(turned, work)
            for i in range(size):
                line_times_matrix(work[i], m, i, then, turned)
        for e in range(*noise_cells(m, t)):
            row, column = m.cells[e, 0], m.cells[e, 1]
            work[row, column] += values[m.cells[e, 2], then] * (1 if row == column else 2)
        symmetrise(P, work, turned)
        waiting = np.int64(0)  # several updates of P at once share their loads and stores
        for k in range(terms):
            if m.seen[t, k]:
                line, M = size + k, moments[waiting]
                S, v = values[m.rows[R, k], t], values[m.rows[Y, k], t] - line_times(m, line, t, mean)
                if m.starts[line] < m.starts[line + 1]:
                    line_times_matrix(M, m, line, t, P)
                    for a in range(waiting):
                        shares[a] = -line_times(m, line, t, gains[a])
                    combine(M, M, shares, moments[:waiting])
                    S += line_times(m, line, t, M)
                    set_scaled(gains[waiting], 1 / S, M)
                    set_scaled(m.gain[t, k], 1 / S, M)
                    add_scaled(mean, v / S, M)
                    waiting += 1
                m.by_term[VARIANCE, t, k], m.by_term[INNOVATION, t, k] = S, v
                summed, determinant = summed + LOG_2PI + v * v / S - 2 * values[m.rows[OFFSET, k], t], determinant * S
                if not 1e-100 < determinant < 1e100:  # a logarithm for each would cost as much as the rest
                    summed, determinant = summed + np.log(determinant), 1.0
            if waiting == 8 or (waiting and k == terms - 1):
                for a in range(waiting, 8):
                    set_zero(gains[a])
                    set_zero(moments[a])
                subtract_eight_outers(P, gains, moments)
                waiting = np.int64(0)
    return -0.5 * (summed + np.log(determinant))


@leaf
def smooth_means(m: Gaussian) -> None:
    """After the filter. Also r and u."""
    if m.covariance.shape[1] == 1:
        return one_state.smooth_means(m)
    (years, terms), size, r = m.seen.shape, m.covariance.shape[1], m.by_state[PULL]
    clear(m.by_state, np.int64(PULL))
    for t in range(years - 1, -1, -1):
        own, mean = r[t], m.by_state[SMOOTHED, t]
        for i in range(size if t + 1 < years else 0):
            add_line(own, r[t + 1, i], m, i, t)
        combine(mean, m.by_state[FILTERED, t], own, m.covariance[t])
        for k in range(terms - 1, -1, -1):
            if m.seen[t, k]:
                u = m.by_term[INNOVATION, t, k] / m.by_term[VARIANCE, t, k] - dot(m.gain[t, k], own)
                m.by_term[SURPRISE, t, k] = u
                add_line(own, u, m, size + k, t)


def smoothed_variances(m: Gaussian) -> Array:
    """By year and state, after the filter (Rauch, Tung and Striebel 1965)."""
    step, covariance = m.dense(F), m.covariance[:, :, : m.covariance.shape[1]].copy()
    predicted = step @ covariance @ step.mT + m.dense(Q)
    gains = covariance @ step.mT @ np.linalg.pinv(predicted, hermitian=True)
    for t in reversed(range(len(step) - 1)):
        covariance[t] += gains[t] @ (covariance[t + 1] - predicted[t]) @ gains[t].T
    return np.diagonal(covariance, axis1=1, axis2=2)


@leaf
def _transposed_step_times(m: Gaussian, t: int, matrix: Array) -> None:
    """The work matrix becomes F' times that one."""
    clear(m.matrices, np.int64(_WORK))
    work = m.matrices[_WORK]
    for e in range(m.starts[m.covariance.shape[1]]):
        add_scaled(work[m.cells[e, 1]], m.values[m.cells[e, 2], t], matrix[m.cells[e, 0]])


@within
def step_back(m: Gaussian, t: int) -> None:
    """N after the observations of year t, from N before those of the next. Leaves N F in the turned matrix."""
    work, turned = m.matrices[_WORK], m.matrices[_TURNED]
    _transposed_step_times(m, t, m.matrices[N_MATRIX])
    transpose_square(turned, work)
    _transposed_step_times(m, t, turned)
    symmetrise(m.matrices[N_MATRIX], work, m.matrices[_GAINS])


@within
def observe_back(m: Gaussian, t: int, k: int) -> None:
    """N before an observation, from N after it; and D. It is called for every term, seen or not, from the last down.

    Row `k % TOGETHER` of the vectors becomes N K - D z/2.
    """
    N, vectors, size, place = m.matrices[N_MATRIX], m.matrices[VECTORS], m.covariance.shape[1], k % TOGETHER
    line, pulled, gains = size + k, vectors[place], m.gain[t, k - place : k + 1]
    if (place == TOGETHER - 1 or k == m.seen.shape[1] - 1) and m.starts[line - place] < m.starts[line + 1]:
        multiply(vectors[: place + 1], gains, N[:size], np.bool_(False), 1.0, np.bool_(False))
    if not m.seen[t, k]:
        return
    m.by_term[PRECISION, t, k] = 1 / m.by_term[VARIANCE, t, k]
    if m.starts[line] == m.starts[line + 1]:
        return
    m.by_term[PRECISION, t, k] += dot(gains[place], pulled)
    add_line(pulled, -0.5 * m.by_term[PRECISION, t, k], m, line, t)
    for e in range(m.starts[line], m.starts[line + 1]):
        j, loading = m.cells[e, 1], m.values[m.cells[e, 2], t]
        add_scaled(N[j], -loading, pulled)
        for i in range(size):
            N[i, j] -= loading * pulled[i]
    for later in range(place):
        add_scaled(vectors[later], -line_times(m, line, t, gains[later]), pulled)
        add_line(vectors[later], -dot(pulled, gains[later]), m, line, t)


@leaf
def add_gradient(m: Gaussian, g: Array, by_loadings: bool) -> None:
    """After `smooth_means`: adds the log-likelihood's gradient to the tape's adjoints `g`.

    That by Z costs as much again, and is left out unless `by_loadings`.
    """
    if m.covariance.shape[1] == 1:
        return one_state.add_gradient(m, g, by_loadings)
    (years, terms), size, r, cells = m.seen.shape, m.covariance.shape[1], m.by_state[PULL], m.cells
    N, NF, P = m.matrices[N_MATRIX], m.matrices[_TURNED], m.matrices[_MOMENTS, :size]
    clear(m.matrices, np.int64(N_MATRIX))
    for t in range(years - 1, -1, -1):
        mean, then = m.by_state[SMOOTHED, t], max(t - 1, 0)
        if t + 1 < years:
            step_back(m, t)
            for e in range(m.starts[size]):
                i, j = cells[e, 0], cells[e, 1]
                g[cells[e, 2], t] += r[t + 1, i] * mean[j] - dot(NF[i], m.covariance[t, j])
        if by_loadings:
            copy_matrix(P, m.covariance[t])
        for k in range(terms - 1, -1, -1):
            observe_back(m, t, k)
            if not m.seen[t, k]:
                continue
            K, u, D, line = m.gain[t, k], m.by_term[SURPRISE, t, k], m.by_term[PRECISION, t, k], size + k
            g[m.rows[Y, k], t] -= u
            g[m.rows[R, k], t] += 0.5 * (u * u - D)
            g[m.rows[OFFSET, k], t] += 1
            if by_loadings and m.starts[line] < m.starts[line + 1]:
                pulled = m.matrices[VECTORS, k % TOGETHER]
                add_line(pulled, 0.5 * D, m, line, t)
                for e in range(m.starts[line], m.starts[line + 1]):
                    j = cells[e, 1]
                    g[cells[e, 2], t] += u * mean[j] - K[j] + dot(pulled, P[j])
                add_outer(P, m.by_term[VARIANCE, t, k], K, K)  # back to what it was before this observation
        for state in range(size):
            g[m.rows[C if t else A0, state], then] += r[t, state]
        for e in range(*noise_cells(m, t)):
            i, j = cells[e, 0], cells[e, 1]
            g[cells[e, 2], then] += (r[t, i] * r[t, j] - N[i, j]) * (0.5 if i == j else 1.0)
