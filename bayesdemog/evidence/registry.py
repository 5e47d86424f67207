"""The kinds of data that there are, and the data sets that one model declares."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.description.environment import parse_lag
from bayesdemog.description.formulas import YEAR, Formula, columns_in
from bayesdemog.description.inputs import column_key
from bayesdemog.description.management import AFTER, RELEASES, REMOVALS
from bayesdemog.description.priors import PROBABILITY, Parameter, Support
from bayesdemog.description.seasons import CENSUS, moment_of
from bayesdemog.description.sites import PooledStart
from bayesdemog.errors import InputError, quoted, section
from bayesdemog.evidence.census import Census
from bayesdemog.evidence.individuals import Individuals
from bayesdemog.evidence.kind import Evidence, History, Reading, extent, long_table
from bayesdemog.evidence.rate_tables import Fecundity, Survival
from bayesdemog.evidence.recaptures import Recaptures
from bayesdemog.evidence.recoveries import Recoveries
from bayesdemog.evidence.samples import Samples
from bayesdemog.evidence.surveys import Survey
from bayesdemog.tables import TOTAL
from bayesdemog.tables.accounting.years import check_years
from bayesdemog.tables.census.counts import in_order
from bayesdemog.tables.covariates import lagged, read_covariates
from bayesdemog.tables.data import Data
from bayesdemog.tables.management import read_management
from bayesdemog.tables.notes import Notes
from bayesdemog.tables.options import OPTIONS
from bayesdemog.tables.table import without_flags

KINDS: list[type[Evidence]] = [
    Census,
    Survival,
    Fecundity,
    Individuals,
    Survey,
    Recaptures,
    Recoveries,
    Samples,
]
COVARIATES = "covariates"  # a table that drives the process, and is no evidence about it
MANAGEMENT = (REMOVALS, RELEASES)  # and two more
# The arguments of `fit`, the other tables of `simulate`, and dimensions of a saved fit.
_RESERVED = "seed draws tune chains engine cores progress pymc_model truth parameters year chain draw cell class"


def sections() -> list[str]:
    """Those of a model file that declare data sets by name."""
    return [kind.section for kind in KINDS if kind.section]


@dataclass(frozen=True)
class Study:
    """The data sets that a model can be given, by name."""

    evidence: Mapping[str, Evidence]
    one_series: bool  # whether counts may carry no class
    covariates: Mapping[str, str]  # each one's column
    classes: Sequence[str]
    seasons: Sequence[str] | None = None  # None: the model has no moments within the year
    formulas: Mapping[str, Formula] = field(default_factory=dict)  # for each column that one uses
    rate_names: Sequence[str] = ()
    lags: Mapping[str, int] = field(default_factory=dict)  # of the covariates
    pooled_start: PooledStart | None = None

    @classmethod
    def of(cls, spec: Mapping[str, Any], classes: Sequence[str], one_series: bool = False) -> "Study":
        declared = [e for kind in ([Census, Survey] if one_series else KINDS) for e in kind.declared(spec, classes)]
        shared = dict.fromkeys(e.source for e in declared if e.source != e.name)
        names = [*(e.name for e in declared), *shared, COVARIATES, *MANAGEMENT]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f'"{twice[0]}" already names another table. Give this data set a name of its own.')
        if odd := [name for name in names if name in _RESERVED.split() or not re.fullmatch(r"[^/\\.][^/\\]*", name)]:
            raise InputError(
                f'"{odd[0]}" cannot name a data set, which is also a file and an argument. Choose another.'
            )
        census = declared[0]
        assert isinstance(census, Census)
        formulas = columns_in(spec.get("rates"))
        keys = [*spec.get(COVARIATES, ()), *map(column_key, formulas)]
        seasons = spec["life_cycle"].get("seasons", ()) if spec["model"] == "structured" else None
        covariates, rates = (
            dict(zip(keys, census.covariate_columns, strict=True)),
            list(spec["rates"] if formulas else ()),
        )
        lags = {name: parse_lag(name, keys) for name, keys in spec.get(COVARIATES, {}).items()}
        study = cls(
            {e.name: e for e in declared},
            one_series,
            covariates,
            classes,
            seasons,
            formulas,
            rates,
            lags,
            PooledStart.declared(spec),
        )
        for name, source in spec.get("data", {}).items():
            study._moment(name, source if isinstance(source, Mapping) else {})
        return study

    def _moment(self, name: str, source: Mapping[str, Any]) -> str | None:
        """When a table of removals or releases acts, if it says."""
        if (after := source.get(AFTER)) is None:
            return None
        where = f"data.{name}.{AFTER}"
        if name not in MANAGEMENT:
            raise InputError(f"{where} is for removals and releases. The moment of a survey stands in [surveys.NAME].")
        if self.seasons is None:
            raise InputError(f"{where} needs a structured model. In this one, {name} act just before the next census.")
        moment_of(after, self.seasons, where)
        return str(after)

    @property
    def census(self) -> Census:
        census = self.evidence["census"]
        assert isinstance(census, Census)
        return census

    @property
    def table_names(self) -> list[str]:
        sources = dict.fromkeys(e.source for e in self.evidence.values())
        return [*sources, *([] if self.one_series and not self.covariates else [COVARIATES]), *MANAGEMENT]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(parameter for e in self.evidence.values() for parameter in e.parameters)

    @property
    def rates(self) -> dict[str, Support]:
        """A rate that is a probability anywhere is one everywhere."""
        used = [pair for e in self.evidence.values() for pair in e.rates.items()]
        return dict(used) | {name: support for name, support in used if support is PROBABILITY}

    def given(self, data: Data) -> list[Evidence]:
        absent = [e.source for name, e in self.evidence.items() if e.section and name not in data.tables]
        if absent and not data.among:  # one site may lack what others have
            raise InputError(
                f'The model declares {quoted(absent)}, but has no such table. Add {absent[0]} = "FILE" to [data].'
            )
        return [e for name, e in self.evidence.items() if name in data.tables]

    def without_covariates(self) -> "Study":
        return replace(self, covariates={}, formulas={})

    def counts(self, data: Data) -> list[Census]:
        """The census, if there is one, and then the surveys that count."""
        return [e for e in self.given(data) if isinstance(e, Census)]

    def _sources(self, sources: Mapping[str, Mapping[str, Any]]) -> dict[str, Mapping[str, Any]]:
        """By data set. In a file that several share, each leaves the others' counts aside."""
        own = {name: sources[e.source] for name, e in self.evidence.items() if e.source in sources}
        columns = {
            name: getattr(self.evidence[name], "column", None) or section(x.get("columns"), "columns").get("count")
            for name, x in own.items()
        }
        for name, source in own.items():
            path = source.get("path")
            alike = [
                k for k, x in own.items() if x.get("path") is path or (isinstance(path, Path) and _same(x, source))
            ]
            rivals = [columns[k] for k in alike if columns[name] and columns[k] not in (None, columns[name])]
            if others := [header for x in rivals for header in (x if isinstance(x, list) else [x])]:
                ignored = source.get("ignore", [])
                own[name] = {**source, "ignore": [*(ignored if isinstance(ignored, list) else [ignored]), *others]}
        return own

    def _read_one(self, name: str, source: Mapping[str, Any], notes: Notes) -> Reading:
        try:
            after, source = self._moment(name, source), {key: x for key, x in source.items() if key != AFTER}
            if name in MANAGEMENT:
                rows = read_management(source, name, [TOTAL] if self.one_series else self.classes, notes)
                words = extent(rows, f"{name} of {rows['count'].sum():,.0f} animals")
                if after is None:
                    return Reading(rows, words)
                moment = "that year's census" if after == CENSUS else f'the season "{after}" and any count at its end'
                return Reading(rows.assign(**{AFTER: after}), f"{words} They follow {moment}.")
            return self.evidence[name].read(source, None if self.one_series else self.census.groups, notes)
        except InputError as error:
            if name == "census":
                raise
            raise InputError(without_flags(str(error))) from None

    def _absent_column(self, key: str, table: str, headers: Sequence[str]) -> InputError | None:
        if (formula := self.formulas.get(name := self.covariates[key])) is None:
            return None
        return formula.unknown(name, f"neither a rate nor a column of {table}", [*self.rate_names, *headers, YEAR])

    def _read_covariates(self, sources: Mapping[str, Mapping[str, Any]], notes: Notes) -> pd.DataFrame:
        if self.formulas and not {COVARIATES, "census"} & set(sources):
            name, formula = next(iter(self.formulas.items()))
            what = 'not a rate. If it is a column, add covariates = "FILE" to [data]'
            raise formula.unknown(name, what, [*self.rate_names, YEAR])
        return lagged(
            read_covariates(_covariate_source(sources), self.covariates, notes, self._absent_column), self.lags
        )

    @np.errstate(all="ignore")
    def read(self, sources: Mapping[str, Mapping[str, Any]], is_whole: bool = True) -> Data:
        """One site's tables are not the whole data, so their years do not stand alone."""
        own = self._sources(sources)
        given = own | {name: sources[name] for name in MANAGEMENT if name in sources}
        named = [x for source in given.values() for x in section(source.get("columns"), "columns").values()]
        notes = Notes([*(x for own in named for x in np.atleast_1d(own).tolist()), *self.covariates.values()])
        readings = {name: self._read_one(name, source, notes) for name, source in given.items()}
        options = {name: {k: v for k, v in x.items() if k != "path"} for name, x in {**sources, **own}.items()}
        tables, words = {name: r.table for name, r in readings.items()}, [r.words for r in readings.values()]
        counts = [name for name in own if self.evidence[name].counts_animals]
        notes += check_years(tables, options, counts, is_whole)
        tables |= {name: in_order(tables[name]) for name in counts}
        if self.covariates:
            tables[COVARIATES] = rows = self._read_covariates(sources, notes)
            headers = quoted(dict.fromkeys(self.covariates.values()))
            words.append(f"Covariates {headers}: {rows['year'].min()} to {rows['year'].max()}.")
        elif COVARIATES in sources:
            raise InputError("data.covariates is given, but no [covariates.NAME] section uses it, and no formula.")
        return Data(
            {name: table.reset_index(drop=True) for name, table in tables.items()},
            notes=tuple(notes.final()),
            reading=tuple(words),
            options=options,
            **{key: fact for r in readings.values() for key, fact in r.facts.items()},
        )

    def simulate(self, history: History, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        """Each kind's table, with the true numbers and the parameters used."""
        drawn = {name: e.simulate(history, rng) for name, e in self.evidence.items()}
        for e in self.evidence.values():
            if isinstance(e, Survey) and e.column and (own := drawn.pop(e.name)) is not None:
                wide = drawn.setdefault(e.source, own[["year"]].copy())
                assert wide is not None
                wide[e.column] = own["count"]
        values = [x[0] for x in history.parameters.values()]
        tables = {
            "census": drawn["census"],
            "truth": long_table(history.years, history.classes, animals=history.counts),
            "parameters": pd.DataFrame({"parameter": list(history.parameters), "value": values}),
        }
        return {name: table for name, table in (tables | drawn).items() if table is not None}


def _same(source: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    return isinstance(source.get("path"), Path) and all(source.get(k) == other.get(k) for k in ("path", "sheet"))


def _covariate_source(sources: Mapping[str, Mapping[str, Any]]) -> Mapping[str, Any]:
    if COVARIATES in sources:
        return sources[COVARIATES]
    if "census" not in sources:
        raise InputError('covariates: their values are needed. Add covariates = "FILE" to [data].')
    source = {key: value for key, value in sources["census"].items() if key in OPTIONS}
    return source | {"columns": {k: v for k, v in source.get("columns", {}).items() if k == "year"}}
