"""Individual records: each animal's fate and young, year by year."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesdemog.description.year import Shares, conditional_shares
from bayesdemog.errors import InputError, quoted
from bayesdemog.evidence.kind import Evidence, Groups, History, Process, Reading, extent
from bayesdemog.evidence.rate_tables import fecundity_terms, survival_terms
from bayesdemog.evidence.records import Records
from bayesdemog.evidence.terms import Term, proportion_term
from bayesdemog.findings import warning
from bayesdemog.tables import TOTAL
from bayesdemog.tables.data import Data
from bayesdemog.tables.individuals import FORM, is_newcomer, read_individuals
from bayesdemog.tables.notes import Notes


def _unscaled_years(rows: pd.DataFrame) -> list[str]:
    """Offspring cannot be scaled to the newcomers after a year that lists none."""
    barren = rows.groupby("year")["offspring"].sum(min_count=1) == 0
    newcomers = is_newcomer(rows).groupby(rows["year"] - 1).sum()
    unexplained = newcomers[newcomers.index.isin(barren.index[barren]) & (newcomers > 0)]
    if unexplained.sum() <= 0.05 * newcomers.sum() + 1:
        return []
    return [
        warning(
            f"the records list no offspring in {', '.join(map(str, unexplained.index))}, so there are none to scale "
            f"to the {unexplained.sum():,} newcomers that follow, and λ is too low. Add those young, or if nobody "
            "counted them, empty the offspring of that year."
        )
    ]


@dataclass(frozen=True)
class Individuals(Evidence):
    unit, options = "a year's records", FORM.options

    @classmethod
    def declared(cls, spec: Mapping[str, Any], classes: Sequence[str]) -> list[Self]:
        return [cls("individuals")]

    def read(self, source: Mapping[str, Any], groups: Groups | None, notes: Notes) -> Reading:
        rows = read_individuals(source, [k for k in groups or () if k != TOTAL], notes)
        words = extent(rows, f"{len(rows)} records of {rows['id'].nunique()} animals")
        return Reading(rows, words, {"whole_population": source.get("whole_population")})

    def _moves(self, label: str, rows: pd.DataFrame, shares: Shares, process: Process) -> Iterator[Term]:
        rows = rows[rows["entered"].isin(list(shares))]
        for i, share in conditional_shares(shares).items():
            outcome = rows.assign(at_risk=1, survived=1 * (rows["entered"] == i))
            yield proportion_term(
                self.name, f"{label} to {process.population.classes[i]}", outcome, share, process.years
            )
            rows = rows[rows["entered"] != i]

    def terms(self, data: Data, process: Process) -> list[Term]:
        records, classes = Records.of(data, process.population, process.groups), process.vitals.classes
        weights = {j: brood.weight() for j, brood in records.broods.items()}
        terms = [
            *survival_terms(self.name, records.survival(), process),
            *fecundity_terms(self.name, records.fecundity(), process, weights),
        ]
        moves = records.moves()
        for j, name in enumerate(process.population.classes):
            terms += self._moves(name, moves[moves["stage"] == j], classes[j].moves, process)
        # Records do not name mothers, so the class that a recruit enters counts only if all mothers share its odds.
        splits = [rates.recruits for rates in classes if rates.recruits]
        if records.complete and all(split == splits[0] for split in splits):
            terms += self._moves("recruits", records.recruits(), splits[0], process)
        return terms

    def screen(self, data: Data, process: Process) -> list[str]:
        """In records of everyone, each class is there, and the young of one year are the newcomers of the next."""
        if not data.whole_population:
            return []
        records = Records.of(data, process.population, process.groups)
        if unrecorded := records.unrecorded_classes():
            raise InputError(
                f"individuals: no record is of {quoted(unrecorded)}, so these cannot be the whole population. Add a "
                f"census and set whole_population = false, or fit a life cycle of the recorded classes alone."
            )
        rows = records.rows
        if (options := data.options.get(self.name, {})).get("recruits") == "newcomers":
            return _unscaled_years(rows)
        young = rows["offspring"].fillna(rows.groupby("stage")["offspring"].transform("mean")) * rows["share"]
        earlier = rows["year"] < rows["year"].max()
        born, arrived = young[earlier].sum(), int(is_newcomer(rows).sum())
        surplus = abs(born - arrived)
        if surplus <= 0.05 * max(born, arrived) + 1 or surplus < 0.002 * earlier.sum():
            return []
        sexes = "" if "female_share" in options else "of both sexes (set female_share), or "
        causes = (
            f"The young may be {sexes}counted before many of them die"
            if born > arrived
            else "Some young may have no known mother, or some newcomers may be immigrants"
        )
        totals = (
            f"the records list {born:,.0f} offspring up to {rows['year'].max() - 1}, but {arrived:,} newcomers appear "
            f"in the years after, so λ from the offspring is too {'high' if born > arrived else 'low'} (the gap is "
            f"{surplus / earlier.sum():.2g} young an animal and year). {causes}."
        )
        gross = surplus > max(0.2 * max(born, arrived), 0.02 * earlier.sum(), 3 * np.sqrt(max(born, arrived)))
        if gross and "recruits" not in options:
            raise InputError(
                f'individuals: {totals} Set recruits = "newcomers" to scale the offspring to the newcomers, or '
                f'recruits = "offspring" to fit them as they stand.'
            )
        return [warning(f'{totals} recruits = "newcomers" scales the offspring to the newcomers.')]

    def simulate(self, history: History, rng: np.random.Generator) -> None:
        """Records are the population itself, not a sample of it, so `simulation.lives` draws the two together."""

    def sentence(self, data: Data) -> str:
        cover = "the whole population" if data.whole_population else "a sample of the population"
        return f"Individual records of {cover} gave survival, moves between classes and the number of young."
