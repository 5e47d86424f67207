"""Removals and releases: from their tables to the process, and whether the population can have held them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesdemog.description.management import AFTER, RELEASES, REMOVALS, Management
from bayesdemog.evidence.kind import long_table
from bayesdemog.expression import Array
from bayesdemog.findings import warning
from bayesdemog.tables.data import Data, refuse_rows

_BEYOND_DOUBT = 2  # times the most that the counts suggest


def management_of(data: Data, classes: Sequence[str], years: Array) -> Management | None:
    """Rows outside the steps between those years are left out."""
    numbers = np.zeros((2, len(years), len(classes)))
    for by_year, name in zip(numbers, (REMOVALS, RELEASES), strict=True):
        if (rows := data.tables.get(name)) is not None:
            rows = rows[rows["year"].between(years[0], years[-2])]
            np.add.at(by_year, (rows["year"] - years[0], rows["class"].map(list(classes).index)), rows["count"])
    tables = {name: data.tables.get(name, ()) for name in (REMOVALS, RELEASES)}
    after = {name: str(data.tables[name][AFTER].iloc[0]) for name, rows in tables.items() if AFTER in rows}
    return Management(numbers[0], numbers[1], after) if numbers.any() else None


def _between_first_and_last(rows: pd.DataFrame) -> pd.Series:
    """Of each class's animals. A 0 there is written out, since an absent row would be doubted."""
    years = rows["year"].where(rows["count"] > 0).groupby(rows["class"])
    return rows["year"].between(years.transform("min"), years.transform("max"))


def management_tables(management: Management, classes: Sequence[str], years: Array) -> dict[str, pd.DataFrame]:
    tables = {REMOVALS: management.removed, RELEASES: management.released}
    listed = {name: long_table(years, classes, count=x) for name, x in tables.items() if x.any()}
    return {name: rows[_between_first_and_last(rows)] for name, rows in listed.items()}


def removal_warnings(data: Data, classes: Sequence[str], years: Array, most: Array) -> list[str]:
    """`most` (year × class) is how many animals the counts suggest could, at best, have been there to take."""
    if (rows := data.tables.get(REMOVALS)) is None:
        return []
    rows = rows.groupby(["year", "class"], as_index=False).agg(count=("count", "sum"), place=("place", "first"))
    rows["most"] = most[rows["year"] - years[0], rows["class"].map(list(classes).index)]
    text = (
        'the removals of "{class}" after {year} are {count:,.0f} animals, but by the counts the population can have '
        "held "
        "about {most:,.0f} at most. Check the number, its year and class, and that it is of the modelled sex alone."
    )
    refuse_rows(rows, rows["count"] > _BEYOND_DOUBT * rows["most"] + 3 * np.sqrt(rows["most"] + 1), text)
    doubtful = rows[rows["count"] > rows["most"]].head(1)
    return [warning(f"{row['place']}: {text.format_map(row)}") for _, row in doubtful.iterrows()]
