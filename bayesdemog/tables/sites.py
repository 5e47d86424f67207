"""A table of several sites, long or with a column for each, as one table for each site."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bayesdemog import limits
from bayesdemog.errors import InputError, quoted, section, suggestion
from bayesdemog.tables.accounting.subtotals import drop_margins
from bayesdemog.tables.grid.cells import folded, is_missing, label
from bayesdemog.tables.groups import part_of
from bayesdemog.tables.layout.roles import assign_roles
from bayesdemog.tables.layout.table import Form, Table
from bayesdemog.tables.layout.vocabulary import GROUPINGS, SUMS, header_key, names_a_remark, words
from bayesdemog.tables.marked.mark_file import is_mark_file
from bayesdemog.tables.table import select_rows, unlabelled_table

COLUMNS = "columns"  # in place of a column's name: each site has a column of its own
_BESIDE_THE_SITES = ("year", "class", "survey", "effort")


def _key(name: str) -> str:
    return name.casefold().replace(" ", "")


def _is_a_total(name: str) -> bool:
    return bool(words(name)) and set(words(name)) <= {*SUMS, "all", "sites", "colonies"}


def _refuse_variants(table: Table, names: Sequence[str], places: Sequence[str]) -> None:
    first: dict[str, str] = {}
    for name, place in zip(names, places, strict=True):
        if (other := first.setdefault(_key(name), name)) != name:
            raise InputError(
                f'{place}: the site "{name}" differs from "{other}" only in case or spacing. If they are one site, '
                "spell them alike; if not, rename one."
            )
    if len(first) > limits.SITES:
        raise InputError(f"{table.grid.name} has more than {limits.SITES:,} sites, the limit.")


def _long(table: Table, at: int) -> dict[str, Table]:
    table.roles["site"], table.options = at, {**table.options, "columns": {"site": table.header[at]}}
    names = table.labels("site")
    _refuse_variants(table, names, table.places())
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        rows.setdefault(name, []).append(row)
    kept = [c for c in range(len(table.header)) if c != at]
    return {name: part_of(table, own, kept) for name, own in rows.items()}


def _site_columns(table: Table) -> dict[int, int | None]:
    """Each with the column of its standard errors."""
    spare = [c for c in table.unexplained() if not names_a_remark(table.header[c]) and not table.column(c).is_worded]
    by_name = {folded(table.header[c]): c for c in spare}
    errors = {c: by_name.get(f"{folded(table.header[c])}se") for c in spare}
    return {c: se for c, se in errors.items() if c not in errors.values()}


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
        parts[table.header[at]] = part = part_of(table, range(len(table.rows)), [*rest, *own])
        part.header[len(rest) :] = ["count", "se"][: len(own)]
    return parts


class SiteTable:
    """`parts` has a table for each site. It is empty if the table names none, and so is about them all.

    `known` has the sites of the main table, unless this is that one. `claimed` has the folded headers of covariates.
    """

    def __init__(
        self, source: Mapping[str, Any], what: str, form: Form, by: str, known: Sequence[str], claimed: Collection[str]
    ) -> None:
        self.source, self.what, self.notes = source, what, list[str]()
        self.parts: dict[str, Table] = {}
        self.words = ""  # how the sites were found
        if is_mark_file(source.get("path")):
            if not known:
                raise InputError(f"data.{what} is a MARK file, which has no column for the site. Save it as a table.")
            return
        self._table = table = unlabelled_table(source, what, form)
        table.what, table.options, table.claimed = what, source, frozenset(claimed)
        table.settled = set(table.ignored())
        select_rows(table, section(source.get("select"), f"data.{what}.select"))
        self.name, parts = table.grid.name, self._split(form, by, known)
        for name in [name for name in parts if _is_a_total(name)]:
            self.notes.append(f'{self.name}: "{name}" is taken for a total of the sites, and is left out.')
            del parts[name]
        self.parts = {self._matched(name, known): part for name, part in parts.items()}

    def _split(self, form: Form, by: str, known: Sequence[str]) -> dict[str, Table]:
        table, wanted = self._table, folded("site" if by == COLUMNS else by)
        named = [c for c, x in enumerate(table.header) if wanted in (folded(x), header_key(x))]
        if named or (by != COLUMNS and not known):
            at = named[0] if named else self._find(by)
            self.words = f'by "{table.header[at]}"'
            return _long(table, at)
        if "count" in form.roles:
            table.form, stated = Form(_BESIDE_THE_SITES), section(self.source.get("columns"), "columns")
            assign_roles(table, {role: header for role, header in stated.items() if role in _BESIDE_THE_SITES})
            columns = _site_columns(table)
            if not known:
                self._refuse_a_long_table(columns)
            if not known or {folded(table.header[c]) for c in columns} & set(map(folded, known)):
                self.words = "a column for each site"
                return _wide(table, columns)
        for column in map(table.column, table.spare()):
            if column.is_worded and set(map(_key, column.levels)) & set(map(_key, known)):
                raise InputError(
                    f'{table.grid.name}: "{column.header}" seems to name the sites, which are read from a column '
                    f'"{"site" if by == COLUMNS else by}". Rename it, or set ignore = ["{column.header}"] if the '
                    "table is about all sites together."
                )
        return {}

    def _find(self, by: str) -> int:
        try:
            return self._table.find(by, "sites.by")
        except InputError as error:
            raise InputError(f'{error} If each site has a column of its own, set by = "{COLUMNS}".') from None

    def _refuse_a_long_table(self, columns: Collection[int]) -> None:
        table = self._table
        for header in (table.header[c] for c in table.spare() if header_key(table.header[c]) in GROUPINGS):
            if len(table.column(table.header.index(header)).levels) > 1:
                raise InputError(
                    f'{table.grid.name} has a column "{header}". If it names the site, set by = "{header}".'
                )
        if not columns:
            raise InputError(f"{table.grid.name} has no columns of counts. Its columns are {quoted(table.header)}.")

    def _matched(self, name: str, known: Sequence[str]) -> str:
        if not known or name in known:
            return name
        near = [x for x in known if _key(x) == _key(name)] or [x for x in known if folded(x) == folded(name)]
        if len(near) != 1 or folded(name).isdigit():
            raise InputError(
                f'{self.name} has the site "{name}", which the main table of counts lacks. {suggestion(name, known)} '
                "Spell it as there, or leave it out with select or ignore."
            )
        self.notes.append(f'{self.name}: "{name}" is taken for the site "{near[0]}".')
        return near[0]

    def source_of(self, site: str) -> Mapping[str, Any] | None:
        """None if that site has no values here."""
        if (part := self.parts.get(site)) is None:
            return None
        counts = [c for c, header in enumerate(part.header) if header_key(header) == "count"]
        if counts and all(is_missing(cell) for cell in part.cells(counts[0])):
            return None
        headers = set(map(folded, part.header))
        ignored = [x for x in self._table.listed("ignore") if folded(label(x)) in headers]
        ignored += [x for x in section(self.source.get("select"), "select") if folded(x) in headers]
        kept = {key: value for key, value in self.source.items() if key not in ("select", "ignore")}
        return kept | {"path": replace(part), "ignore": ignored}
