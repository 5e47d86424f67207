"""How many animals or nests a row stands for."""

import numpy as np

from bayesdemog import limits
from bayesdemog.errors import quoted
from bayesdemog.expression import Array
from bayesdemog.tables.accounting.identifiers import unknown_numbers
from bayesdemog.tables.layout import vocabulary
from bayesdemog.tables.layout.table import Table, count_of, group_numbers
from bayesdemog.tables.layout.vocabulary import says


def each_listed_once(table: Table, records: Array) -> bool:
    """Whether no two rows are alike, within such groups as the table names. Single animals would be."""
    groups = [c for c in table.spare() if table.column(c).is_worded and len(table.column(c).levels) <= len(records) / 3]
    return count_of(group_numbers(records, table.keys(*groups))) == len(records)


def possible_frequencies(table: Table) -> list[int]:
    """Unknown numbers, and any "weight" that goes down to 1 or 2, as that of a rare kind of record would."""
    weights = [c for c in table.unexplained() if says(table.header[c], vocabulary.WEIGHTS) and table.column(c).is_whole]
    rare = [c for c in weights if table.column(c).known.min() <= 2 < table.column(c).known.max()]
    return sorted({*unknown_numbers(table), *rare})


def refuse_frequencies(table: Table, candidates: list[int], what: str) -> None:
    if candidates:
        header = table.header[candidates[0]]
        several = f" If {quoted(table.header[c] for c in candidates)} all are, add them up in one column."
        table.doubt(
            f'is "{header}" the number of {what}? Say so with columns = {{ frequency = "{header}" }}, or leave it out '
            f'with ignore = ["{header}"].{several if len(candidates) > 1 else ""}'
        )


def settle_frequencies(table: Table) -> None:
    """A step for rows that add up: a row with a frequency is so many equal rows."""
    if table.stated("frequency"):
        times = np.nan_to_num(table.whole_numbers("frequency"), nan=-1)
        table.refuse(times < 0, "the frequency is empty. Give it, or 0.")
        if times.sum() > limits.ROWS:
            table.doubt(f"the frequencies add up to more than {limits.ROWS:,}, the limit. Give each year's totals.")
        table.take(np.repeat(np.arange(len(times)), times.astype(int)))
        return
    table.roles.pop("frequency", None)
    if not table.rows or not (measures := table.measures()):
        return
    kinds, sizes = group_numbers(*(table.column(c).labels for c in measures)), np.bincount(table.keys())
    # Were each row one nest, so many pairs within a year would be alike.
    alike = np.sum(sizes * (sizes - 1) / 2) * np.sum((np.bincount(kinds) / len(kinds)) ** 2)
    tallied = alike > 4 and count_of(kinds) <= len(kinds) / 2 and each_listed_once(table, kinds)
    candidates = [
        c
        for c in possible_frequencies(table)
        if c not in measures and (tallied or says(table.header[c], vocabulary.FREQUENCIES))
    ]
    refuse_frequencies(table, candidates, "records that each row stands for")


def one_a_row(table: Table, role: str, thing: str, observed: str | None = None, most: float = np.inf) -> None:
    """Without a column for `role`, each row is one `thing`, if the rows look so and no column could be their number."""
    if role in table.roles or (observed and observed not in table.roles):
        return
    values = table.column(table.roles[observed]).known if observed else np.zeros(1)
    named = [c for c in table.spare() if says(table.header[c], vocabulary.TRIALS | vocabulary.HOW_MANY)]
    unread = [c for c in table.spare() if len(table.column(c).known) and not table.column(c).is_numeric]
    many = len(table.rows) >= 3 * count_of(table.keys()) > 0 and values.max(initial=0) <= most
    if not many or unknown_numbers(table) or unread or any(len(table.column(c).known) for c in named):
        table.require(role, otherwise=f' If each row is one {thing}, add a column of 1s headed "{role}".')
    table.note(f"there is no {role} column, so each row is read as one {thing}.")
    table.set_column(role, [1] * len(table.rows))
