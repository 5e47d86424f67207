"""The kernel against a dense multivariate normal, finite differences and published fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

from bayesdemog.engines.gaussian import kalman


def plain(m):
    """Without its padding."""
    return m._replace(**{name: getattr(m, name)[..., : len(m.P0)] for name in ("F", "c", "Q", "Z", "a0", "P0")})


def padded(m):
    full = kalman.Gaussian.empty(m.seen, len(m.P0))
    for target, values in zip(plain(full), m, strict=True):
        target[...] = values
    return full


def random_model(seed, years=6, size=3, terms=3):
    rng = np.random.default_rng(seed)
    m = plain(kalman.Gaussian.empty(rng.random((years, terms)) < 0.75, size))
    m.seen[2], m.seen[3] = False, True
    for array in (m.F, m.c, m.Z, m.y, m.a0):
        array[:] = rng.normal(0, 1.2 / size**0.5, array.shape)
    m.F[:, 0, 1] = m.Z[:, 1, 0] = 0
    roots = rng.normal(size=(years + 1, size, size))
    roots[1, :, 0] = 0  # a singular Q
    m.Q[:], m.P0[:] = roots[1:] @ roots[1:].mT, roots[0] @ roots[0].T
    m.R[:] = rng.uniform(0.2, 1, m.R.shape)
    m.R[3, 1] = 0  # an exact observation
    return m


def dense(m):
    """Means and covariances of all states, the matrix that observes them, and the observations' covariance."""
    years, _, size = m.Z.shape
    steps = np.eye(years * size)
    steps[size:, :-size] -= linalg.block_diag(*m.F[:-1])
    spread = np.linalg.inv(steps)
    mean = spread @ np.concatenate([m.a0, *m.c[:-1]])
    covariance = spread @ linalg.block_diag(m.P0, *m.Q[:-1]) @ spread.T
    Z = linalg.block_diag(*m.Z)[m.seen.ravel()]
    return mean, covariance, Z, Z @ covariance @ Z.T + np.diag(m.R[m.seen])


def dense_log_likelihood(m):
    mean, _, Z, observed = dense(m)
    return stats.multivariate_normal(Z @ mean, (observed + observed.T) / 2).logpdf(m.y[m.seen])


def dense_posterior(m):
    mean, covariance, Z, observed = dense(m)
    gain = covariance @ Z.T @ np.linalg.inv(observed)
    return mean + gain @ (m.y[m.seen] - Z @ mean), covariance - gain @ Z @ covariance


@pytest.mark.parametrize(("seed", "size"), list(enumerate([3, 3, 3, 3, 3, 2, 8, 9, 18])))
def test_likelihood_and_smoother_match_the_dense_normal(seed, size):
    m = random_model(seed, size=size)
    filtered = kalman.kalman_filter(padded(m))
    smoothed, mean = kalman.smooth(padded(m), filtered, True), dense_posterior(m)[0]
    assert filtered.log_likelihood == pytest.approx(dense_log_likelihood(m), abs=1e-8)
    np.testing.assert_allclose(smoothed.mean[:, :size].ravel(), mean, atol=1e-8)


@pytest.mark.parametrize("name", ["F", "c", "Q", "Z", "y", "R", "a0", "P0"])
@pytest.mark.parametrize("size", [3, 9])
def test_gradient_matches_finite_differences(name, size):
    m = random_model(7, size=size)
    full, value = padded(m), getattr(m, name)
    gradient = getattr(plain(kalman.gradient(full, kalman.smooth(full, kalman.kalman_filter(full), True))), name)
    for seed in range(3):
        direction = np.random.default_rng(seed).normal(size=value.shape)
        direction = direction + direction.mT if name in ("Q", "P0") else direction
        up, down = (dense_log_likelihood(m._replace(**{name: value + h * direction})) for h in (1e-6, -1e-6))
        assert np.sum(gradient * direction) == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("first", [0, 1])
def test_leaving_a_year_out_matches_removing_it(first):
    m = random_model(4)
    full = padded(m)
    filtered = kalman.kalman_filter(full)
    density, mean, variance = kalman.leave_year_out(full, filtered, kalman.smooth(full, filtered, True), first)
    for t in range(6):
        without = m._replace(seen=m.seen.copy())
        without.seen[t, first:] = False
        assert density[t] == pytest.approx(dense_log_likelihood(m) - dense_log_likelihood(without), abs=1e-7)
        states, covariance = dense_posterior(without)
        for k in np.flatnonzero(m.seen[t] & ~without.seen[t]):
            z, at = m.Z[t, k], slice(3 * t, 3 * t + 3)
            assert (mean[t, k], variance[t, k]) == pytest.approx(
                (z @ states[at], z @ covariance[at, at] @ z + m.R[t, k])
            )


def maximise(log_counts, start, fill):
    y = np.asarray(log_counts).reshape(len(log_counts), -1)
    full = kalman.Gaussian.empty(~np.isnan(y), 1)
    m = plain(full)
    m.Z[:] = m.F[:] = 1

    def loss(x):
        m.y[:] = np.nan_to_num(y)
        fill(m, x)
        return -kalman.kalman_filter(full).log_likelihood

    best = optimize.minimize(loss, start, method="BFGS")
    return best.x, -best.fun


def test_redstart_gompertz_fit(shared):
    def fill(m, x):
        a, c, process, error = *x[:2], *np.exp(x[2:])
        m.F[:], m.c[:], m.Q[:], m.R[:], m.a0[:], m.P0[:] = c, a, process, error, a / (1 - c), process / abs(1 - c**2)

    counts = pd.read_csv(shared / "data/redstart/counts.csv")["count"]
    x, log_likelihood = maximise(np.log(counts), [0.39, 0.79, np.log(0.09), np.log(0.23)], fill)
    assert [*x[:2], *np.exp(x[2:])] == pytest.approx([0.3929, 0.7934, 0.09726, 0.2315], rel=0.01)
    assert log_likelihood == pytest.approx(-28.4959, abs=0.01)


def test_grizzly_random_walk(shared):
    def fill(m, x):
        m.c[:], m.Q[:], m.P0[:] = x[0], np.exp(x[1]), 100

    counts = pd.read_csv(shared / "data/grizzly_yellowstone/counts.csv")["count"]
    (growth, log_variance), _ = maximise(np.log(counts), [0, -4], fill)
    assert (growth, np.exp(log_variance) * 38 / 37) == pytest.approx((0.021340, 0.013051), rel=0.01)


@pytest.mark.parametrize(("variances", "aic"), [(1, 8.813447), (5, -9.323982)])
def test_harbor_seal_fits(shared, variances, aic):
    def fill(m, x):
        m.c[:], m.Q[:], m.P0[:], m.a0[:], m.R[:] = x[0], np.exp(x[1]), np.exp(x[1]), x[2] + x[0], np.exp(x[7:])
        m.y[:, 1:] -= x[3:7]

    table = pd.read_csv(shared / "data/harbor_seal_wa/counts.csv").pivot(
        index="year", columns="site", values="log_count"
    )
    offsets = (table.mean() - table.mean().iloc[0]).iloc[1:]
    x, log_likelihood = maximise(table, [0.05, -5, 6.5, *offsets, *[-3] * variances], fill)
    assert 2 * len(x) - 2 * log_likelihood == pytest.approx(aic, abs=0.02)
    assert variances > 1 or np.exp(x[7]) == pytest.approx(0.04523437, rel=0.01)
