"""Further series of counts, each with its own classes, error and scale."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bayesdemog.description.priors import POSITIVE, Parameter, parse_parameter
from bayesdemog.errors import InputError, section
from bayesdemog.evidence.census import KEYS, Census
from bayesdemog.evidence.composition import Composition
from bayesdemog.evidence.kind import Evidence, Groups, Reading
from bayesdemog.tables import TOTAL
from bayesdemog.tables.census.counts import Census as CensusTable
from bayesdemog.tables.census.counts import describe
from bayesdemog.tables.data import Data
from bayesdemog.tables.notes import Notes

_SCALE_SPREAD = 2  # of the default prior, on the log scale, around the ratio that the counts suggest


def _scale(name: str, spec: Any, where: str, usual: float = 1.0) -> Parameter:
    default = {"dist": "LogNormal", "mu": math.log(usual), "sigma": _SCALE_SPREAD}
    scale = parse_parameter(f"survey_scale[{name}]", spec, POSITIVE, f"{where}.scale", default)
    if scale.is_zero:
        raise InputError(f"{where}.scale must be above 0.")
    return scale


def _series(listed: Any, where: str) -> dict[str, str]:
    """Each one's name and column."""
    if isinstance(listed, list) and listed and all(isinstance(column, str) for column in listed):
        return {column.replace("/", " per "): column for column in listed}
    raise InputError(f"{where}.series lists the columns of a wide file that are each a survey.")


@dataclass(frozen=True)
class Survey(Census):
    key: str = ""  # in [data]
    column: str | None = None  # if it is one of several in that table

    section, unit = "surveys", "one count"

    @classmethod
    def declared(cls, spec: Mapping[str, Any], classes: Sequence[str]) -> Sequence[Evidence]:
        surveys: list[Evidence] = []
        for key, keys in section(spec.get("surveys"), "surveys").items():
            where = f"surveys.{key}"
            given = section(keys, where, (*KEYS, "scale", "among", "series"))
            if "among" in given:
                surveys.append(Composition.parse(key, given, classes if spec["model"] == "structured" else ()))
                continue
            series = _series(given["series"], where) if "series" in given else dict.fromkeys([key])
            for name, column in series.items():
                survey = cls._of(name, given, spec, classes, where, f"survey_sd[{name}]")
                scale = _scale(name, given["scale"], where) if "scale" in given else None
                if scale and (survey.exact_years or not survey.error.takes_scale):
                    raise InputError(f"{where}: exact and binomial counts are of whole animals, and take no scale.")
                surveys.append(replace(survey, scale=scale, by_class=False, key=key, column=column))
        return surveys

    @property
    def source(self) -> str:
        return self.key

    def centred(self, usual: float) -> "Survey":
        """With a default prior on the scale placed where the counts suggest."""
        if self.scale is None or not self.scale.is_default:
            return self
        return replace(self, scale=_scale(self.name, None, self.where, usual))

    def read(self, source: Mapping[str, Any], groups: Groups | None, notes: Notes) -> Reading:
        if self.scale and "index" in source:
            raise InputError(f"data.{self.key}.index has nothing to settle, since {self.where} has a scale.")
        if self.column:
            source = {**source, "columns": section(source.get("columns"), "columns") | {"count": self.column}}
        return super().read(source, groups, notes)

    def _reading(self, cells: pd.DataFrame, census: CensusTable) -> Reading:
        if census.index_reason and self.scale is None:
            raise InputError(
                f"{census.source} is read as an index, because {census.index_reason}. Add scale = {{}} to "
                f"[{self.where}] to estimate its scale, or scale = 1 if it is on that of the population."
            )
        unit = "animals" if self.scale is None else "an index" if self.scale.prior else "animals times their scale"
        return Reading(cells, describe(cells, census.source, None, unit))

    def sentence(self, data: Data) -> str:
        covered = [k for k, members in self.groups.items() if k != TOTAL and len(members) == 1]
        covered = [k for k in covered if self.groups[k][0] in self.groups[TOTAL]]
        what = "was an index, proportional to the number of" if self.scale and self.scale.prior else "counted the"
        which = f" ({', '.join(covered)})" if covered and set(data.tables[self.name]["class"]) == {TOTAL} else ""
        effort = self._effort_sentence(data)
        return f'The survey "{self.name}" {what} animals{which}, with {self.error.name} error of its own.{effort}'
