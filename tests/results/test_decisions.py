"""Averages, uncertain actions, sweeps and splits, each against something independent. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import bayesdemog as bd
from bayesdemog.cli import main
from bayesdemog.results.average import pseudo_bma_plus
from tests.support import altered, one_class, series, two_classes

SAMPLER = {"seed": 1, "cores": 1, "progress": False}
COUNTS = series([60, 68, 62, 55, 66, 58, 50, 54, 47, 52, 44, 46, 40, 45, 41])
RISK = {"threshold": 20, "horizon": 20, "seed": 1}
BOXES = {"mean": 1.1, "sd": 0.1}


@pytest.fixture(scope="module")
def fits():
    free = bd.ReproductiveValueModel(observation={"sd": 0.05}, scenarios={"cull": {"harvest_share": {"total": 0.02}}})
    regulated = bd.AutoregressiveModel({"age_at_maturity": 1}, dynamics={"mu_D": 0.4}, observation={"sd": 0.05})
    return {"free": free.fit(COUNTS, **SAMPLER), "regulated": regulated.fit(COUNTS, **SAMPLER)}


@pytest.fixture(scope="module")
def structured():
    model = bd.StructuredModel(
        {
            "classes": {
                "young": {"survival": "s_young", "to": "adult"},
                "adult": {"survival": "s", "to": "adult", "fecundity": "f"},
            }
        },
        rates={"s_young": 0.5, "s": 0.7, "f": {"mean": 0.6, "sd": 0.1}},
        environment={"e": {"rates": ["s", "f"], "sd": 0.2, "autocorrelation": 0.4}},
        density={"rates": ["f", "s_young"], "strength": 0.2},
        observation={"sd": 0.05},
    )
    return model.fit(COUNTS, **SAMPLER)


def test_an_average_is_the_mixture_of_its_models(fits):
    both = bd.average(fits, {"free": 3, "regulated": 7})
    risk, own = both.extinction(**RISK), [fit.extinction(**RISK) for fit in fits.values()]
    assert risk.by_model["probability"].tolist() == [x.probability() for x in own] and '"free"' in repr(risk)
    expected = 0.3 * own[0].table["probability"] + 0.7 * own[1].table["probability"]
    np.testing.assert_allclose(risk.table["probability"], expected, atol=0.012)
    last = risk.table.iloc[-1]
    assert last["lower"] < own[1].probability() < own[0].probability() < last["upper"]
    for call, column in (
        (lambda x: x.reduction(4), "at_least"),
        (lambda x: x.iucn(10, generation_time=4), "probability"),
    ):
        mixed = 0.3 * call(fits["free"])[column] + 0.7 * call(fits["regulated"])[column]
        np.testing.assert_allclose(call(both)[column], mixed, atol=0.02)


def test_models_of_other_classes_are_averaged_in_their_totals(fits, structured):
    pair = {"free": fits["free"], "structured": structured}
    both = bd.average(pair)
    assert both.weights.sum() == pytest.approx(1) and both.weights.idxmax() == bd.compare(pair).index[0]
    means = [
        np.log1p(x.trajectories(5, replicates=20_000).sum("class")[:, -1]).mean().item() for x in (both, *pair.values())
    ]
    assert means[0] == pytest.approx(both.weights @ means[1:], abs=0.01)
    with pytest.raises(bd.InputError, match='In the model "free"'):
        both.extinction(scenario=bd.Scenario(multiply={"f": 1.1}))


def test_the_default_weights_allow_for_the_error_of_the_scores():
    lead = np.random.default_rng(1).normal(0, 0.3, 200)
    lead += (1 - lead.sum()) / 200
    totals = stats.norm.ppf((np.arange(999) + 0.5) / 999, 1, lead.std() * 200**0.5)
    expected = softmax(np.column_stack([totals, 0 * totals]), axis=1).mean(axis=0)
    np.testing.assert_allclose(pseudo_bma_plus(np.column_stack([lead, 0 * lead])), expected, atol=0.01)


def test_other_data_and_failed_fits_are_not_averaged(fits):
    model = fits["free"].model
    other, failed = model.fit(COUNTS.iloc[1:], **SAMPLER), model.fit(COUNTS, draws=20, **SAMPLER)
    for fit, cause in ((other, "different observations"), (failed, "failed its diagnostics")):
        with pytest.raises(bd.InputError, match=cause):
            bd.average({"a": fits["free"], "b": fit}, {"a": 1, "b": 1})


@pytest.mark.parametrize(
    ("name", "low", "high", "rest"),
    [
        ("multiply.f", 0.7, 1.4, {}), ("set.s", 0.7, 0.85, {}), ("harvest_share.adult", 0, 0.1, {}),
        ("harvest_share.adult", 0, 0.1, {"after": "census"}), ("harvest.adult", 0.5, 4.5, {}),
        ("catastrophe_probability", 0, 0.3, {"catastrophe_survival": 0.5}),
    ],
)  # fmt: skip
@pytest.mark.statistics
def test_an_uncertain_action_is_the_mean_of_certain_ones(name, low, high, rest):
    model, (key, _, inner) = one_class(initial={"counts": [60]}), name.partition(".")

    def scenario(amount):
        return bd.Scenario(**{key: {inner: amount} if inner else amount}, **rest)

    points = [1, 2, 3, 4] if key == "harvest" else low + (high - low) * (np.arange(12) + 0.5) / 12
    certain = model.sweep(name, points, **RISK, scenario=scenario(points[0]))["probability"]
    risk = model.extinction(**RISK, scenario=scenario({"dist": "Uniform", "lower": low, "upper": high}))
    assert certain.max() - certain.min() > 0.3 and risk.probability() == pytest.approx(certain.mean(), abs=0.015)
    assert risk.table["upper"].iloc[-1] - risk.table["lower"].iloc[-1] > 0.3


@pytest.mark.parametrize("threshold", [3, 40])
@pytest.mark.long
def test_the_best_option_is_that_with_the_greatest_effect(threshold):
    model = one_class(f={"mean": 0.2, "sd": 0.02}, initial={"counts": [60]})
    boxes = {"dist": "LogNormal", "mu": 0.05, "sigma": 0.1}
    options = {"sure": bd.Scenario(multiply={"f": 1.02}), "boxes": bd.Scenario(multiply={"f": boxes})}
    best = model.scenarios(options, threshold, 20, seed=1)["probability_best"]
    assert best.sum() == pytest.approx(1) and best["baseline"] < 0.05
    assert best["boxes"] == pytest.approx(stats.norm.sf(np.log(1.02), 0.05, 0.1), abs=0.07)
    small = model.scenarios({"sure": options["sure"]}, threshold, 20, seed=1)
    assert small["probability_best"]["sure"] > 0.9


def test_a_sweep_has_the_risks_of_its_scenarios(structured):
    table = structured.sweep("autocorrelation[e]", [-0.5, 0.8], 30, 20)
    risk = structured.extinction(30, 20, scenario=bd.Scenario(set={"autocorrelation[e]": 0.8}))
    assert table["probability"][0.8] == risk.probability() > table["probability"][-0.5]
    assert bd.plots.sweep(table).lines[0].get_ydata().tolist() == table["probability"].tolist()
    with pytest.raises(bd.InputError, match=r"harvest\.adult"):
        structured.sweep("harvest", [1])


def test_a_risk_leans_on_a_prior_that_the_data_dispute(fits):
    firm = altered(fits["free"].model, dynamics={"s": {"mean": 0.03, "sd": 0.02}}).fit(COUNTS, **SAMPLER)
    vague, disputed = (x.learned(x.extinction(**RISK)).loc["risk", "prior_sensitivity"] for x in (fits["free"], firm))
    assert vague < 0.05 < disputed


@pytest.mark.parametrize("quantity", ["s", "sigma2_e", "sigma2_d", "D"])
def test_parts_add_up_to_their_total(structured, fits, quantity):
    for fit in [structured, *([fits["regulated"]] if quantity == "D" else [])]:
        means = fit.parts(quantity)["mean"]
        assert means.drop("total").sum() == pytest.approx(means["total"]) == fit.summary().loc[quantity, "mean"]


def test_the_parts_of_the_variances_have_their_closed_forms():
    model = one_class(s=0.8, f=0.25, environment={"e": {"rates": ["f"], "sd": 0.3, "autocorrelation": 0}})
    fit, mean = model.fit(COUNTS, draws=20, tune=20, **SAMPLER), 0.25 * np.exp(0.045)
    np.testing.assert_allclose(fit.parts("sigma2_d")["median"][:2] * (0.8 + mean) ** 2, [0.16, mean], rtol=1e-6)
    assert list(fit.parts("sigma2_e").index) == ["adult: fecundity", "total"]


@pytest.mark.parametrize("form", ["markdown", "latex", "csv"])
def test_every_table_of_a_fit_can_be_printed(structured, form):
    options = structured.scenarios({"50% & more": bd.Scenario(multiply={"f": BOXES})}, 30, 5, replicates=500)
    tables = [
        options,
        structured.yearly(),
        structured.reduction(),
        structured.iucn(replicates=500),
        structured.learned(),
        structured.parts("D"),
        structured.ltre(),
    ]
    for table in tables:
        assert len(bd.table(table, form).splitlines()) > len(table)
    assert f"{options['probability'].iloc[1]:.3f}" in bd.table(options, form) or form == "csv"
    assert (r"50\% \& more" in bd.table(options, form)) == (form == "latex")
    assert {"ln_N", "ln_V"} <= set(tables[1]["quantity"])


@pytest.mark.long
def test_the_report_leads_with_the_main_quantities_and_has_an_appendix(structured, tmp_path):
    bd.write_report(structured, tmp_path / "r.html", extinction=structured.extinction(20, 5, replicates=500))
    page = (tmp_path / "r.html").read_text("utf-8")
    first = page.split("<table>")[1].split("</table>")[0]
    assert all(name in first for name in ("ln V in 2014", "τ, ", "σ²_e, environmental variance", "σ²_d, ", "D, "))
    assert "E n_young(t+1) = f(t) × n_adult(t)" in page and "The draws of each chain" in page and "priors alone" in page


def test_the_command_averages_fits_and_shows_stated_scenarios(fits, tmp_path, capsys):
    for name, fit in fits.items():
        fit.save(tmp_path / f"{name}.nc")
    short = ["--threshold", "20", "--horizon", "5", "--replicates", "500", "--out", str(tmp_path / "risk.csv")]
    assert main(["extinction", str(tmp_path / "free.nc"), *short]) == 0
    assert "cull" in capsys.readouterr().out
    assert main(["extinction", str(tmp_path / "free.nc"), str(tmp_path / "regulated.nc"), *short]) == 0
    assert '"regulated" 0.' in capsys.readouterr().out and len(pd.read_csv(tmp_path / "risk.csv")) == 5


def test_a_scenario_that_the_model_cannot_take_is_refused_before_the_fit():
    model = two_classes(scenarios={"boxes": {"multiply": {"g": 1.1}}})
    with pytest.raises(bd.InputError, match=r"scenarios\.boxes"):
        model.fit(COUNTS)


def test_results_display_as_html_and_keep_names_as_text(fits):
    named = dict(zip(("<b>", "c"), fits.values(), strict=True))
    both, table = bd.average(named), bd.compare(named)
    for shown in (both, both.extinction(**RISK), table, fits["free"], altered(fits["free"].model, title="<b>")):
        assert "<table" in shown._repr_html_() and "<b>" not in shown._repr_html_()
    assert "<p>The data" in table._repr_html_()
