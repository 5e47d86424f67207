"""The columns beside an m-array's cells: the animals released, found again, and never found. They check each other."""

import numpy as np

from bayesdemog.errors import quoted
from bayesdemog.expression import Array
from bayesdemog.tables.layout.table import Table
from bayesdemog.tables.layout.vocabulary import MARKED, SUMS, VAGUE, header_key, says, words

_COHORTS = (
    "That looks like a table by cohort, which tallies every later capture. An m-array has only each release's first "
    "recapture, and releases the recaptured again. Give that, or the histories."
)


def _settle_sums(table: Table, columns: list[int], sums: Array, of: str) -> None:
    """A column that agrees with `sums` in most rows is a check on all."""
    for at in columns:
        values = table.column(at).values
        agrees = (values == sums) | np.isnan(values)
        if np.mean(values == sums) > 0.5 and at in table.spare():
            table.refuse(~agrees, f'"{table.header[at]}" is {of} in other rows, but this row does not add up to it.')
            table.settled.add(at)


def _find_released(table: Table, columns: list[int]) -> None:
    named = [c for c in columns if says(table.header[c], MARKED) and not {"not", "never"} & set(words(table.header[c]))]
    named = named or [c for c in columns if header_key(table.header[c]) in VAGUE or says(table.header[c], SUMS)]
    if len(named) == 1 and (len(columns) == 1 or says(table.header[named[0]], MARKED)):
        table.roles["released"] = named[0]
        return
    if not columns:
        table.require("never", otherwise=' The number released will do as well, under the header "released".')
    header, all_of_them = table.header[(named or columns)[0]], quoted(table.header[c] for c in columns)
    table.doubt(
        f"an m-array needs the number released, or that never found again, and {all_of_them} "
        f'could be either. Say which with columns = {{ released = "{header}" }} or columns = {{ never = "{header}" }}.'
    )


def never_found(table: Table, found: Array, of_dead: bool) -> Array:
    """`found` is each row's sum."""
    margins = [c for c in table.spare() if table.column(c).is_whole and not table.column(c).holds_dates]
    _settle_sums(table, margins, found, "the number found again")
    for column in (table.column(c) for c in margins if c in table.spare()):
        # The animals found at least once: never more than their captures, and mostly most of them.
        below = column.values <= found
        if not of_dead and below.all() and (says(column.header, SUMS) or column.known.sum() > found.sum() / 2):
            table.fail(
                int(np.argmax(column.values < found)),
                f'"{column.header}" is below the sum of its row. {_COHORTS} If "{column.header}" is no total, set '
                f'ignore = ["{column.header}"].',
            )
    if not {"released", "never"} & set(table.roles):
        _find_released(table, [c for c in margins if c in table.spare() and not np.any(table.column(c).values < found)])
    released = table.whole_numbers("released") if "released" in table.roles else None
    never = table.whole_numbers("never") if released is None or "never" in table.roles else released - found
    table.refuse(np.isnan(never), "the number never found again is empty. Give it, or 0.")
    if released is not None:
        cohorts = f" {_COHORTS}" if not of_dead and np.sum(never + found > released) + np.sum(never < 0) > 1 else ""
        table.refuse(
            (never < 0) | (never + found != released), f"this row does not add up to the number released.{cohorts}"
        )
    _settle_sums(table, margins, never + found, "the number released")
    if not never.any() and found.sum() >= 10:
        role = "never" if "never" in table.roles else "released"
        header, problem = table.header[table.roles[role]], "every animal is found again, which is hardly possible"
        if not table.stated(role):
            table.doubt(f'{problem}. Correct "{header}", or confirm it with columns = {{ {role} = "{header}" }}.')
        table.note(f"{problem}.", warning=True)
    return never
