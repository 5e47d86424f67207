"""Density dependence, covariates and the one-dimensional models."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog import expression as ex
from tests.support import QUICK, altered, assert_posterior, one_class, series, shipped, two_classes

FLAT = {"mean": 0, "sd": 100}


@pytest.mark.parametrize(("case", "upper"), [("grey_heron_ar", 0.246), ("mute_swan_ar", 0.184)])
@pytest.mark.statistics
def test_landes_birds(case, upper, real_fit):
    fit = real_fit(case)
    assert fit.diagnostics.ok and 0 < fit.summary().loc["mu_D", "median"] < upper
    np.testing.assert_allclose(
        fit._posterior.draws["density_elasticity"].sum(axis=1), -fit._posterior.draws["D"], atol=1e-9
    )


@pytest.mark.statistics
def test_the_regulated_heron_reports_d(real_fit):
    fit = real_fit("grey_heron_regulated")
    assert fit.diagnostics.ok and fit.summary().loc["D", "lower"] > 0 and "stable equilibrium" in repr(fit)
    assert fit.forecast(100).query("`class` == 'total'")["median"].iloc[-1] == pytest.approx(
        fit.summary().loc["K_total", "median"], rel=0.15
    )


def test_with_flat_priors_the_autoregression_is_least_squares():
    model = bd.AutoregressiveModel(
        {"age_at_maturity": 3, "adult_survival": 0.8},
        dynamics={"mu_D": FLAT, "growth": FLAT, "lags": FLAT, "sd": 0.1},
        observation={"error": "exact"},
    )
    census = altered(model, dynamics={"mu_D": 0.3, "lags": -0.2, "sd": 0.1}).simulate(60, seed=1)["census"]
    x = np.log(census["count"].to_numpy())
    design = np.column_stack([x[2:-1], x[1:-2], x[:-3], np.ones(57)])
    b, covariance = np.linalg.lstsq(design, x[3:])[0], 0.01 * np.linalg.inv(design.T @ design)
    summary = model.fit(census, seed=1, progress=False).summary()
    for lag in range(3):
        assert_posterior(summary.loc[f"coefficient[{lag + 1}]"], b[lag], covariance[lag, lag] ** 0.5)
    assert_posterior(summary.loc["D"], (1 - b[:3].sum()) / 0.2, covariance[:3, :3].sum() ** 0.5 / 0.2)
    assert summary.loc["generation_time", "mean"] == pytest.approx(7)
    # A draw's squared residuals exceed the least by σ² times a χ² of the four coefficients.
    unexplained = np.var(x[3:] - design @ b) + 0.01 * stats.chi2.median(4) / 57
    assert summary.loc["R2", "median"] == pytest.approx(1 - unexplained / np.var(x[3:]), abs=0.01)


def test_the_prior_on_regulation_peaks_at_none_and_is_the_same_for_any_lags():
    census = series(np.linspace(100, 200, 40))
    priors = [bd.AutoregressiveModel({"age_at_maturity": lags}) for lags in (1, 6)]
    few, many = (
        model._definition.dynamics(model._definition.sources.read(census=census)).parameters[0] for model in priors
    )
    assert few == many and few.name == "mu_D"
    below, none, above = ex.evaluate(few.prior.log_density(few.symbol), {"mu_D": np.array([-0.3, 0, 0.3])})
    assert below == above < none


@pytest.mark.statistics
def test_both_routes_recover_a_known_d():
    rates, density = (
        {"s_young": 0.6, "s_adult": 0.7, "f": 0.5},
        {"rates": ["f"], "classes": ["adult"], "reference": 5000},
    )
    noise, observation = {"year": {"rates": ["f"], "sd": 0.2, "autocorrelation": 0}}, {"sd": 0.01, "counted": ["adult"]}
    truth = two_classes(
        rates=rates,
        environment=noise,
        density=density | {"strength": 1},
        observation=observation,
        initial={"counts": [2500, 5000]},
    )
    census = truth.simulate(300, seed=1)["census"]
    structured = two_classes(rates=rates | {"f": {}}, density=density, observation=observation)
    autoregressive = bd.AutoregressiveModel({"age_at_maturity": 2, "adult_survival": 0.7}, observation={"sd": 0.01})
    for model in (structured, autoregressive):
        row = model.fit(census, **QUICK).summary().loc["D"]
        assert abs(row["mean"] - truth.analyse()["D"]) < 2.5 * row["sd"] < 0.4


def test_count_based_viability_has_the_closed_form():
    counts = 1000 * np.exp(np.cumsum(np.random.default_rng(1).normal(0.02, 0.1, 30)))
    model = bd.ReproductiveValueModel(
        dynamics={"s": FLAT, "sd": {"dist": "LogNormal", "sigma": 100}, "sigma2_d": 0}, observation={"error": "exact"}
    )
    fit, steps = model.fit(series(counts), seed=1, progress=False), np.diff(np.log(counts))
    summary, drift, variance = (
        fit.summary(),
        stats.t(28, steps.mean(), stats.sem(steps)),
        stats.invgamma(14, scale=14 * steps.var(ddof=1)),
    )
    assert_posterior(summary.loc["s"], drift.mean(), drift.std())
    assert_posterior(summary.loc["sigma2_e"], variance.mean(), variance.std())
    assert summary.loc[["s_least_squares", "sigma2_e_least_squares"], "mean"].tolist() == pytest.approx(
        [steps.mean(), steps.var(ddof=1)]
    )
    ahead = stats.t(28, 10 * steps.mean(), steps.std(ddof=1) * np.sqrt(10 + 100 / 29))
    band = fit.forecast(10, replicates=20_000).iloc[-1]
    assert np.log(band[["lower", "upper"]].astype(float) / counts[-1]).tolist() == pytest.approx(
        ahead.interval(0.95), abs=0.05
    )


@pytest.mark.statistics
def test_ln_v_recovers_the_environmental_variance_where_ln_n_does_not():
    truth = altered(shipped("engen2007_fecundity"), initial={"counts": [2e11, 1e11]}, observation={"error": "exact"})
    census, spec = truth.simulate(1200, seed=1)["census"], truth.to_dict()
    model = bd.ReproductiveValueModel(
        spec["life_cycle"], rates=spec["rates"], environment=spec["environment"], observation={"error": "exact"}
    )
    means = model.fit(census, **QUICK | {"draws": 100}).summary(
        ["sigma2_e", "sigma2_e_least_squares", "sigma2_e_from_ln_N", "ln_N_variance_one_year"]
    )["mean"]
    assert means.tolist() == pytest.approx([0.006944, 0.006944, 0.048611, 0.048611], rel=0.1)


@pytest.mark.statistics
def test_uncertainty_in_v_is_carried_into_ln_v(tmp_path):
    fit = shipped("engen2007_bighorn_value").fit(seed=1, progress=False)
    fit.save(tmp_path / "fit.nc")
    fit = bd.load_fit(tmp_path)
    summary, counts = fit.summary(), fit._posterior.dynamics.by_class
    assert fit.diagnostics.ok and summary.loc["ln_V[1990]", "sd"] > 1e-4
    np.testing.assert_allclose(
        fit._posterior.draws["ln_V"], np.log(fit._posterior.draws["reproductive_value"] @ counts.T), atol=1e-4
    )
    assert summary.loc["s", "lower"] < 0.088 < summary.loc["s", "upper"]
    assert fit.iucn(replicates=200)["years"].iloc[0] > 10


@pytest.fixture(scope="module")
def rainy():
    rng = np.random.default_rng(1)
    rain = pd.DataFrame(
        {"year": range(2000, 2060), "rain": 500 + 100 * np.convolve(rng.normal(size=62), [0.6] * 3, "valid")}
    )
    standard, n = stats.zscore(rain["rain"]), [5000]
    for x in standard[:-1]:
        n.append(rng.binomial(n[-1], 0.8) + rng.poisson(n[-1] * 0.19 * np.exp(0.3 * x)))
    return rain.assign(count=n)


def test_covariates_are_recovered_and_count_as_environment(rainy):
    fit = one_class(0.8, {}, covariates={"rain": {"rates": ["f"]}}, observation={"error": "poisson"}).fit(
        rainy, **QUICK
    )
    summary = fit.summary()
    assert abs(summary.loc["effect[rain:f]", "mean"] - 0.3) < 3 * summary.loc["effect[rain:f]", "sd"] < 0.05
    assert summary.loc["sigma2_e", "mean"] == pytest.approx(0.19**2 * np.exp(0.09) * np.expm1(0.09), rel=0.15)
    with pytest.raises(bd.InputError, match="no value for 2003"):
        fit.model.fit(rainy.assign(rain=rainy["rain"].mask(rainy["year"].between(2003, 2030))))


def test_a_covariate_acts_in_tau_and_forecasts_as_a_factor_would(rainy):
    standard = stats.zscore(rainy["rain"])
    phi, rates = standard[1:] @ standard[:-1] / 60, {"s_young": 0.6, "s_adult": 0.7, "f": 0.5}

    def model(future="stationary"):
        covariates = {"rain": {"rates": ["f"], "effect": 0.3, "future": future}}
        return two_classes(
            rates=rates,
            environment=None,
            covariates=covariates,
            data={"covariates": rainy},
            initial={"counts": [1e8, 2e8]},
        )

    factor = two_classes(rates=rates, environment={"e": {"rates": ["f"], "sd": 0.3, "autocorrelation": phi}}).analyse()
    assert factor["tau"] < -1e-4
    assert [model().analyse()[name] for name in ("tau", "sigma2_e")] == pytest.approx(
        [factor["tau"], factor["sigma2_e"]]
    )
    spread = {
        future: np.log(model(future).trajectories(100, seed=1)[:, -1].sum("class")).var() / 100
        for future in ("stationary", "resample", 500)
    }
    assert list(spread.values()) == pytest.approx(
        [factor["long_run_variance"], factor["sigma2_e"], 0], rel=0.15, abs=1e-6
    )


def test_least_squares_use_intervals_of_any_length():
    years, rng = np.array([0, 1, 3, 4, 8, 10, 15, 17, 18, 22]), np.random.default_rng(1)
    counts = np.rint(1000 * np.exp(rng.normal(0.02, 0.1, 23).cumsum()))[years]
    model = bd.ReproductiveValueModel(observation={"error": "exact"})
    summary = model.fit(pd.DataFrame({"year": 2000 + years, "count": counts}), **QUICK).summary()
    # The regression through the origin of Dennis et al. (1991).
    root = np.sqrt(np.diff(years))
    (slope,), (squares,), *_ = np.linalg.lstsq(root[:, None], np.diff(np.log(counts)) / root)
    assert summary.loc[["s_least_squares", "sigma2_e_least_squares"], "mean"].tolist() == pytest.approx(
        [slope, squares / 8]
    )


def test_the_trend_of_a_regulated_population_rests_on_all_years(tmp_path):
    counts = np.rint(500 * np.exp(0.03 * np.arange(20) + 0.2 * (-1) ** np.arange(20)))
    counts[-1] = counts[0]
    model = bd.AutoregressiveModel({"age_at_maturity": 1}, dynamics={"mu_D": 0}, observation={"error": "exact"})
    fit = model.fit(pd.DataFrame({"year": range(2000, 2020), "count": counts}), **QUICK)
    bd.write_report(fit, tmp_path / "report.html", extinction=fit.extinction(horizon=2, replicates=100))
    stated = re.search(r"changed by (\+[\d.]+)%", (tmp_path / "report.html").read_text("utf-8"))[1]
    assert float(stated) == pytest.approx(100 * np.expm1(np.polyfit(range(20), np.log(counts), 1)[0]), abs=0.01)
    assert fit.summary().loc["R2", "median"] < 0 and "worse than the mean" in bd.table(fit, parameters=["R2"])


def test_tau_is_exactly_zero_where_it_must_be():
    model = two_classes(
        environment={"e": {"rates": ["f", "s_young", "s_adult"], "sd": 0.1, "autocorrelation": 0.6}},
        rates={name: {"value": x, "link": "log"} for name, x in (("s_young", 0.3), ("s_adult", 0.41), ("f", 1.7))},
    )
    assert repr(model.analyse()["tau"]) == "0.0"
