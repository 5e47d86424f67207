"""All series of counts on one rough scale, and whether anything fixes that scale."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdemog.description.priors import Parameter
from bayesdemog.evidence.census import Census
from bayesdemog.evidence.kind import Groups
from bayesdemog.evidence.registry import Study
from bayesdemog.evidence.surveys import Survey
from bayesdemog.expression import Array
from bayesdemog.tables.data import Data
from bayesdemog.tables.oddities import WARNING

FIRM = 3  # a prior fixes the scale if the ends of its 95% range are within this factor


def _is_firm(scale: Parameter | None) -> bool:
    if scale is None or scale.prior is None:
        return True
    lower, upper = scale.prior.quantile([0.025, 0.975])
    return bool(upper <= FIRM * lower)


@dataclass(frozen=True)
class RoughCounts:
    cells: pd.DataFrame  # year, class, count, and roughly how many `animals` that stands for
    groups: Groups
    study: Study  # with the default priors of scales placed by the counts
    has_scale: bool
    warnings: list[str]


def _level(cells: pd.DataFrame, groups: Groups, structure: Array) -> pd.Series:
    """ln N by year."""
    shares = cells["class"].map({label: structure[list(members)].sum() for label, members in groups.items()})
    sums = cells.assign(share=shares).groupby("year")[["animals", "share"]].sum()
    return np.log(sums["animals"] / sums["share"])


def _ratio(own: pd.Series, known: pd.Series) -> float:
    """Of two levels, over the years that they share, or else where they come nearest."""
    shared = own.index.intersection(known.index)
    distance = np.abs(own.index.to_numpy()[:, None] - known.index.to_numpy()).min(axis=1)
    years = shared if len(shared) else own.index[distance <= distance.min() + 1]
    return float(np.exp(np.mean(own[years] - np.interp(years, known.index, known))))


def _cells(series: Census, data: Data) -> tuple[pd.DataFrame, Groups]:
    cells, prefix = data.tables[series.name], "" if series.name == "census" else f"{series.name}: "
    animals = series.rough_animals(cells)
    least = 0.5 if series.scale is None or not animals.any() else animals[animals > 0].min() / 2
    cells = cells.assign(animals=animals.where(animals > 0, least), **{"class": prefix + cells["class"]})
    return cells, {prefix + label: members for label, members in series.groups.items()}


def rough_counts(study: Study, data: Data, structure: Array, first: Mapping[int, float]) -> RoughCounts:
    """`first` has the population's size in a year, if that is firmly known apart from the counts."""
    frames, groups = list[pd.DataFrame](), dict[str, tuple[int, ...]]()
    evidence, warnings = dict(study.evidence), []
    waiting = sorted(study.counts(data), key=lambda series: not _is_firm(series.scale))
    has_scale = bool(first) or any(_is_firm(series.scale) for series in waiting)
    for series in waiting:
        cells, own = _cells(series, data)
        known = _level(pd.concat(frames), groups, structure) if frames else np.log(pd.Series(first, dtype=float))
        level, scale = _level(cells, own, structure), series.scale.median if series.scale else 1.0
        ratio = _ratio(level, known) if len(known) else scale
        if not _is_firm(series.scale):
            assert isinstance(series, Survey)
            scale, evidence[series.name] = ratio, series.centred(ratio)
        elif (
            frames
            and len(level.index.intersection(known.index))
            and set(cells["class"].map(own)) <= _counted(frames, groups)
            and not 1 / 1.5 < ratio / scale < 1.5
        ):
            warnings.append(
                f'{WARNING}"{series.name}" is about {ratio / scale:.2g} times the other counts in the same years, yet '
                f"is fitted as counting the same animals. If it is an index, give [{series.where}] scale = {{}}."
            )
        frames.append(cells.assign(animals=cells["animals"] / scale))
        groups |= own
    return RoughCounts(
        pd.concat(frames, ignore_index=True), groups, replace(study, evidence=evidence), has_scale, warnings
    )


def _counted(frames: list[pd.DataFrame], groups: Groups) -> set[tuple[int, ...]]:
    return {groups[label] for frame in frames for label in frame["class"].unique()}
