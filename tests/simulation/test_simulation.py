"""The simulator against generating functions, and the covariance that the likelihood uses."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog import expression as ex
from bayesdemog.simulation.step import Step
from bayesdemog.theory import diffusion
from tests.support import altered, one_class, shipped, two_classes

BROODS = {
    "poisson": ("poisson", lambda f, x: np.exp(f * (x - 1))),
    "bernoulli": ("bernoulli", lambda f, x: 1 - f + f * x),
    "litter": ({"dist": "binomial", "litter": 3}, lambda f, x: (1 - f / 3 + f / 3 * x) ** 3),
    "clumped": ({"dist": "negative-binomial", "size": 0.7}, lambda f, x: (1 + f / 0.7 * (1 - x)) ** -0.7),
}


def cycle(census, offspring):
    young = {"offspring": offspring, "offspring_to": {"b": 0.3, "a": "rest"}}
    classes = {
        "a": {"survival": 0.5, "to": "b"},
        "b": {"survival": 0.7, "to": {"c": 0.4, "b": "rest"}, "fecundity": 0.2, **young},
        "c": {"survival": 0.6, "to": "c", "fecundity": 0.6, **young},
    }
    return bd.LifeCycle(classes, census=census)


@pytest.mark.parametrize("brood", BROODS)
@pytest.mark.parametrize("census", ["pre-breeding", "post-breeding"])
def test_extinction_matches_the_branching_process(census, brood):
    offspring, generating = BROODS[brood]
    q, exact = np.zeros(3), []
    for _ in range(25):
        births = np.array([generating(f, 0.7 * q[0] + 0.3 * q[1]) for f in (0, 0.2, 0.6)])
        _, b, c = q * births if census == "post-breeding" else q
        q = np.array([0.5 + 0.5 * b, 0.3 + 0.7 * (0.4 * c + 0.6 * b), 0.4 + 0.6 * c]) * (
            1 if census == "post-breeding" else births
        )
        exact.append(np.prod(q ** [2, 1, 3]))
    exact = np.array(exact)
    table = (
        bd.StructuredModel(cycle(census, offspring), initial={"counts": [2, 1, 3]})
        .extinction(horizon=25, replicates=40_000, seed=1)
        .table
    )
    error = np.sqrt(exact * (1 - exact) / 40_000)
    assert np.all(np.abs(table["probability"] - exact) < 4 * error + 1e-4)
    assert table["mc_error"].iloc[-1] == pytest.approx(error[-1], rel=0.05)


@pytest.mark.parametrize("brood", BROODS)
@pytest.mark.parametrize(("census", "ratio"), [("pre-breeding", 1), ("pre-breeding", 0.3), ("post-breeding", 1)])
def test_one_step_has_the_mean_and_covariance_of_the_likelihood(census, ratio, brood):
    vitals, start = bd.StructuredModel(cycle(census, BROODS[brood][0]))._definition.population.vitals(), [4, 6, 9]
    vitals = replace(vitals, classes=tuple(replace(c, dying_ratio=ex.constant(ratio)) for c in vitals.classes))
    step, year, counts = Step(vitals), vitals.year, [ex.constant(n) for n in start]
    after = step(np.tile(start, (200_000, 1)).T, step.rates({}), np.random.default_rng(1))
    assert after.mean(axis=1) == pytest.approx(
        [x.payload for x in year.from_counts(year.expected(year.end), counts)], abs=0.025
    )
    for (i, j), entry in np.ndenumerate(np.cov(after)):
        assert entry == pytest.approx(
            year.from_counts([year.covariance.get((max(i, j), min(i, j)), ex.ZERO)], counts)[0].payload,
            rel=0.015,
            abs=0.04,
        )


def test_survivors_are_censored_not_averaged():
    result = one_class(f=0.18, initial={"counts": [20]}).extinction(horizon=30, seed=1)
    assert 0.05 < result.probability() < 0.5
    assert np.isinf(result.times).mean() == pytest.approx(1 - result.probability())
    assert result.quantiles()[0.5] == np.inf and result.quantiles()[0.025] < 30
    assert "median more than 30" in repr(result)


def test_results_do_not_depend_on_the_number_of_threads():
    model = two_classes(initial={"median": [5, 10]})
    one, three = (model.extinction(horizon=20, replicates=12_000, seed=4, cores=cores) for cores in (1, 3))
    assert one.table.equals(three.table) and np.array_equal(one.times, three.times)
    assert not np.array_equal(one.times, model.extinction(horizon=20, replicates=12_000, seed=5).times)


def test_an_exploding_population_never_overflows():
    runs = one_class(f=1e6, initial={"counts": [10]}, environment={"e": {"rates": ["f"], "sd": 3}}).trajectories(
        200, replicates=50, seed=1
    )
    assert runs.min() >= 10 and runs.max() == 1e15


def test_memory_does_not_grow_with_the_horizon():
    def peak(horizon):
        tracemalloc.start()
        one_class(f=0.3, initial={"counts": [50]}).extinction(horizon=horizon, replicates=5000, seed=1)
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    assert peak(400) < 2 * peak(20)


def test_thresholds_on_decline_classes_and_reproductive_value():
    model = two_classes(rates={"s_young": 0.5, "s_adult": 0.7, "f": 0.5}, initial={"counts": [40, 60]})
    same = {"horizon": 30, "replicates": 2000, "seed": 1}
    model = altered(model, environment={"year": {"rates": ["f"], "sd": 0.2, "autocorrelation": 0}})
    runs, value = (
        model.trajectories(30, replicates=2000, seed=1).values,
        np.array(list(model.analyse()["reproductive_value"].values())),
    )
    assert model.extinction(decline=0.7, **same).probability() == np.mean(runs.sum(axis=2).min(axis=1) <= 30)
    assert model.extinction(20, classes=["adult"], **same).probability() == np.mean(runs[:, :, 1].min(axis=1) <= 20)
    assert model.extinction(30, measure="reproductive_value", **same).probability() == np.mean(
        (runs @ value).min(axis=1) <= 30
    )
    assert model.extinction(**same).expected_minimum == pytest.approx(runs.sum(axis=2).min(axis=1).mean())
    assert model.extinction(100, **same).quantiles()[0.975] == 0


def test_the_band_spans_the_risk_under_each_parameter_draw():
    def risk(f):
        return one_class(f=f, initial={"counts": [15]}).extinction(horizon=30, seed=1).table.iloc[-1]

    band = risk({"lower": 0.12, "upper": 0.26})
    assert (band["lower"], band["upper"]) == pytest.approx(
        (risk(0.26)["probability"], risk(0.12)["probability"]), abs=0.07
    )


def test_a_band_that_is_not_simulated_is_the_one_that_would_be():
    model = one_class(f={"lower": 0.2, "upper": 0.3}, initial={"counts": [200]})
    skipped, simulated = (model.extinction(horizon=5, replicates=runs, seed=1) for runs in (20_000, 1000))
    assert skipped.table.equals(simulated.table) and np.array_equal(skipped.band, simulated.band)


def test_iucn_windows_follow_generation_length_up_to_a_century():
    model = one_class(s=0.975, f=0.005, initial={"counts": [6]})
    table, times = model.iucn(seed=1), model.extinction(seed=1)
    assert table["years"].tolist() == [100] * 3
    assert table["probability"].tolist() == [times.probability()] * 3
    brief = one_class(s=0.75, f=0.15, initial={"counts": [10]})
    table, times = brief.iucn(seed=1), brief.extinction(seed=1)
    assert table["years"].tolist() == pytest.approx([12, 20, 100])
    assert table["probability"].tolist() == [times.probability(years) for years in (12, 20, 100)]


@pytest.mark.parametrize(
    ("scenario", "growth", "added"),
    [
        ({"multiply": {"f": 1.5}}, 1.1, 0),
        ({"set": {"rate[s]": 0.7}}, 0.9, 0),
        ({"multiply": {"s": 2}}, 1.2, 0),
        ({"harvest_share": {"adult": 0.1}}, 0.9, 0),
        ({"harvest": {"adult": 50}}, 1, -250),
        ({"release": {"adult": 40}, "years": (2, 3)}, 1, 80),
        ({"catastrophe_probability": 0.2, "catastrophe_survival": 0.5}, 0.9, 0),
    ],
)
def test_scenarios_change_the_expected_size_as_they_say(scenario, growth, added):
    final = (
        one_class(initial={"counts": [1000]})
        .trajectories(5, replicates=20_000, seed=1, scenario=bd.Scenario(**scenario))[:, -1, 0]
        .values
    )
    assert abs(final.mean() - (1000 * growth**5 + added)) < 4 * final.std() / np.sqrt(len(final))


def test_capacity_and_colour_scenarios():
    noise = {"e": {"rates": ["f"], "sd": 0.05, "autocorrelation": 0}}
    regulated = one_class(initial={"counts": [5000]}, density={"rates": ["f"], "strength": 1, "reference": 5000})
    assert regulated.forecast(60, seed=1, scenario=bd.Scenario(capacity=0.5))["median"].iloc[-1] == pytest.approx(
        2500, rel=0.01
    )
    red = bd.Scenario(set={"autocorrelation[e]": 0.6}, multiply={"environment_sd[e]": 2})
    final = one_class(initial={"counts": [1e9]}, environment=noise).trajectories(150, seed=1, scenario=red)[:, -1]
    assert np.log(final).var() / 150 == pytest.approx(0.02**2 * 1.6 / 0.4, rel=0.08)
    with pytest.raises(bd.InputError, match="no density dependence or ceiling"):
        one_class(initial={"counts": [5]}).extinction(scenario=bd.Scenario(capacity=2))


def test_scenarios_share_their_draws():
    model = two_classes(initial={"median": [10, 20]})
    table = model.scenarios(
        {"same": bd.Scenario(), "better": bd.Scenario(multiply={"f": 1.2})}, 10, 30, replicates=5000, seed=1
    )
    assert not table.loc["same"].filter(like="difference").any()
    better = table.loc["better"]
    assert better["difference_lower"] < better["difference"] < 0
    assert better["difference"] == pytest.approx(better["probability"] - table.loc["baseline", "probability"])


def test_shares_of_uncertainty_match_first_order_theory():
    noise = {"e": {"rates": ["f"], "sd": 0.05, "autocorrelation": 0}}
    shares = one_class(f={"mean": 0.2, "sd": 0.003}, initial={"counts": [3600]}, environment=noise).uncertainty_shares(
        10, seed=1
    )
    parts = np.array([100 * 0.003**2, 10 * 0.01**2, 10 * 0.36 / 3600])
    assert shares.to_numpy() == pytest.approx(parts / parts.sum(), abs=0.04)


@pytest.mark.parametrize("r", [-0.5, -0.03, 0, 0.03, 50])
def test_the_combined_diffusion_has_the_other_two_as_limits(r):
    years, one = np.arange(1, 101), np.ones(1)
    lee = diffusion.demographic_only(years, 20 * one, r * one, 0.5 * one)
    inverse_gaussian = diffusion.environmental_only(years, 100 * one, 10 * one, r * one, 0.04 * one)
    np.testing.assert_allclose(diffusion.both_variances(100, 20, 0, r, 0, 0.5), lee, atol=0.01)
    np.testing.assert_allclose(diffusion.both_variances(100, 100, 10, r, 0.04, 0), inverse_gaussian, atol=0.01)


def test_diffusions_agree_with_simulation():
    table = shipped("lee_system1").diffusion(horizon=100, replicates=5000, seed=1)
    assert np.abs(table["simulated"] - table["demographic"]).max() < 0.08
    table = altered(shipped("engen2013_three_classes"), initial={"counts": [300, 200, 600]}).diffusion(
        50, 200, replicates=5000, seed=1
    )
    assert np.abs(table["simulated"] - table["both"]).max() < 0.06


@pytest.mark.parametrize(("phi", "from_year"), [(0.5, 10), (0.9, 50)])
def test_diffusion_and_simulation_quantiles_agree_as_in_engen_2013_figure_3(phi, from_year):
    model = shipped("engen2013_three_classes")
    model = altered(
        model,
        environment={"noise": {"rates": ["f"], "sd": 0.03**0.5, "autocorrelation": phi}},
        initial={"counts": [3e11, 2e11, 6e11]},
    )
    found, levels, years = model.analyse(), np.array([0.05, 0.25, 0.5, 0.75, 0.95]), np.arange(from_year, 151)
    value = model.trajectories(150, seed=1).values @ list(found["reproductive_value"].values())
    approximate = stats.norm.ppf(
        levels[:, None], np.log(value[0, 0]) + found["s"] * years, np.sqrt(found["long_run_variance"] * years)
    )
    gap = (np.quantile(np.log(value[:, years]), levels, axis=0) - approximate) / (approximate[-1] - approximate[0])
    assert np.abs(gap).max() < 0.1  # of the width of the 90% band


def test_a_scenario_acts_in_its_years_alone():
    model = one_class(0.8, 0.2, initial={"counts": [10**9]})

    def steps(**scenario):
        runs = model.trajectories(4, replicates=1, seed=1, scenario=bd.Scenario(**scenario))[0, :, 0].values
        return pytest.approx(runs[1:] / runs[:-1], abs=1e-3)

    assert steps(set={"f": 0.4}, years=(2, 3)) == [1, 1.2, 1.2, 1]
    assert steps(catastrophe_probability=1, catastrophe_survival=0.5, years=(1, 1)) == [0.5, 1, 1, 1]
    harvest = {"multiply": {"f": 2}, "harvest_share": {"adult": 0.5}, "years": (1, 1)}
    assert steps(**harvest) == [0.6, 1.2, 1.2, 1.2]
    assert steps(**harvest, change_years=(3, 3)) == [0.5, 1, 1.2, 1]
    capped = one_class(0.8, 0.4, initial={"counts": [10**6]}, ceiling={"capacity": 10**6})
    drought = capped.trajectories(3, replicates=1, seed=1, scenario=bd.Scenario(capacity=0.5, years=(2, 2)))
    assert drought[0, :, 0].values == pytest.approx([1e6, 1e6, 5e5, 6e5], rel=0.01)


@pytest.mark.parametrize("idle", [{"years": (1, 2)}, {"release": {"adult": 1}, "change_years": (1, 2)}])
def test_years_that_limit_nothing_are_refused(idle):
    with pytest.raises(bd.InputError, match="years"):
        bd.Scenario(**idle)
