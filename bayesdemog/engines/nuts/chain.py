"""Draws of one chain of the proposal.

Far from the draws that it was fitted to, a reference trajectory can give the target false modes. So the proposal is the
target capped a little above the model linearised around each draw's own trajectory. Where there is none, as when the
dynamics are chaotic, that model flatters the draw too, and the cap is lower.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesdemog.engines.compiler.kernels import inlined, kernel
from bayesdemog.engines.compiler.random import uniform
from bayesdemog.engines.gaussian.kalman import kalman_filter
from bayesdemog.engines.gaussian.linearised import linearise_at
from bayesdemog.engines.gaussian.smoothing import settle
from bayesdemog.engines.nuts.target import Target, Wiring, positions_of_parts, summed_over_years
from bayesdemog.engines.nuts.transition import DENSITY, ENERGY, TOTAL, copy_point, measure, transition
from bayesdemog.expression import Array

_MARGIN = 1.5
_UNHALVED = 0.92  # the share of steps that tuning aims at


class Chain(NamedTuple):
    position: Array  # padded
    stream: Array
    step: Array  # one number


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
    values, starts, excess, column = positions_of_parts(target.wiring, position), target.wiring.starts, 0.0, 0
    for k in range(len(target.parts)):
        (system, reference, _), own = target.parts[k], values[starts[k] : starts[k + 1]]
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


@kernel
def run_chain(
    parts: Any,
    wiring: Wiring,
    chain: Chain,
    axes: Array,
    moves: int,
    tuned: int,
    held_at: Array,
    held: Array,
    out: Record,
) -> None:
    """Fills `out`. Before each draw, the places `held_at` take that row of `held`.

    `tuned` is how many draws have tuned the step size so far, or -1 to leave it alone.
    """
    target, position, before, cut, lp = Target(parts, wiring), chain.position, chain.position.copy(), 0.0, 0.0
    mean, trajectory = np.zeros(out.mean.shape[1:]), np.zeros(out.mean.shape[1:])
    by_part, of_parts = np.zeros((2, len(parts))), np.zeros((2, len(parts)))
    point, accepted = np.zeros((ENERGY + 1, len(position))), np.zeros((ENERGY + 1, len(position)))
    for i in range(len(out.lp)):
        for k in range(len(held_at)):
            position[held_at[k]] = held[i, k]
        # The first pass only measures where the chain stands, and the second moves it.
        for moving in range(0 if i == 0 or len(held_at) else 1, 2 if moves else 1):
            diverged = False
            if not moving:
                measure(target, position, axes, point)
            for _ in range(moves * moving):
                found = transition(target, position, point, axes, chain.step[0], chain.stream)
                diverged, out.energy[i] = diverged | found.diverging, point[ENERGY, TOTAL]
                out.n_steps[i] += found.n_steps
                out.reached_max_treedepth[i] |= found.reached_max_treedepth
                if tuned >= 0:
                    change = (found.unhalved - _UNHALVED) * 2 / (10 + tuned + i) ** 0.6
                    chain.step[0] = min(chain.step[0] * np.exp(change), 1.5)
            density = point[ENERGY, DENSITY]
            capped = density - _excess_over_cap(target, position, trajectory, of_parts)
            capped = capped if np.isfinite(capped) else -np.inf
            # NUTS is reversible, so this Metropolis step turns its target into the capped one.
            is_accepted = not (moving and density - capped - cut > -np.log(uniform(chain.stream)))
            if is_accepted:
                cut, lp, out.diverging[i] = density - capped, capped, diverged
                mean, trajectory, by_part, of_parts = trajectory, mean, of_parts, by_part
                copy_point(accepted, point)
            copy_point(point, accepted)
            for p in range(len(position)):
                position[p] = before[p] = position[p] if is_accepted else before[p]
        out.lp[i] = lp
        for k in range(len(parts)):
            out.converged[i, k], out.uncorrected[i, k] = by_part[0, k] > 0, by_part[1, k]
        for p in range(out.position.shape[1]):
            out.position[i, p] = position[p]
        for t in range(mean.shape[0]):
            for j in range(mean.shape[1]):
                out.mean[i, t, j] = mean[t, j]
