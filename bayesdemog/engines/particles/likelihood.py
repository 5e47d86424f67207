"""The true likelihood at many draws of the parameters, each with a history of the states."""

from copy import deepcopy

import numpy as np

from bayesdemog.description.priors import Draws
from bayesdemog.engines.compiler.random import new_streams
from bayesdemog.engines.gaussian.smoother import SCORES, Smoother
from bayesdemog.engines.particles.filter import run_filter
from bayesdemog.engines.particles.model import Model, Particles
from bayesdemog.engines.particles.spanning import Spanning, spanning_log_likelihood
from bayesdemog.engines.particles.steering import Steering, steer
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.expression import Array
from bayesdemog.machine import in_threads

_CAUTIOUS_PARTICLES = 48  # a draw that needs so many is far from normal, and can spare some
_DISCOUNT, _DISCOUNT_IN_CHAOS = 0.1, 0.6  # the second where the smoother finds no trajectory


class Likelihood:
    """`space` must have its spanned factors given. Positions are those of a `Smoother`."""

    def __init__(self, space: StateSpace, cores: int) -> None:
        self.space, self.cores, self.smoother = space, cores, Smoother(space)
        coordinates = self.smoother.coordinates
        self._model, shared = (
            Model.of(space, coordinates),
            (Steering.of(space, coordinates), Spanning.of(space, coordinates)),
        )
        self._memory = [(self.smoother.system.fresh(), *deepcopy(shared)) for _ in range(cores)]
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
        scores, streams = self.smoother.empty(len(positions), SCORES), new_streams(rng, len(positions))
        log_estimates, states, means = np.empty(len(positions)), np.zeros(starts.shape), np.array(starts, order="C")

        def work(thread: int, i: int) -> None:
            (system, steering, spanning), (model, own) = self._memory[thread], self._filter(thread, int(particles[i]))
            self.smoother.fill(scores, i, system, positions[i], means[i])
            centre, path = (means[i] if np.isfinite(means[i]).all() else starts[i]).copy(), states[i]
            tilt, caution = np.zeros(centre.shape), min(particles[i] / _CAUTIOUS_PARTICLES, 1.0) ** 2
            spanning_log_likelihood(spanning, positions[i], centre, tilt)
            discount = _DISCOUNT * caution if scores["converged"][i] else _DISCOUNT_IN_CHAOS
            steer(steering, system, positions[i], centre, tilt, discount)
            log_estimates[i] = run_filter(model, steering, own, positions[i], centre, tilt, caution, streams[i], path)
            log_estimates[i] += spanning_log_likelihood(spanning, positions[i], path, tilt)

        in_threads(self.cores, work, len(positions))
        log_estimates[np.isnan(log_estimates)] = -np.inf
        return scores | {"log_estimate": log_estimates, "states": states}
