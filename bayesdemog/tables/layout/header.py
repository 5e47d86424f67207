"""Finding the header and the rows among titles, comments and years that run across."""

import re
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

from bayesdemog import limits
from bayesdemog.errors import InputError
from bayesdemog.findings import Finding
from bayesdemog.tables.grid import cells
from bayesdemog.tables.grid.cells import Row, is_missing, label, parse_year
from bayesdemog.tables.grid.source import Grid
from bayesdemog.tables.layout.vocabulary import SYNONYMS, header_key, names_a_multiple, names_a_year

type Layout = Callable[[Grid, str, Mapping[str, Any]], tuple[list[Any], list[Row]]]  # finds the header and the rows

_PREFIXED_YEAR = re.compile(r"([^\W\d]+)[ .]?((?:18|19|20)\d\d)")
_ROW_NAME = re.compile(r"[A-Za-z]*\d+")


def _find_header(rows: list[Row], is_key: Callable[[Any], bool], of_years: bool, least: int) -> int | None:
    """The first row that names the key column and has a year or age of at `least` so much under it."""
    for i, (_, row) in enumerate(rows[:200]):
        for column, cell in enumerate(row):
            if is_key(cell) and sum(c != "" for c in row) > 1:
                below = [r[column : column + 2] for _, r in rows[i + 1 : i + 4] if not is_comment(r)]
                following = [r for _, r in rows[i + 1 : i + 2]]
                if any(is_key(c) and not least for r in following for c in r):
                    continue  # a title that mentions the year, just above the real header
                is_dated = bool(below) and all(1800 <= (parse_year(r[0]) or 0) <= 2100 for r in below if r)
                if (
                    of_years
                    and any(map(year_columns, (row, *(following if least else ()))))
                    and (least or not is_dated)
                ):
                    continue
                years = [year for r in below for c in r if (year := parse_year(c)) is not None]
                if not below or any(not least or year >= least for year in years):
                    return i
    return None


def _is_title(row: list[Any], following: list[Any]) -> bool:
    """It has one cell, or the row after it is all words too."""
    worded = [cell for cell in following if cell != ""]
    is_header = len(worded) > 1 and not any(cells.looks_numeric(c) or is_missing(c) or parse_year(c) for c in worded)
    return sum(cell != "" for cell in row) < 2 or (is_header and len(worded) >= sum(cell != "" for cell in row))


def year_columns(row: list[Any]) -> dict[int, int]:
    """The year at each place, if the row is a header whose years run across, as "1998" or "Count1998" do."""
    years = {at: year for at, cell in enumerate(row) if (year := parse_year(cell) or 0) >= 1000}
    prefixed = {at: found for at, cell in enumerate(row) if (found := _PREFIXED_YEAR.fullmatch(label(cell)))}
    if not years and len({found[1] for found in prefixed.values()}) == 1:
        years = {at: int(found[2]) for at, found in prefixed.items()}
    if len(years) < 2 or any(cells.looks_numeric(cell) for at, cell in enumerate(row) if at not in years):
        return {}
    # With words after them, only a run of years shows that this is no row of data.
    in_order = list(years.values()) in (sorted(years.values()), sorted(years.values(), reverse=True))
    is_run = len(years) > 2 and all(0 < abs(b - a) <= 25 for a, b in pairwise(years.values())) and in_order
    return years if is_run or all(cell == "" or at in years for at, cell in enumerate(row) if at > min(years)) else {}


def is_comment(row: list[Any]) -> bool:
    return str(row[0]).startswith("#") and not is_missing(row[0])


def _after(grid: Grid, header: list[Any], body: list[Row]) -> tuple[list[Any], list[Row]]:
    """Less a line of words, such as units, just under the header."""
    if len(body) < 2 or any(cells.looks_numeric(c) or parse_year(c) or (c and is_missing(c)) for c in body[0][1]):
        return header, body
    said = " ".join(filter(None, map(label, body[0][1])))
    text = f'{grid.place(body[0][0])}: "{said}" is taken for a remark on the headers, and is left out.'
    grid.notes.append(Finding.of(text, is_warning=names_a_multiple(said)))
    return header, body[1:]


def layout(grid: Grid, first_role: str, options: Mapping[str, Any]) -> tuple[list[Any], list[Row]]:
    named = options.get("columns", {}).get(first_role)
    rows = [(line, row) for line, row in grid.rows if any(cell != "" for cell in row)]
    if not rows:
        raise InputError(f"{grid.name} is empty.")
    wanted = {header_key(named)} if named else set(SYNONYMS[first_role].split())
    plain = [row for row in rows if not is_comment(row[1])]
    of_years = first_role == "year"
    searches = [(candidates, lambda cell: header_key(cell) in wanted, 0) for candidates in (plain, rows)]
    for candidates, is_key, least in [*searches, *([(plain, names_a_year, 1000)] if of_years and not named else [])]:
        if (at := _find_header(candidates, is_key, of_years, least)) is not None:
            header, body = candidates[at][1], [row for row in candidates[at + 1 :] if not is_comment(row[1])]
            return _after(grid, header, body) if of_years else (header, body)
    at = next((i for i, (a, b) in enumerate(pairwise([*plain, (0, [])])) if not _is_title(a[1], b[1])), 0)
    if at and len(plain[at - 1][1]) > 1 and plain[at - 1][1][0] == "" and cells.looks_numeric(plain[at][1][1]):
        at -= 1  # one named column beside an unnamed index
    for i, (_, row) in enumerate(plain[at : at + 10], start=at):
        if of_years and (years := year_columns(row)) and (len(years) < len(row) or len(plain) == i + 2):
            return row, plain[i + 1 :]
        if sum(map(cells.looks_numeric, row)) > 1:
            break
    return (plain or rows)[at][1], plain[at + 1 :]


def _without_stray_cells(grid: Grid, header: list[Any], body: list[Row]) -> tuple[list[Any], list[Row]]:
    """A workbook's cells cannot slip, so those to the right of its headers are jottings, unless they fill a column."""
    width = max((i + 1 for i, cell in enumerate(header) if cell != ""), default=0)
    stray = [line for line, row in body if any(cell != "" for cell in row[width:])]
    if sum(any(map(cells.looks_numeric, row[width : width + 1])) for _, row in body) > len(body) / 2:
        raise InputError(
            f"{grid.place(stray[0])}: column {width + 1} has numbers but no header. Give it one, or delete it."
        )
    if stray:
        grid.notes.append(f"{grid.place(stray[0])}: cells under no header, in {len(stray)} row(s), are left out.")
    return header[:width], [(line, row[:width]) for line, row in body]


def square(grid: Grid, header: list[Any], body: list[Row]) -> tuple[list[str], list[Row]]:
    """Rows as wide as the header. A cell that would be lost or shifted is an error."""
    numbered = body and all(len(row) == len(header) + 1 and _ROW_NAME.fullmatch(label(row[0])) for _, row in body)
    has_year = any(header_key(cell) in SYNONYMS["year"].split() for cell in header)
    if numbered and not (has_year and (parse_year(body[0][1][0]) or 0) >= 1000) and any(r[-1] != "" for _, r in body):
        header = ["", *header]  # R leaves its row names without a header
    if grid.is_sheet:
        header, body = _without_stray_cells(grid, header, body)
    width = len(header)
    if width * len(body) > limits.CELLS:
        raise InputError(f"{grid.name} has more than {limits.CELLS:,} cells, the limit.")
    # A short line shifts its cells, unless it is the last under months or years that are still to come.
    ends = width > 2 and (label(header[-1])[:3].casefold() == "dec" or year_columns(header))
    rows, unfinished = [], body[-1][0] if body and ends else None
    for line, row in body:
        if row[:width] == header or all(map(is_missing, row)):
            continue
        if any(cell != "" for cell in row[width:]) or (
            grid.delimiter == " " and len(row) < width and line != unfinished
        ):
            raise InputError(
                f"{grid.place(line)}: {len(row)} cells under {width} headers. Quote any cell that holds the "
                'separator, as in "1,200", write NA for a missing value, and start a comment line with #.'
            )
        rows.append((line, row[:width] + [""] * (width - len(row))))
    return [label(cell) for cell in header], rows
