"""The kernel against a dense multivariate normal, finite differences and published fits."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

from bayesdemog.compiler.kernels import kernel
from bayesdemog.engines.gaussian import kalman, model
from bayesdemog.engines.gaussian.left_out import LeftOut, leave_years_out

KINDS = {name: getattr(model, name.upper()) for name in ("F", "c", "Q", "Z", "y", "R", "a0", "P0")}
Plain = namedtuple("Plain", [*KINDS, "seen"])


def empty(seen, size):
    years, terms = seen.shape
    shapes = (years, size, size), (years, size), (years, size, size), (years, terms, size), seen.shape, seen.shape
    return Plain(*map(np.zeros, (*shapes, size, (size, size))), seen)


def on_tape(m):
    """The model of the cells that are ever other than zero, and the tape row of each."""
    values, entries = [np.zeros(len(m.seen))], {}
    for name, kind in KINDS.items():
        array = getattr(m, name)[None] if name in ("a0", "P0") else getattr(m, name)
        array = np.atleast_3d(np.tril(array) if name in ("Q", "P0") else array)
        for i, j in np.argwhere(array.any(axis=0) | (name == "R")):
            entries[kind, i, j] = len(values)
            values.append(np.resize(array[:, i, j], len(m.seen)))
    return model.Gaussian.of(np.array(values), entries, 0, m.seen, len(m.P0)), entries


@kernel
def _run(m, adjoints, left_out):
    log_likelihood = kalman.kalman_filter(m)
    kalman.smooth_means(m)
    kalman.add_gradient(m, adjoints, np.bool_(True))
    leave_years_out(m, left_out)
    return log_likelihood


def run(full, first=0):
    adjoints, left_out = np.zeros(full.values.shape), LeftOut.empty(full, first, True)
    return _run(full, adjoints, left_out), adjoints, left_out


def random_model(seed, years=6, size=3, terms=3):
    rng = np.random.default_rng(seed)
    m = empty(rng.random((years, terms)) < 0.75, size)
    m.seen[2], m.seen[3] = False, True
    for array in (m.F, m.c, m.Z, m.y, m.a0):
        array[:] = rng.normal(0, 1.2 / size**0.5, array.shape)
    m.F[:, rng.random((size, size)) < 0.4] = m.Z[:, 1, 0] = m.Z[:, 2:][:, rng.random((terms - 2, size)) < 0.6] = 0
    m.Z[:, 3:4] = 0  # an observation of no state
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


SIZES = [(3, 3), (2, 3), (8, 3), (9, 3), (18, 3), (3, 20), (18, 20)]  # of states and terms


@pytest.mark.parametrize(("seed", "sizes"), list(enumerate([(3, 3)] * 4 + SIZES)))
def test_likelihood_and_smoother_match_the_dense_normal(seed, sizes):
    m = random_model(seed, 6, *sizes)
    full = on_tape(m)[0]
    assert run(full)[0] == pytest.approx(dense_log_likelihood(m), abs=1e-8)
    np.testing.assert_allclose(full.by_state[model.SMOOTHED, :6, : sizes[0]].ravel(), dense_posterior(m)[0], atol=1e-8)


def test_a_run_that_overflows_leaves_no_trace_in_the_next():
    full = on_tape(random_model(1, 6, 9, 11))[0]
    (expected, gradient, left_out), values = run(full), full.values.copy()
    density, full.values[:] = left_out.density.copy(), np.inf
    assert np.isnan(_run(full, np.zeros(values.shape), left_out))
    full.values[:], again = values, np.zeros(values.shape)
    assert _run(full, again, left_out) == expected
    assert np.array_equal(again, gradient) and np.array_equal(left_out.density, density)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("sizes", [(3, 3), (9, 3), (10, 12)])
def test_gradient_matches_finite_differences(name, sizes):
    m = random_model(7, 6, *sizes)
    (full, entries), value = on_tape(m), getattr(m, name)
    adjoints, rng = run(full)[1], np.random.default_rng(1)
    for _ in range(3):
        direction, slope = np.zeros(value.shape), 0
        by_year = np.atleast_3d(direction[None] if name in ("a0", "P0") else direction)
        for (_, i, j), row in (entry for entry in entries.items() if entry[0][0] == KINDS[name]):
            by_year[:, i, j] = rng.normal(size=len(by_year))
            slope += adjoints[row, : len(by_year)] @ by_year[:, i, j]
        direction = direction + np.tril(direction, -1).mT if name in ("Q", "P0") else direction
        up, down = (dense_log_likelihood(m._replace(**{name: value + h * direction})) for h in (1e-6, -1e-6))
        assert slope == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(("first", "size", "terms"), [(0, 3, 3), (1, 3, 3), (2, 10, 20)])
def test_leaving_a_year_out_matches_removing_it(first, size, terms):
    m = random_model(4, 6, size, terms)
    left_out = run(on_tape(m)[0], first)[2]
    for t in range(6):
        without = m._replace(seen=m.seen.copy())
        without.seen[t, first:] = False
        assert left_out.density[t] == pytest.approx(dense_log_likelihood(m) - dense_log_likelihood(without), abs=1e-7)
        states, covariance = dense_posterior(without)
        for k in np.flatnonzero(m.seen[t] & ~without.seen[t]):
            z, at = m.Z[t, k], slice(size * t, size * t + size)
            assert left_out.moments[:, t, k] == pytest.approx((z @ states[at], z @ covariance[at, at] @ z + m.R[t, k]))


def maximise(log_counts, start, fill):
    y = np.asarray(log_counts).reshape(len(log_counts), -1)
    m = empty(~np.isnan(y), 1)
    m.Z[:] = m.F[:] = 1

    def loss(x):
        m.y[:] = np.nan_to_num(y)
        fill(m, x)
        return -run(on_tape(m)[0])[0]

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
