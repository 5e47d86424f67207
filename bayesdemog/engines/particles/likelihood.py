"""The true likelihood at many draws of the parameters, each with a history of the states."""

from typing import NamedTuple

import numpy as np

from bayesdemog.compiler.kernels import open_leaf
from bayesdemog.compiler.random import new_streams
from bayesdemog.description.priors import Draws
from bayesdemog.engines.gaussian.linearised import System
from bayesdemog.engines.gaussian.smoother import Smoother
from bayesdemog.engines.particles.filter import run_filter
from bayesdemog.engines.particles.model import Model, Particles
from bayesdemog.engines.particles.spanning import Spanning, spanning_log_likelihood
from bayesdemog.engines.particles.steering import Steering, steer
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.expression import Array
from bayesdemog.machine import block_size, in_threads

_DEFENSIVE_PARTICLES = 48  # a draw that needs so many is far from normal, and can spare some
_WIDENING = 3.5  # when fully defensive
_DEFENSIVE_IN_A_WINDOW = 0.25


class _Workspace(NamedTuple):
    system: System
    steering: Steering
    spanning: Spanning
    tilt: Array


class _Estimates(NamedTuple):
    """By draw."""

    position: Array
    centre: Array  # the trajectory to steer by
    trusted: Array
    defensive: Array
    stream: Array
    log_estimate: Array  # this and the next are the results
    states: Array
    window: Array  # the same for all: see `run_filter`


@open_leaf
def _estimate(w: _Workspace, model: Model, own: Particles, draws: _Estimates, rows: Array) -> None:
    for i in rows:
        position, centre, path, defensive = draws.position[i], draws.centre[i], draws.states[i], draws.defensive[i]
        spanning_log_likelihood(w.spanning, position, centre, w.tilt)
        steer(w.steering, w.system, position, centre, w.tilt, 1 + _WIDENING * defensive, draws.trusted[i])
        stream, window = draws.stream[i], draws.window
        draws.log_estimate[i] = run_filter(
            model, w.steering, own, position, centre, w.tilt, defensive, stream, path, window
        )
        if window[1] - window[0] == len(path):
            draws.log_estimate[i] += spanning_log_likelihood(w.spanning, position, path, w.tilt)


class Likelihood:
    """`space` must have its spanned factors given. Positions are those of a `Smoother`."""

    def __init__(self, space: StateSpace, cores: int) -> None:
        self.space, self._smoother = space, Smoother(space, cores)
        coordinates = self._smoother.coordinates
        self._model = Model.of(space, coordinates)
        steering, spanning = Steering.of(space, coordinates), Spanning.of(space, coordinates)
        self._workspaces = [
            _Workspace(
                system, steering.fresh(), spanning._replace(tape=spanning.tape.fresh()), np.zeros(space.guess.shape)
            )
            for system in self._smoother.systems
        ]
        self._filters: dict[tuple[int, int], tuple[Model, Particles]] = {}

    def _filter(self, thread: int, particles: int) -> tuple[Model, Particles]:
        if (thread, particles) not in self._filters:
            model = self._model._replace(tape=self._model.tape.widened(particles))
            self._filters[thread, particles] = model, Particles.empty(model)
        return self._filters[thread, particles]

    def at(self, positions: Array, starts: Array, particles: Array, rng: np.random.Generator) -> Draws:
        """`log_estimate`, whose exponential has no bias; `states` drawn with it; and the smoother's scores.

        Each draw has a trajectory in `starts`, where the smoother starts, and its own number of `particles`.
        """
        return self.with_streams(positions, starts, particles, particles, new_streams(rng, len(positions)))

    def with_streams(self, positions: Array, starts: Array, particles: Array, needed: Array, streams: Array) -> Draws:
        """One site among many gets more `particles` than it would have `needed` alone, and is no harder for that."""
        centres = np.array(starts, order="C")
        scores = self._smoother.at(positions, centres)
        lost = ~np.isfinite(centres).all(axis=(1, 2))
        centres[lost] = self.space.guess
        trusted, defensive = scores["converged"], np.minimum(needed / _DEFENSIVE_PARTICLES, 1.0) ** 2
        return scores | self.filtered(positions, centres, trusted, defensive, particles, streams)

    def filtered(
        self, positions: Array, centres: Array, trusted: Array, defensive: Array, particles: Array, streams: Array
    ) -> Draws:
        """Steered by those trajectories."""
        results, all_years = (np.zeros(len(centres)), np.zeros(centres.shape)), np.array([-1, self.space.years - 1])
        found = _Estimates(positions, centres, trusted, defensive, streams, *results, all_years)
        return self._run(found, particles, self._model.seen)

    def in_window(self, given: Draws, particles: int, window: tuple[int, int], seen: Array) -> Array:
        """ln likelihood of the cells `seen` in some years, up to a constant that the cells in those years leave alone.

        `given` has each draw's `position`, smoothed `centre`, whether that is `trusted`, its random `stream`, and
        the `states` from which the window's first year is taken.
        """
        size, seen = len(given["position"]), np.hstack([seen, self._model.seen[:, seen.shape[1] :]])
        steering = given["position"], given["centre"], given["trusted"], np.full(size, _DEFENSIVE_IN_A_WINDOW)
        found = _Estimates(*steering, given["stream"].copy(), np.zeros(size), given["states"].copy(), np.array(window))
        return self._run(found, np.full(size, particles), np.ascontiguousarray(seen))["log_estimate"]

    def _run(self, found: _Estimates, particles: Array, seen: Array) -> Draws:
        alike = [np.flatnonzero(particles == count) for count in np.unique(particles)[::-1]]
        size = block_size(len(particles), len(self._workspaces))
        blocks = [rows[start : start + size] for rows in alike for start in range(0, len(rows), size)]

        def work(thread: int, block: int) -> None:
            rows, space = blocks[block], self._workspaces[thread]
            (model, own), linear = self._filter(thread, int(particles[rows[0]])), space.system.model
            if seen is not self._model.seen:
                linear = linear._replace(seen=np.ascontiguousarray(seen[:, : linear.seen.shape[1]]))
                space, model = space._replace(system=space.system._replace(model=linear)), model._replace(seen=seen)
            _estimate(space, model, own, found, rows)

        in_threads(len(self._workspaces), work, len(blocks))
        return {"log_estimate": np.fmax(found.log_estimate, -np.inf), "states": found.states}
