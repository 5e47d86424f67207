"""The posterior of the case `colonies`, with whole animals and no code of the package. It rewrites its reference.

JAGS mixes slowly there, since the flows between two counts pin the rates. Here they are summed out: next year's adults
are Binomial(adults, s_adult) + Poisson(last year's adults × f × s_young), and Metropolis moves what is left.
"""

from math import erf, exp, lgamma, log, log1p, sqrt

import arviz as az
import numba
import numpy as np
import pandas as pd

from tests.verification.page import CASES, ROOT

CHAINS, SWEEPS, THINNING = 4, 50_000, 10
YOUNG, ADULT, COMMON_F, BETWEEN, SD, SYNCHRONY, AUTOCORRELATION, ERROR, LOG_F = range(9)  # places in `x`
NAMES = (
    *("rate[s_young]", "rate[s_adult]", "rate[f]", "site_sd[f]", "environment_sd[spring]", "synchrony[spring]"),
    *("autocorrelation[spring]", "observation_sd", "rate[f]@A", "rate[f]@C", "rate[f]@H", "N[2010]@A", "N[2010]"),
)


@numba.njit
def _binomial(k, n, p):
    return lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1) + k * log(p) + (n - k) * log1p(-p)


@numba.njit
def _step(after, adults, survival, recruits, young, chance):
    """Log chance of `after` adults. Recruits are Poisson with that mean or, if it is negative, binomial of `young`."""
    first = recruits < 0
    lowest, highest = max(after - young, 0) if first else 0, min(adults, after)
    if lowest > highest:
        return -np.inf
    mean, variance = young * chance if first else max(recruits, 1e-300), adults * survival * (1 - survival)
    near = adults * survival + (after - adults * survival - mean) * variance / (variance + mean + 1e-9)
    start = min(max(round(near), lowest), highest)
    new, odds = after - start, survival / (1 - survival)
    own = _binomial(new, young, chance) if first else new * log(mean) - mean - lgamma(new + 1)
    level, slope = (mean / (1 - chance), -chance / (1 - chance)) if first else (mean, 0.0)
    total, term, k = 1.0, 1.0, start
    while k < highest and term > 1e-7 * total:
        term *= (adults - k) * odds * (after - k) / ((k + 1) * (level + slope * (after - k - 1)))
        total, k = total + term, k + 1
    term, k = 1.0, start
    while k > lowest and term > 1e-7 * total:
        term *= k * (level + slope * (after - k)) / ((adults - k + 1) * odds * (after - k + 1))
        total, k = total + term, k - 1
    return _binomial(start, adults, survival) + own + log(total)


@numba.njit
def _fecundity(x, z, i, t):
    return exp(x[LOG_F + i] + x[SD] * (sqrt(x[SYNCHRONY]) * z[-1, t] + sqrt(1 - x[SYNCHRONY]) * z[i, t]))


@numba.njit
def _steps(x, z, n, i, first, last):
    """Into the years from `first` to `last`. The last column of `n` has the first year's yearlings."""
    total = 0.0
    for t in range(max(first, 1), min(last + 1, n.shape[1] - 1)):
        recruits = n[i, t - 2] * _fecundity(x, z, i, t - 2) * x[YOUNG] if t > 1 else -1.0
        total += _step(n[i, t], n[i, t - 1], x[ADULT], recruits, n[i, -1], x[YOUNG])
    return total


@numba.njit
def _all_steps(x, z, n, first, last):
    return sum([_steps(x, z, n, i, first, last) for i in range(len(n))])


@numba.njit
def _count(y, adults, error):
    size = error**-2
    if np.isnan(y):
        return 0.0
    return lgamma(y + size) - lgamma(size) - size * log1p(adults / size) + y * np.log(adults / (size + adults))


@numba.njit
def _counts(x, n, y):
    return sum([_count(y[i, t], n[i, t], x[ERROR]) for i, t in np.ndindex(y.shape)])


@numba.njit
def _rounded_lognormal(k, median):
    below = erf(log((k - 0.5) / median) / sqrt(2)) if k else -1.0
    return np.log(erf(log((k + 0.5) / median) / sqrt(2)) - below)


@numba.njit
def _noise(z, phi):
    squares = z[0] ** 2
    for t in range(1, len(z)):
        squares += (z[t] - phi * z[t - 1]) ** 2 / (1 - phi**2)
    return -(squares + (len(z) - 1) * log1p(-(phi**2))) / 2


@numba.njit
def _prior(x, z):
    bounded = (x[YOUNG], x[ADULT], x[SYNCHRONY], (x[AUTOCORRELATION] + 1) / 2)
    if min(bounded) <= 0 or max(bounded) >= 1 or min(x[BETWEEN], x[SD], x[ERROR]) <= 0:
        return -np.inf
    total = 2 * log1p(-(x[AUTOCORRELATION] ** 2)) - (x[COMMON_F] + 1) ** 2 / 2
    total -= ((x[BETWEEN] / 0.5) ** 2 + (x[SD] / 0.5) ** 2 + (x[ERROR] / 0.3) ** 2) / 2
    for p, middle in ((x[YOUNG], 0.4), (x[ADULT], 1.05)):
        total -= ((log(p / (1 - p)) - middle) / 0.2) ** 2 / 2 + log(p * (1 - p))
    for log_f in x[LOG_F:]:
        total -= ((log_f - x[COMMON_F]) / x[BETWEEN]) ** 2 / 2 + log(x[BETWEEN])
    return total + sum([_noise(row, x[AUTOCORRELATION]) for row in z])


@numba.njit
def _around_animals(x, z, n, y, i, t):
    if t == y.shape[1]:
        return _steps(x, z, n, i, 1, 1) + _rounded_lognormal(n[i, t], 40)
    first = 0.0 if t else _rounded_lognormal(n[i, t], 100)
    return first + _steps(x, z, n, i, t, t + 2) + _count(y[i, t], n[i, t], x[ERROR])


@numba.njit
def _around_noise(x, z, n, i, t):
    steps = _steps(x, z, n, i, t + 2, t + 2) if i < len(n) else _all_steps(x, z, n, t + 2, t + 2)
    return steps + _noise(z[i], x[AUTOCORRELATION])


@numba.njit
def _move_states(x, z, n, y, rng):
    for i, t in np.ndindex(n.shape):
        old, before = n[i, t], _around_animals(x, z, n, y, i, t)
        n[i, t] += round(rng.normal() * sqrt(np.nanmean(y[i])) * (4 if t == y.shape[1] else 1.4))
        if n[i, t] < 0 or not log(rng.random()) < _around_animals(x, z, n, y, i, t) - before:
            n[i, t] = old
    for i, t in np.ndindex(z.shape):
        was, before = z[i, t], _around_noise(x, z, n, i, t)
        z[i, t] += rng.normal() * (1.8 if i < len(n) else 0.9)
        if not log(rng.random()) < _around_noise(x, z, n, i, t) - before:
            z[i, t] = was


@numba.njit
def _move_parameter(x, z, n, y, k, width, compensated, rng):
    """If `compensated`, the fecundities or the noise move along with it."""
    new, noise, jacobian, years = x.copy(), z, 0.0, y.shape[1]
    new[k] += width * rng.normal()
    if _prior(new, z) == -np.inf:
        return
    if compensated and k == YOUNG:
        new[LOG_F:] -= log(new[k] / x[k])
        new[COMMON_F] -= log(new[k] / x[k])
    elif compensated and k == ADULT:
        new[LOG_F:] = np.log(np.exp(x[LOG_F:]) - (new[k] - x[k]) / x[YOUNG])
        jacobian = (x[LOG_F:] - new[LOG_F:]).sum()
    elif compensated and k == AUTOCORRELATION:  # the innovations stay
        noise, stretch = z.copy(), sqrt((1 - new[k] ** 2) / (1 - x[k] ** 2))
        for t in range(1, z.shape[1]):
            noise[:, t] = new[k] * noise[:, t - 1] + stretch * (z[:, t] - x[k] * z[:, t - 1])
        jacobian = z[:, 1:].size * log(stretch)
    elif compensated:
        factors = np.full(len(z), x[SD] / new[SD] * sqrt((1 - x[SYNCHRONY]) / (1 - new[SYNCHRONY])))
        factors[-1] = x[SD] / new[SD] * sqrt(x[SYNCHRONY] / new[SYNCHRONY])
        noise, jacobian = z * factors[:, None], z.shape[1] * np.log(factors).sum()
    if np.isnan(jacobian):
        return
    gain = _prior(new, noise) - _prior(x, z) + jacobian
    if k == ERROR:
        gain += _counts(new, n, y) - _counts(x, n, y)
    elif k >= LOG_F:
        gain += _steps(new, z, n, k - LOG_F, 1, years) - _steps(x, z, n, k - LOG_F, 1, years)
    elif (k in (YOUNG, ADULT, AUTOCORRELATION)) if compensated else (k in (SD, SYNCHRONY)):
        gain += _all_steps(new, noise, n, 1, years) - _all_steps(x, z, n, 1, years)
    if log(rng.random()) < gain:
        x[:], z[:] = new, noise


@numba.njit
def _chain(x, z, n, y, sweeps, rng):
    kept, end = np.empty((sweeps // THINNING, LOG_F + 5)), y.shape[1] - 1
    plain = ((COMMON_F, 0.3), (BETWEEN, 0.25), (SD, 0.04), (SYNCHRONY, 0.12), (AUTOCORRELATION, 0.17), (ERROR, 0.025))
    for sweep in range(sweeps):
        _move_states(x, z, n, y, rng)
        for k, width in plain:
            _move_parameter(x, z, n, y, k, width, False, rng)
        for k in range(LOG_F, len(x)):
            _move_parameter(x, z, n, y, k, 0.1, False, rng)
        for k, width in ((YOUNG, 0.07), (ADULT, 0.025), (SD, 0.03), (SYNCHRONY, 0.05), (AUTOCORRELATION, 0.2)):
            _move_parameter(x, z, n, y, k, width, True, rng)
        if sweep % THINNING == 0:
            row = kept[sweep // THINNING]
            born = np.array([rng.poisson(n[i, end - 1] * _fecundity(x, z, i, end - 1)) for i in range(len(n))])
            row[:LOG_F], row[LOG_F:-2] = x[:LOG_F], np.exp(x[LOG_F + np.array([0, 2, 7])])
            row[COMMON_F], row[-2], row[-1] = exp(x[COMMON_F]), n[0, end] + born[0], (n[:, end] + born).sum()
    return kept


def posterior(sweeps: int = SWEEPS) -> pd.DataFrame:
    counts = pd.read_csv(CASES / "colonies" / "census.csv").pivot(index="colony", columns="year")
    adults = counts.T.interpolate(limit_direction="both").T.round().to_numpy(int)
    chains, y = [], counts.to_numpy(float)
    for rng in np.random.default_rng(1).spawn(CHAINS):
        x = np.append(
            rng.uniform([0.5, 0.68, -1, 0.2, 0.1, 0.1, -0.5, 0.05], [0.7, 0.8, 0, 0.6, 0.5, 0.9, 0.5, 0.2]), [-1] * 8
        )
        z, n = rng.normal(size=(len(y) + 1, y.shape[1] - 1)), np.column_stack([adults, adults[:, 0] // 2])
        chains.append(_chain(x, z, n, y, sweeps, rng)[sweeps // THINNING // 20 :])
    draws = dict(zip(NAMES, np.moveaxis(chains, 2, 0), strict=True))
    rows = {name: (x.mean(), x.std(), round(float(az.ess(x))), float(az.rhat(x))) for name, x in draws.items()}
    return pd.DataFrame(rows.values(), pd.Index(rows, name="parameter"), ["mean", "sd", "ess", "r_hat"])


if __name__ == "__main__":
    posterior().to_csv(ROOT / "tests" / "verification" / "references" / "colonies.csv", float_format="%.5g")
