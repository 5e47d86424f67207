"""All the tables of one population, with labels matched to the model's classes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bayesdemog.errors import InputError, quoted, suggestion
from bayesdemog.tables import TOTAL, census, individuals, rates
from bayesdemog.tables.cells import folded
from bayesdemog.tables.covariates import read_covariates
from bayesdemog.tables.headers import names_an_index
from bayesdemog.tables.stray_years import check_years
from bayesdemog.tables.table import OPTIONS

READING_OPTIONS = (*OPTIONS, *census.OPTIONS, *individuals.OPTIONS)
TABLES = ("census", "survival", "fecundity", "individuals", "covariates")


@dataclass(frozen=True)
class Data:
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    first_listed_year: int | None = None
    whole_population: bool | None = None  # whether the individual records cover it; None: not stated
    notes: tuple[str, ...] = ()
    reading: tuple[str, ...] = ()  # what each table was taken to hold, in words
    index_reason: str | None = None  # why the census is taken for an index; None if it counts animals
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # those stated, by table; not stored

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
    sources: Mapping[str, Mapping[str, Any]],
    groups: Mapping[str, tuple[int, ...]] | None,
    covariates: Mapping[str, str],
) -> Data:
    """Read `sources`. `groups` holds the labels that counts may carry; None asks for a single series."""
    options = {name: {key: value for key, value in source.items() if key != "path"} for name, source in sources.items()}
    tables, notes, reading, first, index_reason = {}, [], [], None, None
    if "census" in sources:
        counted = census.parse_census(sources["census"], [k for k in groups or () if k != TOTAL], covariates.values())
        notes, first, index_reason = list(counted.notes), counted.first_listed_year, counted.index_reason
        cells = counted.cells
        if index_reason and cells["class"].nunique() == 1 and names_an_index(cells["class"].iloc[0]):
            cells = cells.assign(**{"class": TOTAL})
        tables["census"] = _labelled(cells, groups, notes)
        reading.append(census.describe(tables["census"], counted.source, index_reason))
    for name, read in (("survival", rates.read_survival), ("fecundity", rates.read_fecundity)):
        if name in sources:
            tables[name] = rows = match_labels(read(sources[name], notes), list(groups or ()))
            reading.append(f"{_file(rows)}: {name} in {len(rows)} rows, {_span(rows)}.")
    if "individuals" in sources:
        tables["individuals"] = rows = individuals.read_individuals(sources["individuals"], notes)
        reading.append(f"{_file(rows)}: {len(rows)} records of {rows['id'].nunique()} animals, {_span(rows)}.")
    notes += check_years(tables, options)
    if "census" in tables:
        tables["census"] = census.in_order(tables["census"])
    if covariates:
        if (source := sources.get("covariates", sources.get("census"))) is None:
            raise InputError('covariates: their values are needed. Add covariates = "FILE" to [data].')
        if "covariates" not in sources:
            source = {key: value for key, value in source.items() if key in OPTIONS}
            source["columns"] = {k: v for k, v in source.get("columns", {}).items() if k == "year"}
        tables["covariates"] = rows = read_covariates(source, covariates, notes)
        reading.append(f"Covariates {quoted(covariates.values())}: {_span(rows)}.")
    elif "covariates" in sources:
        raise InputError("data.covariates is given, but no [covariates.NAME] section uses it.")
    tables = {name: table.reset_index(drop=True) for name, table in tables.items()}
    whole = options.get("individuals", {}).get("whole_population")
    return Data(tables, first, whole, tuple(notes), tuple(reading), index_reason, options)


def _file(rows: pd.DataFrame) -> str:
    return str(rows["place"].iloc[0]).rpartition(", ")[0]


def _span(rows: pd.DataFrame) -> str:
    return f"{rows['year'].min()} to {rows['year'].max()}"


def _labelled(cells: pd.DataFrame, groups: Mapping[str, tuple[int, ...]] | None, notes: list[str]) -> pd.DataFrame:
    if groups is None:
        refuse_rows(
            cells,
            cells["class"] != cells["class"].iloc[0],
            'this model takes one series, but the census also has "{class}". Choose one with '
            'select = {{ class = "..." }} or columns = {{ count = "..." }}.',
        )
        return cells.assign(**{"class": TOTAL})
    hint = (
        ' Give a class its column or label with classes = { CLASS = "..." }, leave a column out with ignore = ["..."], '
        'declare a sum in [observation.sums], or name the one count column with columns = { count = "..." }.'
    )
    cells = match_labels(cells, list(groups), hint)
    for name, members in groups.items():
        parts = [k for k, m in groups.items() if len(m) == 1 and m[0] in members and k not in (name, TOTAL)]
        if len(members) > 1 and cells["class"].isin(parts).any():
            cells = census.without_double_counts(cells, name, parts, notes)
    return cells
