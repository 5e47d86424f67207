"""Year effects that are correlated between rates."""

import numpy as np
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog import expression as ex
from bayesdemog.description.correlation import parse_correlation
from tests.support import QUICK, one_class

RATES = ["a", "b", "c", "d"]


def years(correlation=None, **keys):
    own = {"shared": False} if correlation is None else {"correlation": correlation}
    return {"year": {"rates": ["s", "f"], "autocorrelation": 0} | own | keys}


@pytest.mark.parametrize("eta", [1, 3])
def test_each_correlation_has_the_marginal_of_the_lkj_prior(eta):
    found, rng = parse_correlation({"eta": eta}, RATES, "correlation"), np.random.default_rng(1)
    draws = {parameter.name: parameter.draw(rng, 3000) for parameter in found.partial.values()}
    exact = stats.beta(eta + 1, eta + 1, loc=-1, scale=2)
    assert len(found.rows) == 6
    assert all(stats.kstest(ex.evaluate(x, draws), exact.cdf).pvalue > 0.001 for x in found.rows.values())


@pytest.mark.parametrize("value", [-0.3, 0.6])
def test_a_number_fixes_every_pair(value):
    found = parse_correlation(value, RATES, "correlation")
    fixed = {parameter.name: parameter.median for parameter in found.partial.values()}
    assert [ex.evaluate(x, fixed) for x in found.rows.values()] == pytest.approx([value] * 6)


@pytest.mark.parametrize("value", [-0.5, 0, 0.8])
def test_small_noise_has_the_variance_of_the_delta_method(value):
    found = one_class(0.6, 0.4, environment=years(value, sd={"s": 0.05, "f": 0.02})).analyse()
    by_survival, by_births = 0.6 * 0.4 * 0.05, 0.4 * 0.02
    assert found["correlation"] == {"s,f": pytest.approx(value)}
    assert found["sigma2_e"] == pytest.approx(by_survival**2 + by_births**2 + 2 * value * by_survival * by_births, 0.01)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"correlation": {}, "rates": ["s"]}, "two or more"),
        ({"correlation": {}, "random_walk": True}, "random_walk cannot go"),
        ({"correlation": {}, "shared": True}, "shared cannot go"),
        ({"correlation": 1.2}, "correlation"),
    ],
)
def test_what_cannot_be_correlated_is_refused(keys, cause):
    with pytest.raises(bd.InputError, match=cause):
        one_class(environment=years(**keys))


@pytest.mark.statistics
def test_covarying_rates_are_estimated_or_else_pointed_out():
    def fitted(truth, correlation):
        model = one_class(0.6, 0.35, environment=years(truth, sd=0.4), initial={"counts": [3000]})
        tables = model.simulate(30, seed=1, marked=300)
        stated = one_class({"mean": 0.6, "sd": 0.1}, {"mean": 0.35, "sd": 0.1}, environment=years(correlation))
        return stated.fit(**{name: tables[name] for name in ("census", "survival", "fecundity")}, **QUICK)

    for truth in (0, 0.85):
        assert any("covary" in text for text in fitted(truth, None).diagnostics.warnings) == bool(truth)
    fit = fitted(0.85, {})
    assert 0.5 < fit.summary().loc["correlation[s,f]", "lower"] < 0.85 < fit.summary().loc["correlation[s,f]", "upper"]
    assert not fit.diagnostics.warnings and "LKJ(1)" in bd.methods(fit)
