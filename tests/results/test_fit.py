"""The main job: posteriors, diagnostics, and stored fits."""

import dataclasses

import h5netcdf
import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.support import CASES, QUICK, one_class, series, two_classes
from tests.verification.cases import errors, reference


@pytest.mark.parametrize("case", ["few", "hundreds", "thousands", "ten_ages", "stages"])
@pytest.mark.statistics
def test_simulated_cases_match_their_exact_posteriors(case, case_fit):
    fit = case_fit(case)
    assert fit.diagnostics.ok
    if case == "stages":  # its fecundity has a kurtosis of 10 to 20, so a default run knows that sd only to about 7%
        fit = bd.load_model(CASES / case / "model.toml").fit(seed=1, draws=4000, progress=False)
    mean, sd = errors(fit, reference(CASES / case))
    assert mean.max() < 0.2 and sd.max() < 0.15


@pytest.mark.parametrize("case", ["horseshoe_bat", "grey_heron", "wildebeest"])
@pytest.mark.statistics
def test_real_censuses_pass_and_are_followed(case, real_fit):
    table = real_fit(case).predictive()
    assert real_fit(case).diagnostics.ok
    assert table["count"].between(table["lower"], table["upper"]).mean() > 0.9


def test_the_reference_moves_with_the_parameters(real_fit):
    # One that does not would bias the herons' survival far down, in a way that R-hat cannot see.
    assert real_fit("grey_heron").summary().loc["rate[s_adult]", "mean"] > 0.7


@pytest.mark.statistics
def test_the_reported_ess_allows_for_the_weights(case_fit):
    fit = case_fit("few")
    found = fit.diagnostics.approximation
    assert found["weights_ess"] < 0.95 * found["proposals"] and found["pareto_k"] < 0.7
    assert fit.summary()["ess_bulk"].max() <= found["weights_ess"] and "Pareto k" in repr(fit.diagnostics)


@pytest.mark.statistics
def test_summary_and_idata_have_the_contract_names(case_fit):
    fit = case_fit("hundreds")
    summary, posterior = fit.summary(), fit.idata.posterior
    assert list(summary.reset_index()) == [
        "parameter",
        "mean",
        "sd",
        "median",
        "lower",
        "upper",
        "ess_bulk",
        "ess_tail",
        "r_hat",
    ]
    for name in (
        "lambda",
        "r",
        "s",
        "sigma2_e",
        "sigma2_d",
        "tau",
        "long_run_variance",
        "generation_time",
        "observation_sd",
    ):
        assert summary.loc[name, "upper"] == np.quantile(posterior[name], 0.975)
    assert posterior.sizes["chain"] == 4 and posterior["year"].values.tolist() == list(range(1991, 2021))
    value = (posterior["n"] * posterior["reproductive_value"]).sum("class")
    assert summary.loc["ln_V[2005]", "mean"] == pytest.approx(np.log(value.sel(year=2005)).mean())


def test_a_loaded_fit_is_the_original(case_fit, tmp_path):
    fit = case_fit("few")
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load_fit(tmp_path)
    assert (
        loaded.model == fit.model
        and loaded.diagnostics == fit.diagnostics
        and loaded.seed == 1
        and "pymc" in loaded.versions
    )
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(*(x.extinction(20, 20, replicates=2000).table for x in (loaded, fit)))
    loaded.save(tmp_path / "fit.nc")
    assert bd.load_fit(tmp_path).loo(refit=False).elpd == fit.loo(refit=False).elpd


def test_forecasts_start_from_joint_draws(case_fit):
    fit = case_fit("thousands")
    runs, posterior = fit.trajectories(1), fit._posterior.draws
    index = fit._projection(1).spread_over_draws(4000, 1)
    assert np.abs(runs[:, 0].values - posterior["n"][index, -1]).max() < 1
    spring = posterior["environment_sd[spring]"] * posterior["environment"][:, -1, 1]
    births = (posterior["rate[f]"] * np.exp(spring) * posterior["n"][:, -1, 1:].sum(axis=1))[index]
    assert np.std((runs[:, 1, 0].values - births) / np.sqrt(births)) == pytest.approx(1, abs=0.05)


def test_an_interrupted_save_leaves_the_earlier_file(case_fit, tmp_path, monkeypatch):
    def interrupt(path, _):
        path.write_text("half")
        raise KeyboardInterrupt

    (tmp_path / "fit.nc").write_bytes(b"earlier")
    monkeypatch.setattr(type(tmp_path), "write_bytes", interrupt)
    with pytest.raises(KeyboardInterrupt):
        case_fit("few").save(tmp_path / "fit.nc")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]


def test_damaged_and_newer_fit_files_are_refused(case_fit, tmp_path):
    path = tmp_path / "fit.nc"
    case_fit("few").save(path)
    with h5netcdf.File(path, "a") as stored:
        stored.attrs["bayesdemog_format"] = 99
    with pytest.raises(bd.InputError, match="format 99, newer"):
        bd.load_fit(path)
    path.write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(bd.InputError, match="truncated"):
        bd.load_fit(path)


def test_the_seed_alone_decides_and_absent_years_equal_empty_ones():
    model = two_classes()
    census = model.simulate(14, seed=1)["census"]
    census.loc[census["year"].isin([2000, 2005, 2006, 2013]), "count"] = np.nan
    empty, absent = model.fit(census, cores=1, **QUICK), model.fit(census.dropna().iloc[::-1], cores=2, **QUICK)
    pd.testing.assert_frame_equal(empty.summary(), absent.summary(), check_exact=True)
    assert not empty.summary().equals(model.fit(census, **QUICK | {"seed": 2}).summary())


@pytest.mark.long
def test_a_short_run_fails_in_plain_words():
    fit = bd.load_model(CASES / "hundreds" / "model.toml").fit(**QUICK | {"draws": 20})
    assert not fit.diagnostics.ok and fit.idata.posterior.sizes["draw"] == 20
    assert "DIAGNOSTICS FAILED" in repr(fit) and "Ask for more draws" in repr(fit.diagnostics)


def test_standard_errors_and_repeated_surveys_weigh_as_they_should():
    model = one_class(s=0.999999, f=1e-6, observation={"sd": 0.1}, initial={"median": [1e6], "log_sd": 5})
    census = pd.DataFrame(
        {"year": [2000, 2001, 2001, 2002], "count": [1e6, 1.2e6, 0.9e6, 2e6], "se": [0, 1e5, np.nan, 1e6]}
    )
    precision = 1 / (0.01 + np.log1p((census["se"].fillna(0) / census["count"]) ** 2))
    row = model.fit(census, seed=1, progress=False).summary().loc["ln_V[2001]"]
    assert row["mean"] == pytest.approx(np.average(np.log(census["count"]), weights=precision), abs=0.004)
    assert row["sd"] == pytest.approx(precision.sum() ** -0.5, rel=0.05)


def test_a_declared_sum_and_a_class_that_starts_late():
    model = two_classes(observation={"sd": 0.02, "sums": {"both": ["young", "adult"]}}, initial={"median": [300, 700]})
    truth = model.simulate(12, seed=1)["truth"].pivot(index="year", columns="class", values="animals")
    census = pd.DataFrame({"both": truth.sum(axis=1).iloc[:6], "adult": truth["adult"].iloc[6:]})
    fitted = model.fit(census, **QUICK).idata.posterior["n"].median(["chain", "draw"])
    np.testing.assert_allclose(fitted.sum("class")[:6], census["both"].dropna(), rtol=0.03)
    np.testing.assert_allclose(fitted.sel({"class": "adult"})[6:], census["adult"].dropna(), rtol=0.03)


HARD = {
    "short and gappy": ([120, None, 131, None, 98, None, 110, 104], "lognormal"),
    "billions": ([3.1e9, 3.3e9, 2.9e9, 3.6e9, 3.4e9, 3.9e9, 3.5e9, 4.1e9], "negative-binomial"),
    "constant": ([250] * 10, "lognormal"),
    "ends in zeros": ([14, 11, 12, 7, 5, 2, 1, 0, 0, 0], "poisson"),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.statistics
def test_hard_data_fit_and_pass_their_diagnostics(name, tmp_path):
    counts, error = HARD[name]
    fit = two_classes(observation={"error": error}, environment={"year": {"rates": ["f", "s_adult"]}}).fit(
        series(counts), seed=1, progress=False
    )
    assert fit.diagnostics.ok, fit.diagnostics.attempts
    assert fit.summary().loc[f"N[{1999 + len(counts)}]", "median"] == pytest.approx(counts[-1], rel=0.2, abs=1)
    bd.write_report(fit, tmp_path / "report.html", extinction=fit.extinction(horizon=5, replicates=100))


def test_a_forecast_takes_from_the_fit_the_theory_that_it_would_work_out(case_fit):
    projection = case_fit("hundreds")._projection(1)
    assert "theory" in vars(projection)
    for name, values in dataclasses.replace(projection).theory.items():
        np.testing.assert_allclose(projection.theory[name], values, rtol=1e-10)
