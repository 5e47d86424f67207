"""The counts against the fitted and forecast numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesdemog import expression as ex
from bayesdemog.errors import InputError
from bayesdemog.evidence.census import Census
from bayesdemog.evidence.terms import Term
from bayesdemog.expression import Array
from bayesdemog.output import style
from bayesdemog.output.style import BLUE, ORANGE
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.results.fit import Fit, posterior_of
from bayesdemog.tables import TOTAL

_HORIZONS = (5, 20)  # the default is a third of the data's span, within these


@dataclass(frozen=True)
class _Series:
    term: Term
    classes: tuple[int, ...]
    unit: Array  # by year: counts for each unit that is drawn
    name: str
    effects: Array | float = 1.0  # by year: the factor that the wind, the observer and the like gave its count


def _counted_series(fit: Fit) -> list[_Series]:
    """The census comes first. Those within the year are not of the numbers that are drawn, and are left out."""
    dynamics, draws, found = posterior_of(fit).dynamics, posterior_of(fit).draws, []
    states = dynamics.states(draws)

    def unit_of(formula: ex.Expr, times: Array | float = 1) -> Array:
        return np.median(dynamics.space.at([formula], draws, states)[0] * times, axis=0)

    for term in dynamics.counts:
        detection = unit_of(term.family.share_seen())
        name = (
            term.data_set if term.data_set != "census" else "Count" if np.all(detection == 1) else "Count / detection"
        )
        found.append(_Series(term, term.classes if "n" in draws else (0,), detection, name))
    first = 1 if dynamics.has_scale else draws["N"][:, :1] / dynamics.unit
    for term in (term for term in dynamics.space.terms if not term.classes and term.label != "V" and not term.lag):
        if isinstance(index := dynamics.study.evidence[term.data_set], Census):
            rates = dynamics.structured.process.rates if dynamics.structured else {}
            unit = unit_of(index.scale_in(rates), first)
            classes = index.groups[term.label] if "n" in draws else (0,)
            name = f"{term.data_set} / its scale" if index.is_scaled or not dynamics.has_scale else "Count"
            found.append(_Series(term, classes, unit, name, unit_of(ex.exp(term.shift))))
    return sorted(found, key=lambda series: series.term.data_set != "census")


def _standard_errors(dynamics: Dynamics, term: Term) -> Array:
    """As the table states them, for each count of the term; NaN where it states none."""
    rows, keys = dynamics.data.tables[term.data_set], ["year", "count"]
    rows = rows[rows["class"] == term.label] if rows["class"].nunique() > 1 else rows
    counts = pd.DataFrame({"year": dynamics.years[term.seen], "count": term.observed[term.seen]})
    stated = counts.merge(rows.reindex(columns=[*keys, "se"]).drop_duplicates(keys), how="left", on=keys)
    return np.asarray(stated["se"], dtype=float)


def _points(panel: Axes, dynamics: Dynamics, series: _Series) -> None:
    term = series.term
    order = list(dict.fromkeys(x.data_set for x in reversed(dynamics.space.terms))).index(term.data_set)
    colour, years = ("black", *style.COLOURS[1:-1])[order % 6], dynamics.years[term.seen]
    unit = (series.unit * term.effort)[term.seen]
    counts, errors = term.observed[term.seen] / unit, _standard_errors(dynamics, term) / unit
    look: Any = {"color": colour, "marker": "os^Dv"[order % 5], "markersize": 2.5}
    if term.shift is not ex.ZERO:
        panel.plot(years, counts, linestyle="", label="As counted", markerfacecolor="none", alpha=0.4, **look)
        counts, errors = (x / np.asarray(series.effects)[term.seen] for x in (counts, errors))
    name = series.name if term.shift is ex.ZERO else f"{series.name}, corrected"
    panel.plot(years, counts, linestyle="", label=style.text(name), **look)
    if (stated := errors > 0).any():
        bars: Any = {"fmt": "none", "ecolor": colour, "elinewidth": 0.7, "label": "± 1 stated SE"}
        panel.errorbar(years[stated], counts[stated], errors[stated], **bars)


def _forecast(fit: Fit, horizon: int | None) -> Any:
    horizon = int(np.clip(len(posterior_of(fit).problem.years) // 3, *_HORIZONS)) if horizon is None else horizon
    return fit.trajectories(horizon, replicates=2000) if horizon else None


def _numbers(
    panel: Axes, fit: Fit, members: tuple[int, ...], counted: list[_Series], future: Any, may_be_log: bool
) -> None:
    problem, size = posterior_of(fit).problem, posterior_of(fit).draws["N"][:, :, None]
    n = posterior_of(fit).draws.get("n", size)[:, :, list(members)] / (1 if problem.has_scale else size[:, :1])
    style.band(panel, problem.years, n.sum(axis=2), BLUE, "Fitted")
    for series in counted:
        if series.classes == members:
            _points(panel, problem.only, series)
    of_data = panel.dataLim.intervaly.tolist()
    if future is not None:
        style.band(panel, future["year"], future.values[:, :, list(members)].sum(axis=2), ORANGE, "Forecast", "--")
    style.count_axis(panel, of_data, problem.is_index, may_be_log)
    if not problem.has_scale:
        panel.set_ylabel(panel.get_ylabel().replace("Index", f"Relative to {problem.years[0]}"))


def _all_classes(fit: Fit) -> tuple[int, ...]:
    return tuple(range(len(posterior_of(fit).problem.coords.get("class", [TOTAL]))))


def draw_site(panel: Axes, site: Fit, horizon: int | None) -> str:
    """The widest set of classes counted there (of equals, the most numerous), or else all.

    Returns its name, unless it is all of them.
    """
    counted, everyone = _counted_series(site), _all_classes(site)
    widest = max(counted, key=lambda x: (len(x.classes), x.term.observed[x.term.seen].sum()), default=None)
    members = widest.classes if widest else everyone
    _numbers(panel, site, members, counted, _forecast(site, horizon), True)
    return "" if members == everyone else " + ".join(posterior_of(site).problem.coords["class"][j] for j in members)


def trajectory(fit: Fit, horizon: int | None = None, *, ax: Any = None) -> list[Axes]:
    """Draw the counts, with their stated standard errors, against the fitted and forecast numbers with 95% bands.

    The data set the vertical axis, so a wide forecast runs off it. Of several sites it draws the total; see `sites`.

    Args:
        fit: The fit to draw.
        horizon: The years to forecast, or 0 for none; by default a third of the data's span, from 5 to 20.
        ax: Axes to draw on, one for each panel; by default those of a new figure.

    Returns:
        The axes, first for what was counted and then for the other classes.

    Examples:
        >>> axes = bd.plots.trajectory(fit, horizon=10)
    """
    problem, draws = posterior_of(fit).problem, posterior_of(fit).draws
    if "N" not in draws:
        raise InputError("This figure needs counts of the population.")
    classes: dict[tuple[int, ...], str] = {(j,): name for j, name in enumerate(problem.coords.get("class", [TOTAL]))}
    counted = [] if problem.totals.places else _counted_series(fit)  # counts belong to a site
    shown = {series.classes: classes.get(series.classes, series.term.label) for series in counted}
    if problem.totals.places:
        shown = {_all_classes(fit): f"{posterior_of(fit).place} of {len(fit.sites)} sites"}
    alone_leads = len(shown) == 1
    uncounted = {members: name for members, name in classes.items() if members not in shown}
    shown |= uncounted
    future = _forecast(fit, horizon)
    axes = style.panels(ax, len(shown), wide_first=alone_leads)
    for panel, (members, label) in zip(axes, shown.items(), strict=True):
        # The wide band of a class that nobody counted is no reason for another scale than the counts have.
        inferred = bool(counted) and members in uncounted
        _numbers(panel, fit, members, counted, future, not inferred or axes[0].get_yscale() == "log")
        remark = "not counted alone" if any(members[0] in series.classes for series in counted) else "not counted"
        style.title(panel, label, remark if inferred else "")
        style.year_axis(panel, len(axes) > 1 and not (alone_leads and ax is None and panel is axes[0]))
    style.legend(axes)
    return axes
