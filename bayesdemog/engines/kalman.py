"""The Kalman filter for a time-varying linear Gaussian model, with its gradient and state draws.

x[0] ~ N(a0, P0),  x[t+1] = F[t] x[t] + c[t] + N(0, Q[t]),  y[t, i] = Z[t, i] · x[t] + N(0, R[t, i]).
Observations enter one at a time, so any of them may be missing or exact. The backward pass and the
simulation smoother are those of Durbin and Koopman (2012).
"""

from typing import NamedTuple

import numpy as np

from bayesdemog.engines.tape import copy_into, inlined, kernel, leaf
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
        shapes = [(years, size, size), (years, size), (years, size, size), (years, terms, size)]
        shapes += [seen.shape, seen.shape, (size,), (size, size)]
        return cls._make([*map(np.zeros, shapes), np.ascontiguousarray(seen, dtype=bool)])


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


@leaf
def _multiply(out: Array, left: Array, right: Array) -> None:
    """out = left @ right, skipping the zeros that fill a life cycle's matrix."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = 0.0
        for k in range(left.shape[1]):
            x = left[i, k]
            if x != 0:
                for j in range(out.shape[1]):
                    out[i, j] += x * right[k, j]


@leaf
def _transpose(matrix: Array) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j], matrix[j, i] = matrix[j, i], matrix[i, j]


@inlined
def _filter_means(m: Gaussian, y: Array, gain: Array) -> tuple[Array, Array]:
    years, terms, size = m.Z.shape
    F, c, Z, seen = m.F, m.c, m.Z, m.seen
    mean, innovation = np.empty((years, size)), np.zeros((years, terms))
    for t in range(years):
        for i in range(size):
            predicted = c[t - 1, i] if t else m.a0[i]
            for j in range(size if t else 0):
                predicted += F[t - 1, i, j] * mean[t - 1, j]
            mean[t, i] = predicted
        for k in range(terms):
            if seen[t, k]:
                v = y[t, k]
                for i in range(size):
                    v -= Z[t, k, i] * mean[t, i]
                innovation[t, k] = v
                for i in range(size):
                    mean[t, i] += gain[t, k, i] * v
    return mean, innovation


@kernel
def kalman_filter(m: Gaussian) -> Filtered:
    years, terms, size = m.Z.shape
    F, Q, Z, R, seen = m.F, m.Q, m.Z, m.R, m.seen
    covariance, gain = np.empty((years, size, size)), np.zeros((years, terms, size))
    variance, P, work, M = np.ones((years, terms)), m.P0.copy(), np.empty((size, size)), np.empty(size)
    for t in range(years):
        for k in range(terms):
            if not seen[t, k]:
                continue
            for j in range(size):
                M[j] = 0.0
            for i in range(size):
                z = Z[t, k, i]
                if z != 0:
                    for j in range(size):
                        M[j] += z * P[i, j]
            S = R[t, k]
            for i in range(size):
                S += Z[t, k, i] * M[i]
            variance[t, k], inverse = S, 1 / S
            for i in range(size):
                K = gain[t, k, i] = M[i] * inverse
                for j in range(size):
                    P[i, j] -= K * M[j]
        for i in range(size):
            for j in range(size):
                covariance[t, i, j] = P[i, j]
        _multiply(work, F[t], P)
        _transpose(work)
        _multiply(P, F[t], work)
        for i in range(size):
            for j in range(i + 1):
                P[i, j] = P[j, i] = 0.5 * (P[i, j] + P[j, i]) + Q[t, i, j]
    mean, innovation = _filter_means(m, m.y, gain)
    total = 0.0
    for t in range(years):
        for k in range(terms):
            if seen[t, k]:
                total -= 0.5 * (LOG_2PI + np.log(variance[t, k]) + innovation[t, k] ** 2 / variance[t, k])
    return Filtered(total, mean, covariance, gain, innovation, variance)


@kernel
def smooth_means(m: Gaussian, f: Filtered) -> tuple[Array, Array, Array]:
    """Smoothed means, r and u."""
    years, terms, size = m.Z.shape
    F, Z, seen, P, gain = m.F, m.Z, m.seen, f.covariance, f.gain
    mean, r, u = f.mean.copy(), np.zeros((years + 1, size)), np.zeros((years, terms))
    for t in range(years - 1, -1, -1):
        for i in range(size):
            for j in range(size):
                r[t, j] += F[t, i, j] * r[t + 1, i]
        for i in range(size):
            for j in range(size):
                mean[t, j] += P[t, i, j] * r[t, i]
        for k in range(terms - 1, -1, -1):
            if seen[t, k]:
                score = f.innovation[t, k] / f.variance[t, k]
                for i in range(size):
                    score -= gain[t, k, i] * r[t, i]
                u[t, k] = score
                for i in range(size):
                    r[t, i] += Z[t, k, i] * score
    return mean, r, u


@kernel
def smooth(m: Gaussian, f: Filtered, by_loadings: bool) -> Smoothed:
    """Only the gradient by Z needs `observation_cross`, a third of the work. It is zero unless `by_loadings`."""
    years, terms, size = m.Z.shape
    Z, seen, gain = m.Z, m.seen, f.gain
    mean, r, u = smooth_means(m, f)
    N, D = np.zeros((years + 1, size, size)), np.zeros((years, terms))
    cross, ahead = np.empty((years, size, size)), np.empty((years, size, size))
    observation_cross = np.zeros((years, terms, size))
    Ft, work, P, NK = np.empty((size, size)), np.empty((size, size)), np.empty((size, size)), np.empty(size)
    for t in range(years - 1, -1, -1):
        for i in range(size):
            for j in range(size):
                Ft[j, i], P[i, j] = m.F[t, i, j], f.covariance[t, i, j]
        _multiply(work, Ft, N[t + 1])
        _transpose(work)
        _multiply(cross[t], work, P)
        _multiply(ahead[t], Ft, work)
        for i in range(size):
            for j in range(size):
                N[t, i, j] = 0.5 * (ahead[t, i, j] + ahead[t, j, i])
        for k in range(terms - 1, -1, -1):
            if not seen[t, k]:
                continue
            S = f.variance[t, k]
            precision = 1 / S
            NK.fill(0.0)
            for j in range(size):  # a row at a time, since N is symmetric and sums along a row would not vectorise
                K = gain[t, k, j]
                for i in range(size):
                    NK[i] += K * N[t, j, i]
            for i in range(size):
                precision += gain[t, k, i] * NK[i]
            D[t, k] = precision
            for j in range(size if by_loadings else 0):
                pull, M = NK[j], gain[t, k, j] * S
                observation_cross[t, k, j] += gain[t, k, j]
                for i in range(size):
                    observation_cross[t, k, i] -= pull * P[j, i]
                for i in range(size):
                    P[j, i] += M * gain[t, k, i]  # back to what it was before this observation
            for i in range(size):
                z = Z[t, k, i]
                if z != 0:
                    for j in range(size):
                        change = z * (0.5 * precision * Z[t, k, j] - NK[j])
                        N[t, i, j] += change
                        N[t, j, i] += change
    return Smoothed(mean, r, N, u, D, cross, observation_cross, ahead)


@kernel
def gradient(m: Gaussian, s: Smoothed) -> Gaussian:
    """The gradient of the log-likelihood by every entry of the model, with Q and P0 taken as symmetric."""
    years, terms, size = m.Z.shape
    F, Q, Z = np.empty_like(m.F), np.empty_like(m.Q), np.empty_like(m.Z)
    y, R, P0 = np.empty_like(m.y), np.empty_like(m.R), np.empty_like(m.P0)
    mean, r, N, u, D, cross, observation_cross, _ = s
    for t in range(years):
        for i in range(size):
            for j in range(size):
                F[t, i, j] = r[t + 1, i] * mean[t, j] - cross[t, i, j]
                Q[t, i, j] = 0.5 * (r[t + 1, i] * r[t + 1, j] - N[t + 1, i, j])
        for k in range(terms):
            y[t, k], R[t, k] = -u[t, k], 0.5 * (u[t, k] ** 2 - D[t, k])
            for j in range(size):
                Z[t, k, j] = u[t, k] * mean[t, j] - observation_cross[t, k, j]
    for i in range(size):
        for j in range(size):
            P0[i, j] = 0.5 * (r[0, i] * r[0, j] - N[0, i, j])
    return Gaussian(F, r[1:], Q, Z, y, R, r[0], P0, m.seen)


@kernel
def smoothed_covariances(f: Filtered, s: Smoothed) -> Array:
    covariance = np.empty_like(f.covariance)
    work = np.empty_like(covariance[0])
    for t in range(len(covariance)):
        _multiply(work, s.ahead[t], f.covariance[t])
        _multiply(covariance[t], f.covariance[t], work)
        for i in range(len(work)):
            for j in range(len(work)):
                covariance[t, i, j] = f.covariance[t, i, j] - covariance[t, i, j]
    return covariance


@leaf
def cholesky(root: Array, matrix: Array, size: int) -> None:
    """The lower root of the leading block of a matrix that may be singular."""
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if i == j:
                root[i, i] = np.sqrt(rest) if rest > 1e-13 * matrix[i, i] else 0.0
            else:
                root[i, j] = rest / root[j, j] if root[j, j] > 0 else 0.0


@kernel
def draw_states(m: Gaussian, f: Filtered, noise: Array) -> Array:
    """One trajectory given the observations, from standard normal noise (year × (states + terms))."""
    years, terms, size = m.Z.shape
    # Sample from the filter's errors rather than the states, which an explosive F would blow up.
    root, error = np.zeros((size, size)), np.zeros((years, size))
    mean, innovation = np.zeros((years, size)), np.zeros((years, terms))
    for t in range(years):
        cholesky(root, m.Q[t - 1] if t else m.P0, size)
        for i in range(size):
            for j in range(size):
                error[t, i] += root[i, j] * noise[t, j] + (m.F[t - 1, i, j] * error[t - 1, j] if t else 0.0)
        for k in range(terms):
            if m.seen[t, k]:
                v = np.sqrt(m.R[t, k]) * noise[t, size + k]
                for i in range(size):
                    v += m.Z[t, k, i] * error[t, i]
                for i in range(size):
                    error[t, i] -= f.gain[t, k, i] * v
                innovation[t, k] = f.innovation[t, k] - v
        for i in range(size):
            mean[t, i] = f.mean[t, i] + error[t, i]
    return smooth_means(m, Filtered(0.0, mean, f.covariance, f.gain, innovation, f.variance))[0]


@kernel
def leave_year_out(m: Gaussian, f: Filtered, s: Smoothed, first: int) -> tuple[Array, Array, Array]:
    """For each year, the log density of its terms from `first` on, given all other observations.

    Also each of those cells' predictive mean and variance. Their joint precision is the block of D.
    """
    years, terms, size = m.Z.shape
    density, mean, variance = np.zeros(years), np.zeros((years, terms)), np.zeros((years, terms))
    cells, carried, N = np.empty(terms, np.int64), np.empty((terms, size)), np.empty((size, size))
    block, root, solved = np.empty((terms, terms)), np.zeros((terms, terms)), np.empty(terms)
    whitened = np.empty(terms)
    for t in range(years):
        copy_into(N, s.ahead[t])
        n = 0
        for k in range(terms - 1, first - 1, -1):
            if not m.seen[t, k]:
                continue
            K, Z = f.gain[t, k], m.Z[t, k]
            for earlier in range(n):
                covariance = 0.0
                for i in range(size):
                    covariance -= K[i] * carried[earlier, i]
                block[n, earlier] = covariance
                for i in range(size):
                    carried[earlier, i] += Z[i] * covariance
            block[n, n], cells[n] = s.D[t, k], k
            for i in range(size):
                carried[n, i] = Z[i] * s.D[t, k]
            for j in range(size):
                for i in range(size):
                    carried[n, i] -= N[j, i] * K[j]
            for i in range(size):
                for j in range(size if Z[i] else 0):
                    change = Z[i] * (carried[n, j] - 0.5 * Z[j] * s.D[t, k])
                    N[i, j] += change
                    N[j, i] += change
            n += 1
        cholesky(root, block, n)
        for i in range(n):
            rest = s.u[t, cells[i]]
            for j in range(i):
                rest -= root[i, j] * whitened[j]
            whitened[i] = rest / root[i, i]
            density[t] += np.log(root[i, i]) - 0.5 * (LOG_2PI + whitened[i] ** 2)
        for column in range(n):
            mean[t, cells[column]] = m.y[t, cells[column]]
            for i in range(column, n):
                rest = 1.0 if i == column else 0.0
                for j in range(column, i):
                    rest -= root[i, j] * solved[j]
                solved[i] = rest / root[i, i]
                mean[t, cells[column]] -= solved[i] * whitened[i]
                variance[t, cells[column]] += solved[i] ** 2
    return density, mean, variance
