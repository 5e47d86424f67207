"""A smooth, bounded function of the parameters that predicts their importance weights.

Added to the sampler's log density, it moves the proposal towards the true posterior. The weights are then taken against
that proposal, so a poor fit costs time and never accuracy.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from bayesdemog.expression import Array

BOUND = 3.0  # so that it cannot lure the sampler far from the draws that it was fitted to
_UNITS = 16
_RESTRAINT = 4.0  # the precision of a normal prior on each coefficient
_LINEAR_BEYOND = 2.0  # so that one lucky run of the filter cannot decide the fit


def floored(log_weights: Array) -> Array:
    """About their median. Those far below it count for nothing, however far."""
    return np.maximum(log_weights - np.median(log_weights[np.isfinite(log_weights)]), -2 * BOUND)


class Correction(NamedTuple):
    """BOUND × tanh(Σ heights × tanh(weights · position + biases)): a neural network with one hidden layer."""

    weights: Array
    biases: Array
    heights: Array

    @classmethod
    def none(cls) -> "Correction":
        return cls(np.zeros((0, 0)), np.zeros(0), np.zeros(0))

    def at(self, positions: Array) -> Array:
        hidden = np.tanh(positions[..., : self.weights.shape[1]] @ self.weights.T + self.biases)
        return BOUND * np.tanh(hidden @ self.heights)

    def joined(self, other: "Correction") -> "Correction":
        """Their sum, but under one bound."""
        width = max(self.weights.shape[1], other.weights.shape[1])
        weights = np.vstack([np.pad(x.weights, ((0, 0), (0, width - x.weights.shape[1]))) for x in (self, other)])
        return Correction(weights, np.append(self.biases, other.biases), np.append(self.heights, other.heights))

    @classmethod
    def fitted(cls, positions: Array, log_weights: Array, rng: np.random.Generator) -> "Correction":
        """By gamma regression, whose target is ln E[weight]; least squares would give E[ln weight]."""
        centre, spread = positions.mean(axis=0), positions.std(axis=0) + 1e-9
        x = np.column_stack([(positions - centre) / spread, np.ones(len(positions))])
        y = floored(log_weights)

        def unpacked(flat: Array) -> tuple[Array, Array, float]:
            return flat[: -_UNITS - 1].reshape(_UNITS, -1), flat[-_UNITS - 1 : -1], flat[-1]

        def loss(flat: Array) -> tuple[float, Array]:
            inner, heights, level = unpacked(flat)
            hidden = np.tanh(x @ inner.T)
            output = np.tanh(hidden @ heights)
            fit = BOUND * output + level
            miss = y - fit
            ratio = np.exp(np.minimum(miss, _LINEAR_BEYOND))
            value = np.sum(ratio * (1 + np.maximum(miss - _LINEAR_BEYOND, 0)) + fit)
            by_sum = (1 - ratio) * BOUND * (1 - output**2)
            by_inner = (by_sum[:, None] * (1 - hidden**2) * heights).T @ x
            slopes = np.concatenate([by_inner.ravel(), by_sum @ hidden, [np.sum(1 - ratio)]])
            restrained = np.append(_RESTRAINT * flat[:-1], 0)
            return value + restrained @ flat / 2, slopes + restrained

        start = np.append(rng.normal(0, 0.5 / np.sqrt(x.shape[1]), _UNITS * x.shape[1]), np.zeros(_UNITS + 1))
        inner, heights, _ = unpacked(minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 150}).x)
        weights = inner[:, :-1] / spread
        return cls(np.ascontiguousarray(weights), inner[:, -1] - weights @ centre, heights.copy())
