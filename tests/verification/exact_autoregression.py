"""The posterior of the autoregression with one lag and default priors, by quadrature. It shares no code with a fit."""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from bayesdemog.expression import Array

LOWEST, HIGHEST = -0.6, 1.9


def series(mu_d: float, noise: float, error: float, years: int, rng: np.random.Generator, drift: float = 0) -> Array:
    """ln counts of an AR(1) population, from its stationary distribution if it has one."""
    x = [rng.normal(0, noise / np.sqrt(1 - (1 - mu_d) ** 2)) if mu_d else 0.0]
    for _ in range(years - 1):
        x.append(drift + (1 - mu_d) * x[-1] + rng.normal(0, noise))
    return np.log(1000) + x + rng.normal(0, error, years)


def _half_normal(sigma: float, largest: float, points: int) -> tuple[Array, Array]:
    """Nodes that lie closer together near zero, and their log weights."""
    root = (np.arange(points) + 0.5) / points
    return largest * root**2, np.log(root) - (largest * root**2 / sigma) ** 2 / 2


def log_likelihood(log_counts: Array, mu_d: Array, error: float | None, points: int = 20) -> Array:
    """At each mu_D, up to a constant. A Kalman filter carries ln N and `growth`; an `error` of None is estimated."""
    noise, by_noise = _half_normal(0.5, 0.6, points)
    sd, by_sd = _half_normal(0.3, 0.45, points * 3 // 5) if error is None else (np.array([error]), np.zeros(1))
    kept, noise = 1 - mu_d[:, None, None], noise[:, None]
    x, growth, covariance, total = np.zeros((4, len(mu_d), len(noise), len(sd)))
    of_x, of_growth = x + (1 + 2 * log_counts.std(ddof=1)) ** 2, x + 0.3**2
    for y in log_counts - log_counts.mean():
        variance, miss = of_x + sd**2, y - x
        total = total - (np.log(variance) + miss**2 / variance) / 2
        x, growth = x + of_x / variance * miss, growth + covariance / variance * miss
        of_growth = of_growth - covariance**2 / variance
        of_x, covariance = of_x * sd**2 / variance, covariance * sd**2 / variance
        x, of_x = kept * x + growth, kept**2 * of_x + 2 * kept * covariance + of_growth + noise**2
        covariance = kept * covariance + of_growth
    return np.asarray(logsumexp(total + by_noise[:, None] + by_sd, axis=(1, 2)))


def default_quantile(years: int, end: float) -> Callable[[Array], Array]:
    """Of the default prior on mu_D, between 0 and that end."""
    return lambda share: np.sinh(share * np.arcsinh(end * years)) / years


def log_bayes_factor(
    log_counts: Array, error: float | None, quantile: Callable[[Array], Array], points: int = 20
) -> float:
    """Of the prior on mu_D that has this quantile function, over mu_D = 0."""
    null, *others = log_likelihood(
        log_counts, np.append(0, quantile((np.arange(points) + 0.5) / points)), error, points
    )
    return float(logsumexp(others) - np.log(points) - null)


def summary(log_counts: Array, error: float | None) -> tuple[float, float]:
    """The probability of regulation against mu_D = 0, and that mu_D is below zero under the whole prior."""
    years = len(log_counts)
    above, below = (log_bayes_factor(log_counts, error, default_quantile(years, end)) for end in (HIGHEST, LOWEST))
    odds = np.exp(above - below) * np.arcsinh(HIGHEST * years) / np.arcsinh(-LOWEST * years)
    return 1 / (1 + np.exp(-above)), 1 / (1 + odds)
