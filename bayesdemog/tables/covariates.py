"""Measured series that act on rates."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from bayesdemog.errors import InputError
from bayesdemog.findings import warning
from bayesdemog.tables.accounting.mixtures import refuse_groupings
from bayesdemog.tables.accounting.subtotals import drop_margins
from bayesdemog.tables.combining import combined_covariate
from bayesdemog.tables.layout.table import Form
from bayesdemog.tables.notes import Notes
from bayesdemog.tables.oddities import far_from_the_rest, missing_value_code
from bayesdemog.tables.table import date_rows, needs, open_table

FORM = Form(("year",), options=("combine",), steps=(refuse_groupings, needs("year"), drop_margins, date_rows))


def read_covariates(
    source: Any,
    columns: Mapping[str, str],
    notes: Notes,
    absent: Callable[[str, str, Sequence[str]], InputError | None] | None = None,
) -> pd.DataFrame:
    """One row a year, with a column for each covariate name; `columns` gives their headers.

    `absent` may have better words for one that is lacking, from its name, the table's, and the headers.
    """
    table = open_table(source, "covariates", FORM)
    frame = pd.DataFrame({"year": table.years()})
    for name, header in columns.items():
        try:
            column = table.find(header, f"covariates.{name}")
        except InputError as error:
            raise (absent and absent(name, table.grid.name, list(filter(None, table.header)))) or error from None
        values = pd.Series(table.numbers(column, signed=True))
        is_combined, is_first = "combine" in table.options, ~frame["year"].duplicated()
        first = values.groupby(frame["year"]).transform("first")
        table.refuse(
            values.notna() & (values != first) & (not is_combined),
            f'"{header}" has two values for this year. Keep one, or set combine = "mean", "sum" or "max".',
        )
        written = (values if is_combined else first[is_first]).to_numpy()
        if "missing" not in table.options and (code := missing_value_code(written)) is not None:
            table.refuse_code(column, values.to_numpy(), code)
        first = combined_covariate(table, values) if is_combined else first
        yearly = first[is_first]
        far = far_from_the_rest(yearly).iloc[:3]
        notes += [
            warning(
                f'{table.place(row)}: "{header}" is {value:g}, far from its other values. It will decide much of '
                "the effect; empty the cell if it is not a measurement."
            )
            for row, value in zip(far.index, far, strict=True)
        ]
        frame[name] = first
        table.settled.add(column)
    notes.add(table, mention_spare=False)
    return frame.drop_duplicates("year").sort_values("year", ignore_index=True)


def lagged(table: pd.DataFrame, lags: Mapping[str, int]) -> pd.DataFrame:
    """With each of those columns so many years later."""
    if not any(lags.values()):
        return table
    by_year = table.set_index("year")
    columns = {name: by_year[name].set_axis(by_year.index + lags.get(name, 0)) for name in by_year}
    return pd.concat(columns, axis=1).sort_index().reset_index()
