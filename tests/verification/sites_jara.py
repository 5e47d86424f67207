"""JARA's model of the penguin's colonies, by linear algebra on a grid of its two sds, with no code of ours."""

import numpy as np
import pandas as pd

from bayesdemog.expression import Array

DRAWS = 8000
_NOISE, _ERROR = np.linspace(0.24, 0.46, 23), np.linspace(0.004, 0.3, 38)


def _site(counts: pd.Series, sd: float, error: float, as_jara: bool) -> tuple[float, Array, Array]:
    """The log likelihood, and the mean and covariance of ln N by year."""
    y, seen = np.log(counts.dropna().to_numpy()), np.flatnonzero(counts.notna())
    first, broad, drift = (y[0], 0.5, 1000**0.5) if as_jara else (y.mean(), 1 + 2 * y.std(ddof=1), 0.3)
    t = np.arange(1.0 * len(counts))
    prior = broad**2 + drift**2 * np.outer(t, t) + sd**2 * np.minimum.outer(t, t)
    root = np.linalg.cholesky(prior[np.ix_(seen, seen)] + error**2 * np.eye(len(y)))
    e, a = np.linalg.solve(root, y - first), np.linalg.solve(root, prior[seen])
    return -e @ e / 2 - np.log(np.diag(root)).sum(), first + e @ a, prior - a.T @ a


def draws(counts: pd.DataFrame, floor: float | None) -> tuple[Array, Array, Array]:
    """Of the noise's sd, the counting error, and ln N (draw × site × year). With no `floor`, on our priors."""
    rng, (sd, error) = np.random.default_rng(1), (x.ravel() for x in np.meshgrid(_NOISE, _ERROR))
    if floor:  # both variances are InverseGamma(0.001, 0.001), and the error has a floor
        heights, error = -np.log(sd * error) - 0.001 / sd**2 - 0.001 / error**2, np.hypot(error, floor)
    else:
        heights = -((sd / 0.5) ** 2 + (error / 0.3) ** 2) / 2
    heights += [sum(_site(counts[x], *at, bool(floor))[0] for x in counts) for at in zip(sd, error, strict=True)]
    weights = np.exp(heights - heights.max())
    sizes, logs = rng.multinomial(DRAWS, weights / weights.sum()), []
    for k in np.flatnonzero(sizes):
        each = [_site(counts[x], sd[k], error[k], bool(floor))[1:] for x in counts]
        logs.append(np.stack([rng.multivariate_normal(*x, sizes[k], check_valid="ignore") for x in each], axis=1))
    jitter = rng.uniform(-0.5, 0.5, DRAWS) * (_NOISE[1] - _NOISE[0])
    return np.repeat(sd, sizes) + jitter, np.repeat(error, sizes), np.concatenate(logs)
