"""Tables of removals and releases."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, quoted
from bayesdemog.tables import TOTAL
from bayesdemog.tables.accounting.frequencies import one_a_row
from bayesdemog.tables.accounting.rivals import names_what_is_counted
from bayesdemog.tables.accounting.subtotals import adds_up
from bayesdemog.tables.accounting.years import note_absent_years
from bayesdemog.tables.data import match_labels
from bayesdemog.tables.grid.cells import folded
from bayesdemog.tables.layout.table import Form, Table
from bayesdemog.tables.layout.vocabulary import RELEASED, REMOVED, SUMS, names_a_multiple, names_an_aside, says
from bayesdemog.tables.notes import Notes
from bayesdemog.tables.table import needs, open_table
from bayesdemog.tables.tallies import OPTIONS, tally_steps

_POPULATION = frozenset(["abundance", "pop", "population", "popsize", "populationsize"])


def _class_columns(table: Table) -> dict[int, str]:
    named = {folded(name): name for name in table.classes if name != TOTAL}
    free = [] if "class" in table.roles else [c for c in range(len(table.header)) if c not in table.settled]
    return {c: named[folded(table.header[c])] for c in free if folded(table.header[c]) in named}


def _account_for_wide(table: Table, by_class: dict[int, str]) -> None:
    """Beside a column for each class there may be their total, and asides."""
    parts = [table.column(c).values for c in by_class]
    for at in (
        c for c in (*table.unexplained(), table.roles.pop("count", None)) if c is not None and c not in by_class
    ):
        column = table.column(at)
        agrees = adds_up(column.values, parts) | (column.labels == "")
        if column.is_numeric and agrees.mean() > 0.5:
            table.refuse(
                ~agrees, f'"{column.header}" is the sum of the classes in other rows, but not here. Correct one.'
            )
            table.settled.add(at)
        elif not names_an_aside(column.header) or names_what_is_counted(table, column.header):
            table.doubt(
                f'"{column.header}" is not a class. Rename it, or leave it out with ignore = ["{column.header}"].'
            )


def _find_numbers(table: Table) -> None:
    if by_class := _class_columns(table):
        _account_for_wide(table, by_class)
        table.roles |= {f"count of {name}": c for c, name in by_class.items()}
        return
    numeric = [c for c in table.spare() if len(table.column(c).known)]
    totals = [c for c in numeric if says(table.header[c], SUMS) and not names_an_aside(table.header[c])]
    named = [c for c in numeric if names_what_is_counted(table, table.header[c])] or totals
    if "count" not in table.roles and len(named) == 1:
        table.roles["count"] = named[0]
        table.note(f'"{table.header[named[0]]}" is read as the number of {table.what}.')
    table.require(*(["count"] if named else []), *(["class"] if len(table.classes) > 1 else []))
    one_a_row(table, "count", "animal")


def _refuse_other_units(table: Table) -> None:
    header = table.header[table.roles["count"]] if "count" in table.roles and not table.stated("count") else ""
    if names_a_multiple(header) or (says(header, _POPULATION) and not says(header, table.form.counted)):
        table.doubt(
            f'"{header}" does not read as the number of {table.what}, in single animals. Name the column that is with '
            f'columns = {{ count = "..." }}; there are {quoted(filter(None, table.header))}.'
        )


def management_form(what: str, classes: Sequence[str]) -> Form:
    return Form(
        roles=("year", "class", "count", "frequency"),
        measures=("count", *(f"count of {name}" for name in classes)),
        options=OPTIONS,
        steps=tally_steps(needs("year"), _find_numbers, _refuse_other_units),
        may_run_across=True,
        counted=REMOVED if what == "removals" else RELEASED,
    )


def read_management(source: Any, what: str, classes: Sequence[str], notes: Notes) -> pd.DataFrame:
    """`year`, `class`, `count` and `place`, from a long table or one with a column for each class."""
    table = open_table(source, what, management_form(what, classes), classes, notes.claimed)
    labelled = table.labels("class") if "class" in table.roles and classes[0] != TOTAL else classes[0]
    frames = []
    for role, labels in zip(table.form.measures, (labelled, *classes), strict=True):
        if role in table.roles:
            counts = table.numbers(table.roles[role])
            table.refuse(
                np.isnan(counts), f"the number is empty. The fit takes {what} as known: give it, or 0 for none."
            )
            table.refuse(counts % 1 > 0, "the number is a fraction. Give whole animals.")
            frames.append(
                pd.DataFrame({"year": table.years(), "class": labels, "count": counts, "place": table.places()})
            )
    rows = pd.concat(frames, ignore_index=True)
    if rows.empty:
        raise InputError(f"{table.grid.name} holds no {what}. Leave it out of [data].")
    rows = match_labels(rows, classes)
    note_absent_years(table, rows)
    notes.add(table)
    return rows
