"""Survival and fecundity tables."""

from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, number
from bayesdemog.tables.repeats import without_duplicates
from bayesdemog.tables.table import Table, open_table


def _keys(table: Table) -> pd.DataFrame:
    labels = table.labels("class") if "class" in table.roles else ""
    return pd.DataFrame({"year": table.years(), "class": labels, "place": table.places()})


def offspring_columns(table: Table) -> dict[str, Any]:
    """Young as counted, the ordered pairs among them, and the share that are of the modelled sex."""
    given = table.options.get("female_share")
    share = 1.0 if given is None else number(given, f"data.{table.what}.female_share", 0.01, 1)
    young = table.whole_numbers("offspring")
    if "unsexed" not in table.roles:
        return {"offspring": young, "pairs": young * (young - 1), "share": share}
    if given is None:
        raise InputError(f"data.{table.what}: unsexed young need female_share, the share that are female.")
    unsexed = np.nan_to_num(table.whole_numbers("unsexed"))
    expected = young + share * unsexed
    return {"offspring": expected, "pairs": expected**2 - young - share**2 * unsexed, "share": 1.0}


def _observed(frame: pd.DataFrame, table: Table, trials: str, events: str, notes: list[str]) -> pd.DataFrame:
    # Rows that differ in a plot or a nest's number are not copies.
    others = {f"other {c}": list(map(str, table.cells(c))) for c in table.spare()}
    rows = frame.assign(**others).dropna(subset=[trials, events])
    if rows.empty:
        raise InputError(f"{table.grid.name} has no row with both {trials} and {events}.")
    rows = without_duplicates(rows, table, rows[trials])
    notes += table.notes()
    return rows[frame.columns]


def read_survival(source: Any, notes: list[str]) -> pd.DataFrame:
    table = open_table(source, "survival", ("year", "class", "at_risk", "survived"), ["duplicates", "lone_years"])
    table.require("year", "at_risk", "survived")
    frame = _keys(table).assign(at_risk=table.whole_numbers("at_risk"), survived=table.whole_numbers("survived"))
    table.refuse(
        frame["survived"] > frame["at_risk"], "more animals survived than were at risk. Are the two columns swapped?"
    )
    return _observed(frame, table, "at_risk", "survived", notes)


def read_fecundity(source: Any, notes: list[str]) -> pd.DataFrame:
    roles = ("year", "class", "mothers", "offspring", "unsexed")
    table = open_table(source, "fecundity", roles, ["female_share", "duplicates", "lone_years"])
    table.require("year", "mothers", "offspring")
    frame = _keys(table).assign(mothers=table.whole_numbers("mothers"), **offspring_columns(table))
    table.refuse(
        (frame["offspring"] > 0) & (frame["mothers"] == 0),
        "there are offspring but no mothers. Give the number of females in the class.",
    )
    return _observed(frame, table, "mothers", "offspring", notes)
