"""Measured series that act on rates."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from bayesdemog.errors import InputError
from bayesdemog.findings import warning
from bayesdemog.tables.accounting.mixtures import refuse_groupings
from bayesdemog.tables.accounting.subtotals import drop_margins
from bayesdemog.tables.layout.table import Form
from bayesdemog.tables.notes import Notes
from bayesdemog.tables.oddities import far_from_the_rest, missing_value_code
from bayesdemog.tables.table import date_rows, needs, open_table

FORM = Form(("year",), steps=(refuse_groupings, needs("year"), drop_margins, date_rows))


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
        first = values.groupby(frame["year"]).transform("first")
        table.refuse(values.notna() & (values != first), f'"{header}" has two values for this year. Keep one.')
        yearly = first[~frame["year"].duplicated()]
        if "missing" not in table.options and (code := missing_value_code(yearly.to_numpy())) is not None:
            table.refuse_code(column, values.to_numpy(), code)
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
