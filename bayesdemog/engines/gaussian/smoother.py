"""The Kalman smoother at any draws of the parameters, for scores and checks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesdemog.description.priors import Draws
from bayesdemog.engines.coordinates import Coordinates, own_value
from bayesdemog.engines.gaussian.linearised import System, linearise
from bayesdemog.engines.gaussian.smoothing import predict, settle
from bayesdemog.engines.state_space import Scores, StateSpace
from bayesdemog.expression import Array
from bayesdemog.machine import in_threads

SCORES = ("log_likelihood", "by_year", "by_cell")


class Smoother:
    """Its positions are the values of the free parameters, and then of the year effects."""

    def __init__(self, space: StateSpace) -> None:
        self.space, self.coordinates = space, Coordinates(space, own_value)
        self.system = linearise(space, self.coordinates)

    def empty(self, draws: int, fields: Sequence[str]) -> Draws:
        """Room for those fields of `Predictions`. The main table is scored by year, so its cells are not kept."""
        years, terms = self.space.seen.shape
        shapes: dict[str, Any] = {"log_likelihood": (), "by_year": (years,), "by_cell": (years, self.space.side_terms)}
        results = {name: np.empty((draws, *shapes.get(name, (years, terms)))) for name in fields}
        return results | {"converged": np.zeros(draws, dtype=bool)}

    def fill(self, results: Draws, row: int, system: System, position: Array, trajectory: Array) -> None:
        """One draw's predictions. `trajectory` is where the search starts, and ends as the smoothed one."""
        filtered, _, at_rest = settle(system, position, trajectory)
        found = predict(system, filtered)._asdict()
        found |= {"by_cell": found["by_cell"][:, : self.space.side_terms]}
        found["converged"] = at_rest and np.isfinite(found["log_likelihood"])
        for name, values in results.items():
            values[row] = found[name]


def predictions(space: StateSpace, draws: Draws, states: Array, fields: Sequence[str], cores: int = 1) -> Draws:
    """With the states integrated out, but for the factors that span years. The draws' own start the search."""
    given, smoother = space.spanned_factors, Smoother(space.given_spanned_factors())
    effects = np.moveaxis(states[:, :, given], 2, 1).reshape(len(states), -1)
    positions = np.ascontiguousarray(np.hstack([smoother.coordinates.positions(draws, len(states)), effects]))
    floor = np.where(np.arange(states.shape[2], 0, -1) <= space.log_counts, -1.0, -np.inf)
    results, systems = smoother.empty(len(states), fields), [smoother.system.fresh() for _ in range(cores)]

    def work(thread: int, i: int) -> None:
        start = np.ascontiguousarray(np.delete(np.maximum(states[i], floor), given, axis=1))
        smoother.fill(results, i, systems[thread], positions[i], start)

    in_threads(cores, work, len(states))
    return results


def scores_of(found: Draws) -> Scores:
    by_year = np.where(found["converged"][:, None], found["by_year"], np.nan)
    return Scores(by_year, found["by_cell"], found["log_likelihood"])
