import numpy as np
import pytest

import bayesdemog as bd
from bayesdemog import expression as ex
from bayesdemog.description.distributions import FAMILIES
from bayesdemog.description.priors import CORRELATION, POSITIVE, PROBABILITY, REAL, parse_parameter
from bayesdemog.engines.coordinates import coordinate

NAMED = [
    ("Normal", {"mu": 1, "tau": 4}),
    ("HalfNormal", {"sigma": 2}),
    ("LogNormal", {"mu": -1, "sigma": 0.5}),
    ("LogitNormal", {"mu": 1, "sigma": 0.7}),
    ("TruncatedNormal", {"mu": 0.2, "sigma": 0.3, "lower": 0}),
    ("Beta", {"mu": 0.3, "sigma": 0.1}),
    ("Gamma", {"mu": 2, "sigma": 1}),
    ("InverseGamma", {"mu": 2, "sigma": 1}),
    ("Exponential", {"scale": 2}),
    ("Weibull", {"alpha": 2, "beta": 3}),
    ("Uniform", {"lower": 1, "upper": 3}),
    ("Triangular", {"lower": 1, "c": 1.5, "upper": 3}),
    ("Kumaraswamy", {"a": 2, "b": 3}),
    ("StudentT", {"nu": 4, "mu": 1, "sigma": 2}),
    ("HalfStudentT", {"nu": 4, "sigma": 2}),
    ("Cauchy", {"alpha": 1, "beta": 2}),
    ("HalfCauchy", {"beta": 2}),
    ("Laplace", {"mu": 1, "b": 2}),
    ("Logistic", {"mu": 1, "s": 2}),
]


def parsed(spec, support):
    return parse_parameter("x", spec, support, "x")


def test_every_family_is_compared_with_pymc():
    assert {name for name, _ in NAMED} == set(FAMILIES) - {"ArcsinhUniform"}


def test_our_own_family_is_uniform_in_arcsinh():
    parameter = parsed({"dist": "ArcsinhUniform", "scale": 0.1, "lower": -1, "upper": 3}, REAL)
    x = parameter.prior.quantile(np.linspace(0, 1, 2001))
    np.testing.assert_allclose(np.arcsinh(x / 0.1), np.linspace(np.arcsinh(-10), np.arcsinh(30), 2001), atol=1e-9)
    density = np.exp(ex.evaluate(parameter.prior.log_density(parameter.symbol), {"x": x}))
    assert np.trapezoid(density[:1501], x[:1501]) == pytest.approx(0.75, abs=1e-5)


@pytest.mark.parametrize(("name", "arguments"), NAMED)
def test_densities_are_pymcs_and_quantiles_agree_with_them(name, arguments):
    import pymc as pm

    parameter = parsed({"dist": name, **arguments}, REAL)
    x = parameter.prior.quantile([0.05, 0.4, 0.9])
    ours = ex.evaluate(parameter.prior.log_density(parameter.symbol), {"x": x})
    np.testing.assert_allclose(
        ours, pm.logp(getattr(pm, name).dist(**arguments), x).eval(mode="FAST_COMPILE"), rtol=1e-5, atol=1e-6
    )
    # On the sampler's scale, with its Jacobian, the mass between two quantiles is what they say.
    moved = coordinate(parameter)
    grid = np.linspace(moved.inverse(x[0]), moved.inverse(x[2]), 4001)
    assert np.trapezoid(np.exp(ex.evaluate(moved.log_prior, {moved.position.payload: grid})), grid) == pytest.approx(
        0.85, abs=1e-5
    )


@pytest.mark.parametrize(
    ("support", "mean", "sd"), [(PROBABILITY, 0.9, 0.05), (POSITIVE, 2, 1), (CORRELATION, -0.3, 0.2), (REAL, -1, 2)]
)
def test_stated_priors_have_the_stated_moments_and_ranges(support, mean, sd):
    values = parsed({"mean": mean, "sd": sd}, support).prior.quantile((np.arange(100_000) + 0.5) / 100_000)
    assert (values.mean(), values.std()) == pytest.approx((mean, sd), rel=2e-3)
    ends = [mean - 1.5 * sd, mean + 1.5 * sd]
    assert parsed({"lower": ends[0], "upper": ends[1]}, support).prior.quantile([0.025, 0.975]) == pytest.approx(
        ends, rel=1e-5
    )


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (1.2, "must be a probability"),
        ({"mean": 1.2, "sd": 0.1}, "outside the support"),
        ({"mean": 0.9, "sd": 0.5}, "sd below 0.3"),
        ({"lower": 0.9, "upper": 0.5}, "below upper"),
        ({"dist": "Normal", "mu": 0.5, "sigma": 0.1}, "outside the support"),
        ({"dist": "beta", "alpha": 1, "beta": 1}, 'Did you mean "Beta"'),
        ({"dist": "Beta", "alpha": 1}, "takes alpha and beta"),
        ({"mean": 0.5, "sdd": 0.1}, 'Did you mean "sd"'),
        ("0.5", "must be a number"),
        (float("nan"), "finite"),
    ],
)
def test_bad_priors_name_the_cause(spec, message):
    with pytest.raises(bd.InputError, match=message):
        parsed(spec, PROBABILITY)
