"""Yearly rates, the LTRE, the Red List reduction, goodness of fit and conflict."""

import json

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.support import QUICK, altered, one_class, series
from tests.verification.conflict import FITTED, study

NOISY = {"year": {"rates": ["f"], "sd": 0.3, "autocorrelation": 0}}


@pytest.fixture(scope="module")
def large():
    model = one_class(0.7, 0.3, environment=NOISY, observation={"sd": 0.002}, initial={"median": [1e6]})
    tables = model.simulate(25, seed=1, marked=400)
    return model.fit(tables["census"], fecundity=tables["fecundity"], **QUICK), tables


def test_yearly_rates_are_those_that_made_the_counts(large):
    fit, tables = large
    table, size = (
        fit.yearly().pivot(index="year", columns="quantity", values="mean"),
        tables["truth"]["animals"].to_numpy(),
    )
    assert list(fit.yearly()) == ["year", "quantity", "mean", "sd", "median", "lower", "upper"]
    assert table["N[adult]"].to_numpy() == pytest.approx(size, rel=0.01)
    for quantity, exact in (("growth", size[1:] / size[:-1]), ("rate[f]", size[1:] / size[:-1] - 0.7)):
        assert table[quantity].dropna().to_numpy() == pytest.approx(exact, abs=0.012)
    raw = bd.plots.yearly(fit)[0].lines[1].get_ydata()
    assert raw == pytest.approx(tables["fecundity"]["offspring"] / 400, rel=1e-3)


def test_the_one_varying_rate_of_a_large_population_takes_nearly_all(large):
    for periods in (None, [(2000, 2006), (2012, 2020)]):
        parts = large[0].ltre(periods)["mean"]
        assert parts["rate[f]"] / parts["total"] == pytest.approx(1, abs=0.03)
    growth = large[0].yearly().query("quantity == 'growth'").set_index("year")["mean"]
    assert parts["total"] == pytest.approx(growth.loc[2012:2019].mean() - growth.loc[:2005].mean())
    with pytest.raises(bd.InputError, match="periods"):
        large[0].ltre([(2000, 2006), (2012, 2040)])


def test_the_hoopoes_ltre_is_that_from_jags(real_fit, shared, run, tmp_path):
    real_fit("hoopoe").save(tmp_path / "fit.nc")
    ours = pd.DataFrame(json.loads(run("ltre", tmp_path, "--json").out)).T["mean"]
    growth = real_fit("hoopoe").yearly().query("quantity == 'growth'").set_index("year")["mean"]
    exact = pd.read_csv(shared / "cases" / "hoopoe" / "ltre.csv", index_col="parameter")
    ours = pd.concat([ours, growth.rename("growth[{}]".format)])[exact.index]
    assert (abs(ours - exact["mean"]) / exact["sd"]).max() < 0.25


def test_a_steady_decline_has_its_closed_form_reduction():
    model = bd.ReproductiveValueModel(dynamics={"s": -0.04, "sd": 1e-4}, observation={"error": "exact"})
    fit = model.fit(series(np.rint(1e6 * np.exp(-0.04 * np.arange(21)))), **QUICK)
    for generation, years, category in ((2, 10, "Vulnerable"), (5.5, 16.5, "Vulnerable"), (10, 30, "Endangered")):
        table = fit.reduction(generation).xs(category, level="category")
        assert table["change"].tolist() == pytest.approx([np.expm1(-0.04 * years)] * 2, abs=0.001)
        assert table["probability"].tolist() == [1, 1] and table["extrapolated"].tolist() == [years > 20, 0]
    assert fit.reduction(10, ceased=True)["threshold"].dropna().tolist() == [0.9, 0.7, 0.5, 0.8, 0.5, 0.3]
    with pytest.raises(bd.InputError, match="generation_time"):
        fit.reduction()


def test_the_skates_reduction_is_near_that_of_the_red_lists_own_model(real_fit):
    past = real_fit("skate").reduction(generation_time=12).loc["past"]
    assert past["change"].iloc[0] == pytest.approx(-0.542, abs=0.08)
    assert past["probability"].tolist() == pytest.approx([0.014, 0.587, 0.28, 0.119], abs=0.12)


def test_goodness_of_fit_finds_the_table_whose_years_vary_too_much(large):
    fit, tables = large
    assert fit.goodness_of_fit()["p_value"].between(0.01, 0.99).all()
    calm = altered(fit.model, environment={}, observation={}).fit(
        tables["census"], fecundity=tables["fecundity"], **QUICK
    )
    assert calm.goodness_of_fit().loc["fecundity", "p_value"] < 0.001


@pytest.mark.parametrize("loss", [0, 0.2])
@pytest.mark.statistics
def test_conflict_finds_tag_loss_and_nothing_else(loss):
    table = FITTED.fit(**study(0, loss), **QUICK).conflict()
    assert table.loc[("rings", "rate[s]"), "conflict"] == table["conflict"].any() == (loss > 0)
    assert ("No conflict" in table.attrs["verdict"]) == (loss == 0) and not table["refit_problem"].any()
