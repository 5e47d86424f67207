"""Our R-hat, effective sample sizes and smoothed weights against ArviZ's."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from bayesdemog.inference.convergence import convergence
from bayesdemog.inference.weights import pareto_smoothed


@pytest.mark.parametrize("shape", [(4, 1000), (2, 301), (3, 9), (4, 4), (2, 5), (4, 12)])
def test_r_hat_and_effective_sizes_are_those_of_arviz(shape):
    rng = np.random.default_rng(shape)
    chains = np.array([lfilter([1], [1, -phi], rng.normal(size=shape)) for phi in (-0.8, -0.3, 0, 0.5, 0.9, 0.999)])
    apart, wider = np.arange(shape[0])[:, None], 1 + np.arange(shape[0])[:, None] ** 2
    chains = np.concatenate([chains, np.round(3 * chains), chains + apart, chains * wider, np.exp(chains / 4)])
    found = convergence(np.moveaxis(chains, 0, 2))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found["ess_bulk"], array_stats.ess(chains, method="bulk"))
        np.testing.assert_allclose(found["ess_tail"], array_stats.ess(chains, method="tail", prob=(0.05, 0.95)))
        np.testing.assert_allclose(found["r_hat"], array_stats.rhat(chains))


def test_one_chain_is_judged_by_its_halves():
    steady = np.random.default_rng(1).normal(size=1000)
    chain = np.array([steady, steady + np.linspace(0, 2, 1000)])
    np.testing.assert_allclose(convergence(chain.T[None])["r_hat"], array_stats.rhat(chain.reshape(2, 2, -1)))


@pytest.mark.parametrize("size", [40, 200, 226, 4000])
@pytest.mark.parametrize("sd", [0.05, 1, 8])
def test_smoothed_weights_are_those_of_arviz(size, sd):
    log_weights = np.random.default_rng(size).normal(-700, sd, size)
    (ours, k), (theirs, their_k) = pareto_smoothed(np.append(log_weights, -np.inf)), array_stats.psislw(-log_weights)
    np.testing.assert_allclose(ours, [*theirs, -np.inf])
    assert k == pytest.approx(their_k)


def test_weights_without_a_tail_to_fit():
    assert pareto_smoothed(np.zeros(100))[1] == 0
    assert pareto_smoothed(np.arange(24.0))[1] == pareto_smoothed(np.repeat([0.0, 1], 50))[1] == np.inf
