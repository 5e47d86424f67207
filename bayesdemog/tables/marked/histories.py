"""Capture histories, as a column a year or as strings."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.tables.grid.cells import is_missing, label
from bayesdemog.tables.layout.table import Table
from bayesdemog.tables.marked.animals import animals_of
from bayesdemog.tables.marked.codes import FOREIGN, MISSED, Codes, one_code_a_year, refuse_misplaced
from bayesdemog.tables.marked.live_dead import are_paired, live_and_dead, without_pairs
from bayesdemog.tables.marked.occasions import Family, dated, need_first_year, stated_occasions
from bayesdemog.tables.marked.visits import doubt_yearly_occasions, joined_by_year

_DIGITS = {"0": 0, "1": 1, "2": 2, ".": MISSED, "false": 0, "true": 1}
_SEVERAL = 30  # animals


class Effort(NamedTuple):
    """Years, for sightings and for reports of the dead."""

    alive: frozenset[int]
    dead: frozenset[int]


def _strings(table: Table) -> list[str]:
    strings = [cell if isinstance(cell, str) else label(cell) for cell in table.cells(table.roles["history"])]
    if all(text.endswith(".0") and text.count(".") == 1 and text[0] != "0" for text in strings):  # saved as numbers
        strings = list(map(label, strings))
    if max(map(len, strings)) > limits.YEARS:
        table.doubt(f"a history has {max(map(len, strings)):,} occasions, past the limit of {limits.YEARS:,} years.")
    return strings


def _refuse_unequal(table: Table, strings: list[str], lengths: Array) -> None:
    table.refuse(lengths == 0, "this history is empty.")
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


def _digits(table: Table) -> Array:
    strings, digits = _strings(table), set("012.")
    if odd := [row for row, text in enumerate(strings) if not text or not digits.issuperset(text)]:
        table.fail(
            odd[0],
            f'"{strings[odd[0]]}" is not a history of 0s and 1s. Codes for classes need seen_as; if a spreadsheet '
            "made it a number, format the column as text and enter it again.",
        )
    _refuse_unequal(table, strings, np.array(list(map(len, strings))))
    codes = np.frombuffer("".join(strings).encode(), np.int8).reshape(len(strings), -1) - ord("0")
    return np.maximum(codes, MISSED)


def _letters(table: Table) -> Array:
    """Row × occasion: each character, or what stands between commas or spaces."""
    strings = _strings(table)
    are_parted = all("," in text or " " in text for text in strings)
    parts = [text.replace(",", " ").split() if are_parted else list(text) for text in strings]
    _refuse_unequal(table, strings, np.array(list(map(len, parts))))
    return np.array(parts, dtype=object)


def _from_columns(table: Table, columns: list[int], known: Codes | None) -> Array:
    cells = np.array([row for _, row in table.rows], dtype=object)[:, columns]
    at, written = pd.factorize(cells.ravel(), use_na_sentinel=False)
    absent = set(map(label, table.listed("missing")))
    numbers = [
        known.numbers.get(label(x), FOREIGN) if known else _DIGITS.get(label(x).lower(), FOREIGN) for x in written
    ]
    is_absent = [is_missing(x) or label(x) in absent for x in written]
    codes = np.where(is_absent, MISSED, numbers).astype(np.int16)[at].reshape(cells.shape)
    for row, column in np.argwhere(codes == FOREIGN)[:1]:
        if known:
            table.fail(row, f'under "{table.header[columns[column]]}", {known.unknown(label(cells[row, column]))}')
        table.fail(
            row,
            f'"{table.header[columns[column]]}" is "{cells[row, column]}", but a history holds 0s and 1s. Codes for '
            'classes need seen_as, and an m-array the columns "year" and "never".',
        )
    if not (codes == 0).any() and (codes == MISSED).any():
        table.grid.notes.append(f"{table.grid.name} has no zeros, so its empty cells are read as 0.")
        return np.maximum(codes, 0)
    return codes


def _refuse_impossible(table: Table, codes: Array, of_dead: bool) -> None:
    seen = codes > 0
    if not of_dead:
        table.refuse(
            (codes == 2).any(axis=1),
            "this history has a 2. Say what that means with seen_as or found_dead; write a loss on capture as a "
            "negative frequency.",
        )
        return
    table.refuse(codes[np.arange(len(codes)), seen.argmax(axis=1)] == 2, "this is a recovery before marking.")
    table.refuse(
        seen.sum(axis=1) > 2,
        "this is a second recovery of a dead animal. A history here has its marking and at most one recovery; live "
        "encounters belong in [recaptures], which takes the dead too with found_dead.",
    )


def _after(happened: Array) -> Array:
    """By row, the occasions after the first on which it did."""
    return np.cumsum(happened, axis=1, dtype=np.int16) > happened


def _years_of_effort(
    table: Table, codes: Array, at_large: Array, years: Array, no_effort: frozenset[int]
) -> frozenset[int]:
    """A year is without effort if it is missing for every animal that could have been found."""
    missed = (codes == MISSED) & at_large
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
    return frozenset(years[~idle].tolist())


def _years(table: Table, columns: Family, encounters: Array, animals: Array) -> Array:
    """Of each occasion."""
    if "occasions" in table.options:
        return stated_occasions(table, encounters.shape[1])
    numbers = np.array(list(columns.values())) if columns else np.arange(encounters.shape[1])
    if not columns or (not table.header[min(columns)][0].isdigit() and numbers[0] < 1000):
        need_first_year(table)
    years = dated(table, numbers)
    if numbers[0] < 1000 and not table.options.get("live_dead"):
        doubt_yearly_occasions(table, encounters > 0, np.abs(animals), years)
    return years


def _plain(table: Table, columns: Family, of_dead: bool, no_effort: Effort) -> tuple[Array, Array, Array, Effort]:
    """Row × year, those years, each row's animals, and the effort."""
    codes = _from_columns(table, list(columns), None) if columns else _digits(table)
    animals = animals_of(table, codes)
    if not columns and are_paired(table, codes > 0, animals, of_dead, of_dead):
        codes = without_pairs(table, codes)
    _refuse_impossible(table, codes, of_dead)
    joined, years = joined_by_year(table, codes, _years(table, columns, codes, animals))
    lost = of_dead & ((joined > 0).sum(axis=1) < (codes > 0).sum(axis=1))
    table.refuse(lost, "this recovery falls in the year of marking. Date it by the year that ends its step.")
    table.refuse(of_dead & (animals < 0), "a negative frequency is a loss on capture, which recoveries cannot have.")
    effort = _years_of_effort(table, joined, _after(joined > 0), years, no_effort.alive)
    return joined, years, animals, Effort(effort, effort)


def _coded(table: Table, columns: Family, codes: Codes, no_effort: Effort) -> tuple[Array, Array, Array, Effort]:
    """As `_plain`."""
    if columns:
        encounters = _from_columns(table, list(columns), codes)
    else:
        written = _letters(table)
        at, distinct = pd.factorize(written.ravel())
        encounters = np.array([codes.numbers.get(x, FOREIGN) for x in distinct], np.int16)[at].reshape(written.shape)
    animals, dead = animals_of(table, np.where(encounters == FOREIGN, 1, encounters)), None
    if not columns:
        # In a handful of histories, second places are often empty by chance.
        may_be = "live_dead" in table.options or np.abs(animals).sum() >= _SEVERAL or "1" in written[:, 1::2]
        is_paired = may_be and are_paired(table, ~np.isin(encounters, (0, MISSED)), animals, False, bool(codes.dead))
        if is_paired:
            encounters, dead = live_and_dead(table, written, encounters, codes)
        for row, column in np.argwhere(encounters == FOREIGN)[:1]:
            table.fail(row, codes.unknown(written[row, column * (1 + is_paired)]))
    years = _years(table, columns, encounters, animals)
    alive, years = joined_by_year(table, one_code_a_year(table, encounters, years, codes), years)
    encounters = alive if dead is None else np.where(dead > 0, dead, alive)
    refuse_misplaced(table, encounters, years, codes)
    at_large = _after(encounters > 0) & ~_after(codes.among(encounters, codes.dead))
    if dead is None:
        effort = _years_of_effort(table, alive, at_large, years, no_effort.alive)
        return encounters, years, animals, Effort(effort, effort)
    living = (at_large & (dead <= 0))[:, :-1]
    effort = _years_of_effort(table, alive[:, :-1], living, years[:-1], no_effort.alive)
    return encounters, years, animals, Effort(effort, _years_of_effort(table, dead, at_large, years, no_effort.dead))


def read_histories(
    table: Table, columns: Family, of_dead: bool, no_effort: Effort, codes: Codes | None
) -> tuple[pd.DataFrame, Effort]:
    """For each `row` with a capture: `year`, `later`, `ends`, `animals`, and any `codes`. Also the years of effort.

    Without `columns` the histories are strings.
    """
    if columns and "live_dead" in table.options:
        raise InputError(f"data.{table.what}.live_dead is for histories as strings, not a column a year.")
    encounters, years, animals, effort = (
        _coded(table, columns, codes, no_effort) if codes else _plain(table, columns, of_dead, no_effort)
    )
    seen = encounters > 0
    caught = seen.any(axis=1)
    if not caught.all():
        table.grid.notes.append(
            f"{table.place(int(caught.argmin()))} and {(~caught).sum() - 1} more histories have no capture, and are "
            "dropped."
        )
    if lost := -animals[animals < 0].sum():
        table.note(f"{lost:g} animals with a negative frequency are losses on capture.")
    kept = np.flatnonzero(caught & (animals != 0))
    dead = codes.among(encounters, codes.dead).any(axis=1) if codes else of_dead & (seen.sum(axis=1) > 1)
    met = np.ascontiguousarray(np.maximum(encounters[kept], 0), dtype=np.int16)
    _, example, pattern = np.unique(met.view(f"V{2 * len(years)}").ravel(), return_index=True, return_inverse=True)
    found = [years[row] for row in seen[kept[example]]]
    histories = {
        "row": kept,
        "year": np.array([x[0] for x in found], dtype=int)[pattern],
        "later": np.array([" ".join(map(str, (x[1:] - x[0]).tolist())) for x in found], dtype=object)[pattern],
        "ends": (animals[kept] < 0) | dead[kept],
        "animals": np.abs(animals[kept]),
    }
    if codes:
        names = ["", *codes.distinct]
        written = [" ".join([names[k] for k in row if k]) for row in met[example].tolist()]
        histories["codes"] = np.array(written, dtype=object)[pattern]
    return pd.DataFrame(histories), effort
