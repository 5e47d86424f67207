"""A fit's `idata`, handed to PyMC with the model of `to_pymc`, stands for the posterior."""

import numpy as np
import pymc as pm
import pytest

import bayesdemog as bd
from tests.pymc_form.test_pymc import MODELS, SLOWLY
from tests.pymc_form.test_sites import regulated
from tests.support import ROOT, two_classes

BRIEF = {"seed": 1, "draws": 6, "tune": 40, "chains": 2, "progress": False}
SITES = {"by": "site", "pooled": ["f"]}
TOGETHER = {"e": {"rates": ["f", "s_adult"], "correlation": {}}}
KINDS = {
    **{name: MODELS[name] for name in ("stages", "regulated", "autoregressive", "walk")},
    "structured sites": two_classes(environment=TOGETHER, sites=SITES, initial={"median": [150, 350]}),
    "white sites": regulated(0),
    "red sites": regulated(0.6),
}


def assert_the_fits_numbers(fit, model):
    assert {x.name for x in model.free_RVs} <= set(fit.idata["posterior"].data_vars)
    free = fit.idata["posterior"].to_dataset()[[x.name for x in model.free_RVs]]
    again = pm.compute_deterministics(
        free, var_names=["N"], model=model, progressbar=False, compile_kwargs={"mode": SLOWLY}
    )
    np.testing.assert_allclose(again["N"], fit.idata["posterior"]["N"], rtol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_the_free_variables_give_the_fitted_numbers(kind):
    model = KINDS[kind]
    census = model.simulate(7, seed=2, **({"sites": ["a", "b"]} if "sites" in kind else {}))["census"]
    assert_the_fits_numbers(model.fit(census, **BRIEF), model.to_pymc(census, engine="latent"))


def test_seasons_and_a_bag():
    model = bd.load_model(ROOT / "docs" / "examples" / "hunt.toml")
    assert_the_fits_numbers(model.fit(**BRIEF), model.to_pymc(engine="latent"))


@pytest.mark.parametrize("kind", ["regulated", "white sites"])
@pytest.mark.long
def test_nothing_is_drawn_from_the_prior(kind, tmp_path):
    census = KINDS[kind].simulate(7, seed=2, **({"sites": ["a", "b"]} if "sites" in kind else {}))["census"]
    fit, model = KINDS[kind].fit(census, **BRIEF), KINDS[kind].to_pymc(census)
    name, quietly = model.observed_RVs[0].name, {"progressbar": False, "compile_kwargs": {"mode": SLOWLY}}
    drawn = pm.sample_posterior_predictive(fit.idata, model, var_names=[name, "N"], random_seed=1, **quietly)
    np.testing.assert_allclose(drawn["posterior_predictive"]["N"], fit.idata["posterior"]["N"], rtol=1e-3)
    scores = pm.compute_log_likelihood(fit.idata, model=model, extend_inferencedata=False, **quietly)
    assert float(scores[name].mean()) > -8
    fit.save(tmp_path / "fit.nc")
    assert bd.load_fit(tmp_path).summary().equals(fit.summary())
