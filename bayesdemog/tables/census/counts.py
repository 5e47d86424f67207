"""A census, long or wide, as observed cells."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.errors import InputError, quoted, suggestion
from bayesdemog.expression import Array
from bayesdemog.tables import TOTAL
from bayesdemog.tables.accounting.effort import find_effort, with_effort
from bayesdemog.tables.accounting.mixtures import refuse_groupings, refuse_mixed_populations
from bayesdemog.tables.accounting.repeats import without_pasted_counts
from bayesdemog.tables.accounting.subtotals import drop_margins
from bayesdemog.tables.accounting.years import check_years
from bayesdemog.tables.census import standard_errors
from bayesdemog.tables.census.columns import TOTAL_NAMES, CountColumn, class_map, count_columns, with_own_errors
from bayesdemog.tables.census.unlisted import add_unlisted_zeros
from bayesdemog.tables.census.values import counts_and_errors, unit_warnings, why_an_index, with_zeros_settled
from bayesdemog.tables.combining import combined_counts, refuse_groups_as_surveys
from bayesdemog.tables.described import column_key, with_descriptions
from bayesdemog.tables.grid.cells import folded, label, without_case_or_spaces
from bayesdemog.tables.layout.table import Form, Table
from bayesdemog.tables.layout.vocabulary import names_an_index
from bayesdemog.tables.notes import Notes
from bayesdemog.tables.oddities import shocks
from bayesdemog.tables.table import date_rows, open_table


def _need_years(table: Table) -> None:
    table.require(*(() if "year" in table.roles else ("year", "count")))


FORM = Form(
    roles=("year", "count", "class", "se", "survey", *standard_errors.ROLES, "effort"),
    measures=("count",),
    options=("classes", "index", "logged", "se_unit", "interval", "zeros", "duplicates", "lone_years", "combine"),
    steps=(refuse_groupings, _need_years, drop_margins, date_rows, add_unlisted_zeros),
    may_run_across=True,
)


@dataclass(frozen=True)
class Census:
    cells: pd.DataFrame  # year, class, count, se, place, perhaps effort; observed cells only
    first_listed_year: int
    index_reason: str | None  # why the counts are taken for an index; None if they are animals
    source: str  # the file and its columns of counts, in words


def read_census(source: Any, **options: Any) -> pd.DataFrame:
    """Read a table of counts as a fit would, to see how it is understood.

    Args:
        source: The path of a text or xlsx file, a DataFrame, a Series or a DataArray; long or wide.
        **options: The reading options of a census in `[data]`, such as `columns`, `select`, `sheet`, `missing` and
            `index`.

    Returns:
        A row for each count that was made, with `year`, `class`, `count` and perhaps `se` and `effort`. `attrs` has the
            `reading` in words, `notes` (warnings among them), and whether the counts are an `index`.

    Raises:
        InputError: If the table is faulty, or could mean two things. The message names the option that settles it.

    Examples:
        >>> adults = bd.read_census("study/census.csv", select={"class": "adult"})
        >>> list(adults.columns), adults.attrs["index"]
        (['year', 'class', 'count'], False)
    """
    notes = Notes()
    with np.errstate(all="ignore"):
        census = parse_census({"path": source, **options}, notes)
    notes += check_years({"census": census.cells}, {"census": options}, ["census"])
    table = in_order(census.cells).drop(columns="place").dropna(axis="columns", how="all")
    table.attrs = {
        "reading": [describe(census.cells, census.source, census.index_reason)],
        "notes": notes.final(),
        "index": census.index_reason is not None,
    }
    return table


def in_order(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.sort_values(["year", "class", "count", "se"], key=_natural, ignore_index=True)


def describe(cells: pd.DataFrame, source: str, index_reason: str | None, unit: str = "") -> str:
    years = np.unique(cells["year"])
    gaps = np.setdiff1d(np.arange(years[0], years[-1]), years)
    absent = f"none in {', '.join(map(str, gaps))}" if len(gaps) <= 8 else f"none in {len(gaps)} of those years"
    guessed = f"an index, because {index_reason}; set index = false if they are animals" if index_reason else "animals"
    return (
        f"{source}: {len(cells)} counts from {years[0]} to {years[-1]} ({absent if len(gaps) else 'no gaps'}), "
        f"from {cells['count'].min():,.6g} to {cells['count'].max():,.6g}. They are read as {unit or guessed}."
    )


def parse_census(
    source: Any,
    notes: Notes,
    classes: Sequence[str] = (),
    covariates: Collection[str] = (),
    what: str = "census",
    is_index: bool = False,
    of_dead: bool = False,
    described: Mapping[str, bool] = {},
) -> Census:
    """Read a census, in the order of its rows. `classes` and `covariates` are the model's, if there is one.

    `is_index` if the model estimates its scale. Counts `of_dead` animals may leap about, and be 0 in a closed season.
    """
    table = open_table(source, what, FORM, classes, notes.claimed, described)
    standard_errors.choose_errors(table, by_header=what != "census")
    known, years = {folded(name) for name in classes}, table.years()
    columns = count_columns(table, classes, covariates)
    if len(columns) > 1 and "lower" in table.roles:
        raise InputError(f"{table.grid.name} has one pair of limits beside several columns of counts. Choose one.")
    if what != "census" and len(columns) == 1 and columns[0].se is None and "lower" not in table.roles:
        columns = [with_own_errors(table, columns[0])]
    if len(columns) * len(years) > limits.ROWS:
        raise InputError(f"{table.grid.name} has more than {limits.ROWS:,} counts, the limit.")
    if "se_unit" in table.options and all(at.se is None for at in columns):
        table.require("se")
    cells = pd.concat([_cells(table, years, at, known) for at in columns], ignore_index=True)
    if cells["count"].isna().all():
        raise InputError(f"{table.grid.name} holds no counts.")
    table.settled |= {c for at in columns for c in (at.column, at.se) if c is not None}
    table.settled |= {c for c in table.spare() if folded(table.header[c]) in map(folded, covariates)}
    written = [table.header[at.column] for at in columns]
    cells["class"] = _unify(cells["class"], known)
    if cells["class"].nunique() > limits.CLASSES:
        raise InputError(f"{table.grid.name} has more than {limits.CLASSES} classes, the limit.")
    parts = [name for name in cells["class"].unique() if name != TOTAL]
    may_have_effort = is_index and not any(map(names_an_index, written))
    cells = with_descriptions(table, cells, described)
    cells = (_combined if "combine" in table.options else _as_surveys)(table, cells, of_dead, may_have_effort)
    cells = with_descriptions(table, cells, described)
    notes.add(table)
    cells = without_double_counts(cells, TOTAL, parts, notes)
    if cells.empty:
        raise InputError(f"{table.grid.name} holds only zeros.")
    reason = why_an_index(table, cells, [name for name in (*written, *parts) if folded(name) not in known])
    notes += unit_warnings(table, cells, written) if reason is None and not is_index else []
    for name, rows in per_effort(cells, cells.get("effort", pd.Series([1])).median()).groupby("class", sort=False):
        notes += (
            [] if of_dead else shocks(rows, "the count" if name == TOTAL else f'"{name}"', are_animals=reason is None)
        )
    by_class = f' by "{table.header[table.roles["class"]]}"' if "class" in table.roles else ""
    errors = [table.header[at.se] for at in columns if at.se is not None]
    words = f"{table.grid.name}, column{'s' if len(written) > 1 else ''} {quoted(written)}{by_class}"
    words += f" with the errors in {quoted(errors)}" if errors else ""
    words += f' and the effort in "{table.header[table.roles["effort"]]}"' if "effort" in cells else ""
    kept = [
        column
        for column in ("year", "class", "count", "se", "effort", "place", *map(column_key, described))
        if column in cells
    ]
    return Census(cells[kept], int(years.min()), reason, words)


def _as_surveys(table: Table, cells: pd.DataFrame, of_dead: bool, may_have_effort: bool) -> pd.DataFrame:
    refuse_mixed_populations(table, cells, table.spare())
    cells = _parts_added(without_pasted_counts(cells.dropna(subset="count"), table), table)
    cells = with_zeros_settled(table, cells, of_dead)
    find_effort(table, cells, may_have_effort)
    cells = with_effort(table, cells)
    refuse_groups_as_surveys(table, per_effort(cells).assign(part=cells.get("part", "")))
    return cells


def _combined(table: Table, cells: pd.DataFrame, of_dead: bool, may_have_effort: bool) -> pd.DataFrame:
    """Equal rows are data, unless the user says otherwise."""
    cells = without_pasted_counts(cells, table) if "duplicates" in table.options else cells
    cells = with_zeros_settled(table, cells) if "zeros" in table.options else cells
    find_effort(table, counted := cells.dropna(subset="count"), may_have_effort)
    cells = pd.concat([with_effort(table, counted), cells.drop(counted.index)])
    cells = _parts_added(combined_counts(table, cells).dropna(subset="count"), table)
    return cells if "zeros" in table.options else with_zeros_settled(table, cells, of_dead)


def per_effort(cells: pd.DataFrame, unit: float = 1) -> pd.DataFrame:
    """The counts as they would be for `unit` effort."""
    if "effort" not in cells:
        return cells
    share = cells["effort"] / unit
    return cells.assign(count=cells["count"] / share, se=cells["se"] / share).drop(columns="effort")


def _natural(column: pd.Series) -> pd.Series:
    if column.name != "class":
        return column
    return column.map(lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(9), name))


def _unify(labels: pd.Series, known: set[str]) -> pd.Series:
    """One spelling for labels that differ only in case or spacing."""
    keys = {name: without_case_or_spaces(name) for name in labels.unique()}
    commonest = labels.groupby(labels.map(keys)).agg(lambda group: group.mode()[0])
    totals = TOTAL_NAMES - known
    return labels.map({name: TOTAL if folded(name) in totals else commonest[key] for name, key in keys.items()})


def _cells(table: Table, years: Array, at: CountColumn, known: set[str]) -> pd.DataFrame:
    """`part` is the label as written, where the option `classes` may give it another."""
    mapped = class_map(table)
    if at.label is not None:
        labels, written = [at.label] * len(years), [table.header[at.column]] * len(years)
    else:
        written = table.labels("class") if "class" in table.roles else [TOTAL] * len(years)
        for absent in mapped.keys() - set(map(folded, set(written))):
            raise InputError(
                f'{table.grid.name} has no label "{absent}". Write classes = {{ CLASS = "label" }}. '
                f"{suggestion(absent, set(written))}"
            )
        labels = [mapped.get(folded(name), name) for name in written] if mapped else written
    counts, errors = counts_and_errors(
        table,
        at,
        lambda row: f'the count for "{labels[row]}" in {years[row]}',
        is_class=folded(table.header[at.column]) in known,
    )
    dates = [table.cells(table.roles[role]) for role in ("year", "survey") if role in table.roles]
    return pd.DataFrame({
        "year": years, "class": labels, "count": counts, "se": errors, "place": table.places(),
        "row": np.arange(len(years)), "visit": [" ".join(map(label, cells)) for cells in zip(*dates, strict=True)],
        "part": list(map(folded, written)) if mapped else "",
    })  # fmt: skip


def _parts_added(cells: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Columns or labels that `classes` gives to one class are added up, where all of them were counted."""
    parts = pd.Series(class_map(table)).value_counts()
    needed = cells["class"].map(parts).fillna(1)
    if (needed == 1).all():
        return cells
    cells = cells.assign(
        needed=needed, variance=cells["se"] ** 2, repeat=cells.groupby(["year", "visit", "part"]).cumcount()
    )
    sums = cells.groupby(["year", "visit", "class", "repeat"], as_index=False, sort=False)
    firsts = {column: (column, "first") for column in ("place", "row", "effort") if column in cells}
    added = sums.agg(count=("count", "sum"), found=("count", "size"), needed=("needed", "max"), **firsts)
    added["se"] = np.sqrt(sums["variance"].sum(min_count=1)["variance"])
    if lacking := (added["found"] < added["needed"]).sum():
        table.note(f"{lacking} counts lack one of their parts, and are left out.")
    return added[added["found"] >= added["needed"]]


def without_double_counts(cells: pd.DataFrame, name: str, parts: Sequence[str], notes: list[str]) -> pd.DataFrame:
    """Drop counts of the sum `name` that only add up its `parts`; keep those from a separate survey."""
    is_sum, is_part = cells["class"] == name, cells["class"].isin(parts)
    if not (is_sum.any() and is_part.any()):
        return cells
    by_year = cells[is_part].groupby("year")
    added, seen = by_year["count"].sum(), by_year["class"].nunique()
    sums = cells[is_sum & cells["year"].isin(added.index)]
    surplus = sums["year"].map(sums.groupby("year")["count"].sum() - added)
    equal = surplus.abs() <= 1e-9 * sums["count"]
    complete = sums["year"].map(seen) == cells.loc[is_part, "class"].nunique()
    if sums.empty or (equal[complete] if complete.any() else equal).mean() <= 0.5:
        return cells
    notes.append(f'"{name}" is the sum of its classes, so it is not counted a second time.')
    cells = cells.drop(sums.index[equal])
    for row, cell in sums[~equal].iterrows():
        counted = cells["class"].isin(parts) & (cells["year"] == cell["year"])
        unseen = [part for part in parts if part not in set(cells.loc[counted, "class"])]
        if complete[row] or surplus[row] < 0:
            raise InputError(
                f'{cell["place"]}: "{name}" in {cell["year"]} is {cell["count"]:g}, but its classes add up to '
                f"{added[cell['year']]:g}. In other years they agree; correct one, or empty the cell."
            )
        if len(unseen) == 1:
            cells.loc[row, ["class", "count", "se"]] = [unseen[0], surplus[row], np.nan]
        else:
            notes.append(f'In {cell["year"]} some classes are missing, so only "{name}" is used.')
            cells = cells[~counted]
    return cells
