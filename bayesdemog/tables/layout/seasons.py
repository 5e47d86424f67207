"""Counts that run across New Year, which calendar years would cut in two."""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.expression import Array
from bayesdemog.tables.grid.cells import label

MONTHS = (
    "January", "February", "March", "April", "May", "June", "July", "August", "September", "October", "November",
    "December",
)  # fmt: skip
_OFF_SEASON = 4  # months from the last count of one season to the first of the next, at least


def _month(cell: Any, day_first: bool, bare_numbers: bool) -> int:
    """0 if the cell names none."""
    if isinstance(cell, datetime.date):
        return cell.month
    if isinstance(cell, pd.Period):
        return 0 if cell.freqstr.startswith("Y") else cell.month
    text = label(cell).casefold()
    if named := [number for number, name in enumerate(MONTHS, 1) if name[:3].lower() in text]:
        return named[0]
    if found := re.match(r"\d{4}[-/.](\d\d?)\b", text):
        return int(found[1])
    if found := re.match(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?\d{4}", text):
        return int(found[2 if day_first else 1])
    return int(text) if bare_numbers and text.isascii() and text.isdigit() else 0


def possible_months(column: Sequence[Any], bare_numbers: bool = False) -> list[Array]:
    """Each row's month, once for every order of day and month that suits the whole column."""
    distinct = set(column)
    readings = [{cell: _month(cell, day_first, bare_numbers) for cell in distinct} for day_first in (True, False)]
    return [
        np.array([months[cell] for cell in column])
        for months in readings[: 1 + (readings[0] != readings[1])]
        if all(1 <= month <= 12 for month in months.values())
    ]


def _irregular(years: Array) -> int:
    """How many years have other than the usual number of rows."""
    rows = np.bincount(years - years.min())
    return int(np.sum(rows != Counter(rows[rows > 0].tolist()).most_common(1)[0][0]))


def season_start(years: Array, months: Array, certain: bool) -> int | None:
    """A month in the off-season, if the season spans New Year.

    Unless these are `certain` to be calendar dates, seasons must also fill the years more evenly than the calendar.
    """
    used = np.unique(months)
    gaps = np.diff(used, append=used[0] + 12)
    if gaps.max() < _OFF_SEASON or gaps[-1] == gaps.max():
        return None
    start = int(used[gaps.argmax()] + (gaps.max() + 1) // 2)
    evener = _irregular(years - (months < start)) < _irregular(years)
    return start if evener or (certain and gaps[-1] <= 2) else None
