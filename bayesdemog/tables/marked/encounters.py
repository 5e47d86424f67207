"""Any table of marked animals, as its distinct histories.

A row has the `year` of marking, the label it was marked under (`class`), the years after that in which it was found
again (`later`, as in "1 3"), whether the last of those `ends` what is known of it, and its number of `animals`.
`arrayed` rows come from an m-array, where every release is a history of its own. Each year of effort has a row too,
of no animals.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, quoted
from bayesdemog.tables.cells import is_missing, label
from bayesdemog.tables.layout import GROUPINGS, header_key
from bayesdemog.tables.marked.histories import read_histories
from bayesdemog.tables.marked.m_array import read_m_array
from bayesdemog.tables.marked.mark_file import is_mark_file, mark_table
from bayesdemog.tables.marked.occasions import marked_layout
from bayesdemog.tables.oddities import WARNING
from bayesdemog.tables.table import Table, open_table

OPTIONS = ("first_year", "groups", "live_dead", "lone_years")
_ROLES = ("history", "class", "id", "frequency", "year", "never", "released")
_KEYS = ["year", "class", "later", "ends"]


def _open(source: Mapping[str, Any], what: str, by_label: bool) -> Table:
    if not is_mark_file(source.get("path")):
        if "groups" in source:
            raise InputError(f"data.{what}.groups names the frequency columns of a MARK file (.inp).")
        return open_table(source, what, _ROLES, OPTIONS, marked_layout, pools=True)
    own = {"path": mark_table(source, what), "columns": {"class": "group"} if by_label else {}}
    return open_table({**source, **own}, what, _ROLES, OPTIONS, pools=True)


def _is_m_array(table: Table) -> bool:
    if "history" in table.roles or "id" in table.roles:
        return False
    return "never" in table.roles or {"year", "released"} <= set(table.roles)


def _note_pooling(table: Table, by_label: bool) -> None:
    labelled = None if by_label else table.roles.pop("class", None)
    for column in table.spare():
        header = table.header[column]
        if column == labelled or header_key(header) in (*GROUPINGS, "group"):
            table.selected.add(column)
            if len(groups := dict.fromkeys(label(x) for x in table.cells(column) if not is_missing(x))) > 1:
                remedy = "make marked_as a map from those labels, or " * (column == labelled)
                table.grid.notes.append(
                    f'{WARNING * (column == labelled)}{table.grid.name}: the groups in "{header}" ({quoted(groups)}) '
                    f'are pooled. To keep them apart, {remedy}choose one with select = {{ {header} = "..." }}.'
                )


def read_encounters(
    source: Mapping[str, Any], what: str, by_label: bool, of_dead: bool, no_effort: frozenset[int], notes: list[str]
) -> pd.DataFrame:
    table = _open(source, what, by_label)
    if not table.rows:
        raise InputError(f"{table.grid.name} holds no animals.")
    if by_label:
        table.require("class")
    if arrayed := _is_m_array(table):
        if "live_dead" in table.options:
            raise InputError(f"data.{what}.live_dead is for histories as strings, not an m-array.")
        histories, effort = read_m_array(table, of_dead)
    else:
        table.roles = {role: c for role, c in table.roles.items() if role not in ("year", "never", "released")}
        histories, effort = read_histories(table, of_dead, no_effort)
    _note_pooling(table, by_label)
    histories["class"] = np.array(table.labels("class"), dtype=object)[histories["row"]] if by_label else ""
    # An animal that is marked on the last occasion, or lost as it is marked, is never at risk.
    at_risk = (histories["year"] < effort.max(initial=-1)) & ~(histories["ends"] & (histories["later"] == ""))
    if not at_risk.any():
        raise InputError(f"{table.grid.name}: no animal is released before the last occasion, so none informs a rate.")
    rows = histories[at_risk].groupby(_KEYS, as_index=False).agg(animals=("animals", "sum"), row=("row", "min"))
    rows["place"] = [table.place(row) for row in rows.pop("row")]
    years = effort[effort > rows["year"].min()]
    occasions = {"year": years, "class": "", "later": "", "ends": False, "animals": 0.0, "place": table.place(0)}
    notes += table.notes()
    rows = pd.concat([rows, pd.DataFrame(occasions)], ignore_index=True)
    return rows.assign(ends=rows["ends"].astype(int), arrayed=int(arrayed))


def releases(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each release in each history: its `year`, the years `since` marking, and the `wait` (0: for ever)."""
    listed = []
    for at, later, ends in zip(rows.index, rows["later"], rows["ends"], strict=True):
        times = [0, *map(int, later.split())]
        waits = [after - before for before, after in pairwise(times)] + [0] * (not ends)
        listed += [(at, since, wait) for since, wait in zip(times, waits, strict=False)]
    at, since, wait = np.array(listed).T
    return rows.loc[at].assign(since=since, wait=wait, year=rows.loc[at, "year"] + since).reset_index(drop=True)
