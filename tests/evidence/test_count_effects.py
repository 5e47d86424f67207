"""Effects on single counts, pooled first numbers and weights for sites. All data here are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog import expression as ex
from bayesdemog.output.report import report_text
from tests.support import problem_of

SAMPLER = {"seed": 1, "cores": 1, "progress": False}
EFFECTS = {"covariates": ["wind"], "pooled": ["observer"], "own": ["method"]}
WALK = {"s": 0.01, "sd": 0.1, "autocorrelation": 0, "sigma2_d": 0}
TWO_CLASSES = {
    "classes": {
        "young": {"survival": "s", "to": "adult"},
        "adult": {"survival": "s", "to": "adult", "fecundity": "f"},
    }
}


def visits(seed=1, years=15, start=200.0):
    rng, size = np.random.default_rng(seed), 3 * years
    observer, method, wind = rng.integers(5, size=size), np.arange(size) % 3 == 2, rng.normal(3, 2, size)
    level = np.repeat(np.log(start) + np.cumsum(rng.normal(0.01, 0.1, years)), 3)
    shift = -0.1 * (wind - 3) + np.array([0.3, -0.2, 0, 0.1, -0.2])[observer] + 0.4 * method
    return pd.DataFrame({
        "year": np.repeat(2000 + np.arange(years), 3), "visit": np.tile([1, 2, 3], years),
        "count": np.rint(np.exp(level + shift + rng.normal(0, 0.1, size))), "wind": wind,
        "observer": np.array(list("ABCDE"))[observer], "method": np.where(method, "plane", "boat"),
    })  # fmt: skip


def walk(observation, **more):
    return bd.ReproductiveValueModel(dynamics=WALK, observation=observation, **more)


@pytest.fixture(scope="module")
def fit():
    return walk(EFFECTS | {"sd": 0.1, "pooled": {"observer": 0.25}}).fit(visits(), **SAMPLER)


def test_the_effects_have_the_posterior_of_a_linear_mixed_model(fit):
    table = visits()
    y, t, wind = np.log(table["count"]), (table["year"] - 2000).to_numpy(), table["wind"]
    yearly = y.groupby(t).agg(lambda x: np.log(np.exp(x).mean()))
    design = np.column_stack(
        [(wind - wind.mean()) / wind.std(ddof=0), table["method"] == "plane", pd.get_dummies(table["observer"])]
    ).astype(float)
    prior = np.diag([0.5**2, 1, *[0.25**2] * 5])
    rest = (1 + 2 * yearly.std()) ** 2 + 0.01 * np.minimum.outer(t, t) + 0.01 * np.eye(len(t))
    gain = prior @ design.T @ np.linalg.inv(design @ prior @ design.T + rest)
    mean, sd = gain @ (y - yearly.mean() - 0.01 * t), np.sqrt(np.diag(prior - gain @ design @ prior))
    rows = [
        "effect[census:wind]",
        "effect[census:method:plane]",
        *(f"group_effect[census:observer:{x}]" for x in "ABCDE"),
    ]
    found = fit.summary().loc[rows]
    assert fit.diagnostics.ok and (np.abs(found["mean"] - mean) < 0.1 * sd).all()
    np.testing.assert_allclose(found["sd"], sd, rtol=0.1)


@pytest.mark.long
def test_such_a_fit_is_saved_scored_and_reported(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = bd.load_fit(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.summary(), fit.summary())
    assert np.isfinite(again.loo().elpd) and "standardised wind" in bd.methods(again)
    assert "What the day, the observer" in report_text(again, None)
    assert {"As counted", "Count, corrected"} <= set(bd.plots.trajectory(again)[0].get_legend_handles_labels()[1])


@pytest.mark.parametrize("error", ["lognormal", "normal", "poisson", "negative-binomial", "binomial"])
def test_a_structured_model_recovers_the_wind_under_each_error(error):
    size = {"binomial": {"detection": 0.6}, "poisson": {}, "normal": {"sd": 8}}.get(error, {"sd": 0.05})

    def model(effect):
        observation = {"error": error, "covariates": {"wind": effect}, **size}
        return bd.StructuredModel(
            TWO_CLASSES, rates={"s": 0.7, "f": 0.45}, observation=observation, initial={"counts": [90, 200]}
        )

    census = model(-0.3).simulate(15, seed=2)["census"]
    found = model({}).fit(census, draws=300, tune=150, chains=2, **SAMPLER).summary().loc["effect[census:wind]"]
    assert abs(found["mean"] + 0.3) < 3.5 * found["sd"] < 0.2


def test_each_class_has_its_own_scale_within_one_count():
    observation = {"error": "poisson", "counted": ["young", "adult"], "scale": {"young": 0.2, "adult": 0.9}}
    model = bd.StructuredModel(
        TWO_CLASSES, rates={"s": 0.7, "f": 0.45}, observation=observation, initial={"counts": [9000, 20000]}
    )
    tables = model.simulate(6, seed=1)
    truth, counts = tables["truth"].pivot_table("animals", "year", "class").reset_index(), tables["census"]["count"]
    expected = 0.2 * truth["young"] + 0.9 * truth["adult"]
    assert stats.chi2.sf(((counts - expected) ** 2 / expected).sum(), 6) > 0.001
    space = problem_of(model, census=tables["census"]).only.space
    known = {x.name: np.array([x.median]) for x in space.parameters}
    (signal,) = space.at([space.terms[0].signal], known, np.log(truth[["young", "adult"]].to_numpy(float))[None])
    np.testing.assert_allclose(np.exp(signal[0]), expected)


def test_each_class_has_its_own_detection_within_one_count():
    """Against the convolution of the two binomials."""
    observation = {"error": "binomial", "counted": ["young", "adult"], "detection": {"young": 0.3, "adult": 0.8}}
    model = bd.StructuredModel(
        TWO_CLASSES, rates={"s": 0.7, "f": 0.45}, observation=observation, initial={"counts": [9000, 20000]}
    )
    tables = model.simulate(150, seed=1)
    truth = tables["truth"].pivot_table("animals", "year", "class")[["young", "adult"]].to_numpy()
    errors = (tables["census"]["count"] - truth @ [0.3, 0.8]) / np.sqrt(truth @ [0.21, 0.16])
    assert stats.kstest(errors, "norm").pvalue > 0.001
    (term,) = problem_of(model, census=tables["census"].head(5)).only.space.terms
    counts = np.arange(52.0)
    known = {"state 0": np.log(20), "state 1": np.log(30), term.value.payload: counts}
    known |= {"observation_detection[young]": 0.3, "observation_detection[adult]": 0.8}
    ours = np.exp(ex.evaluate(term.of_whole_animals([ex.constant(20), ex.constant(30)]), known))
    exact = np.convolve(stats.binom.pmf(range(21), 20, 0.3), stats.binom.pmf(range(31), 30, 0.8))
    assert np.abs(ours[:-1] - exact).sum() / 2 < 0.02 and ours[-2] > 0 == ours[-1]


def test_a_fit_finds_the_numbers_behind_unequal_detections():
    observation = {"error": "binomial", "counted": ["young", "adult"], "detection": {"young": 0.3, "adult": 0.8}}
    sections = {"observation": observation, "initial": {"median": [90, 200], "log_sd": 0.3}}
    tables = bd.StructuredModel(TWO_CLASSES, rates={"s": 0.7, "f": 0.45}, **sections).simulate(15, seed=1)
    fit = bd.StructuredModel(TWO_CLASSES, rates={"s": 0.7, "f": {}}, **sections).fit(tables["census"], **SAMPLER)
    rows, last = fit.summary(), tables["truth"].query("year == 2014")["animals"].sum()
    assert fit.diagnostics.ok and fit.diagnostics.approximation["weights_ess"] > 2000
    for name, truth in (("rate[f]", 0.45), ("N[2014]", last)):
        assert abs(rows.loc[name, "mean"] - truth) < 3.5 * rows.loc[name, "sd"]
    assert "same mean and variance" in bd.methods(fit)


def test_a_survey_of_an_autoregression_recovers_the_wind():
    def model(wind):
        surveys = {"spring": {"scale": 0.5, "sd": 0.05, "covariates": {"wind": wind}, "pooled": ["observer"]}}
        return bd.AutoregressiveModel({"age_at_maturity": 1}, dynamics={"mu_D": 0.3, "sd": 0.1}, surveys=surveys)

    tables = model(-0.3).simulate(30, seed=1)
    fit = model({}).fit(tables["census"], spring=tables["spring"], **SAMPLER)
    row = fit.summary().loc["effect[spring:wind]"]
    assert fit.diagnostics.ok and abs(row["mean"] + 0.3) < 3.5 * row["sd"] < 0.15


def test_a_missing_or_constant_covariate_is_refused_with_its_line(tmp_path):
    table, model = visits(), walk({"covariates": ["wind"]})
    table.assign(wind=table["wind"].mask(table.index == 4)).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(bd.InputError, match=r'line 6.*"wind" is empty'):
        model.fit(tmp_path / "a.csv")
    table.assign(wind=2).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(bd.InputError, match=r'line 2.*"wind" is 2'):
        model.fit(tmp_path / "a.csv")


def test_a_code_for_a_missing_covariate_is_refused_and_a_respelt_observer_doubted():
    table = visits()
    coded = table.assign(wind=table["wind"].mask(table.index == 4, 99))
    with pytest.raises(bd.InputError, match=r'row 5: "wind" is 99.*missing = \[\]'):
        problem_of(walk({"covariates": ["wind"]}), census=coded)
    assert not problem_of(walk({"covariates": ["wind"]}), census={"path": coded, "missing": []}).unused
    respelt = table.replace({"observer": {"A": "Smith", "B": "smith"}})
    assert any("spell them alike" in x for x in problem_of(walk({"pooled": ["observer"]}), census=respelt).notes)


def test_what_is_confounded_with_the_numbers_is_said_to_be():
    table = visits()
    changed = table.assign(method=np.where(table["year"] < 2008, "boat", "plane"))
    lone = pd.concat([table.assign(site="a"), visits(2).assign(site="b", observer="Z")])
    for model, census, said in (
        (walk({"own": ["method"]}), table, False),
        (walk({"own": ["method"]}), changed, True),
        (walk({"pooled": ["observer"]}, sites={"by": "site"}), lone, True),
    ):
        problem = problem_of(model, census=census)
        assert any("confounded with" in note for note in problem.notes) == said


def colonies(sites=12):
    starts = np.exp(np.random.default_rng(3).normal(5, 0.8, sites))
    each = [visits(k, 6, start).query("visit == 1").assign(site=f"s{k}", area=k + 1) for k, start in enumerate(starts)]
    return pd.concat(each)[["site", "year", "count", "area"]]


@pytest.mark.long
def test_pooled_first_numbers_have_their_exact_posterior():
    table = colonies().drop(columns="area")
    fit = bd.ReproductiveValueModel(
        dynamics=WALK | {"synchrony": 0}, observation={"sd": 0.3}, sites={"by": "site", "pooled": ["initial"]}
    ).fit(table, **SAMPLER)
    t = np.arange(6)
    y = np.log(table["count"].to_numpy()).reshape(-1, 6) - 0.01 * t
    means, sds = np.linspace(3.5, 6.5, 121), np.linspace(0.1, 2.5, 97)
    noise = 0.01 * np.minimum.outer(t, t) + 0.09 * np.eye(6)
    log_p = np.array(
        [stats.multivariate_normal(cov=noise + sd**2).logpdf(y - means[:, None, None]).sum(axis=1) for sd in sds]
    )
    weights = (
        np.exp(log_p - log_p.max()) * stats.halfnorm.pdf(sds, scale=2)[:, None] * stats.norm.pdf(means, y[0, 0], 3)
    )
    for row, values in (("initial", np.exp(means)[None]), ("site_sd[initial]", sds[:, None])):
        found = fit.summary().loc[row]
        assert abs(found["mean"] - (weights * values).sum() / weights.sum()) < 0.1 * found["sd"]


@pytest.mark.long
def test_a_life_cycle_pools_its_first_numbers():
    table = colonies().drop(columns="area")
    model = bd.StructuredModel(TWO_CLASSES, rates={"s": 0.7, "f": 0.45}, sites={"by": "site", "pooled": ["initial"]})
    fit = model.fit(table, draws=300, tune=150, chains=2, **SAMPLER)
    found, levels = fit.summary(), np.log(table.groupby("site")["count"].mean())
    assert found.loc["initial", "lower"] < np.exp(levels.mean()) < found.loc["initial", "upper"]
    assert (
        found.loc["site_sd[initial]", "lower"]
        < levels.std()
        < found.loc["site_sd[initial]", "upper"]
        < 2 * levels.std()
    )


def test_weights_act_on_totals_and_leave_each_site_as_it_is():
    table, sites = colonies(3), {"by": "site", "sums": {"pair": ["s0", "s2"]}}
    plain, weighted, listed = (
        walk({"sd": {}}, sites=sites | more).fit(
            {"path": table, "ignore": ignored}, draws=200, tune=100, chains=2, **SAMPLER
        )
        for more, ignored in (
            ({}, ["area"]),
            ({"weights": "area"}, []),
            ({"weights": {"s0": 1, "s1": 2, "s2": 3}}, ["area"]),
        )
    )
    own = [plain._posterior.draws[f"N@s{k}"] for k in range(3)]
    for fit in (weighted, listed):
        np.testing.assert_allclose(fit._posterior.draws["N"], own[0] + 2 * own[1] + 3 * own[2])
        np.testing.assert_allclose(fit._posterior.draws["N@pair"], own[0] + 3 * own[2])
    level = 0.8 * np.median(own[2][:, -1])
    before, after = (fit.site_risks(level, 20, replicates=1000, seed=1)["probability"] for fit in (plain, weighted))
    assert 0.1 < before["s2"] == after["s2"]
    assert weighted.site("s2").extinction(level, 20, replicates=1000, seed=1).probability() == before["s2"]
    assert weighted.forecast(1, seed=1)["median"].iloc[0] == pytest.approx(
        np.median(own[0] + 2 * own[1] + 3 * own[2], axis=0)[-1], rel=0.05
    )


def test_a_weight_that_changes_is_refused():
    table = colonies(3)
    table.iloc[2, 3] = 7
    with pytest.raises(bd.InputError, match='"s0" changes to 7'):
        walk({}, sites={"by": "site", "weights": "area"}).fit(table)


def test_the_pymc_form_has_an_effect_for_each_observer(fit):
    model = fit.model.to_pymc(visits())
    assert [list(labels) for labels in model.coords.values()].count(list("ABCDE")) == 1
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()))
    assert {x.name for x in model.free_RVs} <= set(fit.idata["posterior"].data_vars)


def test_effects_on_the_value_of_several_classes_are_those_on_one_series_of_it():
    table = visits().query("visit == 1").drop(columns="visit")
    by_class = pd.concat([table.assign(**{"class": name}) for name in ("young", "adult")])
    observation = {"covariates": ["wind"], "sd": 0.1}
    model = walk(observation, life_cycle=TWO_CLASSES, rates={"s": 0.6, "f": 0.7})
    found, expected = (
        x.fit(census, **SAMPLER).summary().loc["effect[census:wind]"]
        for x, census in ((model, by_class), (walk(observation), table))
    )
    assert found["mean"] == pytest.approx(expected["mean"], abs=0.1 * expected["sd"]) and expected["upper"] < 0
    with pytest.raises(bd.InputError, match='"wind" differs between the counts of 2000'):
        model.fit(by_class.assign(wind=np.arange(len(by_class))), **SAMPLER)
