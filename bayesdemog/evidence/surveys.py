"""Further series of counts, each with its own classes, error, scale and moment of the year."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bayesdemog.description.seasons import Tally
from bayesdemog.errors import InputError, section
from bayesdemog.evidence.census import KEYS, Census
from bayesdemog.evidence.composition import Composition
from bayesdemog.evidence.families import Detection
from bayesdemog.evidence.kind import Evidence, Groups, Process, Reading, Timed, parse_within_step, whom
from bayesdemog.evidence.terms import Term
from bayesdemog.expression import ONE
from bayesdemog.tables import TOTAL
from bayesdemog.tables.census.counts import Census as CensusTable
from bayesdemog.tables.census.counts import describe
from bayesdemog.tables.data import Data, refuse_rows
from bayesdemog.tables.notes import Notes


def _series(listed: Any, where: str) -> dict[str, str]:
    """Each one's name and column."""
    if isinstance(listed, list) and listed and all(isinstance(column, str) for column in listed):
        return {column.replace("/", " per "): column for column in listed}
    raise InputError(f"{where}.series lists the columns of a wide file that are each a survey.")


@dataclass(frozen=True)
class Survey(Timed, Census):  # type: ignore[override]
    key: str = ""  # in [data]
    column: str | None = None  # if it is one of several in that table

    section, unit = "surveys", "one count"

    @classmethod
    def declared(cls, spec: Mapping[str, Any], classes: Sequence[str]) -> Sequence[Evidence]:
        surveys: list[Evidence] = []
        for key, keys in section(spec.get("surveys"), "surveys").items():
            where = f"surveys.{key}"
            given = section(keys, where, (*KEYS, "among", "series", "after", "died_in"))
            timing = parse_within_step(given, spec, where)
            words = whom(timing, spec.get("life_cycle", {}).get("seasons", ()))
            if "among" in given:
                composition = Composition.parse(key, given, classes if spec["model"] == "structured" else ())
                surveys.append(replace(composition, timing=timing, whom=words))
                continue
            series = _series(given["series"], where) if "series" in given else dict.fromkeys([key])
            for name, column in series.items():
                survey = cls._of(name, given, spec, classes, where, f"survey_sd[{name}]")
                if timing and survey.exact_years:
                    raise InputError(
                        f"{where}.exact_years cannot go with a season. Make those years a survey of their own."
                    )
                by_class = survey.by_class and "died_in" in given and column is None
                surveys.append(replace(survey, by_class=by_class, key=key, column=column, timing=timing, whom=words))
        return surveys

    @property
    def source(self) -> str:
        return self.key

    def tallies(self, data: Data) -> dict[str, Tally]:
        if self.timing is None:
            return {}
        counted, spare = set(data.tables[self.name]["class"]), int(self.error is Detection)
        return {
            label: Tally(*self.timing, members, spare) for label, members in self.groups.items() if label in counted
        }

    def terms(self, data: Data, process: Process) -> list[Term]:
        """A row about the step from t is seen in the state of t + 1."""
        if self.timing is None:
            return super().terms(data, process)
        cells, tallies, classes = data.tables[self.name], self.tallies(data), process.vitals.classes
        for label in (label for label, x in tallies.items() if self.by_member and len(x.classes) > 1):
            raise InputError(
                f'{self.where}: within a step, a detection or scale by class needs counts by class, and "{label}" is '
                "a sum."
            )
        if self.of_dead:
            spared = [k for k, x in tallies.items() if all(classes[j].seasons[x.moment - 1] is ONE for j in x.classes)]
            message = f'the life cycle has no "{{class}}"{self.whom.replace("{", "{{").replace("}", "}}")}.'
            refuse_rows(
                cells, cells["class"].isin(spared) & (cells["count"] > 0), f"{message} Give it a survival then."
            )
            cells = cells[~cells["class"].isin(spared)]
        own = replace(self, groups={label: (process.tallies[self.name, x],) for label, x in tallies.items()})
        own = replace(
            own,
            by_member={own.groups[k][0]: self._of_member(x.classes[0]) for k, x in tallies.items() if self.by_member},
        )
        counts, spare = [*process.counts, *process.tallied], int(self.error is Detection)
        later = cells.assign(year=cells["year"] + 1)
        terms = own.count_terms(later, data, process.years, counts, True, process.unit, process.earlier_rates, spare)
        return [replace(term, lag=1) for term in terms]

    def read(self, source: Mapping[str, Any], groups: Groups | None, notes: Notes) -> Reading:
        if self.column:
            source = {**source, "columns": section(source.get("columns"), "columns") | {"count": self.column}}
        return super().read(source, groups, notes)

    def _reading(self, cells: pd.DataFrame, census: CensusTable) -> Reading:
        if census.index_reason and not self.is_scaled:
            raise InputError(
                f"{census.source} is read as an index, because {census.index_reason}. Add scale = {{}} to "
                f"[{self.where}] to estimate its scale, or scale = 1 if it is on that of the population."
            )
        whose = f" of animals{self.whom}" if self.whom and self.is_scaled else self.whom
        dating = " A row lies within the step from that year's census, and has its classes." if self.timing else ""
        return Reading(cells, describe(cells, census.source, None, self._unit + whose) + dating)

    def sentence(self, data: Data) -> str:
        covered = [k for k, members in self.groups.items() if k != TOTAL and len(members) == 1]
        covered = [k for k in covered if self.groups[k][0] in self.groups[TOTAL]]
        what = "was an index, proportional to the number of" if self._is_index else "counted the"
        which = f" ({', '.join(covered)})" if covered and set(data.tables[self.name]["class"]) == {TOTAL} else ""
        error = f"with {self.error.name} error of its own.{self._effort_sentence(data)}"
        return f'The survey "{self.name}" {what} animals{which}{self.whom}, {error}'
