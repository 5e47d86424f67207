"""The simulated inputs of data/simulated_faults: the message that each gets, and its right answer."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.support import FAULTS, QUICK


def fit(name, table="census", **options):
    model = bd.load_model(FAULTS / name / "model.toml")
    return model.fit(**{table: {"path": FAULTS / name / f"{table}.csv", **options}}, **QUICK)


def median(fit, name):
    return fit.summary().loc[name, "median"]


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("estimate_beside_n", ['"n"', '"estimate"', "columns = {"]),
        ("logged_counts", ['"log_count"', "logged ="]),
        ("two_herds", ['"herd"', "select"]),
        ("mistyped_year", ["line 14", "2031", "lone_years"]),
        ("zeros_for_gaps", ["2004, 2005, 2011", 'zeros = "missing"', 'zeros = "counted"']),
        ("offspring_are_not_recruits", ["1,222", "456", "both sexes", "before many of them die", "recruits ="]),
        ("cv_as_se", ["CVs", 'se_unit = "cv"']),
        ("winter_dates", ["year_starts = 7"]),
        ("covariate_code", ["-99.9", "missing ="]),
    ],
)
def test_a_misreading_is_refused_and_the_option_named(name, facts, run, tmp_path):
    for command in (["check"], ["fit", "--out", tmp_path / "out"]):
        message = run(*command, FAULTS / name / "model.toml", status=2).err
        assert [fact for fact in facts if fact not in message] == []
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "table", "options", "quantity", "truth", "tolerance"),
    [
        ("estimate_beside_n", "census", {"columns": {"count": "estimate"}}, "s", -0.05, 0.01),
        ("logged_counts", "census", {"logged": "e"}, "s", -0.06, 0.01),
        ("two_herds", "census", {"select": {"herd": "upper"}}, "s", 0, 0.02),
        ("zeros_for_gaps", "census", {"zeros": "missing"}, "observation_sd", 0, 0.05),
        ("offspring_are_not_recruits", "individuals", {"recruits": "newcomers"}, "lambda", 1, 0.03),
        ("cv_as_se", "census", {"se_unit": "cv"}, "sigma2_e", 0.005, 0.004),
        ("pasted_twice", "census", {}, "observation_sd", 0.07, 0.015),
        ("winter_dates", "census", {"year_starts": 7}, "observation_sd", 0.04, 0.02),
        ("covariate_code", "covariates", {"missing": [-99.9]}, "effect[snow:f]", -0.35, 0.07),
        ("unrecorded_class", "individuals", {}, "N[2014]", 132, 7),
    ],
)
@pytest.mark.statistics
def test_read_rightly_it_gives_the_truth(name, table, options, quantity, truth, tolerance):
    result = fit(name, table, **options)
    assert median(result, quantity) == pytest.approx(truth, abs=tolerance)
    assert result.diagnostics.warnings == []


@pytest.mark.statistics
def test_an_index_has_the_same_risk_at_any_scale(run, tmp_path):
    printed = run("fit", FAULTS / "index_below_one" / "model.toml", "--out", tmp_path, "--seed", 1).out
    page, small = (tmp_path / "report.html").read_text("utf-8"), bd.load_fit(tmp_path)
    for text in (" ".join(printed.split()), page):
        assert "the index falls by 90%" in text and "not of extinction" in text and "read as an index" in text
    table = pd.read_csv(FAULTS / "index_below_one" / "census.csv")
    large = small.model.fit(table.assign(index=table["index"] * 1e5), seed=1, progress=False)
    assert small.extinction().probability() == pytest.approx(large.extinction().probability(), abs=0.01)
    assert small.extinction().probability() < 0.1
    halved = [x.extinction(level, 30).probability() for x, level in ((small, 0.36), (large, 36_000))]
    assert halved[0] == pytest.approx(halved[1], abs=0.015) and halved[0] > 0.01
    assert small.forecast(5)["median"].iloc[-1] == pytest.approx(0.74, abs=0.05)
    for call in (small.iucn, small.diffusion, lambda: small.extinction(scenario=bd.Scenario(harvest={"total": 1}))):
        with pytest.raises(bd.InputError, match=r"[Aa]n index has no"):
            call()
    culled = small.forecast(1, scenario=bd.Scenario(harvest_share={"total": 0.5}))
    assert culled["median"].iloc[-1] == pytest.approx(small.forecast(1)["median"].iloc[-1] / 2)


def test_a_lone_year_that_is_meant_is_fitted_and_shown():
    result = fit("mistyped_year", "survival", lone_years=[2031])
    assert "The fit runs from 2000 to 2032" in " ".join(result.diagnostics.reading)


def test_weather_beside_the_classes_is_left_out_with_a_note():
    assert 'census.csv: not used: "snow_cm", "temp".' in fit("extra_columns").diagnostics.notes


def test_true_zeros_are_fitted_with_a_warning():
    model = bd.load_model(FAULTS / "zeros_for_gaps" / "model.toml")
    census = {"path": FAULTS / "zeros_for_gaps" / "census.csv", "zeros": "counted"}
    result = model.fit(census, **QUICK)
    assert "swallowed" in result.diagnostics.warnings[-1] and "swallowed" in repr(result)
    assert "warnings" in bd.table(result) or "failed" in bd.table(result)


def test_offspring_fitted_as_they_stand_contradict_the_herd():
    result = fit("offspring_are_not_recruits", "individuals", recruits="offspring")
    assert "the fitted λ is 1.2" in result.diagnostics.warnings[-1]


def test_missing_covariates_are_estimated_from_their_effect():
    table = pd.read_csv(FAULTS / "covariate_code" / "covariates.csv").replace(-99.9, np.nan)
    table.loc[table["year"] == 1992, "snow"] = np.nan  # a snowless winter, and a bumper year
    result = bd.load_model(FAULTS / "covariate_code" / "model.toml").fit(covariates=table, **QUICK)
    assert result.summary().loc["covariate[snow:1992]", "upper"] < 40
    assert np.isfinite(result.forecast(3)["median"]).all() and "covariate[snow:1995]" in result.learned().index


def test_survivorship():
    with pytest.raises(bd.InputError, match=r"looks like survivorship.*survivorship=True"):
        bd.LifeCycle.from_life_table(FAULTS / "survivorship.csv")
    table = pd.read_csv(FAULTS / "survivorship.csv")
    for source, options, growth in (
        (table, {"survivorship": True}, 0.9895),
        (table, {"survivorship": True, "census": "pre-breeding"}, 0.9895),
        (table.rename(columns={"survival": "lx"}), {}, 0.9895),
        (table.assign(survival=table["survival"] * 1000), {"survivorship": True}, 0.9895),
        (table.iloc[1:], {"survivorship": True}, 0.9895),
        (table, {"survivorship": False}, 0.879),
    ):
        cycle = bd.LifeCycle.from_life_table(source, **options)
        assert bd.StructuredModel(cycle).analyse()["lambda"] == pytest.approx(growth, abs=5e-4)
