"""Rows that repeat exactly: separate data that happen to agree, or one record entered twice."""

import numpy as np
import pandas as pd

from bayesdemog.errors import choice
from bayesdemog.expression import Array
from bayesdemog.tables.accounting.identifiers import identifiers
from bayesdemog.tables.layout.table import Table, count_of, group_numbers
from bayesdemog.tables.layout.vocabulary import RECORDS

_BEYOND_CHANCE = np.log(100)


def _stated(table: Table) -> str | None:
    given = table.options.get("duplicates")
    return None if given is None else choice(given, ("drop", "keep"), f"data.{table.what}.duplicates")


def surprise(sizes: Array) -> float:
    """That separate counts of these sizes agree. Two Poisson counts of n do with probability 1/√(4πn)."""
    return float(np.log(4 * np.pi * sizes[sizes > 1]).sum() / 2)


def _tell(table: Table, rows: Array, dropped: bool) -> None:
    """`rows` are the positions of the copies."""
    kept = 'repeat an earlier row exactly. They are kept as separate data; set duplicates = "drop" if they are copies.'
    gone = "are duplicates of earlier rows, and are left out."
    gone += "" if _stated(table) else ' Set duplicates = "keep" if they are separate data.'
    table.grid.notes.append(f"{table.place(int(rows[0]))} and {len(rows) - 1} more {gone if dropped else kept}")


def without_pasted_counts(cells: pd.DataFrame, table: Table) -> pd.DataFrame:
    """A count is of the whole population, so copies go where separate surveys would hardly agree so often."""
    columns = [column for column in cells if column not in ("place", "row")]
    copy, sizes = cells.duplicated(columns), cells["count"].where(cells["count"] % 1 == 0, 1e4)
    if (stated := _stated(table)) == "keep" or not copy.any():
        return cells
    alike, dropped = cells.groupby(columns, dropna=False), copy
    if stated is None and (pastings := np.gcd.reduce(alike.size().to_numpy())) > 1 and alike.ngroups >= 5:
        dropped = alike.cumcount() % pastings > 0
    elif stated is None:
        repeats = cells.duplicated(["year", "class", "part", "visit"]).sum()
        dropped = copy & (copy.sum() >= 0.9 * repeats and surprise(sizes[copy].to_numpy()) > _BEYOND_CHANCE)
    if dropped.any() or (sizes[copy] > 1).all():
        _tell(table, cells["row"][dropped if dropped.any() else copy].to_numpy(), dropped.any())
    return cells[~dropped]


def _pasted_block(records: Array, years: Array, kinds: Array) -> Array:
    """The rows that repeat, in order and at one distance, earlier rows of several years. `kinds` are their numbers."""
    for start in np.flatnonzero(np.diff(years) * np.sign(years[-1] - years[0] or 1) < 0)[:20] + 1:
        for source in np.flatnonzero(records[:start] == records[start])[:20]:
            span = min(start - source, len(records) - start)
            same = np.append(records[source : source + span] == records[start : start + span], False)
            block = start + np.arange(same.argmin())
            chances = np.bincount(kinds)[kinds[block]] / len(kinds)
            if len(set(years[block])) > 1 and -np.log(chances).sum() > np.log(len(records)) + _BEYOND_CHANCE:
                return block
    return np.zeros(0, dtype=int)


def _one_record_each(table: Table, at: int, copy: Array) -> bool:
    """Whether, apart from the copies, that column has a different label for every row of a year."""
    labels = table.column(at).labels
    return bool(labels[copy].all()) and not pd.Series(table.keys(at)[~copy & (labels != "")]).duplicated().any()


def settle_repeats(table: Table) -> None:
    """A step for rows that add up. Equal rows are data, unless an identifier or the year shows them to be one."""
    stated, measures = _stated(table), table.measures()
    if stated == "keep" or not table.rows or not measures:
        return
    compared = [*table.roles.values(), *table.spare(), *(() if stated else table.settled)]
    records = group_numbers(*(table.column(c).labels for c in compared))
    sizes = np.fmax.reduce([table.column(c).values for c in measures])
    copy = pd.Series(records).duplicated().to_numpy() & ~np.isnan(sizes)
    if not copy.any():
        return
    rows, (named, apparent) = np.flatnonzero(copy), identifiers(table, RECORDS)
    if not stated and not any(_one_record_each(table, c, copy) for c in named):
        labelled = [c for c in compared if c not in measures and c != table.roles.get("year")]
        keys, kinds = table.keys(*labelled), group_numbers(*(table.column(c).labels for c in measures))
        years = np.zeros(len(copy)) if table.row_years is None else table.row_years
        block = _pasted_block(records, years, kinds)
        # With one row for each year and label, all unlike, the rows are tallies, and the year identifies each.
        yearly = count_of(keys) == count_of(records) and count_of(kinds) > max(2, count_of(keys) / 4)
        unlikely = yearly and surprise(np.where(sizes % 1 == 0, sizes, 1e4)[copy]) > _BEYOND_CHANCE
        if not (yearly and (len(block) > 0 or unlikely) and len(rows) > 1 and np.all(np.diff(rows) == 1)):
            if len(block) and not yearly:
                table.fail(
                    int(block[0]),
                    f"these {len(block)} rows repeat earlier ones in the same order, as if pasted twice. Delete them, "
                    'or set duplicates = "keep" if they are separate data.',
                )
            if (unlikely and len(rows) > 1) or any(_one_record_each(table, c, copy) for c in apparent):
                table.fail(
                    int(rows[0]),
                    f"{len(rows)} row(s) from here on repeat an earlier one exactly, which separate records hardly "
                    'would. Set duplicates = "drop" if they are copies, or duplicates = "keep" if they are not.',
                )
            if yearly and (sizes[copy] != 1).all():
                _tell(table, rows, dropped=False)
            return
    _tell(table, rows, dropped=True)
    table.take(np.flatnonzero(~copy))
