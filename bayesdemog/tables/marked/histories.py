"""Capture histories, as a column a year or as strings."""

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, flag
from bayesdemog.expression import Array
from bayesdemog.tables.cells import is_missing, label
from bayesdemog.tables.layout import header_key
from bayesdemog.tables.marked.occasions import dated, need_first_year, occasion_columns
from bayesdemog.tables.table import Table

_MISSED, _FOREIGN = -1, -2  # beside the digits 0, 1 and 2
_CODES = {"0": 0, "1": 1, "2": 2, ".": _MISSED, "false": 0, "true": 1}
_PERHAPS_FREQUENCIES = ("n", "count", "counts", "number", "animals", "individuals", "birds")


def _from_strings(table: Table) -> Array:
    strings = [cell if isinstance(cell, str) else label(cell) for cell in table.cells(table.roles["history"])]
    if all(text.endswith(".0") and text.count(".") == 1 and text[0] != "0" for text in strings):  # saved as numbers
        strings = list(map(label, strings))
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
            f"an "
            'm-array, it needs the columns "year" and "never".',
        )
    if not (codes == 0).any() and (codes == _MISSED).any():
        table.grid.notes.append(f"{table.grid.name} has no zeros, so its empty cells are read as 0.")
        return np.maximum(codes, 0)
    return codes


def _without_pairs(table: Table, codes: Array, of_dead: bool) -> Array:
    """MARK's live-dead format has two digits a year: marked or seen alive, then found dead before the next year."""
    marked, where = (codes > 0).any(axis=1), f"data.{table.what}.live_dead"
    first, deaths = (codes > 0).argmax(axis=1)[marked], codes[:, 1::2] > 0
    if "live_dead" not in table.options:
        ends_at_death = not (np.cumsum(codes[:, ::-1] > 0, axis=1)[:, ::-1][:, 1::2] * deaths > 1).any()
        paired = codes.shape[1] % 2 == 0 and codes.shape[1] > 3 and len(first) and np.mean(first % 2 == 0) > 0.9
        if paired and ends_at_death and (len(set(first)) > 1 or (of_dead and not (codes[:, 2::2] > 0).any())):
            table.fail(
                0,
                "every animal is marked on an odd occasion, so these look like MARK's live-dead pairs (LDLD). Set "
                "live_dead = false if each digit is a year, or for [recoveries], live_dead = true.",
            )
    if not flag(table.options.get("live_dead", False), where):
        return codes
    if not of_dead or codes.shape[1] % 2:
        raise InputError(f"{where}: live-dead pairs are read only as [recoveries], with two digits for each year.")
    alive, paired_codes = codes[:, ::2], np.zeros((len(codes), codes.shape[1] // 2 + 1), dtype=np.int8)
    table.refuse(
        (alive > 0).sum(axis=1) > 1,
        "this live-dead pair has a live recapture. Joint live and dead encounters are not fitted; keep the marking and "
        "the recovery alone.",
    )
    table.refuse((deaths & (np.cumsum(alive > 0, axis=1) == 0)).any(axis=1), "this is a recovery before marking.")
    paired_codes[:, :-1] = alive > 0
    paired_codes[:, 1:] += np.where(deaths, 2, np.minimum(codes[:, 1::2], 0)).astype(np.int8)
    return paired_codes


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


def _frequencies(table: Table) -> Array:
    if "id" in table.roles:
        ids = pd.Series(table.labels("id"))
        for row in np.flatnonzero(ids.duplicated())[:1]:
            earlier = table.place(int(np.argmax(ids == ids[row]))).rpartition(", ")[2]
            table.fail(row, f'the id "{ids[row]}" is repeated from {earlier}. Give each animal one history.')
    if "frequency" in table.roles:
        numbers = table.numbers(table.roles["frequency"], signed=True)
        table.refuse(numbers % 1 != 0, "the frequency must be a whole number of animals.")
        return numbers
    for header in (table.header[c] for c in table.spare() if "id" not in table.roles):
        if header_key(header) in _PERHAPS_FREQUENCIES:
            raise InputError(
                f'{table.grid.name}: is "{header}" the number of animals with each history? Say so with columns = '
                f'{{ frequency = "{header}" }}, or leave it out with ignore = ["{header}"].'
            )
    return np.ones(len(table.rows))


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
        table.grid.notes.append(f"{table.grid.name}: dots or empty cells are read as no effort in {listed}.")
    return years[~idle]


def read_histories(table: Table, of_dead: bool, no_effort: frozenset[int]) -> tuple[pd.DataFrame, Array]:
    """For each `row` with a capture: `year`, `later`, `ends` and `animals`. Also the years of effort."""
    if "history" in table.roles:
        codes = _without_pairs(table, _from_strings(table), of_dead)
        need_first_year(table)
        years = dated(table, np.arange(codes.shape[1]))
    else:
        columns = occasion_columns(table)
        if "live_dead" in table.options:
            raise InputError(f"data.{table.what}.live_dead is for histories as strings, not a column a year.")
        if not table.header[min(columns)][0].isdigit() and min(columns.values()) < 1000:
            need_first_year(table)
        codes, years = _from_columns(table, list(columns)), dated(table, np.array(list(columns.values())))
    _refuse_impossible(table, codes, of_dead)
    animals, seen = _frequencies(table), codes > 0
    table.refuse(of_dead & (animals < 0), "a negative frequency is a loss on capture, which recoveries cannot have.")
    caught = seen.any(axis=1)
    if not caught.all():
        table.grid.notes.append(
            f"{table.place(int(caught.argmin()))} and {(~caught).sum() - 1} more histories have no capture, and are "
            "dropped."
        )
    if lost := -animals[animals < 0].sum():
        table.grid.notes.append(f"{table.grid.name}: {lost:g} animals with a negative frequency are losses on capture.")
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
