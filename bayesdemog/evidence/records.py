"""Individual records: the tables that they imply, whether they cover the population, and the empirical τ."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws
from bayesdemog.errors import InputError, quoted
from bayesdemog.evidence.broods import Brood
from bayesdemog.evidence.record_classes import UNKNOWN, with_classes
from bayesdemog.expression import Array
from bayesdemog.tables.data import Data, refuse_rows
from bayesdemog.tables.individuals import is_newcomer
from bayesdemog.theory.fluctuations import covariance_over_years
from bayesdemog.theory.growth import without_rounding_error


@dataclass(frozen=True)
class Records:
    rows: pd.DataFrame
    population: Population
    complete: bool

    @classmethod
    def of(cls, data: Data, population: Population, groups: Mapping[str, tuple[int, ...]]) -> "Records":
        rows = with_classes(data.tables["individuals"], population)
        complete = _covers_population(rows, data, population, groups)
        if complete and (others := {"survival", "fecundity"} & set(data.tables)):
            raise InputError(
                f"The records cover the whole population, so data.{others.pop()} would count its animals twice."
            )
        return cls(rows, population, complete)

    @property
    def notes(self) -> list[str]:
        if self.complete:
            notes = ["The records cover the whole population and are the likelihood; no census is counted beside them."]
        elif absent := self.unrecorded_classes():
            notes = [f"The records are taken as a sample beside the census, since none is of {quoted(absent)}."]
        else:
            notes = [
                "The records are taken as a sample beside the census. Set whole_population = true if they are all of "
                "it."
            ]
        if len(guessed := self.rows[~self.rows["known"]]):
            notes.append(
                f"{len(guessed)} records of {guessed['id'].nunique()} animals are of unknown age or class. They inform "
                "no rate until the animal is old enough for its class to be certain"
                + (", and are counted in the likeliest class." if self.complete else ".")
            )
        return notes

    @property
    def classed(self) -> pd.DataFrame:
        return self.rows[self.rows["known"]]

    def unrecorded_classes(self) -> list[str]:
        return _unrecorded(self.rows, self.population)

    @property
    def last_fates_known(self) -> bool:
        last = self.rows[self.rows["year"] == self.rows["year"].max()]
        return bool(last[["survived", "offspring"]].notna().all(axis=None))

    def survival(self) -> pd.DataFrame:
        return self.classed.dropna(subset="survived").assign(at_risk=1)

    def fecundity(self) -> pd.DataFrame:
        rows = self.classed[self.classed["breeds_as"] != UNKNOWN].dropna(subset="offspring")
        return rows.assign(mothers=1, **{"class": np.array(self.population.classes)[rows["breeds_as"]]})

    def moves(self) -> pd.DataFrame:
        return self.rows[self.rows["moved"]]

    def recruits(self) -> pd.DataFrame:
        """Animals in their first record, dated by the year that produced them."""
        first = self.rows[is_newcomer(self.rows) & self.rows["known"]]
        return first.assign(year=first["year"] - 1, entered=first["stage"])

    def counts(self, years: Array) -> Array:
        return _tally(self.rows, years, len(self.population.classes))

    @cached_property
    def broods(self) -> dict[int, Brood]:
        """For each breeding class; classes that share a fecundity are pooled."""
        rows, stages = self.fecundity(), self.population.stages
        kinds = {j: (s.fecundity, s.dispersion) for j, s in enumerate(stages) if s.breeds}
        pooled = {
            kind: Brood(rows[rows["breeds_as"].isin([j for j in kinds if kinds[j] == kind])], kind[1])
            for kind in dict.fromkeys(kinds.values())
        }
        return {j: pooled[kind] for j, kind in kinds.items()}

    def spread_draws(self, size: int, rng: np.random.Generator) -> Draws:
        broods = self.broods
        drawn = {brood: brood.bootstrap(size, rng) for brood in dict.fromkeys(broods.values())}
        return {
            name: values
            for j, brood in broods.items()
            for name, values in zip(self.population.spread_names(j), drawn[brood], strict=True)
        }

    def contribution_weights(self, moves: Array, recruits: Array) -> tuple[pd.DataFrame, Array]:
        """Rows with known fates, and w such that an animal's reproductive value is w · v.

        `moves` and `recruits` (from × to) stand in for a class that was not seen.
        """
        rows = self.classed.dropna(subset=["survived", "offspring"])
        own = np.where(
            (rows["entered"] == UNKNOWN).to_numpy()[:, None], moves[rows["stage"]], np.eye(len(moves))[rows["entered"]]
        )
        young = (own @ recruits) if self.population.post_breeding else recruits[rows["stage"]]
        young = young / np.maximum(young.sum(axis=1, keepdims=True), 1e-300)
        return rows, rows["survived"].to_numpy()[:, None] * own + (rows["offspring"] * rows["share"]).to_numpy()[
            :, None
        ] * young


def class_means(rows: pd.DataFrame, weights: Array, years: Array) -> Array:
    """The realised matrix of each year (year × class of origin × class); NaN for an empty class."""
    sums = np.zeros((len(years), weights.shape[1], weights.shape[1]))
    np.add.at(sums, (rows["year"] - years[0], rows["stage"]), weights)
    with np.errstate(invalid="ignore"):
        return sums / _tally(rows, years, weights.shape[1])[:, :, None]


def empirical_tau(realised: Array, counts: Array, value: Array, rng: np.random.Generator) -> Draws:
    """Eq. 5 of Engen et al. (2013). The interval has the uncertainty in v and the sampling of years."""
    contribution = np.einsum("tji,si->stj", realised, value)
    with np.errstate(all="ignore"):
        share = counts / np.einsum("stj,sj->st", counts, value)[:, :, None]
    by_class = covariance_over_years(
        contribution, np.where(np.isfinite(share), share, np.nan), rng.exponential(size=counts.shape[:2])
    )
    by_class = without_rounding_error(by_class)
    return {"tau_empirical": by_class.sum(axis=1), "tau_empirical_by_class": by_class}


def _tally(rows: pd.DataFrame, years: Array, classes: int) -> Array:
    counts = np.zeros((len(years), classes))
    np.add.at(counts, (rows["year"] - years[0], rows["stage"]), 1)
    return counts


def _unrecorded(rows: pd.DataFrame, population: Population) -> list[str]:
    """Classes without a record, although the recorded animals must have been in them."""
    entry = {i for stage in population.stages for i in stage.offspring_to}
    needed = set(rows.loc[rows["year"] < rows["year"].max(), "entered"]) - {UNKNOWN}
    if not rows["stage"].isin(entry).any() and is_newcomer(rows).any():
        needed |= entry
    return [population.classes[j] for j in sorted(needed - set(rows["stage"]))]


def _covers_population(
    rows: pd.DataFrame, data: Data, population: Population, groups: Mapping[str, tuple[int, ...]]
) -> bool:
    census, years = data.tables.get("census"), np.arange(rows["year"].min(), rows["year"].max() + 1)
    lost = (rows["survived"] == 1) & ~rows["followed"] & (rows["year"] < years[-1])
    entry = {i for stage in population.stages for i in stage.offspring_to}
    grown = ~rows.loc[is_newcomer(rows) & rows["known"], "stage"].isin(entry)
    closed = not lost.any() and not grown.any()
    complete = data.whole_population
    if complete is None and census is not None:
        shared, counts = census[census["year"].isin(years)], _tally(rows, years, len(population.classes))
        recorded = np.array(
            [counts[y - years[0], list(groups[c])].sum() for y, c in zip(shared["year"], shared["class"], strict=True)]
        )
        same = np.mean(recorded == shared["count"]) > 0.9 if len(shared) else False
        # A census of some classes vouches for those alone.
        uncounted = set(range(len(population.classes))).difference(*(groups[c] for c in set(shared["class"])))
        same = same and not _unrecorded(rows, population) and not (uncounted and len(grown) and grown.mean() > 0.25)
        complete = bool(same or (closed and len(shared) and recorded.sum() >= 0.9 * shared["count"].sum()))
    surveyed = any({"count", "se"} <= set(table) for table in data.tables.values())
    if census is None and complete is None and surveyed:
        return False
    if census is None and complete is None and not closed:
        raise InputError(
            "individuals: these records look like a sample, since survivors go missing or animals first appear when "
            "grown. Add a census, or set whole_population = true if they are all the animals, or false to fit "
            "rates alone."
        )
    if complete is False:
        return False
    if gaps := sorted(set(years) - set(rows["year"])):
        raise InputError(
            f"individuals: records of a whole population have none for {gaps[0]}. Add them, or set "
            "whole_population = false."
        )
    if census is not None:
        refuse_rows(
            census,
            ~census["year"].between(years[0], years[-1] + 1),
            "the census has {year}, outside the records, which cover the whole population in their own years. "
            "Limit the "
            "census to those years, or fit the census without the records.",
        )
    return True
