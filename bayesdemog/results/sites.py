"""The posterior of several sites, seen a site at a time. Alone, each site follows the model of one population."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

import pandas as pd

from bayesdemog.description.priors import Draws
from bayesdemog.description.sites import at_site
from bayesdemog.errors import InputError
from bayesdemog.evidence.sites import merged_notes
from bayesdemog.inference.diagnostics import Diagnostics
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.sites_problem import SitesProblem
from bayesdemog.inference.variables import UNSCALED, Variables, split_place
from bayesdemog.results import wording
from bayesdemog.tables import TOTAL
from bayesdemog.tables.oddities import WARNING

COMMON = "all sites"  # in place of a site, for the tables that name none
_BETWEEN = ("site_sd[", "synchrony[")
_SITES_SHOWN = 12


def posterior_at(posterior: Posterior, place: str) -> Posterior:
    """Of a site, a sum of sites, or the tables that are `COMMON`."""
    whole, variables = posterior.problem, posterior.variables
    assert isinstance(whole, SitesProblem)
    if place in whole.sums:
        return replace(posterior, variables=variables.at(place))
    problem = whole.sites.get(place) or whole.common
    assert problem is not None
    is_site = place in whole.sites
    draws = whole.parameters_at(place, posterior.draws) if is_site else whole.common_draws(posterior.draws)
    derived = variables.at(place) if is_site else Variables({}, {})
    # Formulas are derived, yet stand among the rates.
    own = Variables.of(draws | derived.flat(list({"rate"} & set(derived.values))), problem.coords)
    own = own if problem.has_scale else own.without_scale()
    values = own.values | derived.values | own.values
    for name in {"surveyed", UNSCALED + "surveyed"} & set(values):
        kept = [variables.coords["survey"].index(label) for label in problem.coords["survey"]]
        values[name] = values[name][0], values[name][1][:, :, kept]
    merged = Variables(values, derived.coords | own.coords | {"survey": problem.coords.get("survey", [])})
    return replace(posterior, problem=problem, variables=merged)


def each_site(posterior: Posterior, only: Collection[str] | None = None) -> Iterator[tuple[str, Posterior]]:
    """And last, unless `only` some are asked for, the tables that name none."""
    whole = posterior.problem
    assert isinstance(whole, SitesProblem)
    for place in only or [*whole.sites, *([COMMON] if whole.common else [])]:
        yield place, posterior_at(posterior, place)


def by_site(
    posterior: Posterior, table: Callable[[Posterior], pd.DataFrame], only: Collection[str] | None = None
) -> pd.DataFrame:
    """One table for each site, under one another. A site that has no such table is left out."""
    tables, errors = {}, []
    for place, own in each_site(posterior, only):
        try:
            tables[place] = table(own)
        except InputError as error:
            errors.append(error)
    if not tables:
        raise errors[0]
    stacked = pd.concat(tables, names=["site"])
    is_labelled = next(iter(tables.values())).index.names != [None]
    return stacked if is_labelled else stacked.reset_index("site").reset_index(drop=True)


def notes_by_site(posterior: Posterior, notes: Callable[[Posterior], list[str]]) -> list[str]:
    each = {place: notes(own) for place, own in each_site(posterior)}
    common = each.pop(COMMON, [])
    merged = merged_notes(each)
    return merged + [note for note in common if note not in merged]


def conditions(problem: SitesProblem, rows: Draws, view: str) -> dict[str, list[str]]:
    """As `wording.conditions`, for the rows of the whole fit or of its `view` of a sum."""
    if view != TOTAL:
        whole = conditions(problem, {at_site(name, view): x for name, x in rows.items()}, TOTAL)
        return {split_place(row, [view])[0]: texts for row, texts in whole.items()}
    places, found = {*problem.sites, *problem.sums, TOTAL}, dict[str, list[str]]()
    by_place: dict[str | None, Draws] = {}
    for row, values in rows.items():
        name, place = split_place(row, places)
        by_place.setdefault(place, {})[name] = values
    for place, own in by_place.items():
        each = wording.conditions(problem.sites.get(place or "", problem.typical), own)
        if place is not None and place not in problem.sites:
            growth = [name for name in own if name in ("lambda", "r", "s", "s_small_noise", "sigma2_e", "sigma2_d")]
            each = {name: [x for x in texts if x != "fixed"] for name, texts in each.items()}
            each |= {name: [*each.get(name, []), f"at the sites' shares of {problem.years[-1]}"] for name in growth}
        if place is None:
            each |= {name: ["common value"] for name in problem.plan.spreads if name in own}
            each |= {x.name: ["fixed"] for x in problem.named.stated if x.name.startswith(_BETWEEN) and not x.prior}
        found |= {at_site(name, place) if place else name: texts for name, texts in each.items() if texts}
    return {name: texts for name, texts in found.items() if name in rows}


def fit_text(title: str, problem: SitesProblem, summary: pd.DataFrame, diagnostics: Diagnostics) -> str:
    """What is common, the total, and of a few sites what is theirs."""
    last, shown = f"[{problem.years[-1]}]", list(problem.sites)[: _SITES_SHOWN * (len(problem.sites) <= _SITES_SHOWN)]
    theirs, places = {*problem.plan.own, *problem.plan.spreads}, {*problem.sites, *problem.sums}
    rows = [(row, *split_place(row, places)) for row in summary.index]
    common = wording.headline_rows(summary.loc[[row for row, _, place in rows if not place]], problem.years[-1])
    own = [
        row
        for row, name, place in rows
        if place in (*shown, *problem.sums) and (name in theirs or name in (f"N{last}", f"relative_N{last}"))
    ]
    notes = [note for note in diagnostics.notes if not note.removeprefix(WARNING).startswith('At "')]
    by_site = [note for note in diagnostics.warnings if note not in notes]
    if rest := len(diagnostics.notes) - len(notes) - len(by_site[:_SITES_SHOWN]):
        notes.append(f"The diagnostics have more notes on single sites ({rest}).")
    notes.append('The summary has each site\'s rows, as NAME@SITE, and fit.site("SITE") its other results.')
    brief = replace(diagnostics, notes=[*by_site[:_SITES_SHOWN], *notes])
    return wording.rows_text(title, problem.years, summary.loc[[*common.index, *own]], brief)
