"""All the tables of one population, with labels matched to the model's classes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bayesdemog.errors import InputError, suggestion
from bayesdemog.tables.grid.cells import folded


@dataclass(frozen=True)
class Data:
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    first_listed_year: int | None = None
    whole_population: bool | None = None  # whether the individual records cover it; None: not stated
    notes: tuple[str, ...] = ()
    reading: tuple[str, ...] = ()  # what each table was taken to hold, in words
    index_reason: str | None = None  # why the census is taken for an index; None if it counts animals
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # those stated, by table; not stored

    @property
    def span(self) -> int:
        """The number of years that the counts, or else the records, cover."""
        counts = [table for table in self.tables.values() if {"count", "se"} <= set(table)]
        years = [table["year"] for table in counts or [t for name, t in self.tables.items() if name == "individuals"]]
        return int(max(map(max, years)) - min(map(min, years)) + 1) if years else 1


def refuse_rows(table: pd.DataFrame, wrong: Any, message: str) -> None:
    """Raise for the first row where `wrong` holds; `message` may name that row's columns in braces."""
    if wrong.any():
        row = table[wrong].iloc[0]
        raise InputError(f"{row['place']}: {message.format_map(row)}")


def match_labels(
    table: pd.DataFrame, known: Sequence[str], hint: str = "", lacks: str = "the life cycle has no class"
) -> pd.DataFrame:
    """Spell each class as the model does. Case and spacing do not matter, and "3" matches "age3"."""
    matched = {"": ""}
    for name in set(table["class"]) - {""}:
        near = [k for k in known if k == name] or [k for k in known if folded(k) == folded(name)]
        near = near or [k for k in known if folded(k) == f"age{folded(name)}"]
        if len(near) != 1:
            place = table.loc[table["class"] == name, "place"].iloc[0]
            raise InputError(f'{place}: {lacks} "{name}". {suggestion(name, known)}{hint}')
        matched[name] = near[0]
    return table.assign(**{"class": table["class"].map(matched)})
