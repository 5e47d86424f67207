"""Independence moves: Metropolis steps to a place that is drawn afresh from a mixture of t distributions.

One needs no gradient, and if accepted it forgets the past. So where the mixture is near the target, a few of them do
more than an orbit of NUTS at a fraction of its cost. NUTS still reaches what the mixture misses.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayesdemog.compiler.kernels import open_leaf
from bayesdemog.compiler.random import fill_normal, new_streams, uniform
from bayesdemog.compiler.simd import WIDTH, padded_copy, padded_zeros
from bayesdemog.engines.gaussian.matrices import combine, dot, set_scaled
from bayesdemog.expression import Array

_FREEDOM = WIDTH  # so that one SIMD vector gives the chi-square
_DRAWS_A_NUMBER, _MOST_COMPONENTS = 20, 6  # a component for so many draws of each number in the position
_ROUNDS, _TRIED = 15, 100


class Mixture(NamedTuple):
    """By component. Last axes that run over the position are padded."""

    shares: Array
    log_heights: Array  # ln(share / volume), but for a constant
    centres: Array
    axes: Array  # direction × position
    inverses: Array  # take a distance from the centre to a distance along each axis

    @classmethod
    def none(cls) -> "Mixture":
        return cls(np.zeros(0), np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0, 0)), np.zeros((0, 0, 0)))

    @classmethod
    def fitted(cls, positions: Array, rng: np.random.Generator) -> "Mixture":
        """By the EM algorithm for normal components, each drawn a little towards the covariance of all the draws."""
        (draws, size), overall = positions.shape, np.atleast_2d(np.cov(positions.T))
        overall += 1e-14 * max(np.trace(overall), 100) * np.eye(size)  # chains that are stuck leave it singular
        number = int(np.clip(draws // (_DRAWS_A_NUMBER * size), 1, _MOST_COMPONENTS))
        counts, centres = np.ones(number), positions[rng.choice(draws, number, replace=False)]
        axes = np.tile(np.linalg.cholesky(overall).T, (number, 1, 1))

        def log_heights() -> Array:
            return np.log(counts) - np.log(np.diagonal(axes, axis1=1, axis2=2)).sum(axis=1)

        for _ in range(_ROUNDS if number > 1 else 1):
            distances = (positions - centres[:, None]) @ np.linalg.inv(axes)
            members = softmax(log_heights()[:, None] - 0.5 * np.sum(distances**2, axis=2), axis=0)
            counts = members.sum(axis=1) + 1e-9
            centres = members @ positions / counts[:, None]
            deviations = positions - centres[:, None]
            scatter = (members[:, :, None] * deviations).mT @ deviations + 0.7 * size * overall
            axes = np.linalg.cholesky(scatter / (counts + size)[:, None, None]).mT
        return cls(counts / counts.sum(), log_heights(), *map(padded_copy, (centres, axes, np.linalg.inv(axes).mT)))

    def tried(
        self, positions: Array, densities: Callable[[Array], Array], rng: np.random.Generator
    ) -> tuple["Mixture", float]:
        """At the height of the target, and the share of moves that are accepted, from draws it was not fitted to."""
        origins = padded_copy(positions[np.linspace(0, len(positions) - 1, _TRIED).astype(int)])
        ends, spare, (stream,) = np.zeros(origins.shape), padded_zeros(origins.shape[1]), new_streams(rng, 1)
        for end in ends:
            draw_place(self, end, spare, stream)
        places = np.vstack([origins, ends])
        before, after = np.split(densities(places[:, : positions.shape[1]]) - [log_mixture(self, x) for x in places], 2)
        acceptance = float(np.nan_to_num(np.exp(np.minimum(after - before[:, None], 0))).mean())
        return self._replace(log_heights=self.log_heights + np.median(np.nan_to_num(before))), acceptance


@open_leaf
def log_mixture(mixture: Mixture, position: Array) -> float:
    """Its log density, but for a constant."""
    size, highest, summed = mixture.axes.shape[1], -np.inf, 0.0
    for k in range(len(mixture.shares)):
        square = 0.0
        for i in range(size):
            square += (dot(mixture.inverses[k, i], position) - dot(mixture.inverses[k, i], mixture.centres[k])) ** 2
        own = mixture.log_heights[k] - (_FREEDOM + size) / 2 * np.log1p(square / _FREEDOM)
        summed, highest = summed * np.exp(min(highest - own, 0.0)) + np.exp(min(own - highest, 0.0)), max(highest, own)
    return highest + np.log(summed)


@open_leaf
def draw_place(mixture: Mixture, place: Array, spare: Array, stream: Array) -> None:
    k, left = 0, uniform(stream) - mixture.shares[0]
    while left > 0 and k + 1 < len(mixture.shares):
        k, left = k + 1, left - mixture.shares[k + 1]
    fill_normal(spare[:_FREEDOM], stream)
    stretch = np.sqrt(_FREEDOM / dot(spare[:_FREEDOM], spare))
    fill_normal(spare, stream)
    set_scaled(spare, stretch, spare)
    combine(place, mixture.centres[k], spare, mixture.axes[k])
