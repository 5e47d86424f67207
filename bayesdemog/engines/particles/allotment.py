"""How many particles each draw gets. The filter's noise can differ a hundredfold within one posterior."""

from dataclasses import dataclass, field

import numpy as np

from bayesdemog.expression import Array

_LADDER = np.array([8, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024])  # whole sets of lanes
_OTHER_WORK = 100  # of a draw, in particles
_LARGEST_VARIANCE, _RESTRAINT = 8.0, 20.0


@dataclass(frozen=True)
class Allotment:
    """With n particles, ln likelihood has a variance of V/n, where ln V is linear in the parameters' positions."""

    level: float = np.log(4.0)
    slopes: Array = field(default_factory=lambda: np.zeros(0))
    highest: float = np.inf  # ln V is not extrapolated past this

    def at(self, positions: Array) -> Array:
        """An effective draw costs (other work + n) exp(V/n), which is least at this n."""
        noise = np.exp(np.minimum(self.level + positions[:, : len(self.slopes)] @ self.slopes, self.highest))
        best = noise / 2 + np.sqrt(noise**2 / 4 + noise * _OTHER_WORK)
        return _LADDER[np.abs(np.log(_LADDER / (best[:, None] + 1))).argmin(axis=1)]

    def refitted(self, positions: Array, first: Array, second: Array) -> "Allotment":
        """From two estimates of ln likelihood at each position, made with this allotment."""
        with np.errstate(invalid="ignore"):
            noise = np.fmin((first - second) ** 2 / 2, _LARGEST_VARIANCE) * self.at(positions) + 0.01
        spread = positions.std(axis=0) + 1e-9
        x = (positions - positions.mean(axis=0)) / spread
        slopes = np.linalg.solve(x.T @ x + _RESTRAINT * np.eye(len(spread)), x.T @ np.log(noise)) / spread
        shape = positions @ slopes
        level = np.log(np.mean(noise * np.exp(shape.mean() - shape))) - shape.mean()
        return Allotment(level, slopes, level + shape.max())
