"""A small move of each number in a position, after which the approximate likelihood is nearer the true one.

An approximation that is slightly biased acts as the true model would at slightly other parameters. So its error goes
with its own gradient, which bends with the posterior's ridges as a regression on the parameters cannot. What that
misses at one site would be missed at all, and add up.
"""

from typing import NamedTuple

import numpy as np

from bayesdemog.compiler.kernels import leaf, open_leaf
from bayesdemog.expression import Array

_REACH = 3.0  # sds of the draws. So the proposal's tails stay about where they were.
_DRAWS_A_SLOPE = 4


class Shift(NamedTuple):
    """The step is offsets + slopes · parameters, but less than its reach, and never past a bound."""

    offsets: Array
    slopes: Array  # parameter × parameter. Year effects have none.
    reaches: Array
    bounds: Array  # number × 2

    @classmethod
    def none(cls) -> "Shift":
        return cls(np.zeros(0), np.zeros((0, 0)), np.zeros(0), np.zeros((0, 2)))

    @classmethod
    def fitted(cls, positions: Array, gradients: Array, log_weights: Array, bounds: Array) -> "Shift":
        """To first order, by ridge regression on the `gradients` of the approximate density.

        `bounds` are those of the parameters, which come before the year effects.
        """
        draws, size = positions.shape
        sloped = len(bounds) if _DRAWS_A_SLOPE * len(bounds) ** 2 <= draws else 0
        centre = positions[:, :sloped].mean(axis=0)
        products = gradients[:, :sloped, None] * (positions[:, None, :sloped] - centre)
        x = np.hstack([gradients, products.reshape(draws, -1)])
        scale = x.std(axis=0) + 1e-9
        x = (x - x.mean(axis=0)) / scale
        # The prior expects all the steps together to explain as much as they leave.
        found = np.linalg.solve(x.T @ x + len(scale) * np.eye(len(scale)), x.T @ log_weights) / scale
        offsets, slopes = found[:size], found[size:].reshape(sloped, sloped)
        offsets[:sloped] -= slopes @ centre
        bounds = np.vstack([bounds, np.tile([-np.inf, np.inf], (size - len(bounds), 1))])
        return cls(offsets, slopes, _REACH * positions.std(axis=0) + 1e-9, bounds)

    def at(self, positions: Array) -> Array:
        moved, derivatives = np.array(positions, order="C"), np.zeros((2, positions.shape[1]))
        for position in moved if len(self.offsets) else ():
            move(self, position, derivatives)
        return moved


@open_leaf
def move(shift: Shift, position: Array, derivatives: Array) -> None:
    """In place. The two rows of `derivatives` get that of each new number by its step, and by the old number."""
    steps, sloped = derivatives[0], len(shift.slopes)
    for p in range(len(shift.offsets)):
        steps[p] = shift.offsets[p]
        for j in range(sloped if p < sloped else 0):
            steps[p] += shift.slopes[p, j] * position[j]
    for p in range(len(shift.offsets)):
        below = steps[p] / max(position[p] - shift.bounds[p, 0], 1e-50)
        above = steps[p] / max(shift.bounds[p, 1] - position[p], 1e-50)
        kept = 1 / np.sqrt(1 + below**2 + above**2 + (steps[p] / shift.reaches[p]) ** 2)
        position[p] += kept * steps[p]
        derivatives[0, p], derivatives[1, p] = kept**3, 1 + (kept * below) ** 3 - (kept * above) ** 3


@leaf
def move_back(shift: Shift, gradient: Array, derivatives: Array) -> None:
    """From the gradient by the new numbers to that by the old ones, in place."""
    for p in range(len(shift.offsets)):
        derivatives[0, p] *= gradient[p]
        gradient[p] *= derivatives[1, p]
    for p in range(len(shift.slopes)):
        for j in range(len(shift.slopes)):
            gradient[j] += derivatives[0, p] * shift.slopes[p, j]
