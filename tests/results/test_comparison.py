"""LOO, comparison and model checks."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog.checks import loo as loo_module
from bayesdemog.inference.settings import Settings
from bayesdemog.results.comparison import stacking_weights
from tests.support import QUICK, one_class, series, two_classes
from tests.verification.loo import brute_force

COUNTS = np.rint(1000 * np.exp(np.cumsum(np.random.default_rng(1).normal(0, 0.1, 16))))


def walk(observation, counts=COUNTS, **dynamics):
    return bd.ReproductiveValueModel(dynamics=dynamics, observation=observation).fit(series(counts), **QUICK)


@pytest.fixture(scope="module")
def known_noise():
    return walk({"error": "exact"}, s={"mean": 0, "sd": 100}, sd=0.1)


@pytest.mark.parametrize("size", [300, 20])
@pytest.mark.statistics
def test_loo_agrees_with_brute_force(size):
    model = two_classes(
        observation={"error": "negative-binomial"}, initial={"median": [0.3 * size, 0.7 * size], "log_sd": 0.3}
    )
    census = model.simulate(8, seed=1)["census"]
    census.loc[[4, 5, 9], "count"] = np.nan
    fit = model.fit(census, seed=1, progress=False)
    loo = fit.loo()
    assert loo.pointwise.index.tolist() == [2000, 2001, *range(2003, 2008)]
    densities = brute_force(fit, loo.pointwise.index, Settings(draws=1000, tune=150, chains=2))
    assert loo.elpd == pytest.approx(np.log(np.exp(densities).mean(axis=1)).sum(), abs=0.5)


def test_the_census_and_the_tables_are_scored_apart(case_fit):
    fit = case_fit("hundreds")
    ours = fit.loo(refit=False)
    assert (
        ours.n_points == fit._posterior.problem.data.tables["census"]["year"].nunique() and ours.tables.n_points == 87
    )


@pytest.mark.statistics
def test_refits_give_what_importance_sampling_estimates(monkeypatch):
    # With a large, known counting error no year is very influential, so importance sampling can serve as the reference.
    model = two_classes(initial={"median": [100, 200], "log_sd": 0.2}, observation={"sd": 0.4})
    tables = model.simulate(4, seed=1)
    fit = model.fit(tables["census"], fecundity=tables["fecundity"], seed=1, progress=False)
    smoothed = fit.loo(refit=False)
    assert smoothed.pointwise["pareto_k"].max() < 0.5
    monkeypatch.setattr(loo_module, "HIGH_K", -np.inf)
    refitted = fit.loo()
    assert (refitted.n_refitted, refitted.n_high_k, refitted.tables.n_refitted) == (4, 0, 3)
    assert (refitted.elpd, refitted.tables.elpd) == pytest.approx((smoothed.elpd, smoothed.tables.elpd), abs=0.3)


def test_exact_counts_of_a_few_animals_are_scored_exactly():
    counts, sizes = [5, 4, 6, 3], np.arange(40)
    fit = one_class(observation={"error": "exact"}, initial={"counts": [5]}).fit(series(counts), seed=1, progress=False)
    step = np.array(
        [np.convolve(stats.binom.pmf(sizes, n, 0.8), stats.poisson.pmf(sizes, 0.2 * n))[:40] for n in sizes]
    )
    exact = [
        1,
        step[5, 4] * step[4, 6] / (step @ step)[5, 6],
        step[4, 6] * step[6, 3] / (step @ step)[4, 3],
        step[6, 3],
    ]
    assert fit.loo().pointwise["elpd"].tolist() == pytest.approx(np.log(exact), abs=0.1)


def test_a_year_of_several_exact_counts_is_scored_exactly():
    rates = {"s_young": 0.6, "s_adult": 0.75, "f": 0.4}
    model = two_classes(rates=rates, observation={"error": "exact"}, environment=None, initial={"counts": [2, 4]})
    census, n = {"year": [2000, 2001, 2002], "young": [2, 1, 2], "adult": [4, 5, 4]}, np.arange(20)

    def step(young, adults):
        lived = np.convolve(stats.binom.pmf(n, young, 0.6), stats.binom.pmf(n, adults, 0.75))[:20]
        return np.outer(stats.poisson.pmf(n, 0.4 * adults), lived)

    through = step(2, 4) * [[step(young, adults)[2, 4] for adults in n] for young in n]
    score = model.fit(pd.DataFrame(census), **QUICK).loo().pointwise.loc[2001, "elpd"]
    assert score == pytest.approx(np.log(through[1, 5] / through.sum()), abs=0.1)


@pytest.mark.parametrize("case", ["grey_heron", "horseshoe_bat"])
@pytest.mark.statistics
def test_no_high_k_is_left_in_real_data(case, real_fit):
    assert real_fit(case).loo().n_high_k == 0


@pytest.mark.statistics
def test_leave_future_out_has_the_closed_form(known_noise):
    x, table = np.log(COUNTS), known_noise.lfo([1, 3], min_years=11)
    for h in (1, 3):
        exact = [
            stats.norm.logpdf(x[t + h], x[t] + h * (x[t] - x[0]) / t, 0.1 * np.sqrt(h + h * h / t))
            for t in range(10, 16 - h)
        ]
        assert table.loc[h, ["elpd", "n_points"]].tolist() == pytest.approx([sum(exact), len(exact)], abs=0.15)


def test_scores_are_put_on_one_scale():
    # With counts near 1000 these two errors are nearly the same, though one scores ln count and the other the count.
    fits = {"lognormal": walk({"sd": 1000**-0.5}), "poisson": walk({"error": "poisson"})}
    table = bd.compare(fits)
    assert abs(fits["lognormal"].loo().elpd - fits["poisson"].loo().elpd) > 90 and abs(table["elpd_diff"].iloc[1]) < 1
    assert (
        table.attrs["scale"] == "count"
        and "cannot tell" in table.attrs["verdict"]
        and table["weight"].sum() == pytest.approx(1)
    )


@pytest.mark.statistics
def test_different_lags_are_scored_on_the_same_years(known_noise):
    lagged = bd.AutoregressiveModel({"age_at_maturity": 4}, observation={"error": "exact"}).fit(series(COUNTS), **QUICK)
    table = bd.compare({"walk": known_noise, "lagged": lagged})
    assert table["n_points"].tolist() == [12, 12]
    assert table.loc["walk", "elpd"] == pytest.approx(known_noise.loo().pointwise["elpd"].iloc[-12:].sum())


def test_a_clearly_worse_model_is_called_so(known_noise):
    assert (
        bd.compare({"wild": walk({"error": "exact"}, sd=1), "right": known_noise})
        .attrs["verdict"]
        .startswith('The data favour "right"')
    )


def test_different_observations_are_refused(known_noise):
    with pytest.raises(bd.InputError, match="different observations"):
        bd.compare({"a": known_noise, "b": walk({"error": "exact"}, np.append(COUNTS[:-1], 7))})


def test_stacking_finds_the_true_mixture():
    rng = np.random.default_rng(1)
    y = rng.normal(4 * (rng.random(5000) < 0.3))
    assert stacking_weights(stats.norm.logpdf(y[:, None], [0, 4, 20])) == pytest.approx([0.7, 0.3, 0], abs=0.02)


def test_residuals_are_the_standardised_steps_and_missing_stays_missing():
    counts = np.where(np.arange(16) == 5, np.nan, COUNTS)
    fit = walk({"error": "exact"}, counts, s=0, sd=0.1, sigma2_d=0)
    expected = np.diff(np.log(counts), prepend=np.nan) / 0.1
    expected[6] = np.log(counts[6] / counts[4]) / np.sqrt(0.02)
    np.testing.assert_allclose(fit.residuals()["total"], expected, atol=1e-4)
    centred = expected - np.nanmean(expected)
    assert fit.residual_autocorrelation(1).iloc[0, 0] == pytest.approx(
        np.nanmean(centred[1:] * centred[:-1]) / np.nanmean(centred**2), abs=1e-4
    )


def test_loo_pit_and_predictive_checks_tell_a_right_model_from_a_wrong_one(case_fit):
    fit = case_fit("hundreds")
    assert stats.kstest(fit.loo_pit()["pit"], "uniform").pvalue > 0.01
    assert stats.kstest(walk({"error": "exact"}, sd=1).loo_pit()["pit"], "uniform").pvalue < 0.01
    prior, posterior = fit.predictive("prior"), fit.predictive()
    assert ((prior["upper"] - prior["lower"]) > (posterior["upper"] - posterior["lower"])).all()


@pytest.mark.statistics
def test_noise_autocorrelations_show_red_noise():
    model = bd.ReproductiveValueModel(
        dynamics={"s": 0.01, "sd": 0.03, "autocorrelation": 0.7}, observation={"error": "exact"}
    )
    fit = walk({"error": "exact"}, model.simulate(600, seed=1)["census"]["count"].to_numpy())
    assert fit.noise_autocorrelation(3)["median"].tolist() == pytest.approx([0.7, 0.49, 0.343], abs=0.12)


def test_what_the_data_taught(real_fit):
    fit = real_fit("wildebeest")
    learned = fit.learned()
    assert learned.loc["rate[s]", "mostly_prior"] and not learned.loc["s", "mostly_prior"]
    assert learned.loc["rate[s]", "prior_sensitivity"] > 0.05 > learned.loc["N[1971]", "prior_sensitivity"]
    assert "rate[s]" in fit.summary().attrs["mostly_prior"] and "mostly the prior" in repr(fit)


def test_contraction_has_the_conjugate_value():
    learned = walk({"error": "exact"}, s={"mean": 0, "sd": 0.05}, sd=0.1).learned()
    assert learned.loc["s", "contraction"] == pytest.approx(1500 / (1500 + 400), abs=0.05)
    assert learned.loc["s", "likelihood_sensitivity"] > learned.loc["s", "prior_sensitivity"]


@pytest.mark.statistics
def test_forecasts_show_regulation_where_loo_is_weak():
    history, error = {"age_at_maturity": 1, "adult_survival": 0.7}, {"sd": 0.1}
    truth = bd.AutoregressiveModel(history, dynamics={"mu_D": 0.8, "growth": 0, "sd": 0.3}, observation=error)
    census = truth.simulate(26, seed=1)["census"]
    fits = {
        name: bd.AutoregressiveModel(history, dynamics=dynamics, observation=error).fit(census, **QUICK)
        for name, dynamics in {"regulated": {}, "free": {"mu_D": 0}}.items()
    }
    assert "fit.regulation()" in bd.compare(fits).attrs["verdict"]
    ahead = bd.compare(fits, ahead=5)
    assert ahead.index[0] == "regulated" and "years ahead" not in ahead.attrs["verdict"]


def test_forecast_scores_use_nothing_after_their_origin():
    model = two_classes(initial={"median": [1000, 2000]}, environment=None, observation={"sd": 0.1})
    tables = model.simulate(6, seed=1)
    altered = tables["fecundity"].assign(offspring=lambda t: t["offspring"].where(t["year"] < 2003, 0))
    scores = [
        model.fit(tables["census"], fecundity=table, **QUICK).lfo([2], min_years=4).loc[2, "elpd"]
        for table in (tables["fecundity"], altered)
    ]
    assert scores[0] == pytest.approx(scores[1], abs=0.1)


@pytest.mark.parametrize(("ahead", "lead", "claimed"), [(1, 5, True), (4, 7, False), (4, 9, True)])
def test_overlapping_forecasts_need_a_longer_lead(ahead, lead, claimed, known_noise, monkeypatch):
    totals = iter([lead, 0])

    def lfo(*_, **__):
        table = pd.DataFrame({"n_failed_refits": [0]})
        table.attrs["pointwise"] = {"year": list(range(2010, 2015)), "elpd": [next(totals) / 5] * 5}
        return table

    monkeypatch.setattr(bd.Fit, "lfo", lfo)
    verdict = bd.compare({"a": known_noise, "b": known_noise}, ahead=ahead).attrs["verdict"]
    assert verdict.startswith('The data favour "a"') == claimed


def test_pooling_marked_animals_earns_no_score():
    def sexes(rates, male):
        classes = {"female": {"survival": "s", "to": "female"}, "male": {"survival": male, "to": "male"}}
        rings = {"marked_as": {"f": "female", "m": "male"}, "detection": "p"}
        return bd.StructuredModel({"classes": classes}, rates=rates, recaptures={"rings": rings})

    rings = sexes({"s": 0.8, "s_male": 0.65, "p": 0.6}, "s_male").simulate(8, seed=1, marked=100)["rings"]
    fits = {name: sexes(None, male).fit(rings=rings, **QUICK) for name, male in (("pooled", "s"), ("apart", "s_male"))}
    assert bd.compare(fits, refit=False).index[0] == "apart"
