"""Figures of several sites side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bayesdemog.description.sites import at_site
from bayesdemog.errors import InputError, names
from bayesdemog.findings import chance
from bayesdemog.inference.summary import estimates
from bayesdemog.output import style
from bayesdemog.output.style import BLUE, GREY, VERMILION, panels
from bayesdemog.output.trajectory_plot import draw_site
from bayesdemog.problem.variables import split_place
from bayesdemog.results.fit import Fit, posterior_of
from bayesdemog.results.site_results import need_sites, seen_as
from bayesdemog.tables import TOTAL
from bayesdemog.tables.grid.cells import label

PANELS = 12
_MOST_PANELS = 60
_MOST_NAMED = 40  # rows of one panel; the names of more could not be read


def largest_sites(fit: Fit, most: int) -> list[str]:
    """All in the order of the census if they are few enough, and else the largest, by size.

    That is over all years: the last year's would favour those that grew.
    """
    problem, draws = need_sites(posterior_of(fit)), posterior_of(fit).whole.draws
    if len(fit.sites) <= most or not problem.has_numbers:
        return list(fit.sites[:most])
    sizes = {
        site: problem.totals.weight(site) * np.median(draws[at_site("N", site)].mean(axis=1)) for site in fit.sites
    }
    return sorted(sizes, key=lambda site: -sizes[site])[:most]


def sites(fit: Fit, shown: Sequence[str] | None = None, horizon: int | None = None, *, ax: Any = None) -> list[Axes]:
    """Draw a small panel for each site: its counts against its fitted and forecast numbers, with 95% bands.

    A panel has the widest set of classes that was counted there. `trajectory(fit.site(NAME))` has every class.

    Args:
        fit: That of a model with `[sites]`, or one of its sums.
        shown: The names of up to 60 sites; by default all, or of more than 12 the largest 12 over all years.
        horizon: The years to forecast, or 0 for none; by default a third of the data's span, from 5 to 20.
        ax: Axes to draw on, one for each panel; by default those of a new figure.

    Returns:
        The axes, one for each site.

    Examples:
        >>> first, third = bd.plots.sites(bd.load_fit("sites.nc"), ["site1", "site3"])
    """
    if not need_sites(posterior_of(fit)).has_numbers:
        raise InputError("This figure needs counts of the sites.")
    if isinstance(shown, list | tuple):
        shown = list(map(label, shown))  # sites may be numbered
    chosen = largest_sites(fit, PANELS) if shown is None else names(shown, fit.sites, "shown")
    if len(chosen) > _MOST_PANELS:
        raise InputError(f"shown has {len(chosen)} sites, and a figure has room for {_MOST_PANELS}. Draw several.")
    axes = panels(ax, len(chosen), height=1.6)
    for panel, name in zip(axes, chosen, strict=True):
        site = seen_as(fit, posterior_of(fit).unrecorded().at(name))
        style.title(panel, name, style.text(draw_site(panel, site, horizon)))
        style.year_axis(panel, len(axes) > 1)
        panel.set_xlabel("")
        if panel.get_yscale() == "linear":
            panel.locator_params("y", nbins=4)
        else:
            panel.minorticks_off()
    style.legend(axes)
    return axes


def _rows_axis(panel: Axes, labels: Sequence[str], order: str, is_first: bool = True) -> None:
    panel.set_ylim(len(labels) - 0.4, -0.6)
    if len(labels) > _MOST_NAMED:
        panel.set(yticks=[], ylabel=f"Sites, by {order}")
    else:
        panel.set_yticks(range(len(labels)), [style.text(x, 30) if is_first else "" for x in labels])


def _height(rows: int) -> float:
    return 0.19 * rows + 0.6 if rows <= _MOST_NAMED else 3.0


def site_parameters(fit: Fit, parameters: Sequence[str] | None = None, *, ax: Any = None) -> list[Axes]:
    """Draw each site's value of a parameter, as a median with its 95% interval, beside the common value if pooled.

    The sites are in the order of the first parameter. More than 40 are not named, and each panel has its own order.

    Args:
        fit: That of a model with `[sites]`, or one of its sums.
        parameters: Rows of `fit.summary()` that differ by site, without their `@SITE`; by default those that are
            pooled or own.
        ax: Axes to draw on, one for each panel; by default those of a new figure.

    Returns:
        The axes, one for each parameter.

    Examples:
        >>> axes = bd.plots.site_parameters(bd.load_fit("sites.nc"), ["s", "lambda"])
    """
    problem, rows = need_sites(posterior_of(fit)), posterior_of(fit).whole.rows
    known = [name for name, site in (split_place(row, fit.sites[:1]) for row in rows) if site]
    if not (
        chosen := posterior_of(fit).whole.problem.differing
        if parameters is None
        else names(parameters, known, "parameters")
    ):
        raise InputError("This figure needs a parameter that is pooled or own. Or name a derived one in parameters.")
    axes, order, is_named = panels(ax, len(chosen), height=_height(len(fit.sites))), None, len(fit.sites) <= _MOST_NAMED
    for panel, name in zip(axes, chosen, strict=True):
        table = estimates({site: rows[at_site(name, site)] for site in fit.sites})
        order = table.sort_values("median", ascending=False).index if order is None or not is_named else order
        table, at = table.loc[order], np.arange(len(table))
        if at_site(name, fit.sites[0]) in problem.named.pooled:
            common = estimates({name: rows[name]}).loc[name]
            panel.axvspan(common["lower"], common["upper"], color=VERMILION, alpha=0.13, linewidth=0)
            panel.axvline(common["median"], color=VERMILION, linestyle="--", linewidth=1, label="Common value")
        panel.hlines(at, table["lower"], table["upper"], color=BLUE, linewidth=1.2 if is_named else 0.4)
        panel.plot(table["median"], at, "o", color=BLUE, markersize=3.5 if is_named else 1.5, label="A site")
        place = panel.get_subplotspec()
        _rows_axis(panel, list(order), "their median", place is None or place.is_first_col() or ax is not None)
        panel.set_xlabel(style.text(name))
        panel.locator_params("x", nbins=4 if len(axes) > 1 else 8)
    style.legend(axes)
    return axes


def _checked(table: Any, columns: set[str], source: str) -> None:
    if not isinstance(table, pd.DataFrame) or not columns <= set(table) or table.empty:
        raise InputError(f"This figure takes the table that fit.{source}() returns.")


def site_risks(table: pd.DataFrame, *, ax: Any = None) -> Axes:
    """Draw the risk of each site, the greatest first, and beneath them that of each sum and the total.

    Args:
        table: The result of `Fit.site_risks`. More than 40 rows are not named.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = bd.plots.site_risks(bd.load_fit("sites.nc").site_risks(decline=0.5, horizon=10))
    """
    _checked(table, {"probability", "years_median"}, "site_risks")
    risks = (table.set_index("site") if "site" in table else table)["probability"]
    is_sum = risks.index.isin(table.attrs.get("sums", [TOTAL]))
    own, sums = risks[~is_sum].sort_values(ascending=False, kind="stable"), risks[is_sum]
    (ax,) = panels(ax, height=_height(len(risks)))
    if len(risks) <= _MOST_NAMED:
        ax.barh(range(len(risks)), [*own, *sums], 0.7, color=[BLUE] * len(own) + [VERMILION] * len(sums))
        for at, risk in enumerate([*own, *sums]):
            ax.text(risk + 0.008, at, chance(risk), va="center", fontsize=7, color=GREY)
    else:
        ax.stairs(own, np.arange(len(own) + 1) - 0.5, orientation="horizontal", fill=True, color=BLUE, alpha=0.6)
        for i, (name, risk) in enumerate(sums.iloc[::-1].iloc[:4].items()):
            look: Any = {"color": style.COLOURS[1 + i], "linestyle": style.LINES[i]}
            ax.axvline(risk, label=f" {style.text(name)}: {chance(risk)}", **look)
        style.legend([ax])
    _rows_axis(ax, [*own.index, *sums.index], "their risk")
    ax.set(xlim=(-0.005, 1.08), xticks=np.linspace(0, 1, 6), xlabel="Probability")
    if "event" in table.attrs:
        ax.set_title(style.text(f"Risk that {table.attrs['event']}", 90), fontsize=9, loc="left")
    return ax


def occupancy(table: pd.DataFrame, *, ax: Any = None) -> Axes:
    """Draw the number of sites that are occupied in each year ahead: its mean, and its 95% band.

    Args:
        table: The result of `Fit.occupancy`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = bd.plots.occupancy(bd.load_fit("sites.nc").occupancy(threshold=20, horizon=10))
    """
    _checked(table, {"year", "mean", "lower", "upper", "probability_none"}, "occupancy")
    (ax,), level = panels(ax), table.attrs.get("threshold")
    ax.fill_between(table["year"], table["lower"], table["upper"], step="mid", color=BLUE, alpha=0.22, linewidth=0)
    ax.plot(table["year"], table["mean"], color=BLUE, label="Mean, with the 95% band of the number")
    ax.set(ylim=(0, 1.04 * table.attrs.get("sites", max(table["upper"].max(), 1))))
    ax.set_ylabel(f"Sites above {level:g}" if level else "Sites occupied")
    ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    style.year_axis(ax)
    style.legend([ax])
    return ax
