"""The Bayes factor for regulation, against quadrature."""

import itertools
import json

import numpy as np
import pytest
from scipy import special, stats

import bayesdemog as bd
from bayesdemog.checks.local_density import log_density_at
from bayesdemog.checks.regulation import p_value_of, rough_regulation
from bayesdemog.output.overview import regulation_text
from bayesdemog.progress import Clock
from tests.support import one_class, problem_of, series
from tests.verification import exact_autoregression as exact

SAMPLER = {"seed": 1, "draws": 600, "tune": 200, "cores": 1, "progress": False}
BRIEF = SAMPLER | {"draws": 20, "tune": 20}


def autoregression(log_counts, error, sampler=SAMPLER, **dynamics):
    observation = {} if error is None else {"sd": error}
    model = bd.AutoregressiveModel({"age_at_maturity": 1}, dynamics={"sigma2_d": 0} | dynamics, observation=observation)
    return model.fit(series(np.exp(log_counts)), **sampler)


def sentence(fit):
    return regulation_text(fit)


def assert_factor(found, log_factor):
    error = found["mc_error"] / found["bayes_factor"]
    assert found["ok"] and error < 0.15 and abs(np.log(found["bayes_factor"]) - log_factor) < 4 * error + 0.02
    assert found["probability"] == pytest.approx(found["bayes_factor"] / (1 + found["bayes_factor"]))


@pytest.fixture(scope="module")
def regulated():
    log_counts = exact.series(0.6, 0.2, 0.1, 30, np.random.default_rng(1))
    return log_counts, autoregression(log_counts, None, SAMPLER | {"draws": None})  # it goes on until it passes


@pytest.mark.statistics
def test_default_priors_with_counting_error_and_the_command(regulated, tmp_path, run):
    log_counts, fit = regulated
    found = fit.regulation(cores=1)
    assert_factor(found, exact.log_bayes_factor(log_counts, None, exact.default_quantile(30, exact.HIGHEST), 60))
    fit.save(tmp_path / "fit.nc")
    assert json.loads(run("regulation", tmp_path, "--json", "--cores", 1).out) == found
    assert "time limit" in run("regulation", tmp_path, "--time-limit", 0.001, status=3).out
    assert sentence(fit) == found["verdict"] and "Meng and Wong (1996)" in bd.methods(fit)

    loaded = bd.load_fit(tmp_path)
    assert found["probability"] > 0.9 and found["p_value"] > 0.05 and not found["regulated"]
    for text in (found["verdict"], sentence(loaded)):  # the claim is withheld, and so is its probability
        assert "cannot tell" in text and "probability" not in text and "standard errors" in text
    assert "Savage-Dickey" in bd.methods(loaded)
    rough = rough_regulation(loaded._posterior)
    for key in ("probability", "probability_halved", "probability_doubled"):
        assert special.logit(rough[key]) == pytest.approx(special.logit(found[key]), abs=0.6)


@pytest.mark.parametrize(("a", "b", "point"), [(1, 3, 0), (2, 1, 1), (3, 3, 0.2), (2, 5, 0.5), (200, 200, 0.55)])
def test_the_density_of_draws_at_an_end_or_in_a_tail(a, b, point):
    draws = stats.beta(a, b).ppf((np.arange(4000) + 0.5) / 4000)
    assert log_density_at(point, draws) == pytest.approx(stats.beta(a, b).logpdf(point), abs=0.05)
    assert log_density_at(0, 0.9 + draws / 100) < -10


@pytest.mark.parametrize(
    ("mu_d", "prior", "distribution"),
    [
        (0.8, {"dist": "Uniform", "lower": -0.3, "upper": 0.3}, stats.uniform(0, 0.3)),  # the data lie past its end
        (0, {"dist": "LogNormal", "mu": -1, "sigma": 0.3}, stats.lognorm(0.3, scale=np.exp(-1))),  # far from zero
    ],
)
@pytest.mark.statistics
def test_a_stated_prior_and_that_prior_halved_and_doubled(mu_d, prior, distribution):
    log_counts = exact.series(mu_d, 0.2, 0.05, 25, np.random.default_rng(2))
    fit = autoregression(log_counts, 0.05, mu_D=prior)
    assert ("all but assumes regulation" in sentence(fit)) == (prior["dist"] == "LogNormal")
    found = fit.regulation(cores=1)
    stated, halved, doubled = (
        exact.log_bayes_factor(log_counts, 0.05, lambda share, k=k: k * distribution.ppf(share), 200)
        for k in (1, 0.5, 2)
    )
    assert_factor(found, stated)
    moved = special.logit([found["probability_halved"], found["probability_doubled"]]) - np.log(found["bayes_factor"])
    assert max(abs(halved - stated), abs(doubled - stated)) > 0.5
    assert moved == pytest.approx([halved - stated, doubled - stated], abs=0.3)


@pytest.mark.statistics
def test_growth_that_speeds_up_leaves_no_regulated_draws_and_is_refitted():
    log_counts = 5 + 0.3 * 1.1 ** np.arange(25) + np.random.default_rng(3).normal(0, 0.05, 25)
    fit = autoregression(log_counts, 0.05)
    found = fit.regulation(cores=1)
    assert np.mean(fit._posterior.draws["mu_D"] > 0) < 0.05 and "against regulation" in found["verdict"]
    assert_factor(found, exact.log_bayes_factor(log_counts, 0.05, exact.default_quantile(25, exact.HIGHEST), 100))


@pytest.mark.parametrize("f", [0.4, {"dist": "LogNormal", "mu": np.log(0.4), "sigma": 0.3}])
@pytest.mark.statistics
def test_whole_animals_counted_exactly(f):
    """Each year is a binomial number of survivors plus a Poisson number of young."""
    counts = np.array([12, 17, 20, 19, 24, 21, 18, 22, 25, 20, 16, 19, 23, 21, 20])
    density = {"rates": ["f"], "reference": 20, "strength": {"dist": "Normal", "mu": 0.5, "sigma": 1}}
    model = one_class(0.6, f, density=density, observation={"error": "exact"})
    found = model.fit(series(counts), **SAMPLER).regulation(cores=1)

    shares = (np.arange(100) + 0.5) / 100
    fecundity = np.array([f]) if f == 0.4 else stats.lognorm(0.3, scale=0.4).ppf(shares)
    strength, likelihood = np.append(0, stats.truncnorm(-0.5, np.inf, 0.5, 1).ppf(shares)), 1.0
    for before, after in itertools.pairwise(counts):
        survivors, young = np.arange(before + 1), before * fecundity * (before / 20) ** -strength[:, None]
        likelihood *= stats.poisson.pmf(after - survivors, young[..., None]) @ stats.binom.pmf(survivors, before, 0.6)
    assert_factor(found, np.log(likelihood[1:].mean() / likelihood[0].mean()))


def test_a_strength_for_each_rate():
    counts = np.array([12, 17, 20, 19, 24, 21, 18, 22, 25, 20, 16, 19, 23, 21, 20])
    prior = {"dist": "Normal", "mu": 0, "sigma": 1}
    density = {"rates": ["s", "f"], "reference": 20, "strength": {"s": prior, "f": prior}}
    fit = one_class(0.6, 0.4, density=density, observation={"error": "exact"}).fit(series(counts), **SAMPLER)
    assert "several strengths" in sentence(fit)

    strength, likelihood = np.append(0, stats.halfnorm.ppf((np.arange(100) + 0.5) / 100))[:, None], 1.0
    for before, after in itertools.pairwise(counts):
        survivors, effect = np.arange(before + 1), -strength * np.log(before / 20)
        survived = stats.binom.pmf(survivors, before, special.expit(special.logit(0.6) + effect))
        likelihood *= survived @ stats.poisson.pmf(after - survivors, before * 0.4 * np.exp(effect)).T
    assert_factor(fit.regulation(cores=1), np.log(likelihood[1:, 1:].mean() / likelihood[0, 0]))


def test_a_test_that_runs_out_of_time_gives_no_number(regulated):
    found = regulated[1].regulation(time_limit=0.001)
    assert not found["ok"] and np.isnan(found["probability"]) and "time limit" in found["verdict"]


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (bd.ReproductiveValueModel(), "no density dependence"),
        (bd.AutoregressiveModel({"age_at_maturity": 1}, dynamics={"mu_D": 0.3}), "regulation is assumed"),
        (
            bd.AutoregressiveModel(
                {"age_at_maturity": 1}, dynamics={"mu_D": {"dist": "Uniform", "lower": -1, "upper": 0}}
            ),
            "rules out",
        ),
    ],
)
def test_what_cannot_be_tested_is_refused_with_its_reason(model, reason):
    with pytest.raises(bd.InputError, match=reason):
        model.fit(series([50, 60, 55, 48, 52, 61]), **BRIEF).regulation()


def test_the_curve_crosses_one_at_k(regulated):
    fit = regulated[1]
    _, curve, years, _, capacity = bd.plots.regulation(fit).lines
    assert capacity.get_xdata()[0] == pytest.approx(fit.summary().loc["K", "median"])
    assert np.interp(capacity.get_xdata()[0], *curve.get_data()) == pytest.approx(1, abs=0.02)
    assert len(years.get_xdata()) == 29


@pytest.mark.statistics
def test_a_recovery_is_called_regulated():
    log_counts = np.log(1000) - 2 * 0.7 ** np.arange(30) + np.random.default_rng(1).normal(0, 0.07, 30)
    fit = autoregression(log_counts, None, SAMPLER | {"draws": None})
    assert "probability of regulation is" in sentence(fit)
    found = fit.regulation(cores=1)
    assert found["regulated"] and found["p_value"] < 0.01 and found["verdict"].startswith("There is strong evidence")


@pytest.mark.statistics
def test_the_p_value_of_exact_counts_is_uniform_among_random_walks():
    model = bd.AutoregressiveModel({"age_at_maturity": 1}, dynamics={"sigma2_d": 0}, observation={"error": "exact"})
    rng = np.random.default_rng(1)
    walks = (problem_of(model, census=series(np.exp(exact.series(0, 0.2, 0, 20, rng)))) for _ in range(40))
    assert stats.kstest([p_value_of(problem, 1, Clock(60)) for problem in walks], "uniform").pvalue > 0.01
