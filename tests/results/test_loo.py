"""LOO for a few whole animals, against the forward-backward algorithm over all their numbers."""

import arviz as az
import numpy as np
import pytest
from scipy import special, stats

import bayesdemog as bd
from tests.support import QUICK, one_class, series

COUNTS = np.array([14, 16, 13, 15, 12, 14, 29, 19, 17, 15, 18, 16, 11, 13, 15, 14])
SD, NUMBERS = 0.08, np.arange(70)
SURVIVAL = stats.beta(24, 16)


def exact_scores():
    """Of the rounded counts. The first year's numbers are known."""
    with np.errstate(divide="ignore"):
        ends = [stats.norm.cdf(np.log((COUNTS[:, None] + half) / NUMBERS) / SD) for half in (-0.5, 0.5)]
    seen, likelihoods = ends[1] - ends[0], []
    for s in SURVIVAL.ppf((np.arange(40) + 0.5) / 40):
        survivors = stats.binom.pmf(NUMBERS, NUMBERS[:, None], s)
        young = stats.poisson.pmf(NUMBERS, 0.4 * NUMBERS[:, None])
        step = np.array([np.convolve(a, b)[: len(NUMBERS)] for a, b in zip(survivors, young, strict=True)])
        used = np.where(np.eye(len(COUNTS) + 1, len(COUNTS), dtype=bool)[:, :, None], 1, seen)
        chances = (COUNTS[0] == NUMBERS) * used[:, 0]
        for t in range(1, len(COUNTS)):
            chances = chances @ step * used[:, t]
        likelihoods.append(np.log(chances.sum(axis=1)))
    *without, whole = special.logsumexp(likelihoods, axis=0)
    return whole - np.array(without)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.statistics
def test_every_year_is_near_its_exact_score(seed):
    survival = {"dist": "Beta", "alpha": 24, "beta": 16}
    model = one_class(survival, 0.4, observation={"sd": SD}, initial={"counts": [int(COUNTS[0])]})
    fit = model.fit(series(COUNTS), seed=seed, progress=False)
    scores = fit.loo(refit=False).pointwise["elpd"] - np.log(COUNTS)
    np.testing.assert_allclose(scores, exact_scores(), atol=0.2)
    np.testing.assert_allclose(az.loo(fit.idata, pointwise=True).elpd_i, scores, atol=0.03)


def test_arviz_compares_error_families_on_one_scale():
    census = series(np.rint(1000 * np.exp(np.random.default_rng(1).normal(0, 0.04, 20).cumsum())))
    errors = {"lognormal": {"sd": 0.05}, "normal": {"error": "normal", "sd": 50}}
    fits = {name: bd.ReproductiveValueModel(observation=x).fit(census, **QUICK) for name, x in errors.items()}
    theirs = az.compare({name: fit.idata for name, fit in fits.items()}, round_to="none")["elpd"]
    assert np.ptp(theirs) < 3
    np.testing.assert_allclose(theirs[list(fits)], bd.compare(fits, refit=False)["elpd"][list(fits)], atol=0.1)
