"""The posterior of `herd_with_poisson_counts` with whole animals, by Metropolis. It shares no code with the package.

JAGS and Stan do not mix on it. A move here follows a cohort through the years, and the yearly rates follow its numbers.
"""

from concurrent.futures import ThreadPoolExecutor
from math import exp, lgamma, log, log1p

import arviz as az
import numpy as np
import pandas as pd
from numba import njit
from scipy.special import expit

from tests.verification.page import CASES

CASE, MEDIANS = CASES / "herd_with_poisson_counts", (1500, 1500, 1000, 1000, 3000, 2000)
CALF, YEARLING, ADULT, WEANED = 0, 2, 4, 6  # columns of the numbers, for females; the males' are the next
LOG_FACTORIAL = np.array([lgamma(k + 1) for k in range(40_000)])
SHOWN_YEARS = (0, 16, 33)


@njit
def _binomial(k, n, logit):
    if not 0 <= k <= n:
        return -np.inf
    return LOG_FACTORIAL[n] - LOG_FACTORIAL[k] - LOG_FACTORIAL[n - k] + k * logit - n * log1p(exp(logit))


@njit
def _counted(counts, animals):
    """With one detection, whose uniform prior is integrated out."""
    seen, missed, summed = 0, 0, 0.0
    for k in range(len(counts)):
        if counts[k] > animals[k]:
            return -np.inf
        seen, missed = seen + counts[k], missed + animals[k] - counts[k]
        summed += LOG_FACTORIAL[animals[k]] - LOG_FACTORIAL[animals[k] - counts[k]]
    return summed + LOG_FACTORIAL[seen] + LOG_FACTORIAL[missed] - LOG_FACTORIAL[seen + missed + 1]


@njit
def _yearly_rate(k, n, offset, mean, sd):
    """The rate's logit, and its prior. It is an `offset` from that of k in n, so that it moves with them."""
    logit = log((k + 0.5) / (n - k + 0.5)) + offset
    return logit, -0.5 * ((logit - mean) / sd) ** 2 - log(sd)


@njit
def _year(t, n, offsets, rates, data):
    """ln density of the census t and the step from it. `rates` has the logits of s, f and s_calf, and the two sds."""
    shot, autumn, census, totals = data
    if n[t].min() < 0:
        return -np.inf
    found = _counted(census[t], (n[t, 2] + n[t, 3] + n[t, 4], n[t, 0] + n[t, 1]))
    for j in range(6 if t == 0 else 0):
        found -= log(n[0, j]) + 0.5 * log(n[0, j] / MEDIANS[j]) ** 2
    if t == len(n) - 1:
        return found
    calves, weaned, born = n[t, 0] + n[t, 1], n[t, WEANED] + n[t, WEANED + 1], n[t + 1, 0] + n[t + 1, 1]
    if weaned > calves or not 0 <= born <= n[t + 1, ADULT]:
        return -np.inf
    f, of_f = _yearly_rate(born, n[t + 1, ADULT], offsets[t, 0], rates[1], rates[3])
    s_calf, of_calves = _yearly_rate(weaned, calves, offsets[t, 1], rates[2], rates[4])
    found += of_f + of_calves + _binomial(born, n[t + 1, ADULT], f) + _binomial(n[t + 1, 0], born, 0.0)
    young = (n[t, WEANED] - shot[t, 0], n[t, WEANED + 1] - shot[t, 1])
    old = (n[t, 2] + n[t, 4] - shot[t, 2] - shot[t, 4], n[t, 3] + n[t, 5] - shot[t, 3] - shot[t, 5])
    for sex in range(2):
        if n[t, YEARLING + sex] < shot[t, YEARLING + sex] or n[t, ADULT + sex] < shot[t, ADULT + sex]:
            return -np.inf
        found += _binomial(n[t, WEANED + sex], n[t, sex], s_calf)
        found += _binomial(n[t + 1, YEARLING + sex], young[sex], rates[0])
        found += _binomial(n[t + 1, ADULT + sex], old[sex], rates[0])
    left = young[0] + young[1] + old[0] + old[1]
    for k, alive in enumerate((left + shot[t].sum(), left)):  # in summer and in winter
        found += totals[t, k] * log(alive) - alive if totals[t, k] >= 0 else 0.0
    return found + _counted(autumn[t], (young[0] + young[1], old[0], old[1]))


@njit
def _add_cohort(n, t, stage, steps, sexes, animals):
    """From that stage of life on, for so many steps. Returns the last year that changed."""
    for k in range(stage, stage + steps):
        year, column = t + max(k - 1, 0) - max(stage - 1, 0), (CALF, WEANED, YEARLING, ADULT)[min(k, 3)]
        if year >= len(n) or (year == len(n) - 1 and column == WEANED):
            break
        for sex in range(2):
            n[year, column + sex] += round(sexes[sex] * animals * 0.94 ** (year - t))
    return min(year, len(n) - 1)


@njit
def _accepted(first, last, terms, trial, gain, n, offsets, rates, data):
    """`gain` starts as any change of the prior, less the logarithm of a uniform number."""
    for t in range(first, last + 1):
        trial[t] = _year(t, n, offsets, rates, data)
        gain += trial[t] - terms[t]
    if gain > 0:
        terms[first : last + 1] = trial[first : last + 1]
    return gain > 0


@njit
def _log_prior(rates):
    return rates[0] - 2 * log1p(exp(rates[0])) - (rates[1] ** 2 + rates[2] ** 2) / (2 * 2.5**2)


@njit(nogil=True)
def _chain(data, n, sweeps, rng):
    years, rates = len(n), np.array([2.0, 1.0, 1.5, 0.5, 0.5])
    offsets, trial, kept = np.zeros((years, 2)), np.zeros(years), np.zeros((sweeps, 8))
    terms = np.array([_year(t, n, offsets, rates, data) for t in range(years)])
    for sweep in range(sweeps):
        for _ in range(10 * years):
            t, stage = int(rng.random() * years), int(rng.random() * 4)
            steps, animals = int(years ** rng.random()), rng.normal() * 3 * 20 ** rng.random()
            sexes = ((1, 0), (0, 1), (1, 1), (1, -1))[int(rng.random() * 4)]
            last = _add_cohort(n, t, stage, steps, sexes, animals)
            if not _accepted(max(t - 1, 0), last, terms, trial, -log(rng.random()), n, offsets, rates, data):
                _add_cohort(n, t, stage, steps, sexes, -animals)
        for sex in range(2):  # the first year's data hardly tell yearlings from adults
            other, animals = n.copy(), round(100 * rng.normal())
            other[0, YEARLING + sex] += animals
            other[0, ADULT + sex] -= animals
            if _accepted(0, 0, terms, trial, -log(rng.random()), other, offsets, rates, data):
                n = other
        for k in range(2 * (years - 1)):
            t, step = k // 2, rng.normal() * 0.05 * 20 ** rng.random()
            offsets[t, k % 2] += step
            if not _accepted(t, t, terms, trial, -log(rng.random()), n, offsets, rates, data):
                offsets[t, k % 2] -= step
        for k, scale in enumerate((0.02, 0.2, 0.5, 0.15, 0.4)):
            moved = rates.copy()
            moved[k] += scale * rng.normal()
            gain = _log_prior(moved) - _log_prior(rates) - log(rng.random())
            if (k < 3 or 0 < moved[k] < 2) and _accepted(0, years - 1, terms, trial, gain, n, offsets, moved, data):
                rates = moved
        kept[sweep, :5] = rates
        for k, t in enumerate(SHOWN_YEARS):
            kept[sweep, 5 + k] = n[t, :WEANED].sum()
    return kept


def posterior(sweeps: int = 120_000) -> pd.DataFrame:
    def table(*names: str) -> pd.DataFrame:
        return pd.concat([pd.read_csv(CASE / f"{name}.csv", index_col="year") for name in names], axis=1)

    years = table("herd").index
    each = table("shot"), table("autumn"), table("herd", "calving"), table("summer", "winter")
    data = tuple(np.ascontiguousarray(x.reindex(years).fillna(-1), dtype=np.int64) for x in each)
    start = np.tile([1400, 1400, 950, 950, 3600, 2600, 1200, 1200], (len(years), 1))  # which all the counts allow
    with ThreadPoolExecutor(2) as pool:
        chains = pool.map(lambda seed: _chain(data, start.copy(), sweeps, np.random.default_rng(seed)), (1, 2))
        draws = np.array(list(chains))[:, sweeps // 10 :: 10]
    draws[..., :3] = expit(draws[..., :3])
    names = ["rate[s]", "rate[f]", "rate[s_calf]", "environment_sd[f]", "environment_sd[s_calf]"]
    rows = {
        name: {"mean": x.mean(), "sd": x.std(), "ess": round(float(az.ess(x))), "r_hat": round(float(az.rhat(x)), 3)}
        for name, x in zip([*names, *(f"N[{years[t]}]" for t in SHOWN_YEARS)], np.moveaxis(draws, 2, 0), strict=True)
    }
    return pd.DataFrame(rows).T.rename_axis("parameter")
