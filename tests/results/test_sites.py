import arviz as az
import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.support import altered

RUNS = {"replicates": 4000}


def test_rows_name_their_site_and_numbers_add_up(sites_fit):
    summary, draws = sites_fit.summary(), sites_fit.idata["posterior"]
    assert sites_fit.diagnostics.ok and sites_fit.sites == ("site1", "site2", "site3", "site4")
    assert {"s", "s@site2", "site_sd[s]", "synchrony[noise]", "s@total", "sigma2_e@north", "tau@site3"} < {
        *summary.index
    }
    assert "noise_sd@site1" not in summary.index and summary.attrs["conditions"]["s"] == ["common value"]
    assert np.allclose(draws["N@site"].sum("site"), draws["N"])
    assert summary.loc["N[2013]@north", "mean"] == pytest.approx(
        summary.loc[["N[2013]@site1", "N[2013]@site2"], "mean"].sum()
    )
    for place in ("site2", "north"):
        assert sites_fit.site(place).summary().loc["s"].equals(summary.loc[f"s@{place}"].rename("s"))


def test_the_total_grows_and_varies_as_its_simulated_next_year_does(sites_fit):
    size = sites_fit.trajectories(1, replicates=200_000).sum("class")
    factor, draws = size[:, 1] / size[:, 0], sites_fit.idata["posterior"]
    assert float(factor.mean()) == pytest.approx(float(draws["lambda@total"].mean()), abs=0.002)
    expected = draws["sigma2_e@total"].mean() + draws["s@total"].var()
    assert float(np.log(factor).var()) == pytest.approx(float(expected), rel=0.04)


def test_each_site_is_its_part_of_the_total_run_for_run(sites_fit):
    each = [sites_fit.site(name).trajectories(5, **RUNS) for name in sites_fit.sites]
    assert np.allclose(sum(each), sites_fit.trajectories(5, **RUNS))
    assert np.allclose(each[0] + each[1], sites_fit.site("north").trajectories(5, **RUNS))
    level = float(each[0][:, 0].median())
    occupied = sum(runs.sum("class") > level for runs in each)
    assert np.allclose(sites_fit.occupancy(level, 5, **RUNS)["mean"], occupied.mean("run"))
    risks = sites_fit.site_risks(decline=0.3, horizon=5, **RUNS)["probability"]
    for place, fit in (("site3", sites_fit.site("site3")), ("north", sites_fit.site("north")), ("total", sites_fit)):
        assert 0 < risks[place] == fit.extinction(decline=0.3, horizon=5, **RUNS).probability()


def test_a_scenario_acts_on_its_sites_alone(sites_fit):
    cull = bd.Scenario(harvest_share={"total": 0.5}, sites=["north"])
    for name, share in (("site2", 0.5), ("site3", 1)):
        usual, culled = (sites_fit.site(name).trajectories(1, scenario=x, **RUNS)[:, 1].mean() for x in (None, cull))
        assert float(culled / usual) == pytest.approx(share, rel=0.01)
    with pytest.raises(bd.InputError, match='"sitel" is unknown'):
        sites_fit.forecast(1, scenario=bd.Scenario(harvest_share={"total": 0.5}, sites="sitel"))


def test_the_reduction_of_a_site_and_of_the_total_is_that_of_their_numbers(sites_fit):
    for fit, suffix in ((sites_fit, ""), (sites_fit.site("site2"), "@site2"), (sites_fit.site("north"), "@north")):
        size = sites_fit._posterior.draws[f"N{suffix}"]
        change = fit.reduction(1).loc[("past", "Vulnerable"), "change"]
        assert change == pytest.approx(np.median(size[:, -1] / size[:, -11] - 1))


@pytest.mark.long
def test_models_are_compared_by_site_and_year(sites_fit):
    census = sites_fit._posterior.problem.data.tables["census"].rename(columns={"@site": "site"})[
        ["site", "year", "count"]
    ]
    apart = altered(sites_fit.model, dynamics={"synchrony": 0}, sites={"by": "site", "own": ["s"]})
    fits = {"pooled": sites_fit, "apart": apart.fit(census, seed=1, draws=300, chains=2, progress=False)}
    table = bd.compare(fits, refit=False)
    assert table["n_points"].tolist() == [52, 52] and table.loc["pooled", "elpd"] == sites_fit.loo(refit=False).elpd
    of_counts = table.loc["pooled", "elpd"] - float(np.log(sites_fit.idata["observed_data"]["census"]).sum())
    assert az.loo(sites_fit.idata).elpd == pytest.approx(of_counts, abs=0.3)


@pytest.mark.long
def test_a_saved_fit_is_whole_and_checks_have_a_row_for_each_site(sites_fit, tmp_path):
    sites_fit.save(tmp_path / "fit.nc")
    again = bd.load_fit(tmp_path)
    assert repr(again) == repr(sites_fit)
    pd.testing.assert_frame_equal(again.site_risks(horizon=3, **RUNS), sites_fit.site_risks(horizon=3, **RUNS))
    assert again.yearly()["site"].unique().tolist() == ["total", *again.sites]
    assert again.residuals().loc["site2"].equals(again.site("site2").residuals())
    assert len(again.predictive()) == 56 and len(again.goodness_of_fit()) == 4


def test_a_site_is_not_refitted_or_saved_apart_from_the_whole(sites_fit, case_fit, tmp_path):
    view = sites_fit.site("site1")
    with pytest.raises(bd.InputError, match=r"\[sites\]"):
        case_fit("few").site_risks()
    for call in (view.loo, view.lfo, view.conflict, view.regulation, lambda: view.save(tmp_path / "fit.nc")):
        with pytest.raises(bd.InputError, match="Ask the whole fit"):
            call()
    with pytest.raises(bd.InputError, match=r"no \[sites\]"):
        case_fit("few").forecast(1, scenario=bd.Scenario(multiply={"f": 2}, sites=["a"]))
