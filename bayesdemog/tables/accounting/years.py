"""Each table's years against its own order and gaps, and against the other tables'."""

import datetime
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, whole
from bayesdemog.findings import Finding, warning
from bayesdemog.tables.layout.table import Table

_LONE = 5  # years without data, past which a year at either end stands alone
_AGES_AGO = 80  # years before the next count, as a wrong century would be


def _out_of_order(table: pd.DataFrame) -> dict[Any, int]:
    """Rows that break an otherwise ordered run just where it lacks a year, with that year."""
    found = {}
    for _, rows in table.groupby(table.get("class", 0 * table["year"])) if not {"id", "later"} & set(table) else ():
        years = rows["year"].to_numpy()
        for at in np.flatnonzero((years[1:-1] - years[:-2]) * (years[2:] - years[1:-1]) < 0)[:6] + 1:
            rest, hole = np.delete(years, at), (years[at - 1] + years[at + 1]) // 2
            in_order = max(np.mean(np.diff(rest) >= 0), np.mean(np.diff(rest) <= 0)) >= 0.9
            if len(years) > 5 and in_order and abs(years[at + 1] - years[at - 1]) == 2 and hole not in years:
                found[rows.index[at]] = int(hole)
    return found


def lone_years(years: np.ndarray) -> dict[int, int]:
    """The one or two years at either end that stand alone, each with its distance from the rest."""
    lone: dict[int, int] = {}
    for ordered in (years, years[::-1]) if len(years) > 4 else ():
        gaps = np.abs(np.diff(ordered))
        for size in (1, 2):
            if gaps[size - 1] > max(_LONE, 2 * gaps[2:-2].max(initial=1)):
                lone |= dict.fromkeys(ordered[:size].tolist(), int(gaps[size - 1]))
    return lone


def _is_a_slip(table: pd.DataFrame, year: int, others: np.ndarray) -> bool:
    """Whether a lone count would continue the series, were one digit of its year changed or two swapped."""
    nearest = others[np.abs(others - year).argmin()]
    written, meant = str(year), str(nearest + np.sign(year - nearest))
    by_year = table.groupby("year")["count"].mean()
    mistyped = sum(a != b for a, b in zip(written, meant, strict=False)) == 1 or sorted(written) == sorted(meant)
    return abs(year - nearest) > _AGES_AGO or (
        mistyped and 0.8 * by_year[year] <= by_year.get(nearest, 0) <= 1.25 * by_year[year]
    )


def note_absent_years(table: Table, rows: pd.DataFrame) -> None:
    """For numbers that are taken as known: an absent year between listed ones is 0, which the user must see."""
    said: set[int] = set()
    for name, own in [("", rows), *rows.groupby("class")]:
        yearly = own.groupby("year")["count"].sum()
        absent = [int(year) for year in range(yearly.index[0], yearly.index[-1]) if year not in {*yearly.index, *said}]
        # Now and then, or a handful a year: then none in some years is to be expected.
        regular = len(yearly) > 3 and yearly.median() >= 5 and (not name or len(yearly) > 2 * len(absent))
        if absent and (regular or not name):
            listed = ", ".join(map(str, absent[:20])) + (", ..." if len(absent) > 20 else "")
            whose = f' of "{name}"' if name else ""
            table.note(
                f"there is no row{whose} for {listed}, so the {table.what}{whose} are taken as 0 then, beside about "
                f"{yearly.median():,.0f} in other years. Add rows for those years, with 0 if there were none.",
                warning=regular,
            )
        said |= set(absent) if not name else set()


def check_years(
    tables: Mapping[str, pd.DataFrame],
    options: Mapping[str, Mapping[str, Any]],
    counts: Collection[str],
    is_whole: bool = True,
) -> list[str]:
    """Refuse a year that looks mistyped, since it would move the start or end of the fit. Returns notes.

    `counts` names the tables that count animals. Of one site's tables, which are not the whole data, only the order
    of their rows is judged.
    """
    tables = {name: table for name, table in tables.items() if "year" in table}
    if not tables:
        return []
    warnings, everything = list[str](), np.concatenate([table["year"] for table in tables.values()])
    lone, census = (lone_years(np.unique(everything)), tables.get("census")) if is_whole else ({}, None)
    for name, table in tables.items():
        listed = options.get(name, {}).get("lone_years", [])
        meant = {
            whole(y, f"data.{name}.lone_years") for y in (listed if isinstance(listed, list | tuple) else [listed])
        }
        if is_whole and (absent := meant - set(table["year"])):
            raise InputError(f"data.{name}.lone_years: the table has no row for {min(absent)}.")
        misplaced = _out_of_order(table)
        suspects = table[table["year"].isin(lone) | table.index.isin(misplaced)]
        for row, (year, place) in (
            suspects[~suspects["year"].isin(meant)].drop_duplicates("year")[["year", "place"]].iterrows()
        ):
            others = everything[everything != year]
            outside = is_whole and not others.min() - 1 <= year <= others.max() + 1
            hint = f", and its row stands where {misplaced[row]} is missing" if row in misplaced else ""
            # Old counts are often far apart; a rate table with one stray row is another matter.
            stray = table["year"].nunique() > 2 and (
                name not in counts or others.max() <= datetime.date.today().year < year
            )
            where = f"{place}: the year {year} " + (
                f"lies outside the other data ({others.min()}-{others.max()})" if outside else "stands apart"
            )
            if (outside and row in misplaced) or (year in lone and stray):
                raise InputError(
                    f"{where}{hint}. Correct it, or if it is meant, set lone_years = [{year}] for this table."
                )
            doubtful = (
                name not in counts or row in misplaced or _is_a_slip(table, year, np.setdiff1d(others, list(lone)))
            )
            warnings.append(
                Finding.of(
                    f"{where}{hint}. It is fitted as it stands; check that it is not mistyped.",
                    is_warning=bool(doubtful),
                )
            )
        if census is not None and not table["year"].between(census["year"].min() - 1, census["year"].max()).any():
            warnings.append(
                warning(
                    f"the {name} table ({table['year'].min()}-{table['year'].max()}) shares no year with the census "
                    f"({census['year'].min()}-{census['year'].max()}). The fit spans both, with the same typical "
                    "rates."
                )
            )
    return warnings
