"""A posterior in which some quantities are known from elsewhere, each draw with its own value of them.

Sampling those quantities jointly would let the data bend them; here information flows one way only. NUTS samples the
rest at their mean. Each draw is then given its own values, and Metropolis steps settle it to them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesdemog.description.priors import REAL, Draws, count, parse_parameter, take
from bayesdemog.engines.callback import call
from bayesdemog.engines.linearised import Reference, callback
from bayesdemog.engines.marginal import Marginal
from bayesdemog.engines.settings import Settings
from bayesdemog.engines.state_space import Chains, StateSpace
from bayesdemog.expression import Array

_STEPS = 30


class Imputed:
    def __init__(self, space: StateSpace, known: Draws) -> None:
        self.known, self.at_mean = known, Marginal(space)
        # Their priors cancel in every step, since they never move.
        own = [parse_parameter(name, {"mean": 0, "sd": 1}, REAL, name) for name in known]
        self.given = Marginal(replace(space, parameters=[*(p for p in space.parameters if p.name not in known), *own]))

    @property
    def foreseen(self) -> dict[str, Any]:
        return self.at_mean.foreseen

    def prepare(self, settings: Settings, rng: np.random.Generator) -> None:
        self.at_mean.prepare(settings, rng)

    def _settled(self, positions: Array, rng: np.random.Generator) -> Array:
        """Each step is along the difference of two starting draws, which suits the posterior's scales."""
        free, starts = len(self.at_mean.space.free), positions.copy()
        starts[:, free:] = 0
        with self.given.workspace() as memory:

            def heights(points: Array) -> Array:
                return np.array([call(callback, memory, point)[0] for point in points])

            height = heights(positions)
            for _ in range(_STEPS if free else 0):
                trial = positions + 1.7 / np.sqrt(free) * (rng.permutation(starts) - rng.permutation(starts))
                there = heights(trial)
                accepted = there - height > -rng.exponential(size=len(trial))
                positions[accepted], height[accepted] = trial[accepted], there[accepted]
        return positions

    def sample(self, settings: Settings, rng: np.random.Generator) -> Chains:
        chains, added = self.at_mean.sample(settings, rng), len(self.known)
        slopes, correction, bounds = self.at_mean.reference
        self.given.reference = Reference(
            np.pad(slopes, ((0, added), (0, 0), (0, 0))),
            np.pad(correction, (0, added)),
            np.pad(bounds, ((0, added), (0, 0))),
        )
        # In their own order, so that their chains' autocorrelation shows in the effective sample size.
        known = take(self.known, np.arange(len(chains.states)) * count(self.known) // len(chains.states))
        positions = self._settled(self.given.coordinates.positions(chains.draws | known, len(chains.states)), rng)
        refined = self.given.refined(positions, ["states", "by_year", "by_cell"], rng, settings.cores)
        draws = self.given.coordinates.draws(positions) | known
        return replace(
            chains,
            method=f"{chains.method}, and Metropolis steps given each draw of the life cycle's reproductive values",
            draws={name: draws[name] for name in chains.draws},
            states=refined["states"],
            scores=self.given.scores(refined),
        )
