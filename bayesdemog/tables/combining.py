"""Several rows for one site, year and class, made one value by the option `combine`."""

import numpy as np
import pandas as pd

from bayesdemog.errors import choice
from bayesdemog.expression import Array
from bayesdemog.tables.described import column_key
from bayesdemog.tables.layout.table import Table
from bayesdemog.tables.layout.vocabulary import PERIODS, says

_SPREAD_OF_GROUPS = 0.6  # the sd of ln count on one visit, which repeated counts of a population stay well below


def _rule(table: Table) -> str:
    return choice(table.options["combine"], ("sum", "mean", "max"), f"data.{table.what}.combine")


def combined(table: Table, values: pd.Series, rows: Array, groups: Array) -> pd.Series:
    """For each value, that of its whole group. It is NaN if a part of a sum is, or if a selected month is lacking."""
    by_group = values.groupby(groups)
    is_whole = by_group.transform("count") >= (by_group.transform("size") if _rule(table) == "sum" else 1)
    for header, wanted in (table.selected or {}).items():
        if header in table.header and says(header, PERIODS):
            periods = pd.Series(table.column(table.header.index(header)).labels[rows], values.index)
            is_whole &= periods.where(values.notna()).groupby(groups).transform("nunique") == len(wanted)
    if lacking := len(set(groups[~is_whole & values.notna()])):
        table.note(f"{lacking} year(s) lack some of the values to combine, and are left empty.")
    return by_group.transform(_rule(table)).where(is_whole)


def combined_counts(table: Table, cells: pd.DataFrame) -> pd.DataFrame:
    """Errors are taken to be independent. The largest count keeps its own error and effort."""
    keys = ["year", "class", "part"]
    cells = cells.sort_values("count", ascending=False, kind="stable")
    by_group, rule = cells.groupby(keys), _rule(table)
    found = cells.assign(count=combined(table, cells["count"], cells["row"].to_numpy(), by_group.ngroup().to_numpy()))
    if rule != "max":
        counts, variances = by_group["count"].transform("count"), cells["se"].pow(2).groupby(by_group.ngroup())
        errors = np.sqrt(variances.transform("sum").where(variances.transform("count") == counts))
        found["se"] = errors / (counts if rule == "mean" else 1)
        found = found.assign(effort=by_group["effort"].transform(rule)) if "effort" in cells else found
    return found.drop_duplicates(keys).assign(visit="").sort_index()


def refuse_groups_as_surveys(table: Table, cells: pd.DataFrame) -> None:
    """Rows of one visit that differ many times over are the groups that were seen, and not counts of them all."""
    if "duplicates" in table.options or not cells["year"].duplicated().any():
        return
    visits = (
        cells[cells["count"] > 0]
        .assign(log=lambda x: np.log(x["count"]))
        .groupby(["year", "class", "part", "visit", *cells.filter(like=column_key(""))])
    )
    spread, beyond_chance = visits["log"].std(), visits["count"].var() > 4 * visits["count"].mean()
    if ((spread > _SPREAD_OF_GROUPS) & beyond_chance).mean() > 0.5:
        table.doubt(
            "counts of one year and date differ many times over, as repeated surveys would not. If each row is a group "
            'that was seen, add them up with combine = "sum" (check: --combine sum). If each is a count of the whole '
            'population, set duplicates = "keep".'
        )
