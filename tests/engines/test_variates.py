"""The simulator's binomial and Poisson draws, against SciPy's exact distributions."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from bayesdemog.compiler.simd import WIDTH, spread, total
from bayesdemog.compiler.variates import _log_mass_ratio, binomials, poissons

DRAWS = 1_000_000
LEVELS = [1e-4, 1e-3, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.999, 0.9999]


def assert_follows(drawn, exact):
    edges = np.unique(np.floor(exact.mean() + exact.std() * stats.norm.ppf(LEVELS)))
    edges = edges[(exact.cdf(edges) > 2e-5) & (exact.sf(edges) > 2e-5)]
    seen = np.bincount(np.searchsorted(edges, drawn), minlength=len(edges) + 1)
    assert stats.chisquare(seen, len(drawn) * np.diff([0, *exact.cdf(edges), 1])).pvalue > 1e-4


# Either side of each change of method: a mean of 25, and a probability of a half.
@pytest.mark.parametrize(
    ("n", "p"),
    [(1, 0.3), (7, 0.9), (49, 0.5), (50, 0.5), (249, 0.1), (251, 0.1), (251, 0.9), (399, 0.1), (5000, 0.51),
     (10**6, 1e-5), (10**6, 2.6e-5), (10**9, 0.7), (10**15, 3e-15), (10**15, 0.4)],
)  # fmt: skip
def test_binomials_are_exact(n, p):
    drawn = binomials(np.full(DRAWS, n), p, np.random.default_rng(1))
    # SciPy's own distribution function loses its precision at the largest size, where the limits are exact.
    limit = stats.poisson(n * p) if p < 1e-9 else stats.norm(n * p, np.sqrt(n * p * (1 - p)))
    assert_follows(drawn, stats.binom(n, p) if n < 10**15 else limit)


@pytest.mark.parametrize("mean", [0.01, 2, 24.9, 25, 300, 1e5, 1e15])
def test_poissons_are_exact(mean):
    exact = stats.poisson(mean) if mean < 1e15 else stats.norm(mean, np.sqrt(mean))
    assert_follows(poissons(np.full(DRAWS, mean), np.random.default_rng(1)), exact)


def test_unlike_draws_side_by_side_are_each_right_and_independent():
    rng = np.random.default_rng(1)
    n, p = rng.integers(0, 600, (4, 50_001)), rng.random((4, 50_001))
    drawn = binomials(n, p, rng)
    uniform = (stats.binom.cdf(drawn - 1, n, p) + rng.random(n.shape) * stats.binom.pmf(drawn, n, p)).ravel()
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4
    for lag in (1, 2, 8, 512):
        assert abs(np.corrcoef(uniform[lag:], uniform[:-lag])[0, 1]) < 4 / np.sqrt(uniform.size)


@numba.njit
def log_mass_ratio(k, mode, n, p):
    return total(_log_mass_ratio(spread(k), spread(mode), spread(n), spread(p))) / WIDTH


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.floats(25, 1e5), st.floats(1e-4, 0.5), st.floats(-4, 4))
def test_the_rejection_test_has_the_true_mass(mean, p, z):
    n = np.ceil(mean / p)
    mode, k = np.floor((n + 1) * p), np.floor(mean + z * np.sqrt(mean * (1 - p)))
    exact = np.log(stats.binom.pmf(k, n, p) / stats.binom.pmf(mode, n, p))
    assert log_mass_ratio(k, mode, n, p) == pytest.approx(exact, abs=1e-7)


def test_certain_and_undefined_outcomes():
    drawn = binomials(np.array([9, 9, 9, 9, 9, 0, 10**15]), [0, 1, -0.1, 1.1, np.nan, 0.5, 1], np.random.default_rng(1))
    assert drawn.tolist() == [0, 9, 0, 9, 0, 0, 10**15]
