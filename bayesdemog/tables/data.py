"""All the tables of one population or of several sites, with labels matched to the model's classes."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from bayesdemog.errors import InputError, suggestion
from bayesdemog.tables.grid.cells import folded

SITE = "@site"  # the column that names a row's site. No covariate has such a name


@dataclass(frozen=True)
class Among:
    """What one site takes from the others."""

    years: tuple[int, ...]  # with data anywhere
    tables: Mapping[str, pd.DataFrame]  # of all sites
    log_sd: float = 0.0  # the widest sd of any site's ln counts
    scales: Mapping[str, float] = field(default_factory=dict)  # roughly, of the indices that counts of animals fix


@dataclass(frozen=True)
class Data:
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    first_listed_year: int | None = None
    whole_population: bool | None = None  # whether the individual records cover it; None: not stated
    notes: tuple[str, ...] = ()
    reading: tuple[str, ...] = ()  # what each table was taken to hold, in words
    index_reason: str | None = None  # why the census is taken for an index; None if it counts animals
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # those stated, by table; not stored
    sites: tuple[str, ...] = ()  # if there are several in these tables
    among: Among | None = None  # if these tables are of one of several

    @cached_property
    def _by_site(self) -> dict[str, dict[str, pd.DataFrame]]:
        found: dict[str, dict[str, pd.DataFrame]] = {site: {} for site in self.sites}
        for name, table in self.tables.items():
            for site, rows in table.groupby(SITE, sort=False) if SITE in table else ():
                found[str(site)][name] = rows.drop(columns=SITE).reset_index(drop=True)
        return found

    def whole(self, name: str) -> pd.DataFrame:
        """That table with the rows of all sites."""
        return (self.among.tables if self.among else self.tables)[name]

    def at(self, site: str, among: Among) -> "Data":
        everywhere = {name: table for name, table in self.tables.items() if name == "covariates" and SITE not in table}
        return replace(self, tables=self._by_site[site] | everywhere, notes=(), reading=(), sites=(), among=among)

    def common(self, among: Among, without: Collection[str]) -> "Data":
        """The tables that name no site, with the sites' mean covariates."""
        tables = {name: table for name, table in self.tables.items() if SITE not in table}
        if SITE in (by_site := self.tables.get("covariates", pd.DataFrame())):
            tables["covariates"] = by_site.drop(columns=SITE).groupby("year", as_index=False).mean()
        kept = {name: table for name, table in tables.items() if name not in without}
        return Data(kept, options=self.options, among=among)

    @property
    def span(self) -> int:
        """The number of years that the counts, or else the records, cover."""
        counts = [table for table in self.tables.values() if {"count", "se"} <= set(table)]
        years = [table["year"] for table in counts or [t for name, t in self.tables.items() if name == "individuals"]]
        return int(max(map(max, years)) - min(map(min, years)) + 1) if years else 1


def refuse_rows(table: pd.DataFrame, wrong: Any, message: str) -> None:
    """Raise for the first row where `wrong` holds; `message` may name that row's columns in braces."""
    if wrong.any():
        row = table[wrong].iloc[0]
        raise InputError(f"{row['place']}: {message.format_map(row)}")


def match_labels(
    table: pd.DataFrame, known: Sequence[str], hint: str = "", lacks: str = "the life cycle has no class"
) -> pd.DataFrame:
    """Spell each class as the model does. Case and spacing do not matter, and "3" matches "age3"."""
    matched = {"": ""}
    for name in set(table["class"]) - {""}:
        near = [k for k in known if k == name] or [k for k in known if folded(k) == folded(name)]
        near = near or [k for k in known if folded(k) == f"age{folded(name)}"]
        if len(near) != 1:
            place = table.loc[table["class"] == name, "place"].iloc[0]
            raise InputError(f'{place}: {lacks} "{name}". {suggestion(name, known)}{hint}')
        matched[name] = near[0]
    return table.assign(**{"class": table["class"].map(matched)})
