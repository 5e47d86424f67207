"""What one cell means: a missing value, a number, a year or a label."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

from bayesdemog.errors import is_number
from bayesdemog.files import FORMULA_STARTS

type Row = tuple[int, list[Any]]  # its line, and its cells

MISSING = {"", "na", "n/a", "n.a.", "nan", "#n/a", "<na>", "null", "none", "-", "--", "–", "—", "."}
NUMERIC = re.compile(r"[+-]?[\d.,]*\d[\d.,' ’]*([eE][+-]?\d+)?")
# Either a decimal with three places or a thousand: the cell alone cannot tell.
AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SEASON = re.compile(r"(\d{4})\s*[/–_-]\s*(\d{1,2}|\d{4})")
_NAMED_SEASON = re.compile(r"(?:[^\W\d]+ )?(\d{4}|\d\d(?=/))\s*[/–_-]\s*(\d\d|\d{4})")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
TIME_OF_DAY = r"(?:[ T]\d{1,2}:\d\d.*)?"
_DATES = [
    re.compile(rf"(\d{{4}})[-/.]\d{{1,2}}[-/.]\d{{1,2}}{TIME_OF_DAY}"),
    re.compile(rf"\d{{1,2}}[-/.] ?\d{{1,2}}[-/.] ?(\d{{4}}){TIME_OF_DAY}"),
    re.compile(rf"(?:\d{{1,2}}[ .-]*)?{_MONTH}[ ,-]*(?:\d{{1,2}},? )?(\d{{4}}){TIME_OF_DAY}", re.IGNORECASE),
]


def tidy(cell: Any) -> Any:
    """Text without stray spaces and marks, a number or date as it is, and "" for nothing."""
    if type(cell) is int:
        return cell
    if isinstance(cell, str):
        if not cell.isascii():
            cell = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", cell)).replace("−", "-")
        text = " ".join(cell.split())
        guarded = text.startswith("'") and (text[1:].startswith(FORMULA_STARTS) or text[1:].isdigit())
        return text[1:] if guarded else text
    return "" if cell is None or pd.isna(cell) is True else cell


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


def looks_numeric(cell: Any) -> bool:
    return is_number(cell) or (isinstance(cell, str) and NUMERIC.fullmatch(cell) is not None)


def label(cell: Any) -> str:
    if is_number(cell) and math.isfinite(cell) and cell == int(cell):
        return str(int(cell))
    return re.sub(r"^(\d+)[.,]0+$", r"\1", str(cell))


def folded(cell: Any) -> str:
    """A label with case, spaces and punctuation removed, for matching headers and classes."""
    return re.sub(r"[\s_.\-\"']", "", label(cell).casefold())


def without_case_or_spaces(text: str) -> str:
    return text.casefold().replace(" ", "")


def spelling(text: str) -> str:
    """The same for labels that differ only in case or spacing, but for short codes, where those may have a meaning."""
    return without_case_or_spaces(text) if len(text) > 3 else text


def parse_number(text: str, decimal: str) -> float | None:
    group = "[, '’]" if decimal == "." else "[. '’]"
    point = re.escape(decimal)
    integer = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})"
    if not re.fullmatch(rf"[+-]?({integer}({point}\d*)?|{point}\d+)([eE][+-]?\d+)?", text, re.ASCII):
        return None
    try:
        return float(re.sub(group, "", text).replace(decimal, "."))
    except ValueError:
        return None


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell can be read with and no other way."""
    marks = set()
    for cell in {c for c in cells if isinstance(c, str) and ("," in c or "." in c)}:
        readable = [mark for mark in ".," if parse_number(cell, mark) is not None]
        if len(readable) == 1:
            marks.add(readable[0])
    return marks


def season_year(cell: Any) -> int | None:
    """The first year of "1998/99", "Winter 1998-1999" or "98/99". Two digits mean 1950 to 2049."""
    if not (found := _NAMED_SEASON.fullmatch(label(cell))):
        return None
    start = int(found[1]) if len(found[1]) == 4 else 1950 + (int(found[1]) - 50) % 100
    return start if str(start + 1).endswith(found[2]) else None


def parse_year(cell: Any) -> int | None:
    """The year of 1998, 1998.0, a date, or the season 1998/99 (which counts as 1998)."""
    if isinstance(cell, datetime.date | pd.Period):
        return cell.year
    text = label(cell)
    if plain := re.fullmatch(r"(-?\d{1,12})|X(\d{4})|([12])[,. ](\d{3})", text, re.ASCII):
        return int("".join(part or "" for part in plain.groups()))
    if start := season_year(text):
        return start
    if season := _SEASON.fullmatch(text):
        return int(season[1]) if str(int(season[1]) + 1).endswith(season[2]) or 1 <= int(season[2]) <= 12 else None
    return next((int(match[1]) for date in _DATES if (match := date.fullmatch(text))), None)
