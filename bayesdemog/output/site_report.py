"""What the report has of several sites: their table, their figures, and the Red List criteria of each."""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.description.sites import at_site
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.output import overview as one
from bayesdemog.output import plots
from bayesdemog.output.risk_plots import LEAST_RISK
from bayesdemog.output.site_overview import has_long_run_growth, red_list, site_overview
from bayesdemog.output.site_plots import PANELS, largest_sites
from bayesdemog.results.fit import Fit
from bayesdemog.results.wording import chance
from bayesdemog.simulation import wording
from bayesdemog.simulation.extinction import Extinction, Threshold
from bayesdemog.simulation.forecasts import IUCN_CAP, criterion_e, generation_lengths, need_a_level
from bayesdemog.simulation.scenario import UNCHANGED
from bayesdemog.simulation.site_risks import SiteRisks
from bayesdemog.tables import TOTAL
from bayesdemog.tables.oddities import WARNING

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
    found: SiteRisks | None = risk._by_site if risk else None
    if found and found.by_site["probability"].max() >= LEAST_RISK:
        figures["The total is held to the same threshold as a site, and outlasts its weaker sites."] = lambda: (
            plots.site_risks(found.by_site)
        )
        if not found.threshold.decline:
            figures["No animals move between sites, so none is recolonised from another."] = lambda: plots.occupancy(
                found.occupancy
            )
    return figures


def _extinct(fit: Fit, risk: Extinction) -> Threshold:
    return Threshold(risk.threshold.level, classes=risk.threshold.classes, of_index=fit._problem.is_index)


def _criterion_e(fit: Fit, risk: Extinction | None, generation_time: float | None) -> dict[str, pd.DataFrame]:
    """By place, as `iucn` gives it with the forecast's threshold. Its runs are the forecast's own, if they will do."""
    if risk is None:
        return {}
    found, projection, runs = risk._by_site, fit._projection(risk.seed), len(risk.times)
    try:
        need_a_level(projection, risk.threshold.level, "Criterion E")
        generation_lengths(projection, generation_time)
    except InputError:
        return {}
    rule = _extinct(fit, risk)
    if found.threshold != rule or risk.horizon < IUCN_CAP or found.scenario != UNCHANGED:
        found = _unrecorded(fit)._site_risks(rule, IUCN_CAP, runs, seed=risk.seed)
    what = f"{wording.criterion_e(str(rule), projection, generation_time)}, for the total and for each site"
    fit._record(wording.forecast_sentences(what, projection, UNCHANGED, runs, risk.seed))
    index, tables = projection.spread_over_draws(runs, risk.seed), {}
    for place, times in found.times.items():
        own = fit._sites_problem.projection(fit._draws, place, fit._site_projections)
        tables[place] = criterion_e(times, index, generation_lengths(own, generation_time))
    return tables


def _unrecorded(fit: Fit, place: str = TOTAL) -> Fit:
    """A view whose analyses the methods do not list one by one."""
    view = copy(fit) if place == TOTAL else fit.site(place)
    view._analyses = {}
    return view


def _estimate(values: Array, unit: str = "") -> Cell:
    median, lower, upper = one.interval_texts(values)
    return median + unit, f"{lower} to {upper}" if lower != upper else ""


def _numbers(view: Fit, is_long_run: bool) -> dict[str, Cell]:
    problem, draws, is_site = view._problem, view._draws, view._place in view._sites_problem.sites
    counted, size = problem.log_size.index if is_site else problem.years, draws["N"]
    first, last = counted[[0, -1]] - problem.years[0]
    span = str(counted[0]) if first == last else f"{counted[0]}–{counted[-1]}"
    cells = {"Counted": (span, f"{len(counted)} year{'s' if len(counted) > 1 else ''}") if is_site else ("", "")}
    log_size = one.log_sizes(view)
    past = np.expm1((log_size[:, last] - log_size[:, first]) / max(last - first, 1))
    cells["Past change a year"] = _estimate(100 * past, "%") if last > first else ("", "")
    if is_long_run:
        s = draws[at_site("s", TOTAL) if view._place == TOTAL else "s"]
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


def site_contents(
    fit: Fit,
    risk: Extinction | None,
    reduction: pd.DataFrame | None,
    generation_time: float | None,
    goodness: pd.DataFrame,
) -> dict[str, Any]:
    """For the page. `reduction` is the total's."""
    problem, criteria = fit._sites_problem, _criterion_e(fit, risk, generation_time)
    sums = [TOTAL, *problem.sums] if problem.has_numbers else []
    is_long_run, rows, with_runs = has_long_run_growth(fit), dict[str, dict[str, Cell]](), []
    order = largest_sites(fit, _UNFOLDED)
    for place in (*order, *(site for site in fit.sites if site not in order), *sums):
        view = _unrecorded(fit, place)
        rows[place] = cells = {name: _estimate(view._draws[name]) for name in fit._differing if place not in sums}
        if problem.has_numbers:
            cells |= _numbers(view, is_long_run)
            with_runs += [place] if place not in sums and one.has_runs(view, len(fit.sites)) else []
        if risk:
            cells["Risk"] = chance(risk._by_site.by_site.loc[place, "probability"]), ""
        if reduction is not None:
            with suppress(InputError):  # a site may have no mature animals left
                cells |= _criterion_a(reduction if place == TOTAL else view.reduction(generation_time))
        if criteria:
            cells["E"] = _SHORT[next(iter(criteria[place].query("met").index), "not threatened")], ""
    if risk:
        fit._record(["The same futures gave each site's risk, and the number of sites above the threshold."])
    if reduction is not None:
        fit._record(["Criterion A was computed for each site in the same way as for the total."])
    return {
        "overview": site_overview(fit, risk, red_list(reduction, criteria.get(TOTAL)), goodness, with_runs),
        "criterion_e": criteria[TOTAL].reset_index().to_dict("records") if criteria else [],
        "extinct": _extinct(fit, risk) if risk and criteria else "",
        "sites": {
            "columns": list(dict.fromkeys(column for cells in rows.values() for column in cells)),
            "shown": {place: rows[place] for place in (*sums, *order)},
            "folded": {site: rows[site] for site in fit.sites if site not in order},
            "sums": sums,
            "notes": {note for note in fit.diagnostics.notes if note.removeprefix(WARNING).startswith('At "')},
            "event": risk._by_site.by_site.attrs["event"] if risk else "",
        },
    }
