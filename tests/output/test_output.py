import io
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import bayesdemog as bd
from bayesdemog.results.wording import rounded
from tests.support import QUICK

NASTY = r"<script>$\x_1$ & 5% | =A1"


@pytest.fixture(scope="module")
def labelled_fit():
    cycle = bd.LifeCycle.leslie([NASTY, 0.7], [0, 0.5], names=[NASTY, "=adult"])
    model = bd.StructuredModel(cycle, environment={NASTY: {"rates": [NASTY]}}, title=NASTY)
    return model.fit(model.simulate(10, seed=1)["census"], **QUICK | {"draws": 30})


def test_the_report_is_self_contained_escaped_and_leads_with_a_failure(labelled_fit, tmp_path):
    labelled_fit.save(tmp_path / "fit.nc")
    bd.write_report(bd.load_fit(tmp_path), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page and "<script" not in labelled_fit._repr_html_()
    assert all(target.startswith("data:") for target in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert (
        page.index("failed its diagnostics")
        < page.index("Trend")
        < page.index("Risk")
        < page.index("<table")
        < page.index("<img")
        < page.index("Methods")
    )
    assert page.count("<img") in (14, 15)


def test_tables_escape_labels_and_admit_failure(labelled_fit):
    latex, markdown = bd.table(labelled_fit, "latex"), bd.table(labelled_fit)
    assert (
        r"\textless{}script\textgreater{}\$\textbackslash{}x\_1\$ \& 5\% \textbar{}" in latex
        and r"$\sigma^2_e$" in latex
    )
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in markdown.split("\n\n")[0].splitlines()} == {5}
    assert all("failed its diagnostics" in text for text in (latex, markdown, bd.table(labelled_fit, "csv")))


def test_table_values_are_the_summarys(case_fit):
    fit = case_fit("hundreds")
    for interval in ("equal-tailed", "hdi"):
        table = pd.read_csv(
            io.StringIO(bd.table(fit, "csv", interval=interval, probability=0.9)), index_col="parameter"
        )
        summary = fit.summary(probability=0.9, interval=interval).loc[table.index]
        assert (abs(table["upper"] - summary["upper"]) < 0.1 * summary["sd"]).all()
    widths = [
        np.ptp(fit.summary(["sigma2_e"], interval=kind)[["lower", "upper"]].to_numpy())
        for kind in ("hdi", "equal-tailed")
    ]
    assert widths[0] < widths[1]


@pytest.mark.parametrize(
    ("value", "spread", "text"),
    [(1.008712, 0.0031, "1.0087"), (22919.4, 1161, "22,900"), (-0.00004, 0.02, "0.000"), (0.7, 0, "0.7")],
)
def test_digits_follow_precision(value, spread, text):
    assert rounded([value], spread) == [text]


def test_methods_describe_the_fit(case_fit):
    text = bd.methods(case_fit("stages"))
    for fact in (
        "post-breeding",
        "LogitNormal(mu=-1, sigma=1)",
        "4 chains",
        "seed 1",
        "R-hat",
        "1991-2020",
        bd.__version__,
        "Journal of Theoretical Biology",
    ):
        assert fact in text


def test_the_trajectory_shows_real_years_classes_and_counts(case_fit, tmp_path):
    fit = case_fit("stages")
    axes = bd.plots.trajectory(fit, 5)
    assert [ax.get_title("left") for ax in axes] == ["calf", "juvenile", "adult"]
    fitted, counts, forecast = axes[2].lines
    assert (
        counts.get_ydata().tolist()
        == fit._posterior.problem.data.tables["census"].query("`class` == 'adult'")["count"].tolist()
    )
    assert (fitted.get_xdata()[0], forecast.get_xdata()[-1]) == (1991, 2025)
    for suffix, start in (("pdf", b"%PDF"), ("svg", b"<?xml"), ("png", b"\x89PNG")):
        axes[0].figure.savefig(tmp_path / f"figure.{suffix}")
        assert (tmp_path / f"figure.{suffix}").read_bytes().startswith(start)


def test_figures_use_given_axes_and_refuse_what_they_cannot_show(case_fit, whale_fit):
    ax = Figure().add_subplot()
    assert bd.plots.growth_parts(case_fit("stages"), ax=ax) is ax
    assert [isinstance(panel, Axes) for panel in bd.plots.class_tau(whale_fit)] == [True] * 3
    with pytest.raises(bd.InputError, match="individual records"):
        bd.plots.class_tau(case_fit("stages"))
