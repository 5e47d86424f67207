"""Any source of a table, as numbered rows of cells."""

import codecs
import csv
import io
import os
import re
import warnings
import zipfile
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from bayesdemog import limits
from bayesdemog.errors import InputError, choice, quoted
from bayesdemog.tables.cells import looks_numeric, tidy

type Row = tuple[int, list[Any]]

_WESTERN = ("cp1252", "mac_roman")
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass
class Grid:
    name: str
    rows: list[Row]
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)

    def place(self, line: int) -> str:
        return f"{self.name}, {'line' if self.delimiter else 'row'} {line}"


def read_bytes(path: Path, most: int) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'this is not a file' if path.exists() else 'no such file'}.")
        if path.stat().st_size > most:
            raise InputError(f"{path} is larger than the limit of {most // 10**6} MB.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def decode(raw: bytes, name: str, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and the code page if it had to be guessed."""
    encoding = encoding or next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    head = raw[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text, guessed = raw.decode(encoding or "utf-8"), None
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(f"{name} cannot be read as {encoding}. Save it as UTF-8.") from error
        guessed = _code_page(raw, name)
        text = raw.decode(guessed)
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Save it as CSV or xlsx.")
    return re.sub(r"\r+\n?", "\n", text), guessed


def _reads_as_words(raw: bytes, page: str) -> bool:
    try:
        words = set(re.findall(r"[A-Za-z]*(?:[^\x00-\x7f]+[A-Za-z]*)+", raw.decode(page)))
    except UnicodeDecodeError:
        return False
    for word in filter(None, re.split("[\xa0–—‘’“”°±²µ©×€£…«»]", "\xa0".join(words))):
        accented = [letter for letter in word if not letter.isascii()]
        # In the western pages these letters, and words made of accents, are another page's bytes.
        foreign = set(word) & set("šžŠŽŒŸƒˆ") or len(accented) == len(word) > 2
        drumming = word.isupper() and len(accented) > 2 and len(set(accented)) == 1
        if not (word.isalpha() and (word[1:] == word[1:].lower() or word.isupper())):
            return False
        if page in _WESTERN and (foreign or drumming):
            return False
    return True


def _code_page(raw: bytes, name: str) -> str:
    """Detectors are unreliable on the few letters that a census holds, so a guess must also give words."""
    nearly = raw.decode("utf-8", errors="replace")
    if nearly.count("\ufffd") < len(re.findall(r"[^\x00-\x7f\ufffd]", nearly)):
        line = nearly.count("\n", 0, nearly.index("\ufffd")) + 1
        raise InputError(
            f'{name}, line {line}: a stray byte in UTF-8 text. Retype the line, or set encoding = "..." if it is '
            "not UTF-8."
        )
    for page in _WESTERN:
        if _reads_as_words(raw, page):
            return page
    from charset_normalizer import from_bytes

    for match in from_bytes(raw, cp_isolation=["cp1250", "cp1251", "cp850"]):
        if _reads_as_words(raw, match.encoding):
            return match.encoding
    raise InputError(
        f'{name}: the text encoding is unknown. Save it as UTF-8, or name it, as in encoding = "cp1250" (check: '
        "--encoding)."
    )


def _split(text: str, delimiter: str, name: str) -> list[Row]:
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


def _delimiter(text: str, name: str) -> str:
    if declared := re.match(r'"?sep=(.)', text):
        return declared[1]
    sample = [line for line in text[:200_000].split("\n")[:300] if not line.startswith("#")]
    scores = {}
    for delimiter in "\t;|, ":
        rows = [row for row in csv.reader(sample, delimiter=delimiter) if len(row) > 1]
        numeric = [any(looks_numeric(tidy(cell)) for cell in row) for row in rows]
        has_header = any(cell[:1].isalpha() or not cell for row in rows for cell in row)
        scores[delimiter] = sum(numeric[1:]) * has_header + (len(rows) > 0) / 10
    return next(d for d, score in scores.items() if score >= max(scores.values()) / 2)


def _workbook(raw: bytes, name: str, sheet: str | int | None) -> Grid:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > 4 * limits.FILE_BYTES:
            raise InputError(f"{name} unpacks to more than {4 * limits.FILE_BYTES // 10**6} MB, the limit.")
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles, never values
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=only) for only in (True, False)
            )
            title = _sheet_title(values, name, sheet)
            rows, written = _sheet_rows(values[title], name), _sheet_rows(formulas[title], name)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{name} is not a readable xlsx workbook ({error}). Save it again.") from error
    grid = Grid(f'{name}, sheet "{title}"', rows)
    for (line, cells), (_, sources) in zip(rows, written, strict=True):
        for cell, source in zip(cells, sources, strict=True):
            if cell == "" and str(source).startswith("=") and '""' not in source:
                raise InputError(
                    f"{grid.place(line)}: the formula {source} has no stored result. "
                    "Open the workbook in a spreadsheet program and save it."
                )
    return grid


def _sheet_title(book: Any, name: str, sheet: str | int | None) -> str:
    titles = [page.title for page in book.worksheets]
    if sheet is not None:
        by_position = str(sheet) not in titles and str(sheet).isdigit() and 1 <= int(sheet) <= len(titles)
        return titles[int(sheet) - 1] if by_position else choice(str(sheet), titles, f"{name}, sheet")
    filled = [
        page.title
        for page in book.worksheets
        if sum(any(map(looks_numeric, cells)) for _, cells in _sheet_rows(page, name)) > 1
    ]
    if len(filled) > 1:
        raise InputError(f'{name} has tables on the sheets {quoted(filled)}. Choose one with sheet = "...".')
    return (filled or titles)[0]


def _sheet_rows(page: Any, name: str) -> list[Row]:
    page.reset_dimensions()
    rows, size = [], 0
    for line, cells in enumerate(page.iter_rows(values_only=True), start=1):
        size += len(cells) + 1
        if size > limits.WORKBOOK_CELLS:
            raise InputError(f"{name} has more than {limits.WORKBOOK_CELLS:,} cells in a sheet, the limit.")
        rows.append((line, [tidy(cell) for cell in cells]))
    return rows


def _refuse_size(name: str, rows: int, cells: int) -> None:
    if rows > limits.ROWS or cells > limits.CELLS:
        raise InputError(
            f"{name} has {rows:,} rows and {cells:,} cells; the limits are {limits.ROWS:,} and {limits.CELLS:,}. Add "
            f"up sightings by year, or keep only the population to be fitted."
        )


def _frame(frame: pd.DataFrame, name: str) -> Grid:
    _refuse_size(name, len(frame), frame.size)
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif frame.index.names == [None]:
        frame = frame.reset_index(names="", allow_duplicates=True)  # row numbers, years or class names
    body = enumerate(frame.astype(object).to_numpy().tolist(), start=1)
    return Grid(name, [(line, [tidy(c) for c in cells]) for line, cells in [(0, frame.columns), *body]])


def read_grid(source: Any, what: str, sheet: str | int | None = None, encoding: str | None = None) -> Grid:
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        raw = read_bytes(path, limits.FILE_BYTES)
        if raw.startswith(b"PK\x03\x04"):
            return _workbook(raw, path.name, sheet)
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path.name} is an old or protected Excel file. Save it as xlsx or CSV.")
        if sheet is not None:
            raise InputError(f"{path.name} is not a workbook, so it has no sheet to choose.")
        text, guessed = decode(raw, path.name, encoding)
        delimiter = _delimiter(text, path.name)
        lines = text.count("\n")
        _refuse_size(path.name, lines, lines + (text.count(delimiter) if delimiter != " " else len(text) // 8))
        notes = [f'{path.name} was read as {guessed}; set encoding = "..." if labels look wrong.']
        return Grid(path.name, _split(text, delimiter, path.name), delimiter, notes if guessed else [])
    if sheet is not None:
        raise InputError(f"The {what} table is not a workbook, so it has no sheet to choose.")
    if type(source).__module__.startswith("xarray"):
        source = source.to_dataframe() if hasattr(source, "data_vars") else source.to_series()
    if isinstance(source, pd.Series):  # its name may say that it is an index or a logarithm
        source = source.to_frame(
            f"count ({source.name})" if isinstance(source.name, str) and source.name != "count" else "count"
        )
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"The {what} must be a path, DataFrame or DataArray, not {type(source).__name__}.")
    return _frame(source, f"the {what} table")
