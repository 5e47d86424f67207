"""Growth against density."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from bayesdemog.expression import Array
from bayesdemog.output import style
from bayesdemog.output.style import BLUE, GREY, VERMILION, panels
from bayesdemog.results.fit import Fit, posterior_of
from bayesdemog.results.yearly import realised_growth

_DRAWS, _LEVELS = 400, 15


def _quantiles(draws: Array) -> Array:
    """Of the draws that are defined; the median first."""
    defined = [x[np.isfinite(x)] for x in np.atleast_2d(draws.T)]
    return np.array([np.quantile(x, [0.5, 0.025, 0.975]) if len(x) else np.full(3, np.nan) for x in defined]).T


def _plain_ticks(axis: Axis) -> None:
    """Round numbers, also where a logarithmic axis spans only about a power of ten."""
    lower, upper = axis.get_view_interval()
    steps = (1.0,) if upper > 300 * lower else (1.0, 2.0, 5.0)
    even = MaxNLocator(8 if upper < 10_000 else 4, steps=[1, 2, 5, 10])  # long labels crowd at the upper end
    axis.set_major_locator(LogLocator(subs=steps) if upper > 15 * lower else even)
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(style.NUMBERS)


def regulation(fit: Fit, *, ax: Any = None) -> Axes:
    """Draw each year's fitted growth against its density, with the expected growth, its 95% band, and K.

    Args:
        fit: That of an autoregressive model, or of a structured one with density dependence.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = bd.plots.regulation(bd.load_fit("regulated.nc"))
    """
    dynamics, draws = posterior_of(fit).dynamics, posterior_of(fit).some(_DRAWS)
    crowding, which, expected = dynamics.growth_by_density(draws)
    unit = np.ones(_DRAWS) if dynamics.has_scale else np.maximum(crowding[:, 0], 1e-300)
    growth = realised_growth(draws["N"])
    if dynamics.management:  # the curve leaves them out too
        growth -= dynamics.management.net_before[1:].sum(axis=1) / np.maximum(draws["N"][:, :-1], 1e-300)
    x, y = _quantiles(crowding[:, :-1] / unit[:, None]), _quantiles(growth)
    seen = x[0, x[0] > 0] if (x[0] > 0).any() else np.ones(1)
    levels = np.geomspace(0.85 * seen.min(), 1.15 * seen.max(), _LEVELS)
    (ax,) = panels(ax, height=3.0)
    ax.axhline(1, color=GREY, linewidth=0.7)
    parameters = {p.name: draws[p.name] for p in dynamics.parameters} | dynamics.last_levels(draws)
    with np.errstate(all="ignore"):
        curves = np.stack([expected(parameters, level * unit) for level in levels], axis=1)
    style.band(ax, levels, curves, BLUE, "Expected growth")
    ax.vlines(x[0], y[1], y[2], color="black", alpha=0.2, linewidth=0.7)
    ax.plot(x[0], y[0], "o", color="black", markersize=3, label="A year (fitted)")
    capacity = posterior_of(fit).draws["K"] / (1 if dynamics.has_scale else np.median(unit))
    if (share := np.isfinite(capacity).mean()) >= 0.5:
        median, lower, upper = _quantiles(capacity)[:, 0]
        label = "K and its 95% interval" if levels[0] < median < levels[-1] else f"K ({median:,.3g}, off the axis)"
        label += f", in the {share:.0%} of draws that have one" if share < 0.975 else ""
        ax.plot([lower, upper], [1, 1], color=VERMILION, linewidth=2.5, solid_capstyle="butt")
        ax.plot(median, 1, "D", color=VERMILION, markersize=6, label=label)
    else:
        style.title(ax, "Most draws have no K")
    what = "Index" if dynamics.is_index else "Animals"
    what = what + which if dynamics.has_scale else f"Numbers{which}, relative to {dynamics.years[0]}"
    ax.set(xscale="log", yscale="log", xlim=(levels[0], levels[-1]))
    ax.set(xlabel=style.text(f"{what}, log scale", 80), ylabel="N[t+1] / N[t], log scale")
    _plain_ticks(ax.xaxis)
    _plain_ticks(ax.yaxis)
    style.legend([ax])
    return ax
