"""Sites that share nothing give what each gives alone, and a new event or result needs no code for sites."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog import expression as ex
from bayesdemog.checks.regulation import LEVEL, p_value_of
from bayesdemog.description import vitals
from bayesdemog.description.year import Year
from bayesdemog.inference.summary import estimates
from bayesdemog.progress import Clock
from bayesdemog.results.fit import posterior_of
from tests.support import QUICK, one_class, problem_of, series


def stacked(**by_site):
    return pd.concat([series(np.round(counts)).assign(site=site) for site, counts in by_site.items()])


def gompertz(pull, shocks):
    x = [0.0]
    for shock in shocks:
        x.append((1 - pull) * x[-1] + shock)
    return 1000 * np.exp(x)


def autoregression(sites=None, synchrony=0):
    dynamics = {"sigma2_d": 0, "sd": 0.2} | ({"synchrony": synchrony} if sites else {})
    history = {"age_at_maturity": 1, "adult_survival": 0.5}
    return bd.AutoregressiveModel(history, dynamics=dynamics, observation={"sd": 0.05}, sites=sites)


@pytest.fixture(scope="module")
def apart_and_alone():
    shocks = 0.2 * np.random.default_rng(1).standard_normal((2, 19))
    census = stacked(a=gompertz(0.5, shocks[0]), b=gompertz(0.5, shocks[1]))
    apart = autoregression({"by": "site", "own": ["mu_D", "growth"]}).fit(census, **QUICK)
    return apart, [autoregression().fit(rows.drop(columns="site"), **QUICK) for _, rows in census.groupby("site")]


@pytest.mark.statistics
def test_the_bayes_factor_of_independent_sites_is_the_product_of_theirs(apart_and_alone):
    together, each = apart_and_alone[0].regulation(), [fit.regulation() for fit in apart_and_alone[1]]
    assert together["ok"] and together["bayes_factor"] == pytest.approx(
        np.prod([x["bayes_factor"] for x in each]), rel=0.2
    )


@pytest.mark.statistics
def test_the_forecast_score_of_independent_sites_is_the_sum_of_theirs(apart_and_alone):
    together, *each = (fit.lfo([1], min_years=18) for fit in (apart_and_alone[0], *apart_and_alone[1]))
    assert together.loc[1, "n_points"] == 4 and together.attrs["pointwise"]["site"] == ["a", "b", "a", "b"]
    assert together.loc[1, "elpd"] == pytest.approx(sum(x.loc[1, "elpd"] for x in each), abs=0.15)


@pytest.mark.statistics
def test_pooled_sites_show_regulation_and_synchronous_walks_seldom_do():
    model, rng = autoregression({"by": "site", "pooled": ["mu_D"]}, {}), np.random.default_rng(2)

    def census(pull):
        shocks = 0.14 * (rng.standard_normal((4, 24)) + rng.standard_normal(24))
        return stacked(**{site: gompertz(pull, own) for site, own in zip("abcd", shocks, strict=True)})

    found = model.fit(census(0.7), **QUICK).regulation()
    assert found["ok"] and found["regulated"]
    claims = [p_value_of(problem_of(model, census=census(0)), 1, Clock(60)) <= LEVEL for _ in range(8)]
    assert sum(claims) <= 2  # more has a chance of 0.3%


@pytest.mark.statistics
def test_a_table_that_contradicts_the_counts_of_sites_is_found():
    sites = {"by": "site", "pooled": ["f"]}
    model = one_class(
        {"mean": 0.6, "sd": 0.15},
        {"mean": 0.2, "sd": 0.005},
        observation={"sd": 0.05},
        sites=sites | {"pooled": {"f": 0.01}},
    )
    census = stacked(a=np.full(10, 500), b=np.full(10, 300))

    def verdict(survived):
        survival = census[["site", "year"]].assign(**{"class": "adult"}, at_risk=50, survived=survived)
        return model.fit(census, survival=survival.query("year < 2009"), **QUICK).conflict()

    assert not verdict(40)["conflict"].any() and verdict(30).loc[("census", "rate[s]"), "conflict"]


def test_replicates_from_the_prior_of_pooled_sites_have_both_levels_of_doubt():
    dynamics = {"s": {"mean": 0, "sd": 0.03}, "sd": 0.001, "sigma2_d": 0}
    model = bd.ReproductiveValueModel(
        dynamics=dynamics, observation={"sd": 0.001}, sites={"by": "site", "pooled": {"s": 0.04}}
    )
    fit = model.fit(stacked(a=np.full(11, 1e5), b=np.full(11, 1e5)), **QUICK | {"draws": 20})
    last = fit.predictive("prior", replicates=4000).query("year == 2010")
    np.testing.assert_allclose(np.log(last["upper"] / last["lower"]), 2 * 1.96 * 10 * 0.05, rtol=0.06)
    prior = fit.idata["prior"]
    assert np.allclose(prior["N@site"].sum("site"), prior["N"])


@pytest.mark.parametrize("synchrony, variance", [(0, 1 / 3), (1, 1)])
def test_a_model_of_sites_forecasts_from_its_priors(synchrony, variance):
    year = {"rates": ["f"], "sd": 0.1, "autocorrelation": 0, "synchrony": synchrony}
    sites = {"by": "site", "sums": {"all three": ["a", "b", "c"]}}
    model = one_class(0, 1.0, environment={"year": year}, initial={"counts": [1e6]}, sites=sites)
    total = model.trajectories(1, seed=1).sum("class").values
    assert (total[:, 0] == 3e6).all() and np.log(total[:, 1]).var() == pytest.approx(0.01 * variance, rel=0.08)
    assert model.extinction(decline=0.5, horizon=2, replicates=100, seed=1).probability() == 0


class Strays:
    """A toy event: each animal brings in a tenth of a recruit."""

    def happen(self, year):
        year.recruited[0] += year.chance([(year.start[0], ex.constant(0.1))], ex.ZERO)


def test_a_new_event_is_fitted_and_forecast_at_every_site(monkeypatch):
    monkeypatch.setattr(vitals, "Year", lambda size, events, *rest: Year(size, [*events, Strays()], *rest))
    model = one_class(0.7, {"mean": 0.3, "sd": 0.1}, observation={"sd": 0.01}, sites={"by": "site", "own": ["f"]})
    fit = model.fit(stacked(a=np.full(8, 1e4), b=1e4 * 1.1 ** np.arange(8)), **QUICK)
    found = fit.summary()["mean"][["rate[f]@a", "rate[f]@b", "lambda@a", "lambda@b"]]
    np.testing.assert_allclose(found, [0.2, 0.3, 1, 1.1], atol=0.01)
    assert fit.site("a").forecast(5)["median"].iloc[-1] == pytest.approx(1e4, rel=0.03)


def peak_size(posterior):
    """A toy result, written for one population."""
    return estimates({"peak": posterior.draws["N"].max(axis=1)})


def test_a_new_result_has_a_row_for_each_site(apart_and_alone):
    together, alone = (posterior_of(fit).by_site(peak_size) for fit in (apart_and_alone[0], apart_and_alone[1][1]))
    assert together.loc[("b", "peak"), "mean"] == pytest.approx(alone.loc["peak", "mean"], rel=0.01)
