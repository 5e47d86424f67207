"""Survival and fecundity tables: the fates and young of samples of animals, by year and class."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.priors import medians
from bayesdemog.description.stage import Stage
from bayesdemog.evidence.families import Binomial, Family, NegativeBinomial, Poisson
from bayesdemog.evidence.kind import Evidence, Groups, History, Process, Reading, dating_of_young, extent, long_table
from bayesdemog.evidence.terms import SIGNAL, Term, by_interval, log_odds, proportion_term, yearly_sums
from bayesdemog.tables import TOTAL
from bayesdemog.tables.accounting.intervals import intervals
from bayesdemog.tables.data import Data, match_labels, refuse_rows
from bayesdemog.tables.layout.table import Form, Table
from bayesdemog.tables.notes import Notes
from bayesdemog.tables.offspring import offspring_columns
from bayesdemog.tables.table import open_table
from bayesdemog.tables.tallies import FECUNDITY, SURVIVAL, tallied_rows


def _by_class(rows: pd.DataFrame, process: Process, rate: str) -> Iterator[tuple[str, int, pd.DataFrame]]:
    """A row may name several classes (a sum, or none at all) if they share the rate."""
    stages = process.population.stages
    for label, own in rows.groupby("class"):
        members = process.groups[str(label)] if label else range(len(stages))
        kinds = {getattr(stages[j], rate): j for j in members if label or 0 not in getattr(stages[j], rate)}
        refuse_rows(
            own, pd.Series(len(kinds) != 1, own.index), f"name one class, since these classes differ in {rate}."
        )
        yield str(label or "all"), kinds.popitem()[1], own


def survival_terms(data_set: str, rows: pd.DataFrame, process: Process) -> Iterator[Term]:
    typical = medians(process.population.parameters)
    for label, j, own in _by_class(rows, process, "survival"):
        probability = process.vitals.classes[j].survival
        certain = set(ex.symbols_in([probability])) <= set(typical) and np.ravel(ex.evaluate(probability, typical))[0]
        if certain is not False and certain in (0, 1):
            refuse_rows(
                own,
                own["survived"] != certain * own["at_risk"],
                f'the life cycle fixes the survival of "{{class}}" at {certain:g}, which this row contradicts.',
            )
        else:
            if "interval" in own and any(process.population.stages[j].seasons[:-1]):
                refuse_rows(
                    own,
                    own["interval"] != 1,
                    'the survival of "{class}" differs by season, so a part of a year has no one risk. Declare each '
                    "season's fates under [samples].",
                )
            for over, chance, part in by_interval(own, probability):
                yield proportion_term(data_set, f"survival of {label}{over}", part, chance, process.years)


def _refuse_impossible_young(rows: pd.DataFrame, stage: Stage) -> None:
    if not stage.breeds:
        message = '"{class}" has offspring here but no fecundity in the life cycle. Give it one.'
        refuse_rows(rows, rows["offspring"] > 0, message)
    elif stage.litter:
        refuse_rows(
            rows,
            rows["offspring"] > stage.litter * rows["mothers"],
            f'"{{class}}" has more offspring here than the life cycle\'s {stage.litter} a mother. Change its '
            f"`offspring`.",
        )


def fecundity_terms(
    data_set: str, rows: pd.DataFrame, process: Process, weights: Mapping[int, float]
) -> Iterator[Term]:
    """`weights` allow, by class, for a spread of offspring numbers other than the declared one."""
    for label, j, own in _by_class(rows, process, "fecundity"):
        _refuse_impossible_young(own, stage := process.population.stages[j])
        if not stage.breeds:
            continue
        label = f"fecundity of {label}"
        seen, columns = yearly_sums(f"{data_set} {label}", own, ("offspring", "mothers"), process.years)
        young, mothers = map(ex.symbol, columns)
        counted = process.vitals.classes[j].fecundity / float(own["share"].iloc[0])
        signal = ex.safe_log(counted)
        family: Family = Poisson(SIGNAL, mothers)
        if stage.litter:
            signal, family = log_odds(counted / stage.litter), Binomial(SIGNAL, mothers * stage.litter)
        elif stage.dispersion:
            family = NegativeBinomial(SIGNAL, mothers, mothers / stage.dispersion)
        yield Term(data_set, label, signal, family, young, columns, seen, columns[young.payload], weights.get(j, 1.0))


@dataclass(frozen=True)
class RateTable(Evidence):
    dating: str = ""  # what its reading says of the years

    key: ClassVar[str]
    table_form: ClassVar[Form]
    trials: ClassVar[str]
    events: ClassVar[str]

    unit = "a year of one class"

    @classmethod
    def declared(cls, spec: Mapping[str, Any], classes: Sequence[str]) -> list[Self]:
        return [cls(cls.key, dating_of_young(spec) if cls.key == "fecundity" else "")]

    @abstractmethod
    def _numbers(self, table: Table) -> dict[str, Any]: ...

    def read(self, source: Mapping[str, Any], groups: Groups | None, notes: Notes) -> Reading:
        table = open_table(source, self.name, self.table_form, [k for k in groups or () if k != TOTAL], notes.claimed)
        numbers = self._numbers(table)
        rows = match_labels(tallied_rows(table, numbers)[["year", "class", "place", *numbers]], list(groups or ()))
        notes.add(table)
        return Reading(rows, extent(rows, f"{self.name} in {len(rows)} rows") + self.dating)

    def _sampled(self, history: History, chosen: list[int], draw: Any, rng: np.random.Generator) -> pd.DataFrame | None:
        """From `history.marked` animals a class and year, other than those counted."""
        if not (history.marked and chosen):
            return None
        sample = np.array([history.marked])
        outcome = np.array([[draw(j, sample, rates, rng) for j in chosen] for rates in history.steps[:-1]])
        columns = {self.trials: np.full(outcome.shape, history.marked), self.events: outcome}
        return long_table(history.years[:-1], [history.classes[j] for j in chosen], **columns)


class Survival(RateTable):
    key, trials, events = "survival", "at_risk", "survived"
    table_form, options = SURVIVAL, SURVIVAL.options

    def _numbers(self, table: Table) -> dict[str, Any]:
        at_risk, survived = table.whole_numbers("at_risk"), table.whole_numbers("survived")
        table.refuse(survived > at_risk, "more animals survived than were at risk. Are the two columns swapped?")
        return {"at_risk": at_risk, "survived": survived, **intervals(table)}

    def terms(self, data: Data, process: Process) -> list[Term]:
        return list(survival_terms(self.name, data.tables[self.name], process))

    def simulate(self, history: History, rng: np.random.Generator) -> pd.DataFrame | None:
        if (step := history.step) is None:
            return None
        return self._sampled(history, [j for j, c in enumerate(step.vitals.classes) if c.moves], step.survivors, rng)

    def sentence(self, data: Data) -> str:
        parts = ", at a constant risk within each year" if "interval" in data.tables[self.name] else ""
        return f"The survivors in each year's sample of a class were binomial{parts}."


class Fecundity(RateTable):
    key, trials, events = "fecundity", "mothers", "offspring"
    table_form, options = FECUNDITY, FECUNDITY.options

    def _numbers(self, table: Table) -> dict[str, Any]:
        numbers = {"mothers": table.whole_numbers("mothers"), **offspring_columns(table)}
        table.refuse(
            (numbers["offspring"] > 0) & (numbers["mothers"] == 0),
            "there are offspring but no mothers. Give the number of females in the class.",
        )
        return numbers

    def terms(self, data: Data, process: Process) -> list[Term]:
        return list(fecundity_terms(self.name, data.tables[self.name], process, {}))

    def simulate(self, history: History, rng: np.random.Generator) -> pd.DataFrame | None:
        if (step := history.step) is None:
            return None
        return self._sampled(history, [j for j, c in enumerate(step.vitals.classes) if c.recruits], step.young, rng)

    def sentence(self, data: Data) -> str:
        return "The young of each year's sample of mothers followed the life cycle's distribution of offspring."
