"""Diffusion approximations to the distribution of extinction time. All are finite for any growth rate."""

import numpy as np
from scipy import special

from bayesdemog.expression import Array

_LONGEST_LIFE = 200_000  # years


def demographic_only(years: Array, start: Array, r: Array, sigma2_d: Array) -> Array:
    """P(T ≤ t) = exp(-2 N₀ r / (σ²_d (1 - e^(-rt)))), eq. 3 of Lee et al. (2017). Arguments broadcast."""
    with np.errstate(all="ignore"):
        return np.where(start > 0, np.exp(-2 * start / (sigma2_d * years * special.exprel(-r * years))), 1.0)


def environmental_only(years: Array, start: Array, barrier: Array, s: Array, variance: Array) -> Array:
    """The inverse Gaussian: Brownian motion in ln V, with drift s, reaching ln `barrier`."""
    with np.errstate(all="ignore"):
        distance = np.maximum(np.log(start / barrier), 0)
        variance = np.maximum(variance, 1e-12)
        spread = np.sqrt(variance * years)
        reflected = -2 * s * distance / variance + special.log_ndtr((s * years - distance) / spread)
        return np.clip(special.ndtr(-(distance + s * years) / spread) + np.exp(reflected), 0, 1)


def both_variances(horizon: int, start: float, barrier: float, s: float, variance: float, sigma2_d: float) -> Array:
    """P(T ≤ t), t = 1..horizon, for drift s - σ²_d/2V and variance `variance` + σ²_d/V in ln V.

    The backward equation is solved on a grid, by Crank-Nicolson steps with exponential fitting.
    """
    from scipy.linalg import solve_banded

    if start <= barrier:
        return np.ones(horizon)
    lowest, origin = np.log(max(barrier, 1e-4)), np.log(start)
    reach = 6 * np.sqrt((variance + sigma2_d / start) * horizon)
    x, dx = np.linspace(lowest, origin + min(reach, 25) + 0.5, 1200, retstep=True)
    demographic = sigma2_d * np.exp(-x[1:])
    drift, half = s - demographic / 2, np.maximum(variance + demographic, 1e-12) / 2
    peclet = np.clip(drift * dx / half, -600, 600)
    half = np.maximum(half, np.abs(drift) * dx / 600)
    down, up = half / dx**2 / special.exprel(peclet), half / dx**2 / special.exprel(-peclet)
    up[-1] = 0

    def advance(p: Array, dt: float, implicit: float) -> Array:
        change = down * (np.append(1.0, p[:-1]) - p) + up * (np.append(p[1:], 0.0) - p)
        h = dt * implicit
        bands = np.array([np.append(0, -h * up[:-1]), 1 + h * (up + down), np.append(-h * down[1:], 0)])
        return p + solve_banded((1, 1), bands, dt * change, check_finite=False)

    probability, by_year = np.zeros(len(drift)), []
    for year in range(horizon):
        # The first steps are fully implicit, which damps the jump at the barrier.
        for dt, implicit in [(1 / 64, 1.0)] * 64 if year == 0 else [(1 / 4, 0.5)] * 4:
            probability = advance(probability, dt, implicit)
        by_year.append(np.interp(origin, x, np.append(1.0, probability)))
    return np.maximum.accumulate(np.clip(by_year, 0, 1))


def mean_whole_years(start: float, r: Array, sigma2_d: Array) -> Array:
    """The mean of `demographic_only`'s time rounded up to whole years; infinite unless the population declines."""
    total, rows = np.where(r < 0, 1.0, np.inf), np.flatnonzero(r < 0)
    for first in range(1, _LONGEST_LIFE, 500):
        alive = 1 - demographic_only(
            np.arange(first, first + 500), np.array(start), r[rows, None], sigma2_d[rows, None]
        )
        total[rows] += alive.sum(axis=1)
        rows = rows[alive[:, -1] > 1e-10]
    total[rows] = np.inf
    return total
