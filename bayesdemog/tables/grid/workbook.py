"""One sheet of an xlsx workbook."""

import io
import warnings
import zipfile
from typing import Any

from bayesdemog import limits
from bayesdemog.errors import InputError, choice, quoted
from bayesdemog.tables.grid.cells import Row, looks_numeric, tidy


def read_sheet(raw: bytes, name: str, sheet: str | int | None) -> tuple[str, list[Row]]:
    """What to call the sheet, and its rows."""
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
    name = f'{name}, sheet "{title}"'
    for (line, cells), (_, sources) in zip(rows, written, strict=True):
        for cell, source in zip(cells, sources, strict=True):
            if cell == "" and str(source).startswith("=") and '""' not in source:
                raise InputError(
                    f"{name}, row {line}: the formula {source} has no stored result. "
                    "Open the workbook in a spreadsheet program and save it."
                )
    return name, rows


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
