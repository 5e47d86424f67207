"""ArviZ's own functions on a fit, against the fit's methods."""

import arviz as az
import numpy as np
import pytest
from nutpie import compile_pymc

import bayesdemog as bd
from bayesdemog.engines.marginal import Marginal
from bayesdemog.engines.settings import Settings
from tests.support import QUICK, ROOT, series


@pytest.fixture(params=["hundreds", "adults"])
def fit(request, case_fit, fitted):
    return case_fit("hundreds") if request.param == "hundreds" else fitted(ROOT / "models" / "lande2002_simulated.toml")


def test_loo(fit):
    assert az.loo(fit.idata).elpd == pytest.approx(fit.loo(refit=False).elpd, abs=0.05)


def test_power_scaling(fit):
    names = ["sigma2_e", "gamma" if "gamma" in fit.idata["posterior"] else "s"]
    theirs, ours = az.psense_summary(fit.idata, var_names=names), fit.learned()
    for part in ("prior", "likelihood"):
        np.testing.assert_allclose(theirs.loc[names, part], ours.loc[names, f"{part}_sensitivity"], atol=0.005)


def test_loo_pit(fit):
    assert np.abs(az.loo_pit(fit.idata)["census"].values - fit.loo_pit()["pit"]).mean() < 0.03


def test_plots(fit):
    assert az.plot_ppc_dist(fit.idata).viz["figure"].item().axes[0].lines
    assert (
        az.plot_prior_posterior(
            fit.idata, var_names=["sigma2_e", "gamma" if "gamma" in fit.idata["posterior"] else "s"]
        )
        .viz["figure"]
        .item()
        .axes[0]
        .lines
    )


def test_groups_drawn_on_first_use_are_saved_and_drawn_again_alike(case_fit, tmp_path):
    fit = case_fit("hundreds")
    fit.idata.attrs["note"] = "mine"
    fit.save(tmp_path / "fit.nc")
    again = bd.load_fit(tmp_path)
    assert again.idata.attrs["note"] == "mine" and list(again.idata["log_likelihood"].data_vars) == ["census"]
    assert again.idata["posterior_predictive"].equals(fit.idata["posterior_predictive"])


def test_sample_stats_belong_to_the_draws_beside_them(case_fit):
    chains = Marginal(case_fit("few")._problem.space)
    chains.prepare(Settings(), rng := np.random.default_rng(1))
    drawn = chains.sample(Settings(draws=300, chains=1), rng)
    repeated = np.diff(drawn.draws["rate[f]"]) == 0
    assert repeated.sum() > 10 and np.mean(np.diff(drawn.stats["energy"])[repeated] == 0) > 0.7
    assert not np.any(np.diff(drawn.stats["energy"])[~repeated] == 0)


@pytest.mark.parametrize("change", ["moved", "released"])
def test_another_nutpie_is_used_through_its_public_interface(change, monkeypatch):
    model, counts = bd.ReproductiveValueModel(), series([50, 61, 55, 70, 64, 80, 77])
    usual = model.fit(counts, **QUICK).summary()
    if change == "moved":
        monkeypatch.delattr(compile_pymc, "CompiledPyMCModel")
    else:
        monkeypatch.setattr("nutpie.__version__", "0.99.0")
        monkeypatch.setattr(compile_pymc, "CompiledPyMCModel", lambda **_: pytest.fail("its internals were trusted"))
    np.testing.assert_allclose(model.fit(counts, **QUICK).summary()["mean"], usual["mean"])
