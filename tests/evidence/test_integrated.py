"""Counts with marked animals, samples, immigration and trends, from the model file to the forecast."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayesdemog as bd
from tests.support import (
    CASES,
    QUICK,
    altered,
    assert_posterior,
    dynamics_of,
    log_likelihood,
    one_class,
    series,
)
from tests.verification.cases import agreement, reference


@pytest.mark.parametrize("case", ["hoopoe", "peregrine", "ringed", "culled", "skate"])
@pytest.mark.statistics
def test_a_case_has_its_reference_posterior(case, fitted, request, tmp_path):
    folder = (CASES if (CASES / case).is_dir() else request.getfixturevalue("shared") / "cases") / case
    fit = fitted(folder / "model.toml")
    found = agreement(fit, reference(folder), 0.15)
    assert found["met"], found
    scores = fit.loo(refit=False).data_sets
    assert set(scores) == set(fit.goodness_of_fit().index) == set(fit.model.to_dict()["data"]) - {"removals"}
    assert all(x.unit and np.isfinite(x.elpd) and len(fit.predictive(table=name)) for name, x in scores.items())
    assert all(name in bd.methods(fit) for name in scores) and "independent" in bd.methods(fit)
    (model := bd.load_model(folder / "model.toml")).save(tmp_path / "model.toml")
    again = bd.load_model(tmp_path / "model.toml")
    assert log_likelihood(dynamics_of(again)) == log_likelihood(dynamics_of(model))
    at_means = {k[5:-1]: x for k, x in fit.summary()["mean"].items() if k.startswith("rate[")}
    again = altered(model, rates=at_means, environment={}) if at_means else model
    again._definition.sources.folder = model._definition.sources.folder
    simulated = again.simulate(12, seed=1, first_year=fit._posterior.problem.years[0])
    own = {name: simulated[name] for name in model.to_dict()["data"]}
    assert np.isfinite(log_likelihood(dynamics_of(model, **own)))


def test_the_starter_finds_the_rates_that_it_was_simulated_with(integrated):
    fit, truth = bd.load_fit(integrated / "out"), {"s_juvenile": 0.25, "s_adult": 0.55, "fledglings": 3.5, "p": 0.6}
    assert fit.diagnostics.ok and not fit.diagnostics.warnings
    rows = fit.summary().loc[[f"rate[{name}]" for name in truth]]
    assert (abs(rows["mean"] - list(truth.values())) < 3 * rows["sd"]).all()


def test_pymc_observes_every_data_set_with_the_same_likelihood(integrated):
    model = bd.load_model(integrated / "model.toml")
    with model.to_pymc(engine="latent") as built:
        point = built.initial_point()
        assert {x.name for x in built.observed_RVs} == {"census", "rings", "broods"}
        rings, *values = built.compile_fn(
            built.replace_rvs_by_values([built["rate"]]) + built.logp([built["rings"]], sum=False),
            inputs=built.value_vars, on_unused_input="ignore", mode="FAST_COMPILE",
        )(point)[::-1]  # fmt: skip
        drawn = pm.draw(built["rings"], random_seed=1, mode="FAST_COMPILE")
    alone = altered(model, samples={}, data={"rings": str(integrated / "rings.csv")})
    rates = dict(zip(built.coords["rate_name"], values[0], strict=True))
    assert rings.sum() == pytest.approx(log_likelihood(dynamics_of(alone), **rates), abs=1e-5)
    assert (drawn.sum(axis=1) == built.rvs_to_values[built["rings"]].data.sum(axis=1)).all()


def test_samples_have_their_conjugate_posteriors():
    model = bd.StructuredModel(
        one_class().life_cycle,
        rates={
            "s": {"dist": "Beta", "alpha": 2, "beta": 3},
            "f": {"dist": "Gamma", "alpha": 2, "beta": 1},
            "m": {"dist": "Uniform", "upper": 50},
        },
        samples={
            "tags": {"rate": "s", "error": "binomial"},
            "nests": {"rate": [2, "f"], "error": "poisson"},
            "papers": {"rate": "m", "error": "normal"},
        },
    )
    rows = pd.DataFrame({"year": [2001, 2002, 2003], "trials": [10, 20, 15], "events": [7, 11, 12]})
    papers = pd.DataFrame({"estimate": [20, 22], "se": [1, 2]})
    summary = model.fit(tags=rows, nests=rows, papers=papers, **QUICK).summary()
    for name, exact in {
        "s": stats.beta(32, 18),
        "f": stats.gamma(32, scale=1 / 91),
        "m": stats.norm(20.4, 0.8**0.5),
    }.items():
        assert_posterior(summary.loc[f"rate[{name}]"], exact.mean(), exact.std())


def test_immigrants_count_in_theory_and_forecasts_until_a_scenario_closes_the_population():
    start = {"initial": {"counts": [200]}}
    per_capita, number = (
        one_class(0.5, 0.2, immigration={"adult": x}, **start) for x in ({"per_capita": 0.3}, {"number": 40})
    )
    theory = per_capita.analyse()
    assert [theory[k] for k in ("lambda", "lambda_local", "sigma2_d")] == pytest.approx([1, 0.7, 0.25 + 0.2 + 0.3])
    for model, scenario, mean, variance in [
        (per_capita, None, 200, 150), (number, None, 180, 130), (per_capita, bd.Scenario(closed=True), 140, 90)
    ]:  # fmt: skip
        after = model.trajectories(1, replicates=20_000, seed=1, scenario=scenario).values[:, 1, 0]
        assert after.mean() == pytest.approx(mean, abs=0.35) and after.var() == pytest.approx(variance, rel=0.04)
    assert "Immigration goes on" in repr(number.extinction(horizon=2, replicates=10))


def test_a_forecast_holds_a_trend_unless_it_is_carried_on():
    trend = {"rates": ["f"], "effect": -0.1, "origin": 2000}
    model = one_class(0.5, 0.8, trend=trend, observation={"sd": 0.01}, initial={"median": [1e5], "log_sd": 0.01})
    fit = model.fit(model.simulate(6, seed=1)["census"], **QUICK)
    for scenario, years in ((None, [5, 5]), (bd.Scenario(carry_on=["trend"]), [5, 6])):
        sizes = fit.forecast(2, scenario=scenario).query("`class` == 'total'")["median"].to_numpy()
        assert sizes[1:] / sizes[:-1] == pytest.approx(0.5 + 0.8 * np.exp(-0.1 * np.array(years)), rel=0.001)


def test_a_table_that_nothing_uses_is_an_error():
    with pytest.raises(bd.InputError, match="rings"):
        one_class().fit(series([5, 6, 7]), rings=series([1, 2, 3]))
