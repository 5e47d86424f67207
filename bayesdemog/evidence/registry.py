"""The kinds of data that there are, and the data sets that one model declares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.description.priors import Parameter, Support
from bayesdemog.errors import InputError, quoted
from bayesdemog.evidence.census import Census
from bayesdemog.evidence.individuals import Individuals
from bayesdemog.evidence.kind import Evidence, History, long_table
from bayesdemog.evidence.rate_tables import Fecundity, Survival
from bayesdemog.tables.census import in_order
from bayesdemog.tables.covariates import read_covariates
from bayesdemog.tables.data import Data
from bayesdemog.tables.stray_years import check_years
from bayesdemog.tables.table import OPTIONS

KINDS: list[type[Evidence]] = [
    Census,
    Survival,
    Fecundity,
    Individuals,
]
COVARIATES = "covariates"  # a table that drives the process, and is no evidence about it


def sections() -> list[str]:
    """Those of a model file that declare data sets by name."""
    return [kind.section for kind in KINDS if kind.section]


@dataclass(frozen=True)
class Study:
    """The data sets that a model can be given, by name."""

    evidence: Mapping[str, Evidence]
    one_series: bool  # whether counts may carry no class
    covariates: Mapping[str, str]  # each one's column

    @classmethod
    def of(cls, spec: Mapping[str, Any], classes: Sequence[str], one_series: bool = False) -> "Study":
        declared = [e for kind in ([Census] if one_series else KINDS) for e in kind.declared(spec, classes)]
        names = [e.name for e in declared] + [COVARIATES]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f'"{twice[0]}" already names another table. Give this data set a name of its own.')
        census = declared[0]
        assert isinstance(census, Census)
        covariates = dict(zip(spec.get(COVARIATES, ()), census.covariate_columns, strict=True))
        return cls({e.name: e for e in declared}, one_series, covariates)

    @property
    def census(self) -> Census:
        census = self.evidence["census"]
        assert isinstance(census, Census)
        return census

    @property
    def table_names(self) -> list[str]:
        return [*self.evidence, *([] if self.one_series else [COVARIATES])]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(parameter for e in self.evidence.values() for parameter in e.parameters)

    @property
    def rates(self) -> dict[str, Support]:
        return {name: support for e in self.evidence.values() for name, support in e.rates.items()}

    def given(self, data: Data) -> list[Evidence]:
        if absent := [name for name, e in self.evidence.items() if e.section and name not in data.tables]:
            raise InputError(
                f'The model declares {quoted(absent)}, but has no such table. Add {absent[0]} = "FILE" to [data].'
            )
        return [e for name, e in self.evidence.items() if name in data.tables]

    def read(self, sources: Mapping[str, Mapping[str, Any]]) -> Data:
        options = {name: {k: v for k, v in source.items() if k != "path"} for name, source in sources.items()}
        notes: list[str] = []
        groups = None if self.one_series else self.census.groups
        readings = {name: e.read(sources[name], groups, notes) for name, e in self.evidence.items() if name in sources}
        tables, words = {name: r.table for name, r in readings.items()}, [r.words for r in readings.values()]
        notes += check_years(tables, options)
        if "census" in tables:
            tables["census"] = in_order(tables["census"])
        if self.covariates:
            tables[COVARIATES] = rows = read_covariates(_covariate_source(sources), self.covariates, notes)
            words.append(
                f"Covariates {quoted(self.covariates.values())}: {rows['year'].min()} to {rows['year'].max()}."
            )
        elif COVARIATES in sources:
            raise InputError("data.covariates is given, but no [covariates.NAME] section uses it.")
        return Data(
            {name: table.reset_index(drop=True) for name, table in tables.items()},
            notes=tuple(notes),
            reading=tuple(words),
            options=options,
            **{key: fact for r in readings.values() for key, fact in r.facts.items()},
        )

    def simulate(self, history: History, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        """Each kind's table, with the true numbers and the parameters used."""
        drawn = {name: e.simulate(history, rng) for name, e in self.evidence.items()}
        values = [x[0] for x in history.parameters.values()]
        tables = {
            "census": drawn["census"],
            "truth": long_table(history.years, history.classes, animals=history.counts),
            "parameters": pd.DataFrame({"parameter": list(history.parameters), "value": values}),
        }
        return {name: table for name, table in (tables | drawn).items() if table is not None}


def _covariate_source(sources: Mapping[str, Mapping[str, Any]]) -> Mapping[str, Any]:
    if COVARIATES in sources:
        return sources[COVARIATES]
    if "census" not in sources:
        raise InputError('covariates: their values are needed. Add covariates = "FILE" to [data].')
    source = {key: value for key, value in sources["census"].items() if key in OPTIONS}
    return source | {"columns": {k: v for k, v in source.get("columns", {}).items() if k == "year"}}
