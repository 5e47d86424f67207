"""The approximation that sites use, against the particle filter. Its errors add up over the sites."""

import numpy as np
import pytest
from scipy.special import logsumexp

from bayesdemog.engines.coordinates import own_value
from bayesdemog.engines.gaussian.smoothing import settle
from bayesdemog.engines.nuts.approximation import Approximation
from tests.engines.test_particle_filter import estimates
from tests.support import dynamics_of, two_classes


def errors(rates, sd, observation):
    """By simulated census: of ln likelihood, without the curvature and with it."""
    model = two_classes(
        rates={"s_young": 0.55, "s_adult": 0.86, "f": 0.21},
        environment={"year": {"rates": rates, "sd": sd, "autocorrelation": 0}},
        observation=observation,
        initial={"median": [400, 2000], "log_sd": 0.1},
    )
    found, position = [], np.zeros(0)
    for seed in range(12):
        space = dynamics_of(model, census=model.simulate(30, seed=seed, marked=0)["census"]).space
        approximation, trajectory = Approximation(space, each=own_value), space.guess.copy()
        plain = settle(approximation.system, position, trajectory)[0]
        approximation.allow_for_curvature(position)
        curved = settle(approximation.system, position, trajectory)[0]
        found.append(np.array([plain, curved]) - logsumexp(estimates(space, 16, 256)[0], b=1 / 16))
    return np.array(found).T


@pytest.mark.parametrize("rates", [["f"], ["s_young", "s_adult"]])
def test_with_rough_counts_it_errs_far_less_and_does_not_flatter_large_noise(rates):
    plain, curved = errors(rates, 0.7, {"counted": ["adult"], "sd": 0.2})
    assert curved.std() < plain.std() / 2
    assert curved.mean() < 0


def test_year_effects_that_the_counts_resolve_get_no_curvature():
    plain, curved = errors(["f"], 0.7, {"error": "poisson"})
    assert np.abs([plain, curved]).max() < 0.3
