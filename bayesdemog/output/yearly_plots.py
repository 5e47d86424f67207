"""Figures of how the rates moved, and which of them drove the population."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from bayesdemog.errors import InputError
from bayesdemog.output import style
from bayesdemog.output.style import BLUE, GREY, panels
from bayesdemog.results.fit import Fit, posterior_of
from bayesdemog.results.marked_years import marked_estimates
from bayesdemog.results.yearly import raw_estimates

_RING: dict[str, Any] = {"color": "black", "markerfacecolor": "none", "markersize": 3.5, "markeredgewidth": 0.7}


def yearly(fit: Fit, *, ax: Any = None) -> list[Axes]:
    """Draw each varying rate and the realised growth by year, with 95% bands.

    Points are estimates from one year's data alone. Rings are those of marked animals: the most likely value in each
    year, with the other rates as fitted.

    Args:
        fit: The fit to draw.
        ax: Axes to draw on, one for each panel; by default those of a new figure.

    Returns:
        The axes, one for each rate and the last for growth.

    Examples:
        >>> axes = bd.plots.yearly(fit)
    """
    structured, table = posterior_of(fit).dynamics.structured, fit.yearly()
    shown = table[table["quantity"].str.startswith(("rate[", "growth"))].groupby("quantity", sort=False)
    if not len(shown):
        raise InputError("This figure needs counts, or a rate that varies between years.")
    raw, axes = raw_estimates(structured) if structured else None, panels(ax, len(shown))
    marks = marked_estimates(posterior_of(fit))
    for panel, (quantity, rows) in zip(axes, shown, strict=True):
        name = str(quantity).removeprefix("rate[").removesuffix("]")
        panel.fill_between(rows["year"], rows["lower"], rows["upper"], color=BLUE, alpha=0.22, linewidth=0)
        panel.plot(rows["year"], rows["median"], color=BLUE, linewidth=1.4, label="Fitted")
        if quantity == "growth":
            panel.axhline(1, color=GREY, linewidth=0.7)
        elif raw is not None and len(own := raw[raw["rate"] == name]):
            panel.plot(own["year"], own["estimate"], "o", color="black", markersize=2.5, label="That year's data alone")
        if quantity != "growth" and len(own := marks[marks["rate"] == name]):
            panel.plot(own["year"], own["estimate"], "o", label="Marked animals, year by year", **_RING)
        panel.set_ylabel("N[t+1] / N[t]" if quantity == "growth" else "Rate")
        style.title(panel, "realised growth" if quantity == "growth" else name)
        style.year_axis(panel, len(axes) > 1)
    style.legend(axes)
    return axes


def ltre(fit: Fit, periods: Sequence[Sequence[int]] | None = None, *, ax: Any = None) -> Axes:
    """Draw the contributions of `Fit.ltre`, as medians with 95% intervals.

    Args:
        fit: That of a structured model.
        periods: Two periods, each a first and a last year. The change in mean growth between them is then split,
            instead of its variance.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = bd.plots.ltre(fit)
    """
    posterior_of(fit).need_one_site()
    table = fit.ltre(periods)
    what = "variance of realised growth" if periods is None else "change in mean growth"
    plain = {"size": "size (sharing the immigrants)"}
    labels = [plain.get(name, name.removeprefix("rate[").removesuffix("]")) for name in table.index]
    return style.intervals(ax, table, labels, f"Contribution to the {what}\n(median and 95% interval)")
