"""Text files: their encoding, separator and cells."""

import csv
import math
import re
from functools import cache

from charset_normalizer import from_bytes

from bayesdemog.errors import InputError
from bayesdemog.tables.grid.cells import Row, looks_numeric, parse_year, tidy

# The few letters of a census cannot tell more apart. Only the wide ones have zero bytes.
_NARROW, _WIDE = ["utf_8", "cp1252"], ["utf_16", "utf_16_le", "utf_16_be"]
_GARBLED = 0.3  # on the library's scale


def decode(raw: bytes, name: str, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and the code page if it had to be guessed."""
    try:
        readings = from_bytes(raw, cp_isolation=_WIDE if b"\0" in raw.rstrip(b"\0") else _NARROW, threshold=math.inf)
        # What is valid UTF-8 is that, however odd its letters look.
        best = min(readings, key=lambda x: (x.encoding != "utf_8", x.chaos), default=None)
        text = raw.decode(codec := encoding or (best.encoding if best and best.chaos < _GARBLED else "utf_8"))
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{name} cannot be read as {encoding or 'text'}. Save it as UTF-8, or name its encoding, as in encoding = "
            '"cp1250" (check: --encoding).'
        ) from error
    if "\0" in (text := text.rstrip("\0\x1a").removeprefix("\ufeff")):
        raise InputError(f"{name} is not a text file. Save it as CSV or xlsx.")
    return re.sub(r"\r+\n?", "\n", text), codec if codec == "cp1252" and not encoding else None


def split(text: str, delimiter: str, name: str) -> list[Row]:
    # A stray quote in a comment must not swallow the lines after it.
    lines = [line.replace('"', "") if line.startswith("#") else line for line in text.split("\n")]
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, start, tidied = [], 1, cache(tidy)  # most cells of a large table repeat
    try:
        for cells in reader:
            if reader.line_num > start and any(cell.count("\n") > 1 and cell.count(delimiter) > 2 for cell in cells):
                raise csv.Error("a quotation mark is never closed")
            rows.append((start, list(map(tidied, cells))))
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {start}: {error}. Check the quotation marks.") from error
    return rows


def find_delimiter(text: str, name: str) -> str:
    if declared := re.match(r'"?sep=(.)', text):
        return declared[1]
    sample = [line for line in text[:200_000].split("\n")[:300] if not line.startswith("#")]
    scores = {}
    for delimiter in "\t;|, ":
        rows = [row for row in csv.reader(sample, delimiter=delimiter) if len(row) > 1]
        numeric = [any(looks_numeric(cell) or parse_year(cell) for cell in map(tidy, row)) for row in rows]
        has_header = any(cell[:1].isalpha() or not cell for row in rows for cell in row)
        scores[delimiter] = sum(numeric[1:]) * has_header + (len(rows) > 0) / 10
    return next(d for d, score in scores.items() if score >= max(scores.values()) / 2)
