"""Fits against posteriors that can be worked out exactly."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog.engines.nuts.correction import Correction
from bayesdemog.inference.convergence import convergence
from tests.support import CASES, ROOT, assert_posterior, one_class, series, two_classes, warmed_up
from tests.verification.cases import errors, reference

SIZES = np.arange(61)
ERRORS = {
    "poisson": ({}, lambda y: stats.poisson.pmf(y, SIZES)),
    "negative-binomial": ({"sd": 0.4}, lambda y: stats.nbinom.pmf(y, 1 / 0.16, 1 / (1 + 0.16 * SIZES))),
    "binomial": ({"detection": 0.6}, lambda y: stats.binom.pmf(y, SIZES, 0.6)),
    "exact": ({}, lambda y: 1.0 * (y == SIZES)),
}
BROODS = {
    "poisson": lambda n, f: stats.poisson.pmf(SIZES, n * f),
    "bernoulli": lambda n, f: stats.binom.pmf(SIZES, n, f),
    "clumped": lambda n, f: stats.nbinom.pmf(SIZES, n * 0.5 + 1e-300, 0.5 / (0.5 + f)),
}


@pytest.mark.parametrize(
    ("error", "brood"),
    [("poisson", "poisson"), ("negative-binomial", "bernoulli"), ("binomial", "clumped"), ("exact", "poisson")],
)
def test_whole_animals_match_the_forward_algorithm(error, brood):
    counts, grid = [6, 4, None, 5, 2, None, 3, 1, 2, 1, 0], np.linspace(0.005, 0.995, 100)
    evidence, last = [], []
    for s in grid:
        step = np.array([np.convolve(stats.binom.pmf(SIZES, n, s), BROODS[brood](n, 0.25))[:61] for n in SIZES])
        belief = np.diff(stats.lognorm.cdf(np.arange(62) - 0.5, 0.5, scale=7))
        for t, y in enumerate(counts):
            belief = (belief @ step if t else belief) * (1 if y is None else ERRORS[error][1](y))
        evidence.append(belief.sum() * stats.beta.pdf(s, 6, 3))
        last.append(belief[0] / belief.sum())
    weights = np.array(evidence) / sum(evidence)
    offspring = {"dist": "negative-binomial", "size": 0.5} if brood == "clumped" else brood
    model = one_class(
        {"dist": "Beta", "alpha": 6, "beta": 3},
        0.25,
        offspring,
        observation={"error": error, **ERRORS[error][0]},
        initial={"median": [7], "log_sd": 0.5},
    )
    fit = model.fit(series(counts), seed=1, progress=False)
    assert fit.diagnostics.ok
    assert_posterior(fit.summary().loc["rate[s]"], weights @ grid, np.sqrt(np.cov(grid, aweights=weights, ddof=0)))
    assert np.mean(fit._posterior.draws["N"][:, -1] == 0) == pytest.approx(weights @ last, abs=0.05)


def test_an_exact_staged_census_gives_the_conjugate_posterior():
    rates = {name: {"dist": "Beta", "alpha": 2, "beta": 2} for name in ("s", "f")}
    cycle = bd.LifeCycle(
        {
            "calf": {"survival": 1, "to": "cow"},
            "cow": {"survival": "s", "to": "cow", "fecundity": "f", "offspring": "bernoulli"},
        },
        census="post-breeding",
    )
    calves, cows = np.array([2, 0, 3, 1, 0, 2, 1]), np.array([8, 9, 7, 10, 9, 9, 8])
    census = pd.DataFrame({"year": range(2000, 2007), "calf": calves, "cow": cows})
    summary = (
        bd.StructuredModel(cycle, rates=rates, observation={"error": "exact"})
        .fit(census, seed=1, progress=False)
        .summary()
    )
    for name, successes, trials in (
        ("s", (cows[1:] - calves[:-1]).sum(), cows[:-1].sum()),
        ("f", calves[1:].sum(), cows[1:].sum()),
    ):
        exact = stats.beta(2 + successes, 2 + trials - successes)
        assert_posterior(summary.loc[f"rate[{name}]"], exact.mean(), exact.std())


def test_whole_animals_match_jags(case_fit):
    fit = case_fit("few")
    mean, sd = errors(fit, reference(CASES / "few"))
    assert fit.diagnostics.ok and mean.max() < 0.15 and sd.max() < 0.1


def test_an_exact_census_of_a_few_dozen_animals_passes():
    model = two_classes(observation={"error": "exact"}, initial={"median": [15, 35]})
    assert model.fit(model.simulate(15, seed=1)["census"], seed=1, progress=False).diagnostics.ok


def test_dynamics_that_curve_strongly_match_quadrature():
    """So many animals leave only the environment to chance, and two years of it can be summed over."""
    noise = {"year": {"rates": ["f"], "sd": 1.5, "autocorrelation": 0}}
    model = one_class(0.7, {"dist": "LogNormal", "mu": -1.5, "sigma": 1}, environment=noise, observation={"sd": 0.2},
                      initial={"counts": [10**9]})  # fmt: skip
    x, log_f = np.linspace(-12, 7, 400), np.linspace(-6, 3, 91)
    growth = np.log(0.7 + np.exp(x))
    seen = stats.norm.pdf(growth, np.log(0.8), 0.2)[:, None] * stats.norm.pdf(
        growth[:, None] + growth, np.log(2.5), 0.2
    )
    weights = [stats.norm.pdf(m, -1.5) * stats.norm.pdf(x, m, 1.5) @ seen @ stats.norm.pdf(x, m, 1.5) for m in log_f]
    fit = model.fit(series([1e9, 0.8e9, 2.5e9]), seed=1, progress=False)
    drawn, mean = np.log(fit._posterior.draws["rate[f]"]), np.average(log_f, weights=weights)
    row = {"mean": drawn.mean(), "sd": drawn.std(), "ess_bulk": fit.summary().loc["rate[f]", "ess_bulk"]}
    assert fit.diagnostics.ok
    assert_posterior(row, mean, np.sqrt(np.average((log_f - mean) ** 2, weights=weights)))


@pytest.mark.statistics
def test_a_real_census_of_few_animals_matches_jags(shared):
    fit = bd.load_model(shared / "censuses" / "amur_tiger" / "stated.toml").fit(seed=1, progress=False)
    exact = pd.read_csv(ROOT / "tests" / "verification" / "references" / "amur_tiger.csv", index_col="parameter")
    mean, sd = errors(fit, exact.drop("N[1966]"))  # which is nearly always 4
    assert fit.diagnostics.ok and mean.max() < 0.2 and sd.max() < 0.15


@pytest.mark.statistics
def test_the_bridge_mends_a_poor_proposal_and_leaves_the_posterior_alone(case_fit):
    run = warmed_up(case_fit("few")._posterior.dynamics.space, chains=4)
    at = [parameter.name for parameter in run.space.free].index("rate[f]")
    lure, exact = 4 * np.eye(len(run.space.free))[[at]], reference(CASES / "few").loc["rate[f]"]
    run.sampler.approximation.correction = Correction(lure, -4 * np.log([exact["mean"]]), np.ones(1))
    run.extend(1000)
    drawn = run.chains()
    assert drawn.weights["bridge_steps"] and drawn.weights["weights_ess"] > 2000
    row = {"mean": drawn.draws["rate[f]"].mean(), "sd": drawn.draws["rate[f]"].std()}
    ess = convergence(drawn.draws["rate[f]"].reshape(4, -1, 1))["ess_bulk"][0]
    assert_posterior(row | {"ess_bulk": ess}, exact["mean"], exact["sd"])


@pytest.mark.statistics
def test_a_short_series_that_may_cycle_passes():
    model = bd.load_model(CASES / "short_series" / "model.toml")
    assert model.fit(seed=1, progress=False).diagnostics.ok


def test_exact_years_pin_the_population():
    model = one_class({"mean": 0.8, "sd": 0.05}, observation={"error": "poisson", "exact_years": [2002]})
    summary = model.fit(series([12, 9, 15, 11, 13]), seed=1, progress=False).summary()
    assert summary.loc["N[2002]", ["mean", "sd"]].tolist() == [15, 0] and summary.loc["N[2003]", "sd"] > 1


@pytest.mark.long
def test_impossible_exact_counts_are_refused():
    census = pd.DataFrame({"year": [2000, 2001, 2002], "young": [0, 1, 2], "adult": [3, 9, 4]})
    with pytest.raises(bd.InputError, match="No history of whole animals"):
        two_classes(observation={"error": "exact"}).fit(census, progress=False)


def test_wild_dogs(shared):
    fit = bd.load_model(ROOT / "models" / "wild_dog.toml", data=shared / "data").fit(seed=1, progress=False)
    assert fit.diagnostics.ok and fit.summary().loc["s", "median"] < 0
