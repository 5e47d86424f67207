"""Several rows for one site, year and class, made one value by the option `combine`."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.errors import choice, quoted
from bayesdemog.expression import Array
from bayesdemog.tables.accounting.subtotals import totals_among
from bayesdemog.tables.described import column_key
from bayesdemog.tables.layout.table import Table, count_of, group_numbers
from bayesdemog.tables.layout.vocabulary import PERIODS, says
from bayesdemog.tables.layout.years import read_months

_SPREAD_OF_GROUPS = 0.6  # the sd of ln count on one visit, which repeated counts of a population stay well below
_REGULAR = 0.75  # of the years. Fewer have the same plots by chance, where each row is a group that was seen
_KEYS = ["year", "class", "part"]


def _rule(table: Table) -> str:
    return choice(table.options["combine"], ("sum", "mean", "max"), f"data.{table.what}.combine")


def _parts(table: Table, rows: Array, groups: Array) -> Iterator[tuple[str, Array]]:
    """The header and labels of each column that gives every row of a group its own, as plots or months do."""
    taken = {c for role, c in table.roles.items() if role != "survey"}
    for at, header in enumerate(table.header):
        if at not in taken and count_of(group_numbers(groups, labels := table.column(at).labels[rows])) == len(rows):
            yield header, labels


def _lacking(labels: Any, groups: Array, share: float) -> dict[int, frozenset[Any]]:
    """By group, what it lacks of a set of labels that more than that share of the groups have."""
    own = pd.Series(labels).groupby(groups).agg(frozenset)
    usual: frozenset[Any] = next((x for x, alike in Counter(own).items() if alike > share * len(own)), frozenset())
    return {group: usual - x for group, x in zip(own.index, own, strict=True) if x < usual}


def _combined(table: Table, values: pd.Series, rows: Array, groups: Array, partial: list[int]) -> pd.Series:
    """For each value, that of its whole group. It is NaN if a part of a sum is, or if a selected month is lacking."""
    by_group = values.groupby(groups)
    is_whole = by_group.transform("count") >= (by_group.transform("size") if _rule(table) == "sum" else 1)
    is_whole &= ~np.isin(groups, partial)
    for header, wanted in (table.selected or {}).items():
        if header in table.header and says(header, PERIODS):
            periods = pd.Series(table.column(table.header.index(header)).labels[rows], values.index)
            is_whole &= periods.where(values.notna()).groupby(groups).transform("nunique") == len(wanted)
    if lacking := len(set(groups[~is_whole & values.notna()])):
        table.note(f"{lacking} year(s) lack some of the values to combine, and are left empty.")
    return by_group.transform(_rule(table)).where(is_whole)


def combined_covariate(table: Table, values: pd.Series) -> pd.Series:
    """That of each row's year. The first and last years of a weather record seldom have all their months."""
    rows = np.flatnonzero(~totals_among(table, values, np.arange(len(values)), table.years()))
    values, years = values.iloc[rows], table.years()[rows]
    parts = [x for header, x in _parts(table, rows, years) if says(header, PERIODS) or _rule(table) == "sum"]
    known = values.notna().to_numpy()
    each = (_lacking(x[known], years[known], 0.5) for x in (*parts, *(x[rows] for x in read_months(table))))
    yearly = _combined(table, values, rows, years, [year for lacking in each for year in lacking])
    return pd.Series(table.years()).map(yearly.groupby(years).first())


def _doubt_partial_sums(table: Table, cells: pd.DataFrame) -> None:
    """A plot or month without a row may have had no animals, or no survey."""
    rows, groups = cells["row"].to_numpy(), cells.groupby(_KEYS).ngroup().to_numpy()
    for header, labels in _parts(table, rows, groups) if cells["year"].nunique() >= 5 else ():
        sizes = np.bincount(groups)[groups]
        only_numbers_the_rows = np.all(pd.to_numeric(labels, errors="coerce") <= sizes) and not says(header, PERIODS)
        if not only_numbers_the_rows and (lacking := _lacking(labels, groups, _REGULAR)):
            first = cells[groups == min(lacking)].iloc[0]
            table.note(
                f"{first['year']} has no row for the {header} {quoted(sorted(lacking[min(lacking)]))}, which most "
                f"years have, so {len(lacking)} sum(s) may be too low. Add such rows: with 0 if none were found, or "
                "with an empty count if nobody looked.",
                first["row"],
                warning=True,
            )
            return


def combined_counts(table: Table, cells: pd.DataFrame) -> pd.DataFrame:
    """Errors are taken to be independent. The largest count keeps its own error and effort."""
    are_totals = totals_among(table, cells["count"], cells["row"].to_numpy(), cells.groupby(_KEYS).ngroup().to_numpy())
    cells = cells[~are_totals].sort_values("count", ascending=False, kind="stable")
    by_group, rule = cells.groupby(_KEYS), _rule(table)
    groups = by_group.ngroup().to_numpy()
    found = cells.assign(count=_combined(table, cells["count"], cells["row"].to_numpy(), groups, []))
    if rule == "sum" and table.options.get("zeros") != "unlisted":
        _doubt_partial_sums(table, found.dropna(subset="count"))
    if rule != "max":
        counts, variances = by_group["count"].transform("count"), cells["se"].pow(2).groupby(groups)
        errors = np.sqrt(variances.transform("sum").where(variances.transform("count") == counts))
        found["se"] = errors / (counts if rule == "mean" else 1)
        found = found.assign(effort=by_group["effort"].transform(rule)) if "effort" in cells else found
    return found.drop_duplicates(_KEYS).assign(visit="").sort_index()


def refuse_groups_as_surveys(table: Table, cells: pd.DataFrame) -> None:
    """Rows of one visit that differ many times over are the groups that were seen, and not counts of them all."""
    if "duplicates" in table.options or not cells["year"].duplicated().any():
        return
    visits = (
        cells[cells["count"] > 0]
        .assign(log=lambda x: np.log(x["count"]))
        .groupby([*_KEYS, "visit", *cells.filter(like=column_key(""))])
    )
    spread, beyond_chance = visits["log"].std(), visits["count"].var() > 4 * visits["count"].mean()
    if ((spread > _SPREAD_OF_GROUPS) & beyond_chance).mean() > 0.5:
        table.doubt(
            "counts of one year and date differ many times over, as repeated surveys would not. If each row is a group "
            'that was seen, add them up with combine = "sum" (check: --combine sum). If each is a count of the whole '
            'population, set duplicates = "keep".'
        )
