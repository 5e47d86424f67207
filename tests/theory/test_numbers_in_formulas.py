"""Density dependence written as a formula, against closed forms, [density] and plain iteration."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import bayesdemog as bd
from tests.support import ROOT

ONE_CLASS = {"classes": {"adult": {"survival": "s", "to": "adult", "fecundity": "f"}}}
TWO_CLASSES = {
    "classes": {
        "young": {"survival": "s_young", "to": "adult"},
        "adult": {"survival": "s", "to": "adult", "fecundity": "f"},
    }
}


def one_class(formula, **more):
    return bd.StructuredModel(ONE_CLASS, rates={"s": 0.5, "f": {"formula": formula}}, **more)


def analysed(model):
    return pd.Series(model.analyse())


@pytest.mark.parametrize("theta", [0.5, 1, 3])
def test_the_theta_logistic_has_its_closed_form(theta):
    found = analysed(one_class(f"exp(0.2 * (1 - (number() / 340) ^ {theta})) - 0.5"))
    assert found["K"] == pytest.approx(340) and found["gamma"] == pytest.approx(0.2 * theta)


@pytest.mark.parametrize("reference", [2, 40, 300, 50_000])
def test_with_an_allee_effect_k_is_the_stable_equilibrium(reference):
    model = one_class("0.9 * number() / (number() + 60) * exp(-number() / 700)", density={"reference": reference})
    upper = brentq(lambda n: 0.9 * n / (n + 60) * np.exp(-n / 700) - 0.5, 180, 1000)
    found = analysed(model)
    assert found["K"] == pytest.approx(upper) and found["D"] > 0 and found["stable_equilibrium"] == 1


def test_a_formula_gives_the_theory_and_the_forecasts_of_the_same_density():
    shared = {"environment": {"e": {"rates": ["f"], "sd": 0.3, "autocorrelation": 0}}, "initial": {"counts": [5, 20]}}
    rates, density = {"s": 0.7, "s_young": 0.6}, {"reference": 80}
    stated = density | {"rates": ["f"], "classes": ["adult"], "strength": 0.6}
    models = [
        bd.StructuredModel(TWO_CLASSES, rates=rates | {"f": f}, density=own, **shared)
        for f, own in ((0.6, stated), ({"formula": "0.6 * (number(adult) / 80) ^ -0.6"}, density))
    ]
    short, long = (analysed(model)[["K", "K_total", "D", "lambda", "sigma2_e"]].astype(float) for model in models)
    np.testing.assert_allclose(short, long, rtol=1e-7)
    scenario = bd.Scenario(capacity=0.2)
    short, long = (
        model.extinction(15, 30, replicates=2000, seed=1, scenario=scenario).probability() for model in models
    )
    assert 0.1 < short < 0.9 and long == pytest.approx(short, abs=0.005)


def test_each_rate_may_feel_classes_of_its_own():
    rates = {
        "s": 0.7,
        "s_young": {"formula": "0.9 / (1 + number(young) / 200)"},
        "f": {"formula": "2 * exp(-number(adult) / 300)"},
    }
    model = bd.StructuredModel(TWO_CLASSES, rates=rates, initial={"counts": [50, 50]})

    def matrix(n):
        return np.array([[0, 2 * np.exp(-n[1] / 300)], [0.9 / (1 + n[0] / 200), 0.7]])

    n = np.array([50.0, 50.0])
    for _ in range(2000):
        n = matrix(n) @ n
    found = analysed(model)
    assert found["K_total"] == pytest.approx(n.sum(), rel=1e-6) and found["stable_equilibrium"] == 1
    assert found["gamma"] == pytest.approx(-np.log(np.linalg.eigvals(matrix(n * np.exp(1e-5))).max()) / 1e-5, rel=1e-3)
    last = model.simulate(400, seed=1)["truth"].groupby("year")["animals"].sum()
    assert last.iloc[50:].mean() == pytest.approx(n.sum(), rel=0.02)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [("1 / number(adlut)", "adult"), ("1 / number(adult, adult)", "twice"), ("1 / number(adult", "never closed")],
)
def test_a_number_of_no_class_is_refused(formula, cause):
    with pytest.raises(bd.InputError, match=cause):
        one_class(formula)


@pytest.mark.statistics
def test_the_theta_logistic_recipe_agrees_with_jags():
    """JAGS 4 had binomial survivors and Poisson births: 200,000 iterations, with a smallest ESS of 1,170."""
    means = {"rate[s]": 0.8866, "rate[r]": 0.1338, "rate[k]": 152.07, "rate[theta]": 1.223, "observation_sd": 0.02895}
    fit = bd.load_model(ROOT / "docs" / "examples" / "theta_logistic.toml").fit(seed=1, cores=1, progress=False)
    found = fit.summary().loc[list(means)]
    assert fit.diagnostics.ok and (np.abs(found["mean"] - pd.Series(means)) < 0.1 * found["sd"]).all()
