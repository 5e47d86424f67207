"""The particle filter's estimate must have the true likelihood as its mean."""

from itertools import product

import numba
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import bayesdemog as bd
from bayesdemog.compiler.kernels import kernel
from bayesdemog.compiler.simd import get, put
from bayesdemog.engines.particles import flows
from bayesdemog.engines.particles.likelihood import Likelihood
from tests.engines.plain_filter import plain_log_likelihood
from tests.support import altered, dynamics_of, one_class, series, two_classes


def estimates(space, runs, particles, effects=()):
    """At the priors' medians."""
    position = [*(p.median for p in space.free), *effects]
    found = Likelihood(space, 1).at(
        np.tile(position, (runs, 1)),
        np.tile(space.guess, (runs, 1, 1)),
        np.full(runs, particles),
        np.random.default_rng(1),
    )
    return found["log_estimate"], found["states"]


def mean_and_error(log_values):
    log_mean = logsumexp(log_values) - np.log(len(log_values))
    return log_mean, np.exp(log_values - log_mean).std() / np.sqrt(len(log_values))


@pytest.mark.parametrize("particles", [8, 64])  # the second with full defensive
@pytest.mark.parametrize("error", ["poisson", "exact"])
def test_it_is_unbiased_beside_enumeration_of_a_tiny_population(error, particles):
    totals, culls, most = [5, 6, None, 3, 4, 2], [0, 1, 0, 1, 0], np.arange(16)
    first = [np.diff(stats.lognorm.cdf(np.arange(17) - 0.5, 0.5, scale=median)) for median in (2, 3)]
    belief, total = np.outer(*first), np.add.outer(most, most)
    for t, count in enumerate(totals):
        if t:
            after = np.zeros(belief.shape)
            for young, adults in product(most, most):
                lived = np.convolve(stats.binom.pmf(most, young, 0.6), stats.binom.pmf(most, adults, 0.7))
                born = stats.poisson.pmf(most, adults * 0.5 / max(young + adults, 0.5) * 5)
                after += belief[young, adults] * np.outer(born, lived[culls[t - 1] :][:16])
            belief = after
        if count:
            belief = belief * (total == count if error == "exact" else stats.poisson.pmf(count, total))
    model = two_classes(
        rates={"s_young": 0.6, "s_adult": 0.7, "f": 0.5},
        environment=None,
        density={"rates": ["f"], "strength": 1, "reference": 5},
        observation={"error": error},
        initial={"median": [2, 3], "log_sd": 0.5},
    )
    space = dynamics_of(model, census=series(totals), removals=series(culls).assign(**{"class": "adult"})).space
    log_estimates, states = estimates(space, 3000, particles)
    log_mean, error_of_mean = mean_and_error(log_estimates)
    assert abs(log_mean - np.log(belief.sum())) < 4 * error_of_mean < 0.08
    last_young = np.average(np.exp(states[:, -1, 0]), weights=np.exp(log_estimates - log_mean))
    assert last_young == pytest.approx(belief.sum(axis=1) @ most / belief.sum(), abs=0.08)


STAGES = {
    "young": {"survival": 0.7, "to": {"young": 0.2, "adult": 0.5, "resting": "rest"}},
    "adult": {"survival": "s", "to": {"adult": 0.7, "resting": "rest"}, "fecundity": "f", "offspring": "bernoulli"},
    "resting": {"survival": "s", "to": "adult"},
}
NOISE = {"year": {"rates": ["f"], "sd": 0.4, "autocorrelation": 0.5}}
TOTALS = {"counted": ["young", "adult"]}
TWINS = {
    "totals, with a common first-year factor": (
        two_classes(observation=TOTALS | {"sd": 0.15}, environment=NOISE, initial={"median": [30, 60]}),
        {"initial": None},
    ),
    "regulated thousands": (
        two_classes(observation={"error": "negative-binomial", "sd": 0.3},
                    initial={"median": [6e3, 14e3], "log_sd": 0.2},
                    density={"rates": ["f"], "strength": 1, "reference": 2e4}), {}
    ),
    "post-breeding stages, open": (
        bd.StructuredModel(bd.LifeCycle(STAGES, census="post-breeding"), rates={"s": 0.85, "f": 0.5, "w": 2},
                           environment={"e": {"rates": ["s"], "sd": 0.5}}, immigration={"resting": {"number": "w"}},
                           observation={"error": "poisson"}, initial={"median": [8, 15, 5], "log_sd": 0.3}), {}
    ),
    "clumped broods, detection": (
        one_class(0.6, 0.4, {"dist": "negative-binomial", "size": 0.2}, environment=NOISE,
                  observation={"error": "binomial", "detection": 0.6}, initial={"median": [60], "log_sd": 0.3}), {}
    ),
    "overcompensating": (
        one_class(0.1, 0.9, environment=NOISE, density={"rates": ["f"], "strength": 2, "reference": 200},
                  observation={"sd": 0.3}, initial={"median": [200], "log_sd": 0.3}), {}
    ),
    "autoregressive": (
        bd.AutoregressiveModel({"age_at_maturity": 2}, dynamics={"mu_D": 0.3, "sd": 0.2, "autocorrelation": 0.4},
                               observation={"error": "negative-binomial", "sd": 0.2}), {}
    ),
    "walk with demographic noise": (
        bd.ReproductiveValueModel(dynamics={"s": 0, "sd": 0.1, "sigma2_d": 2}, observation={"sd": 0.15}), {}
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", TWINS)
def test_it_agrees_with_its_plain_twin(name):
    (model, changes), rng = TWINS[name], np.random.default_rng(1)
    census = model.simulate(8, seed=1)["census"].query("year != 2003")
    space = dynamics_of(altered(model, **changes), census=census).space
    plain = np.array(
        [plain_log_likelihood(space, {p.name: p.median for p in space.parameters}, rng) for _ in range(16)]
    )
    (ours, our_error), (theirs, their_error) = mean_and_error(estimates(space, 600, 24)[0]), mean_and_error(plain)
    assert abs(ours - theirs) < 4 * np.hypot(our_error, their_error) < 0.2


def test_a_large_walk_with_red_and_demographic_noise_is_weighed_almost_without_noise():
    """Its demographic noise is tiny beside the spread of the particles."""
    dynamics = {"s": 0, "sd": 0.15, "autocorrelation": 0.3, "sigma2_d": 0.5}
    model = bd.ReproductiveValueModel(dynamics=dynamics, observation={"sd": 0.15})
    counts = 1e4 * np.exp(np.cumsum(np.random.default_rng(1).normal(0, 0.2, 30)))
    assert estimates(dynamics_of(model, census=series(counts)).space, 200, 24)[0].std() < 0.5


def test_marks_that_feel_density_are_weighed_at_the_numbers_drawn():
    sections = {"density": {"rates": ["s"], "strength": 2, "reference": 6}, "observation": {"error": "poisson"}}
    rings = {"rings": {"marked_as": "adult", "detection": "p"}}
    model = bd.StructuredModel(
        one_class().life_cycle,
        rates={"s": 0.6, "f": 0.4, "p": 0.5},
        recaptures=rings,
        initial={"median": [6], "log_sd": 0.4},
        **sections,
    )
    tables = model.simulate(3, seed=1, marked=15)
    space, n = dynamics_of(model, census=tables["census"], rings=tables["rings"]).space, np.arange(30)
    survival = 1 / (1 + 0.4 / 0.6 * (np.maximum(n, 0.5) / 6) ** 2)
    step = np.array([np.convolve(stats.binom.pmf(n, k, survival[k]), stats.poisson.pmf(n, 0.4 * k))[:30] for k in n])
    seen = [stats.poisson.pmf(count, n) for count in tables["census"]["count"]]
    first = np.diff(stats.lognorm.cdf(np.arange(31) - 0.5, 0.4, scale=6)) * seen[0]
    histories = np.log(np.maximum([[a, b, 1] for a, b in product(n, n)], 0.5))[:, :, None]
    marks = [term for term in space.terms if term.data_set == "rings"]
    known = {p.name: np.array([p.median]) for p in space.parameters}
    cells = space.at([term.log_density() for term in marks], known, histories)
    rings_given = np.exp(sum(x @ term.seen for x, term in zip(cells, marks, strict=True))).reshape(30, 30)
    exact = np.sum(first[:, None] * step * seen[1] * (step @ seen[2]) * rings_given)
    log_mean, error = mean_and_error(estimates(space, 3000, 16)[0])
    assert abs(log_mean - np.log(exact)) < 4 * error < 0.08


@numba.njit
def draw_flow(rows, dispersion, stream):
    flows.draw_flow(rows, dispersion, stream)


FLOWS = {  # animals, each, dispersion, and the distribution
    "rare births": (1, 0.05, 0, stats.poisson(0.05)),
    "births": (1, 40, 0, stats.poisson(40)),
    "nearly all survive": (200, 0.99, -1, stats.binom(200, 0.99)),
    "survivors": (60, 0.7, -1, stats.binom(60, 0.7)),
    "billions": (4e12, 0.7, -1, stats.binom(int(4e12), 0.7)),
    "litters": (9, 1.5, -1 / 3, stats.binom(27, 0.5)),
    "clumps": (2, 6, 4, stats.nbinom(0.5, 1 / 25)),
}


def weighted_draws(animals, each, dispersion, pull, precision):
    rows, stream, drawn = np.zeros((flows.FLOW_ROWS, 8)), np.ones(1, np.uint64), []
    rows[:4] = np.array([animals, each, pull, precision])[:, None]
    for _ in range(5000):
        draw_flow(rows, float(dispersion), stream)
        drawn.append(rows[[flows.DRAWN, flows.LOG_RATIO]])
    return np.hstack(drawn)


@pytest.mark.parametrize("steered", [False, True])
@pytest.mark.parametrize("name", FLOWS)
def test_weighted_draws_of_a_flow_have_its_distribution(name, steered):
    animals, each, dispersion, truth = FLOWS[name]
    sd = max(truth.std(), 1)
    k, log_ratio = weighted_draws(animals, each, dispersion, 0.3 * steered / sd, 0.2 * steered / sd**2)
    for edge in truth.ppf([0.1, 0.5, 0.9]):
        below = np.exp(log_ratio) * (k <= edge)
        assert abs(below.mean() - truth.cdf(edge)) < 4 * below.std() / np.sqrt(len(k)) + 1e-8 < 0.015


def test_a_nearly_exact_count_leaves_a_flow_its_tails():
    """A detection of 0.99 may miss two animals, which its normal curve all but rules out."""
    k, log_ratio = weighted_draws(60, 0.1, -1, 0, 7)
    for number in (4, 8):
        mass = np.exp(log_ratio) * (k == number)
        assert abs(mass.mean() - stats.binom.pmf(number, 60, 0.1)) < 4 * mass.std() / np.sqrt(len(k)) < 0.15


@kernel
def _log_probabilities(rows, dispersion):
    put(rows[0], 0, flows.log_probability(get(rows[0], 0), get(rows[1], 0), get(rows[2], 0), dispersion))


@pytest.mark.parametrize(
    ("dispersion", "exact"),
    [
        (0.0, lambda n: stats.poisson(0.3 * n)),
        (-1.0, lambda n: stats.binom(n, 0.3)),
        (2.0, lambda n: stats.nbinom(n / 2, 1 / 1.6)),
    ],
)
def test_a_flow_has_its_probability_from_one_animal_to_many_millions(dispersion, exact):
    animals = np.array([1, 5, 40, 100, 100, 9000, 1e6, 1e8])
    for share in (1e-4, 0.5, 0.9999):
        drawn = exact(animals).ppf(share)
        rows = np.array([drawn, animals, np.full(8, 0.3)])
        _log_probabilities(rows, dispersion)
        np.testing.assert_allclose(rows[0], np.log(exact(animals).pmf(drawn)), atol=1e-6)
