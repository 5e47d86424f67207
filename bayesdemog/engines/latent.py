"""The latent engine for continuous states: NUTS moves the parameters and every year's guided innovations."""

import numpy as np

from bayesdemog.description.priors import Draws
from bayesdemog.engines import guided
from bayesdemog.engines.callback import directly, lent
from bayesdemog.engines.coordinates import Coordinates
from bayesdemog.engines.marginal import Marginal
from bayesdemog.engines.nuts import Target, sample_nuts
from bayesdemog.engines.settings import Settings, pilot_settings
from bayesdemog.engines.state_space import Chains, StateSpace
from bayesdemog.engines.yearly_guide import with_yearly_stand_ins
from bayesdemog.expression import Array

METHOD = "NUTS on the parameters and the yearly states of the nonlinear model"


class Latent:
    def __init__(self, space: StateSpace) -> None:
        self.space, self.coordinates, self.linear = space, Coordinates(space), Marginal(space.within_years())
        self.dynamics = guided.true_dynamics(space, self.coordinates)
        self.starts = np.concatenate([self.coordinates.start, np.zeros(space.guess.size)])[None]
        self.axes = np.eye(len(space.free))

    @property
    def guide(self) -> guided.Guide:
        return guided.Guide.of(self.dynamics, self.linear.system, self.linear.reference, self.axes)

    @property
    def skewness(self) -> float:
        return self.linear.skewness

    def _start_from(self, parameters: Array, rng: np.random.Generator) -> None:
        size = parameters.shape[1]
        self.starts = np.hstack([parameters, rng.normal(0, 0.5, (len(parameters), self.space.guess.size))])
        if size and len(parameters) > 4 * size:
            covariance = np.atleast_2d(np.cov(parameters.T))
            self.axes = np.linalg.cholesky(covariance + np.diag(1e-4 * np.diag(covariance) + 1e-12))

    def prepare(self, settings: Settings, rng: np.random.Generator) -> None:
        if not self.space.spanned_states:
            self.linear.prepare(settings, rng)
            return self._start_from(self.linear.starts, rng)
        # Without the terms that span years the filter knows too little, so a short exact run places the guide.
        self.linear.find_mode()
        self._start_from(self.linear.starts, rng)
        positions, states, _ = self._run(pilot_settings(settings, len(self.axes)), rng)
        parameters = np.ascontiguousarray(positions[:, : len(self.axes)])
        self.linear = Marginal(with_yearly_stand_ins(self.space, self.coordinates.draws(parameters), states))
        self.linear.follow(parameters, states)
        self.linear.learn(parameters, rng)
        self._start_from(parameters, rng)

    def _run(self, settings: Settings, rng: np.random.Generator) -> tuple[Array, Array, Draws]:
        guide, size, starts = self.guide, len(self.axes), self.starts.copy()
        starts[:, :size] = np.linalg.solve(self.axes, starts[:, :size].T).T
        target = Target(guided.callback, lambda: lent(guide.fresh(), guided.ARGUMENTS), starts)
        positions, stats = sample_nuts(target, settings, rng)
        positions = np.hstack([positions[:, :size] @ self.axes.T, positions[:, size:]])
        self.starts = positions[settings.draws - 1 :: settings.draws]
        return positions, np.array([directly(guided.walk, guide, x, True).states for x in positions]), stats

    def sample(self, settings: Settings, rng: np.random.Generator) -> Chains:
        positions, states, stats = self._run(settings, rng)
        draws, problems = self.coordinates.draws(positions), self.linear.missed_modes(positions)
        return Chains(METHOD, settings.chains, draws, states, stats, problems=problems)
