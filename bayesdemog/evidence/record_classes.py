"""The class of each individual record, from its label or age, or from the animal's other records."""

import re

import numpy as np
import pandas as pd

from bayesdemog.description.population import Population
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.tables.data import match_labels, refuse_rows
from bayesdemog.tables.individuals import is_newcomer

UNKNOWN = -1


def _class_of_age(ages: Array, youngest: int, population: Population) -> Array:
    """By the ages in the class names, or else by following the life cycle from its first class."""
    digits = [re.search(r"\d+", name) for name in population.classes]
    named = [int(found[0]) for found in digits if found]
    if len(named) == len(digits) and np.all(np.diff(named) > 0):
        return np.searchsorted(named, ages, side="right") - 1
    chain = [0]
    for _ in population.classes:
        to = list(population.stages[chain[-1]].to) if chain[-1] != UNKNOWN else []
        if len(to) > 1:
            raise InputError("individuals: in this life cycle age does not settle the class. Add a class column.")
        chain.append(to[0] if to else UNKNOWN)
    steps = ages - (0 if population.post_breeding else min(youngest, 1))
    return np.array(chain)[np.minimum(steps, len(chain) - 1)]


def _possible_classes(records: pd.DataFrame, population: Population) -> Array:
    """Record × class: what each label allows. "3+" is an age of at least 3, and an empty label allows all."""
    labels, size = records["class"], len(population.classes)
    if (labels == "").all():
        refuse_rows(records, pd.Series(size > 1, records.index), "the records need a class or an age column.")
    possible = np.tile((labels == "").to_numpy()[:, None], size)
    aged = labels.str.fullmatch(r"\d{1,4}\+?") & records["by_age"].all()
    aged &= not labels.isin([*population.classes, ""]).all()
    if aged.any():
        youngest = labels[aged].str.rstrip("+").astype(int).min()
        for written in labels[aged].unique():
            ages = int(written.rstrip("+")) + np.arange(10_000 if written.endswith("+") else 1)
            stages = _class_of_age(ages, youngest, population)
            refuse_rows(
                records, (labels == written) & (stages[0] == UNKNOWN), "the life cycle has no class for age {class}."
            )
            possible[np.ix_(labels == written, np.unique(stages[stages != UNKNOWN]))] = True
    named = ~aged & (labels != "")
    hint = " An age must be a whole number of years, or empty if unknown." if records["by_age"].all() else ""
    stage = match_labels(records[named], population.classes, hint)["class"].map(population.classes.index)
    possible[np.flatnonzero(named), stage.to_numpy(dtype=int)] = True
    return possible


def _settled(records: pd.DataFrame, possible: Array, allowed: Array) -> tuple[Array, Array]:
    """Each record's class, and whether it is known rather than the likeliest guess.

    Only earlier records make a class known: those that later ones settle would all be survivors.
    """
    known, stage = possible.sum(axis=1) == 1, possible.argmax(axis=1)
    newcomer, years = is_newcomer(records).to_numpy(), records["year"].to_numpy()
    usual = [
        possible[known & (newcomer == new)].sum(axis=0) + 1e-3 * np.arange(1, len(allowed) + 1) for new in (False, True)
    ]
    doubtful = np.flatnonzero(records["id"].isin(records["id"][~known]))
    for rows in (doubtful[at] for at in records.iloc[doubtful].groupby("id").indices.values()):
        rows = rows[np.argsort(years[rows])]
        steps = [np.linalg.matrix_power(allowed, gap) for gap in np.diff(years[rows])]
        reachable = possible[rows]
        for i, step in enumerate(steps):
            narrowed = reachable[i + 1] & (reachable[i] @ step)
            reachable[i + 1] = narrowed if narrowed.any() else reachable[i + 1]
        known[rows] = reachable.sum(axis=1) == 1
        for i, step in reversed(list(enumerate(steps))):
            narrowed = reachable[i] & (step @ reachable[i + 1])
            reachable[i] = narrowed if narrowed.any() else reachable[i]
        for i, row in enumerate(rows):
            follows = steps[i - 1][stage[rows[i - 1]]] if i else 0
            stage[row] = np.argmax(reachable[i] * usual[int(newcomer[row])] * (1e-9 + follows))
    return stage, known


def with_classes(records: pd.DataFrame, population: Population) -> pd.DataFrame:
    """Adds `stage`, whether it is `known`, the class `entered` next year, and the class that the animal `breeds_as`."""
    stages, names = population.stages, np.array(population.classes)
    allowed = np.array([[i in stage.to for i in range(len(stages))] for stage in stages])
    stage, known = _settled(records, _possible_classes(records, population), allowed)
    records = records.assign(stage=stage, known=known, **{"class": names[stage]})
    following = records[["id", "year", "stage", "known"]].assign(year=records["year"] - 1)
    records = records.merge(
        following.rename(columns={"stage": "next", "known": "known_next"}), how="left", on=["id", "year"]
    )
    followed = records["next"].notna()
    only = records["stage"].map({j: next(iter(s.to)) for j, s in enumerate(stages) if len(s.to) == 1})
    entered = records["next"].fillna(only.where(records["survived"] == 1)).fillna(UNKNOWN).astype(int)
    moved = records["known"] & records.pop("known_next").eq(True)
    records = records.assign(entered=entered, followed=followed, moved=moved, next=names[entered])
    barred = moved & ~allowed[records["stage"], entered]
    several = f"{barred.sum()} records make such moves; if they are real, add them to `to`."
    remedy = several if barred.sum() > 2 else "Check its age or class in both years."
    move = 'animal {id} moves from "{class}" to "{next}" after {year}, which the life cycle does not allow.'
    refuse_rows(records, barred, f"{move} {remedy}")
    if population.post_breeding:
        refuse_rows(
            records,
            (records["offspring"] > 0) & (records["survived"] == 0),
            "animal {id} died yet has offspring. After breeding, offspring are those born at the next census, to "
            'survivors; if these were born before it, use census = "pre-breeding".',
        )
    return records.assign(breeds_as=entered if population.post_breeding else records["stage"])
