"""Fits of simulated data saved in each format, beside the means that were reported then."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.support import QUICK, ROOT, one_class, series

STORED = ROOT / "tests" / "stored"


def stored(name):
    return bd.load_fit(STORED / f"simulated_format_1{name}.nc")


@pytest.mark.parametrize("path", sorted(STORED.glob("*.nc")), ids=lambda path: path.stem)
@pytest.mark.long
def test_an_old_fit_opens_whole_and_saves_again(path, tmp_path):
    fit, means = bd.load_fit(path), pd.read_csv(path.with_suffix(".csv"), index_col="parameter")["mean"]
    pd.testing.assert_series_equal(fit.summary()["mean"], means, check_exact=False, atol=1e-14)
    assert np.isfinite(fit.loo(refit=False).elpd) and fit.residuals().notna().any(axis=None)
    bd.write_report(fit, tmp_path / "report.html", extinction=fit.extinction(horizon=3, replicates=100))
    assert fit.yearly().query("quantity == 'N[total]'")["mean"].iloc[-1] == pytest.approx(
        means.filter(like="N[").iloc[-1]
    )
    assert len(fit.reduction(3)) == 8 and len(fit.goodness_of_fit())
    if fit.model.kind == "structured":
        assert (fit.site(fit.sites[0]) if fit.sites else fit).ltre().loc["total", "mean"] > 0
    fit.save(tmp_path / "fit.nc")
    again = bd.load_fit(tmp_path)
    assert repr(again) == repr(fit)
    pd.testing.assert_frame_equal(again.forecast(3, replicates=100), fit.forecast(3, replicates=100))


def test_its_years_and_scores_are_those_it_had():
    assert stored("").loo(refit=False).n_points == 8 and stored("").forecast(3, replicates=100)["year"].max() == 2010


def test_records_keep_the_meaning_they_were_fitted_with():
    fit = stored("_adult_records")
    assert fit.loo(refit=False).scale == "records"
    assert "not used" in next(line for line in repr(stored("_records")).splitlines() if "observation_sd" in line)


def test_an_index_is_no_longer_certain_to_go_extinct():
    assert stored("_index").extinction(horizon=5, replicates=500).probability() < 0.1


def as_format(number, fit, **wrong):
    """Today's fit as an earlier release would have saved it, with these variables multiplied."""
    tree = fit._tree.copy()
    tree.attrs["bayesdemog_format"] = number
    for name, factor in wrong.items():
        tree["posterior"][name] = tree["posterior"][name] * factor
    return bd.Fit(tree)


def test_the_equilibrium_with_a_set_number_of_immigrants_is_worked_out_again():
    density = {"rates": ["f"], "reference": 60, "strength": {"mean": 0.3, "sd": 0.1}}
    model = one_class(0.4, 0.1, immigration={"adult": {"number": 30}}, density=density, observation={"sd": 0.1})
    fit = model.fit(series([60, 55, 64, 58, 62]), **QUICK)
    old = as_format(4, fit, K=0.2, D=3, generation_time=2)
    pd.testing.assert_frame_equal(old.summary(), fit.summary())
    assert "worked out again" in repr(old) and not old.diagnostics.warnings


def test_a_result_that_is_now_defined_otherwise_is_kept_and_marked(case_fit):
    fit = case_fit("hundreds")
    assert not as_format(5, fit).diagnostics.warnings
    old = as_format(5, fit, sigma2_e=0)
    assert old.summary().loc["sigma2_e", "mean"] == 0 and "sigma2_e: 0.0" in old.diagnostics.warnings[0]
    assert "earlier release" in bd.table(old, parameters=["sigma2_e"])


def test_a_series_keeps_the_demographic_chance_that_it_was_fitted_with():
    assert stored("_index").model.to_dict()["dynamics"]["sigma2_d"] == 0
