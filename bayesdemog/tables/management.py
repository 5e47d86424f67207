"""Tables of removals and releases."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayesdemog.errors import InputError, quoted
from bayesdemog.tables import TOTAL
from bayesdemog.tables.cells import folded
from bayesdemog.tables.data import match_labels
from bayesdemog.tables.repeats import without_duplicates
from bayesdemog.tables.table import open_table

OPTIONS = ("duplicates", "lone_years")


def read_management(source: Any, what: str, classes: Sequence[str], notes: list[str]) -> pd.DataFrame:
    """`year`, `class`, `count` and `place`, from a long table or one with a column for each class."""
    table = open_table(source, what, ("year", "class", "count"), OPTIONS)
    table.require("year")
    by_class = {c: name for c in table.spare() for name in classes if folded(table.header[c]) == folded(name)}
    if "class" in table.roles or not by_class:
        table.require("year", "count", *(["class"] if len(classes) > 1 else []))
        labels = table.labels("class") if "class" in table.roles and classes[0] != TOTAL else classes[0]
        columns: list[tuple[int, Any]] = [(table.roles["count"], labels)]
    elif others := [table.header[c] for c in table.spare() if c not in by_class]:
        raise InputError(
            f"{table.grid.name}: {quoted(others)} is not a class. Rename it, or leave it out with ignore = [...]."
        )
    else:
        columns = list(by_class.items())
        table.selected |= set(by_class)
    frames = []
    for column, labels in columns:
        counts = table.numbers(column)
        table.refuse(pd.isna(counts), f"the number is empty. The fit takes {what} as known: give it, or 0 for none.")
        table.refuse(counts % 1 > 0, "the number is a fraction. Give whole animals.")
        frames.append(pd.DataFrame({"year": table.years(), "class": labels, "count": counts, "place": table.places()}))
    rows = pd.concat(frames, ignore_index=True)
    if not rows["count"].any():
        raise InputError(f"{table.grid.name} holds no {what}. Leave it out of [data].")
    # Rows that differ in a date or a hunter's name are not copies.
    apart = [*table.spare(), *([table.roles["class"]] if "class" in table.roles else [])]
    others_of = {f"other {c}": list(map(str, table.cells(c))) * len(columns) for c in apart}
    rows = without_duplicates(rows.assign(**others_of), table, rows["count"])[rows.columns]
    notes += table.notes()
    return match_labels(rows, classes)
