import html
import re
from copy import copy

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.findings import Finding, chance
from bayesdemog.output import report, site_plots, site_report

RUNS = {"replicates": 400, "seed": 3}


@pytest.fixture
def fit(sites_fit):
    """With no analyses recorded."""
    fresh = copy(sites_fit)
    fresh._posterior = fresh._posterior.unrecorded()
    return fresh


@pytest.fixture
def level(fit):
    """Which the total may or may not fall to."""
    return round(0.5 * np.median(fit._posterior.draws["N"][:, -1]))


@pytest.fixture
def page(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_picture", lambda draw: None)

    def written(**options):
        bd.write_report(fit, tmp_path / "report.html", **options)
        return (tmp_path / "report.html").read_text("utf-8")

    return written


def site_rows(text):
    rows = {}
    for table in re.findall(r'<table class="sites">(.*?)</table>', text, re.DOTALL):
        header, *lines = (re.findall(r"<t[hd].*?>(.*?)</t[hd]>", row) for row in table.split("</tr>")[:-1])
        rows |= {line[0]: dict(zip(header, [x.split("<br>")[0] for x in line], strict=True)) for line in lines}
    return rows


def test_the_total_has_the_same_runs_with_and_without_its_sites(fit, level):
    risk, plain = fit.extinction(level, 15, **RUNS), fit.scenarios({}, level, 15, **RUNS).loc["baseline"]
    assert 0.05 < risk.probability() == plain["probability"] < 0.95
    assert risk.expected_minimum == pytest.approx(plain["expected_minimum"])
    assert risk.table.iloc[-1]["upper"] == plain["upper"] > risk.probability()


@pytest.mark.parametrize(("horizon", "scenario"), [(100, None), (10, bd.Scenario(set={"s": 0.3}, sites=["north"]))])
@pytest.mark.long
def test_a_row_of_the_report_is_that_site_s_own_result(fit, page, horizon, scenario, monkeypatch):
    monkeypatch.setattr("bayesdemog.simulation.extinction.BAND", (2, 2))
    monkeypatch.setattr("bayesdemog.simulation.extinction.BAND_OF_SITES", (2, 2))
    level = round(0.3 * np.median(fit._posterior.draws["N@site3"][:, -1]))
    rows = site_rows(page(extinction=fit.extinction(level, horizon, scenario=scenario, **RUNS), generation_time=4))
    assert list(rows) == ["total", "north", *fit.sites]
    for place, row in rows.items():
        own = fit if place == "total" else fit.site(place)
        assert row["Risk"] == chance(own.extinction(level, horizon, scenario=scenario, **RUNS).probability())
        assert row["A: past"] == f"{own.reduction(4).loc['past', 'change'].iloc[0]:+z,.0%}"
        met = own.iucn(level, generation_time=4, **RUNS)["met"]
        assert row["E"] == next((short for short, yes in zip(("CR", "EN", "VU"), met, strict=True) if yes), "none")
    assert len({row["Risk"] for row in rows.values()}) > 2
    assert float(rows["site2"]["s"]) == pytest.approx(np.median(fit._posterior.draws["s@site2"]), abs=0.006)


def test_many_sites_and_their_notes_are_folded(fit, page, monkeypatch):
    monkeypatch.setattr(site_report, "_UNFOLDED", 2)
    notes = [Finding.of(f"note {k}.", sites=["site1"]) for k in range(9)]
    fit.diagnostics = type(fit.diagnostics)(**fit.diagnostics.to_dict() | {"notes": [*notes, "For all."]})
    text = html.unescape(page(extinction=fit.extinction(horizon=2, **RUNS)))
    shown = re.sub(r"<details>.*?</details>", "", text, flags=re.DOTALL)
    sizes = pd.Series({site: fit._posterior.draws[f"N@{site}"].mean() for site in fit.sites})
    assert list(site_rows(shown)) == ["total", "north", *sizes.nlargest(2).index] and len(site_rows(text)) == 6
    assert "For all." in shown and sum(note in shown for note in notes) == 3 and all(note in text for note in notes)


def test_the_report_is_of_the_whole_fit(fit, page):
    with pytest.raises(bd.InputError, match=r'not fit\.site\("site1"\)'):
        bd.write_report(fit.site("site1"), "never.html")
    with pytest.raises(bd.InputError, match="forecast of their total"):
        page(extinction=fit.site("north").extinction(horizon=1, replicates=10))


def test_a_panel_has_its_own_site_s_counts_and_the_total_their_sum(fit, monkeypatch):
    census = fit._posterior.problem.data.tables["census"]
    for panel, site in zip(bd.plots.sites(fit, ["site3", "site1"], 0), ["site3", "site1"], strict=True):
        counts = next(line for line in panel.lines if line.get_label() == "Count")
        assert panel.get_title("left") == site
        assert list(counts.get_ydata()) == list(census.loc[census["@site"] == site, "count"])
    (total,) = bd.plots.trajectory(fit.site("north"), 0)
    both = fit._posterior.draws["N@site1"] + fit._posterior.draws["N@site2"]
    assert total.lines[0].get_ydata() == pytest.approx(np.median(both, axis=0), rel=0.01)
    monkeypatch.setattr(site_plots, "PANELS", 3)
    assert len(bd.plots.sites(fit, horizon=0)) == 3


def test_values_and_risks_stand_beside_their_site_s_name(fit, level):
    (ax,) = bd.plots.site_parameters(fit)
    common, medians = (line.get_xdata() for line in ax.lines)
    named = [label.get_text() for label in ax.get_yticklabels()]
    assert common[0] == np.median(fit._posterior.draws["s"]) and sorted(medians, reverse=True) == list(medians)
    assert list(medians) == [np.median(fit._posterior.draws[f"s@{site}"]) for site in named]
    table = fit.site_risks(level / 4, 15, **RUNS)
    ax = bd.plots.site_risks(table)
    named = [label.get_text() for label in ax.get_yticklabels()]
    assert named[-2:] == ["north", "total"] and [x.get_width() for x in ax.patches] == list(table.probability[named])
    left = fit.occupancy(level / 4, 15, **RUNS)
    assert list(bd.plots.occupancy(left).lines[0].get_ydata()) == list(left["mean"])
    with pytest.raises(bd.InputError, match=r"fit.occupancy\(\)"):
        bd.plots.occupancy(table)


@pytest.mark.parametrize(
    "name", ["class_tau", "data_sets", "elasticities", "growth_parts", "ltre", "regulation", "residuals", "yearly"]
)
def test_a_figure_of_one_population_asks_for_a_site(fit, name):
    for several in (fit, fit.site("north")):
        with pytest.raises(bd.InputError, match=r"fit\.site"):
            getattr(bd.plots, name)(several)


def test_a_pooled_value_is_drawn_over_the_prior_that_pooling_gives_it(fit):
    panel = next(panel for panel in bd.plots.prior_posterior(fit.site("site1")) if panel.get_xlabel() == "s")
    heights, edges, _ = panel.patches[1].get_data()
    z = np.random.default_rng(1).standard_normal((3, 100_000))
    common, pooled = 0.3 * z[0], 0.3 * z[0] + 0.5 * np.abs(z[1]) * z[2]  # the default priors
    shares = [np.mean((edges[0] < x) & (x < edges[-1])) for x in (pooled, common)]
    assert heights @ np.diff(edges) == pytest.approx(shares[0], abs=0.015) and shares[1] - shares[0] > 0.05


def test_figures_of_sites_need_sites(stored):
    for plot in (bd.plots.sites, bd.plots.site_parameters):
        with pytest.raises(bd.InputError, match=r"no \[sites\]"):
            plot(stored)


def test_the_methods_and_the_table(fit):
    fit.site("site2").forecast(2, replicates=10)
    text = bd.methods(fit)
    assert text == bd.methods(fit.site("site1")) and "@" not in text
    for words in (
        "each of 4 sites", "s was normal on the natural scale", "site_sd[s]: HalfNormal(sigma=0.5)", "√ρ z₀",
        "synchrony[noise]: Uniform", "mean of its log counts", '"north" was the sum of "site1", "site2"',
        '2 years, for "site2"',
    ):  # fmt: skip
        assert words in text
    rows = [line.split(",")[0] for line in bd.table(fit, "csv").splitlines()]
    assert {"s", "site_sd[s]", "s@total", "s@north", "s@site4"} <= set(rows) and "lambda@site4" not in rows
    whole, own = (bd.table(*x, "csv", parameters=[row]) for *x, row in ((fit, "s@site4"), (fit.site("site4"), "s")))
    assert whole.replace("@site4", "") == own
