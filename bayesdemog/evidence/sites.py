"""Reading the tables of several sites. Each site's rows are read and checked as those of one population are."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd

from bayesdemog.errors import InputError, quoted
from bayesdemog.evidence.kind import extent
from bayesdemog.evidence.registry import COVARIATES, MANAGEMENT, Study
from bayesdemog.findings import Finding, over_sites, warning
from bayesdemog.tables import covariates
from bayesdemog.tables.accounting.years import check_years
from bayesdemog.tables.census.counts import describe
from bayesdemog.tables.data import SITE, Data
from bayesdemog.tables.grid.cells import folded
from bayesdemog.tables.layout.table import Form
from bayesdemog.tables.management import management_form
from bayesdemog.tables.site_names import refuse_misspelt, sums_of_other_sites
from bayesdemog.tables.sites import COLUMNS, SiteTable

type Sources = Mapping[str, Mapping[str, Any]]


def forms_of(study: Study) -> dict[str, Form]:
    """By the keys of [data]."""
    forms = {e.source: e.form for e in study.evidence.values()}
    return forms | {name: management_form(name, ()) for name in MANAGEMENT} | {COVARIATES: covariates.FORM}


def main_source(study: Study, sources: Sources) -> str | None:
    """The table that says which populations there are."""
    declared = sorted((e for e in study.evidence.values() if e.section), key=lambda e: not e.counts_animals)
    in_turn = ("census", "individuals", *(e.source for e in (*declared, *study.evidence.values())))
    return next((name for name in in_turn if name in sources), None)


@contextmanager
def naming(site: str) -> Iterator[None]:
    """Errors within say which site they are about, if it has a name."""
    try:
        yield
    except InputError as error:
        raise (InputError(f'Site "{site}": {error}') if site else error) from None


def _stacked(by_site: Mapping[str, Data]) -> dict[str, pd.DataFrame]:
    frames: dict[str, list[pd.DataFrame]] = {}
    for site, data in by_site.items():
        for name, table in data.tables.items():
            frames.setdefault(name, []).append(table.assign(**{SITE: site}))
    tables = {name: pd.concat(own, ignore_index=True) for name, own in frames.items()}
    if COVARIATES in tables:
        yearly = tables[COVARIATES].drop(columns=SITE).groupby("year")
        if (yearly.nunique() <= 1).all(axis=None):  # one series, which a site that starts late shares whole
            tables[COVARIATES] = yearly.first().reset_index()
    return tables


def _one_unit(by_site: Mapping[str, Data]) -> str | None:
    reasons = {site: data.index_reason for site, data in by_site.items() if data.index_reason}
    if reasons and len(reasons) < len(by_site):
        site, animals = next(iter(reasons)), next(site for site in by_site if site not in reasons)
        raise InputError(
            f'The counts of "{site}" are read as an index, because {reasons[site]}, but those of "{animals}" as '
            "animals. Set index = true or index = false for the census."
        )
    return next(iter(reasons.values()), None)


def _refuse_without_sites(study: Study, name: str, by: str) -> None:
    if name in (*MANAGEMENT, "individuals") or any(
        e.counts_animals for e in study.evidence.values() if e.source == name
    ):
        raise InputError(
            f"data.{name} does not say which site each row is about, and numbers of animals belong to a site. Give it "
            f'a column "{by}". A count of all sites together cannot be fitted.'
        )


def _in_words(study: Study, data: Data, split: Mapping[str, SiteTable], by_site: Mapping[str, Data]) -> Iterator[str]:
    """A table's own account of itself is given for the first site, since all are read alike."""
    for name, table in data.tables.items():
        if SITE not in table or name == COVARIATES:
            continue
        evidence, sites = study.evidence.get(name), table[SITE].unique()
        source = split[evidence.source if evidence else name]
        where = f"{source.name}, {source.words}"
        listed = f"{len(sites)} site{'s' if len(sites) > 1 else ''} ({quoted(sites)})"
        if evidence and evidence.counts_animals:
            unit = "" if name == "census" else f'the survey "{name}"'
            yield f"{describe(table, where, data.index_reason, unit)} There are {listed}."
        else:
            what = f"{name} {source.words}, at {listed}"
            whole = extent(table, what) if "year" in table else f"{source.name}: {what}."
            own = [words for words in by_site[sites[0]].reading if words.startswith(source.name)]
            yield " ".join([whole, *(f'At "{sites[0]}":{words.partition(":")[2]}' for words in own if len(own) == 1)])
    if COVARIATES in data.tables:
        yield f"Covariates are {'by site' if SITE in data.tables[COVARIATES] else 'the same at all sites'}."


def sources_at(site: str, study: Study, sources: Sources, by: Sequence[str]) -> dict[str, Mapping[str, Any]]:
    """One site's part of each table that has one."""
    split = {name: SiteTable(source, name, forms_of(study)[name], by) for name, source in sources.items()}
    return {name: source for name, table in split.items() if (source := table.source_of(site))}


def read_sites(study: Study, sources: Sources, by: Sequence[str]) -> Data:
    if (main := main_source(study, sources)) is None:
        raise InputError('A model with [sites] needs a table that names them. Add census = "FILE" to [data].')
    forms, claimed = forms_of(study), set(map(folded, [*study.census.covariate_columns, *study.census.described]))
    counting, sites, notes = {e.source for e in study.evidence.values() if e.counts_animals}, list[str](), list[str]()
    split: dict[str, SiteTable] = {}
    for name in sorted(sources, key=lambda name: (name != main, name not in counting)):
        may_add = name == main or name in counting
        split[name] = table = SiteTable(sources[name], name, forms[name], by, sites, claimed, may_add)
        sites = [*sites, *(site for site in table.parts if site not in sites and table.source_of(site))]
        if not sites:
            raise InputError(f"{table.name} holds no site with data.")
    if empty := [site for site in split[main].parts if site not in sites]:
        notes.append(warning(f"{split[main].name} has no count for {quoted(empty)}, so the total is without them."))
    common = {name: sources[name] for name, table in split.items() if not table.parts}
    for name, table in split.items():
        notes += table.notes
        if name in common:
            _refuse_without_sites(study, name, "site" if COLUMNS in by else by[-1])
        elif absent := [site for site in sites if not table.source_of(site)]:
            text = f"{table.name} has nothing for {quoted(absent)}, and is fitted without them."
            notes.append(Finding.of(text, is_warning=name not in counting))
    by_site, everywhere = {}, {name: common.pop(name) for name in (COVARIATES,) if name in common}
    for site in sites:
        with naming(site):
            own = {name: source for name, table in split.items() if (source := table.source_of(site))}
            by_site[site] = study.read(own | everywhere, is_whole=False)
    counts = {k: x for k, x in _stacked(by_site).items() if k in study.evidence and study.evidence[k].counts_animals}
    for name, rows in counts.items():
        totals = [] if sources[study.evidence[name].source].get("subtotals") == "keep" else sums_of_other_sites(rows)
        for total in (total for total in totals if total in sites):
            notes.append(f'"{total}" is the sum of other sites, and is left out.')
            del by_site[sites.pop(sites.index(total))]
    if counts:
        refuse_misspelt(list(counts.values()))
    shared = study.without_covariates().read(common, is_whole=False)
    tables, options = (
        _stacked(by_site) | dict(shared.tables),
        {name: {key: value for key, value in source.items() if key != "path"} for name, source in sources.items()},
    )
    dated = {name: x.sort_values("year") for name, x in tables.items() if "year" in x and name != COVARIATES}
    notes += check_years(dated, options, [name for name, e in study.evidence.items() if e.counts_animals])
    listed = [data.first_listed_year for data in by_site.values() if data.first_listed_year is not None]
    data = Data(
        tables,
        min(listed, default=None),
        by_site[sites[0]].whole_population,
        (*notes, *over_sites({site: data.notes for site, data in by_site.items()}), *shared.notes),
        index_reason=_one_unit({site: data for site, data in by_site.items() if "census" in data.tables}),
        options=options,
        sites=tuple(sites),
    )
    of_all = [f"{words} It names no site, so it measures what is common to them." for words in shared.reading]
    return replace(data, reading=(*_in_words(study, data, split, by_site), *of_all))
