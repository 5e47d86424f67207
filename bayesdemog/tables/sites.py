"""A table of several sites, long or with a column for each, as one table for each site."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesdemog import limits
from bayesdemog.errors import InputError, quoted, section, suggestion
from bayesdemog.tables.accounting.subtotals import drop_margins
from bayesdemog.tables.census.columns import is_unlike_counts
from bayesdemog.tables.grid.cells import folded, label, without_case_or_spaces
from bayesdemog.tables.groups import split_by
from bayesdemog.tables.layout.column import Column
from bayesdemog.tables.layout.roles import assign_roles
from bayesdemog.tables.layout.table import Form, Table
from bayesdemog.tables.layout.vocabulary import (
    GROUPINGS,
    SUMS,
    SYNONYMS,
    header_key,
    is_only_a_measurement,
    is_only_a_remark,
    names_an_index,
    words,
)
from bayesdemog.tables.marked.mark_file import is_mark_file
from bayesdemog.tables.marked.occasions import numbered
from bayesdemog.tables.table import unlabelled_table

COLUMNS = "columns"  # in place of a column's name: each site has a column of its own
_BESIDE_THE_SITES = ("year", "class", "survey", "effort")


def _is_a_total(name: str) -> bool:
    return bool(words(name)) and set(words(name)) <= {*SUMS, "all", "sites", "colonies", "mean", "average"}


def _refuse_variants(table: Table, names: Sequence[str], places: Sequence[str]) -> None:
    first: dict[str, str] = {}
    for name, place in zip(names, places, strict=True):
        if (other := first.setdefault(without_case_or_spaces(name), name)) != name:
            raise InputError(
                f'{place}: the site "{name}" differs from "{other}" only in case or spacing. If they are one site, '
                "spell them alike; if not, rename one."
            )
    if len(first) > limits.SITES:
        raise InputError(f"{table.grid.name} has more than {limits.SITES:,} sites, the limit.")


def _site_columns(table: Table) -> dict[int, int | None]:
    """Each with the column of its standard errors. Words, and remarks in a few small codes, are no sites."""

    def is_remark(column: Column) -> bool:
        in_words = len(column.known) < np.sum(column.labels != "") / 2
        return in_words or (is_only_a_remark(column.header) and column.known.max(initial=0) < 10)

    spare = [c for c in table.unexplained() if not is_remark(table.column(c))]
    by_name = {folded(table.header[c]): c for c in spare}
    errors = {c: by_name.get(f"{folded(table.header[c])}se") for c in spare}
    return {c: se for c, se in errors.items() if c not in errors.values()}


def _refuse_doubtful_columns(table: Table, columns: Mapping[int, int | None]) -> None:
    years = table.column(table.roles["year"]).years if "year" in table.roles else np.nan

    def is_odd(column: Column) -> bool:
        is_an_index = names_an_index(column.header) and len(words(column.header)) == 1
        apart = (column.values - years)[~np.isnan(column.values - years)]
        return is_only_a_measurement(column.header) or is_an_index or (len(apart) > 5 and np.ptp(apart) == 0)

    odd = [c for c in columns if is_odd(table.column(c)) or is_unlike_counts(table, c, columns)]
    for header in (table.header[c] for c in odd if len(odd) < len(columns)):
        table.doubt(
            f'"{header}" does not look like the counts of a site. Leave it out with ignore = ["{header}"], or if it is '
            'one, give the table a row for each site and year, or a name such as "Site 1".'
        )
    for site, se in ((table.column(c), table.column(x)) for c, x in columns.items() if x and None in columns.values()):
        if se.is_whole and not se.header.endswith("_se"):
            table.doubt(
                f'"{se.header}" could be a site, or the standard errors of "{site.header}". Rename it: '
                f'"{site.header} south-east" is a site, and "{site.header}_se" its errors.'
            )


def _wide(table: Table, columns: Mapping[int, int | None]) -> dict[str, Table]:
    names = [table.header[c] for c in columns]
    if "" in names or len(set(names)) < len(names):
        raise InputError(f"{table.grid.name}: a column has no header, or the same one as another. Name each site once.")
    _refuse_variants(table, names, [table.grid.name] * len(names))
    rest = [c for c in range(len(table.header)) if c not in {*columns, *columns.values()}]
    drop_margins(table, list(columns))
    parts = {}
    for at, se in columns.items():
        own = [at] if se is None else [at, se]
        parts[table.header[at]] = part = table.part(table.rows, [*rest, *own])
        part.header[len(rest) :] = ["count", "se"][: len(own)]
    return parts


def _find(table: Table, name: str) -> int:
    """A first column of names may have lost its header."""
    try:
        return table.find(name, "sites.by")
    except InputError as error:
        worded = [c for c in range(len(table.header)) if table.column(c).is_worded and not table.column(c).holds_years]
        if len(worded) == 1 and not table.header[worded[0]]:
            return worded[0]
        raise InputError(f'{error} If each site has a column of its own, set by = "{COLUMNS}".') from None


class SiteTable:
    """`parts` has a table for each site. It is empty if the table names none, and so is about them all.

    `known` has the sites of the tables of counts before it, to which it `may_add`. `claimed` has the folded headers of
    covariates.
    """

    def __init__(
        self,
        source: Mapping[str, Any],
        what: str,
        form: Form,
        by: Sequence[str],
        known: Sequence[str] = (),
        claimed: Collection[str] = (),
        may_add: bool = False,
    ) -> None:
        self.source, self.what, self.notes, self._may_add = source, what, list[str](), may_add
        self.parts: dict[str, Table] = {}
        self.words = ""  # how the sites were found
        if is_mark_file(source.get("path")):
            if not known:
                raise InputError(f"data.{what} is a MARK file, which has no column for the site. Save it as a table.")
            return
        self._table = table = unlabelled_table(source, what, form)
        table.claimed, self._are_counts = frozenset(claimed), "count" in form.roles
        table.settled = {c for c, x in enumerate(table.header) if x in {*table.set_aside, *(table.selected or ())}}
        self.name, parts = table.grid.name, self._split(list(by), known)
        for name in [name for name in parts if _is_a_total(name)]:
            self.notes.append(f'{self.name}: "{name}" is taken for a total of the sites, and is left out.')
            del parts[name]
        self.parts = {self._matched(name, known): part for name, part in parts.items()}

    def _split(self, by: list[str], known: Sequence[str]) -> dict[str, Table]:
        table, is_wide = self._table, by == [COLUMNS]
        headers = {*map(folded, table.header), *map(header_key, table.header)}
        is_named = headers.issuperset(map(folded, by))
        by = ["site"] if is_wide or (len(by) > 1 and not is_named and "site" in headers) else by
        if headers.issuperset(map(folded, by)) or not (is_wide or known):
            columns = [_find(table, name) for name in by]
            self.words, parts = (
                f"by {quoted(table.header[c] or 'its first column' for c in columns)}",
                split_by(table, columns, "site"),
            )
            _refuse_variants(table, list(parts), [x.place(0) if x.rows else table.grid.name for x in parts.values()])
            return parts
        if self._are_counts:
            table.form, stated = Form(_BESIDE_THE_SITES), section(self.source.get("columns"), "columns")
            assign_roles(table, {role: header for role, header in stated.items() if role in _BESIDE_THE_SITES})
            sites = _site_columns(table)
            if not known:
                self._refuse_a_long_table(sites)
            if not known or {folded(table.header[c]) for c in sites} & set(map(folded, known)):
                self.words = "a column for each site"
                _refuse_doubtful_columns(table, sites)
                return _wide(table, sites)
        for column in map(table.column, table.spare()):
            if (
                column.is_worded
                and not numbered(column.header)
                and set(map(without_case_or_spaces, column.levels)) & set(map(without_case_or_spaces, known))
            ):
                raise InputError(
                    f'{table.grid.name}: "{column.header}" seems to name the sites, which are read from a column '
                    f'{quoted(by)}. Rename it, or set ignore = ["{column.header}"] if the table is about all sites '
                    "together."
                )
        return {}

    def _refuse_a_long_table(self, columns: Collection[int]) -> None:
        table = self._table
        for header in (table.header[c] for c in table.spare() if header_key(table.header[c]) in GROUPINGS):
            if len(table.column(table.header.index(header)).levels) > 1:
                table.doubt(f'it has a column "{header}". If it names the site, set by = "{header}".')
        if table.row_labels is not None and "count" in table.header:
            table.doubt(f'its years run across. If its rows are sites, set by = "{table.row_labels or "site"}".')
        if not columns:
            raise InputError(f"{table.grid.name} has no columns of counts. Its columns are {quoted(table.header)}.")

    def _matched(self, name: str, known: Sequence[str]) -> str:
        if not known or name in known:
            return name
        near = [x for x in known if without_case_or_spaces(x) == without_case_or_spaces(name)] or [
            x for x in known if folded(x) == folded(name)
        ]
        if self._may_add and not near and not (name.isdigit() and int(name) in {int(x) for x in known if x.isdigit()}):
            return name
        if len(near) != 1 or folded(name).isdigit():
            raise InputError(
                f'{self.name} has the site "{name}", which the tables of counts lack. {suggestion(name, known)} '
                "Spell it as there, or leave it out with select or ignore."
            )
        self.notes.append(f'{self.name}: "{name}" is taken for the site "{near[0]}".')
        return near[0]

    def source_of(self, site: str) -> Mapping[str, Any] | None:
        """None if that site has no values here."""
        if (part := self.parts.get(site)) is None:
            return None
        part = replace(part, options=self.source)
        stated = map(label, np.atleast_1d(self.source.get("columns", {}).get("count", [])).tolist())
        named = {*map(header_key, stated)} or set(SYNONYMS["count"].split())
        counts = [c for c, header in enumerate(part.header) if header_key(header) in named and self._are_counts]
        if counts and not any(part.column(c).levels for c in counts) and not (part.unlisted and not part.rows):
            return None
        return {**self.source, "path": part}
