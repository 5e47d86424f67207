"""The recursions of `kalman` for a single state, as in most models of one series.

They leave the same results, in a tenth of the time that padded matrices take.
"""

import numpy as np

from bayesdemog.compiler.kernels import within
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
    Gaussian,
    R,
    Y,
    noise_line,
)
from bayesdemog.expression import Array


@within
def _entry(m: Gaussian, line: int, t: int) -> float:
    return m.values[m.cells[m.starts[line], 2], t] if m.starts[line] < m.starts[line + 1] else 0.0


@within
def _add_to_entry(m: Gaussian, g: Array, line: int, t: int, slope: float) -> None:
    if m.starts[line] < m.starts[line + 1]:
        g[m.cells[m.starts[line], 2], t] += slope


@within
def kalman_filter(m: Gaussian) -> float:
    (years, terms), values, mean, P, summed, determinant = m.seen.shape, m.values, 0.0, 0.0, 0.0, 1.0
    for t in range(years):
        then = max(t - 1, 0)
        f = _entry(m, 0, then) if t else 0.0
        mean, P = values[m.rows[C if t else A0, 0], then] + f * mean, _entry(m, noise_line(m, t), then) + f * f * P
        for k in range(terms):
            if m.seen[t, k]:
                z, error = _entry(m, 1 + k, t), values[m.rows[R, k], t]
                S, v = error + z * z * P, values[m.rows[Y, k], t] - z * mean
                m.by_term[VARIANCE, t, k], m.by_term[INNOVATION, t, k], m.gain[t, k, 0] = S, v, P * z / S
                mean, P = mean + P * z / S * v, P * error / S
                summed, determinant = summed + LOG_2PI + v * v / S - 2 * values[m.rows[OFFSET, k], t], determinant * S
                if not 1e-100 < determinant < 1e100:
                    summed, determinant = summed + np.log(determinant), 1.0
        m.by_state[FILTERED, t, 0], m.covariance[t, 0, 0] = mean, P
    return -0.5 * (summed + np.log(determinant))


@within
def smooth_means(m: Gaussian) -> None:
    (years, terms), r = m.seen.shape, 0.0
    for t in range(years - 1, -1, -1):
        r = r * _entry(m, 0, t) if t + 1 < years else 0.0
        m.by_state[SMOOTHED, t, 0] = m.by_state[FILTERED, t, 0] + r * m.covariance[t, 0, 0]
        for k in range(terms - 1, -1, -1):
            if m.seen[t, k]:
                u = m.by_term[INNOVATION, t, k] / m.by_term[VARIANCE, t, k] - m.gain[t, k, 0] * r
                m.by_term[SURPRISE, t, k], r = u, r + u * _entry(m, 1 + k, t)
        m.by_state[PULL, t, 0] = r


@within
def add_gradient(m: Gaussian, g: Array, by_loadings: bool) -> None:
    (years, terms), r, N = m.seen.shape, m.by_state[PULL], 0.0
    for t in range(years - 1, -1, -1):
        mean, P, then = m.by_state[SMOOTHED, t, 0], m.covariance[t, 0, 0], max(t - 1, 0)
        if t + 1 < years:
            f = _entry(m, 0, t)
            _add_to_entry(m, g, 0, t, r[t + 1, 0] * mean - N * f * P)
            N *= f * f
        for k in range(terms - 1, -1, -1):
            if m.seen[t, k]:
                z, K, S, u = _entry(m, 1 + k, t), m.gain[t, k, 0], m.by_term[VARIANCE, t, k], m.by_term[SURPRISE, t, k]
                D = m.by_term[PRECISION, t, k] = 1 / S + K * K * N
                g[m.rows[Y, k], t] -= u
                g[m.rows[R, k], t] += 0.5 * (u * u - D)
                g[m.rows[OFFSET, k], t] += 1
                if by_loadings:
                    _add_to_entry(m, g, 1 + k, t, u * mean - K + N * K * P)
                N, P = N + z * (D * z - 2 * N * K), P + S * K * K
        g[m.rows[C if t else A0, 0], then] += r[t, 0]
        _add_to_entry(m, g, noise_line(m, t), then, 0.5 * (r[t, 0] * r[t, 0] - N))
