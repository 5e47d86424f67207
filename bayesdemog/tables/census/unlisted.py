"""Surveys that have rows only for what `select` leaves out, such as other species."""

import numpy as np

from bayesdemog.errors import InputError, quoted
from bayesdemog.tables.grid.cells import parse_year
from bayesdemog.tables.layout.table import Table
from bayesdemog.tables.layout.vocabulary import names_a_taxon
from bayesdemog.tables.layout.years import read_years


def add_unlisted_zeros(table: Table) -> None:
    """A step, once rows are dated. Unasked, it stops where a file without zeros seems to leave them out."""
    is_stated, selected = table.options.get("zeros") == "unlisted", table.selected or {}
    if is_stated and not selected:
        raise InputError(
            f'data.{table.what}.zeros = "unlisted" is about the rows that select leaves out. Give a select.'
        )
    if not is_stated and ("zeros" in table.options or table.has_zeros or not any(map(names_a_taxon, selected))):
        return
    others = table.part([x for x in table.unlisted if parse_year(x[1][table.roles["year"]])], range(len(table.header)))
    others.roles, others.settled = table.roles, table.settled
    years, first = np.unique(read_years(others), return_index=True)
    absent = {year: others.rows[row] for year, row in zip(years, first, strict=True) if year not in table.years()}
    if absent and not is_stated:
        table.doubt(
            f"{quoted(map(str, absent))} have rows only for what select leaves out, and no count in the file is 0. If "
            'none were found then, set zeros = "unlisted". To keep those years as gaps, set zeros = "counted".'
        )
    counted = [table.roles["count"]] if "count" in table.roles else others.measures()
    kept = {table.roles["year"], table.roles.get("survey"), table.roles.get("effort")}
    classes = table.column(table.roles["class"]).levels if "class" in table.roles else [""]
    for year, (line, row) in absent.items():
        for name in classes:
            own = dict.fromkeys(counted, 0) | {table.roles.get("class"): name}
            table.rows.append((line, [cell if at in kept else own.get(at, "") for at, cell in enumerate(row)]))
            table.row_years = np.append(table.years(), year)
    table.take(np.argsort(table.years(), kind="stable"))
