"""Measured series that act on rates."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayesdemog.tables.oddities import WARNING, far_from_the_rest, missing_value_code
from bayesdemog.tables.table import open_table


def read_covariates(source: Any, columns: Mapping[str, str], notes: list[str]) -> pd.DataFrame:
    """One row a year, with a column for each covariate name; `columns` gives their headers."""
    table = open_table(source, "covariates", ("year",))
    table.require("year")
    frame = pd.DataFrame({"year": table.years()})
    for name, header in columns.items():
        column = table.find(header, f"covariates.{name}")
        values = pd.Series(table.numbers(column, signed=True))
        first = values.groupby(frame["year"]).transform("first")
        table.refuse(values.notna() & (values != first), f'"{header}" has two values for this year. Keep one.')
        yearly = first[~frame["year"].duplicated()]
        if "missing" not in table.options and (code := missing_value_code(yearly.to_numpy())) is not None:
            table.refuse_code(column, values.to_numpy(), code)
        far = far_from_the_rest(yearly).iloc[:3]
        notes += [
            f'{WARNING}{table.place(row)}: "{header}" is {value:g}, far from its other values. It will decide much of '
            "the effect; empty the cell if it is not a measurement."
            for row, value in zip(far.index, far, strict=True)
        ]
        frame[name] = first
    return frame.drop_duplicates("year").sort_values("year", ignore_index=True)
