"""Fluctuations of age structure, and estimators that use reproductive value (Engen et al. 2007, 2013)."""

import numpy as np
import pandas as pd
from scipy.special import exprel

from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws, count
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.theory.environments import Environments, cut_off_where_it_matters
from bayesdemog.theory.perron import perron, transient


def structure_fluctuations(population: Population, draws: Draws, lags: int) -> Draws:
    """Var X for X = N/V - 1 (eq. 7), and Var(ln N[t+h] - ln N[t]) / h for h = 1..lags (App. B).

    First order, for white environmental noise in a large population. Var X is infinite for a periodic cycle.
    """
    uncut, cut = (_fluctuations(Environments(population, x), draws, lags) for x in (False, True))
    return cut_off_where_it_matters(uncut, cut, {"structure_variance": 0.03})


def _fluctuations(years: Environments, draws: Draws, lags: int) -> Draws:
    population = years.population
    entries = years.over_years(years.matrix, draws)
    mean = years.dense(entries, count(draws))
    kept = np.isin(np.arange(mean.shape[1]), population.graph.lingering, invert=True)
    eigen = perron(mean, population.graph)
    damping, projection = (m * kept[:, None] for m in transient(eigen, mean))
    shock = np.zeros((*mean.shape[:2], len(years.weights)))  # ε u / λ
    for (i, j), entry in entries.items():
        shock[:, i] += (entry - mean[:, i, j, None]) * (eigen.structure[:, j] / eigen.root)[:, None]
    noise = np.einsum("sin,sjn,n->sij", shock, shock, years.weights)

    stationary, power = projection @ noise @ projection.mT, damping
    with np.errstate(all="ignore"):
        for _ in range(40):  # Σ Aᵖ S Aᵖ', doubling the number of terms each time
            stationary, power = stationary + power @ stationary @ power.mT, power @ power
    stationary[~(np.abs(power).max(axis=(1, 2)) < 1e-9)] = np.nan

    ones = np.ones((len(mean), 1, mean.shape[1]))
    row, fresh, by_lag = ones, np.zeros(len(mean)), []
    for lag in range(1, lags + 1):
        response = eigen.value[:, None] + row @ projection
        fresh = fresh + (response @ noise @ response.mT)[:, 0, 0]
        row = row @ damping
        by_lag.append((fresh + ((row - ones) @ stationary @ (row - ones).mT)[:, 0, 0]) / lag)
    return {
        "structure_variance": np.nan_to_num(stationary.sum(axis=(1, 2)), nan=np.inf),
        "ln_N_variance": np.nan_to_num(np.stack(by_lag, axis=1), nan=np.inf),
    }


def least_squares(log_value: Array, sigma2_d: Array) -> Draws:
    """The estimators of s and σ²_e in eq. 14-16, from yearly ln V (draw × year; NaN where missing).

    Intervals of any length enter, weighted as in Dennis et al. (1991). V stands for N, and within a gap
    it is interpolated. σ²_e is 0 where demographic noise alone would give more variance than was seen.
    """
    counted = np.flatnonzero(~np.isnan(log_value[0]))
    if len(counted) < 3:
        raise InputError("The least-squares estimators need at least three counted years.")
    steps, lengths = np.diff(log_value[:, counted], axis=1), np.diff(counted)
    years_of_start = exprel(-steps) / exprel(-steps / lengths) * lengths  # Σ V[start]/V[t] over the interval
    demographic = sigma2_d[:, None] * np.exp(-log_value[:, counted[:-1]]) * years_of_start
    corrected = steps + demographic / 2
    s = corrected.sum(axis=1) / lengths.sum()
    variance = np.sum((corrected - s[:, None] * lengths) ** 2 / lengths, axis=1) / (len(lengths) - 1)
    return {"s": s, "sigma2_e": np.maximum(variance - (demographic / lengths).mean(axis=1), 0)}


def observed_growth(log_size: pd.Series) -> tuple[float, float]:
    """The yearly change in a series indexed by year, and its standard error, for a random walk counted with error."""
    span = int(np.ptp(log_size.index))
    yearly = log_size.reindex(range(log_size.index[0], log_size.index[-1] + 1)).to_numpy()
    estimate = {name: float(x[0]) for name, x in least_squares(yearly[None], np.zeros(1)).items()}
    # Counting error makes neighbouring steps cancel, and then matters only at the two ends.
    steps = np.diff(log_size) - estimate["s"] * np.diff(log_size.index)
    counting = np.clip(-np.mean(steps[1:] * steps[:-1]), 0, 0.4 * estimate["sigma2_e"])
    return estimate["s"], float(np.sqrt((estimate["sigma2_e"] - 2 * counting) / span + 2 * counting / span**2))


def noise_autocorrelations(log_value: Array, s: Array, sigma2_e: Array, sigma2_d: Array, lags: int) -> Array:
    """ρ_h = E[ξ_t ξ_t+h] for h = 1..lags, from the standardised yearly noise ξ in ln V.

    Demographic chance adds to ξ and not to its mean products. Where it outweighs σ²_e, those may pass ±1, and are cut.
    """
    drift = s[:, None] - sigma2_d[:, None] * np.exp(-log_value[:, :-1]) / 2
    noise = (np.diff(log_value, axis=1) - drift) / np.sqrt(sigma2_e)[:, None]
    return np.stack([np.mean(noise[:, h:] * noise[:, :-h], axis=1) for h in range(1, lags + 1)], axis=1).clip(-1, 1)


def covariance_over_years(contribution: Array, share: Array, weights: Array) -> Array:
    """cov(W̄_j, n_j/V) of eq. 5 for each draw and class, skipping years in which W̄_j is NaN.

    `weights` (draw × year) are those of a Bayesian bootstrap.
    """
    seen = ~np.isnan(contribution + share)
    years = seen.sum(axis=1)
    with np.errstate(all="ignore"):
        w = weights[:, :, None] * seen
        w /= w.sum(axis=1, keepdims=True)
        a, b = np.where(seen, contribution, 0), np.where(seen, share, 0)
        covariance = (w * a * b).sum(axis=1) - (w * a).sum(axis=1) * (w * b).sum(axis=1)
        return np.where(years > 1, covariance * (years + 1) / (years - 1), 0)  # unbiased under Dirichlet weights
