import numpy as np
import pytest
from scipy import integrate

import bayesdemog as bd
from bayesdemog import expression as ex
from bayesdemog.description.priors import CORRELATION, POSITIVE, PROBABILITY, REAL, fixed, parse_parameter
from bayesdemog.description.sites import Pooled
from tests.support import altered, two_classes


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"sites": {}}, "sites.by"),
        ({"sites": {"by": "plot", "own": ["noise"]}}, 'Did you mean "noise_sd"'),
        ({"sites": {"by": "plot", "own": ["s"], "pooled": ["s"]}}, "listed twice"),
        ({"sites": {"by": "plot", "pooled": ["sigma2_d"]}, "dynamics": {"sigma2_d": 0}}, "is fixed at 0"),
        ({"sites": {"by": "plot", "pooled": {"s": -1}}}, "sites.pooled.s"),
        ({"sites": {"by": "plot", "sums": {"Total": ["a"]}}}, "cannot name a sum"),
        ({"sites": {"by": "plot"}, "dynamics": {"synchrony": 1.5}}, "dynamics.synchrony"),
        ({"dynamics": {"synchrony": 0.5}}, r"has no \[sites\]"),
    ],
)
def test_a_mistake_is_named(sections, message):
    with pytest.raises(bd.InputError, match=message):
        bd.ReproductiveValueModel(**sections)


def test_sites_round_trip_and_a_rate_has_two_names(tmp_path):
    model = two_classes(
        sites={"by": "plot", "pooled": {"rate[f]": 0.2}, "own": ["s_adult"], "sums": {"x y": ["a", "b"]}}
    )
    model.save(tmp_path / "model.toml")
    assert bd.load_model(tmp_path / "model.toml") == model != altered(model, sites={"by": "plot"})
    assert "site_sd[f]" in repr(model) and "synchrony[year]" in repr(model)


@pytest.mark.parametrize(
    ("support", "link"),
    [(REAL, lambda x: x), (POSITIVE, np.log), (PROBABILITY, lambda p: np.log(p / (1 - p))), (CORRELATION, np.arctanh)],
)
def test_a_pooled_value_is_normal_on_its_link(support, link):
    pooled = Pooled(parse_parameter("x", {"mean": 0.4, "sd": 0.1}, support, "x"), fixed("sd", 0.3))
    known, symbol = {"x": 0.4, "sd": 0.3}, ex.symbol("v")
    lower, upper = ex.evaluate(pooled.value(symbol), known | {"v": np.array([-0.3, 0.3])})
    assert link(upper) - link(0.4) == pytest.approx(0.3)
    mass = integrate.quad(lambda v: np.exp(ex.evaluate(pooled.log_density(symbol), known | {"v": v})), lower, upper)[0]
    assert mass == pytest.approx(0.6827, abs=1e-4)
