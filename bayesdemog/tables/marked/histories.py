"""Capture histories, as a column a year or as strings."""

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.tables.grid.cells import is_missing, label
from bayesdemog.tables.layout.table import Table
from bayesdemog.tables.marked.animals import animals_of
from bayesdemog.tables.marked.live_dead import without_pairs
from bayesdemog.tables.marked.occasions import Family, dated, need_first_year, stated_occasions
from bayesdemog.tables.marked.visits import doubt_yearly_occasions, joined_by_year

_MISSED, _FOREIGN = -1, -2  # beside the digits 0, 1 and 2
_CODES = {"0": 0, "1": 1, "2": 2, ".": _MISSED, "false": 0, "true": 1}


def _from_strings(table: Table) -> Array:
    strings = [cell if isinstance(cell, str) else label(cell) for cell in table.cells(table.roles["history"])]
    if all(text.endswith(".0") and text.count(".") == 1 and text[0] != "0" for text in strings):  # saved as numbers
        strings = list(map(label, strings))
    if max(map(len, strings)) > limits.YEARS:
        table.doubt(f"a history has {max(map(len, strings)):,} occasions, past the limit of {limits.YEARS:,} years.")
    lengths, digits = np.array(list(map(len, strings))), set("012.")
    if odd := [row for row, text in enumerate(strings) if not text or not digits.issuperset(text)]:
        table.fail(
            odd[0],
            f'"{strings[odd[0]]}" is not a history of 0s and 1s. Letters for states are not read; if a spreadsheet '
            "made it a number, format the column as text and enter it again.",
        )
    if np.ptp(lengths):
        usual, short = int(np.bincount(lengths).argmax()), np.flatnonzero(lengths < lengths.max())
        if all(text == "0" or text[0] != "0" for text in strings):
            table.fail(
                int(short[0]),
                f'histories are of unequal length: "{strings[short[0]]}" has {lengths[short[0]]} occasions, and others '
                f"{lengths.max()}. None starts with 0, so a spreadsheet has probably dropped the leading zeros. Keep "
                "the column as text (in pandas, dtype=str).",
            )
        row = int(np.argmax(lengths != usual))
        table.fail(row, f'histories are of unequal length: "{strings[row]}" has {lengths[row]} occasions, not {usual}.')
    codes = np.frombuffer("".join(strings).encode(), np.int8).reshape(len(strings), -1) - ord("0")
    return np.maximum(codes, _MISSED)


def _from_columns(table: Table, columns: list[int]) -> Array:
    cells = np.array([row for _, row in table.rows], dtype=object)[:, columns]
    at, written = pd.factorize(cells.ravel(), use_na_sentinel=False)
    absent = set(map(label, table.listed("missing")))
    meanings = [
        _MISSED if is_missing(x) or label(x) in absent else _CODES.get(label(x).lower(), _FOREIGN) for x in written
    ]
    codes = np.array(meanings, dtype=np.int8)[at].reshape(cells.shape)
    for row, column in np.argwhere(codes == _FOREIGN)[:1]:
        table.fail(
            row,
            f'"{table.header[columns[column]]}" is "{cells[row, column]}", but a history holds 0s and 1s. If this is '
            'an m-array, it needs the columns "year" and "never".',
        )
    if not (codes == 0).any() and (codes == _MISSED).any():
        table.grid.notes.append(f"{table.grid.name} has no zeros, so its empty cells are read as 0.")
        return np.maximum(codes, 0)
    return codes


def _refuse_impossible(table: Table, codes: Array, of_dead: bool) -> None:
    seen = codes > 0
    if not of_dead:
        table.refuse(
            (codes == 2).any(axis=1),
            "this history has a 2. States and dead recoveries are not read as recaptures; write a loss on capture as a "
            "negative frequency.",
        )
        return
    table.refuse(codes[np.arange(len(codes)), seen.argmax(axis=1)] == 2, "this is a recovery before marking.")
    table.refuse(
        seen.sum(axis=1) > 2,
        "this is a second recovery of a dead animal. A history here has its marking and at most one recovery; live "
        "encounters belong in [recaptures].",
    )


def _years_of_effort(table: Table, codes: Array, years: Array, no_effort: frozenset[int]) -> Array:
    """A year is without effort if it is missing for every animal that could have been found."""
    at_large = np.cumsum(codes > 0, axis=1) - (codes > 0) > 0
    missed = (codes == _MISSED) & at_large
    idle = missed.any(axis=0) & (missed == at_large).all(axis=0)
    for row, column in np.argwhere(missed & ~idle & ~np.isin(years, list(no_effort)))[:1]:
        table.fail(
            row,
            f"{years[column]} is a dot or an empty cell (a missed occasion) for this animal but not for all. Write 0 "
            "if it was looked for; give groups that were looked for in different years a table each.",
        )
    if idle.any():
        listed = ", ".join(map(str, years[idle]))
        table.note(f"dots or empty cells are read as no effort in {listed}.")
    return years[~idle]


def _dated_codes(table: Table, columns: Family, of_dead: bool) -> tuple[Array, Array, Array]:
    """Row × year, those years, and each row's animals."""
    if columns and "live_dead" in table.options:
        raise InputError(f"data.{table.what}.live_dead is for histories as strings, not a column a year.")
    codes = _from_columns(table, list(columns)) if columns else _from_strings(table)
    animals = animals_of(table, codes)
    codes = codes if columns else without_pairs(table, codes, animals, of_dead)
    _refuse_impossible(table, codes, of_dead)
    if "occasions" in table.options:
        joined, years = joined_by_year(table, codes, stated_occasions(table, codes.shape[1]))
        lost = of_dead & ((joined > 0).sum(axis=1) < (codes > 0).sum(axis=1))
        table.refuse(lost, "this recovery falls in the year of marking. Date it by the year that ends its step.")
        return joined, years, animals
    numbers = np.array(list(columns.values())) if columns else np.arange(codes.shape[1])
    if not columns or (not table.header[min(columns)][0].isdigit() and numbers[0] < 1000):
        need_first_year(table)
    years = dated(table, numbers)
    if numbers[0] < 1000 and not table.options.get("live_dead"):
        doubt_yearly_occasions(table, codes > 0, np.abs(animals), years)
    return codes, years, animals


def read_histories(
    table: Table, columns: Family, of_dead: bool, no_effort: frozenset[int]
) -> tuple[pd.DataFrame, Array]:
    """For each `row` with a capture: `year`, `later`, `ends` and `animals`. Also the years of effort.

    Without `columns` the histories are strings.
    """
    codes, years, animals = _dated_codes(table, columns, of_dead)
    seen = codes > 0
    table.refuse(of_dead & (animals < 0), "a negative frequency is a loss on capture, which recoveries cannot have.")
    caught = seen.any(axis=1)
    if not caught.all():
        table.grid.notes.append(
            f"{table.place(int(caught.argmin()))} and {(~caught).sum() - 1} more histories have no capture, and are "
            "dropped."
        )
    if lost := -animals[animals < 0].sum():
        table.note(f"{lost:g} animals with a negative frequency are losses on capture.")
    kept = np.flatnonzero(caught & (animals != 0))
    _, example, pattern = np.unique(
        np.packbits(seen[kept], axis=1).view(f"V{(len(years) + 7) // 8}").ravel(),
        return_index=True,
        return_inverse=True,
    )
    found = [years[row] for row in seen[kept[example]]]
    histories = {
        "row": kept,
        "year": np.array([x[0] for x in found], dtype=int)[pattern],
        "later": np.array([" ".join(map(str, (x[1:] - x[0]).tolist())) for x in found], dtype=object)[pattern],
        "ends": (animals[kept] < 0) | (of_dead & (seen[kept].sum(axis=1) > 1)),
        "animals": np.abs(animals[kept]),
    }
    return pd.DataFrame(histories), _years_of_effort(table, codes, years, no_effort)
