"""The Kalman filter for a time-varying linear Gaussian model, with its smoother and gradient.

x[0] ~ N(a0, P0),  x[t+1] = F[t] x[t] + c[t] + N(0, Q[t]),  y[t, i] = Z[t, i] · x[t] + N(0, R[t, i]).
Observations enter one at a time, so any of them may be missing or exact. The backward pass is that of Durbin and
Koopman (2012). A last axis that runs over the states is padded with zeros.
"""

from typing import NamedTuple

import numpy as np

from bayesdemog.engines.compiler.kernels import inlined, inner, kernel, leaf, within
from bayesdemog.engines.compiler.lanes import LANES, get, padded_zeros, put
from bayesdemog.engines.gaussian.matrices import (
    add_outer,
    add_scaled,
    combine,
    copy_page,
    dot,
    invert_lower,
    lower_root,
    multiply,
    new_pages,
    set_scaled,
)
from bayesdemog.expression import Array

LOG_2PI = float(np.log(2 * np.pi))


class Gaussian(NamedTuple):
    F: Array
    c: Array
    Q: Array
    Z: Array
    y: Array
    R: Array
    a0: Array
    P0: Array
    seen: Array

    @classmethod
    def empty(cls, seen: Array, size: int) -> "Gaussian":
        years, terms = seen.shape
        F, Q = padded_zeros(2, years, size, size)
        c, Z, a0, P0 = (
            padded_zeros(years, size),
            padded_zeros(years, terms, size),
            padded_zeros(size),
            padded_zeros(size, size),
        )
        return cls(
            F, c, Q, Z, np.zeros(seen.shape), np.zeros(seen.shape), a0, P0, np.ascontiguousarray(seen, dtype=bool)
        )


class Filtered(NamedTuple):
    log_likelihood: float
    mean: Array  # given the years up to and including this one
    covariance: Array
    gain: Array
    innovation: Array
    variance: Array


class Smoothed(NamedTuple):
    mean: Array
    r: Array  # r[t] and (r r' - N)/2 are the gradients by the predicted mean and covariance of year t
    N: Array
    u: Array  # -u and (u² - D)/2 are the gradients by y and R
    D: Array
    transition_cross: Array  # N[t+1] F[t] P[t|t]
    observation_cross: Array
    ahead: Array  # F' N[t+1] F: what later years say about this one


@within
def _times(out: Array, left: Array, right: Array) -> None:
    multiply(out, left, right, np.bool_(False), 1.0, np.bool_(False))


@within
def _symmetric(out: Array, matrix: Array, added: Array) -> None:
    """Reads the lower triangle of `added`. Rounding errors that are not symmetric would grow over the years."""
    for row in range(len(out)):
        for column in range(row + 1):
            i, j = np.uint64(row), np.uint64(column)
            out[i, j] = out[j, i] = 0.5 * (matrix[i, j] + matrix[j, i]) + added[i, j]


@leaf
def _filter(m: Gaussian, f: Filtered, pages: Array, M: Array) -> float:
    (years, terms), size = m.seen.shape, len(m.P0)
    turned, work, predicted, zero = pages[0], pages[1], pages[2], pages[3, 0]
    set_scaled(f.mean[0], 1.0, m.a0)
    copy_page(f.covariance[0], m.P0)
    summed, determinant = 0.0, 1.0
    for t in range(years):
        mean, P, F = f.mean[t], f.covariance[t], m.F[t]
        for i in range(size):
            for j in range(size):
                turned[np.uint64(j), np.uint64(i)] = F[np.uint64(i), np.uint64(j)]
        for k in range(terms):
            f.variance[t, k] = 1.0
            if not m.seen[t, k]:
                continue
            z = m.Z[t, k]
            combine(M, zero, z, P)
            S, v = m.R[t, k] + dot(z, M), m.y[t, k] - dot(z, mean)
            f.variance[t, k], f.innovation[t, k], inverse = S, v, 1 / S
            set_scaled(f.gain[t, k], inverse, M)
            add_scaled(mean, v * inverse, M)
            add_outer(P, -inverse, M, M)
            summed, determinant = summed + LOG_2PI + v * v * inverse, determinant * S
            if not 1e-100 < determinant < 1e100:  # a logarithm for each would cost as much as the rest
                summed, determinant = summed + np.log(determinant), 1.0
        if t + 1 < years:
            combine(f.mean[t + 1], m.c[t], mean, turned)
            _times(work, P, turned)
            _times(predicted, F, work)
            _symmetric(f.covariance[t + 1], predicted, m.Q[t])
    return -0.5 * (summed + np.log(determinant))


@kernel
def kalman_filter(m: Gaussian) -> Filtered:
    (years, terms), (size, width), one = m.seen.shape, m.P0.shape, np.int64(1)
    mean, covariance, gain = (
        new_pages(one, years, width)[0],
        new_pages(years, size, width),
        new_pages(years, terms, width),
    )
    innovation, variance, pages = (
        np.zeros((years, terms)),
        np.zeros((years, terms)),
        new_pages(np.int64(5), size, width),
    )
    log_likelihood = _filter(m, Filtered(0.0, mean, covariance, gain, innovation, variance), pages, pages[4, 0])
    return Filtered(log_likelihood, mean, covariance, gain, innovation, variance)


@leaf
def _smooth_means(m: Gaussian, f: Filtered, mean: Array, r: Array, u: Array) -> None:
    years, terms = m.seen.shape
    for t in range(years - 1, -1, -1):
        own = r[t]
        combine(own, own, r[t + 1], m.F[t])
        combine(mean[t], f.mean[t], own, f.covariance[t])
        for k in range(terms - 1, -1, -1):
            if m.seen[t, k]:
                u[t, k] = f.innovation[t, k] / f.variance[t, k] - dot(f.gain[t, k], own)
                add_scaled(own, u[t, k], m.Z[t, k])


@inner
def smooth_means(m: Gaussian, f: Filtered) -> tuple[Array, Array, Array]:
    """Smoothed means, r and u."""
    years = len(m.seen)
    both, u = new_pages(np.int64(2), years + 1, len(m.a0)), np.zeros(m.seen.shape)
    _smooth_means(m, f, both[0], both[1], u)
    return both[0][:years], both[1], u


@within
def _observe_back(N: Array, z: Array, NK: Array, precision: float) -> None:
    """N before an observation, from N after it. `NK` is overwritten."""
    add_scaled(NK, -0.5 * precision, z)
    for j in range(0, len(z), LANES):
        own, other = get(z, j), get(NK, j)
        for i in range(len(N)):
            put(N, (i, j), get(N, (i, j)) - z[np.uint64(i)] * other - NK[np.uint64(i)] * own)


@leaf
def _smooth(m: Gaussian, f: Filtered, s: Smoothed, by_loadings: bool, pages: Array) -> None:
    years, terms = m.seen.shape
    work, P, NK, zero = pages[0], pages[1], pages[2, 0], pages[3, 0]
    for t in range(years - 1, -1, -1):
        N = s.N[t]
        _times(work, s.N[t + 1], m.F[t])
        _times(s.transition_cross[t], work, f.covariance[t])
        multiply(s.ahead[t], m.F[t], work, np.bool_(True), 1.0, np.bool_(False))
        _symmetric(N, s.ahead[t], pages[3])
        if by_loadings:
            copy_page(P, f.covariance[t])
        for k in range(terms - 1, -1, -1):
            if not m.seen[t, k]:
                continue
            K, S = f.gain[t, k], f.variance[t, k]
            combine(NK, zero, K, N)
            precision = s.D[t, k] = 1 / S + dot(K, NK)
            if by_loadings:
                crossed = s.observation_cross[t, k]
                combine(crossed, zero, NK, P)
                set_scaled(crossed, -1.0, crossed)
                add_scaled(crossed, 1.0, K)
                add_outer(P, S, K, K)  # back to what it was before this observation
            _observe_back(N, m.Z[t, k], NK, precision)


@kernel
def smooth(m: Gaussian, f: Filtered, by_loadings: bool) -> Smoothed:
    """Only the gradient by Z needs `observation_cross`, a third of the work. It is zero unless `by_loadings`."""
    (years, terms), (size, width) = m.seen.shape, m.P0.shape
    mean, r, u = smooth_means(m, f)
    N, cross, ahead = new_pages(years + 1, size, width), new_pages(years, size, width), new_pages(years, size, width)
    s = Smoothed(mean, r, N, u, np.zeros((years, terms)), cross, new_pages(years, terms, width), ahead)
    _smooth(m, f, s, by_loadings, new_pages(np.int64(4), size, width))
    return s


@leaf
def _into_gradient(s: Smoothed) -> None:
    mean, r, N, u, D, cross, observation_cross, _ = s
    (years, terms), (size, width) = u.shape, N.shape[1:]
    for t in range(years + 1):
        for j in range(0, width, LANES):
            for i in range(size):
                put(N, (t, i, j), 0.5 * (r[t, i] * get(r, (t, j)) - get(N, (t, i, j))))
            for i in range(size if t < years else 0):
                put(cross, (t, i, j), r[t + 1, i] * get(mean, (t, j)) - get(cross, (t, i, j)))
            for k in range(terms if t < years else 0):
                put(observation_cross, (t, k, j), u[t, k] * get(mean, (t, j)) - get(observation_cross, (t, k, j)))
    for t in range(years):
        for k in range(terms):
            u[t, k], D[t, k] = -u[t, k], 0.5 * (u[t, k] * u[t, k] - D[t, k])


@inlined
def gradient(m: Gaussian, s: Smoothed) -> Gaussian:
    """The gradient of the log-likelihood by every entry of the model, with Q and P0 symmetric. It overwrites `s`."""
    _into_gradient(s)
    return Gaussian(s.transition_cross, s.r[1:], s.N[1:], s.observation_cross, s.u, s.D, s.r[0], s.N[0], m.seen)


@leaf
def _leave_years_out(
    m: Gaussian, f: Filtered, s: Smoothed, first: int, results: Array, pages: Array, blocks: Array, carried: Array
) -> None:
    years, terms = m.seen.shape
    N, NK, zero, block, root, inverse = pages[0], pages[1, 0], pages[2, 0], blocks[0], blocks[1], blocks[2]
    cells, whitened = blocks[3, 0], blocks[4, 0]
    for t in range(years):
        copy_page(N, s.ahead[t])
        n = np.int64(0)
        for k in range(terms - 1, first - 1, -1):
            if not m.seen[t, k]:
                continue
            K, z = f.gain[t, k], m.Z[t, k]
            for earlier in range(n):
                covariance = block[n, earlier] = -dot(K, carried[earlier])
                add_scaled(carried[earlier], covariance, z)
            block[n, n], cells[n] = s.D[t, k], k
            combine(NK, zero, K, N)
            set_scaled(carried[n], s.D[t, k], z)
            add_scaled(carried[n], -1.0, NK)
            _observe_back(N, z, NK, s.D[t, k])
            n += 1
        lower_root(blocks, np.int64(1), np.int64(0), n, 0.0)
        invert_lower(blocks, np.int64(2), np.int64(1), n)
        for i in range(n):
            whitened[i] = 0.0
            for j in range(i + 1):
                whitened[i] += inverse[i, j] * s.u[t, int(cells[j])]
            results[0, t, 0] += np.log(root[i, i]) - 0.5 * (LOG_2PI + whitened[i] * whitened[i])
        for j in range(n):
            mean, variance = m.y[t, int(cells[j])], 0.0
            for i in range(j, n):
                mean, variance = mean - inverse[i, j] * whitened[i], variance + inverse[i, j] * inverse[i, j]
            results[1, t, int(cells[j])], results[2, t, int(cells[j])] = mean, variance


@kernel
def leave_year_out(m: Gaussian, f: Filtered, s: Smoothed, first: int) -> tuple[Array, Array, Array]:
    """For each year, the log density of its terms from `first` on, given all other observations.

    Also each of those cells' predictive mean and variance. Their joint precision is the block of D.
    """
    (years, terms), (size, width) = m.seen.shape, m.P0.shape
    results, blocks = np.zeros((3, years, terms)), np.zeros((5, terms, terms))
    pages, carried = new_pages(np.int64(3), size, width), new_pages(np.int64(1), terms, width)[0]
    _leave_years_out(m, f, s, first, results, pages, blocks, carried)
    return results[0, :, 0], results[1], results[2]
