"""What the report's first sentences, and the notes beside its numbers, may claim."""

import re

import numpy as np
import pytest

import bayesdemog as bd
from bayesdemog.output.overview import trend
from bayesdemog.output.report import _overview
from bayesdemog.theory.fluctuations import least_squares
from tests.support import FAULTS, QUICK, one_class, series


@pytest.fixture
def fault(fitted):
    return lambda name: fitted(FAULTS / "results" / name / "model.toml")


def sentences(fit, **options):
    return _overview(fit, fit.extinction(horizon=10, replicates=500, **options), "", fit.goodness_of_fit())


def test_a_stationary_series_gets_no_probability_of_decline(fault):
    found = sentences(fault("certain_trend"))
    assert "from about 500 in 1980 to 663 in 2019" in found["Trend"] and "-0.19%" in found["Trend"]
    assert "probability" not in found["Trend"] and "describes the past" in found["Trend"]
    assert "Bayes factor" in found["Regulation"] and "nothing checks" in found["Main doubt"]


@pytest.mark.long
def test_a_risk_names_the_immigrants_that_it_rests_on(fault):
    fit = fault("risk_rests_on_immigrants")
    found = sentences(fit)
    assert "if about 200 immigrants a year keep coming" in found["Risk"]
    assert "assumes that there is no density dependence" in found["Regulation"]
    assert "No data measure immigration" in found["Main doubt"]
    assert "size" not in found["Main driver"] and "assumed, not found" in found["Main driver"]
    assert set(fit.reduction()["years"]) == {10} == {fit.iucn(replicates=100)["years"].iloc[0]}
    assert "without the set number of immigrants" in bd.table(fit, parameters=["lambda"])
    assert "Immigration stops" in sentences(fit, scenario=bd.Scenario(closed=True))["Risk"]
    assert "under a scenario" in sentences(fit, scenario=bd.Scenario(harvest={"local": 5}))["Risk"]


def test_the_red_list_gives_each_probability_the_range_that_it_is_for(project):
    page = (project / "out" / "report.html").read_text("utf-8")
    assert re.search("80% or more.*50% to 80%.*30% to 50%.*under 30%", page, re.DOTALL)


@pytest.mark.long
def test_a_variance_is_never_negative(fault):
    fit = fault("negative_variance")
    assert fit._posterior.draws["sigma2_d"].min() > 0 and "no known mother" in " ".join(fit.diagnostics.warnings)
    steady = least_squares(np.log([[20, 21, 20, 21, 20]]), np.ones(1))
    assert steady["sigma2_e"] == 0


@pytest.fixture(scope="module")
def swinging():
    """Long swings about a steady level."""
    return series(np.rint(300 * np.exp(0.25 * np.cos(np.arange(30) / 3))))


def test_a_model_whose_years_are_alike_is_not_sure_of_a_trend_and_admits_its_misfit(swinging):
    fit = one_class(0.7, {"mean": 0.3, "sd": 0.1}, observation={"sd": 0.15}).fit(swinging, **QUICK | {"draws": 1000})
    assert "probability" not in trend(fit) and "all years are alike" in trend(fit)
    assert "found no fault" not in sentences(fit)["Main doubt"]
    assert "zero by the form of the model" in bd.table(fit, parameters=["sigma2_e"])


def test_the_only_rate_that_varies_leads_by_assumption(swinging):
    model = one_class(0.7, {"mean": 0.3, "sd": 0.1}, environment={"e": {"rates": ["f"], "autocorrelation": 0}})
    found = sentences(model.fit(swinging, **QUICK | {"draws": 1000}))
    assert "assumed, not found" in found["Main driver"] and "decline with probability" in found["Trend"]
    assert "for years at a time" in found["Main doubt"]


def test_a_fixed_growth_rate_is_no_finding(swinging):
    fit = bd.ReproductiveValueModel(dynamics={"s": -0.01}).fit(swinging, **QUICK | {"draws": 50})
    assert "the model assumes" in trend(fit) and "probability" not in trend(fit)
