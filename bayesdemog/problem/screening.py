"""Holding the data sets against each other and the priors, before anything is sampled.

Nothing here is needed to build a model, so a saved fit opens whatever these checks would now say of its data.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.management import REMOVALS, Management
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws
from bayesdemog.errors import InputError
from bayesdemog.evidence.kind import Groups
from bayesdemog.evidence.records import Records
from bayesdemog.evidence.terms import Term
from bayesdemog.expression import Array
from bayesdemog.findings import warning
from bayesdemog.tables.data import Data
from bayesdemog.theory.environments import Environments
from bayesdemog.theory.fluctuations import observed_growth
from bayesdemog.theory.perron import perron_root

_DRAWS = 400


def refuse_an_index(data: Data, because: str) -> None:
    if data.index_reason:
        raise InputError(
            f"The census is read as an index, because {data.index_reason}, but {because}. For the census, set index = "
            'false if it counts animals. If not, use model = "reproductive_value" or "autoregressive", or keep a '
            "structured model and set index = true, which leaves out what needs numbers."
        )


def _pooled(rows: pd.DataFrame, trials: str, rng: np.random.Generator) -> np.ndarray:
    """Draws of events over trials, allowing for the sampling of both animals and years."""
    yearly = rows.groupby("year")[["events", trials]].sum()
    weights = rng.exponential(size=(_DRAWS, len(yearly)))
    events, trials = weights @ yearly["events"], weights @ yearly[trials]
    spread = np.sqrt(yearly["events"].sum() + 1) / yearly.iloc[:, 1].sum()
    return np.maximum(events / trials + (spread if len(yearly) < 5 else 0) * rng.standard_normal(_DRAWS), 0)


def _implied_growth(population: Population, groups: Groups, tables: dict[str, list[pd.DataFrame]]) -> np.ndarray:
    """Draws of ln λ, with the rates that tables measure at their pooled values and the rest from the priors."""
    rng, years = np.random.default_rng(0), Environments(population)
    draws: Draws = population.draw_parameters(rng, _DRAWS)
    vitals = years.reference_vitals()
    classes, stages = list(vitals.classes), population.stages
    for rate, trials in (("survival", "at_risk"), ("fecundity", "mothers")):
        if not tables[rate]:
            continue
        rows = pd.concat(tables[rate], ignore_index=True)
        rows["events"] = rows["survived"] if rate == "survival" else rows["offspring"] * rows["share"]
        rows["interval"] = rows.reindex(columns=["interval"]).fillna(1)["interval"]
        formulas = [getattr(stage, rate) for stage in stages]
        for j, formula in enumerate(formulas):
            labels = [k for k, members in groups.items() if any(formulas[i] == formula for i in members)]
            own = rows[rows["class"].isin([*labels, ""]) & (rows[trials] > 0)]
            if len(own) and 0 not in formula:
                name = f"pooled {rate} {formulas.index(formula)}"
                years_a_row = np.average(own["interval"], weights=own[trials])
                draws.setdefault(name, _pooled(own, trials, rng) ** (1 / years_a_row))
                classes[j] = replace(classes[j], **{rate: ex.symbol(name)})  # type: ignore[arg-type]
    with np.errstate(all="ignore"):
        return np.log(perron_root(years.mean(replace(vitals, classes=tuple(classes)).matrix, draws), population.graph))


def growth_warnings(
    population: Population, groups: Groups, data: Data, records: Records | None, log_size: pd.Series
) -> list[str]:
    """The growth that the rate tables and priors imply, against the trend of the census."""
    if population.density or population.dynamic_walks or len(log_size) < 5:
        return []
    tables = {name: [data.tables[name]] if name in data.tables else [] for name in ("survival", "fecundity")}
    if records:
        tables["survival"].append(records.survival())
        tables["fecundity"].append(records.fecundity())
    lower, middle, upper = np.quantile(_implied_growth(population, groups, tables), [0.025, 0.5, 0.975])
    trend, error = observed_growth(log_size)
    # λ is of the mean matrix, and exceeds the trend of ln N by half the variance of its steps.
    gap = middle - trend - np.clip(middle - trend, 0, error**2 * np.ptp(log_size.index) / 2)
    if abs(gap) < max(0.02, 3 * np.hypot(error, (middle - lower if gap > 0 else upper - middle) / 1.96)):
        return []
    source = "rate tables and priors" if any(tables.values()) else "priors and fixed rates"
    return [
        warning(
            f"the {source} imply λ = {np.exp(middle):.3f} ({np.exp(lower):.3f} to {np.exp(upper):.3f}), but the "
            f"census changes by a factor of {np.exp(trend):.3f} a year. The fit must bend one to the other. Fecundity "
            "may count both sexes or young that die before the census, or there may be migration or harvest."
        )
    ]


def most_animals(population: Population, trajectory: Array, counts: Sequence[Term], management: Management) -> Array:
    """Year × class: at best, how many were there to remove. A class that is never counted alone may be everyone."""
    alone = {term.classes[0] for term in counts if len(term.classes) == 1}
    totals, classes = trajectory.sum(axis=1), range(trajectory.shape[1])
    if REMOVALS in management.after:
        return np.where(np.isin(classes, list(alone)), trajectory, totals[:, None]) + management.released
    vitals, draws = population.vitals(), population.draw_parameters(np.random.default_rng(0), _DRAWS)

    def high(rate: ex.Expr) -> float:
        return float(np.quantile(ex.evaluate(rate, draws), 0.975))

    most = np.zeros(trajectory.shape)
    for i in classes:
        sources = [j for j in classes if (i, j) in vitals.survival_matrix]
        survivors = trajectory[:, sources].sum(axis=1) if alone.issuperset(sources) else totals
        each = max((high(x) for (to, _), x in vitals.fecundity_matrix.items() if to == i), default=0)
        most[:, i] = survivors + each * totals + high(vitals.immigrants.get(i, ex.ZERO))
    return most
