"""The one path from a source to any table: its grid, layout and roles, and then the steps of its `Form`."""

import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayesdemog.errors import InputError, choice, is_number, section
from bayesdemog.tables.grid.cells import label
from bayesdemog.tables.grid.source import read_grid
from bayesdemog.tables.layout.header import square
from bayesdemog.tables.layout.roles import assign_roles
from bayesdemog.tables.layout.table import Form, Table
from bayesdemog.tables.layout.years import read_years

OPTIONS = (
    "path",
    "sheet",
    "encoding",
    "decimal",
    "columns",
    "select",
    "ignore",
    "missing",
    "year_starts",
    "subtotals",
    "published",
)


def select_rows(table: Table, selection: Mapping[str, Any]) -> None:
    for name, wanted in selection.items():
        column = table.find(name, "select")
        labels = [label(cell) for cell in table.cells(column)]
        keep = [label(value) for value in (wanted if isinstance(wanted, list | tuple) else [wanted])]
        for value in keep:
            choice(value, dict.fromkeys(labels), f"{table.grid.name}, select.{name}")
        table.take(np.flatnonzero([text in keep for text in labels]))
        table.settled.add(column)


def unlabelled_table(options: Mapping[str, Any], what: str, form: Form) -> Table:
    """Header and rows, before any column has a role."""
    source, encoding = options.get("path"), options.get("encoding")
    if source is None:
        raise InputError(f'data.{what} needs a path, as in {what} = "{what}.csv".')
    if isinstance(source, Table):
        return source
    grid = read_grid(source, what, options.get("sheet"), None if encoding is None else str(encoding))
    grid.origin = (Path(source).resolve(), grid.name) if isinstance(source, str | os.PathLike) else id(source)
    decimal = options.get("decimal") and choice(options["decimal"], ".,", f"data.{what}.decimal")
    named = section(options.get("columns"), f"data.{what}.columns").get(form.roles[0])
    if grid.delimiter is None and encoding is not None:
        raise InputError(f"{grid.name} is not a text file, so it has no encoding to choose.")
    header, body = form.layout(grid, form.roles[0], named)
    lines = {line for line, _ in body}
    remarks = [" ".join(map(label, row)) for line, row in grid.rows if line not in lines and row is not header]
    return Table(grid, *square(grid, header, body), decimal, "\n".join(remarks))


def date_rows(table: Table) -> None:
    """A step. Those before it see rows that may have no year, such as one of totals."""
    if "year" in table.roles:
        table.row_years = read_years(table)


def without_flags(message: str) -> str:
    """The flags of `check` are for a census alone."""
    return re.sub(r" \(check: (?:[^()]|\([^()]*\))*\)", "", message)


def needs(*roles: str) -> Callable[[Table], None]:
    """A step."""
    return lambda table: table.require(*roles)


def open_table(
    source: Any, what: str, form: Form | Sequence[str], classes: Sequence[str] = (), claimed: Collection[str] = ()
) -> Table:
    """Read `source`: a path, frame or array, or a mapping of `path` (any of those) and reading options.

    Roles alone stand for a `form` whose one step is to date the rows.
    """
    form = form if isinstance(form, Form) else Form(form, steps=[date_rows])
    options = source if isinstance(source, Mapping) else {"path": source}
    options = section(options, f"data.{what}", (*OPTIONS, *form.options))
    table = unlabelled_table(options, what, form)
    table.what, table.form, table.classes, table.claimed = what, form, classes, frozenset(claimed)
    table.options = {key: value for key, value in options.items() if value is not None}
    if any(not isinstance(code, str) and not is_number(code) for code in table.listed("missing")):
        raise InputError(f"data.{what}.missing lists the numbers or words that stand for a missing value.")
    table.settled = set(table.ignored())
    assign_roles(table, section(options.get("columns"), f"data.{what}.columns", form.roles))
    select_rows(table, section(options.get("select"), f"data.{what}.select"))
    for step in form.steps:
        step(table)
    return table
