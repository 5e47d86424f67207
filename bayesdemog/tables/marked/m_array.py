"""An m-array: the animals released in each year, by the year in which they were next found."""

import numpy as np
import pandas as pd

from bayesdemog.expression import Array
from bayesdemog.tables.marked.occasions import dated, occasion_columns
from bayesdemog.tables.oddities import WARNING
from bayesdemog.tables.table import Table


def _never(table: Table, found: Array) -> Array:
    released = table.whole_numbers("released") if "released" in table.roles else None
    if released is None:
        table.require("year", "never")
    never = table.whole_numbers("never") if released is None or "never" in table.roles else released - found
    table.refuse(np.isnan(never), "the number never found again is empty. Give it, or 0.")
    if released is not None:
        table.refuse((never < 0) | (never + found != released), "this row does not add up to the number released.")
    return never


def read_m_array(table: Table, of_dead: bool) -> tuple[pd.DataFrame, Array]:
    """Each cell as a history that ends with its one later encounter, as `read_histories` gives them."""
    if "year" not in table.roles and 0 not in table.roles.values():
        table.roles["year"] = 0
    table.require("year")
    columns, written = occasion_columns(table), table.years()
    released, years = (dated(table, x, int(written.min())) for x in (written, np.array(list(columns.values()))))
    cells = np.column_stack([table.numbers(column) for column in columns])
    lags = years - released[:, None]
    table.refuse((cells % 1 > 0).any(axis=1), "this row has a fraction. Give whole numbers of animals.")
    for row, column in np.argwhere((lags <= 0) & (cells > 0))[:1]:
        table.fail(
            row,
            f"animals released in {released[row]} are found in {years[column]}: a "
            f"{'recovery' if of_dead else 'recapture'} before marking, or the rows and years do not line up. A row is "
            "the year of release, and a column a later year, the one that ends the interval.",
        )
    table.refuse(released > years[-1], f"the rows and years do not line up: the last column is {years[-1]}.")
    table.refuse(
        (np.isnan(cells) & (lags > 0) & ~np.isnan(cells).all(axis=0)).any(axis=1) & (cells == 0).any(),
        "this row has an empty cell in a later year, so its cells may not line up. Write 0 for none.",
    )
    groups = [list(map(str, table.cells(c))) for c in (*table.spare(), table.roles.get("class")) if c is not None]
    table.refuse(
        pd.DataFrame([released, *groups]).T.duplicated(),
        "the rows do not line up, since this year of release already has one. Keep one, or add a class column.",
    )
    effort = years[~np.isnan(cells).all(axis=0) | ~(cells == 0).any()]
    cells = np.nan_to_num(cells)
    never = _never(table, cells.sum(axis=1))
    if cells[lags == 2].sum() >= 10 and not cells[lags == 1].any():
        table.grid.notes.append(
            f"{WARNING}{table.grid.name}: no animal is found in the year after its release, but many in the next. "
            "Check that the rows and years line up."
        )
    rows, at = np.nonzero(cells)
    found = pd.DataFrame({"row": rows, "later": lags[rows, at].astype(str), "ends": True, "animals": cells[rows, at]})
    unseen = pd.DataFrame({"row": np.arange(len(never)), "later": "", "ends": False, "animals": never})
    histories = pd.concat([found, unseen[never > 0]], ignore_index=True)
    return histories.assign(year=released[histories["row"]]), effort
