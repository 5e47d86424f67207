"""Holding the sources of a structured model against each other, before anything is sampled.

Nothing here is needed to build a model, so a saved fit opens whatever these checks would now say of its data.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws
from bayesdemog.errors import InputError, quoted
from bayesdemog.models.records import Records
from bayesdemog.tables.census_values import unlikely_zeros, zeros_message
from bayesdemog.tables.data import Data
from bayesdemog.tables.individuals import is_newcomer
from bayesdemog.tables.oddities import WARNING
from bayesdemog.theory.fluctuations import observed_growth
from bayesdemog.theory.growth import Environments, perron_root, reference_vitals

_DRAWS = 400


def refuse_an_index(data: Data, because: str) -> None:
    if data.index_reason:
        raise InputError(
            f"The census is read as an index, because {data.index_reason}, but {because}. Fit an index with model = "
            '"reproductive_value" or "autoregressive", or set index = false for the census if it counts animals.'
        )


def refuse_vanishing_classes(data: Data, population: Population) -> None:
    """A cohort can fail, but animals that stay in their class do not all vanish for a year and return."""
    if "zeros" in data.options.get("census", {}):
        return
    for label, rows in data.tables["census"].groupby("class"):
        members = population.observation.groups[str(label)]
        lasting = any(set(population.stages[j].to) & set(members) for j in members)
        if lasting and (years := unlikely_zeros(rows)):
            raise InputError(zeros_message(rows, years, f'the count for "{label}"'))


def exact_year_warnings(data: Data, exact_years: frozenset[int]) -> list[str]:
    uncounted = sorted(exact_years - set(data.tables["census"]["year"]))
    return [f"{WARNING}observation.exact_years lists {uncounted[0]}, which has no count."] if uncounted else []


def whole_population_warnings(records: Records, data: Data) -> list[str]:
    """In records of everyone, each class is there, and the young of one year are the newcomers of the next."""
    if unrecorded := records.unrecorded_classes():
        raise InputError(
            f"individuals: no record is of {quoted(unrecorded)}, so these cannot be the whole population. Add a census "
            "and set whole_population = false, or fit a life cycle of the recorded classes alone."
        )
    rows = records.rows
    young = rows["offspring"].fillna(rows.groupby("stage")["offspring"].transform("mean")) * rows["share"]
    earlier = rows["year"] < rows["year"].max()
    born, arrived = young[earlier].sum(), int(is_newcomer(rows).sum())
    surplus = abs(born - arrived)
    if surplus <= 0.05 * max(born, arrived) + 1 or surplus < 0.002 * earlier.sum():
        return []
    causes = (
        "The young may be of both sexes (set female_share), or counted before many of them die"
        if born > arrived
        else "Some young may have no known mother, or some newcomers may be immigrants"
    )
    totals = (
        f"the records list {born:,.0f} offspring up to {rows['year'].max() - 1}, but {arrived:,} newcomers appear in "
        f"the years after, so λ from the offspring is too {'high' if born > arrived else 'low'} (the gap is "
        f"{surplus / earlier.sum():.2g} young an animal and year). {causes}."
    )
    gross = surplus > max(0.2 * max(born, arrived), 0.02 * earlier.sum(), 3 * np.sqrt(max(born, arrived)))
    if gross and "recruits" not in data.options.get("individuals", {}):
        raise InputError(
            f'individuals: {totals} Set recruits = "newcomers" to scale the offspring to the newcomers, or recruits = '
            '"offspring" to fit them as they stand.'
        )
    return [f'{WARNING}{totals} recruits = "newcomers" scales the offspring to the newcomers.']


def _pooled(rows: pd.DataFrame, trials: str, rng: np.random.Generator) -> np.ndarray:
    """Draws of events over trials, allowing for the sampling of both animals and years."""
    yearly = rows.groupby("year")[["events", trials]].sum()
    weights = rng.exponential(size=(_DRAWS, len(yearly)))
    events, trials = weights @ yearly["events"], weights @ yearly[trials]
    spread = np.sqrt(yearly["events"].sum() + 1) / yearly.iloc[:, 1].sum()
    return np.maximum(events / trials + (len(yearly) < 5) * spread * rng.standard_normal(_DRAWS), 0)


def _implied_growth(population: Population, tables: dict[str, list[pd.DataFrame]]) -> np.ndarray:
    """Draws of ln λ, with the rates that tables measure at their pooled values and the rest from the priors."""
    rng, years = np.random.default_rng(0), Environments(population)
    draws: Draws = population.draw_parameters(rng, _DRAWS)
    vitals = reference_vitals(years)
    classes, stages = list(vitals.classes), population.stages
    for rate, trials in (("survival", "at_risk"), ("fecundity", "mothers")):
        if not tables[rate]:
            continue
        rows = pd.concat(tables[rate], ignore_index=True)
        rows["events"] = rows["survived"] if rate == "survival" else rows["offspring"] * rows["share"]
        formulas = [getattr(stage, rate) for stage in stages]
        for j, formula in enumerate(formulas):
            labels = [
                k
                for k, members in population.observation.groups.items()
                if any(formulas[i] == formula for i in members)
            ]
            own = rows[rows["class"].isin([*labels, ""]) & (rows[trials] > 0)]
            if len(own) and 0 not in formula:
                name = f"pooled {rate} {formulas.index(formula)}"
                draws.setdefault(name, _pooled(own, trials, rng))
                classes[j] = replace(classes[j], **{rate: ex.symbol(name)})  # type: ignore[arg-type]
    with np.errstate(all="ignore"):
        return np.log(perron_root(years.mean(replace(vitals, classes=tuple(classes)).matrix, draws), population.graph))


def growth_warnings(population: Population, data: Data, records: Records | None, log_size: pd.Series) -> list[str]:
    """The growth that the rate tables and priors imply, against the trend of the census."""
    if population.density or len(log_size) < 5:
        return []
    tables = {name: [data.tables[name]] if name in data.tables else [] for name in ("survival", "fecundity")}
    if records:
        tables["survival"].append(records.survival())
        tables["fecundity"].append(records.fecundity())
    lower, middle, upper = np.quantile(_implied_growth(population, tables), [0.025, 0.5, 0.975])
    trend, error = observed_growth(log_size)
    # λ is of the mean matrix, and exceeds the trend of ln N by half the variance of its steps.
    gap = middle - trend - np.clip(middle - trend, 0, error**2 * np.ptp(log_size.index) / 2)
    if abs(gap) < max(0.02, 3 * np.hypot(error, (middle - lower if gap > 0 else upper - middle) / 1.96)):
        return []
    source = "rate tables and priors" if any(tables.values()) else "priors and fixed rates"
    return [
        f"{WARNING}the {source} imply λ = {np.exp(middle):.3f} ({np.exp(lower):.3f} to {np.exp(upper):.3f}), but the "
        f"census changes by a factor of {np.exp(trend):.3f} a year. The fit must bend one to the other. Fecundity may "
        "count both sexes or young that die before the census, or there may be migration or harvest."
    ]
