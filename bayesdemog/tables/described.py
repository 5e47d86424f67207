"""Columns that describe each count, such as the wind or the observer."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError
from bayesdemog.tables.layout.table import Table


def column_key(header: str) -> str:
    """Its name among the cells, which no role has."""
    return f"@of {header}"


def with_descriptions(table: Table, cells: pd.DataFrame, columns: Mapping[str, bool]) -> pd.DataFrame:
    """`columns` says whether each holds numbers."""
    found, rows = {}, cells["row"].to_numpy()
    for header, is_numeric in columns.items():
        at = table.find(header, "a column that describes its counts")
        values = table.numbers(at, signed=True) if is_numeric else table.column(at).labels
        is_empty = np.isnan(values) if is_numeric else values == ""
        table.refuse(
            is_empty & np.isin(range(len(values)), rows[cells["count"].notna()]),
            f'"{table.header[at]}" is empty for this count. Fill it in, or empty the count too.',
        )
        if (
            table.options.get("combine") in ("sum", "mean")
            and (pd.Series(values).groupby(table.keys()).nunique() > 1).any()
        ):
            raise InputError(f'{table.grid.name}: "{header}" differs between the rows that combine makes one count.')
        found[column_key(header)] = values[rows]
    return cells.assign(**found)
