"""The year of each row."""

import datetime
import re
from itertools import pairwise

import numpy as np

from bayesdemog import limits
from bayesdemog.errors import InputError, whole
from bayesdemog.expression import Array
from bayesdemog.tables.grid.cells import label, parse_year, season_year
from bayesdemog.tables.layout.seasons import MONTHS, possible_months, season_start
from bayesdemog.tables.layout.table import Table
from bayesdemog.tables.layout.vocabulary import header_key


def read_years(table: Table) -> Array:
    column = table.cells(table.roles["year"])
    parsed = {cell: parse_year(cell) for cell in set(column)}
    for row, cell in enumerate(column):
        year = parsed[cell]
        if year is None or not 0 <= year <= limits.LAST_YEAR:
            table.fail(
                row,
                f'"{cell}" is not a year. Give every row a year up to {limits.LAST_YEAR}, as 1998, 1998/99 '
                "or a date with a four-digit year, and start a comment line with #.",
            )
    years = _by_season(table, np.array([parsed[cell] for cell in column], dtype=int))
    distinct = np.unique(years)
    if len(years) and (distinct[0] > datetime.date.today().year or np.any(np.diff(distinct) > 30)):
        table.refuse(
            [label(cell).count("/") == 1 and not re.search(r"\d{4}", label(cell)) for cell in column],
            "two digits are read as 1950 to 2049, which does not suit these seasons. Write them in full, as 1948/49.",
        )
    for before, after in pairwise(distinct):
        if after - before > limits.GAP_YEARS or (distinct[-1] < 100 and after - before > 50):
            odd = after if (years >= after).sum() <= (years <= before).sum() else before
            table.fail(
                int(np.argmax(years == odd)),
                f"the year {odd} leaves a gap from {before} to {after}. Is it mistyped? Write years in "
                f"full; a gap may be at most {limits.GAP_YEARS} years.",
            )
    if len(years) and np.ptp(years) >= limits.YEARS:
        raise InputError(f"{table.grid.name} spans more than {limits.YEARS:,} years, the limit.")
    return years


def _months_beside(table: Table) -> list[Array]:
    """Of the first column of dates or months that has any."""
    for column, key in enumerate(map(header_key, table.header)):
        if key in ("month", "date", "surveydate") and (
            readings := possible_months(table.cells(column), bare_numbers=key == "month")
        ):
            return readings
    return []


def read_months(table: Table) -> list[Array]:
    """Each possible reading: of dates in the year column, or else of a column beside it."""
    written = table.cells(table.roles["year"])
    return ([] if all(map(season_year, set(written))) else possible_months(written)) or _months_beside(table)


def _by_season(table: Table, years: Array) -> Array:
    if all(map(season_year, set(written := table.cells(table.roles["year"])))):  # such a label is a year already
        return years
    dated = possible_months(written)
    readings = dated or _months_beside(table)
    if "year_starts" not in table.options:
        for months in readings:
            if start := season_start(years, months, certain=len(dated) == 1):
                raise InputError(
                    f"{table.grid.name}: the dates run across New Year, so calendar years would put two seasons in "
                    f"some years and none in others. Name the month in which a year starts: with year_starts = "
                    f"{start} a season is dated by the {MONTHS[start - 1]} before it, and year_starts = 1 keeps "
                    "calendar years (check: --year-starts)."
                )
        return years
    start = whole(table.options["year_starts"], f"data.{table.what}.year_starts", 1, 12)
    shifted = [years - (months < start) for months in readings]
    if start > 1 and (not shifted or np.any(shifted[0] != shifted[-1])):
        raise InputError(
            f"{table.grid.name}: year_starts needs each row's month, and no doubt which is the day. Write dates as "
            "1998-12-31, or add a month column."
        )
    if start > 1:
        table.grid.notes.append(f"{table.grid.name}: each year starts in {MONTHS[start - 1]}, and is dated by it.")
    return shifted[0] if start > 1 else years
