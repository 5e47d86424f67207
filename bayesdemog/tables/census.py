"""A census, long or wide, as observed cells."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.errors import InputError, quoted
from bayesdemog.tables import TOTAL
from bayesdemog.tables.cells import folded, is_missing, looks_numeric
from bayesdemog.tables.layout import SYNONYMS
from bayesdemog.tables.table import Table, open_table, refuse_mixture

ROLES = ("year", "count", "class", "se", "survey")
_TOTAL_NAMES = {"total", "totals", "sum", "all", "totalcount", "grandtotal", *SYNONYMS["count"].split()}
_REMARKS = {"note", "notes", "comment", "comments", "remark", "remarks", "source", "observers", "method"}


@dataclass(frozen=True)
class Census:
    cells: pd.DataFrame  # year, class, count, se, place; observed cells only
    first_listed_year: int
    notes: tuple[str, ...]


def read_census(source: Any, **options: Any) -> pd.DataFrame:
    """A census as it is understood: `year`, `class`, `count` and perhaps `se`, observed cells only.

    `options` are those of a table in [data]: `columns`, `select`, `sheet`, `encoding` and `decimal`.
    """
    census = parse_census({"path": source, **options})
    table = census.cells.drop(columns="place").dropna(axis="columns", how="all")
    table.attrs["notes"] = list(census.notes)
    return table


def parse_census(source: Any, classes: Sequence[str] = (), ignore: Collection[str] = ()) -> Census:
    """Read a census. Knowing the model's `classes` and its covariate columns settles wide layouts."""
    table = open_table(source, "census", ROLES)
    table.require("year", *(() if "year" in table.roles else ("count",)))
    known = {folded(name) for name in classes}
    for role in ("count", "class", "survey"):
        if role in table.roles and folded(table.header[table.roles[role]]) in known:
            del table.roles[role]
    spare = [c for c in table.spare() if folded(table.header[c]) not in {*_REMARKS, *map(folded, ignore)}]
    if "count" in table.roles and "class" not in table.roles and _has_class_columns(table, spare, known):
        spare.append(table.roles.pop("count"))
    if "count" not in table.roles and "class" in table.roles:
        if len(spare) != 1:
            table.require("count")
        table.roles["count"] = spare.pop()
    years = table.years()
    cells = _long(table, years, spare) if "count" in table.roles else _wide(table, years, spare)
    if cells["count"].isna().all():
        raise InputError(f"{table.grid.name} holds no counts.")
    cells["class"] = _unify(cells["class"], known)
    if cells["class"].nunique() > limits.CLASSES:
        raise InputError(f"{table.grid.name} has more than {limits.CLASSES} classes, the limit.")
    notes = list(table.grid.notes)
    parts = [name for name in cells["class"].unique() if name != TOTAL]
    cells = without_double_counts(cells.dropna(subset="count"), TOTAL, parts, notes)
    if "count" in table.roles and spare:
        notes.append(f"{table.grid.name}: not used: {quoted(table.header[c] for c in spare)}.")
    cells = cells.sort_values(["year", "class", "count", "se"], key=_natural).reset_index(drop=True)
    return Census(cells, int(years.min()), tuple(notes))


def _natural(column: pd.Series) -> pd.Series:
    if column.name != "class":
        return column
    return column.map(lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(9), name))


def _has_class_columns(table: Table, spare: list[int], known: set[str]) -> bool:
    """Whether the count column is only a total beside one column for each class."""
    if any(folded(table.header[c]) in known for c in spare):
        return True
    if len(spare) < 2 or not all(looks_numeric(x) or is_missing(x) for c in spare for x in table.cells(c)):
        return False
    parts = np.sum([table.numbers(c, signed=True) for c in spare], axis=0)
    return bool(np.mean(parts == table.numbers(table.roles["count"])) > 0.5)


def _unify(labels: pd.Series, known: set[str]) -> pd.Series:
    """One spelling for labels that differ only in case or spacing."""
    keys = {name: name.casefold().replace(" ", "") for name in labels.unique()}
    commonest = labels.groupby(labels.map(keys)).agg(lambda group: group.mode()[0])
    totals = _TOTAL_NAMES - known
    return labels.map({name: TOTAL if folded(name) in totals else commonest[key] for name, key in keys.items()})


def _cells(table: Table, years: Any, labels: list[str], count: int, se: int | None) -> pd.DataFrame:
    wording = [f'the count for "{name}" in {year}' for name, year in zip(labels, years, strict=True)]
    counts = table.numbers(count, of=wording)
    errors = np.nan if se is None else table.numbers(se)
    return pd.DataFrame({"year": years, "class": labels, "count": counts, "se": errors, "place": table.places()})


def _long(table: Table, years: Any, spare: list[int]) -> pd.DataFrame:
    labels = table.labels("class") if "class" in table.roles else [TOTAL] * len(years)
    cells = _cells(table, years, labels, table.roles["count"], table.roles.get("se"))
    _refuse_hidden_groups(table, cells[["year", "class"]], spare)
    return cells


def _refuse_hidden_groups(table: Table, keys: pd.DataFrame, columns: list[int]) -> None:
    """Repeated rows are repeated surveys, unless some other column tells them apart as groups."""
    repeated = keys.duplicated(keep=False)
    if "survey" in table.roles or repeated.mean() < 0.5:
        return
    for column in columns:
        groups = pd.Series(table.cells(column)).astype(str)
        if groups.nunique() <= len(groups) / 2 and not keys.assign(group=groups).duplicated().any():
            try:
                refuse_mixture(table, column)
            except InputError as error:
                name = table.header[column]
                raise InputError(
                    f'{error} If it holds classes or repeated surveys, say so with columns = {{ class = "{name}" }} '
                    f'or columns = {{ survey = "{name}" }}.'
                ) from None


def _wide(table: Table, years: Any, spare: list[int]) -> pd.DataFrame:
    texts = [c for c in spare if not any(map(looks_numeric, table.cells(c)))]
    _refuse_hidden_groups(table, pd.DataFrame({"year": years}), texts)
    if words := [c for c in texts if not all(map(is_missing, table.cells(c)))]:
        table.grid.notes.append(f"{table.grid.name}: not used: {quoted(table.header[c] for c in words)}.")
    by_name = {folded(table.header[c]): c for c in spare if c not in words}
    if len(by_name) < len(spare) - len(words) or "" in by_name:
        raise InputError(
            f"{table.grid.name}: a column has no header, or the same one as another ({quoted(table.header)}). "
            "Give each class one named column."
        )
    errors = {c: by_name.get(f"{name}se", by_name.get(f"se{name}")) for name, c in by_name.items()}
    columns = [c for c in by_name.values() if c not in errors.values()]
    if not columns:
        table.require("count")
    if "se" in table.roles:
        if len(columns) > 1:
            raise InputError(
                f"{table.grid.name} has one se column beside {quoted(table.header[c] for c in columns)}. "
                'Name each error after its class, as in "adult_se", or choose with columns = { count = "..." }.'
            )
        errors[columns[0]] = table.roles["se"]
    frames = [_cells(table, years, [table.header[c]] * len(years), c, errors[c]) for c in columns]
    return pd.concat(frames, ignore_index=True)


def without_double_counts(cells: pd.DataFrame, name: str, parts: Sequence[str], notes: list[str]) -> pd.DataFrame:
    """Drop counts of the sum `name` that only add up its `parts`; keep those from a separate survey."""
    is_sum, is_part = cells["class"] == name, cells["class"].isin(parts)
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
