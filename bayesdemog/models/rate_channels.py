"""Survival and fecundity tables, and records, checked against the life cycle and turned into channels."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.population import Population
from bayesdemog.description.priors import medians
from bayesdemog.description.vitals import Shares, Vitals, conditional_shares
from bayesdemog.engines.state_space import Channel
from bayesdemog.expression import Array
from bayesdemog.models.channels import fecundity_channel, proportion_channel
from bayesdemog.models.records import Records
from bayesdemog.tables.data import refuse_rows


def _by_class(rows: pd.DataFrame, population: Population, rate: str) -> Iterator[tuple[str, int, pd.DataFrame]]:
    """A row may name several classes (a sum, or none at all) if they share the rate."""
    stages = population.stages
    for label, own in rows.groupby("class"):
        members = population.observation.groups[str(label)] if label else range(len(stages))
        kinds = {getattr(stages[j], rate): j for j in members if label or 0 not in getattr(stages[j], rate)}
        refuse_rows(
            own, pd.Series(len(kinds) != 1, own.index), f"name one class, since these classes differ in {rate}."
        )
        yield str(label or "all"), kinds.popitem()[1], own


def survival_channels(
    table: str, rows: pd.DataFrame, population: Population, vitals: Vitals, years: Array
) -> Iterator[Channel]:
    typical = medians(population.parameters)
    for label, j, own in _by_class(rows, population, "survival"):
        probability = vitals.classes[j].survival
        certain = set(ex.symbols_in([probability])) <= set(typical) and np.ravel(ex.evaluate(probability, typical))[0]
        if certain is not False and certain in (0, 1):
            refuse_rows(
                own,
                own["survived"] != certain * own["at_risk"],
                f'the life cycle fixes the survival of "{{class}}" at {certain:g}, which this row contradicts.',
            )
        else:
            yield proportion_channel(table, f"survival of {label}", own, probability, years)


def fecundity_channels(
    table: str, rows: pd.DataFrame, population: Population, vitals: Vitals, years: Array, weights: Mapping[int, float]
) -> Iterator[Channel]:
    for label, j, own in _by_class(rows, population, "fecundity"):
        stage = population.stages[j]
        if not stage.breeds:
            refuse_rows(
                own,
                own["offspring"] > 0,
                '"{class}" has offspring here but no fecundity in the life cycle. Give it one.',
            )
            continue
        if stage.litter:
            refuse_rows(
                own,
                own["offspring"] > stage.litter * own["mothers"],
                f'"{{class}}" has more offspring here than the life cycle\'s {stage.litter} a mother. Change its '
                "`offspring`.",
            )
        brood = {"dispersion": stage.dispersion, "weight": weights.get(j, 1.0)}
        yield fecundity_channel(table, f"fecundity of {label}", own, vitals.classes[j].fecundity, brood, years)


def _split_channels(
    label: str, rows: pd.DataFrame, shares: Shares, population: Population, years: Array
) -> Iterator[Channel]:
    rows = rows[rows["entered"].isin(list(shares))]
    for i, share in conditional_shares(shares).items():
        outcome = rows.assign(at_risk=1, survived=1 * (rows["entered"] == i))
        yield proportion_channel("individuals", f"{label} to {population.classes[i]}", outcome, share, years)
        rows = rows[rows["entered"] != i]


def record_channels(records: Records, vitals: Vitals, years: Array) -> Iterator[Channel]:
    population = records.population
    weights = {j: brood.weight() for j, brood in records.broods().items()}
    yield from survival_channels("individuals", records.survival(), population, vitals, years)
    yield from fecundity_channels("individuals", records.fecundity(), population, vitals, years, weights)
    for j, rows in records.moves().groupby("stage"):
        j = int(j)  # type: ignore[call-overload]
        yield from _split_channels(population.classes[j], rows, vitals.classes[j].moves, population, years)
    # Records do not name mothers, so the class that a recruit enters counts only if all mothers share its odds.
    splits = [rates.recruits for rates in vitals.classes if rates.recruits]
    if records.complete and all(split == splits[0] for split in splits):
        yield from _split_channels("recruits", records.recruits(), splits[0], population, years)
