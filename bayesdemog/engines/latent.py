"""The latent engine for continuous states: the sampler moves the parameters and every year's guided innovations."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesdemog.description.priors import Draws
from bayesdemog.engines import guided
from bayesdemog.engines.callback import directly, lent
from bayesdemog.engines.coordinates import Coordinates
from bayesdemog.engines.marginal import Marginal
from bayesdemog.engines.nuts import Target, sample_nuts
from bayesdemog.engines.settings import Settings, pilot_settings
from bayesdemog.engines.state_space import Chains, StateSpace
from bayesdemog.engines.walnuts import sample_walnuts
from bayesdemog.engines.yearly_guide import with_yearly_stand_ins
from bayesdemog.expression import Array

METHOD = "WALNUTS on the parameters and the yearly states of the nonlinear model"
_POOR_PILOT, _LEARNED_DRAWS = 0.3, 500


class Latent:
    def __init__(self, space: StateSpace, linear: Marginal | None = None) -> None:
        """`linear` is the marginal engine of this space, if that has been prepared already."""
        self.space, self.coordinates, self._has_pilot = space, Coordinates(space), linear is not None
        self.linear = linear or Marginal(space.within_years())
        self.dynamics = guided.true_dynamics(space, self.coordinates)
        self.starts = np.concatenate([self.coordinates.start, np.zeros(space.guess.size)])[None]
        self.axes = np.eye(len(space.free))
        self._last: tuple[Array, Array, Draws] | None = None

    @property
    def guide(self) -> guided.Guide:
        return guided.Guide.of(self.dynamics, self.linear.system, self.linear.reference, self.axes)

    @property
    def foreseen(self) -> dict[str, Any]:
        return self.linear.foreseen

    @property
    def foreseen_draws(self) -> Draws:
        return self.coordinates.draws(self.starts)

    def _start_from(self, parameters: Array, rng: np.random.Generator) -> None:
        size = parameters.shape[1]
        self.starts = np.hstack([parameters, rng.normal(0, 0.5, (len(parameters), self.space.guess.size))])
        if size and len(parameters) > 4 * size:
            covariance = np.atleast_2d(np.cov(parameters.T))
            self.axes = np.linalg.cholesky(covariance + np.diag(1e-4 * np.diag(covariance) + 1e-12))

    def _learn(self, positions: Array, states: Array, stats: Draws, rng: np.random.Generator) -> None:
        """Place the guide by an exact run."""
        if stats["diverging"].mean() < 0.5:  # a chain that was stuck should not start the next ones there
            positions, states = positions[~stats["diverging"]], states[~stats["diverging"]]
        some = slice(None, None, max(1, len(positions) // _LEARNED_DRAWS))
        parameters, states = np.ascontiguousarray(positions[some, : len(self.axes)]), states[some]
        if self.space.spanned_states:
            self.linear = Marginal(with_yearly_stand_ins(self.space, self.coordinates.draws(parameters), states))
        self.linear.follow(parameters, states)
        self.linear.learn(parameters, rng)
        self._start_from(parameters, rng)

    def prepare(self, settings: Settings, rng: np.random.Generator) -> None:
        if self.space.spanned_states:  # without those terms, the filter's own run would be of another posterior
            self.linear.find_mode()
        elif not self._has_pilot:
            self.linear.prepare(settings, rng)
        self._start_from(self.linear.starts, rng)
        doubtful = self.space.spanned_states or self.space.ridge or self.foreseen["weight_loss"] > _POOR_PILOT
        if len(self.axes) and doubtful:  # nutpie learns the scales that the main run must be given
            self._learn(*self._run(sample_nuts, pilot_settings(settings, len(self.coordinates.features)), rng), rng)

    def _run(
        self, sampler: Callable[..., Any], settings: Settings, rng: np.random.Generator
    ) -> tuple[Array, Array, Draws]:
        guide, size, starts = self.guide, len(self.axes), self.starts.copy()
        starts[:, :size] = np.linalg.solve(self.axes, starts[:, :size].T).T
        target = Target(guided.callback, lambda: lent(guide.fresh(), guided.ARGUMENTS), starts)
        positions, stats = sampler(target, settings, rng)
        positions = np.hstack([positions[:, :size] @ self.axes.T, positions[:, size:]])
        return positions, np.array([directly(guided.walk, guide, x, True).states for x in positions]), stats

    def sample(self, settings: Settings, rng: np.random.Generator) -> Chains:
        if self._last and len(self.axes):  # an attempt that failed still knows the posterior better than the pilot
            self._learn(*self._last, rng)
        positions, states, stats = self._run(sample_walnuts, settings, rng)
        self._last = positions, states, stats
        draws, problems = self.coordinates.draws(positions), self.linear.missed_modes(positions)
        return Chains(METHOD, settings.chains, draws, states, stats, problems=problems)
