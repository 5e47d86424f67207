"""Columns that name the animal, nest or record of each row."""

import numpy as np

from bayesdemog.tables.layout import vocabulary
from bayesdemog.tables.layout.column import Column
from bayesdemog.tables.layout.table import Table
from bayesdemog.tables.layout.vocabulary import NUMBERING, SHARED_BY_RECORDS, says, words


def names_one_of(header: str, things: frozenset[str]) -> bool:
    """As "ring_no", "NestID" and "id" do, and "ring_size", "mate_ring" and "hunter_id" do not."""
    own = [word for word in words(header) if word not in NUMBERING | vocabulary.KINDS_OF_MARK]
    are_things = [any(word.removesuffix(ending) in things for ending in ("", *NUMBERING)) for word in own]
    return all(are_things) and (bool(own) or "id" in words(header))


def _holds_codes(column: Column, is_first: bool) -> bool:
    """Mostly different, and unlike measurements: codes with digits, or whole numbers from a series."""
    if len(column.levels) < max(6, 0.45 * len(column.cells)) or column.holds_years:
        return False
    if column.is_worded:
        coded = [any(map(str.isdigit, text)) and text.count(" ") < 2 for text in column.levels]
        return is_first or bool(np.mean(coded) > 0.9)
    if not column.is_whole or column.known.min() < 0:
        return False
    filled = len(column.levels) / (np.ptp(column.known) + 1)
    in_series = filled > 0.7 or column.known.min() >= 1000 or np.mean(np.diff(column.known) >= 0) > 0.8
    return bool(column.known.min() >= 10_000 or (filled == 1 and len(column.levels) >= 30) or (is_first and in_series))


def _names_something_else(header: str, is_first: bool) -> bool:
    """Colours make up a code, and a table that starts with "female" is of females."""
    if says(header, vocabulary.COLOURS) or (is_first and names_one_of(header, frozenset(["female", "male"]))):
        return False
    others = SHARED_BY_RECORDS | vocabulary.RECORDS | vocabulary.HOW_MANY
    is_a_code = says(header, NUMBERING) and says(header, vocabulary.MARKS) and not says(header, SHARED_BY_RECORDS)
    is_aside = vocabulary.names_an_aside(header) or vocabulary.names_a_place(header)
    return is_aside or (says(header, others) and not is_a_code)


def identifiers(table: Table, things: frozenset[str]) -> tuple[list[int], list[int]]:
    """The spare columns that identify one of `things` by their header, and those that seem to by their contents."""
    named, apparent = [], []
    for at in table.spare():
        column, header = table.column(at), table.header[at]
        varied = len(column.levels) > max(2, np.sqrt(len(table.rows)) / 2) and not column.holds_years
        if names_one_of(header, things) and varied and (column.is_worded or column.is_whole):
            named.append(at)
        elif not _names_something_else(header, at == 0) and _holds_codes(column, at == 0):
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
