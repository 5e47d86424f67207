"""The approximate posterior of the parameters, and how it is fitted to the part of their space that matters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from bayesdemog import expression as ex
from bayesdemog.compiler.simd import padded_zeros
from bayesdemog.description.priors import Draws, Parameter
from bayesdemog.engines.coordinates import Coordinate, Coordinates, coordinate
from bayesdemog.engines.gaussian.curvature import factor_precisions
from bayesdemog.engines.gaussian.linearised import Reference, linearise
from bayesdemog.engines.gaussian.smoothing import settle
from bayesdemog.engines.nuts.chain import Chain, Moves, Record, run_chain
from bayesdemog.engines.nuts.correction import Correction
from bayesdemog.engines.nuts.shift import Shift
from bayesdemog.engines.nuts.target import Part, PartMap, Target, log_density
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.expression import ZERO, Array
from bayesdemog.machine import in_threads

_REACH = 4  # posterior sds
_RESTRAINT = 0.002  # a ridge penalty, for each draw
_STEP = 0.01
_LONGEST_ROUND = 0.7  # of a climb, in each coordinate
CLIMBS = 3


class Start(NamedTuple):
    proposal: "Proposal"  # with coordinates that suit the position
    position: Array
    height: float
    modes: list[Array]  # the place of each that was found


class Proposal(ABC):
    """What a `Sampler` moves in. Its `space` has the parameters and year effects that make up a position."""

    space: StateSpace
    coordinates: Coordinates
    part_map: PartMap

    @property
    @abstractmethod
    def parts(self) -> Sequence["Approximation"]: ...

    @abstractmethod
    def follow(self, drawn: Draws) -> None:
        """Fit the references to these rows of a `Record`."""

    @abstractmethod
    def started(
        self, held: Array, rng: np.random.Generator, stop: Callable[[], bool], advance: Callable[[int], object]
    ) -> Start:
        """By `CLIMBS` climbs, which leave the places `held` alone."""

    @abstractmethod
    def positions_of_parts(self, positions: Array) -> list[Array]: ...

    @abstractmethod
    def trajectories(self, positions: Array) -> Array:
        """Those of the references."""

    @abstractmethod
    def draws(self, positions: Array) -> Draws: ...

    @abstractmethod
    def states(self, positions: Array, filtered: Array) -> Array:
        """All of the model's, from those that the filters drew."""

    def recentred(self, position: Array) -> Array | None:
        """That place in new coordinates, if those of the mode would not do for the bulk of the posterior."""
        return None

    @property
    def corrected_numbers(self) -> int:
        """How many of the first numbers in a part's position its correction may depend on."""
        return len(self.space.free)

    def split(self, states: Array) -> list[Array]:
        """The filters' states, by part."""
        return np.split(states, np.cumsum([part.space.guess.shape[1] for part in self.parts])[:-1], axis=-1)

    def effects_at(self, positions: Array) -> Array:
        """Draw × year × year effect."""
        effects = self.coordinates.values(positions)[:, len(self.space.free) :]
        return effects.reshape(len(positions), len(self.space.year_effects), self.space.years).transpose(0, 2, 1)

    def target(self, is_apart: bool = False) -> Target:
        """If it `is_apart`, it has working memory of its own, for another thread."""
        parts = [
            Part(x.system.fresh() if is_apart else x.system, x.reference, x.shift, x.correction) for x in self.parts
        ]
        return Target.of(parts, self.part_map._replace(tape=self.part_map.tape.fresh()) if is_apart else self.part_map)

    def density(self) -> Callable[[Array], tuple[float, Array]]:
        """The log density and its gradient, with the references and corrections as they now stand."""
        target = self.target()
        return lambda position: log_density(np.ascontiguousarray(position), *target, True)

    def densities(self, positions: Array, cores: int, with_gradient: bool) -> tuple[Array, Array]:
        """At many positions."""
        positions, targets = np.ascontiguousarray(positions), [self.target(is_apart=k > 0) for k in range(cores)]
        values, gradients = np.zeros(len(positions)), np.zeros(positions.shape)

        def work(_: int, k: int) -> None:
            for i in range(k, len(positions), cores):
                values[i], gradients[i] = log_density(positions[i], *targets[k], with_gradient)

        in_threads(cores, work, cores)
        return values, gradients

    def record(self, draws: tuple[int, ...]) -> Record:
        shape = self.space.years, sum(part.space.guess.shape[1] for part in self.parts)
        return Record.empty(draws, len(self.coordinates.start), shape, len(self.parts))

    def recorded_at(self, positions: Array) -> Record:
        size, found = positions.shape[1], self.record((len(positions),))
        chain, held = Chain(padded_zeros(size), np.zeros(1, np.uint64), np.zeros(1)), np.ascontiguousarray(positions)
        run_chain(
            *self.target(is_apart=True), chain, Moves.of(padded_zeros(0, size), 0), -1, np.arange(size), held, found
        )
        return found

    def climb(self, position: Array, moving: Array, stop: Callable[[], bool], rounds: int = 20) -> float:
        """Moves `position` to a mode, and returns its height. The references are left at its trajectories.

        Each place that is tried gets its own smoothed trajectories, since fixed ones would give false slopes. Those of
        the highest place so far start the search, and a round never goes far, so that they stay the same solution.
        """
        parts, best, height = self.parts, [part.space.guess for part in self.parts], -np.inf
        for part in parts:
            part.reference = Reference(np.zeros(part.reference.slopes.shape), part.reference.bounds)
        density = self.density()

        def downhill(x: Array) -> tuple[float, Array]:
            nonlocal best, height
            position[moving] = x
            for part, own, start in zip(parts, self.parts_at(position), best, strict=True):
                trajectory = part.reference.slopes[0]
                trajectory[:] = start
                settle(part.system, own, trajectory)
                if not np.isfinite(trajectory).all():
                    trajectory[:] = start
            value, slope = density(position)
            if value > height:
                best, height = [part.reference.slopes[0].copy() for part in parts], value
            return (-value, -slope[moving]) if np.isfinite(value) else (1e100, np.zeros(len(x)))

        place = position[moving]
        for _ in range(rounds if len(moving) else 0):
            start, bounds = place, np.column_stack([place - _LONGEST_ROUND, place + _LONGEST_ROUND])
            place = minimize(downhill, start, jac=True, bounds=bounds, options={"maxiter": 20, "maxfun": 40}).x
            if np.abs(place - start).max() < 0.1 or stop():
                break
        found = -downhill(place)[0]
        for part, own in zip(parts, self.parts_at(position), strict=True):
            part.anchor(own, part.reference.slopes[0])
        return found if found > -1e100 else -np.inf

    def parts_at(self, position: Array) -> list[Array]:
        return [own[0] for own in self.positions_of_parts(position[None])]


class Approximation(Proposal):
    """Of one population. `space` has its factors `spanned` given. The other arguments are as for `Coordinates`."""

    def __init__(
        self,
        space: StateSpace,
        measured: Array | None = None,
        each: Callable[[Parameter], Coordinate] = coordinate,
        spanned: Sequence[int] = (),
    ) -> None:
        self.spanned = list(spanned)
        if measured is None and each is coordinate:
            measured = np.zeros((2, len(space.year_effects), space.years))
        self.space, self.coordinates = space, Coordinates(space, each, measured)
        self.system, self.shift, self.correction = linearise(space, self.coordinates), Shift.none(), Correction.none()
        self.part_map = PartMap.of(
            self.coordinates, space.years, [(self.coordinates.symbols, self.coordinates.yearly)], ZERO
        )
        self.anchor(self.coordinates.start, space.guess)

    @property
    def parts(self) -> Sequence["Approximation"]:
        return [self]

    def positions_of_parts(self, positions: Array) -> list[Array]:
        return [positions]

    def draws(self, positions: Array) -> Draws:
        return self.coordinates.draws(positions)

    def states(self, positions: Array, filtered: Array) -> Array:
        states = np.empty((*filtered.shape[:2], filtered.shape[2] + len(self.spanned)))
        states[:, :, self.spanned] = self.effects_at(positions)[:, :, : len(self.spanned)]
        states[:, :, np.delete(np.arange(states.shape[2]), self.spanned)] = filtered
        return states

    def trajectories(self, positions: Array) -> Array:
        return self.reference.at(self.coordinates.features_at(positions))

    def _structural_slopes(self) -> Array:
        """A class that is never counted alone follows its stable share."""
        slopes = np.zeros((len(self.system.features) + 1, *self.space.guess.shape))
        for p, state in enumerate(self.space.stable_logs, start=len(self.space.free) + 1):
            slopes[p, :, state] = 1
        return slopes

    def anchor(self, position: Array, trajectory: Array) -> None:
        """A reference that is this trajectory at that position."""
        slopes = self._structural_slopes()
        slopes[0] = trajectory - np.tensordot(self.coordinates.features_at(position[None])[0], slopes[1:], 1)
        self.reference = Reference(slopes, np.tile([-np.inf, np.inf], (len(slopes) - 1, 1)))

    def started(
        self, held: Array, rng: np.random.Generator, stop: Callable[[], bool], advance: Callable[[int], object]
    ) -> Start:
        """At the highest of the modes that climbs reach from the middle of the priors and from far out in them."""
        coordinates, free, found = self.coordinates, len(self.space.free), []
        moving = np.delete(np.arange(len(coordinates.start)), held)
        for start in (coordinates.start, *coordinates.dispersed(rng, CLIMBS // 2))[: CLIMBS if free else 1]:
            place = np.where(np.isin(range(len(start)), held), 0.0, start)
            found.append((self.climb(place, moving[moving < free], stop), place, self.reference))
            advance(1)
        # A climb stops short of its mode, so another must be clearly higher to count as better.
        best = max(found, key=lambda mode: mode[0])
        height, position, self.reference = best if best[0] > found[0][0] + 1 else found[0]
        refitted = self.refitted_at(position) if np.isfinite(height) else self
        if self.space.year_effects:  # which those climbs left at zero, so they found no modes
            refitted.climb(position, moving, stop)
            return Start(refitted, position, height, [])
        return Start(refitted, position, height, [place for _, place, _ in found])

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
        """With coordinates that suit that position."""
        refitted = Approximation(self.space, self.measured_at(position), spanned=self.spanned)
        refitted.anchor(position, self.trajectories(position[None])[0])
        return refitted

    def allow_for_curvature(self, position: Array) -> None:
        """By as much as the data leave of the factors' variance there."""
        if self.space.year and np.isfinite(settle(self.system, position, self.trajectories(position[None])[0])[0]):
            self.system = linearise(self.space, self.coordinates, factor_precisions(self.space, self.system.model))

    def follow(self, drawn: Draws) -> None:
        """Regress the reference on the features of these draws. Slopes that they do not show stay as they were."""
        positions, trajectories = (drawn[name][drawn["converged"][:, 0]] for name in ("position", "mean"))
        if len(positions) < 10:
            return
        features, former = self.coordinates.features_at(self.shift.at(positions)), self.reference.slopes
        values = trajectories - former[0] - np.tensordot(features, former[1:], 1)
        centre, spread = features.mean(axis=0), features.std(axis=0) + 1e-9
        scaled, own = (features - centre) / spread, np.arange(len(centre)) < len(self.space.free)
        # The other features nearly repeat the parameters', so their free slopes would run wild beyond these draws.
        restraint = np.where(own, 1.0, 1 + _RESTRAINT * len(features))
        solver = np.linalg.solve(scaled.T @ scaled + np.diag(restraint), scaled.T) / spread[:, None]
        slopes = np.tensordot(solver, values - values.mean(axis=0), 1)
        slopes = former + np.concatenate([[values.mean(axis=0) - np.tensordot(centre, slopes, 1)], slopes])
        # States offset a rate linearly however far it moves; their response to anything else cannot be extrapolated.
        endless = [p.name.startswith("rate[") for p in self.space.free] + [True] * len(self.space.stable_logs)
        reach = np.where(endless + [False] * (len(centre) - len(endless)), np.inf, _REACH * spread)
        self.reference = Reference(slopes, np.column_stack([centre - reach, centre + reach]))
