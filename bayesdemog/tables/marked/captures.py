"""A row for each capture, as a history for each animal."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.expression import Array
from bayesdemog.tables.accounting.years import lone_years
from bayesdemog.tables.grid.cells import without_case_or_spaces
from bayesdemog.tables.layout.table import Table, count_of, group_numbers, toml_key
from bayesdemog.tables.layout.vocabulary import DEATHS, DETECTED, UNMARKED, says, words
from bayesdemog.tables.layout.years import read_years
from bayesdemog.tables.marked.occasions import numbered

_YES, _NO = {"1", "true", "yes", "y"}, {"0", "false", "no", "n"}


def _animals(table: Table) -> Array:
    """Case and spacing are a typist's in a numbered ring, but have a meaning in a code of colours."""
    marks = pd.Series(table.column(table.roles["id"]).labels)
    if (unmarked := marks.map({x: x == "?" or x.casefold() in UNMARKED for x in marks.unique()})).any():
        table.note(f'{unmarked.sum()} row(s) of "{marks[unmarked].iloc[0]}" name no animal, and are left out.')
        table.take(np.flatnonzero(~unmarked))
    written = pd.Series(table.labels("id"), dtype=str)
    animals = written.mask(written.str.contains(r"\d"), written.map(without_case_or_spaces))
    if respelt := written.nunique() - animals.nunique():
        table.note(f"{respelt} mark(s) differ from another only in case or spacing, and are read as the same animal.")
    return animals.to_numpy()


def _refuse_rows_of_no_capture(table: Table, animals: Array, years: Array, of_dead: bool) -> None:
    """A column that changes within animals may say that one was looked for in vain, or found dead."""
    first = pd.Series(years).groupby(animals).min()
    has_every_year = count_of(group_numbers(animals, years)) == np.sum(years.max() + 1 - first) > 1.5 * len(first)
    for at in table.spare():
        column, name = table.column(at), toml_key(table.header[at])
        if len(column.levels) > 12 or count_of(group_numbers(animals, column.labels)) == len(first):
            continue
        yes, no = ([x for x in column.levels if x.lower() in answers] for answers in (_YES, _NO))
        is_binary, ignoring = yes and len(yes + no) == len(column.levels), f'set ignore = ["{column.header}"]'
        if is_binary and no and not says(column.header, DEATHS) and (has_every_year or says(column.header, DETECTED)):
            table.refuse(
                column.labels == no[0],
                f'each row is read as an encounter, but "{column.header}" is {no[0]} here. If the animal was not met, '
                f'set select = {{ {name} = "{yes[0]}" }}; if it was, {ignoring}.',
            )
        dead = [x for x in column.levels if says(x, DEATHS) and len(words(x)) <= 2]
        dead = yes if is_binary and says(column.header, DEATHS) else dead
        if dead and not of_dead:
            alive = ", ".join(f'"{x}"' for x in dict.fromkeys(column.labels) if x not in dead)
            table.refuse(
                np.isin(column.labels, dead),
                f'each row is read as a live encounter, but "{column.header}" is {dead[0]} here. Keep the living with '
                f"select = {{ {name} = [{alive}] }}, or fit the dead too with a column of codes and found_dead. If "
                f"the animal was alive, {ignoring}.",
            )


def by_animal(table: Table, is_coded: bool, of_dead: bool) -> Table:
    """Each keeps the labels of its first row. Every year from the first to the last is an occasion."""
    if is_coded:
        table.require("class", otherwise=" It holds the code of each encounter.")
    animals = _animals(table)
    if not table.rows:
        return table
    years, codes = read_years(table), table.labels("class") if is_coded else ["1"] * len(table.rows)
    for year in sorted(lone_years(np.unique(years)).keys() - set(table.listed("lone_years"))):
        table.refuse(
            years == year,
            f"the year {year} stands apart, and those between would count as searched in vain. Correct it, or if it "
            f"is meant, set lone_years = [{year}] for this table.",
        )
    _refuse_rows_of_no_capture(table, animals, years, of_dead or is_coded)
    span, dropped = range(years.min(), years.max() + 1), (table.roles["year"], table.roles.get("frequency"))
    kept = [c for c, header in enumerate(table.header) if c not in dropped and not numbered(header)]
    histories: dict[str, tuple[int, list[Any]]] = {}
    for row in np.argsort(years, kind="stable"):
        line, cells = table.rows[row]
        own = histories.setdefault(animals[row], (line, [*(cells[c] for c in kept), *["0"] * len(span)]))[1]
        if own[at := len(kept) + years[row] - span[0]] not in ("0", codes[row]):
            table.fail(row, f'"{cells[table.roles["id"]]}" has two codes in {years[row]}. Keep one.')
        own[at] = codes[row]
    roles = {role: kept.index(c) for role, c in table.roles.items() if role in ("id", "class")}
    header = [*(table.header[c] for c in kept), *map(str, span)]
    settled = {kept.index(c) for c in table.settled if c in kept}
    return replace(table, header=header, rows=list(histories.values()), roles=roles, settled=settled)
