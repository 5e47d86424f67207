"""ArviZ's own functions on a fit, against the fit's methods."""

import arviz as az
import numpy as np
import pytest

import bayesdemog as bd
from bayesdemog.results.wording import remarks
from tests.support import QUICK, ROOT, one_class, series


@pytest.fixture(params=["hundreds", "adults"])
def fit(request, case_fit, fitted):
    return case_fit("hundreds") if request.param == "hundreds" else fitted(ROOT / "models" / "lande2002_simulated.toml")


def test_loo(fit):
    scores = fit.loo(refit=False).data_sets
    assert set(fit.idata["log_likelihood"].data_vars) == set(scores)
    for name, own in scores.items():
        jacobian = np.log(fit.idata["observed_data"]["census"]).sum() if own.scale == "ln count" else 0
        assert az.loo(fit.idata, var_name=name).elpd == pytest.approx(own.elpd - float(jacobian), abs=0.1)


def test_power_scaling(fit):
    names = ["sigma2_e", "gamma" if "gamma" in fit.idata["posterior"] else "s"]
    theirs, ours = az.psense_summary(fit.idata, var_names=names), fit.learned()
    for part in ("prior", "likelihood"):
        np.testing.assert_allclose(theirs.loc[names, part], ours.loc[names, f"{part}_sensitivity"], atol=0.005)
    copied = az.psense_summary(fit.idata.isel(draw=slice(None)), var_names=names)
    np.testing.assert_allclose(copied["likelihood"], theirs["likelihood"], atol=0.002)


def test_only_the_top_level_priors_of_sites_are_scaled(sites_fit):
    assert {"s", "site_sd"} <= set(sites_fit.idata["log_prior"].data_vars) and "s@site" not in sites_fit.idata[
        "log_prior"
    ]


def test_loo_pit_of_one_series(fitted):
    fit = fitted(ROOT / "models" / "lande2002_simulated.toml")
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
    assert again.idata.attrs["note"] == "mine" and again.idata["log_likelihood"].equals(fit.idata["log_likelihood"])
    assert again.idata["posterior_predictive"].equals(fit.idata["posterior_predictive"])


def test_sample_stats_belong_to_the_draws_beside_them(case_fit):
    idata = case_fit("few").idata
    repeated, energy = (
        np.diff(idata["posterior"]["rate"].sel(rate_name="f")) == 0,
        idata["sample_stats"]["energy"].values,
    )
    assert repeated.sum() > 10 and np.mean(np.diff(energy)[repeated] == 0) > 0.7
    assert not np.any(np.diff(energy)[~repeated] == 0)


def test_a_summary_has_rows_for_what_some_draws_leave_undefined(tmp_path):
    model = one_class({"mean": 0.7, "sd": 0.05}, 0.3, density={"rates": ["f"]}, observation={"sd": 0.1})
    fit = model.fit(series([200, 230, 190, 210, 180, 220]), **QUICK)
    ours, draws = fit.summary(["D", "K"]), az.extract(fit.idata, var_names=["D"])
    assert 0.05 < ours.attrs["undefined"]["D"] == pytest.approx(float(draws.isnull().mean()))
    theirs = az.summary(fit.idata, var_names=["D", "K"], ci_prob=0.95, ci_kind="eti", round_to="none", skipna=True)
    np.testing.assert_allclose(theirs.iloc[:, :4].astype(float), ours[["mean", "sd", "lower", "upper"]])
    assert ours.notna().all(axis=None) and ours["ess_bulk"].between(20, int(draws.count())).all()
    for ess, is_firm in [(399, False), (400, True)]:
        assert ("too few of the rest" not in remarks(ours.assign(ess_bulk=900, ess_tail=ess, r_hat=1), "D")) == is_firm
    fit.save(tmp_path / "fit.nc")
    assert bd.load_fit(tmp_path).summary(["D", "K"]).equals(ours)
