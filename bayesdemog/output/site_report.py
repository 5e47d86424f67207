"""What the report has of several sites: their table and their figures."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.description.sites import at_site
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.findings import chance, finding
from bayesdemog.output import overview as one
from bayesdemog.output import plots
from bayesdemog.output.red_list import RedList
from bayesdemog.output.risk_plots import LEAST_RISK
from bayesdemog.output.site_overview import has_long_run_growth
from bayesdemog.output.site_plots import PANELS, largest_sites
from bayesdemog.results.fit import Fit, posterior_of
from bayesdemog.results.site_results import need_sites, seen_as
from bayesdemog.simulation.extinction import Extinction
from bayesdemog.simulation.site_risks import occupancy, risk_by_site
from bayesdemog.tables import TOTAL

type Cell = tuple[str, str]  # a figure, and a remark beneath it

_UNFOLDED = 20
_SHORT = {"Critically Endangered": "CR", "Endangered": "EN", "Vulnerable": "VU", "not threatened": "none"}


def site_figures(fit: Fit, risk: Extinction | None) -> dict[str, Callable[[], Any]]:
    which = (
        f"The {PANELS} largest of the {len(fit.sites)} sites over all years" if len(fit.sites) > PANELS else "Each site"
    )
    figures: dict[str, Callable[[], Any]] = {
        f"{which}, on its own scale. Where counts are lacking, its numbers follow from its other years and from what "
        "it shares with the rest.": lambda: plots.sites(fit),
        "Medians with 95% intervals. A pooled value is drawn towards the common one, the more so the less the site's "
        "own data say; the band is the common value's interval, not the sites' range.": lambda: plots.site_parameters(
            fit
        ),
    }
    if risk and (by_site := risk_by_site(risk.runs, risk.threshold))["probability"].max() >= LEAST_RISK:
        figures["The total is held to the same threshold as a site, and outlasts its weaker sites."] = lambda: (
            plots.site_risks(by_site)
        )
        if not risk.threshold.decline:
            figures["No animals move between sites, so none is recolonised from another."] = lambda: plots.occupancy(
                occupancy(risk.runs, risk.threshold, risk.last_year or 0)
            )
    return figures


def _estimate(values: Array, unit: str = "") -> Cell:
    median, lower, upper = one.interval_texts(values)
    return median + unit, f"{lower} to {upper}" if lower != upper else ""


def _numbers(view: Fit, is_long_run: bool) -> dict[str, Cell]:
    problem, draws, is_site = (
        posterior_of(view).problem,
        posterior_of(view).draws,
        posterior_of(view).place in need_sites(posterior_of(view)).sites,
    )
    counted, size = problem.only.log_size.index if is_site else problem.years, draws["N"]
    first, last = counted[[0, -1]] - problem.years[0]
    span = str(counted[0]) if first == last else f"{counted[0]}–{counted[-1]}"
    cells = {"Counted": (span, f"{len(counted)} year{'s' if len(counted) > 1 else ''}") if is_site else ("", "")}
    log_size = one.log_sizes(view)
    past = np.expm1((log_size[:, last] - log_size[:, first]) / max(last - first, 1))
    cells["Past change a year"] = _estimate(100 * past, "%") if last > first else ("", "")
    if is_long_run:
        s = draws[at_site("s", TOTAL) if posterior_of(view).place == TOTAL else "s"]
        cells["Expected change a year"] = _estimate(100 * np.expm1(s), "%")
    if problem.has_scale:
        return cells | {f"Size in {problem.years[-1]}": _estimate(size[:, -1])}
    return cells | {f"{problem.years[-1]} over {problem.years[0]}": _estimate(size[:, -1] / size[:, 0])}


def _criterion_a(reduction: pd.DataFrame) -> dict[str, Cell]:
    cells = {}
    for period, rows in reduction.groupby("period"):
        chances = rows.droplevel("period")["probability"]
        likeliest = f"{_SHORT[str(chances.idxmax())]} {chance(chances.max())}"
        cells[f"A: {period}"] = f"{rows['change'].iloc[0]:+z,.0%}", likeliest
    return cells


def site_table(fit: Fit, risk: Extinction | None, red_list: RedList) -> dict[str, Any]:
    problem, reduction, criteria = need_sites(posterior_of(fit)), red_list.reduction, red_list.criterion_e
    sums = problem.totals.places
    is_long_run, rows = has_long_run_growth(fit), dict[str, dict[str, Cell]]()
    risks = risk_by_site(risk.runs, risk.threshold) if risk else pd.DataFrame()
    order = largest_sites(fit, _UNFOLDED)
    for place in (*order, *(site for site in fit.sites if site not in order), *sums):
        view = seen_as(fit, posterior_of(fit).unrecorded().at(place))
        rows[place] = cells = {
            name: _estimate(posterior_of(view).draws[name])
            for name in posterior_of(fit).whole.problem.differing
            if place not in sums
        }
        if problem.has_numbers:
            cells |= _numbers(view, is_long_run)
        if risk:
            cells["Risk"] = chance(risks.loc[place, "probability"]), ""
        if reduction is not None:
            with suppress(InputError):  # a site may have no mature animals left
                cells |= _criterion_a(reduction if place == TOTAL else view.reduction(red_list.generation_time))
        if criteria:
            cells["E"] = _SHORT[next(iter(criteria[place].query("met").index), "not threatened")], ""
    if risk:
        posterior_of(fit).record(
            ["The same futures gave each site's risk, and the number of sites above the threshold."]
        )
    if reduction is not None:
        posterior_of(fit).record(["Criterion A was computed for each site in the same way as for the total."])
    return {
        "columns": list(dict.fromkeys(column for cells in rows.values() for column in cells)),
        "shown": {place: rows[place] for place in (*sums, *order)},
        "folded": {site: rows[site] for site in fit.sites if site not in order},
        "sums": sums,
        "notes": {note for note in fit.diagnostics.notes if finding(note).sites},
        "event": risks.attrs["event"] if risk else "",
    }
