"""Several series of counts, indices, removals and releases."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.support import CASES, QUICK, altered, dynamics_of, log_likelihood, one_class, series, two_classes

COUNTS = series([300, 340, 310, 280, 330, 290, 250, 270, 240, 260, 220, 230])
INDEX = COUNTS.assign(count=[3.1, 3.3, 3.3, 2.6, 3.2, 3.1, 2.4, 2.8, 2.5, 2.4, 2.3, 2.2])
MODELS = {"structured": two_classes(), "walk": bd.ReproductiveValueModel()}


def lognormal(median):
    return {"dist": "LogNormal", "mu": np.log(median), "sigma": 1}


def assert_alike(a, b):
    chance = np.sqrt(1 / a["ess_bulk"] + 1 / b["ess_bulk"])
    assert (abs(a["mean"] - b["mean"]) / a["sd"] / chance).max() < 4.5


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.statistics
def test_the_units_of_an_index_change_only_its_scale(kind):
    a, b = (
        altered(MODELS[kind], surveys={"spring": {"scale": lognormal(0.01 * unit)}})
        .fit(COUNTS.iloc[::4], spring=INDEX.assign(count=INDEX["count"] * unit), **QUICK)
        .summary()
        for unit in (1, 1000)
    )
    b.loc["survey_scale[spring]", "mean"] /= 1000
    assert_alike(a, b)
    assert a.loc["survey_scale[spring]", "mean"] == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize("kind", MODELS)
def test_a_survey_split_in_two_is_the_whole(kind):
    keys = {"scale": 0.01, "sd": 0.1}
    whole = dynamics_of(altered(MODELS[kind], surveys={"a": keys}), census=COUNTS.iloc[::4], a=INDEX)
    halves = dynamics_of(
        altered(MODELS[kind], surveys={"a": keys, "b": keys}), census=COUNTS.iloc[::4], a=INDEX[:5], b=INDEX[5:]
    )
    assert log_likelihood(halves) == pytest.approx(log_likelihood(whole))
    assert halves.prior_notes == whole.prior_notes


@pytest.mark.parametrize("kind", MODELS)
def test_with_nothing_to_fix_the_scale_numbers_are_left_out(kind):
    model = altered(MODELS[kind], surveys={"spring": {"scale": {}}})
    assert any("Nothing fixes the scale" in note for note in dynamics_of(model, spring=INDEX).notes)
    fit = model.fit(spring=INDEX, **QUICK)
    summary = fit.summary()
    assert not summary.index.str.startswith(("N[", "ln_V", "sigma2_d")).any()
    assert summary.loc["relative_N[2011]", "median"] == pytest.approx(0.72, abs=0.06)
    assert "falls by 90%" in repr(fit.extinction(horizon=5, replicates=100)) and "N[total]" not in set(
        fit.yearly()["quantity"]
    )
    fitted, counts, _ = bd.plots.trajectory(fit, 2)[0].lines
    assert np.abs(counts.get_ydata() / fitted.get_ydata() - 1).max() < 0.2
    with pytest.raises(bd.InputError, match="decline"):
        fit.extinction(10)


@pytest.mark.parametrize(
    "errors",
    [
        {"cv": 0.2},
        {"log_se": np.sqrt(np.log(1.04))},
        {
            "lower": INDEX["count"] / np.exp(1.96 * np.log(1.04) ** 0.5),
            "upper": INDEX["count"] * np.exp(1.96 * np.log(1.04) ** 0.5),
        },
    ],
)
def test_errors_may_be_given_as_reports_give_them(errors):
    model = bd.ReproductiveValueModel(surveys={"spring": {"scale": 0.01}})
    plain, other = (dynamics_of(model, spring=INDEX.assign(**x)) for x in ({"se": 0.2 * INDEX["count"]}, errors))
    assert log_likelihood(other) == pytest.approx(log_likelihood(plain), abs=0.01)


def test_a_wide_file_is_declared_in_a_few_lines(shared):
    path = shared / "data" / "skate" / "indices.csv"
    model = bd.ReproductiveValueModel(surveys={"trawls": {"series": ["Au.OG", "Au.NG", "Sp.OG", "Sp.NG"], "scale": {}}})
    seen = {term.data_set: term.seen.sum() for term in dynamics_of(model, trawls=path).space.terms}
    assert seen == {"Au.OG": 11, "Au.NG": 10, "Sp.OG": 2, "Sp.NG": 5}


def test_each_class_may_have_its_own_counting_error():
    model = two_classes(observation={"sd": {"young": 0.5, "adult": 0.01}})
    tables = model.simulate(200, seed=1)
    misses = np.log(tables["census"]["count"] / tables["truth"]["animals"]).groupby(tables["truth"]["class"]).std()
    assert misses.tolist() == pytest.approx([0.01, 0.5], rel=0.2)
    assert {"observation_sd[young]", "observation_sd[adult]"} <= {
        p.name for p in dynamics_of(model, census=tables["census"]).parameters
    }


STEADY, CULL = series([1000] * 10), series([200] * 9)


@pytest.mark.parametrize(
    "model",
    [
        one_class(0.8, {"lower": 0.1, "upper": 0.8}, observation={"sd": 0.02}),
        bd.ReproductiveValueModel(dynamics={"sd": 0.02}, observation={"sd": 0.02}),
    ],
)
def test_growth_is_that_without_the_cull_and_a_forecast_can_carry_it_on(model):
    fit = model.fit(STEADY, removals=CULL, **QUICK)
    assert fit.summary().loc["lambda", "median"] == pytest.approx(1.2, abs=0.01)
    for scenario, size in ((None, 1200), (bd.Scenario(carry_on=["removals"]), 1000)):
        assert fit.forecast(1, scenario=scenario)["median"].iloc[-1] == pytest.approx(size, rel=0.02)
    assert "Past removals do not go on" in repr(fit.extinction(horizon=2, replicates=10))


@pytest.mark.parametrize("kind", MODELS)
def test_removals_that_cannot_have_been_held_are_refused(kind):
    removals = pd.DataFrame({"year": [2002, 2005], "class": "adult", "count": [10, 5000]})
    with pytest.raises(bd.InputError, match=r"row 2.*after 2005"):
        dynamics_of(MODELS[kind], census=COUNTS, removals=removals)


def test_reproductive_value_from_records_alone_is_that_from_their_census():
    fixed = two_classes(rates={"s_young": 0.6, "s_adult": 0.75, "f": 0.43})
    tables = fixed.simulate(12, seed=1, individuals=True)
    model = bd.ReproductiveValueModel(fixed.life_cycle, rates=fixed.to_dict()["rates"], observation={"error": "exact"})
    recorded = model.fit(individuals=tables["individuals"], **QUICK).summary()
    counted = model.fit(tables["census"].query("year < 2011"), **QUICK).summary()
    assert recorded.loc["ln_V[2010]", "mean"] == pytest.approx(counted.loc["ln_V[2010]", "mean"], abs=1e-5)
    assert_alike(recorded.loc[["s", "sigma2_e"]], counted.loc[["s", "sigma2_e"]])


def test_effects_on_a_census_that_records_replace_are_said_to_be_left_out():
    fixed = two_classes(rates={"s_young": 0.6, "s_adult": 0.75, "f": 0.43})
    records = fixed.simulate(6, seed=1, individuals=True)["individuals"]
    model = two_classes(observation={"covariates": ["wind"]})._definition
    notes = model.screened(model.sources.read(individuals=records)).notes
    assert any('"effect[census:wind]", which is left out' in note for note in notes)


@pytest.mark.statistics
def test_counts_of_an_open_population_at_sites_tell_its_rates_apart():
    model = bd.load_model(CASES / "false_confounding_warning" / "model.toml")
    assert not any("confounded" in note for note in model._definition.screened(model._definition.sources.read()).notes)
