"""Draws of one chain of the proposal.

Far from the draws that it was fitted to, a reference trajectory can give the target false modes. So the proposal is the
target capped a little above the model linearised around each draw's own trajectory. Where there is none, as when the
dynamics are chaotic, that model flatters the draw too, and the cap is lower.
"""

from typing import NamedTuple

import numpy as np

from bayesdemog.engines.compiler.kernels import kernel
from bayesdemog.engines.compiler.random import uniform
from bayesdemog.engines.gaussian.linearised import linearise_at
from bayesdemog.engines.gaussian.smoothing import settle
from bayesdemog.engines.nuts.target import Target, corrected, log_density
from bayesdemog.engines.nuts.transition import transition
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
    mean: Array  # the smoothed trajectory
    converged: Array  # whether that came to rest
    lp: Array  # the proposal's log density
    diverging: Array
    reached_max_treedepth: Array
    n_steps: Array
    energy: Array

    @classmethod
    def empty(cls, draws: tuple[int, ...], size: int, trajectory: tuple[int, ...]) -> "Record":
        kinds = bool, float, bool, bool, np.int64, float
        return cls(np.zeros((*draws, size)), np.zeros((*draws, *trajectory)), *(np.zeros(draws, x) for x in kinds))


@kernel
def run_chain(
    target: Target, chain: Chain, axes: Array, moves: int, tuned: int, held_at: Array, held: Array, out: Record
) -> None:
    """Fills `out`. Before each draw, the places `held_at` take that row of `held`.

    `tuned` is how many draws have tuned the step size so far, or -1 to leave it alone.
    """
    position, before, cut, lp, at_rest = chain.position, chain.position.copy(), 0.0, 0.0, False
    mean, unused = np.zeros(out.mean.shape[1:]), np.zeros(len(position))
    for i in range(len(out.lp)):
        for k in range(len(held_at)):
            position[held_at[k]] = held[i, k]
        # The first pass only measures where the chain stands, and the second moves it.
        for moving in range(0 if i == 0 or len(held_at) else 1, 2 if moves else 1):
            density, diverged = 0.0 if moving else log_density(target, position)[0], False
            for _ in range(moves * moving):
                found = transition(target, position, axes, chain.step[0], chain.stream)
                density, diverged, out.energy[i] = found.lp, diverged | found.diverging, found.energy
                out.n_steps[i] += found.n_steps
                out.reached_max_treedepth[i] |= found.reached_max_treedepth
                if tuned >= 0:
                    change = (found.unhalved - _UNHALVED) * 2 / (10 + tuned + i) ** 0.6
                    chain.step[0] = min(chain.step[0] * np.exp(change), 1.5)
            trajectory = linearise_at(target.system, target.reference, position)[1]
            _, settled, rests = settle(target.system, position, trajectory)
            ceiling = settled + (_MARGIN if rests else -_MARGIN) + corrected(target.correction, position, unused)
            capped = min(density, ceiling) if np.isfinite(density + ceiling) else -np.inf
            # NUTS is reversible, so this Metropolis step turns its target into the capped one.
            is_accepted = not (moving and density - capped - cut > -np.log(uniform(chain.stream)))
            if is_accepted:
                cut, lp, mean, at_rest, out.diverging[i] = density - capped, capped, trajectory, rests, diverged
            for p in range(len(position)):
                position[p] = before[p] = position[p] if is_accepted else before[p]
        out.lp[i], out.converged[i] = lp, at_rest
        for p in range(out.position.shape[1]):
            out.position[i, p] = position[p]
        for t in range(mean.shape[0]):
            for j in range(mean.shape[1]):
                out.mean[i, t, j] = mean[t, j]
