"""Composition counts: so many of some classes among the animals that were classified."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.seasons import Tally
from bayesdemog.errors import InputError, names
from bayesdemog.evidence.families import Binomial
from bayesdemog.evidence.kind import Groups, History, Process, Reading, Timed, extent
from bayesdemog.evidence.terms import SIGNAL, Term, yearly_sums
from bayesdemog.expression import Array
from bayesdemog.tables.data import Data
from bayesdemog.tables.notes import Notes
from bayesdemog.tables.table import open_table
from bayesdemog.tables.tallies import COMPOSITION, tallied_rows


@dataclass(frozen=True)
class Composition(Timed):
    counted: Mapping[int, str]
    others: Mapping[int, str]  # the rest of `among`

    section, unit, options = "surveys", "a year's classified animals", COMPOSITION.options

    def tallies(self, data: Data) -> dict[str, Tally]:
        if self.timing is None:
            return {}
        return {" + ".join(x.values()): Tally(*self.timing, tuple(x)) for x in (self.counted, self.others)}

    def years_using(self, data: Data, process: Process) -> dict[str, Array]:
        return {}

    @classmethod
    def parse(cls, name: str, keys: Any, classes: Sequence[str]) -> Self:
        where = f"surveys.{name}"
        if not classes:
            raise InputError(f"{where}.among compares classes, which needs a structured model.")
        if idle := sorted(set(keys) - {"counted", "among", "after", "died_in"}):
            raise InputError(f"{where}.{idle[0]} has no meaning with among, whose count is binomial.")
        among = names(keys["among"], classes, f"{where}.among")
        counted = names(keys.get("counted"), classes, f"{where}.counted")
        if not set(counted) < set(among):
            raise InputError(
                f"{where}: among must hold the counted classes and at least one more. For calves among cows, list "
                "both, and give their sum as the total."
            )
        own, others = ({classes.index(k): k for k in among if (k in counted) == wanted} for wanted in (True, False))
        return cls(name, own, others)

    def read(self, source: Mapping[str, Any], groups: Groups | None, notes: Notes) -> Reading:
        table = open_table(source, self.name, COMPOSITION, claimed=notes.claimed)
        count, total = table.whole_numbers("count"), table.whole_numbers("total")
        table.refuse(count > total, "the count is above the total, which must include it. Are the two swapped?")
        rows = tallied_rows(table, {"count": count, "total": total}).drop(columns="class")
        notes.add(table)
        words = f"{rows['count'].sum():,.0f} {' or '.join(self.counted.values())} among {rows['total'].sum():,.0f}"
        return Reading(rows, extent(rows, f"{words} classified{self.whom}"))

    def terms(self, data: Data, process: Process) -> list[Term]:
        rows, lag = data.tables[self.name], self.reach
        seen, columns = yearly_sums(self.name, rows.assign(year=rows["year"] + lag), ("count", "total"), process.years)
        count, total = map(ex.symbol, columns)
        counts, groups = [*process.counts, *process.tallied], [list(self.counted), list(self.others)]
        groups = [[process.tallies[self.name, tally]] for tally in self.tallies(data).values()] or groups
        own, rest = (ex.log(ex.total(counts[j] for j in group)) for group in groups)
        label, family = " + ".join(self.counted.values()), Binomial(SIGNAL, total)
        term = Term(self.name, label, own - rest, family, count, columns, seen, columns[count.payload], lag=lag)
        return [replace(term, among=(*groups[0], *groups[1]))]

    def simulate(self, history: History, rng: np.random.Generator) -> pd.DataFrame | None:
        counts = history.within[self.timing] if self.timing else history.counts
        own, rest = (counts[:, list(classes)].sum(axis=1) for classes in (self.counted, self.others))
        total = history.marked * (len(self.counted) + len(self.others)) * (own + rest > 0)
        count = rng.binomial(total, own / np.maximum(own + rest, 1))
        years = history.years[: len(counts)]
        return pd.DataFrame({"year": years, "count": count, "total": total}) if history.marked else None

    def sentence(self, data: Data) -> str:
        among = ", ".join([*self.counted.values(), *self.others.values()])
        return (
            f'In "{self.name}", the number of {", ".join(self.counted.values())} among the animals classified '
            f"({among}){self.whom} was binomial."
        )
