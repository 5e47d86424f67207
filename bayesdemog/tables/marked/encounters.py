"""Any table of marked animals, as its distinct histories.

A row has the `year` of marking, the label it was marked under (`class`), the years after that in which it was found
again (`later`, as in "1 3"), whether the last of those `ends` what is known of it, and its number of `animals`.
`arrayed` rows come from an m-array, where every release is a history of its own. Each year of effort has a row too,
of no animals.

Where the model states codes, `codes` has those of the later encounters. Where they tell the class, a row is a stretch
from one certain sighting to the next: its `class` is the code at release, and `new` says whether that was the marking.
A row of effort then has ALIVE or DEAD in `codes`, if it is for those alone.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, quoted
from bayesdemog.tables.accounting.subtotals import drop_margins
from bayesdemog.tables.layout.table import Form, Table, toml_key
from bayesdemog.tables.layout.vocabulary import GROUPINGS, header_key
from bayesdemog.tables.marked.captures import by_animal
from bayesdemog.tables.marked.codes import Codes, stretches
from bayesdemog.tables.marked.histories import Effort, read_histories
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
MET = "1"  # the code of every encounter, where the model states none
ALIVE, DEAD = "alive", "dead"
_KEYS = ["year", "class", "later", "ends", "codes", "new"]


def _open(source: Mapping[str, Any], what: str, labels: Sequence[str], is_coded: bool, of_dead: bool) -> Table:
    if is_mark_file(source.get("path")):
        source = {**source, "path": mark_table(source, what, is_coded), "columns": {"class": "group"} if labels else {}}
    elif "groups" in source:
        raise InputError(f"data.{what}.groups names the frequency columns of a MARK file (.inp).")
    table = open_table(source, what, FORM, labels)
    if "RC:" in table.header:
        table.refuse(
            table.column(table.header.index("RC:")).values != 0, "this animal is censored. Give it a negative S:."
        )
    return by_animal(table, is_coded, of_dead) if table.stated("id") and table.stated("year") else table


def _read(table: Table, of_dead: bool, no_effort: Effort, codes: Codes | None) -> tuple[pd.DataFrame, Effort, bool]:
    """Histories, the years of effort, and whether they come from an m-array."""
    if "history" in table.roles and "prefix" in table.options:
        raise InputError(f"data.{table.what}.prefix chooses among columns of years, and these histories are strings.")
    columns = {} if "history" in table.roles else occasion_columns(table, list(codes.meanings) if codes else [])
    if columns and codes and "never" in table.roles:
        table.doubt("this looks like an m-array, but seen_as and found_dead need the histories.")
    if columns and not codes and is_m_array(table, columns):
        cells, years = read_m_array(table, columns, of_dead)
        return cells, Effort(*[frozenset(years.tolist())] * 2), True
    if "dated_by" in table.options:
        raise InputError(f"data.{table.what}.dated_by is for an m-array, not histories.")
    table.roles = {role: c for role, c in table.roles.items() if role not in ("year", "never", "released")}
    drop_margins(table, [*columns, *([table.roles["frequency"]] if "frequency" in table.roles else [])])
    return *read_histories(table, columns, of_dead, no_effort, codes), False


def _note_pooling(table: Table, by_label: bool, by_code: bool) -> None:
    labelled = None if by_label else table.roles.pop("class", None)
    for column in table.spare():
        header = table.header[column]
        if column == labelled or header_key(header) in (*GROUPINGS, "group"):
            table.settled.add(column)
            if len(groups := table.column(column).levels) > 1:
                remedy = "make marked_as a map from those labels, or " if column == labelled and not by_code else ""
                table.note(
                    f'the groups in "{header}" ({quoted(groups)}) are pooled. To keep them apart, {remedy}choose one '
                    f'with select = {{ {toml_key(header)} = "..." }}.',
                    warning=column == labelled,
                )


def _effort_rows(effort: Effort, after: int, is_coded: bool) -> pd.DataFrame:
    years = sorted(year for year in effort.alive | effort.dead if year > after)
    rows = pd.DataFrame({"year": years, "class": "", "later": "", "ends": False, "animals": 0.0})
    only = [DEAD if year not in effort.alive else ALIVE if year not in effort.dead else "" for year in years]
    return rows.assign(codes=only, new=False) if is_coded else rows


def effort_in(rows: pd.DataFrame) -> Effort:
    own = rows[rows["animals"] == 0]
    only = own.get("codes", own["class"])
    return Effort(*(frozenset(own.loc[only != other, "year"].tolist()) for other in (DEAD, ALIVE)))


def read_encounters(
    source: Mapping[str, Any],
    what: str,
    labels: Sequence[str],
    of_dead: bool,
    no_effort: Effort,
    codes: Codes | None,
    notes: Notes,
) -> pd.DataFrame:
    """`labels` are those that the animals were marked under, if the model tells any apart by a column."""
    table, by_label = _open(source, what, labels, bool(codes), of_dead), bool(labels)
    if not table.rows:
        raise InputError(f"{table.grid.name} holds no animals.")
    if by_label:
        table.require("class")
    histories, effort, arrayed = _read(table, of_dead, no_effort, codes)
    _note_pooling(table, by_label, bool(codes and codes.certain))
    if codes:
        histories = stretches(histories, codes)
    if not (codes and codes.certain):
        histories["class"] = np.array(table.labels("class"), dtype=object)[histories["row"]] if by_label else ""
    # An animal that is marked on the last occasion, or lost as it is marked, is never at risk.
    last = max(effort.alive | effort.dead, default=-1)
    at_risk = (histories["year"] < last) & ~(histories["ends"] & (histories["later"] == ""))
    if not at_risk.any():
        raise InputError(f"{table.grid.name}: no animal is released before the last occasion, so none informs a rate.")
    grouped = histories[at_risk].groupby([key for key in _KEYS if key in histories], as_index=False)
    rows = grouped.agg(animals=("animals", "sum"), row=("row", "min"))
    rows = rows.sort_values("row", kind="stable") if codes else rows  # so that a refusal names the first line
    rows["place"] = [table.place(row) for row in rows.pop("row")]
    notes.add(table)
    occasions = _effort_rows(effort, rows["year"].min(), bool(codes)).assign(place=table.place(0))
    rows = pd.concat([rows, occasions], ignore_index=True).assign(arrayed=int(arrayed))
    return rows.astype({flag: int for flag in ("ends", "new") if flag in rows})


def releases(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each release in each history, in turn.

    It has its `year`, the years `since` the history began, whether the animal is `new`, the `wait` until it is next
    found (0: for ever), and the `code` that it then has.
    """
    listed = []
    rows = rows if "codes" in rows else rows.assign(codes="", new=1)
    for at, later, written, ends in zip(
        rows.index, *(rows[x].tolist() for x in ("later", "codes", "ends")), strict=True
    ):
        times = [0, *map(int, later.split())]
        waits = [after - before for before, after in pairwise(times)]
        codes = [*(written.split() or [MET] * len(waits)), ""]
        if not ends:
            waits.append(0)
        listed += [(at, *release) for release in zip(times, waits, codes, strict=False)]
    found = pd.DataFrame(listed, columns=["at", "since", "wait", "code"])
    each = pd.concat([rows.loc[found.pop("at")].reset_index(drop=True), found], axis=1)
    return each.assign(year=each["year"] + each["since"], new=(each["new"] == 1) & (each["since"] == 0))
