"""Tables of several models, the methods text, and the trajectory figure."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.output import style
from bayesdemog.results.wording import estimate_texts
from tests.support import QUICK, ROOT, series, two_classes

COUNTS = np.array([500, 540, 610, 570, 660, 720, 700, 810, 790, 900, 980, 950])
ERRORS = np.where(np.arange(12) == 4, np.nan, 20.0 + 3 * np.arange(12))


@pytest.fixture(scope="module")
def totals():
    return two_classes().fit(series(COUNTS).assign(se=ERRORS), **QUICK | {"draws": 50})


def read(text):
    return pd.read_csv(io.StringIO(text))


def test_a_table_of_several_fits_has_each_ones_own_estimates(stored, peaked):
    fits = {"ages": stored, "[=walk | 5%": peaked}
    rows = read(bd.table(fits, "csv"))
    for name, fit in fits.items():
        own = rows[rows["model"] == name].drop(columns="model").reset_index(drop=True)
        pd.testing.assert_frame_equal(own, read(bd.table(fit, "csv")), check_dtype=False)
    text = bd.table(fits, parameters=["rate[s_young]", "s"])
    header, _, young, growth = (re.split(r" (?<!\\)\| ", line[2:-2]) for line in text.splitlines()[:4])
    median, lower, upper = map(float, re.findall(r"0\.\d+", young[1]))
    assert [median, lower, upper] == rows.query("parameter == 'rate[s_young]'").iloc[0, 2:5].tolist()
    assert header == ["Quantity", "ages", r"[=walk \| 5%"] and young[2] == "" and growth[2].startswith("-0.05")
    assert young[1].endswith("[1]") and "[1] mostly the prior" in text and '"ages" failed its diagnostics' in text
    assert r"ages & [=walk \textbar{} 5\% \\" in bd.table(fits, "latex")
    assert set(read(bd.table(fits, "csv", parameters="rate[f]"))["model"]) == {"ages"}


def test_a_comparison_gives_a_table_and_enters_each_fits_methods(stored):
    other = bd.load_fit(ROOT / "tests" / "stored" / "simulated_format_4.nc")
    scores = bd.compare({"s": stored, "[b]": other}, refit=False)
    assert read(bd.table(scores, "csv"))["elpd"].tolist() == scores["elpd"].round(1).tolist()
    assert scores.attrs["verdict"] in bd.table(scores) and "failed its diagnostics" in bd.table(scores)
    assert "\ns & " in bd.table(scores, "latex") and "\n{}[b] & " in bd.table(scores, "latex")
    assert bd.table(read(scores.to_csv()), "csv") == bd.table(scores, "csv")
    for text in map(bd.methods, (stored, other)):
        assert '"s", "[b]"' in text and "were not refitted" in text and "Using stacking" in text
    with pytest.raises(bd.InputError, match="no parameters"):
        bd.table(scores, probability=0.5)


def test_table_refuses_anything_else(stored):
    for thing in (stored.model, [stored], {}, {"a": stored.model}):
        with pytest.raises(bd.InputError, match="several by name"):
            bd.table(thing)


def test_methods_cover_what_was_run_and_nothing_else(stored):
    assert not re.search("IUCN|futures|compared", bd.methods(stored))
    for _ in range(2):
        stored.extinction(20, 7, replicates=300, scenario=bd.Scenario(harvest={"adult": 5}, years=(2, 4)), seed=9)
    text = bd.methods(stored)
    sentence = "20 or below within 7 years, under a scenario (harvest: adult 5; years: 2 to 4), from 300 simulated"
    assert text.count(f"{sentence} futures (seed 9)") == 1 and "IUCN" not in text
    stored.iucn(generation_time=4, replicates=50)
    stored.reduction(2, ceased=True, moving_window=True, smooth=True)
    for fact in ("criterion E", "of 4 years", "(A1", "(A3", "(A4", "medians of three", "(adult)", "Version 3.1"):
        assert fact in bd.methods(stored)


def test_the_trajectory_leads_with_the_counts_and_their_standard_errors(totals):
    first, *others = bd.plots.trajectory(totals)
    assert first.get_title("left") == "total" and first.lines[1].get_ydata().tolist() == COUNTS.tolist()
    assert all(first.get_position().width > 1.9 * panel.get_position().width for panel in others)
    assert [panel.get_title("left") for panel in others] == ["young\n(not counted alone)", "adult\n(not counted alone)"]
    bars, stated = np.array(first.containers[0].lines[2][0].get_segments()), ~np.isnan(ERRORS)
    assert bars[:, :, 1] == pytest.approx(np.column_stack([COUNTS - ERRORS, COUNTS + ERRORS])[stated])


def test_a_class_that_nobody_counted_says_so_and_keeps_the_scale_of_the_counts():
    fit = two_classes(observation={"counted": ["adult"]}).fit(series(COUNTS), **QUICK | {"draws": 50})
    fit._posterior.draws["n"][:, 0, 0] = 1  # a band that spans far more than a hundredfold
    adult, young = bd.plots.trajectory(fit, 0)
    assert young.get_title("left") == "young\n(not counted)" and young.get_yscale() == adult.get_yscale() == "linear"


def test_a_wide_forecast_leaves_the_axis_to_the_data(totals):
    panel = bd.plots.trajectory(totals, 60)[0]
    bottom, top = panel.get_ylim()
    assert panel.dataLim.y1 > 3 * top and bottom < COUNTS.min() < COUNTS.max() < top
    assert np.ptp(COUNTS) > 0.35 * (top - bottom)
    assert bd.plots.trajectory(totals)[0].lines[-1].get_xdata()[-1] == 2016


def test_the_reports_layout_keeps_panels_and_legend_apart(totals):
    axes = bd.plots.trajectory(totals)
    figure = axes[0].figure
    assert style.png(figure).startswith(b"\x89PNG")
    boxes = [part.get_tightbbox() for part in (*axes, *figure.legends)]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_a_vast_upper_limit_leaves_the_median_its_digits():
    summary = pd.DataFrame({"median": [312.0], "lower": 61.0, "upper": 9_612_345.0})
    assert estimate_texts(summary).iloc[0].tolist() == ["310", "60", "9,612,000"]
