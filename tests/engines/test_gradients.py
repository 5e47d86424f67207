"""Whole-model gradients, through the tape, against finite differences."""

import numpy as np
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog.engines.coordinates import Coordinates
from bayesdemog.engines.nuts.approximation import Approximation
from bayesdemog.engines.nuts.correction import Correction
from bayesdemog.engines.nuts.shift import Shift
from tests.support import CASES, altered, two_classes

MODELS = {
    "stages": altered(bd.load_model(CASES / "stages" / "model.toml"), data=None),
    "binomial": two_classes(
        observation={"error": "binomial", "detection": {"mean": 0.6, "sd": 0.1}, "counted": ["young", "adult"]}
    ),
    "many, in total": two_classes(
        observation={"counted": ["young", "adult"]}, density={"rates": ["f"], "reference": 2000, "strength": {}}
    ),
    "loadings": two_classes(
        environment={"e": {"loadings": {"f": {}, "s_adult": {}}}}, observation={"error": "negative-binomial"}
    ),
    **{
        form: two_classes(
            density={"rates": ["f", "s_young"], "form": form, "reference": 200, "strength": {"mean": 0.3, "sd": 0.1}}
        )
        for form in ("gompertz", "ricker", "beverton-holt", "modified-ricker")
    },
    "marked": two_classes(
        rates={"s_young": 0.6, "s_adult": {"mean": 0.75, "sd": 0.05}, "f": {"mean": 0.43, "sd": 0.08}, "p": {}},
        environment={"e": {"rates": ["s_adult"]}},
        density={"rates": ["s_adult"], "reference": 200, "strength": {"mean": 0.3, "sd": 0.1}},
        recaptures={"rings": {"marked_as": "adult", "detection": "p"}},
    ),
    "autoregressive": bd.AutoregressiveModel(
        {"age_at_maturity": 3}, dynamics={"autocorrelation": {}, "sd": {"mean": 0.1, "sd": 0.05}}
    ),
    "walk": bd.ReproductiveValueModel(
        dynamics={"sigma2_d": {"mean": 0.5, "sd": 0.2}}, observation={"error": "poisson"}
    ),
}


def assert_gradient(density, position, rng):
    _, gradient = density(position)
    for direction in rng.normal(size=(3, len(position))):
        difference = (density(position + 1e-6 * direction)[0] - density(position - 1e-6 * direction)[0]) / 2e-6
        assert gradient @ direction == pytest.approx(difference, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_the_proposal_has_the_gradient_of_its_density(name):
    model, rng = MODELS[name], np.random.default_rng(1)
    kept = ("census", "survival", "fecundity", "rings")
    tables = {key: table for key, table in model.simulate(12, seed=2).items() if key in kept}
    if name.startswith("many"):
        tables["census"]["count"] *= 10
    space = model._definition.dynamics(model._definition.sources.read(**tables)).space.given_spanned_factors()
    approximation = Approximation(space, rng.exponential(size=(2, len(space.year_effects), space.years)))
    start = approximation.coordinates.start
    approximation.climb(mode := start.copy(), np.arange(len(start)), lambda: False)
    near = mode + rng.normal(0, 0.05, (30, len(mode)))
    mean = approximation.trajectories(near) + rng.normal(0, 0.01, (30, *space.guess.shape))
    approximation.follow({"position": near, "mean": mean, "converged": np.ones((30, 1), bool)})
    approximation.correction = Correction(rng.normal(size=(3, len(space.free))), *rng.normal(size=(2, 3)))
    free, bounds = len(space.free), near[0][:, None] + [-0.05, 0.03]
    steps = rng.normal(0, 0.02, len(mode)), rng.normal(0, 0.02, (free, free))
    approximation.shift = Shift(*steps, np.full(len(mode), 0.1), bounds)
    assert_gradient(approximation.density(), near[0], rng)


def test_standardised_year_effects_keep_their_prior():
    model, rng = MODELS["marked"], np.random.default_rng(1)
    tables = model.simulate(6, seed=2)
    space = model._definition.dynamics(
        model._definition.sources.read(census=tables["census"], rings=tables["rings"])
    ).space.given_spanned_factors()
    coordinates, free = Coordinates(space, measured=rng.exponential(5, (2, 1, 6))), len(space.free)
    position = coordinates.start + rng.normal(0, 0.5, free + 6)
    z, *moved = coordinates.values(position + np.vstack([np.zeros(free + 6), np.eye(free + 6)[free:]]))[:, free:]
    draws = coordinates.draws(position[None])
    covariance = draws["environment_sd[e]"] ** 2 * draws["autocorrelation[e]"] ** np.abs(
        np.subtract.outer(range(6), range(6))
    )
    exact = (
        stats.multivariate_normal(cov=covariance).logpdf(z) + np.linalg.slogdet(moved - z)[1] + 3 * np.log(2 * np.pi)
    )
    ours = coordinates.log_priors(position[None]) - coordinates.evaluate([coordinates.log_prior], position[None])[0]
    assert ours[0] == pytest.approx(exact)
