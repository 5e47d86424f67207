"""IUCN criterion A: the change in mature animals over the longer of ten years and three generations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from bayesdemog.description.maturity import mature_classes
from bayesdemog.errors import InputError, flag, names, whole
from bayesdemog.expression import Array
from bayesdemog.inference.summary import estimates
from bayesdemog.simulation import wording
from bayesdemog.simulation.criterion_e import IUCN_CAP, generation_lengths
from bayesdemog.simulation.past import Past
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import Scenario
from bayesdemog.tables import TOTAL

CATEGORIES = ("Critically Endangered", "Endangered", "Vulnerable", "not threatened")
# The least reduction for each: under A2 to A4, and under A1, whose causes are reversible, understood and have ceased.
THRESHOLDS, CEASED_THRESHOLDS = (0.8, 0.5, 0.3), (0.9, 0.7, 0.5)
_LEAST_YEARS, _GENERATIONS, _LEAST_RUNS = 10, 3, 8000
_LARGEST_CHANGE = 1e9  # stands for growth from no animals


@dataclass(frozen=True)
class _Paths:
    """Each run's mature animals, fitted and then simulated, from the year `first` on."""

    sizes: Array  # run × year
    first: int
    assessed: int

    def _at(self, years: Array | int) -> Array:
        """Each run at its own time, between two years if need be."""
        when = np.broadcast_to(years - self.first, len(self.sizes))
        before = np.minimum(when.astype(int), self.sizes.shape[1] - 2)
        runs, share = np.arange(len(when)), when - before
        return self.sizes[runs, before] * (1 - share) + self.sizes[runs, before + 1] * share

    def change(self, start: Array, end: Array) -> Array:
        """Years before the first take each run's own mean growth from then to the assessment."""
        covered = np.maximum(start, self.first)
        with np.errstate(all="ignore"):
            growth = self._at(self.assessed) / self._at(self.first)
            earlier = growth ** ((covered - start) / (self.assessed - self.first))
            return np.minimum(earlier * self._at(end) / self._at(covered) - 1, _LARGEST_CHANGE)


def _mature_classes(past: Past, classes: Sequence[str] | None) -> Sequence[str]:
    if classes is not None:
        return names(classes, past.classes, "classes")
    return mature_classes(past.population) if past.population else past.classes


def _sizes(
    projection: Projection, mature: Sequence[str], index: Array, horizon: int, scenario: Scenario, seed: int
) -> Array:
    fitted = [weight * part.setting.past.animals(mature) for weight, part in projection.weighted_parts]
    total, last = sum(fitted[1:], fitted[0]), np.array([own[:, -1] for own in fitted])
    members = projection.setting.past.members(mature)

    def future(block: Array, years: Iterator[Array]) -> Array:
        by_site = (counts.reshape(len(last), -1, len(block))[:, members].sum(axis=1) for counts in years)
        # A forecast may be of reproductive value, or relative to the first year, so it is scaled to meet the fit.
        scale = np.where((start := next(by_site)) > 0, last[:, block] / start, 1)
        return np.column_stack([total[block], *((scale * x).sum(axis=0) for x in islice(by_site, horizon))])

    return np.concatenate(projection.in_blocks(index, seed, scenario, future))


def _moving_windows(paths: _Paths, window: Array) -> list[tuple[Array, Array]]:
    """Those that hold both past and future. Where some begin within the data, the others are left out."""
    usual = float(np.median(window))
    furthest = min(int(np.ceil(usual)) - 1, IUCN_CAP)
    nearest = int(np.clip(np.ceil(paths.first + usual - paths.assessed), 1, furthest))
    ends = [paths.assessed + np.minimum(ahead, np.ceil(window) - 1) for ahead in range(nearest, furthest + 1)]
    return [(end - window, end) for end in ends]


def _median_change(paths: _Paths, start: Array, end: Array) -> float:
    change = paths.change(start, end)
    return np.inf if np.isnan(change).all() else float(np.nanmedian(change))


def _rows(period: str, paths: _Paths, start: Array, end: Array, thresholds: Sequence[float]) -> pd.DataFrame:
    change = paths.change(start, end)
    change = change[~np.isnan(change)]
    if not len(change):
        raise InputError(f"There are no mature animals at the start of the {period} period, so it has no reduction.")
    at_least = np.array([*(np.mean(-change >= threshold - 1e-12) for threshold in thresholds), 1.0])
    summary = estimates({period: change}).iloc[0]
    return pd.DataFrame({
        "period": period, "category": CATEGORIES, "threshold": [*thresholds, np.nan],
        "probability": np.diff(at_least, prepend=0), "at_least": at_least, "years": np.median(end - start),
        "change": summary["median"], "lower": summary["lower"], "upper": summary["upper"],
        "extrapolated": np.mean(start < paths.first), "start": np.median(start), "end": np.median(end),
    })  # fmt: skip


def _account(table: pd.DataFrame, generations: str, ceased: bool, smooth: bool) -> str:
    criteria = {"past": "A1" if ceased else "A2", "projected": "A3", "moving": "A4"}
    periods = []
    for period, row in table.groupby("period", sort=False).first().iterrows():
        remarks = [criteria[str(period)]]
        if period == "moving":
            remarks.append("the window of past and future with the greatest median reduction")
        if share := row["extrapolated"]:
            some = "under 1%" if share < 0.01 else f"{share:.0%}"
            remarks.append(f"carried back before the data at the mean growth in {some} of draws")
        periods.append(f"{row['start']:.0f} to {row['end']:.0f} ({'; '.join(remarks)})")
    counted = f"mature animals ({', '.join(table.attrs['classes'])})"
    if table.attrs["classes"] == [TOTAL]:
        counted = "the counted population, taken for that in its mature animals,"
    ends = ", between medians of three years at each end" if smooth else ""
    return (
        f"For Red List criterion A (IUCN 2012), assessed in {table.attrs['year']} with "
        f"{generations}, we computed the change in {counted} over the longer of ten years and three generations{ends}: "
        f"{', '.join(periods[:-1])} and {periods[-1]}"
    )


def reduction(
    years: Array,
    projection: Projection,
    generation_time: float | None,
    classes: Sequence[str] | None,
    ceased: bool,
    scenario: Scenario,
    seed: int,
    *,
    year: int | None = None,
    moving_window: bool = False,
    smooth: bool = False,
) -> pd.DataFrame:
    first, last = int(years[0]) + flag(smooth, "smooth"), int(years[-1])
    year = last if year is None else whole(year, "year")
    if not first < year <= last + IUCN_CAP:
        raise InputError(f"year is {year}; with these data an assessment can be from {first + 1} to {last + IUCN_CAP}.")
    index = projection.spread_over_draws(-(-_LEAST_RUNS // projection.size) * projection.size, seed)
    generation = generation_lengths(projection, generation_time)
    window = np.maximum(_GENERATIONS * generation, _LEAST_YEARS)[index]
    now, ahead = np.full(len(index), float(year)), np.minimum(window, IUCN_CAP)
    horizon = max(year + int(np.ceil(ahead.max())) + smooth - last, 0)
    projection.check(scenario)
    sizes, mature = np.empty((len(index), len(years) + horizon)), list[str]()
    for part, at, own in projection.by_model(index):
        counted = _mature_classes(part.setting.past, classes)
        sizes[at] = _sizes(part, counted, own, horizon, scenario, seed)
        mature += [name for name in counted if name not in mature]
    paths = _Paths(np.median(sliding_window_view(sizes, 3, axis=1), axis=2) if smooth else sizes, first, year)
    periods = [
        _rows("past", paths, now - window, now, CEASED_THRESHOLDS if ceased else THRESHOLDS),
        _rows("projected", paths, now, now + ahead, THRESHOLDS),
    ]
    if flag(moving_window, "moving_window"):
        # One window for all runs: each run's own worst would count every fluctuation as a reduction.
        worst = min(_moving_windows(paths, window), key=lambda span: _median_change(paths, *span))
        periods.append(_rows("moving", paths, *worst, THRESHOLDS))
    table = pd.concat(periods).set_index(["period", "category"])
    table.attrs = {"classes": list(mature), "assumptions": list(projection.assumptions(scenario)), "year": year}
    table.attrs["generation_length"] = float(np.median(generation))
    account = _account(table, wording.generations(projection, generation_time), ceased, smooth)
    table.attrs["method"] = wording.forecast_sentences(account, projection, scenario, len(index), seed)
    return table
