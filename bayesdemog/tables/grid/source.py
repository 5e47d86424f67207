"""Any source of a table, as numbered rows of cells."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from bayesdemog import limits
from bayesdemog.errors import InputError
from bayesdemog.tables.grid.cells import Row, tidy
from bayesdemog.tables.grid.text import decode, find_delimiter, split
from bayesdemog.tables.grid.workbook import read_sheet

BACKSLASHES = 'Write a path with forward slashes, as in "C:/data/census.csv": within quotes, \\ starts an escape.'


@dataclass
class Grid:
    name: str
    rows: list[Row]
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    is_sheet: bool = False
    origin: object = None  # the same for all tables that come from one file or frame

    def place(self, line: int) -> str:
        return f"{self.name}, {'line' if self.delimiter else 'row'} {line}"


def read_bytes(path: Path, most: int) -> bytes:
    try:
        if not path.is_file():
            if any(letter < " " for letter in str(path)):  # as "data\new.csv" gives
                raise InputError(f"{str(path)!r}: no such file. {BACKSLASHES}")
            raise InputError(f"{path}: {'this is not a file' if path.exists() else 'no such file'}.")
        if path.stat().st_size > most:
            raise InputError(f"{path} is larger than the limit of {most // 10**6} MB.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def refuse_size(name: str, rows: int, cells: int) -> None:
    if rows > limits.ROWS or cells > limits.CELLS:
        raise InputError(
            f"{name} has {rows:,} rows and {cells:,} cells; the limits are {limits.ROWS:,} and {limits.CELLS:,}. Add "
            f"up sightings by year, or keep only the population to be fitted."
        )


def _frame(frame: pd.DataFrame, name: str) -> Grid:
    refuse_size(name, len(frame), frame.size)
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
            return Grid(*read_sheet(raw, path.name, sheet), is_sheet=True)
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path.name} is an old or protected Excel file. Save it as xlsx or CSV.")
        if sheet is not None:
            raise InputError(f"{path.name} is not a workbook, so it has no sheet to choose.")
        text, guessed = decode(raw, path.name, encoding)
        delimiter = find_delimiter(text, path.name)
        lines = text.count("\n")
        refuse_size(path.name, lines, lines + (text.count(delimiter) if delimiter != " " else len(text) // 8))
        notes = [f'{path.name} was read as {guessed}; set encoding = "..." if labels look wrong.']
        return Grid(path.name, split(text, delimiter, path.name), delimiter, notes if guessed else [])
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
