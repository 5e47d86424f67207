"""A step of the bridge discards the draws so far, so it must be taken only for a gain."""

import numpy as np
import pytest

from bayesdemog.description.priors import take
from bayesdemog.inference.corrections import Corrector
from tests.support import dynamics_of, two_classes, warmed_up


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
    assert run._is_worth_a_step(with_errors(run.sample, along), 1)
    assert not run._is_worth_a_step(with_errors(run.sample, np.random.default_rng(1).permutation(along)), 1)


def test_a_tail_that_outlasts_a_step_waits_for_as_many_draws_as_were_discarded(run, monkeypatch):
    heavy = with_errors(run.sample, np.random.default_rng(1).exponential(1.2, len(run.sample["position"])))
    monkeypatch.setattr(run, "_discarded", 1000)
    monkeypatch.setattr(Corrector, "predicted_weights", lambda *_: np.zeros(100))  # so that the tail alone decides
    assert not run._is_worth_a_step(take(heavy, slice(600)), 1)
    assert run._is_worth_a_step(heavy, 1)
