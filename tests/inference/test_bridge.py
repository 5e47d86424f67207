"""A step of the bridge discards the draws so far, so it must be taken only for a gain."""

import numpy as np
import pytest

import bayesdemog as bd
from bayesdemog.description.priors import take
from bayesdemog.inference.corrections import Corrector
from bayesdemog.inference.settings import Settings
from bayesdemog.inference.weighted_run import WeightedRun
from bayesdemog.progress import Clock
from tests.benchmarks.hard_models import structured_sites
from tests.support import dynamics_of, problem_of, two_classes, warmed_up


@pytest.fixture(scope="module")
def run():
    model = two_classes(initial={"median": [400, 2000], "log_sd": 0.1})
    found = warmed_up(dynamics_of(model, census=model.simulate(15, seed=1, marked=0)["census"]).space, draws=600)
    found.extend(600)
    return found


def with_errors(sample, errors):
    return sample | {
        "log_weight": sample["log_weight"] + errors,
        "log_estimate": sample["log_estimate"] + errors[:, None],
    }


def test_an_error_that_follows_a_parameter_is_worth_a_step_and_as_much_noise_is_not(run):
    first = run.sample["position"][:, 0]
    along = 1.5 * np.sign(first - np.median(first))  # which leaves 55% of the draws effective
    assert run._is_worth_a_step(with_errors(run.sample, along))
    assert not run._is_worth_a_step(with_errors(run.sample, np.random.default_rng(1).permutation(along)))


def test_a_tail_that_outlasts_a_step_waits_for_as_many_draws_as_were_discarded(run, monkeypatch):
    heavy = with_errors(run.sample, np.random.default_rng(1).exponential(1.2, len(run.sample["position"])))
    monkeypatch.setattr(run, "_discarded", 1000)
    monkeypatch.setattr(Corrector, "predicted_weights", lambda *_: np.zeros(100))  # so that the tail alone decides
    assert not run._is_worth_a_step(take(heavy, slice(600)))
    assert run._is_worth_a_step(heavy)


@pytest.mark.long
def test_a_crash_may_be_counting_error_though_the_first_proposal_hardly_allows_it(shared):
    fit = bd.load_model(shared / "censuses/shag/stated.toml").fit(seed=1, cores=1, progress=False)
    # 0.112 is from 20,000 independent draws of broad t distributions, each weighed by the particle filter.
    share = float((fit.idata["posterior"]["observation_sd"] > 0.25).mean())
    assert fit.diagnostics.ok and share == pytest.approx(0.112, abs=0.04)


@pytest.mark.long
def test_a_step_evens_the_weights_of_many_sites():
    model, tables = structured_sites(20, 1)
    settings, rng = Settings(cores=2), np.random.default_rng(1)
    run = WeightedRun(problem_of(model, **tables).joint, settings, Clock(1e6), rng, {})
    run.sampler.find_start(lambda _: None)
    run.sampler.warm_up(200, lambda _: None)
    drawn = [run.sampler.draw(200, lambda _: None) for _ in range(2)]
    training, fresh = (x | run.weigher.estimates(x, rng, 128) for x in drawn)
    run._corrector.correct(training)
    after = fresh["log_posterior"] - run.sampler.approximation.recorded_at(fresh["position"]).lp
    assert after.var() < 0.6 * fresh["log_weight"].var()
