"""The PyMC form of a model with seasons and formulas."""

import numpy as np
import pymc as pm
import pytest

import bayesdemog as bd
from tests.support import ROOT


def test_it_has_the_formulas_and_the_numbers_behind_the_bag():
    model = bd.load_model(ROOT / "docs" / "examples" / "hunt.toml")
    built, effort = (
        model.to_pymc(engine="latent"),
        model._definition.sources.read().tables["covariates"].iloc[:, 1].to_numpy(),
    )
    assert built.coords["bag_cell"][0] == "young, 2005" and built.coords["step"][0] == 2005
    nodes = [built[name] for name in ("rate", "n", "surveyed")]
    fixed = pm.do(built, {"state_noise": np.zeros([len(built.coords[k]) for k in ("year", "state")]), "rate_q": 0.2})
    rate, n, shot = pm.draw([fixed[x.name] for x in nodes], random_seed=1, mode="FAST_COMPILE")
    assert rate[built.coords["rate_name"].index("spared")] == pytest.approx(np.exp(-0.2 * effort.mean()))
    # The median of a lognormal lies about half an animal below its mean.
    np.testing.assert_allclose(shot, n[:-1] * (1 - np.exp(-0.2 * effort))[:, None], atol=0.6)
