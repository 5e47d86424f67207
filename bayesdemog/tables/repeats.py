"""Rows that repeat a year: a second survey, the same row pasted twice, or another population."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, choice
from bayesdemog.tables import headers
from bayesdemog.tables.cells import is_missing, label, looks_numeric
from bayesdemog.tables.oddities import WARNING, robust_sd
from bayesdemog.tables.table import Table, refuse_mixture

_KEYS = ["year", "class", "part"]


def without_duplicates(rows: pd.DataFrame, table: Table, sizes: pd.Series) -> pd.DataFrame:
    """Drop exact copies, where separate surveys of `sizes` animals would hardly agree so often."""
    columns = [column for column in rows if column not in ("place", "row")]
    copy = rows.duplicated(columns)
    if (stated := table.options.get("duplicates")) is not None:
        keep = choice(stated, ("drop", "keep"), f"data.{table.what}.duplicates") == "keep"
        dropped = copy & (not keep)
    elif not copy.any():
        return rows
    else:
        alike = rows.groupby(columns, dropna=False)
        pastings = np.gcd.reduce(alike.size().to_numpy())
        if pastings > 1 and alike.ngroups >= 5:
            dropped = alike.cumcount() % pastings > 0
        else:
            # Two Poisson counts of n agree with probability 1/√(4πn).
            surprise = np.log(4 * np.pi * sizes.clip(lower=1)) / 2
            repeat = rows.duplicated([key for key in columns if key in (*_KEYS, "visit") or key.startswith("other ")])
            dropped = copy & (copy.sum() >= 0.9 * repeat.sum() and surprise[copy & (sizes > 1)].sum() > np.log(100))
        if not dropped.any() and (sizes[copy] > 1).all():
            table.grid.notes.append(
                f"{rows['place'][copy].iloc[0]} and {copy.sum() - 1} more repeat an earlier row exactly. They are "
                'kept as separate data; set duplicates = "drop" if they are copies.'
            )
    if dropped.any():
        table.grid.notes.append(
            f"{rows['place'][dropped].iloc[0]} and {dropped.sum() - 1} more are duplicates of earlier rows, and are "
            'left out. Set duplicates = "keep" if they are separate data.'
        )
    return rows[~dropped]


def with_numbers(table: Table, columns: Mapping[str, Any], size: str, other: str) -> pd.DataFrame:
    """The rows that have both those numbers, with their places, and without exact copies."""
    frame = pd.DataFrame({**columns, "place": table.places()})
    # Rows that differ in a plot or a nest's number are not copies.
    rows = frame.assign(**{f"other {c}": list(map(str, table.cells(c))) for c in table.spare()})
    if (rows := rows.dropna(subset=[size, other])).empty:
        raise InputError(f"{table.grid.name} has no row with both {size} and {other}.")
    return without_duplicates(rows, table, rows[size])[frame.columns]


def _differ_side_by_side(logs: pd.Series, least: float) -> bool:
    """Whether the groups keep different levels in the years that they share."""
    cells = logs.groupby(level=_KEYS)
    apart = (logs - cells.transform("mean"))[cells.transform("size") > 1]
    if apart.empty:
        return False
    levels, shared = apart.groupby(level="group").mean(), apart.groupby(level="group").size().min()
    scatter = (apart - apart.groupby(level="group").transform("mean")).std() if shared > 1 else 0.15
    return bool(np.ptp(levels) > max(least, 6 * scatter / np.sqrt(shared)))


def _switches(logs: pd.Series) -> int:
    """How often the group changes from one year to the next, if the level leaps just then; else 0."""
    rows = logs.reset_index(name="log").drop_duplicates(_KEYS)
    before = rows.groupby(["class", "part"])[["log", "group"]].shift()
    steps, switched = (rows["log"] - before["log"]).dropna(), rows["group"] != before["group"]
    within, across = steps[~switched[steps.index]], steps[switched[steps.index]]
    if rows.groupby("group")["year"].nunique().nlargest(2).min() < 3 or across.empty:
        return 0
    own_steps = rows.groupby(["class", "part", "group"])["log"].diff().dropna()
    noise = robust_sd((within if len(within) > 4 else own_steps).to_numpy())
    return len(across) if across.abs().median() > max(np.log(1.8), 5 * noise) else 0


def refuse_mixed_populations(table: Table, cells: pd.DataFrame, columns: list[int]) -> None:
    """Rows are one population, unless one of `columns` sorts them into groups that the counts bear out."""
    survey = table.roles.get("survey")
    if survey is not None and "survey" not in table.options.get("columns", {}):
        columns = [*columns, survey]
    repeated = cells.duplicated(_KEYS, keep=False)
    for column in columns:
        header, written = table.header[column], table.cells(column)
        labels = np.array(["" if is_missing(cell) else label(cell) for cell in written])
        if not 2 <= len(set(labels) - {""}) <= len(labels) / 2:
            continue
        rows = cells.assign(group=labels[cells["row"]])
        tells_apart = (
            repeated.any() and not rows.drop_duplicates([*_KEYS, "group", "count"]).duplicated([*_KEYS, "group"]).any()
        )
        logs = np.log(rows[rows["count"] > 0].groupby([*_KEYS, "group"])["count"].mean())
        named = headers.names_populations(header) and not headers.names_a_measurement(header)
        worded = named or not all(looks_numeric(cell) or is_missing(cell) for cell in written)
        aside = column == survey or headers.names_a_remark(header)
        if (
            (named and (tells_apart or not repeated.any()) and not any(map(looks_numeric, written)))
            or (tells_apart and survey is None and not aside and repeated.mean() >= 0.5)
            or (tells_apart and _differ_side_by_side(logs, np.log(2 if aside else 1.2)))
            or (worded and "" not in labels and "weather" not in headers.words(header) and _switches(logs) > aside)
        ):
            try:
                refuse_mixture(table, column)
            except InputError as error:
                raise InputError(
                    f'{error} If it holds classes or repeated surveys, say so with columns = {{ class = "{header}" }} '
                    f'or columns = {{ survey = "{header}" }}; if it does not matter, ignore = ["{header}"].'
                ) from None
        if tells_apart and not aside:
            table.grid.notes.append(
                f'{WARNING}{table.grid.name}: rows that "{header}" tells apart are taken as repeated surveys of one '
                f'population. If they are not, choose with select = {{ {header} = "..." }}.'
            )
