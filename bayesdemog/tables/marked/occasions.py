"""Which columns are occasions, and in which years."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesdemog import limits
from bayesdemog.errors import InputError, quoted, whole
from bayesdemog.expression import Array
from bayesdemog.tables.grid.cells import Row, folded, label, parse_year
from bayesdemog.tables.grid.source import Grid
from bayesdemog.tables.layout.header import is_comment
from bayesdemog.tables.layout.table import Table
from bayesdemog.tables.layout.vocabulary import SYNONYMS, header_key
from bayesdemog.tables.layout.years import read_years

type Family = dict[int, int]  # each column's number

_NUMBERED = re.compile(r"([^\W\d]{0,12})[ ._]?(\d{1,4})")
_PLAIN_STEMS = "x y yr year t v o occ occasion ch c cap capt caught capture seen enc det obs sight resight recap"


def numbered(header: Any) -> tuple[str, int] | None:
    """The stem and number of "1981", "X1981", "1981/82", "t3" or E-SURGE's "H:O3"."""
    if (year := parse_year(header)) is not None and year >= 1000:
        return "", year
    found = re.fullmatch(r"(H):\D*(\d{1,4})", label(header)) or _NUMBERED.fullmatch(label(header))
    return (found[1], int(found[2])) if found else None


def _bare_histories(grid: Grid, rows: list[Row]) -> list[Any] | None:
    """A header for rows that are all histories: a string each, or a digit in each cell."""
    written = [list(map(label, row)) for _, row in rows]
    if all(len(row) == 1 and re.fullmatch(r"[\d.]{2,}", row[0]) for row in written):
        return ["ch"]
    if (
        not all(re.fullmatch(r"[\d.]", cell) for row in written for cell in row)
        or len(set(written[0])) == len(written[0]) > 2
    ):
        return None
    for last in range(1, min(max(len(written[0]) - 1, 2), len(written) // 10 + 2)):
        if all(row[-last:].count("0") == last - 1 for row in written):
            what = f"just one of the last {last} columns is always" if last > 1 else "the last column is always"
            raise InputError(
                f"{grid.name}: {what} above 0, so it may be a frequency. Name the columns, as in header = "
                '[2003, 2004, 2005, "freq"].'
            )
    return [f"t{k + 1}" for k in range(len(written[0]))]


def marked_layout(grid: Grid, first_role: str, options: Mapping[str, Any]) -> tuple[list[Any], list[Row]]:
    """The header is the first row that names a history or the animal, or two occasions."""
    rows = [(line, row) for line, row in grid.rows if any(cell != "" for cell in row) and not is_comment(row)]
    named = options.get("columns", {})
    if rows and {"first_year", "occasions"} & set(options) and (header := _bare_histories(grid, rows)):
        return header, rows
    wanted = {header_key(named[role]) for role in ("history", "id") if role in named} or set(
        SYNONYMS["history"].split()
    )
    for at, (_, row) in enumerate(rows[:200]):
        occasions = list(filter(None, map(numbered, row)))
        is_a_history = len(occasions) > 3 and sum(x in (("", 0), ("", 1)) for x in occasions) > 2
        is_a_capture = len(occasions) == 2 and occasions[0][0] != occasions[1][0]  # a ring's number and a date
        if wanted.intersection(map(header_key, row)) or (
            len(set(occasions)) > 1 and not (is_a_history or is_a_capture)
        ):
            return row, rows[at + 1 :]
    raise InputError(
        f'{grid.name} has no header that names its occasions. Give a column for each year, a column "ch" of strings '
        'such as 0110 (or name it with columns = { history = "..." }), or a MARK file whose name ends in .inp. For a '
        'row for each capture, set columns = { id = "...", year = "..." }; for histories with no header, first_year.'
    )


def _could_be_encounters(table: Table, family: Family, codes: Sequence[str]) -> bool:
    """A yearly covariate has other values, or is the same for all, or only ever rises, or is empty for many."""
    if codes:
        return not {text for c in family for text in table.column(c).levels}.isdisjoint(codes)
    values = np.nan_to_num(np.column_stack([table.column(c).values for c in sorted(family, key=family.__getitem__)]))
    varies = np.ptp(values, axis=0).any() and (np.diff(values) < 0).any()
    return bool(varies and np.isin(values, (0, 1, 2)).all() and values.any(axis=1).mean() > 0.8)


def _chosen(table: Table, families: dict[str, Family], codes: Sequence[str]) -> Family:
    if (stated := table.options.get("prefix")) is not None:
        for stem, family in families.items():
            if folded(stem) == folded(stated):
                return family
        raise InputError(
            f'data.{table.what}.prefix: no columns are "{stated}" and a number. Known: {quoted(families)}.'
        )
    longest = max(map(len, families.values()))
    rivals = {stem: family for stem, family in families.items() if len(family) > longest / 2}
    if len(rivals) > 1:
        possible = {stem: x for stem, x in families.items() if len(x) > 2 and _could_be_encounters(table, x, codes)}
        plain = {stem: x for stem, x in possible.items() if not stem or folded(stem) in _PLAIN_STEMS.split()}
        if len(plain or possible) != 1:
            sets = " or ".join(f'"{table.header[min(x)]}" to "{table.header[max(x)]}"' for x in rivals.values())
            options = " or ".join(f'prefix = "{stem}"' for stem in rivals)
            table.doubt(f"the encounters could be {sets}. Choose by what stands before the number: {options}.")
        rivals = plain or possible
        columns = next(iter(rivals.values()))
        table.note(
            f'the encounters are "{table.header[min(columns)]}" to "{table.header[max(columns)]}"; see `prefix`.'
        )
    return next(iter(rivals.values()))


def _refuse_misnamed_ends(table: Table, columns: Family, codes: Sequence[str]) -> None:
    """A column of codes next to the years, which names one more, or has the captures of the animals that have none."""
    own = map(table.column, columns)
    unseen = ~np.any([np.isin(x.labels, codes) if codes else x.values > 0 for x in own], axis=0)
    beyond = {str(min(columns.values()) - 1), str(max(columns.values()) + 1)}
    for at in (c for c in (min(columns) - 1, max(columns) + 1) if c in table.spare()):
        column = table.column(at)
        if not {"0"} < set(column.levels) <= {"0", *(codes or ["1"])} or numbered(column.header):
            continue
        met = ~np.isin(column.labels, ("", "0"))
        if beyond.intersection(re.findall(r"\d{4}", column.header)) or (
            unseen.sum() >= 5 and np.all(met[unseen]) and np.mean(met) < 0.5
        ):
            table.doubt(
                f'the column "{column.header}" looks like one more occasion. Head it as the others are, or '
                f'leave it out with ignore = ["{column.header}"].'
            )


def occasion_columns(table: Table, codes: Sequence[str]) -> Family:
    """One family of numbered headers, in the order of their numbers. They are marked as settled.

    `codes` are those of the encounters, if the model states any.
    """
    families: dict[str, Family] = {}
    for column, header in enumerate(table.header):
        if column not in {*table.settled, *table.roles.values()} and (found := numbered(header)):
            families.setdefault(found[0], {})[column] = found[1]
    if not (families := {stem: family for stem, family in families.items() if len(family) > 1}):
        raise InputError(f"{table.grid.name} needs a column for each of at least two years.")
    columns = _chosen(table, families, codes)
    others = {*table.settled, *table.roles.values(), *(c for x in families.values() if len(x) > 2 for c in x), *columns}
    if inside := [table.header[c] for c in range(min(columns), max(columns)) if c not in others]:
        table.doubt(
            f"{quoted(inside)} stands among the years but is none. Correct it, or leave it out with "
            f"ignore = [{quoted(inside, len(inside))}]."
        )
    table.settled |= set(columns)
    _refuse_misnamed_ends(table, columns, codes)
    if "occasions" in table.options:
        return columns
    columns = dict(sorted(columns.items(), key=lambda item: item[1]))
    numbers = list(columns.values())
    for column, before, now in zip(list(columns)[1:], numbers, numbers[1:], strict=False):
        if now == before or now - before > limits.GAP_YEARS:
            visits = f" If they are visits within years, join them with occasions = {numbers}." if now == before else ""
            table.doubt(
                f'the years do not line up, since the column "{table.header[column]}" follows {before}. Give each year '
                f"one column.{visits if columns == dict(sorted(columns.items())) else ''}"
            )
    return columns


def stated_occasions(table: Table, number: int) -> Array:
    """The option `occasions`: the year or date of each of `number` occasions, as years."""
    where, given = f"data.{table.what}.occasions", table.listed("occasions")
    years = [parse_year(x) if isinstance(x, str | int) else None for x in given]
    if len(years) != number or not all(year is not None and 0 <= year <= limits.LAST_YEAR for year in years):
        raise InputError(f'{where} needs a year, or a date such as "1998-05-31", for each of the {number} occasions.')
    if np.any(np.diff(np.array(years)) < 0):
        raise InputError(f"{where} must be in the order of time, as the history is.")
    if table.options.get("first_year", years[0]) != years[0]:
        raise InputError(f"{where} starts in {years[0]}, and first_year says otherwise. Remove first_year.")
    listed = Table(table.grid, ["occasions"], [(table.rows[0][0], [x]) for x in given], None, roles={"year": 0})
    listed.what, listed.options = table.what, table.options
    return read_years(listed)


def dated(table: Table, numbers: Array, first: int | None = None) -> Array:
    """Occasions as years. The option `first_year` is the year of the occasion `first`, by default the first of them."""
    first = int(numbers[0]) if first is None else first
    if np.ptp(numbers) >= limits.YEARS:
        table.doubt(f"its occasions span {np.ptp(numbers) + 1:,} years, past the limit of {limits.YEARS:,}.")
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
            f'{table.what} = {{ path = "...", first_year = 1981 }}, or each with occasions = [...].'
        )
