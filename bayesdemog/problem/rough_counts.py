"""All series of counts on one rough scale, and whether anything fixes that scale."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws, medians
from bayesdemog.description.stage import multiply
from bayesdemog.evidence.census import Census
from bayesdemog.evidence.kind import Groups
from bayesdemog.evidence.registry import Study
from bayesdemog.expression import Array
from bayesdemog.tables.data import Data

FIRM = 3  # a prior fixes the scale if the ends of its 95% range are within this factor


def _is_firm(series: Census, study: Study, population: Population | None) -> bool:
    """A scale that is a rate is so if the life cycle or some other data know of it, too."""
    if population and series.share and series.is_scaled:
        others = [
            name for e in study.evidence.values() if not (isinstance(e, Census) and e.is_scaled) for name in e.rates
        ]
        unknown = population.behind(series.rates) - population.behind([*population.cycle_rates, *others])
        draws: Draws = population.draw_parameters(np.random.default_rng(0), 2000)
        for rate in (rate for name, rate in population.rates.items() if name not in unknown):
            draws |= medians([rate.parameter, *rate.by_year.values()])
        lower, upper = np.quantile(
            ex.evaluate(multiply(series.share, population.yearly_rates()), draws), [0.025, 0.975]
        )
    elif series.by_member and series.is_scaled:
        ranges = [x.prior.quantile([0.025, 0.975]) if x.prior else [1, 1] for x in series.by_member.values()]
        lower, upper = min(ranges, key=lambda x: x[1] / x[0])
    elif series.scale is None or series.scale.prior is None:
        return True
    else:
        lower, upper = series.scale.prior.quantile([0.025, 0.975])
    return bool(upper <= FIRM * lower)


def _typical_rates(population: Population | None) -> dict[str, ex.Expr]:
    if population is None:
        return {}
    rates, typical = population.yearly_rates(), {p.name: p.median for p in population.parameters}
    return dict(zip(rates, ex.substitute(list(rates.values()), typical), strict=True))


def _at_the_census(series: Census, cells: pd.DataFrame, animals: pd.Series, population: Population) -> pd.Series:
    """Roughly how many animals it takes for so many to be alive, or to have died, within the step."""
    assert series.within_step is not None
    moment, shares = series.within_step[0], []
    for rates in population.vitals(_typical_rates(population)).classes:
        before, after = (ex.product(rates.seasons[:k]).payload for k in (moment - 1, moment))
        shares.append(before - after if series.of_dead else after)
    # A bag follows the effort more than the population.
    animals = animals.groupby(cells["class"]).transform("mean") if series.of_dead else animals
    return animals / cells["class"].map(
        {k: max(np.mean([shares[j] for j in x]), 0.01) for k, x in series.groups.items()}
    )


@dataclass(frozen=True)
class RoughCounts:
    cells: pd.DataFrame  # year, class, count, and roughly how many `animals` that stands for
    groups: Groups
    study: Study  # with the default priors of scales placed by the counts
    has_scale: bool
    scales: dict[str, float]  # roughly, of the indices
    mismatches: dict[str, float]  # of counts that should be of the same animals as those before, their ratio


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


def _cells(series: Census, data: Data, population: Population | None) -> tuple[pd.DataFrame, Groups]:
    cells, prefix = data.tables[series.name], "" if series.name == "census" else f"{series.name}: "
    animals = series.rough_animals(cells, _typical_rates(population))
    animals = _at_the_census(series, cells, animals, population) if population and series.within_step else animals
    least = 0.5 if not series.is_scaled or not animals.any() else animals[animals > 0].min() / 2
    cells = cells.assign(animals=animals.where(animals > 0, least), **{"class": prefix + cells["class"]})
    return cells, {prefix + label: members for label, members in series.groups.items()}


def rough_counts(
    study: Study, data: Data, structure: Array, first: Mapping[int, float], population: Population | None = None
) -> RoughCounts:
    """`first` has the population's size in a year, if that is firmly known apart from the counts."""
    frames, groups = list[pd.DataFrame](), dict[str, tuple[int, ...]]()
    evidence, scales, mismatches = dict(study.evidence), dict(data.among.scales if data.among else {}), {}
    firm = {series.name: _is_firm(series, study, population) for series in study.counts(data)}
    waiting = sorted(study.counts(data), key=lambda x: (not firm[x.name], x.of_dead, bool(x.within_step or x.share)))
    has_scale = bool(first) or any(firm.values()) or not scales.keys().isdisjoint(firm)
    for series in waiting:
        cells, own = _cells(series, data, population)
        known = _level(pd.concat(frames), groups, structure) if frames else np.log(pd.Series(first, dtype=float))
        level, scale = _level(cells, own, structure), series.scale.median if series.scale else 1.0
        if series.share and series.is_scaled:
            scale = max(multiply(series.share, _typical_rates(population)).payload, 1e-9)
        ratio = _ratio(level, known) if len(known) else scales.get(series.name, scale)
        if not firm[series.name]:
            scale, scales[series.name], evidence[series.name] = ratio, ratio, series.centred(ratio)
        elif series.within_step or series.share:  # whose level rests on the priors of rates
            scale = ratio
        elif (
            frames
            and len(level.index.intersection(known.index))
            and set(cells["class"].map(own)) <= _counted(frames, groups)
        ):
            mismatches[series.name] = ratio / scale
        if series.of_dead and frames:
            continue
        frames.append(cells.assign(animals=cells["animals"] / scale))
        groups |= own
    return RoughCounts(
        pd.concat(frames, ignore_index=True), groups, replace(study, evidence=evidence), has_scale, scales, mismatches
    )


def _counted(frames: list[pd.DataFrame], groups: Groups) -> set[tuple[int, ...]]:
    return {groups[label] for frame in frames for label in frame["class"].unique()}
