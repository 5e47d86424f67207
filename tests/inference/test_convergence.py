"""R-hat, effective sample sizes and smoothed weights, where the answer is known."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from bayesdemog.checks.learning import contraction
from bayesdemog.inference.convergence import convergence
from bayesdemog.inference.weights import judged, pareto_smoothed


@pytest.mark.parametrize("phi", [0, 0.5, 0.8])
def test_an_autoregression_has_its_known_effective_size(phi):
    chains = lfilter([1], [1, -phi], np.random.default_rng(1).normal(size=(4, 5000)))
    found = convergence(np.stack([chains, chains + np.arange(4)[:, None], 0 * chains], axis=2))
    assert found["ess_bulk"][0] == pytest.approx(chains.size * (1 - phi) / (1 + phi), rel=0.15)
    assert found["r_hat"][0] < 1.01 < 1.1 < found["r_hat"][1] and np.isnan(found["r_hat"][2])


def test_one_chain_is_judged_by_its_halves():
    steady = np.random.default_rng(1).normal(size=1000)
    chain = np.array([steady, steady + np.linspace(0, 2, 1000)])
    np.testing.assert_allclose(convergence(chain.T[None])["r_hat"], array_stats.rhat(chain.reshape(2, 2, -1)))


@pytest.mark.parametrize("shape", [0.3, 0.9])
def test_pareto_weights_have_their_shape_and_impossible_ones_stay_so(shape):
    log_weights = -shape * np.log((np.arange(4000) + 0.5) / 4000) - 700
    smoothed, k = pareto_smoothed(np.append(log_weights, -np.inf))
    assert k == pytest.approx(shape, abs=0.05) and smoothed.argmax() == 0 and smoothed[-1] == -np.inf
    assert np.exp(smoothed).sum() == pytest.approx(1)


def test_weights_without_a_tail_to_fit():
    assert pareto_smoothed(np.zeros(100))[1] == 0 and pareto_smoothed(np.arange(3.0))[1] == np.inf
    assert pareto_smoothed(np.arange(24.0))[1] == pareto_smoothed(np.repeat([0.0, 1], 50))[1] == np.inf


def test_one_draw_with_much_of_the_weight_lowers_the_ess():
    log_weights = np.append(np.log(400), np.random.default_rng(1).normal(0, 0.1, 3999))  # 9% on the first
    assert judged(log_weights, 400)["weights_ess"] < 1 / 0.09**2


def test_a_posterior_far_from_its_prior_is_not_mostly_the_prior():
    prior = np.random.default_rng(1).standard_normal(4000)
    table = contraction({"near": prior, "far": prior}, {"near": 0.9 * prior, "far": 0.9 * prior + 4})
    assert table["mostly_prior"].tolist() == [True, False]
