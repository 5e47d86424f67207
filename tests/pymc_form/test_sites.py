"""The PyMC form of a model of several sites."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayesdemog as bd
from tests.pymc_form.test_pymc import SLOWLY, function_of
from tests.support import two_classes

YEARS, SITES, ERROR = 6, ["a", "b"], 0.1
PRIOR = {"dist": "HalfNormal", "sigma": 0.3}


def counts(model):
    census = model.simulate(YEARS, seed=3, sites=SITES)["census"]
    return census[(census["site"] == "a") | (census["year"] > census["year"].min())]


def regulated(autocorrelation):
    noise = {"sd": PRIOR, "autocorrelation": autocorrelation, "sigma2_d": 0}
    return bd.AutoregressiveModel(
        {"age_at_maturity": 2, "adult_survival": 0.7},
        dynamics={"mu_D": {"mean": 0.4, "sd": 0.2}, "lags": 0.2, **noise},
        observation={"sd": ERROR},
        sites={"by": "site", "pooled": {"mu_D": PRIOR}, "own": ["noise_sd"], "sums": {"both": SITES}},
    )


@cache
def guided():
    model = two_classes(environment={"e": {"rates": ["f"]}}, sites={"by": "site", "pooled": ["f"]})
    return model, model.to_pymc(counts(model))


@pytest.mark.parametrize("phi", [0, 0.6])
@pytest.mark.long
def test_sites_have_the_means_and_covariances_of_the_stated_model(phi):
    """Given the parameters, ln N is linear in the standard normals, so its slopes by them give its covariance."""
    census, rng = counts(regulated(phi)), np.random.default_rng(1)
    model = regulated(phi).to_pymc(census, engine="latent")
    nodes = model.replace_rvs_by_values([model["N@site"], model["N"], model["N@sum"], model["mu_D@site"]])
    outputs, vector, start = function_of(model, [model.logp(jacobian=False), *nodes])
    at = pytensor.function([vector], outputs, mode=SLOWLY)
    names = np.concatenate([[x.name] * model.initial_point()[x.name].size for x in model.value_vars])
    point, is_noise = rng.normal(0, 0.3, len(start)), np.isin(names, ["common_noise", "state_noise"])
    point[np.char.startswith(names, "noise_sd")] -= 1
    mu, growth, deviations = (point[names == name] for name in ("mu_D", "growth", "mu_D_deviation"))
    between, *sds = (np.exp(point[names == f"{x}_log__"][0]) for x in ("site_sd_mu_D", "noise_sd@a", "noise_sd@b"))
    rho = stats.logistic.cdf(point[names == "synchrony_noise_interval__"][0])

    logs = [np.log(census.query("site == @site")["count"].to_numpy(float)) for site in SITES]
    mean, first, shocks = np.zeros((2, YEARS)), np.zeros((2, YEARS, 4)), np.zeros((2, YEARS, 2 * YEARS))
    for i, (own, pull) in enumerate(zip(logs, mu + between * deviations, strict=True)):
        first[i, [0, 1], [2 * i, 2 * i + 1]] = 1 + 2 * own.std(ddof=1)
        for t in range(2, YEARS):
            for x in (mean, first, shocks):
                x[i, t] = (1 - pull) * x[i, t - 1] + 0.2 * (x[i, t - 1] - x[i, t - 2])
            mean[i, t] += growth[0]
            shocks[i, t, i * YEARS + t] += sds[i]
        mean[i] += own.mean()
    first, shocks = first.reshape(2 * YEARS, -1), shocks.reshape(2 * YEARS, -1)
    noise = np.kron([[1, rho], [rho, 1]], float(phi) ** abs(np.subtract.outer(range(YEARS), range(YEARS))))
    calm = point * ~is_noise
    middle = np.log(at(calm)[1]).ravel()
    slopes = np.array([np.log(at(calm + unit)[1]).ravel() - middle for unit in np.eye(len(point))[is_noise]])
    np.testing.assert_allclose(middle, mean.ravel())
    np.testing.assert_allclose(slopes.T @ slopes, first @ first.T + shocks @ noise @ shocks.T, atol=1e-9)

    def expected(x):
        sizes = np.log(at(x)[1])
        seen = sum(stats.norm.logpdf(y, size[-len(y) :], ERROR).sum() for y, size in zip(logs, sizes, strict=True))
        return seen + stats.norm.logpdf(x[is_noise]).sum()

    density, by_site, total, (both,), pulls = at(point)
    assert density - at(calm)[0] == pytest.approx(expected(point) - expected(calm))
    np.testing.assert_allclose([total, both], [by_site.sum(axis=0)] * 2)
    np.testing.assert_allclose(pulls, mu + between * deviations)


@pytest.mark.long
def test_the_guide_changes_no_density_and_gradients_are_right():
    (model, ours), rng = guided(), np.random.default_rng(1)
    plain = model.to_pymc(counts(model), engine="latent")
    noise, total, growth = ours.replace_rvs_by_values([ours["state_noise"], ours["N"][-1], ours["lambda@site"][1]])
    (density, noise, total, growth), vector, start = function_of(ours, [ours.logp(), noise, total, growth])
    at = pytensor.function([vector], [density + total + 1000 * growth, density, noise.ravel()], mode=SLOWLY)
    gradient = pytensor.function([vector], pt.grad(density + total + 1000 * growth, vector), mode=SLOWLY)
    (unguided,), vector, _ = function_of(plain, [plain.logp()])
    point, direction = start + rng.normal(0, 0.2, len(start)), rng.normal(size=len(start))
    _, density, noise = at(point)
    only_noise = pytensor.function([at.maker.inputs[0].variable], at.maker.outputs[2].variable, mode=SLOWLY)
    moved = [(only_noise(point + 1e-6 * unit) - noise) / 1e-6 for unit in np.eye(len(point))[-len(noise) :]]
    expected = unguided.eval({vector: np.append(point[: -len(noise)], noise)}, mode=SLOWLY)
    assert density == pytest.approx(expected + np.linalg.slogdet(moved)[1], abs=1e-3)
    slope = (at(point + 1e-5 * direction)[0] - at(point - 1e-5 * direction)[0]) / 2e-5
    assert gradient(point) @ direction == pytest.approx(slope, rel=1e-3)


def test_nodes_are_labelled_as_in_a_fit_and_can_be_set():
    model = guided()[1]
    dims = model.named_vars_to_dims
    assert (dims["N@site"], dims["n"], dims["census@b"]) == (("site", "year"), ("year", "class"), ("census@b_cell",))
    assert {"rate", "rate@site", "site_sd", "synchrony", "lambda@total", "sigma2_e@site"} <= set(model.named_vars)
    fixed = pm.do(model, {"rate_f": 0.5, "site_sd_f": 0.1, "rate_f_deviation": np.array([0.0, 2.0])})
    np.testing.assert_allclose(pm.draw(fixed["rate@site"], mode=SLOWLY).ravel(), [0.5, 0.5 * np.exp(0.2)])


def test_a_refusal_names_the_site():
    model = two_classes(observation={"error": "exact"}, sites={"by": "site"}, initial={"median": [3, 8]})
    census = counts(model)
    census.loc[census.index[census["site"] == "b"][0], "count"] = 0
    with pytest.raises(bd.InputError, match=r'Site "b": These data need whole animals'):
        model.to_pymc(census)
