"""The proposal: its sampler, and the correction that the bridge learns."""

import numpy as np
import pytest
from scipy import stats

from bayesdemog import expression as ex
from bayesdemog.compiler.random import new_streams
from bayesdemog.compiler.simd import padded_zeros
from bayesdemog.description.priors import REAL, parse_parameter
from bayesdemog.description.transition import Transition
from bayesdemog.engines.joint_space import JointSpace
from bayesdemog.engines.nuts.correction import BOUND, Correction
from bayesdemog.engines.nuts.independence import Mixture, draw_place, log_mixture
from bayesdemog.engines.nuts.sampler import Sampler
from bayesdemog.engines.nuts.shift import Shift
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.evidence.families import Lognormal
from bayesdemog.evidence.terms import SIGNAL, Term
from bayesdemog.inference import weights
from bayesdemog.inference.convergence import convergence
from bayesdemog.progress import Clock
from tests.support import warmed_up

NECK_SD = 2.0


def funnel():
    """No single step size suits it: the first parameter is the log variance of the others, whose own priors cancel."""
    neck, *others = parameters = [parse_parameter(k, {"mean": 0, "sd": NECK_SD}, REAL, k) for k in "vab"]
    v, squares = neck.symbol, ex.total(ex.square(p.symbol) for p in others)
    idle = Term("none", "", ex.ZERO, Lognormal(SIGNAL, ex.ONE), ex.ONE, {}, np.ones(1, bool), np.ones(1))
    penalty = squares / (2 * NECK_SD**2) - squares * ex.exp(-v) / 2 - v
    return StateSpace(parameters, Transition([], {}), [], [], [idle], np.zeros((1, 0)), penalty=penalty)


@pytest.mark.parametrize("mixture", ["none", "well aimed", "blind to the neck"])
@pytest.mark.statistics
def test_it_reaches_the_neck_of_a_funnel_as_often_as_it_should(mixture):
    sampler = Sampler(JointSpace.of(funnel()), 4, 1, Clock(np.inf), np.random.default_rng(1), {})
    positions = sampler.warm_up(300, lambda _: None)["position"]
    if mixture != "none":
        sampler.fit_mixture(positions if mixture == "well aimed" else positions[positions[:, 0] > -0.3])
        assert sampler._moves(tuning=False).orbit_share < 0.5
    drawn = sampler.draw(8000, lambda _: None)
    draws = sampler.approximation.coordinates.draws(drawn["position"])
    assert not drawn["diverging"].any()
    for standard in (draws["v"] / NECK_SD, draws["a"] * np.exp(-draws["v"] / 2)):
        for level in (0.01, 0.1, 0.5, 0.9):
            below = 1.0 * (standard < stats.norm.ppf(level))
            ess = convergence(below.reshape(-1, 4).T[:, :, None])["ess_bulk"][0]
            assert ess > 400
            assert abs(below.mean() - level) < 3.5 * np.sqrt(level * (1 - level) / ess)


def test_leaps_land_as_often_as_the_mixture_says():
    # The mean of a normal density over that of the mixture is 1, if the draws and the density are of one distribution.
    rng, size = np.random.default_rng(1), 3
    mixture = Mixture.fitted(np.vstack([rng.normal(-1, 0.5, (100, size)), rng.gamma(2, 1, (300, size))]), rng)
    places, spare, (stream,) = padded_zeros(20_000, size), padded_zeros(size), new_streams(rng, 1)
    for place in places:
        draw_place(mixture, place, spare, stream)
    scales = mixture.axes[:, :, :size].mT @ mixture.axes[:, :, :size]
    parts = [stats.multivariate_t(*x, df=8) for x in zip(mixture.centres[:, :size], scales, strict=True)]
    exact = mixture.shares @ [part.pdf(places[:, :size]) for part in parts]
    assert len(parts) > 1
    assert np.ptp(np.log(exact) - [log_mixture(mixture, place) for place in places]) < 1e-9
    for middle in (-1, 2):
        ratios = stats.multivariate_normal(np.full(size, middle), 0.5).pdf(places[:, :size]) / exact
        assert abs(ratios.mean() - 1) < 3.5 * stats.sem(ratios) < 0.15


@pytest.mark.statistics
def test_a_far_reference_makes_no_false_mode(case_fit):
    # With autocorrelation near 1, noise can offset any fecundity: a ridge that a poor reference would make attractive.
    fit = case_fit("hundreds")
    approximation = warmed_up(fit._posterior.dynamics.space).sampler.approximation
    far = {"rate[f]": 0.003, "environment_sd[spring]": 1.5, "autocorrelation[spring]": 0.99}
    usual = {p.name: fit._posterior.draws[p.name][::80] for p in approximation.space.free}
    there, here = (
        approximation.recorded_at(approximation.coordinates.positions(draws, 50)).lp
        for draws in (usual | {name: np.full(50, value) for name, value in far.items()}, usual)
    )
    assert max(there) < np.median(here)


def test_a_shift_finds_the_bias_of_a_likelihood_on_a_curved_ridge():
    rng = np.random.default_rng(0)
    along, across = rng.normal(size=(2, 2000))
    x = np.column_stack([along, along**2 + 0.05 * across])

    def density(x):
        return -0.5 * x[:, 0] ** 2 - 0.5 * ((x[:, 1] - x[:, 0] ** 2) / 0.05) ** 2

    gradients = np.column_stack([-along + 2 * along * across / 0.05, -across / 0.05])
    truth = density(x + np.outer(1 + 0.5 * along, [0, 0.004]))
    seen = truth - density(x) + rng.normal(0, 0.05, 2000)
    shift = Shift.fitted(x, gradients, seen, np.tile([-np.inf, np.inf], (2, 1)))
    assert np.std(truth - density(shift.at(x))) < 0.2 * np.std(truth - density(x))


def test_a_shift_stays_within_its_bounds_and_its_reach():
    rng, bounds = np.random.default_rng(0), np.array([[0, 1], [0, np.inf], [-np.inf, np.inf]])
    x = np.column_stack([rng.beta(0.3, 0.3, 500), rng.lognormal(0, 3, 500), rng.normal(0, 100, 500)])
    for _ in range(10):
        moved = Shift(rng.normal(size=3), rng.normal(size=(2, 2)), np.full(3, 0.5), bounds).at(x)
        assert (moved != x).mean() > 0.99 and np.abs(moved - x).max() <= 0.5 + 1e-9
        assert (moved >= bounds[:, 0] - 1e-15).all() and (moved <= bounds[:, 1] + 1e-15).all()


def test_the_correction_learns_the_mean_weight_and_not_the_mean_of_its_logarithm():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(4000, 3))
    noise = np.where(x[:, 1] > 0, 1.0, 0.2)  # which lowers ln weight, and leaves the mean weight alone
    correction = Correction.fitted(x, np.sin(x[:, 0]) + noise * rng.normal(size=4000) - noise**2 / 2, rng)
    missed = correction.at(x) - np.sin(x[:, 0])
    assert missed.std() < 0.12
    assert missed[x[:, 1] > 0].mean() == pytest.approx(missed[x[:, 1] < 0].mean(), abs=0.1)
    assert np.abs(correction.at(100 * x)).max() <= BOUND


@pytest.mark.parametrize(("k", "passed"), [(0.3, True), (1.1, False)])
def test_a_heavy_tail_of_weights_fails(k, passed):
    found = weights.judged(k * np.random.default_rng(1).exponential(size=4000), 400)
    assert found["pareto_k"] == pytest.approx(k, abs=0.3) and found["passed"] == passed


def test_nearly_equal_weights_pass_whatever_the_shape_of_their_tail():
    found = weights.judged(np.log1p(1e-5 * np.random.default_rng(1).pareto(1, 4000)), 400)
    assert found["pareto_k"] > 0.7 and found["passed"] and found["weights_ess"] > 3990
