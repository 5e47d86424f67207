"""A Gaussian step from one year's state to the next: the form in which the engines see every model."""

from collections.abc import Sequence
from dataclasses import dataclass

from bayesdemog import expression as ex
from bayesdemog.description.year import Sparse
from bayesdemog.expression import ZERO, Expr


def state_symbols(size: int) -> list[Expr]:
    return [ex.symbol(f"state {i}") for i in range(size)]


@dataclass(frozen=True)
class Transition:
    mean: Sequence[Expr]  # of `state_symbols`
    covariance: Sparse  # on and below the diagonal

    @property
    def state(self) -> list[Expr]:
        return state_symbols(len(self.mean))

    def root(self) -> list[dict[int, Expr]]:
        """The rows of the covariance's Cholesky factor."""
        rows: list[dict[int, Expr]] = []
        for i in range(len(self.mean)):
            rows.append({})
            for j in range(i + 1):
                shared = ex.total(entry * rows[j].get(k, ZERO) for k, entry in rows[i].items())
                rest = self.covariance.get((i, j), ZERO) - shared
                if rest is not ZERO:
                    rows[i][j] = ex.sqrt(ex.maximum(rest, 1e-24)) if i == j else rest / rows[j].get(j, ex.ONE)
        return rows

    def driven_by(self, innovations: Sequence[Expr]) -> list[Expr]:
        """Next year's state from independent standard normal innovations."""
        return [
            mean + ex.total(entry * innovations[j] for j, entry in row.items())
            for mean, row in zip(self.mean, self.root(), strict=True)
        ]


def autoregressive_step(noise: Expr, scale: Expr, autocorrelation: Expr) -> tuple[Expr, Expr]:
    """Mean and variance of next year's value of stationary AR(1) noise with standard deviation `scale`."""
    return autocorrelation * noise, ex.square(scale) * (1 - ex.square(autocorrelation))
