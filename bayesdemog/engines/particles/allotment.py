"""How many particles each draw gets. The filter's noise can differ a hundredfold within one posterior."""

from dataclasses import dataclass, field

import numpy as np

from bayesdemog.expression import Array

_LADDER = np.array([8, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024])  # whole SIMD vectors
OTHER_WORK = 100  # of a draw, in particles
_LARGEST_VARIANCE, _RESTRAINT = 8.0, 20.0


def best_numbers(noise: Array) -> Array:
    """By draw × filter, from each one's V. An effective draw costs Σ(other work + n) exp(Σ V/n), least at these n."""
    half = np.sqrt(noise).sum(axis=1, keepdims=True) / 2
    return np.sqrt(noise) * (half + np.sqrt(half**2 + noise.shape[1] * OTHER_WORK))


def on_ladder(numbers: Array) -> Array:
    return _LADDER[np.abs(np.log(_LADDER / (numbers[..., None] + 1))).argmin(axis=-1)]


@dataclass(frozen=True)
class Allotment:
    """With n particles, ln likelihood has a variance of V/n, where ln V is linear in the parameters' positions."""

    level: float = np.log(4.0)
    slopes: Array = field(default_factory=lambda: np.zeros(0))
    highest: float = np.inf  # ln V is not extrapolated past this

    def noise(self, positions: Array) -> Array:
        """V."""
        return np.exp(np.minimum(self.level + positions[:, : len(self.slopes)] @ self.slopes, self.highest))

    def at(self, positions: Array) -> Array:
        return on_ladder(best_numbers(self.noise(positions)[:, None]))[:, 0]

    @classmethod
    def fitted(cls, positions: Array, first: Array, second: Array, particles: Array) -> "Allotment":
        """From two estimates of ln likelihood at each position, each made with so many `particles`."""
        with np.errstate(invalid="ignore"):
            noise = np.fmin((first - second) ** 2 / 2, _LARGEST_VARIANCE) * particles + 0.001
        spread = positions.std(axis=0) + 1e-9
        x = (positions - positions.mean(axis=0)) / spread
        slopes = np.linalg.solve(x.T @ x + _RESTRAINT * np.eye(len(spread)), x.T @ np.log(noise)) / spread
        shape = positions @ slopes
        level = np.log(np.mean(noise * np.exp(shape.mean() - shape))) - shape.mean()
        return cls(level, slopes, level + shape.max())
