"""All the tables of one population, with labels matched to the model's classes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bayesdemog.errors import InputError, flag, suggestion
from bayesdemog.tables import TOTAL, rates
from bayesdemog.tables.cells import folded
from bayesdemog.tables.census import parse_census, without_double_counts

TABLES = ("census", "survival", "fecundity", "individuals", "covariates")


@dataclass(frozen=True)
class Data:
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    first_listed_year: int | None = None
    whole_population: bool | None = None  # whether the individual records cover it; None: not stated
    notes: tuple[str, ...] = ()

    @property
    def span(self) -> int:
        """The number of years that the census, or else the records, cover."""
        table = self.tables.get("census", self.tables.get("individuals"))
        return 1 if table is None else int(table["year"].max() - table["year"].min() + 1)


def refuse_rows(table: pd.DataFrame, wrong: Any, message: str) -> None:
    """Raise for the first row where `wrong` holds; `message` may name that row's columns in braces."""
    if wrong.any():
        row = table[wrong].iloc[0]
        raise InputError(f"{row['place']}: {message.format_map(row)}")


def match_labels(table: pd.DataFrame, known: Sequence[str], hint: str = "") -> pd.DataFrame:
    """Spell each class as the model does. Case and spacing do not matter, and "3" matches "age3"."""
    matched = {"": ""}
    for name in set(table["class"]) - {""}:
        near = [k for k in known if k == name] or [k for k in known if folded(k) == folded(name)]
        near = near or [k for k in known if folded(k) == f"age{folded(name)}"]
        if len(near) != 1:
            place = table.loc[table["class"] == name, "place"].iloc[0]
            raise InputError(f'{place}: the life cycle has no class "{name}". {suggestion(name, known)}{hint}')
        matched[name] = near[0]
    return table.assign(**{"class": table["class"].map(matched)})


def read_data(
    sources: Mapping[str, Any], groups: Mapping[str, tuple[int, ...]] | None, covariates: Mapping[str, str]
) -> Data:
    """Read `sources`. `groups` holds the labels that counts may carry; None asks for a single series."""
    tables, notes, first = {}, [], None
    if "census" in sources:
        census = parse_census(sources["census"], [k for k in groups or () if k != TOTAL], covariates.values())
        notes, first = list(census.notes), census.first_listed_year
        tables["census"] = _labelled(census.cells, groups, notes)
    for name, read in (("survival", rates.read_survival), ("fecundity", rates.read_fecundity)):
        if name in sources:
            tables[name] = match_labels(read(sources[name]), list(groups or ()))
    whole = None
    if "individuals" in sources:
        tables["individuals"] = rates.read_individuals(sources["individuals"])
        if isinstance(sources["individuals"], Mapping) and "whole_population" in sources["individuals"]:
            whole = flag(sources["individuals"]["whole_population"], "data.individuals.whole_population")
    if covariates:
        if (source := sources.get("covariates", sources.get("census"))) is None:
            raise InputError('covariates: their values are needed. Add covariates = "FILE" to [data].')
        if isinstance(source, Mapping) and "covariates" not in sources and "columns" in source:
            source = {**source, "columns": {k: v for k, v in source["columns"].items() if k == "year"}}
        tables["covariates"] = rates.read_covariates(source, covariates)
    elif "covariates" in sources:
        raise InputError("data.covariates is given, but no [covariates.NAME] section uses it.")
    return Data({name: table.reset_index(drop=True) for name, table in tables.items()}, first, whole, tuple(notes))


def _labelled(cells: pd.DataFrame, groups: Mapping[str, tuple[int, ...]] | None, notes: list[str]) -> pd.DataFrame:
    if groups is None:
        refuse_rows(
            cells,
            cells["class"] != cells["class"].iloc[0],
            'this model takes one series, but the census also has "{class}". Choose one with '
            'select = {{ class = "..." }} or columns = {{ count = "..." }}.',
        )
        return cells.assign(**{"class": TOTAL})
    hint = ' Declare a sum in [observation.sums], or name the one count column with columns = { count = "..." }.'
    cells = match_labels(cells, list(groups), hint)
    for name, members in groups.items():
        parts = [k for k, m in groups.items() if len(m) == 1 and m[0] in members and k not in (name, TOTAL)]
        if len(members) > 1 and cells["class"].isin(parts).any():
            cells = without_double_counts(cells, name, parts, notes)
    return cells
