"""Figures that hold the data against the fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayesdemog.errors import InputError
from bayesdemog.output import style
from bayesdemog.output.style import BLUE, GREY, VERMILION, panels
from bayesdemog.results.fit import Fit, posterior_of
from bayesdemog.tables import TOTAL

_MOST_PANELS = 24
_MOST_IN_A_TRACE = 400  # draws, about the width of its panel in dots


def residuals(fit: Fit, *, ax: Any = None) -> list[Axes]:
    """Draw the one-step residuals of all classes by year, and their autocorrelation, with rough 95% limits.

    Args:
        fit: The fit to draw.
        ax: Two axes to draw on; by default those of a new figure.

    Returns:
        The two axes.

    Examples:
        >>> by_year, by_lag = bd.plots.residuals(fit)
    """
    posterior_of(fit).need_one_site()
    table = fit.residuals()
    lagged = fit.residual_autocorrelation(min(8, len(table) - 2))
    axes = by_year, by_lag = panels(ax, 2, height=3)
    by_year.plot(table.index, table.to_numpy(), "o", color=BLUE, markersize=2.5, alpha=0.7)
    by_lag.plot(lagged.index, lagged.to_numpy(), "o", color=BLUE, markersize=3.5, alpha=0.7)
    for panel, limit in ((by_year, 1.96), (by_lag, 1.96 / np.sqrt(max(table.count().mean(), 1)))):
        for level, line in ((0, "-"), (limit, ":"), (-limit, ":")):
            panel.axhline(level, color=GREY, linewidth=0.8, linestyle=line)
    style.year_axis(by_year, True)
    by_year.set_ylabel("Standardised residual")
    by_lag.set(xlabel="Lag (years)", ylabel="Autocorrelation", xticks=lagged.index)
    return axes


def predictive(fit: Fit, kind: str = "posterior", *, ax: Any = None) -> list[Axes]:
    """Draw the counts against their replicates' 95% intervals, and the distribution of the LOO-PIT values.

    Args:
        fit: The fit to draw.
        kind: Whether the replicates are from the `"posterior"` or the `"prior"`. LOO-PIT is the same for both.
        ax: Two axes to draw on; by default those of a new figure.

    Returns:
        The two axes.

    Examples:
        >>> replicates, calibration = bd.plots.predictive(fit)
    """
    table, pit = fit.predictive(kind), np.sort(fit.loo_pit()["pit"])
    axes = replicated, calibration = panels(ax, 2, height=3)
    replicated.vlines(table["count"], table["lower"], table["upper"], color=BLUE, alpha=0.4, linewidth=0.8)
    replicated.plot(table["count"], table["median"], "o", color=BLUE, markersize=2.5)
    ends = [table["count"].min(), table["count"].max()]
    replicated.plot(ends, ends, color="black", linewidth=0.8)
    if kind == "prior" or ends[1] > 30 * max(ends[0], 1):
        replicated.set(xscale="symlog", yscale="symlog")
        for axis in (replicated.xaxis, replicated.yaxis):
            axis.set_major_formatter("{x:,.6g}")
            axis.get_major_locator().set_params(numticks=6)  # type: ignore[call-arg]
    else:
        replicated.locator_params("x", nbins=4)
    replicated.set(xlabel="Observed count", ylabel=f"Replicated count ({kind})")
    # The Dvoretzky-Kiefer-Wolfowitz band; counts of one population are not quite independent.
    line, width = np.array([0, 1]), 1.36 / np.sqrt(len(pit))
    calibration.fill_between(line, line - width, line + width, color=GREY, alpha=0.2, linewidth=0)
    calibration.plot(line, line, color="black", linewidth=0.8)
    calibration.ecdf(pit, color=VERMILION)
    calibration.set(xlim=(0, 1), ylim=(0, 1.01), xlabel="LOO-PIT", ylabel="Cumulative share of counts")
    return axes


def data_sets(fit: Fit, *, ax: Any = None) -> list[Axes]:
    """Draw each survey, sample and table of rates or marked animals against its replicates' 95% intervals.

    Args:
        fit: One with data besides the census.
        ax: Axes to draw on, one for each panel; by default those of a new figure.

    Returns:
        The axes, one for each data set and class, up to 24.

    Examples:
        >>> axes = bd.plots.data_sets(fit)
    """
    dynamics, series = posterior_of(fit).dynamics, {}
    for name in dict.fromkeys(term.data_set for term in reversed(dynamics.space.terms)):
        evidence, table = dynamics.study.evidence[name], fit.predictive(table=name, replicates=500)
        unit = "Found again" if evidence.detection_rates else "Count" if evidence.counts_animals else "Observed"
        if name != "census" or (evidence.counts_animals and not dynamics.counts):
            for label, rows in table.groupby("class", sort=False):
                series[name if label == TOTAL else f"{name}: {label}"] = rows, unit
    if not series:
        raise InputError("This figure needs data besides the census, which `trajectory` shows.")
    axes = panels(ax, min(len(series), _MOST_PANELS))
    for panel, (title, (rows, unit)) in zip(axes, series.items(), strict=False):
        panel.vlines(
            rows["year"], rows["lower"], rows["upper"], color=BLUE, alpha=0.35, linewidth=2.5, label="95% of replicates"
        )
        panel.plot(rows["year"], rows["count"], "o", color="black", markersize=2.5, label="Data")
        panel.set(ylabel=unit, xlim=(dynamics.years[0] - 1, dynamics.years[-1] + 1))
        panel.yaxis.set_major_formatter(style.NUMBERS)
        style.title(panel, title)
        style.year_axis(panel, len(axes) > 1)
    style.legend(axes)
    return axes


def chains(fit: Fit, most: int = 12) -> list[Axes]:
    """Each chain's draws of the parameters, in order and thinned. For the report."""
    posterior = posterior_of(fit)
    names = [x.name for x in posterior.problem.named.stated if x.prior and x.name in posterior.rows][:most]
    if not names:
        raise InputError("This figure needs a parameter with a prior.")
    axes = panels(None, len(names), columns=2, height=1.5)
    for panel, name in zip(axes, names, strict=True):
        for k, draws in enumerate(posterior.rows[name].reshape(posterior.settings.chains, -1)):
            shown = np.arange(0, len(draws), 1 + len(draws) // _MOST_IN_A_TRACE)
            panel.plot(shown, draws[shown], color=style.COLOURS[k % len(style.COLOURS)], linewidth=0.4, alpha=0.7)
        panel.locator_params(nbins=3)
        style.title(panel, name)
    return axes
