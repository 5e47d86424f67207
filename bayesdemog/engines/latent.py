"""The latent engine for continuous states: NUTS moves the parameters and every year's guided innovations."""

from dataclasses import replace

import numpy as np

from bayesdemog.engines import guided
from bayesdemog.engines.callback import lent
from bayesdemog.engines.coordinates import Coordinates
from bayesdemog.engines.marginal import Marginal
from bayesdemog.engines.nuts import Target, sample_nuts
from bayesdemog.engines.settings import Settings
from bayesdemog.engines.state_space import Chains, StateSpace
from bayesdemog.expression import Array

METHOD = "NUTS on the parameters and the yearly states of the nonlinear model"


class Latent:
    def __init__(self, space: StateSpace) -> None:
        self.space, self.coordinates, self.linear = space, Coordinates(space), Marginal(space.within_years())
        self.dynamics = guided.true_dynamics(space, self.coordinates)
        self.starts = np.concatenate([self.coordinates.start, np.zeros(space.guess.size)])[None]

    @property
    def guide(self) -> guided.Guide:
        return guided.Guide(self.dynamics, self.linear.system, self.linear.reference)

    def prepare(self, settings: Settings, rng: np.random.Generator) -> None:
        # Without the terms that span years, the guide's modes are not the posterior's.
        self.linear.prepare(
            replace(settings, search_modes=settings.search_modes and not self.space.spanned_states), rng
        )
        self.linear.modes *= not self.space.spanned_states
        self.starts = np.hstack([self.linear.starts, np.zeros((len(self.linear.starts), self.space.guess.size))])

    def states(self, position: Array) -> Array:
        return guided.walk(self.guide, position, True).states

    def sample(self, settings: Settings, rng: np.random.Generator) -> Chains:
        target = Target(guided.callback, lambda: lent(self.guide.fresh(), guided.ARGUMENTS), self.starts)
        positions, stats = sample_nuts(target, settings, rng)
        self.starts = positions[settings.draws - 1 :: settings.draws]
        states = np.array([self.states(np.array(position)) for position in positions])
        return Chains(
            METHOD,
            settings.chains,
            self.coordinates.draws(positions),
            states,
            stats,
            problems=self.linear.missed_modes(positions),
        )
