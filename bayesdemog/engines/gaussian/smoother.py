"""The Kalman smoother at any draws of the parameters, for scores and checks."""

import numpy as np

from bayesdemog.description.priors import Draws
from bayesdemog.engines.coordinates import Coordinates, own_value
from bayesdemog.engines.gaussian.left_out import LeftOut
from bayesdemog.engines.gaussian.linearised import linearise
from bayesdemog.engines.gaussian.smoothing import Predictions, predict
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.expression import Array
from bayesdemog.machine import block_size, in_threads


class Smoother:
    """Its positions are the values of the free parameters, and then of the year effects."""

    def __init__(self, space: StateSpace, cores: int) -> None:
        self.space, self.coordinates = space, Coordinates(space, own_value)
        system = linearise(space, self.coordinates)
        self.systems = [system.fresh() for _ in range(cores)]

    def at(self, positions: Array, trajectories: Array, for_checks: bool = False) -> Draws:
        """The fields of `Predictions`. `trajectories` are where the searches start, and end as the smoothed ones."""
        (years, terms), draws = self.space.seen.shape, len(positions)
        shapes = (), (years,), (years, self.space.side_terms), *[(years, terms if for_checks else 0)] * 3
        found = Predictions(np.zeros(draws, dtype=bool), *(np.zeros((draws, *shape)) for shape in shapes))
        scratch = [LeftOut.empty(system.model, self.space.side_terms, for_checks) for system in self.systems]
        size = block_size(draws, len(self.systems))

        def work(thread: int, block: int) -> None:
            rows = slice(block * size, (block + 1) * size)
            out = Predictions(*(x[rows] for x in found))
            predict(self.systems[thread], scratch[thread], positions[rows], trajectories[rows], out)

        in_threads(len(self.systems), work, -(-draws // size))
        return found._asdict()


def predictions(space: StateSpace, draws: Draws, states: Array, for_checks: bool, cores: int = 1) -> Draws:
    """With the states integrated out, but for the factors that span years. The draws' own start the search."""
    given, smoother = space.spanned_factors, Smoother(space.given_spanned_factors(), cores)
    effects = np.moveaxis(states[:, :, given], 2, 1).reshape(len(states), -1)
    positions = np.ascontiguousarray(np.hstack([smoother.coordinates.positions(draws, len(states)), effects]))
    floor = np.where(np.arange(states.shape[2], 0, -1) <= space.log_counts, -1.0, -np.inf)
    return smoother.at(positions, np.ascontiguousarray(np.delete(np.maximum(states, floor), given, axis=2)), for_checks)
