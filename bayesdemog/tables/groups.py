"""A long table of many populations, read once and split by a column."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bayesdemog.errors import InputError
from bayesdemog.tables.grid.cells import folded
from bayesdemog.tables.layout.table import Form, Table
from bayesdemog.tables.marked.mark_file import is_mark_file
from bayesdemog.tables.table import unlabelled_table


def part_of(table: Table, rows: Iterable[int], columns: Sequence[int]) -> Table:
    """A table that no role has yet been found in."""
    kept = [(line, [cells[c] for c in columns]) for line, cells in (table.rows[row] for row in rows)]
    grid, header = replace(table.grid, notes=list(table.grid.notes)), [table.header[c] for c in columns]
    return replace(table, grid=grid, header=header, rows=kept, roles={}, settled=set())


class Groups:
    def __init__(self, source: Mapping[str, Any], what: str, by: str, required: bool, form: Form) -> None:
        self._source, self._column = source, None
        self._rows: dict[str, list[int]] = {}
        if is_mark_file(source.get("path")):
            if required:
                raise InputError(f'data.{what} is a MARK file, which has no column "{by}" to split by.')
            return
        self._table = unlabelled_table(source, what, form)
        if required or folded(by) in map(folded, self._table.header):
            self._column = self._table.roles[by] = self._table.find(by, "by")
            self._table.options = {"columns": {by: by}}
            for row, name in enumerate(self._table.labels(by)):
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
        kept = [c for c in range(len(self._table.header)) if c != self._column]
        return {**self._source, "path": part_of(self._table, self._rows[name], kept)}
