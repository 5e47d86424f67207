"""A long table of many populations, read once and split by a column."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from bayesdemog.errors import InputError
from bayesdemog.tables.grid.cells import Row, folded, label
from bayesdemog.tables.layout.table import Form, Table
from bayesdemog.tables.marked.mark_file import is_mark_file
from bayesdemog.tables.table import unlabelled_table


def split_by(table: Table, columns: Sequence[int], role: str) -> dict[str, Table]:
    """By the labels in those columns together."""
    table.options, rows, unlisted = (
        {**table.options, "columns": {role: ""}},
        dict[str, list[Row]](),
        dict[str, list[Row]](),
    )
    for at in columns:
        table.roles[role], written = at, set(map(label, table.cells(at)))
        if not ("NA" in written and all(re.fullmatch("[A-Z]{2}", code) for code in written)):  # then it is a code too
            table.labels(role)
    for found, own in ((rows, table.rows), (unlisted, table.unlisted)):
        for row in own:
            found.setdefault(" ".join(label(row[1][at]) for at in columns), []).append(row)
    rest = [at for at in range(len(table.header)) if at not in columns]
    names = rows | (unlisted if table.options.get("zeros") == "unlisted" else {})
    return {name: table.part(rows.get(name, ()), rest, unlisted.get(name, ())) for name in names}


class Groups:
    def __init__(self, source: Mapping[str, Any], what: str, by: str, required: bool, form: Form) -> None:
        self._source, self._parts = source, dict[str, Table]()
        if is_mark_file(source.get("path")):
            if required:
                raise InputError(f'data.{what} is a MARK file, which has no column "{by}" to split by.')
            return
        self._table = unlabelled_table(source, what, form)
        if required or folded(by) in map(folded, self._table.header):
            self._parts = split_by(self._table, [self._table.find(by, "by")], by)

    @property
    def labels(self) -> list[str]:
        return list(self._parts)

    def source_of(self, name: str) -> Mapping[str, Any] | None:
        """What to read for one population: None if it has no rows here, and all rows if they name none."""
        if name not in self._parts:
            return None if self._parts else self._source
        return {**self._source, "path": self._parts[name]}
