"""An m-array: the animals released in each year, by the year in which they were next found."""

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, choice
from bayesdemog.expression import Array
from bayesdemog.tables.accounting.subtotals import drop_subtotals
from bayesdemog.tables.layout.column import Column
from bayesdemog.tables.layout.table import Table, group_numbers
from bayesdemog.tables.layout.vocabulary import names_a_year
from bayesdemog.tables.layout.years import read_years
from bayesdemog.tables.marked.margins import never_found
from bayesdemog.tables.marked.occasions import Family, dated, need_first_year, numbered


def is_m_array(table: Table, columns: Family) -> bool:
    """By its margins, or by its few rows of numbers that no history has."""
    if "id" in table.roles:
        return False
    if "never" in table.roles or {"year", "released"} <= set(table.roles):
        return True
    if "frequency" in table.roles or len(table.rows) > 10 * len(columns):
        return False
    cells = np.nan_to_num(np.column_stack([table.column(c).values for c in columns]))
    few = len(table.rows) <= len(columns) + 1 or "year" in table.roles
    by_year = "year" in table.roles and len(table.column(table.roles["year"]).levels) >= len(table.rows) / 3
    beside = any(table.column(c).is_whole and np.median(table.column(c).known) > 2 for c in table.spare())
    like_histories = cells.any(axis=1).all() and cells.max() <= 2
    return few and bool(np.mean(cells.max(axis=1) > 2) > 0.25 or (by_year and beside and not like_histories))


def _names_occasions(column: Column) -> bool:
    """As 1981, 1982, ... or Y1, Y2, ... do, and numbers of animals do not."""
    numbers = [found[1] for text in column.levels if (found := numbered(text))]
    return len(numbers) > len(column.levels) / 2 and (
        column.is_worded or max(numbers) - min(numbers) < len(numbers) + 2
    )


def _find_rows(table: Table, columns: Family) -> None:
    """The column that says when each row was released. R heads it "released", or not at all."""
    if "year" in table.roles:
        return
    taken = {c for role, c in table.roles.items() if role != "released" or table.stated(role)}
    free = [c for c in range(min(columns)) if c not in {*taken, *table.settled}]
    for at in sorted(free, key=lambda c: not names_a_year(table.header[c])):
        if _names_occasions(table.column(at)) or (at == 0 and table.column(at).holds_years and at in table.spare()):
            table.roles = {role: c for role, c in table.roles.items() if c != at} | {"year": at}
            return


def _releases_and_years(table: Table, columns: Family) -> tuple[Array, Array, Family]:
    """The occasion of each row and of each column, as numbered in the file; and the columns of encounters."""
    numbers, stem = np.array(list(columns.values())), (numbered(table.header[min(columns)]) or ("",))[0]
    if "year" not in table.roles:
        written = None
    elif all(found := [numbered(text) for text in table.column(table.roles["year"]).labels]) and all(
        x and x[0] for x in found
    ):
        written = np.array([x[1] for x in found if x])
    else:
        written = read_years(table)
    if stem in ("V", "X") and len(columns) == len(table.rows) + 1 and not {"never", "released"} & set(table.roles):
        *kept, table.roles["never"] = columns
        table.note(
            f'read as a bare matrix: "{table.header[kept[0]]}" is the second year, and the last column never found.'
        )
        written = np.arange(1, len(columns)) if written is None else written
        return written, np.arange(1, len(columns)) + written.min(), {c: columns[c] for c in kept}
    if written is None and len(table.rows) == len(columns):
        table.note("its rows have no years, so each is taken as released on the occasion before that of a column.")
        written = np.append(numbers[0] - 1, numbers[:-1])
    if written is None:
        table.require("year")
    assert written is not None
    return written, numbers, columns


def _shift(table: Table, lags: Array, cells: Array, of_dead: bool) -> int:
    """1 if a column is dated by the year that starts its interval, as the seasons of a banding table are."""
    if (stated := table.options.get("dated_by")) is not None:
        return int(choice(stated, ("start", "end"), f"data.{table.what}.dated_by") == "start")
    at_once, next_year = (np.nansum(cells[lags == lag]) for lag in (0, 1))
    if not (of_dead and lags[:, 0].max() == 0 and at_once > next_year / 2):
        return 0
    table.note("the first recoveries fall in the year of marking, so a column is the year that starts its interval.")
    return 1


def _drop_empty_rows(table: Table, columns: Family) -> None:
    """Such as the years before a site was studied. A row with a total of animals is not empty."""
    if margins := [table.roles[role] for role in ("never", "released") if role in table.roles]:
        empty = np.isnan([table.numbers(column) for column in (*columns, *margins)]).all(axis=0)
        if empty.any() and not empty.all():
            table.note("rows without any number are taken as years in which no animal was released.")
            table.take(np.flatnonzero(~empty))


def read_m_array(table: Table, columns: Family, of_dead: bool) -> tuple[pd.DataFrame, Array]:
    """Each cell as a history that ends with its one later encounter, as `read_histories` gives them."""
    if idle := {"live_dead", "occasions"} & set(table.options):
        raise InputError(f"data.{table.what}.{idle.pop()} is for histories, not an m-array.")
    _find_rows(table, columns)
    drop_subtotals(table, list(columns))
    _drop_empty_rows(table, columns)
    written, numbers, columns = _releases_and_years(table, columns)
    if numbers[0] < 1000 and not table.header[min(columns)][0].isdigit():
        need_first_year(table)
    released, years = (dated(table, x, int(written.min())) for x in (written, numbers))
    cells = np.column_stack([table.numbers(column) for column in columns])
    years = years + _shift(table, years - released[:, None], cells, of_dead)
    lags = years - released[:, None]
    table.refuse((cells % 1 > 0).any(axis=1), "this row has a fraction. Give whole numbers of animals.")
    for row, column in np.argwhere((lags <= 0) & (cells > 0))[:1]:
        shiftable = "dated_by" not in table.options and not np.any((lags < 0) & (cells > 0))
        table.fail(
            row,
            f"animals released in {released[row]} are found in {years[column]}: a "
            f"{'recovery' if of_dead else 'recapture'} before marking, or the rows and years do not line up. A row is "
            "the year of release, and a column a later year, the one that ends the interval."
            + (' If a column is the year that starts it, set dated_by = "start".' if shiftable else ""),
        )
    table.refuse(released > years[-1], f"the rows and years do not line up: the last column is {years[-1]}.")
    table.refuse(
        (np.isnan(cells) & (lags > 0) & ~np.isnan(cells).all(axis=0)).any(axis=1) & (cells == 0).any(),
        "this row has an empty cell in a later year, so its cells may not line up. Write 0 for none.",
    )
    never = never_found(table, np.nan_to_num(cells).sum(axis=1), of_dead)
    groups = [table.column(c).labels for c in (*table.spare(), table.roles.get("class")) if c is not None]
    table.refuse(
        pd.Series(group_numbers(released, *groups)).duplicated(),
        "the rows do not line up, since this year of release already has one. Keep one, or add a class column.",
    )
    effort = years[~np.isnan(cells).all(axis=0) | ~(cells == 0).any()]
    cells = np.nan_to_num(cells)
    if cells[lags == 2].sum() >= 10 and not cells[lags == 1].any():
        table.note(
            "no animal is found in the year after its release, but many in the next. Check that the rows and years "
            "line up.",
            warning=True,
        )
    rows, at = np.nonzero(cells)
    found = pd.DataFrame({"row": rows, "later": lags[rows, at].astype(str), "ends": True, "animals": cells[rows, at]})
    unseen = pd.DataFrame({"row": np.arange(len(never)), "later": "", "ends": False, "animals": never})
    histories = pd.concat([found, unseen[never > 0]], ignore_index=True)
    return histories.assign(year=released[histories["row"]]), effort
