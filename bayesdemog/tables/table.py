"""The one path from a source to any table: its grid, layout and roles, and then the steps of its `Form`."""

import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from bayesdemog.errors import InputError, choice, section
from bayesdemog.tables.grid.cells import label
from bayesdemog.tables.grid.source import read_grid
from bayesdemog.tables.layout.header import square
from bayesdemog.tables.layout.roles import assign_roles
from bayesdemog.tables.layout.table import Form, Table
from bayesdemog.tables.layout.years import read_years
from bayesdemog.tables.options import OPTIONS, apply_options, stack_surveys, stated_header


def _found(options: Mapping[str, Any], what: str, form: Form) -> Table:
    source, encoding = options["path"], options.get("encoding")
    grid = read_grid(source, what, options.get("sheet"), None if encoding is None else str(encoding))
    grid.origin = (Path(source).resolve(), grid.name) if isinstance(source, str | os.PathLike) else id(source)
    decimal = options.get("decimal") and choice(options["decimal"], ".,", f"data.{what}.decimal")
    if grid.delimiter is None and encoding is not None:
        raise InputError(f"{grid.name} is not a text file, so it has no encoding to choose.")
    names = options.get("header")
    header, body = form.layout(grid, form.roles[0], options) if names is None else stated_header(grid, names, what)
    lines = {line for line, _ in body}
    remarks = [" ".join(map(label, row)) for line, row in grid.rows if line not in lines and row is not header]
    return Table(grid, *square(grid, header, body), decimal, "\n".join(remarks))


def unlabelled_table(options: Mapping[str, Any], what: str, form: Form) -> Table:
    """Header and rows with the user's options applied, before any column has a role."""
    if (source := options.get("path")) is None:
        raise InputError(f'data.{what} needs a path, as in {what} = "{what}.csv".')
    options = {key: value for key, value in options.items() if value is not None}
    section(options.get("columns"), f"data.{what}.columns")
    table = source if isinstance(source, Table) else _found(options, what, form)
    table.what, table.form, table.options = what, form, options
    if table.selected is None:
        apply_options(table)
    return table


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
    source: Any,
    what: str,
    form: Form | Sequence[str],
    classes: Sequence[str] = (),
    claimed: Collection[str] = (),
    described: Collection[str] = (),
) -> Table:
    """Read `source`: a path, frame or array, or a mapping of `path` (any of those) and reading options.

    Roles alone stand for a `form` whose one step is to date the rows. Columns that are `described` take no role.
    """
    form = form if isinstance(form, Form) else Form(form, steps=[date_rows])
    options = source if isinstance(source, Mapping) else {"path": source}
    options = section(options, f"data.{what}", (*OPTIONS, *form.options))
    table = unlabelled_table(options, what, form)
    stack_surveys(table)
    table.classes, table.claimed, table.settled = classes, frozenset(claimed), set(table.ignored())
    table.settled |= {table.find(header, f"which the model names for data.{what}") for header in described}
    assign_roles(table, section(table.options.get("columns"), f"data.{what}.columns", form.roles))
    table.settled |= {at for at, header in enumerate(table.header) if header in (table.selected or ())}
    for step in form.steps:
        step(table)
    return table
