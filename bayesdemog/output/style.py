"""What all figures share: colours, labels and panels."""

import math
import textwrap
from contextvars import ContextVar
from importlib import import_module
from typing import Any

import numpy as np
from matplotlib.axes import Axes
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
# Set by the report, whose figures must not appear in a window or a notebook.
OFF_SCREEN = ContextVar("OFF_SCREEN", default=False)


def text(label: Any, width: int = 30) -> str:
    """A user's label as literal, wrapped text: a dollar sign would start mathematics."""
    return textwrap.fill(str(label), width, max_lines=3, placeholder="…").replace("$", r"\$")


def panels(ax: Any, count: int = 1, columns: int = 3, height: float = 2.1) -> list[Axes]:
    """The caller's axes, or a new figure with `count` panels."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) < count:
            raise InputError(f"This figure needs {count} axes, and ax has {len(axes)}.")
        return axes[:count]
    width = WIDTH
    if count > 5 * columns:  # a long column would shrink to a strip on a printed page
        width, columns = WIDTH * 5 / 3, round(columns * 5 / 3)
    columns = 2 if count == 4 and columns == 3 else min(columns, count)
    rows = math.ceil(count / columns)
    make = Figure if OFF_SCREEN.get() else import_module("matplotlib.pyplot").figure
    figure = make(figsize=(width, max(rows * height + 0.5, 3.0)), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
        for label in (panel.xaxis.label, panel.yaxis.label, panel.yaxis.offsetText, panel.xaxis.offsetText):
            label.set_fontsize(9)
    return axes


def title(ax: Axes, label: Any) -> None:
    ax.set_title(text(label), fontsize=9, loc="left")


def year_axis(ax: Axes, crowded: bool = False) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(3 if crowded else 8, integer=True, steps=[1, 2, 2.5, 5, 10]))
    ax.xaxis.set_major_formatter("{x:.0f}")
    ax.set_xlabel("Year")


def count_axis(ax: Axes, logarithmic: bool, is_index: bool) -> None:
    unit = "Index" if is_index else "Animals"
    if logarithmic:
        ax.set_yscale("symlog", linthresh=max(ax.dataLim.y0, 1e-9 * ax.dataLim.y1) if is_index else 1)
        ax.set(ylim=(0.7 * ax.dataLim.y0, 1.5 * ax.dataLim.y1), ylabel=f"{unit} (log scale)")
    else:
        ax.set(ylim=(0, max(ax.get_ylim()[1], 0 if is_index else 1)), ylabel=unit)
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
