"""Figures of extinction risk."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesdemog.output import style
from bayesdemog.output.style import BLUE, GREY, VERMILION, panels
from bayesdemog.simulation.extinction import Extinction

LEAST_RISK = 0.01  # below it, a curve of risk or a histogram of times has nothing to show


def extinction(results: Extinction | Mapping[str, Extinction], *, ax: Any = None) -> Axes:
    """Draw the cumulative risk by year, with its 95% band over draws.

    Args:
        results: The result of `extinction`, or several by the names of their scenarios.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = bd.plots.extinction(fit.extinction(decline=0.3, horizon=10))
    """
    named = results if isinstance(results, Mapping) else {"Probability, with its 95% band over draws": results}
    (ax,) = panels(ax)
    for i, (name, result) in enumerate(named.items()):
        table, colour = result.table, style.COLOURS[i % len(style.COLOURS)]
        years = table.get("year", table["years_ahead"])
        ax.fill_between(years, table["lower"], table["upper"], color=colour, alpha=0.18, linewidth=0)
        # The leading space keeps matplotlib from hiding a name that starts with an underscore.
        ax.plot(years, table["probability"], style.LINES[i % 4], color=colour, label=" " + style.text(name, 45))
    if not any(result.probability() for result in named.values()):
        ax.text(0.5, 0.5, "No run reached the threshold", transform=ax.transAxes, ha="center", color=GREY)
    style.year_axis(ax)
    ax.set(ylim=(-0.02, 1.02), ylabel="Cumulative probability", xlabel="Year" if "year" in table else "Years ahead")
    ax.set_title(style.text(f"Risk that {result.threshold}", 90), fontsize=9, loc="left")
    style.legend([ax])
    return ax


def extinction_times(result: Extinction, *, ax: Any = None) -> Axes:
    """Draw the distribution of the time to the threshold. The title has the share of runs that outlive the horizon.

    Args:
        result: That of `extinction`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = bd.plots.extinction_times(fit.extinction(decline=0.3, horizon=10))
    """
    (ax,), start = panels(ax), result.last_year or 0
    width = next(w for w in (1, 2, 5, 10, 20, 50, 100, 200, 500) if result.horizon <= 25 * w)
    edges = np.append(np.arange(0, result.horizon, width), result.horizon)
    ended = np.diff([0, *(result.probability(int(edge)) for edge in edges[1:])])
    ax.bar(start + edges[:-1], ended, np.diff(edges), align="edge", color=BLUE, edgecolor="white", linewidth=0.5)
    for share, time in result.quantiles((0.05, 0.5)).items():
        if np.isfinite(time):
            label = f"{share:.0%} by {start + time:.0f}" if start else f"{share:.0%} within {time:.0f} years"
            ax.axvline(start + time, color=VERMILION, linestyle="-" if share == 0.5 else ":", label=label)
    style.year_axis(ax)
    ax.set(
        xlabel="Year" if start else "Years ahead",
        ylabel="Probability" + (f" in each {width} years" if width > 1 else ""),
    )
    ax.set_xlim(start, start + result.horizon)
    later = f"{1 - result.probability():.0%} of runs outlast these {result.horizon} years"
    ax.set_title(style.text(f"When {result.threshold} ({later})", 100), fontsize=9, loc="left")
    style.legend([ax])
    return ax


def smallest_size(result: Extinction, *, ax: Any = None) -> Axes:
    """Draw the probability of falling to each size at some time within the horizon.

    Args:
        result: That of `extinction`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = bd.plots.smallest_size(fit.extinction(horizon=10))
    """
    (ax,), shares = panels(ax), np.linspace(0, 0.995, 400)
    sizes = np.quantile(result.minimum, shares, method="inverted_cdf")
    ax.step(sizes, shares, where="pre", color=BLUE)
    if (positive := sizes[sizes > 0]).size and positive[-1] > 100 * positive[0]:
        ax.set_xscale("symlog", linthresh=positive[0] if result.threshold.of_index else 1)
    ax.xaxis.set_major_formatter(style.NUMBERS)
    unit = "index" if result.threshold.of_index else result.threshold.measure.replace("_", " ")
    ax.set(xlim=(0, None), ylim=(0, 1.02), ylabel="Probability of falling this low", xlabel=f"Size ({unit})")
    ax.set_title(f"The smallest size reached in {result.horizon} years", fontsize=9, loc="left")
    return ax


def sweep(table: pd.DataFrame, *, ax: Any = None) -> Axes:
    """Draw the risk against the value that was swept, with its 95% band over draws.

    Args:
        table: The result of `sweep`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = bd.plots.sweep(fit.sweep("harvest.adult", [0, 5], threshold=20, horizon=5, replicates=500))
    """
    (ax,), rows = panels(ax), table.sort_index()
    ax.fill_between(rows.index, rows["lower"], rows["upper"], color=BLUE, alpha=0.18, linewidth=0)
    ax.plot(
        rows.index,
        rows["probability"],
        "o-",
        color=BLUE,
        markersize=3,
        label="Probability, with its 95% band over draws",
    )
    ax.set(ylim=(-0.02, 1.02), ylabel="Probability", xlabel=style.text(table.index.name, 60))
    ax.set_title(style.text(table.attrs.get("risk", ""), 90), fontsize=9, loc="left")
    style.legend([ax])
    return ax
