"""A long table of many populations, read once and split by a column."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bayesdemog.errors import InputError
from bayesdemog.tables.grid.cells import Row, folded
from bayesdemog.tables.layout.table import Form
from bayesdemog.tables.marked.mark_file import is_mark_file
from bayesdemog.tables.table import unlabelled_table


class Groups:
    def __init__(self, source: Mapping[str, Any], what: str, by: str, required: bool, form: Form) -> None:
        self._source, self._column = source, None
        self._rows: dict[str, list[Row]] = {}
        if is_mark_file(source.get("path")):
            if required:
                raise InputError(f'data.{what} is a MARK file, which has no column "{by}" to split by.')
            return
        self._table = unlabelled_table(source, what, form)
        if required or folded(by) in map(folded, self._table.header):
            self._column = self._table.roles[by] = self._table.find(by, "by")
            self._table.options = {"columns": {by: by}}
            for name, row in zip(self._table.labels(by), self._table.rows, strict=True):
                self._rows.setdefault(name, []).append(row)

    @property
    def labels(self) -> list[str]:
        return list(self._rows)

    def source_of(self, name: str) -> Mapping[str, Any] | None:
        """What to read for one population: None if it has no rows here, and all rows if they name none."""
        if self._column is None:
            return self._source
        if name not in self._rows:
            return None
        at, table = self._column, self._table
        rows = [(line, row[:at] + row[at + 1 :]) for line, row in self._rows[name]]
        grid = replace(table.grid, notes=list(table.grid.notes))
        own = replace(
            table, grid=grid, header=table.header[:at] + table.header[at + 1 :], rows=rows, roles={}, settled=set()
        )
        return {**self._source, "path": own}
