"""The approximate posterior of the parameters, and how it is fitted to the part of their space that matters."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from bayesdemog import expression as ex
from bayesdemog.engines.compiler.lanes import padded_zeros
from bayesdemog.engines.coordinates import Coordinates
from bayesdemog.engines.gaussian.linearised import Reference, linearise
from bayesdemog.engines.gaussian.smoothing import settle
from bayesdemog.engines.nuts.chain import Chain, Record, run_chain
from bayesdemog.engines.nuts.correction import Correction
from bayesdemog.engines.nuts.target import Target, log_density
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.expression import Array

_REACH = 4  # posterior sds
_RESTRAINT = 0.002  # a ridge penalty, for each draw
_STEP = 0.01
_MOST_CURVED = 10  # parameters


class Approximation:
    """`space` must have its spanned factors given. `measured` and `centre` are as for `Coordinates`."""

    def __init__(self, space: StateSpace, measured: Array | None = None, centre: Array | None = None) -> None:
        measured = np.zeros((2, len(space.year_effects), space.years)) if measured is None else measured
        self.space, self.coordinates = space, Coordinates(space, measured=measured, centre=centre)
        self.system, self.correction = linearise(space, self.coordinates), Correction.none()
        self._anchor(self.coordinates.start, space.guess)

    def target(self) -> Target:
        """With working memory of its own."""
        return Target(self.system.fresh(), self.reference, self.correction)

    def log_density(self, position: Array) -> tuple[float, Array]:
        return log_density(Target(self.system, self.reference, self.correction), np.ascontiguousarray(position))

    def proposal_densities(self, positions: Array) -> Array:
        size = positions.shape[1]
        chain = Chain(padded_zeros(size), np.zeros(1, np.uint64), np.zeros(1))
        found = Record.empty((len(positions),), size, self.space.guess.shape)
        run_chain(
            self.target(), chain, padded_zeros(0, size), 0, -1, np.arange(size), np.ascontiguousarray(positions), found
        )
        return found.lp

    def trajectories(self, positions: Array) -> Array:
        return self.reference.at(self.coordinates.features_at(positions))

    def _structural_slopes(self) -> Array:
        """A class that is never counted alone follows its stable share."""
        slopes = np.zeros((len(self.system.features) + 1, *self.space.guess.shape))
        for p, state in enumerate(self.space.stable_logs, start=len(self.space.free) + 1):
            slopes[p, :, state] = 1
        return slopes

    def _anchor(self, position: Array, trajectory: Array) -> None:
        """A reference that is this trajectory at that position."""
        slopes = self._structural_slopes()
        slopes[0] = trajectory - np.tensordot(self.coordinates.features_at(position[None])[0], slopes[1:], 1)
        self.reference = Reference(slopes, np.tile([-np.inf, np.inf], (len(slopes) - 1, 1)))

    def climb(self, position: Array, moving: Array, stop: Callable[[], bool]) -> tuple[float, Array]:
        """The height and place of a mode, by short climbs that never go far from where the reference was found."""
        trajectory, position = np.array(self.space.guess, order="C"), position.copy()

        def downhill(x: Array) -> tuple[float, Array]:
            position[moving] = x
            value, slope = self.log_density(position)
            return (-value, -slope[moving]) if np.isfinite(value) else (1e100, np.zeros(len(x)))

        moved = np.inf if len(moving) else 0.0
        for climbs in range(20, -1, -1):
            settled = trajectory.copy()
            settle(self.system, position, settled)
            trajectory = settled if np.isfinite(settled).all() else trajectory
            self._anchor(position, trajectory)
            if moved < 0.1 or not climbs or stop():
                break
            start = position[moving]
            bounds = np.column_stack([start - 0.7, start + 0.7])
            position[moving] = minimize(downhill, start, jac=True, bounds=bounds, options={"maxiter": 20}).x
            moved = np.abs(position[moving] - start).max()
        return np.nan_to_num(self.log_density(position)[0], nan=-np.inf), position

    def measured_at(self, position: Array) -> Array:
        """The slope and precision of the terms' log likelihood by each year effect, where all are zero."""
        space, years = self.space, self.space.years
        seen = {f"seen {k}": 1.0 * term.seen for k, term in enumerate(space.terms)}
        likelihood = ex.total(
            ex.symbol(name) * term.log_density() for name, term in zip(seen, space.terms, strict=True)
        )
        names = [effect.symbol.payload for effect in space.year_effects]
        calm = {**space.columns, **seen} | dict.fromkeys(names, np.zeros(years))
        shifts = _STEP * np.vstack([np.zeros(years), np.eye(years), -np.eye(years)])
        states = np.repeat(self.trajectories(position[None]), len(shifts), axis=0)
        draws, measured = self.coordinates.draws(position[None]), np.zeros((2, len(names), years))
        for i, name in enumerate(names):
            sums = replace(space, columns=calm | {name: shifts}).at([likelihood], draws, states)[0].sum(axis=1)
            (here,), above, below = np.split(sums, [1, 1 + years])
            measured[:, i] = (above - below) / (2 * _STEP), np.maximum(2 * here - above - below, 0) / _STEP**2
        return np.nan_to_num(measured)

    def refitted_at(self, position: Array) -> "Approximation":
        """With coordinates that suit that position. The reference may then curve, if few draws are enough to fit it."""
        free = len(self.space.free)
        centre = self.coordinates.features_at(position[None])[0, :free] if free <= _MOST_CURVED else None
        refitted = Approximation(self.space, self.measured_at(position), centre)
        refitted._anchor(position, self.trajectories(position[None])[0])
        return refitted

    def follow(self, positions: Array, trajectories: Array) -> None:
        """Regress the reference on the features of these draws."""
        if len(positions) < 10:
            return
        features, structural = self.coordinates.features_at(positions), self._structural_slopes()
        values = trajectories - np.tensordot(features, structural[1:], 1)
        centre, spread = features.mean(axis=0), features.std(axis=0) + 1e-9
        scaled, own = (features - centre) / spread, np.arange(len(centre)) < len(self.space.free)
        # The other features nearly repeat the parameters', so their free slopes would run wild beyond these draws.
        restraint = np.where(own, 1.0, 1 + _RESTRAINT * len(features))
        solver = np.linalg.solve(scaled.T @ scaled + np.diag(restraint), scaled.T) / spread[:, None]
        slopes = np.tensordot(solver, values - values.mean(axis=0), 1)
        structural += np.concatenate([[values.mean(axis=0) - np.tensordot(centre, slopes, 1)], slopes])
        # States offset a rate linearly however far it moves; their response to anything else cannot be extrapolated.
        endless = [p.name.startswith("rate[") for p in self.space.free] + [True] * len(self.space.stable_logs)
        reach = np.where(endless + [False] * (len(centre) - len(endless)), np.inf, _REACH * spread)
        self.reference = Reference(structural, np.column_stack([centre - reach, centre + reach]))
