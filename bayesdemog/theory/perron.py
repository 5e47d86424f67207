"""The leading root of a projection matrix, and its vectors, for many draws at once."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesdemog.description.life_cycle import Graph
from bayesdemog.description.priors import Draws
from bayesdemog.expression import Array

_MOST_SQUARINGS = 60


@dataclass(frozen=True)
class Perron:
    root: Array
    structure: Array  # u, with Σu = 1
    value: Array  # v, with v·u = 1

    @classmethod
    def of(cls, quantities: Draws) -> "Perron":
        return cls(quantities["lambda"], quantities["stable_structure"], quantities["reproductive_value"])


def leading(matrices: Array) -> tuple[Array, Array, Array]:
    """The root, and its right and left vectors, from a power of I + M that is squared until they settle.

    The I damps the cycles of a periodic life. Nothing is subtracted, so no digits are lost, and with 100 classes it is
    ten times as fast as finding every root.
    """
    power, before = matrices + np.eye(matrices.shape[1]), np.zeros(matrices.shape)
    for _ in range(_MOST_SQUARINGS):
        power /= np.einsum("sij->s", power)[:, None, None]
        before -= power
        power, before, change = power @ power, power, before
        if not np.any(np.abs(change, out=change) > 1e-13):
            break
    right, left = np.einsum("sij->si", before), np.einsum("sij->sj", before)
    return np.einsum("sij,sj->s", matrices, right), right, left


def block(matrices: Array, rows: list[int], columns: list[int]) -> Array:
    return matrices[:, rows][:, :, columns]


def perron_root(matrices: Array, graph: Graph) -> Array:
    core = np.nan_to_num(block(matrices, graph.breeding, graph.breeding), posinf=1e100)
    return leading(core)[0]


def perron(matrices: Array, graph: Graph, with_lingering: bool = False) -> Perron:
    """The root with the largest real part among the classes that can still breed, and its vectors."""
    core, spent = graph.breeding, graph.passing + (graph.lingering if with_lingering else [])
    u, v = np.zeros((2, *matrices.shape[:2]))
    breeding = np.nan_to_num(block(matrices, core, core), posinf=1e100)
    root, u[:, core], v[:, core] = leading(breeding)
    if spent:
        outflow = (root[:, None, None] + 1e-14) * np.eye(len(spent)) - block(matrices, spent, spent)
        u[:, spent] = np.linalg.solve(outflow, block(matrices, spent, core) @ u[:, core, None])[..., 0]
    u /= u.sum(axis=1, keepdims=True)
    return Perron(root, u, v / (u * v).sum(axis=1, keepdims=True))


def sandwich(eigen: Perron, matrices: Array) -> Array:
    """v M u."""
    return np.einsum("si,sij,sj->s", eigen.value, matrices, eigen.structure)


def value_growth(entries: Mapping[tuple[int, int], Array], eigen: Perron) -> Array:
    """v L u by draw × year: the factor by which V grows from the stable structure."""
    return np.asarray(sum((eigen.value[:, i] * eigen.structure[:, j])[:, None] * x for (i, j), x in entries.items()))


def transient(eigen: Perron, mean: Array) -> tuple[Array, Array]:
    """A = L/λ - uv, which damps deviations from the stable structure, and the projection I - uv."""
    uv = eigen.structure[:, :, None] * eigen.value[:, None, :]
    return mean / eigen.root[:, None, None] - uv, np.eye(mean.shape[1]) - uv
