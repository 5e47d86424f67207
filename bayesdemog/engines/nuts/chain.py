"""Draws of one chain of the proposal.

Far from the draws that it was fitted to, a reference trajectory can give the target false modes. So the proposal is the
target capped a little above the model linearised around each draw's own trajectory. Where there is none, as when the
dynamics are chaotic, that model flatters the draw too, and the cap is lower.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesdemog.compiler.kernels import inlined, kernel, leaf
from bayesdemog.compiler.random import fill_normal, uniform
from bayesdemog.engines.gaussian.kalman import kalman_filter
from bayesdemog.engines.gaussian.linearised import linearise_at
from bayesdemog.engines.gaussian.matrices import set_scaled
from bayesdemog.engines.gaussian.smoothing import settle
from bayesdemog.engines.nuts.independence import Mixture, draw_place, log_mixture
from bayesdemog.engines.nuts.shift import move
from bayesdemog.engines.nuts.target import PartMap, Target, log_density, positions_of_parts, summed_over_years
from bayesdemog.engines.nuts.transition import DENSITY, ENERGY, SLOPED, Statistics, copy_point, transition
from bayesdemog.expression import Array

_MARGIN = 1.5
_MOST_ORBIT_SHARE = 0.6
_UNHALVED = 0.92  # the share of steps that tuning aims at


class Chain(NamedTuple):
    position: Array  # padded
    stream: Array
    step: Array  # one number


class Moves(NamedTuple):
    """Those of one draw. Each is at random an orbit or an independence move, so that together they are reversible."""

    number: int
    orbit_share: float  # where the mixture is about as high as the target
    axes: Array  # of the orbits
    mixture: Mixture  # which proposes the independence moves

    @classmethod
    def of(cls, axes: Array, orbits: float, independent: float = 0, mixture: Mixture | None = None) -> "Moves":
        """With so many orbits in the bulk of the target, and about so many independence moves."""
        number = int(np.ceil(orbits + independent))
        return cls(number, orbits / max(number, 1), axes, mixture or Mixture.none())


class Record(NamedTuple):
    """By draw."""

    position: Array
    mean: Array  # the smoothed trajectory, with the parts' states side by side
    converged: Array  # whether that came to rest, by part
    uncorrected: Array  # each part's log density, under its cap and without its correction
    lp: Array  # the proposal's log density
    diverging: Array
    reached_max_treedepth: Array
    n_steps: Array
    energy: Array

    @classmethod
    def empty(cls, draws: tuple[int, ...], size: int, trajectory: tuple[int, ...], parts: int) -> "Record":
        arrays = np.zeros((*draws, size)), np.zeros((*draws, *trajectory)), np.zeros((*draws, parts), bool)
        return cls(
            *arrays, np.zeros((*draws, parts)), *(np.zeros(draws, x) for x in (float, bool, bool, np.int64, float))
        )


@inlined
def _excess_over_cap(target: Target, position: Array, mean: Array, parts: Array) -> float:
    """Each part has a cap of its own. Fills `mean`, and the rows `converged` and `uncorrected` of `parts`."""
    values, starts, excess, column = positions_of_parts(target.part_map, position), target.part_map.starts, 0.0, 0
    for k in range(len(target.parts)):
        (system, reference, shift, _), own = target.parts[k], values[starts[k] : starts[k + 1]]
        move(shift, own, np.empty((2, len(own))))
        trajectory = linearise_at(system, reference, own)
        log_likelihood = kalman_filter(system.model)
        density = log_likelihood + summed_over_years(system.tape, system.log_prior)
        settled, rests = settle(system, own, trajectory)
        above = log_likelihood - settled - (_MARGIN if rests else -_MARGIN)
        above = max(above, 0.0) if np.isfinite(above) else np.inf
        excess, parts[0, k], parts[1, k] = excess + above, rests, density - above if above < np.inf else -np.inf
        for t in range(len(trajectory)):
            for j in range(trajectory.shape[1]):
                mean[t, column + j] = trajectory[t, j]
        column += trajectory.shape[1]
    return excess


@leaf
def _orbit_share(moves: Moves, shortfall: float) -> float:
    """Independence moves stick where the mixture falls short of the target, so orbits are more frequent there."""
    raised = moves.orbit_share * np.exp(shortfall) / 2
    return max(moves.orbit_share, raised if raised < _MOST_ORBIT_SHARE else _MOST_ORBIT_SHARE)


@inlined
def _move(target: Target, chain: Chain, moves: Moves, point: Array, origin: Array, spare: Array) -> Statistics:
    """An orbit or an independence move. `origin` is scratch like the `point`, and `spare` two rows of it."""
    position, stream, mixture = chain.position, chain.stream, moves.mixture
    copy_point(origin, point)
    set_scaled(spare[0], 1.0, position)
    shortfall = point[ENERGY, DENSITY] - log_mixture(mixture, position)
    share = _orbit_share(moves, shortfall)
    is_orbit, found = uniform(stream) < share, Statistics(False, False, 1, 1.0)
    if is_orbit:
        found = transition(target, position, point, moves.axes, chain.step[0], stream)
    else:
        draw_place(mixture, position, spare[1], stream)
        point[ENERGY, DENSITY] = log_density(position, target.parts, target.part_map, np.bool_(False))[0]
        point[ENERGY, SLOPED] = 0.0
    there = point[ENERGY, DENSITY] - log_mixture(mixture, position)
    back = _orbit_share(moves, there)
    # The chance that the same kind of move is chosen for the way back is part of the Metropolis ratio.
    ratio = back / share if is_orbit else np.exp(there - shortfall) * (1 - back) / (1 - share)
    if not uniform(stream) < ratio or np.isnan(point[ENERGY, DENSITY]):
        copy_point(point, origin)
        set_scaled(position, 1.0, spare[0])
    return found


@kernel
def run_chain(
    parts: Any, part_map: PartMap, chain: Chain, moves: Moves, tuned: int, held_at: Array, held: Array, out: Record
) -> None:
    """Fills `out`. Before each draw, the places `held_at` take that row of `held`.

    `tuned` is how many draws have tuned the step size so far, or -1 to leave it alone.
    """
    target, position, before, cut, lp = Target(parts, part_map), chain.position, chain.position.copy(), 0.0, 0.0
    mean, trajectory = np.zeros(out.mean.shape[1:]), np.zeros(out.mean.shape[1:])
    by_part, of_parts, spare = np.zeros((2, len(parts))), np.zeros((2, len(parts))), np.zeros((2, len(position)))
    points = np.zeros((3, ENERGY + 1, len(position)))
    point, accepted, origin = points[0], points[1], points[2]
    for i in range(len(out.lp)):
        for k in range(len(held_at)):
            position[held_at[k]] = held[i, k]
        # The first pass only measures where the chain stands, and the second moves it.
        for moving in range(0 if i == 0 or len(held_at) else 1, 2 if moves.number else 1):
            diverged = False
            if not moving:
                point[ENERGY, DENSITY] = log_density(position, parts, part_map, np.bool_(False))[0]
                point[ENERGY, SLOPED] = 0.0
            for _ in range(moves.number * moving):
                found = _move(target, chain, moves, point, origin, spare)
                diverged |= found.diverging
                out.n_steps[i] += found.n_steps
                out.reached_max_treedepth[i] |= found.reached_max_treedepth
                if tuned >= 0:
                    change = (found.unhalved - _UNHALVED) * 2 / (10 + tuned + i) ** 0.6
                    chain.step[0] = min(chain.step[0] * np.exp(change), 1.5)
            density = point[ENERGY, DENSITY]
            capped = density - _excess_over_cap(target, position, trajectory, of_parts)
            capped = capped if np.isfinite(capped) else -np.inf
            # The moves are reversible, so this Metropolis step turns their target into the capped one.
            is_accepted = not (moving and density - capped - cut > -np.log(uniform(chain.stream)))
            if is_accepted:
                cut, lp, out.diverging[i] = density - capped, capped, diverged
                mean, trajectory, by_part, of_parts = trajectory, mean, of_parts, by_part
                copy_point(accepted, point)
            copy_point(point, accepted)
            for p in range(len(position)):
                position[p] = before[p] = position[p] if is_accepted else before[p]
        fill_normal(spare[0], chain.stream)  # a momentum, since an independence move leaves none
        out.energy[i] = -lp
        for p in range(len(moves.axes)):
            out.energy[i] += 0.5 * spare[0, p] ** 2
        out.lp[i] = lp
        for k in range(len(parts)):
            out.converged[i, k], out.uncorrected[i, k] = by_part[0, k] > 0, by_part[1, k]
        for p in range(out.position.shape[1]):
            out.position[i, p] = position[p]
        for t in range(mean.shape[0]):
            for j in range(mean.shape[1]):
                out.mean[i, t, j] = mean[t, j]
