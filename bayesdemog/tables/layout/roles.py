"""Which column is the year, the class and each number: as stated, else by its header, else by what it holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesdemog.errors import InputError, quoted
from bayesdemog.tables.grid.cells import folded
from bayesdemog.tables.layout.table import Table
from bayesdemog.tables.layout.vocabulary import GROUPINGS, SYNONYMS, header_key, names_a_year

_PERHAPS_NOT_THE_YEAR = ("season", "date", "surveydate", "time")


def _suits(table: Table, role: str, at: int) -> bool:
    """A "season" may be spring, and a "rate" may be a rate's name."""
    if role == "year":
        return not np.isnan(table.column(at).years).all()
    return role not in table.form.measures or len(table.column(at).known) > 0


def _by_header(table: Table, role: str) -> int | None:
    free = {c: header_key(h) for c, h in enumerate(table.header) if c not in {*table.roles.values(), *table.settled}}
    matches = [
        [c for c, key in free.items() if key == synonym and not (key in GROUPINGS and table.column(c).is_worded)]
        for synonym in SYNONYMS[role].split()
    ]
    suitable = [found for found in matches if any(_suits(table, role, c) for c in found)]
    found = next(filter(None, [*suitable, *matches]), [])
    if len(found) > 1:
        raise InputError(
            f"{table.grid.name} has several {role} columns: {quoted(table.header[c] for c in found)}. "
            f'Rename them, or choose with columns = {{ {role} = "..." }}.'
        )
    return found[0] if found else None


def _find_year(table: Table) -> None:
    """A header such as SampleYear, or none at all, over a column of years."""
    at = table.roles.get("year")
    if at is not None and (header_key(table.header[at]) not in _PERHAPS_NOT_THE_YEAR or "year_starts" in table.options):
        return
    free = [c for c in range(len(table.header)) if c not in {*table.roles.values(), *table.settled}]
    dated = [c for c in free if names_a_year(table.header[c]) and table.column(c).holds_years]
    if at is None and not dated and 0 in free and not table.header[0] and np.mean(table.column(0).years >= 1000) > 0.5:
        dated = [0]
    if at is not None and _suits(table, "year", at):
        dated = [at, *dated] if table.column(at).holds_years else [at]
    for other in dated[1:]:
        if not np.array_equal(table.column(dated[0]).years, table.column(other).years, equal_nan=True):
            first, second = table.header[dated[0]], table.header[other]
            table.doubt(
                f'either "{first}" or "{second}" could be the year, and they disagree. Choose with columns = '
                f'{{ year = "{second}" }} or columns = {{ year = "{first}" }} (check: --column year={second}).'
            )
    if dated:
        table.roles["year"] = dated[0]


def _find_class(table: Table) -> None:
    """What labels rows whose years ran across; or under any header, a column of nothing but the model's own labels."""
    known = {folded(name) for name in table.classes if not name.isdigit()}
    for at in (at for at, header in enumerate(table.header) if header == table.row_labels):
        if (
            not table.classes
            or table.row_labels not in (table.selected or ())
            or known & set(map(folded, table.column(at).levels))
        ):
            table.roles["class"] = at
            return
    for column in table.spare() if len(known) > 1 else ():
        labels = set(table.column(column).labels)
        if 1 < len(labels) <= 2 * len(known) and known.issuperset(map(folded, labels)):
            table.roles["class"] = column
            table.note(f'"{table.header[column]}" is read as the class.')
            return


def assign_roles(table: Table, named: Mapping[str, Any]) -> None:
    table.roles = {role: table.find(str(name), f"columns.{role}") for role, name in named.items()}
    for role in table.form.roles:
        if role not in table.roles and (found := _by_header(table, role)) is not None:
            table.roles[role] = found
    if "year" in table.form.roles and "year" not in named and table.rows:
        _find_year(table)
    if "class" in table.form.roles and "class" not in table.roles:
        _find_class(table)
