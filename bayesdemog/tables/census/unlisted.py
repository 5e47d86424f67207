"""Surveys that have rows only for what `select` leaves out, such as other species."""

import re
from typing import Any

import numpy as np

from bayesdemog.errors import InputError, quoted
from bayesdemog.expression import Array
from bayesdemog.tables.grid.cells import TIME_OF_DAY, parse_year
from bayesdemog.tables.layout.table import Table
from bayesdemog.tables.layout.vocabulary import names_a_taxon
from bayesdemog.tables.layout.years import read_years


def _surveys(table: Table, years: Array, by_visit: bool) -> dict[tuple[Any, ...], int]:
    """The first row of each year, or of each visit in it. The times of day are those of sightings."""
    columns = [table.roles[role] for role in ("year", "survey") if by_visit and role in table.roles]
    visits = ([re.sub(TIME_OF_DAY, "", text) for text in table.column(c).labels] for c in columns)
    return {survey: row for row, survey in reversed(list(enumerate(zip(years, *visits, strict=True))))}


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
    by_visit = is_stated and table.options.get("combine") in (None, "mean")  # a zero changes no sum, and no peak
    listed, surveys = _surveys(table, table.years(), by_visit), _surveys(others, read_years(others), by_visit)
    absent = {survey: others.rows[row] for survey, row in sorted(surveys.items()) if survey not in listed}
    if absent and not is_stated:
        table.doubt(
            f"{quoted(str(year) for year, *_ in absent)} have rows only for what select leaves out, and no count in "
            'the file is 0. If none were found then, set zeros = "unlisted". To keep those years as gaps, set zeros = '
            '"counted".'
        )
    counted = [table.roles["count"]] if "count" in table.roles else others.measures()
    kept = {table.roles["year"], table.roles.get("survey"), table.roles.get("effort")}
    classes = table.column(table.roles["class"]).levels if "class" in table.roles else [""]
    for (year, *_), (line, row) in absent.items():
        for name in classes:
            own = dict.fromkeys(counted, 0) | {table.roles.get("class"): name}
            table.rows.append((line, [cell if at in kept else own.get(at, "") for at, cell in enumerate(row)]))
            table.row_years = np.append(table.years(), year)
    table.take(np.argsort(table.years(), kind="stable"))
