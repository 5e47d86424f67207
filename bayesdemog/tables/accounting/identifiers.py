"""Columns that name the animal, nest or record of each row."""

import numpy as np

from bayesdemog.tables.layout import vocabulary
from bayesdemog.tables.layout.column import Column
from bayesdemog.tables.layout.table import Table
from bayesdemog.tables.layout.vocabulary import NUMBERING, SHARED_BY_RECORDS, says, words


def names_one_of(header: str, things: frozenset[str]) -> bool:
    """As "ring_no", "NestID" and "id" do, and "ring_colour" and "hunter_id" do not."""
    own = [word for word in words(header) if word not in NUMBERING]
    stems = {word.removesuffix(ending) for word in own for ending in NUMBERING}
    return not says(header, SHARED_BY_RECORDS) and (not things.isdisjoint(stems) or words(header) == ["id"])


def _holds_codes(column: Column, is_first: bool) -> bool:
    """Mostly different, and unlike measurements: codes with digits, or whole numbers from a series."""
    if len(column.levels) < max(6, 0.45 * len(column.cells)) or column.holds_years:
        return False
    if column.is_worded:
        coded = [any(map(str.isdigit, text)) and text.count(" ") < 2 for text in column.levels]
        return is_first or bool(np.mean(coded) > 0.9)
    return column.is_whole and (is_first or column.known.min() >= 10_000) and column.known.min() >= 0


def identifiers(table: Table, things: frozenset[str]) -> tuple[list[int], list[int]]:
    """The spare columns that identify one of `things` by their header, and those that seem to by their contents."""
    named, apparent = [], []
    for at in table.spare():
        column, header = table.column(at), table.header[at]
        varied = len(column.levels) > max(2, np.sqrt(len(table.rows)) / 2) and not column.holds_years
        if names_one_of(header, things) and varied and (column.is_worded or column.is_whole):
            named.append(at)
        elif (
            not (vocabulary.names_an_aside(header) or vocabulary.names_a_place(header))
            and not says(header, SHARED_BY_RECORDS | vocabulary.RECORDS | vocabulary.HOW_MANY)
            and _holds_codes(column, is_first=at == 0)
        ):
            apparent.append(at)
    return named, apparent


def unknown_numbers(table: Table) -> list[int]:
    """Spare columns that could be numbers of something: whole, varying, and by their headers nothing else."""
    named, apparent = identifiers(table, vocabulary.RECORDS)
    return [
        c
        for c in table.unexplained()
        if (column := table.column(c)).is_whole
        and len(column.levels) > 1
        and not (column.holds_years or c in named or c in apparent or "id" in words(column.header))
        and not (vocabulary.names_an_aside(column.header) or vocabulary.names_a_place(column.header))
    ]
