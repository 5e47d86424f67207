"""Seasons, counts within the year, and detection as a rate."""

import tomllib
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import bayesdemog as bd
from bayesdemog import expression as ex
from bayesdemog.description.priors import medians
from bayesdemog.engines.coordinates import Coordinates
from bayesdemog.models.model_file import model_from_spec
from tests.engines.test_particle_filter import estimates, mean_and_error
from tests.support import CASES, QUICK, ROOT, altered, assert_posterior, cjs, dynamics_of, one_class, series
from tests.verification.cases import agreement, reference

HUNT = ROOT / "docs" / "examples" / "hunt.toml"
COUNTS = series([200, 210, 190, 230, 220, 205, 240, 235])
BRIEF = QUICK | {"time_limit": 60}
CYCLE = one_class().life_cycle
SEASONS = ["hunt", "winter"]


def seasonal(census="pre-breeding", survival=None, rates=None, **sections):
    adult = {"survival": survival or {"hunt": "spared", "winter": "s"}, "to": "adult", "fecundity": "f"}
    cycle = bd.LifeCycle({"adult": adult}, census=census, seasons=SEASONS)
    return bd.StructuredModel(cycle, rates=rates or {"spared": 0.8, "s": 0.75, "f": 0.5}, **sections)


def at(moment, counts):
    return {"path": series(counts), "after": moment}


@pytest.fixture
def hunt_fit(fitted):
    return fitted(HUNT)


@pytest.mark.statistics
def test_the_hunted_case_agrees_with_jags(case_fit):
    fit = case_fit("hunted")
    assert agreement(fit, reference(CASES / "hunted"), 0.15)["met"]
    assert not fit.diagnostics.warnings


@pytest.mark.parametrize(("census", "removed_after"), [("pre-breeding", "census"), ("post-breeding", "hunt")])
def test_the_filter_is_unbiased_beside_enumeration_of_a_tiny_population(census, removed_after):
    """The reporting of year t has a year effect, which the next year's state must remember."""
    counts, bag, autumn, removed, most = [6, 5, 7, 4], [1, 0, 2], [4, 4, 5], [1, 0, 2], np.arange(24)
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    reported = expit(logit(0.6) + 0.8 * nodes)
    belief = np.diff(stats.lognorm.cdf(np.arange(25) - 0.5, 0.4, scale=6)) * stats.poisson.pmf(counts[0], most)
    for t in range(3):
        after = np.zeros(len(most))
        for n, shot in product(most, most):
            begin = n - removed[t] * (removed_after == "census")
            if (left := begin - shot - removed[t] * (removed_after == "hunt")) < 0:
                continue
            chance = belief[n] * stats.binom.pmf(shot, begin, 0.2) * stats.poisson.pmf(autumn[t], begin - shot)
            chance *= stats.binom.pmf(bag[t], shot, reported) @ weights / weights.sum()
            mothers = begin if census == "pre-breeding" else most[:, None]
            born = stats.poisson.pmf(most - most[:, None], 0.5 * mothers)
            after += chance * stats.binom.pmf(most, left + 1, 0.75) @ born
        belief = after * stats.poisson.pmf(counts[t + 1], most)
    model = seasonal(
        census,
        rates={"spared": 0.8, "s": 0.75, "f": 0.5, "p": 0.6},
        environment={"e": {"rates": ["p"], "sd": 0.8, "autocorrelation": 0}},
        observation={"error": "poisson"},
        surveys={
            "bag": {"died_in": "hunt", "error": "binomial", "detection": "p"},
            "autumn": {"after": "hunt", "error": "poisson"},
        },
        initial={"median": [6], "log_sd": 0.4},
    )
    tables = {"removals": at(removed_after, removed), "releases": at("hunt", [1, 1, 1])}
    space = dynamics_of(model, census=series(counts), bag=series(bag), autumn=series(autumn), **tables).space
    log_mean, error = mean_and_error(estimates(space, 4000, 32)[0])
    assert error < 0.02 and abs(log_mean - np.log(belief.sum())) < 4 * error


def test_a_year_split_into_seasons_is_the_old_model():
    rates = {"spared": {"mean": 0.8, "sd": 0.1}, "s": {"mean": 0.75, "sd": 0.1}, "f": {}}
    sections = {"environment": {"e": {"rates": ["s", "f"]}}, "density": {"rates": ["f"]}, "data": {"census": COUNTS}}
    split = seasonal(rates=rates, **sections)
    whole = altered(
        split, life_cycle={"classes": {"adult": {"survival": ["spared", "s"], "to": "adult", "fecundity": "f"}}}
    )
    assert dynamics_of(split).space.transition == dynamics_of(whole).space.transition
    np.testing.assert_equal(split.analyse(), whole.analyse())
    assert seasonal(survival="s", rates={"s": 0.7, "f": 0.3})._definition.population.stages[0].seasons == ((), ("s",))


def test_a_count_within_the_year_leaves_the_moments_of_the_year_alone():
    model = seasonal(surveys={"bag": {"died_in": "hunt", "error": "poisson"}})
    space = dynamics_of(model, census=COUNTS, bag=series([40] * 7)).space
    year, values = space.year, medians(space.parameters) | {"animals 0": 100}
    means = [ex.evaluate(x, values)[0] for x in year.expected(year.end)]
    covariance = {place: ex.evaluate(x, values)[0] for place, x in year.covariance.items()}
    assert means == pytest.approx([110, 20])
    assert covariance == pytest.approx({(0, 0): 100 * (0.6 * 0.4 + 0.5), (1, 1): 16, (1, 0): -100 * 0.6 * 0.2})


RAIN = pd.DataFrame({"year": COUNTS["year"][:-1], "rain": stats.zscore([3, 1, 4, 1, 5, 9, 2])})
SLOPE = {"dist": "Normal", "mu": 0.1, "sigma": 0.2}


@pytest.mark.parametrize(
    ("released", "formula", "rates", "sections"),
    [
        ({"covariates": {"rain": {"rates": ["s"], "effect": SLOPE}}}, "b * rain", {"b": SLOPE}, {}),
        ({"trend": {"rates": ["s"], "effect": SLOPE}}, "b * (year - 2003.5)", {"b": SLOPE}, {}),
        (
            {"environment": {"e": {"rates": ["s"]}}},
            "z",
            {"z": {"value": 0, "link": "identity"}},
            {"environment": {"e": {"rates": ["z"]}}},
        ),
    ],
)
def test_a_formula_that_restates_a_link_gives_its_likelihood(released, formula, rates, sections):
    old = one_class(0.8, 0.22, **released)
    rates = {"s0": 0.8, "f": 0.22, "s": {"formula": f"ilogit(logit(s0) + {formula})"}} | rates
    new = altered(one_class(), rates=rates, **sections)
    tables = {"census": COUNTS, "covariates": RAIN if "rain" in formula else None}
    found = [estimates(dynamics_of(model, **tables).space, 20, 16)[0] for model in (old, new)]
    np.testing.assert_allclose(*found, rtol=1e-6)


def test_years_outside_a_formulas_range_have_no_mass():
    """With year effects on h, 1 - h can fall below 0, where an animal's death would otherwise be certain."""
    model = bd.StructuredModel(
        {"classes": {"adult": {"survival": "s", "to": "adult"}}},
        rates={"h": 0.6, "s": {"formula": "1 - h"}},
        environment={"e": {"rates": ["h"], "sd": 0.4, "autocorrelation": 0}},
        samples={"tags": {"rate": "s", "error": "binomial"}},
    )
    tags = pd.DataFrame({"year": range(2000, 2003), "lived": 0, "shot": 1})
    space = dynamics_of(model, tags={"path": tags, "columns": {"events": "lived"}, "failures": ["shot"]}).space
    log_mean, error = mean_and_error(estimates(space, 2000, 32)[0])
    assert error < 0.02 and abs(log_mean - 3 * np.log(stats.lognorm(0.4, scale=0.6).expect(ub=1))) < 4 * error


def test_a_rate_that_is_free_in_each_year_has_each_years_own_posterior():
    model = bd.StructuredModel(
        {"classes": {"adult": {"survival": "s", "to": "adult"}}},
        rates={"s": {"dist": "Uniform", "each_year": True}},
        samples={"tags": {"rate": "s", "error": "binomial"}},
    )
    tags = pd.DataFrame({"year": [2000, 2001, 2003], "trials": 10, "events": [2, 9, 5]})
    fit = model.fit(tags=tags, **BRIEF | {"draws": 1000})
    for year, _, k in tags.to_numpy():
        exact = stats.beta(k + 1, 11 - k)
        assert_posterior(fit.summary().loc[f"yearly_rate[s:{year}]"], exact.mean(), exact.std())
    assert fit.summary().loc["rate[s]", "mean"] == pytest.approx(fit.yearly()["mean"].mean())
    assert fit.yearly()["year"].tolist() == [2000, 2001, 2003]


def test_a_random_walk_has_the_same_prior_forwards_in_the_filter_and_backwards_in_the_sampler():
    model = cjs(environment={"drift": {"rates": ["phi"], "random_walk": True, "sd": 0.3}})
    space = dynamics_of(model, rings=model.simulate(6, seed=1)["rings"]).space
    mean, variance = ex.Evaluator([*space.transition.mean, space.transition.covariance[0, 0]])(
        medians(space.parameters) | {"state 0": 2}
    )
    assert (mean, variance[0]) == pytest.approx((2, 0.09))
    coordinates = Coordinates(space.given_spanned_factors(), measured=np.zeros((2, 1, 6)))
    by_position = coordinates.values(np.hstack([np.zeros((6, 2)), np.eye(6)]))[:, 2:]
    np.testing.assert_allclose(by_position.T @ by_position, 0.09 * np.minimum.outer(*[np.arange(1, 7)] * 2))


def test_a_random_walk_goes_on_in_a_forecast_and_a_new_sd_changes_only_its_steps():
    walk = {"drift": {"rates": ["f"], "random_walk": True, "sd": 0.1}}
    model = one_class(0.0, 1.0, environment=walk, initial={"counts": [10**7]})
    for scenario, years in ((None, [1, 2, 3, 4]), (bd.Scenario(set={"environment_sd[drift]": 0}), [1, 1, 1, 1])):
        runs = model.trajectories(4, replicates=1500, scenario=scenario, seed=1).values[:, :, 0]
        np.testing.assert_allclose(np.diff(np.log(runs)).var(axis=0), 0.01 * np.array(years), rtol=0.12)


@pytest.mark.parametrize(
    ("census", "after", "expected"),
    [
        ("pre-breeding", "census", 900 * 1.1),
        ("pre-breeding", "hunt", 700 * 0.75 + 500),
        ("pre-breeding", None, 1000),
        ("post-breeding", "hunt", 700 * 0.75 * 1.5),
        ("post-breeding", "winter", 500 * 1.5),
        ("post-breeding", None, 800),
    ],
)
def test_a_removal_and_a_quota_act_at_their_moment(census, after, expected):
    model = seasonal(census, initial={"counts": [10**6]})
    quota = bd.Scenario(harvest={"adult": 10**5}, after=after)
    assert model.trajectories(1, replicates=50, scenario=quota, seed=1)[:, 1].mean() / 1000 == pytest.approx(
        expected, rel=1e-3
    )
    culled = altered(model, data={"removals": at(after, [10**5])})
    assert culled.simulate(2, seed=1)["truth"]["animals"][1] / 1000 == pytest.approx(expected, rel=5e-3)


def test_density_is_felt_after_a_removal_that_follows_the_census_and_no_more_are_taken_than_there_are():
    model = seasonal(density={"rates": ["f"], "strength": 1, "reference": 10**6}, initial={"counts": [10**6]})
    tables = altered(model, data={"removals": at("census", [500_000, 10**7])}).simulate(3, seed=1)
    assert tables["truth"]["animals"].tolist() == pytest.approx([10**6, 800_000, 0], rel=5e-3)
    assert tables["removals"]["count"].tolist() == [500_000, tables["truth"]["animals"][1]]


def test_simulated_surveys_see_the_animals_and_the_detection_of_their_own_step():
    effort = pd.DataFrame({"year": range(2000, 2004), "hours": [0.2, 0.9, 0.5, 0.7]})
    model = seasonal(
        rates={"spared": 0.8, "s": 0.75, "f": 0.4, "p": {"formula": "hours"}},
        observation={"error": "poisson", "scale": "p"},
        surveys={
            "bag": {"died_in": "hunt", "error": "binomial", "detection": "p"},
            "carcasses": {"died_in": "winter", "error": "exact"},
            "autumn": {"after": "hunt", "error": "exact"},
        },
        initial={"counts": [10**7]},
        data={"covariates": effort},
    )
    assert model_from_spec(tomllib.loads(altered(model, data=None).to_toml())) == altered(model, data=None)
    tables, hours = model.simulate(4, seed=1), effort["hours"]
    for name, share in (("census", hours), ("bag", 0.2 * hours[:3]), ("carcasses", [0.2] * 3), ("autumn", [0.8] * 3)):
        np.testing.assert_allclose(tables[name]["count"] / 1e7, share, rtol=0.01)


def test_a_fit_dates_a_bag_by_its_step_and_finds_the_truth(hunt_fit):
    summary, bag = hunt_fit.summary(probability=0.99), hunt_fit.predictive(table="bag")
    assert hunt_fit.diagnostics.ok and not hunt_fit.diagnostics.warnings
    for name, truth in (("rate[q]", 0.15), ("rate[reported]", 0.7)):
        assert summary.loc[name, "lower"] < truth < summary.loc[name, "upper"]
    written = pd.read_csv(HUNT.with_name("hunt_bag.csv"), comment="#", index_col="year")
    assert bag.query("`class` == 'adult'").set_index("year")["count"].to_dict() == written["adult"].to_dict()
    assert set(hunt_fit.loo(refit=False).data_sets["bag"].pointwise.index) == set(written.index)
    yearly = hunt_fit.yearly().pivot(index="year", columns="quantity", values="median").dropna()
    np.testing.assert_allclose(
        yearly["rate[spared]"], np.exp(-summary.loc["rate[q]", "median"] * written["effort"]), 1e-5
    )
    assert (yearly["surveyed[bag: adult]"] >= written["adult"]).all()
    assert len(hunt_fit.predictive("prior", table="bag", replicates=200).head(4).query("lower < count < upper")) == 4
    assert list(hunt_fit.ltre().index[:2]) == ["rate[f]", "rate[spared]"]
    assert 'died in the season "hunt"' in bd.methods(hunt_fit) and "exp(-q * effort)" in bd.methods(hunt_fit)


def test_a_scenario_changes_a_formula_or_its_inputs(hunt_fit):
    def runs(**changes):
        return hunt_fit.trajectories(3, replicates=300, scenario=bd.Scenario(**changes)).values

    np.testing.assert_array_equal(runs(set={"effort": 0}), runs(set={"spared": 1}))
    np.testing.assert_array_equal(runs(multiply={"effort": 2}), runs(multiply={"q": 2}))
    assert runs(set={"effort": 0})[:, -1].mean() > 1.4 * runs()[:, -1].mean()
    with pytest.raises(bd.InputError, match="would not give a probability"):
        runs(set={"effort": -1})


def test_a_forecast_draws_past_years_whole_and_holds_the_year():
    table = pd.DataFrame({"year": [2000, 2001, 2002], "a": [1, 2, 3], "b": [1, 2, 3]})
    rates = {"s": 0.0, "f": {"formula": "a * b * (year - 1999) / 2"}}
    model = altered(one_class(), rates=rates, initial={"counts": [10**7]}, data={"covariates": table})
    for scenario, later in ((None, 1), (bd.Scenario(carry_on=["trend"]), 1.5)):
        runs = model.trajectories(2, replicates=100, scenario=scenario, seed=1).values[:, :, 0]
        assert set(np.round(runs[:, 2] / runs[:, 1] / later, 1)) == {1, 4, 9}


def test_the_fit_says_when_harvest_rate_and_size_cannot_be_told_apart():
    rates = {"spared": {"mean": 0.85, "sd": 0.1}, "s": 0.75, "f": {"mean": 0.36, "sd": 0.1}}
    surveys, bag = {"bag": {"died_in": "hunt", "error": "exact"}}, series([30, 33, 28, 31, 35, 29, 30])
    alone = dynamics_of(seasonal(rates=rates, surveys=surveys), bag=bag)
    assert any("cannot be told apart" in note for note in alone.notes)
    indexed = seasonal(rates=rates, surveys=surveys, observation={"error": "poisson", "scale": {}})
    assert any("cannot be told apart" in x for x in indexed.fit(COUNTS, bag=bag, **BRIEF).diagnostics.warnings)


@pytest.mark.parametrize(
    "model", [bd.ReproductiveValueModel, lambda **x: bd.AutoregressiveModel({"age_at_maturity": 2}, **x)]
)
def test_a_covariate_of_one_series_is_a_regression_of_its_changes(model):
    rng = np.random.default_rng(1)
    rain = stats.zscore(rng.normal(size=24))
    changes = 0.1 * rain + rng.normal(0, 0.05, 24)
    calm = {"s": 0} if model is bd.ReproductiveValueModel else {"mu_D": 0, "growth": 0, "lags": 0}
    model = model(dynamics={"sd": 0.05} | calm, covariates={"rain": {}}, observation={"error": "exact"})
    table = series(np.round(1e6 * np.exp(np.cumsum([0, *changes])))).assign(rain=[*(7 + 2 * rain), np.nan])
    fit, used = model.fit(table, **BRIEF), slice(len(calm) > 1, None)
    precision = rain[used] @ rain[used] / 0.05**2 + 4
    assert_posterior(
        fit.summary().loc["effect[rain:growth]"], rain[used] @ changes[used] / 0.05**2 / precision, precision**-0.5
    )
    assert fit.summary().loc["sigma2_e", "mean"] == pytest.approx(np.var(changes), rel=0.3)
    future = np.diff(np.log(fit.trajectories(6, replicates=1000).values[:, 3:, 0]))
    assert future.var() == pytest.approx(fit.summary().loc["sigma2_e", "mean"], rel=0.12)
    assert list(altered(model, data={"census": table}).simulate(5, seed=1)["covariates"]) == ["year", "rain"]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: seasonal(survival={"hnt": "s"}), 'Did you mean "hunt"'),
        (lambda: seasonal(surveys={"x": {"after": "spring"}}), '"spring" is unknown'),
        (lambda: seasonal(surveys={"x": {"after": "hunt", "died_in": "hunt"}}), "Give one"),
        (lambda: one_class(surveys={"x": {"died_in": "hunt"}}), "none are declared"),
        (lambda: one_class(data={"removals": at("hunt", [1])}), "none are declared"),
        (lambda: one_class(data={"census": at("census", [1])}), "is for removals and releases"),
        (lambda: bd.ReproductiveValueModel(data={"removals": at("census", [1])}), "needs a structured model"),
        (lambda: bd.ReproductiveValueModel(surveys={"x": {"scale": "q"}}), "needs a structured model"),
        (lambda: bd.ReproductiveValueModel(CYCLE, rates={"s": 0.5, "f": {"each_year": True}}), "structured"),
        (lambda: one_class(environment={"e": {"rates": "f", "random_walk": True, "autocorrelation": 0}}), "cannot"),
        (lambda: dynamics_of(seasonal(survival=["spared", "s"], surveys={"x": {"died_in": "hunt"}}), x=COUNTS),
         "Give it a survival"),
    ],
)  # fmt: skip
def test_what_is_not_built_is_refused_by_name(make, cause):
    with pytest.raises(bd.InputError, match=cause):
        make()
