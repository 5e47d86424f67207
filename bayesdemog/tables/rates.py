"""Survival and fecundity tables, individual records, covariates and life tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, number
from bayesdemog.expression import Array
from bayesdemog.tables.cells import folded
from bayesdemog.tables.table import Table, open_table

_WORDS = {"true": 1, "yes": 1, "y": 1, "t": 1, "alive": 1, "false": 0, "no": 0, "n": 0, "f": 0, "dead": 0}


def _refuse(table: Table, wrong: Any, message: str) -> None:
    if np.any(wrong):
        table.fail(int(np.argmax(wrong)), message)


def _animals(table: Table, role: str) -> Array:
    values = table.numbers(table.roles[role])
    _refuse(table, values % 1 > 0, f"{role} is a fraction. Give whole numbers of animals, not rates.")
    return values


def _keys(table: Table) -> pd.DataFrame:
    labels = table.labels("class") if "class" in table.roles else ""
    return pd.DataFrame({"year": table.years(), "class": labels, "place": table.places()})


def _offspring(table: Table, source: Any, what: str) -> dict[str, Any]:
    """Young as counted, the ordered pairs among them, and the share that are of the modelled sex."""
    given = source.get("female_share") if isinstance(source, Mapping) else None
    share = 1.0 if given is None else number(given, f"data.{what}.female_share", 0.01, 1)
    young = _animals(table, "offspring")
    if "unsexed" not in table.roles:
        return {"offspring": young, "pairs": young * (young - 1), "share": share}
    if given is None:
        raise InputError(f"data.{what}: unsexed young need female_share, the share that are female.")
    unsexed = np.nan_to_num(_animals(table, "unsexed"))
    expected = young + share * unsexed
    return {"offspring": expected, "pairs": expected**2 - young - share**2 * unsexed, "share": 1.0}


def _observed(frame: pd.DataFrame, table: Table, columns: list[str]) -> pd.DataFrame:
    frame = frame.dropna(subset=columns)
    if frame.empty:
        raise InputError(f"{table.grid.name} has no row with both {' and '.join(columns)}.")
    return frame


def read_survival(source: Any) -> pd.DataFrame:
    table = open_table(source, "survival", ("year", "class", "at_risk", "survived"))
    table.require("year", "at_risk", "survived")
    frame = _keys(table).assign(at_risk=_animals(table, "at_risk"), survived=_animals(table, "survived"))
    _refuse(
        table,
        frame["survived"] > frame["at_risk"],
        "more animals survived than were at risk. Are the two columns swapped?",
    )
    return _observed(frame, table, ["at_risk", "survived"])


def read_fecundity(source: Any) -> pd.DataFrame:
    table = open_table(source, "fecundity", ("year", "class", "mothers", "offspring", "unsexed"), ["female_share"])
    table.require("year", "mothers", "offspring")
    frame = _keys(table).assign(mothers=_animals(table, "mothers"), **_offspring(table, source, "fecundity"))
    _refuse(
        table,
        (frame["offspring"] > 0) & (frame["mothers"] == 0),
        "there are offspring but no mothers. Give the number of females in the class.",
    )
    return _observed(frame, table, ["mothers", "offspring"])


def read_individuals(source: Any) -> pd.DataFrame:
    roles = ("year", "id", "class", "survived", "offspring", "unsexed", "age")
    table = open_table(source, "individuals", roles, ["female_share", "whole_population"])
    table.require("year", "id", "survived", "offspring")
    by_age = "class" not in table.roles or folded(table.header[table.roles["class"]]) == "age"
    if "age" in table.roles:
        table.roles.setdefault("class", table.roles["age"])
    for _, row in table.rows:
        cell = row[table.roles["survived"]]
        row[table.roles["survived"]] = _WORDS.get(str(cell).lower(), cell)
    frame = _keys(table).assign(
        id=table.labels("id"), survived=_animals(table, "survived"), **_offspring(table, source, "individuals")
    )
    if frame.empty:
        raise InputError(f"{table.grid.name} holds no records.")
    _refuse(table, frame["survived"] > 1, "survived must be 1 or 0, since a row is one animal in one year.")
    _refuse(table, frame.duplicated(["id", "year"]), "this animal already has a row for this year. Keep one.")
    died = frame["id"].map(frame[frame["survived"] == 0].groupby("id")["year"].min())
    _refuse(table, frame["year"] > died, "this animal has survived = 0 in an earlier year. Correct one row.")
    return frame.assign(by_age=by_age)


def read_covariates(source: Any, columns: Mapping[str, str]) -> pd.DataFrame:
    """One row a year, with a column for each covariate name; `columns` gives their headers."""
    table = open_table(source, "covariates", ("year",))
    table.require("year")
    frame = pd.DataFrame({"year": table.years()})
    for name, header in columns.items():
        values = pd.Series(table.numbers(table.find(header, f"covariates.{name}"), signed=True))
        first = values.groupby(frame["year"]).transform("first")
        _refuse(table, values.notna() & (values != first), f'"{header}" has two values for this year. Keep one.')
        frame[name] = first
    return frame.drop_duplicates("year").sort_values("year", ignore_index=True)


def read_life_table(source: Any) -> tuple[Sequence[int], Array, Array]:
    """Ages, yearly survival and fecundity."""
    table = open_table(source, "life_table", ("age", "survival", "fecundity"))
    table.require("age", "survival", "fecundity")
    for _, row in table.rows:
        row[table.roles["age"]] = str(row[table.roles["age"]]).rstrip("+")
    ages = _animals(table, "age")
    survival, fecundity = (table.numbers(table.roles[role]) for role in ("survival", "fecundity"))
    _refuse(table, np.isnan(ages + survival + fecundity), "a life table needs every age, survival and fecundity.")
    _refuse(table, survival > 1, "survival is above 1. Give the yearly probability.")
    order = np.argsort(ages)
    if not len(ages) or np.any(np.diff(ages[order]) != 1):
        raise InputError(f"{table.grid.name}: a life table needs one row for each age, with no gaps.")
    return ages[order].astype(int).tolist(), survival[order], fecundity[order]
