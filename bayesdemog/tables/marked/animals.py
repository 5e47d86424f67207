"""How many animals each history stands for, and that none has two."""

import numpy as np
import pandas as pd

from bayesdemog.expression import Array
from bayesdemog.tables.accounting.frequencies import each_listed_once, possible_frequencies, refuse_frequencies
from bayesdemog.tables.accounting.identifiers import identifiers
from bayesdemog.tables.layout.table import Table, group_numbers
from bayesdemog.tables.layout.vocabulary import DEATHS, HOW_MANY, MARKS, header_key, says

_RADIO = 100  # no history is rare if every frequency is above this, and a transmitter's are
_LOSSES, _HANDLING = frozenset(["loss", "losses", "removed", "censored"]), frozenset(["capture", "trap", "handling"])


def _refuse_repeated_marks(table: Table) -> bool:
    """Whether any column names the animals."""
    named, apparent = ([], []) if table.stated("id") else identifiers(table, MARKS)
    own = [table.roles["id"]] if "id" in table.roles else []
    if own:
        table.labels("id")
    for at in [*own, *named] or ([] if "frequency" in table.roles else apparent):
        marks, header = pd.Series(table.column(at).labels), table.header[at]
        for row in np.flatnonzero(marks.duplicated() & (marks != ""))[:1]:
            earlier = table.place(int(np.argmax(marks == marks[row]))).rpartition(", ")[2]
            otherwise = "" if at in own else f' If "{header}" does not name the animal, set ignore = ["{header}"].'
            table.fail(
                row, f'the mark "{marks[row]}" is repeated from {earlier}. Give each animal one history.{otherwise}'
            )
    table.settled |= set(named)
    return bool(own or named)


def _counts_captures(values: Array, seen: Array) -> bool:
    """Whether it is each history's number of captures, or of recaptures."""
    captures = seen.sum(axis=1)
    return len(seen) > 4 and np.ptp(captures) > 0 and any(np.array_equal(values, captures - k) for k in (0, 1))


def _could_be_frequencies(table: Table, at: int, listed_once: bool, are_named: bool) -> bool:
    column = table.column(at)
    if listed_once and len(table.rows) >= (15 if are_named else 5):
        # Some histories are rare and some common, as no measurement of animals is.
        spread = np.abs(column.known).max() >= max(3, 3 * np.abs(column.known).min())
        if spread and header_key(column.header) != "age":
            return True
    of_animals = says(column.header, HOW_MANY) and says(column.header, MARKS | (HOW_MANY - {"n", "num", "number"}))
    return not are_named and (header_key(column.header) in HOW_MANY or of_animals)


def _refuse_unread_losses(table: Table) -> None:
    for column in map(table.column, table.spare()):
        named = says(column.header, _LOSSES) or (says(column.header, DEATHS) and says(column.header, _HANDLING))
        marked = np.isin([text.lower() for text in column.labels], ("1", "-1", "true", "yes", "y"))
        if named and len(column.levels) <= 2 and not says(column.header, MARKS):
            table.refuse(
                marked,
                f'"{column.header}" seems to mark animals that were not released again, which would count as dead. '
                f'Give those a frequency of -1 in a column "freq", and set ignore = ["{column.header}"].',
            )


def animals_of(table: Table, codes: Array) -> Array:
    """Negative for losses on capture."""
    seen, are_named = codes > 0, _refuse_repeated_marks(table)
    listed_once = each_listed_once(table, group_numbers(*codes.T))
    if "frequency" not in table.roles or not np.any(table.column(table.roles["frequency"]).values < 0):
        _refuse_unread_losses(table)
    if (at := table.roles.get("frequency")) is not None and not table.stated("frequency"):
        values, header = table.column(at).values, table.header[at]
        are_single = are_named or np.all(values > _RADIO)
        if _counts_captures(values, seen):
            table.note(f'"{header}" is how often each animal was caught, so every row is read as one animal.')
            table.settled.add(table.roles.pop("frequency"))
        elif np.any(values % 1 > 0) or (not listed_once and np.any(np.abs(values) > 1) and are_single):
            refuse_frequencies(table, [at], "animals with each history")
    if "frequency" in table.roles:
        numbers = table.numbers(table.roles["frequency"], signed=True)
        table.refuse(numbers % 1 != 0, "the frequency must be a whole number of animals.")
        return numbers
    others = [c for c in possible_frequencies(table) if not _counts_captures(table.column(c).values, seen)]
    candidates = [c for c in others if _could_be_frequencies(table, c, listed_once, are_named)]
    refuse_frequencies(table, candidates, "animals with each history")
    return np.ones(len(table.rows))
