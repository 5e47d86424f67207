"""Any table of marked animals, as its distinct histories.

A row has the `year` of marking, the label it was marked under (`class`), the years after that in which it was found
again (`later`, as in "1 3"), whether the last of those `ends` what is known of it, and its number of `animals`.
`arrayed` rows come from an m-array, where every release is a history of its own. Each year of effort has a row too,
of no animals.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, quoted
from bayesdemog.expression import Array
from bayesdemog.tables.accounting.subtotals import drop_margins
from bayesdemog.tables.layout.table import Form, Table, toml_key
from bayesdemog.tables.layout.vocabulary import GROUPINGS, header_key
from bayesdemog.tables.marked.histories import read_histories
from bayesdemog.tables.marked.m_array import is_m_array, read_m_array
from bayesdemog.tables.marked.mark_file import is_mark_file, mark_table
from bayesdemog.tables.marked.occasions import marked_layout, occasion_columns
from bayesdemog.tables.notes import Notes
from bayesdemog.tables.table import open_table

FORM = Form(
    roles=("history", "class", "id", "frequency", "year", "never", "released"),
    options=("first_year", "occasions", "prefix", "dated_by", "groups", "live_dead", "lone_years"),
    layout=marked_layout,
)
_KEYS = ["year", "class", "later", "ends"]


def _open(source: Mapping[str, Any], what: str, labels: Sequence[str]) -> Table:
    if is_mark_file(source.get("path")):
        source = {**source, "path": mark_table(source, what), "columns": {"class": "group"} if labels else {}}
    elif "groups" in source:
        raise InputError(f"data.{what}.groups names the frequency columns of a MARK file (.inp).")
    return open_table(source, what, FORM, labels)


def _read(table: Table, of_dead: bool, no_effort: frozenset[int]) -> tuple[pd.DataFrame, Array, bool]:
    """Histories, the years of effort, and whether they come from an m-array."""
    if "history" in table.roles and "prefix" in table.options:
        raise InputError(f"data.{table.what}.prefix chooses among columns of years, and these histories are strings.")
    columns = {} if "history" in table.roles else occasion_columns(table)
    if columns and is_m_array(table, columns):
        return *read_m_array(table, columns, of_dead), True
    if "dated_by" in table.options:
        raise InputError(f"data.{table.what}.dated_by is for an m-array, not histories.")
    table.roles = {role: c for role, c in table.roles.items() if role not in ("year", "never", "released")}
    drop_margins(table, [*columns, *([table.roles["frequency"]] if "frequency" in table.roles else [])])
    return *read_histories(table, columns, of_dead, no_effort), False


def _note_pooling(table: Table, by_label: bool) -> None:
    labelled = None if by_label else table.roles.pop("class", None)
    for column in table.spare():
        header = table.header[column]
        if column == labelled or header_key(header) in (*GROUPINGS, "group"):
            table.settled.add(column)
            if len(groups := table.column(column).levels) > 1:
                remedy = "make marked_as a map from those labels, or " if column == labelled else ""
                table.note(
                    f'the groups in "{header}" ({quoted(groups)}) are pooled. To keep them apart, {remedy}choose one '
                    f'with select = {{ {toml_key(header)} = "..." }}.',
                    warning=column == labelled,
                )


def read_encounters(
    source: Mapping[str, Any], what: str, labels: Sequence[str], of_dead: bool, no_effort: frozenset[int], notes: Notes
) -> pd.DataFrame:
    """`labels` are those that the animals were marked under, if the model tells any apart."""
    table, by_label = _open(source, what, labels), bool(labels)
    if not table.rows:
        raise InputError(f"{table.grid.name} holds no animals.")
    if by_label:
        table.require("class")
    histories, effort, arrayed = _read(table, of_dead, no_effort)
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
    notes.add(table)
    rows = pd.concat([rows, pd.DataFrame(occasions)], ignore_index=True)
    return rows.assign(ends=rows["ends"].astype(int), arrayed=int(arrayed))


def releases(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each release in each history: its `year`, the years `since` marking, and the `wait` (0: for ever)."""
    listed = []
    for at, later, ends in zip(rows.index, rows["later"], rows["ends"], strict=True):
        times = [0, *map(int, later.split())]
        waits = [after - before for before, after in pairwise(times)]
        if not ends:
            waits.append(0)
        listed += [(at, since, wait) for since, wait in zip(times, waits, strict=False)]
    at, since, wait = np.array(listed).T
    return rows.loc[at].assign(since=since, wait=wait, year=rows.loc[at, "year"] + since).reset_index(drop=True)
