"""What all figures share: colours, labels and panels."""

import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from contextvars import ContextVar
from importlib import import_module
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesdemog.errors import InputError

# Okabe and Ito's colours, which colour-blind readers can tell apart; line styles repeat the distinction.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#666666",
)
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, "black")
LINES = ("-", "--", "-.", ":")
NUMBERS = "{x:,.9g}"
WIDTH = 7.2  # inches: two journal columns
_LEADING_HEIGHT = 2.8
_LOG_FROM = 100  # data whose largest is so many times their smallest are drawn on a log scale
# Set by the report, whose figures must not appear in a window or a notebook.
OFF_SCREEN = ContextVar("OFF_SCREEN", default=False)


def text(label: Any, width: int = 30) -> str:
    """A user's label as literal, wrapped text: a dollar sign would start mathematics."""
    return textwrap.fill(str(label), width, max_lines=3, placeholder="…").replace("$", r"\$")


def panels(ax: Any, count: int = 1, columns: int = 3, height: float = 2.1, wide_first: bool = False) -> list[Axes]:
    """The caller's axes, or a new figure with `count` panels, of which the first may have a row to itself."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) < count:
            raise InputError(f"This figure needs {count} axes, and ax has {len(axes)}.")
        return axes[:count]
    width, leading = WIDTH, int(wide_first and count > 1)
    count -= leading
    if count > 5 * columns:  # a long column would shrink to a strip on a printed page
        width, columns = WIDTH * 5 / 3, round(columns * 5 / 3)
    columns = 2 if count == 4 and columns == 3 else min(columns, count)
    rows = math.ceil(count / columns)
    make = Figure if OFF_SCREEN.get() else import_module("matplotlib.pyplot").figure
    heights = [_LEADING_HEIGHT, *np.full(rows, 0.8 * height)] if leading else np.full(rows, height)
    figure = make(figsize=(width, max(sum(heights) + 0.5, 3.0)), layout="constrained")
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    cells = [grid[leading + i // columns, i % columns] for i in range(count)]
    axes = [figure.add_subplot(cell) for cell in ([grid[0, :], *cells] if leading else cells)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
        panel.set_title("", y=1)  # or each drawing would measure the whole panel to place it
        for label in (panel.xaxis.label, panel.yaxis.label, panel.yaxis.offsetText, panel.xaxis.offsetText):
            label.set_fontsize(9)
    return axes


def title(ax: Axes, label: Any, remark: str = "") -> None:
    ax.set_title(f"{text(label)}\n({remark})" if remark else text(label), fontsize=9, loc="left", y=1)


def year_axis(ax: Axes, crowded: bool = False) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(3 if crowded else 8, integer=True, steps=[1, 2, 2.5, 5, 10]))
    ax.xaxis.set_major_formatter("{x:.0f}")
    ax.set_xlabel("Year")


def count_axis(ax: Axes, of_data: Sequence[float], is_index: bool, may_be_log: bool = True) -> None:
    """What else is drawn may widen the range `of_data` by half of it on each side, and no more."""
    unit, (least, most) = "Index" if is_index else "Animals", of_data
    if logarithmic := may_be_log and least > 0 and most > _LOG_FROM * least:
        ax.set_yscale("log")
    scale = ax.yaxis.get_transform()
    low, high, drawn_low, drawn_high = scale.transform(np.array([least, most, *ax.dataLim.intervaly]))
    span = max(high - low, 0 if logarithmic else 0.1 * high) or 1
    limits = [max(drawn_low, low - span / 2) - span / 25, min(drawn_high, high + span / 2) + span / 25]
    bottom, top = scale.inverted().transform(np.array(limits))
    ax.set(ylim=(max(bottom, 0), top), ylabel=f"{unit} (log scale)" if logarithmic else unit)
    ax.yaxis.set_major_formatter(NUMBERS)


def band(ax: Axes, x: Any, draws: Any, colour: str, label: str, style: str = "-") -> None:
    """The median and 95% band of `draws` (draw × x); minus infinity leaves a gap."""
    quantiles = np.quantile(draws, [0.5, 0.025, 0.975], axis=0, method="inverted_cdf")
    median, lower, upper = np.where(np.isfinite(quantiles), quantiles, np.nan)
    ax.fill_between(x, lower, upper, color=colour, alpha=0.22, linewidth=0)
    ax.plot(x, median, style, color=colour, label=label, linewidth=1.4)


def legend(axes: list[Axes]) -> None:
    """One legend, above the panels, where it can cover nothing."""
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if not entries:
        return
    figure = axes[0].get_figure(root=True)
    assert figure is not None
    if figure.get_constrained_layout() and len(figure.axes) == len(axes):
        figure.legend(
            entries.values(), entries, loc="outside upper center", ncols=min(len(entries), 4), frameon=False, fontsize=8
        )
    else:
        axes[0].legend(entries.values(), entries, frameon=False, fontsize=8)


def intervals(ax: Any, rows: Any, labels: list[str], xlabel: str) -> Axes:
    """Medians and intervals from summary `rows`, one under another."""
    (ax,) = panels(ax, height=0.3 * len(labels) + 0.3)
    at, spread = np.arange(len(labels)), [rows["median"] - rows["lower"], rows["upper"] - rows["median"]]
    ax.axvline(0, color=GREY, linewidth=0.7)
    ax.errorbar(rows["median"], at, xerr=np.maximum(spread, 0), fmt="o", color=BLUE, markersize=4)
    ax.set_yticks(at, [text(label, 40) for label in labels])
    ax.set(ylim=(len(labels) - 0.5, -0.5), xlabel=xlabel)
    return ax


def png(figure: Figure) -> bytes:
    """For the report. It is laid out in one pass and drawn once, where `savefig` does each twice."""
    figure.set_dpi(140)
    canvas, buffer = FigureCanvasAgg(figure), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        top = min((legend.get_window_extent().y0 / figure.bbox.height for legend in figure.legends), default=1)
        figure.set_layout_engine("tight", pad=0.4, h_pad=0.6, w_pad=0.6, rect=(0, 0, 1, top))
        canvas.print_png(buffer, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()
