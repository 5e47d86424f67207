"""Which columns are occasions, and in which years."""

import re
from typing import Any

import numpy as np

from bayesdemog import limits
from bayesdemog.errors import InputError, quoted, whole
from bayesdemog.expression import Array
from bayesdemog.tables.cells import label, parse_year
from bayesdemog.tables.grid import Grid, Row
from bayesdemog.tables.layout import SYNONYMS, header_key, is_comment
from bayesdemog.tables.table import Table

_NUMBERED = re.compile(r"([^\W\d]{0,12})[ ._]?(\d{1,4})")


def _numbered(header: Any) -> tuple[str, int] | None:
    """The stem and number of "1981", "X1981", "1981/82" or "t3"."""
    if (year := parse_year(header)) is not None and year >= 1000:
        return "", year
    found = _NUMBERED.fullmatch(label(header))
    return (found[1], int(found[2])) if found else None


def marked_layout(grid: Grid, first_role: str, named: str | None) -> tuple[list[Any], list[Row]]:
    """The header is the first row that names a history, or two occasions."""
    rows = [(line, row) for line, row in grid.rows if any(cell != "" for cell in row) and not is_comment(row)]
    wanted = {header_key(named)} if named else set(SYNONYMS["history"].split())
    for at, (_, row) in enumerate(rows[:200]):
        if wanted.intersection(map(header_key, row)) or len(set(filter(None, map(_numbered, row)))) > 1:
            return row, rows[at + 1 :]
    raise InputError(
        f'{grid.name} has no header that names its occasions. Give a column for each year, a column "ch" of strings '
        'such as 0110 (or name it with columns = { history = "..." }), or a MARK file whose name ends in .inp.'
    )


def occasion_columns(table: Table) -> dict[int, int]:
    """The largest family of numbered headers, as each column's number. They are marked as used."""
    families: dict[str, dict[int, int]] = {}
    for column, header in enumerate(table.header):
        if column not in {*table.selected, *table.roles.values()} and (found := _numbered(header)):
            families.setdefault(found[0], {})[column] = found[1]
    columns = max(families.values(), key=len, default={})
    if len(columns) < 2:
        raise InputError(f"{table.grid.name} needs a column for each of at least two years.")
    numbers = list(columns.values())
    for column, before, now in zip(list(columns)[1:], numbers, numbers[1:], strict=False):
        if now <= before or now - before > limits.GAP_YEARS:
            raise InputError(
                f'{table.grid.name}: the years do not line up, since the column "{table.header[column]}" follows '
                f"{before}. Give each year one column, in order; join the visits of one year."
            )
    inside = [table.header[c] for c in range(min(columns), max(columns)) if c not in {*columns, *table.selected}]
    if inside:
        raise InputError(
            f"{table.grid.name}: {quoted(inside)} stands among the years but is none. Correct it, or leave it out with "
            "ignore = [...]."
        )
    table.selected |= set(columns)
    return columns


def dated(table: Table, numbers: Array, first: int | None = None) -> Array:
    """Occasions as years. The option `first_year` is the year of the occasion `first`, by default the first of them."""
    first = int(numbers[0]) if first is None else first
    if "first_year" not in table.options:
        return numbers
    stated = whole(table.options["first_year"], f"data.{table.what}.first_year", 0, limits.LAST_YEAR - np.ptp(numbers))
    if first >= 1000 and stated != first:
        raise InputError(
            f"data.{table.what}.first_year is {stated}, but {table.grid.name} has its own years, from {first}."
        )
    return numbers + stated - first


def need_first_year(table: Table) -> None:
    if "first_year" not in table.options:
        raise InputError(
            f"{table.grid.name} does not say which years its occasions are. Date the first, as in "
            f'{table.what} = {{ path = "...", first_year = 1981 }}.'
        )
