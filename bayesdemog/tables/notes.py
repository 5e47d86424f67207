"""What the user is told about the reading of all of a model's tables."""

from collections.abc import Iterable

from bayesdemog.errors import quoted
from bayesdemog.tables.grid.cells import folded
from bayesdemog.tables.layout.table import Table


class Notes(list[str]):
    """One file may serve several tables, so a column is unused only once all of them have been read."""

    def __init__(self, claimed: Iterable[str] = ()) -> None:
        super().__init__()
        self.claimed = frozenset(map(folded, claimed))  # the headers that the model names
        self._used: set[tuple[object, str]] = set()
        self._spare: dict[int, tuple[object, str, list[str]]] = {}  # by the place of the note

    def add(self, table: Table, mention_spare: bool = True) -> None:
        spare = table.spare()
        self._used |= {(table.grid.origin, header) for c, header in enumerate(table.header) if c not in spare}
        self.extend(table.grid.notes)
        if mention_spare:
            self._spare[len(self)] = table.grid.origin, table.grid.name, [table.header[c] for c in spare]
            self.append("")

    def final(self) -> list[str]:
        notes = list(self)
        for at, (origin, name, headers) in self._spare.items():
            if unused := [header for header in headers if (origin, header) not in self._used]:
                notes[at] = f"{name}: not used: {quoted(unused)}."
        return list(dict.fromkeys(filter(None, notes)))
