"""Individual records: the tables that they imply, the spread of offspring numbers, and the empirical τ."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.tables.data import Data, match_labels, refuse_rows
from bayesdemog.theory.fluctuations import covariance_over_years

UNKNOWN = -1


def _class_of_age(ages: pd.Series, population: Population) -> pd.Series:
    """By the ages in the class names, or else by following the life cycle from its first class."""
    digits = [re.search(r"\d+", name) for name in population.classes]
    named = [int(found[0]) for found in digits if found]
    if len(named) == len(digits) and np.all(np.diff(named) > 0):
        return pd.Series(np.searchsorted(named, ages, side="right") - 1, ages.index)
    chain = [0]
    for _ in population.classes:
        to = list(population.stages[chain[-1]].to) if chain[-1] != UNKNOWN else []
        if len(to) > 1:
            raise InputError("individuals: in this life cycle age does not settle the class. Add a class column.")
        chain.append(to[0] if to else UNKNOWN)
    steps = ages - (0 if population.post_breeding else min(ages.min(), 1))
    return pd.Series(np.array(chain)[np.minimum(steps, len(chain) - 1)], ages.index)


def _with_stages(records: pd.DataFrame, population: Population) -> pd.DataFrame:
    stages = population.stages
    if (records["class"] == "").all():
        refuse_rows(records, pd.Series(len(stages) > 1, records.index), "the records need a class or an age column.")
        stage = 0 * records["year"]
    elif records["by_age"].all() and not records["class"].isin(population.classes).all():
        refuse_rows(
            records, ~records["class"].str.fullmatch(r"\d{1,4}"), 'the age "{class}" is not a whole number of years.'
        )
        stage = _class_of_age(records["class"].astype(int), population)
        refuse_rows(records, stage == UNKNOWN, "the life cycle has no class for age {class}.")
    else:
        stage = match_labels(records, population.classes)["class"].map(population.classes.index)
    records = records.assign(stage=stage, **{"class": np.array(population.classes)[stage]})
    following = records[["id", "year", "stage"]].assign(year=records["year"] - 1).rename(columns={"stage": "next"})
    records = records.merge(following, how="left", on=["id", "year"])
    followed = records["next"].notna()
    only = records["stage"].map({j: next(iter(s.to)) for j, s in enumerate(stages) if len(s.to) == 1})
    entered = records["next"].fillna(only.where(records["survived"] == 1)).fillna(UNKNOWN).astype(int)
    records = records.assign(entered=entered, followed=followed, next=np.array(population.classes)[entered])
    allowed = np.array([[i in stage.to for i in range(len(stages))] for stage in stages])
    refuse_rows(
        records,
        followed & ~allowed[records["stage"], entered],
        '{id} moves from "{class}" to "{next}" after {year}, which the life cycle does not allow. Add it to `to`.',
    )
    if population.post_breeding:
        refuse_rows(
            records,
            (records["offspring"] > 0) & (records["survived"] == 0),
            "{id} died yet has offspring. After breeding, offspring are those born at the next census, to survivors; "
            'if these were born before it, use census = "pre-breeding".',
        )
    return records.assign(breeds_as=entered if population.post_breeding else records["stage"])


@dataclass(frozen=True)
class Records:
    rows: pd.DataFrame
    population: Population
    complete: bool

    @classmethod
    def of(cls, data: Data, population: Population, notes: list[str]) -> "Records":
        rows = _with_stages(data.tables["individuals"], population)
        complete = _covers_population(rows, data, population)
        if complete:
            if others := {"survival", "fecundity"} & set(data.tables):
                raise InputError(
                    f"The records cover the whole population, so data.{others.pop()} would count its animals twice."
                )
            notes.append(
                "The records cover the whole population and are the likelihood; no census is counted beside them."
            )
        else:
            notes.append(
                "The records are taken as a sample beside the census. Set whole_population = true if they are "
                "all of it."
            )
        return cls(rows, population, complete)

    @property
    def last_fates_known(self) -> bool:
        last = self.rows[self.rows["year"] == self.rows["year"].max()]
        return bool(last[["survived", "offspring"]].notna().all(axis=None))

    def survival(self) -> pd.DataFrame:
        return self.rows.dropna(subset="survived").assign(at_risk=1)

    def fecundity(self) -> pd.DataFrame:
        rows = self.rows[self.rows["breeds_as"] != UNKNOWN].dropna(subset="offspring")
        return rows.assign(mothers=1, **{"class": np.array(self.population.classes)[rows["breeds_as"]]})

    def moves(self) -> pd.DataFrame:
        return self.rows[self.rows["followed"]]

    def recruits(self) -> pd.DataFrame:
        """Animals in their first record, dated by the year that produced them."""
        first = self.rows[self.rows["year"] == self.rows.groupby("id")["year"].transform("min")]
        first = first[first["year"] > self.rows["year"].min()]
        return first.assign(year=first["year"] - 1, entered=first["stage"])

    def counts(self, years: Array) -> Array:
        return _tally(self.rows, years, len(self.population.classes))

    def broods(self) -> dict[int, "Brood"]:
        """For each breeding class; classes that share a fecundity are pooled."""
        rows, stages = self.fecundity(), self.population.stages
        kinds = {j: (s.fecundity, s.dispersion) for j, s in enumerate(stages) if s.breeds}
        pooled = {
            kind: Brood(rows[rows["breeds_as"].isin([j for j in kinds if kinds[j] == kind])], kind[1])
            for kind in dict.fromkeys(kinds.values())
        }
        return {j: pooled[kind] for j, kind in kinds.items()}

    def spread_draws(self, size: int, rng: np.random.Generator) -> Draws:
        broods = self.broods()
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
        rows = self.rows.dropna(subset=["survived", "offspring"])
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
    return {"tau_empirical": by_class.sum(axis=1), "tau_empirical_by_class": by_class}


def _tally(rows: pd.DataFrame, years: Array, classes: int) -> Array:
    counts = np.zeros((len(years), classes))
    np.add.at(counts, (rows["year"] - years[0], rows["stage"]), 1)
    return counts


def _covers_population(rows: pd.DataFrame, data: Data, population: Population) -> bool:
    census, years = data.tables.get("census"), np.arange(rows["year"].min(), rows["year"].max() + 1)
    lost = (rows["survived"] == 1) & ~rows["followed"] & (rows["year"] < years[-1])
    entry = {i for stage in population.stages for i in stage.offspring_to}
    new = (rows["year"] == rows.groupby("id")["year"].transform("min")) & (rows["year"] > years[0])
    closed = not lost.any() and rows.loc[new, "stage"].isin(entry).all()
    complete = data.whole_population
    if complete is None and census is not None:
        shared, counts = census[census["year"].isin(years)], _tally(rows, years, len(population.classes))
        groups = population.observation.groups
        recorded = np.array(
            [counts[y - years[0], list(groups[c])].sum() for y, c in zip(shared["year"], shared["class"], strict=True)]
        )
        same = np.mean(recorded == shared["count"]) > 0.9 if len(shared) else False
        complete = bool(same or (closed and len(shared) and recorded.sum() >= 0.9 * shared["count"].sum()))
    if census is None and not (closed if complete is None else complete):
        raise InputError(
            "individuals: these records look like a sample, since survivors go missing or animals first appear when "
            "grown. Add a census, or set whole_population = true if they are all the animals."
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


@dataclass(frozen=True, eq=False)
class Brood:
    """Offspring numbers within years, from second factorial moments: E[B(B-1)] = (1 + dispersion) f²."""

    rows: pd.DataFrame
    declared: float

    def _terms(self, strata: list[str]) -> pd.DataFrame:
        rows = self.rows.fillna({"survived": 1})
        young, by_stratum = rows["offspring"], rows.groupby(strata)["offspring"]
        size = by_stratum.transform("size")
        # An animal's young times the mean of the others estimates f² without bias.
        square = young * (by_stratum.transform("sum") - young) / (size - 1).clip(lower=1)
        # Each animal enters that estimate twice, so the bootstrap must feel it twice.
        square = 2 * square - square.groupby([rows[key] for key in strata]).transform("mean")
        survivors = rows.groupby("year")["survived"].transform("mean")
        return pd.DataFrame({
            "pairs": rows["pairs"] * (size > 1),
            "square": square,
            "of_dying": young * (1 - rows["survived"]) * survivors,  # the Mantel-Haenszel rate ratio
            "of_surviving": young * rows["survived"] * (1 - survivors),
        })  # fmt: skip

    def _dispersion(self, pairs: Array, square: Array) -> Array:
        """The declared family counts as one pair of young, which settles classes with few births."""
        return (np.maximum(pairs, 0) + 1 + self.declared) / (np.maximum(square, 0) + 1) - 1

    def bootstrap(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Bayesian bootstrap draws of the dispersion, and of the fecundity of dying over surviving mothers."""
        kinds = self._terms(["year", "survived"]).round(9).value_counts(sort=False)
        terms = np.array(kinds.index.tolist(), dtype=float).reshape(-1, 4)
        pairs, square, dying, surviving = (rng.gamma(kinds.to_numpy(), size=(size, len(kinds))) @ terms).T
        return self._dispersion(pairs, square), (dying + 0.5) / (surviving + 0.5)

    def dispersion(self) -> float:
        """The point estimate, over surviving and dying mothers together."""
        sums = self._terms(["year"]).sum()
        return float(self._dispersion(sums["pairs"], sums["square"]))

    def weight(self) -> float:
        """The declared variance over the observed one: the quasi-likelihood weight of the fecundity counts."""
        mean = self.rows["offspring"].mean() if len(self.rows) else 0.0
        declared, observed = (max(1 + dispersion * mean, 0.05) for dispersion in (self.declared, self.dispersion()))
        return declared / observed
