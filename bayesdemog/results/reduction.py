"""IUCN criterion A: the change in mature animals over the longer of ten years and three generations."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from bayesdemog.description.priors import Draws
from bayesdemog.errors import InputError, names, number
from bayesdemog.expression import Array
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.structured_problem import StructuredProblem
from bayesdemog.results.summary import estimates
from bayesdemog.simulation.forecasts import IUCN_CAP
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import Scenario

CATEGORIES = ("Critically Endangered", "Endangered", "Vulnerable", "not threatened")
# The least reduction for each: under A2 to A4, and under A1, whose causes are reversible, understood and have ceased.
THRESHOLDS, CEASED_THRESHOLDS = (0.8, 0.5, 0.3), (0.9, 0.7, 0.5)
_LEAST_YEARS, _GENERATIONS, _LEAST_RUNS = 10, 3, 8000


def _at(sizes: Array, when: Array) -> Array:
    """Each row at its own time, between two years if need be."""
    before = np.minimum(when.astype(int), sizes.shape[1] - 2)
    rows, share = np.arange(len(sizes)), when - before
    return sizes[rows, before] * (1 - share) + sizes[rows, before + 1] * share


def _past(sizes: Array, window: Array) -> Array:
    """A series shorter than the window is stretched to it, at each draw's own mean growth."""
    span = sizes.shape[1] - 1
    covered = np.minimum(window, span)
    with np.errstate(all="ignore"):
        return (sizes[:, -1] / _at(sizes, span - covered)) ** (window / covered) - 1


def _projected(projection: Projection, members: list[int], window: Array, scenario: Scenario, seed: int) -> Array:
    def change(block: Array, years: Iterator[Array]) -> Array:
        sizes = np.array([counts[members].sum(axis=0) for counts in islice(years, int(np.ceil(window.max())) + 1)]).T
        return _at(sizes, window[block]) / sizes[:, 0] - 1

    index = projection.spread_over_draws(max(projection.size, _LEAST_RUNS), seed)
    return np.concatenate(projection.in_blocks(index, seed, scenario, change))


def _window(draws: Draws, generation_time: float | None) -> Array:
    if generation_time is not None:
        generation = np.full(len(draws["N"]), number(generation_time, "generation_time", 0.01, 1000))
    elif "generation_time" in draws:
        generation = np.nan_to_num(draws["generation_time"], posinf=1000)
    else:
        raise InputError("Criterion A needs a generation time, and this model has no life cycle. Give generation_time.")
    return np.maximum(_GENERATIONS * generation, _LEAST_YEARS)


def _rows(period: str, change: Array, window: Array, thresholds: Sequence[float]) -> pd.DataFrame:
    change = change[~np.isnan(change)]
    if not len(change):
        raise InputError(f"There are no mature animals at the start of the {period} period, so it has no reduction.")
    at_least = np.array([*(np.mean(-change >= threshold - 1e-12) for threshold in thresholds), 1.0])
    summary = estimates({period: np.minimum(change, 1e9)}).iloc[0]
    return pd.DataFrame({
        "period": period, "category": CATEGORIES, "threshold": [*thresholds, np.nan],
        "probability": np.diff(at_least, prepend=0), "at_least": at_least, "years": np.median(window),
        "change": summary["median"], "lower": summary["lower"], "upper": summary["upper"],
    })  # fmt: skip


def reduction(
    posterior: Posterior,
    generation_time: float | None,
    classes: Sequence[str] | None,
    ceased: bool,
    scenario: Scenario,
    seed: int,
) -> pd.DataFrame:
    problem, draws = posterior.problem, posterior.draws
    projection, window = problem.projection(draws), _window(draws, generation_time)
    mature = projection.classes
    if classes is not None:
        mature = names(classes, mature, "classes")
    elif isinstance(problem, StructuredProblem):
        mature = tuple(stage.name for stage in problem.declared.stages if stage.breeds) or mature
    members, ahead = [projection.classes.index(name) for name in mature], np.minimum(window, IUCN_CAP)
    sizes = draws.get("n", draws["N"][:, :, None])[:, :, members].sum(axis=2)
    periods = [
        _rows("past", _past(sizes, window), window, CEASED_THRESHOLDS if ceased else THRESHOLDS),
        _rows("projected", _projected(projection, members, ahead, scenario, seed), ahead, THRESHOLDS),
    ]
    table = pd.concat(periods).set_index(["period", "category"])
    table["extrapolated"] = np.repeat([np.mean(window > len(problem.years) - 1), 0.0], len(CATEGORIES))
    table.attrs = {"classes": list(mature), "assumptions": list(projection.assumptions(scenario))}
    return table
