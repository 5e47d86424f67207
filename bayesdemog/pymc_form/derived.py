"""The derived quantities of one population, as tensors with gradients."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayesdemog.description.life_cycle import Graph
from bayesdemog.description.priors import Draws, Parameter, medians
from bayesdemog.expression import Array
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.problem.structured import Structured
from bayesdemog.pymc_form.tensors import Function, translate
from bayesdemog.theory.environments import can_leave_range, walk_level
from bayesdemog.theory.equilibrium import equilibrium_quantities
from bayesdemog.theory.growth import Growth
from bayesdemog.theory.perron import perron

type Tensors = dict[str, Any]

_STEP = 1e-5


def side_by_side(draws: Draws, names: Sequence[str]) -> Array:
    return np.hstack([draws[name].reshape(len(draws[name]), -1) for name in names])


def split_by(vector: Any, example: Draws) -> Tensors:
    ends = np.cumsum([x.size for x in example.values()]).tolist()
    return {
        name: vector[end - x.size : end].reshape(x.shape[1:]) if x.ndim > 1 else vector[end - 1]
        for (name, x), end in zip(example.items(), ends, strict=True)
    }


def with_gradient_of(small_noise: Any, s: Any) -> Any:
    """s is partly simulated, so it takes the gradient of the papers' formula."""
    return small_noise + disconnected_grad(s - small_noise)


class Theory:
    """A function of draws, at one vector of values. It is batched, so central differences take a single call."""

    def __init__(
        self, function: Callable[[Draws], Draws], typical: Draws, inputs: Sequence[str], parameters: Sequence[Parameter]
    ) -> None:
        self.function, self.typical, self.inputs = function, typical, inputs
        bounds = {p.name: p.prior.bounds for p in parameters if p.prior}
        self.lower, self.upper = np.reshape([bounds.get(name, (-np.inf, np.inf)) for name in inputs], (-1, 2)).T
        with np.errstate(all="ignore"):
            self.example = {name: x for name, x in function(typical).items() if x.size}

    def _at(self, vectors: Array) -> Array:
        draws = {name: np.repeat(x, len(vectors)) for name, x in self.typical.items()}
        return side_by_side(self.function(draws | dict(zip(self.inputs, vectors.T, strict=True))), list(self.example))

    def value(self, vector: Array) -> Array:
        return self._at(vector[None])[0]

    def pull(self, vector: Array, cotangent: Array) -> Array:
        room = np.minimum(np.minimum(vector - self.lower, self.upper - vector), np.maximum(np.abs(vector), 0.1))
        steps, wanted = _STEP * np.maximum(room, 1e-4), cotangent != 0
        above, below = np.split(self._at(np.vstack([vector + np.diag(steps), vector - np.diag(steps)]))[:, wanted], 2)
        return (above - below) @ cotangent[wanted] / (2 * steps)

    def nodes(self, name: str, values: Tensors) -> Tensors:
        operation = Function(name, sum(x.size for x in self.example.values()), self.value, self.pull)
        return split_by(
            operation.of(pt.stack([values[key] for key in self.inputs]) if self.inputs else pt.zeros(0)), self.example
        )


class _Perron:
    """λ, u and v of a flattened matrix."""

    def __init__(self, graph: Graph, size: int) -> None:
        self.graph, self.size = graph, size

    def value(self, vector: Array) -> Array:
        eigen = perron(vector.reshape(1, self.size, self.size), self.graph)
        return np.concatenate([eigen.root, eigen.structure[0], eigen.value[0]])

    def pull(self, vector: Array, cotangent: Array) -> Array:
        """With G = (λ - L + uv)⁻¹: dλ = v dL u, du ≡ G (dL - dλ) u and dv ≡ v (dL - dλ) G, before Σu = v·u = 1."""
        kept = np.isin(np.arange(self.size), self.graph.lingering, invert=True)
        (root,), u, v = np.split(self.value(vector), [1, 1 + self.size])
        (by_root,), by_u, by_v = np.split(cotangent, [1, 1 + self.size])
        matrix = vector.reshape(self.size, self.size) * np.outer(kept, kept)
        green = np.linalg.inv(root * np.eye(self.size) - np.nan_to_num(matrix) + np.outer(u, v))
        left = green.T @ (kept * (by_u + by_v @ v - by_u @ u - (by_v @ v) * v))
        right = green @ (kept * (by_v - (by_v @ v) * u))
        return (np.outer((by_root - left @ u - v @ right) * v + left, u) + np.outer(v, right)).ravel()


def _mean_matrix(growth: Growth, values: Tensors) -> Tensors:
    """The first-order quantities, which a likelihood most often needs, have exact and quick gradients."""
    years, size = growth.years, len(growth.years.population.classes)
    entries = dict(zip(years.matrix, translate(list(years.matrix.values()), values | years.node_values), strict=True))
    means = {at: (x * years.weights).sum() if x.ndim else x for at, x in entries.items()}
    flat = pt.stack([means.get(at, np.float64(0)) for at in np.ndindex(size, size)])
    eigen = _Perron(years.population.graph, size)
    vectors = Function("Perron", 1 + 2 * size, eigen.value, eigen.pull).of(flat)
    return {
        "lambda": vectors[0],
        "r": pt.log(vectors[0]),
        "stable_structure": vectors[1 : 1 + size],
        "reproductive_value": vectors[1 + size :],
        "mean_matrix": flat.reshape((size, size)),
    }


def _of_the_process(free: Sequence[Parameter], of_the_data: Sequence[Parameter]) -> list[str]:
    """The others would draw edges in the model's graph along which nothing passes."""
    idle = {parameter.name for parameter in of_the_data}
    return [parameter.name for parameter in free if parameter.name not in idle]


def _structured(dynamics: Structured, values: Tensors, states: Sequence[Any], recorded: Tensors) -> Tensors:
    population, growth = dynamics.population, dynamics.growth
    spread = [name for j in population.recorded_breeders for name in population.spread_names(j)]
    values = values | {name: disconnected_grad(recorded[name]) for name in spread}
    typical = medians(dynamics.parameters) | dict.fromkeys(spread, np.ones(1))
    levels = {walk_level(f.name): states[q][-1] for q, f in enumerate(population.factors) if f.walks}
    values, typical = values | levels, typical | dict.fromkeys(levels, np.zeros(1))
    inputs, nodes = (
        [*_of_the_process(dynamics.space.free, population.observation_parameters), *levels],
        dict[str, Any](),
    )
    if "lambda" in recorded:
        nodes = Theory(growth.small_noise, typical, [*inputs, *spread], dynamics.parameters).nodes("growth", values)
        nodes |= {} if can_leave_range(population) else _mean_matrix(growth, values)
    if "s" in recorded:
        long_run = Theory(lambda draws: {"s": growth(draws)["s"]}, typical, [*inputs, *spread], dynamics.parameters)
        nodes["s"] = with_gradient_of(nodes["s_small_noise"], long_run.nodes("long-run growth", values)["s"])
    if population.density:
        equilibrium = Theory(partial(equilibrium_quantities, population), typical, inputs, dynamics.parameters)
        nodes |= equilibrium.nodes("equilibrium", values)
    if spare := [tally.spare for _, tally in dynamics.process.tallies]:
        nodes["surveyed"] = pt.exp(pt.stack(states[-len(spare) :], axis=1)[1:]) - np.array(spare)
    return nodes


def smooth_nodes(dynamics: Dynamics, values: Tensors, recorded: Tensors, example: Draws) -> Tensors:
    """Those of one site's quantities that have a gradient. `values` has all that its formulas may hold."""
    formulas = {name: own for name, own in dynamics.formulas_of_states().items() if own}
    nodes = {name: pt.stack(translate(own, values), axis=1) for name, own in formulas.items()}
    nodes = {name: x if example[name].ndim > 2 else x[:, 0] for name, x in nodes.items()}
    if not dynamics.structured:
        inputs = _of_the_process(dynamics.free, [x for e in dynamics.evidence for x in e.parameters_for(dynamics.data)])
        theory = Theory(dynamics.theory, medians(dynamics.parameters), inputs, dynamics.parameters)
        # With the rates known, N/V in each year is a constant of the counts.
        ratio = example["N"][0] / np.exp(example["ln_V"][0]) if "ln_V" in example else 1
        return nodes | theory.nodes("theory", values) | {"N": nodes["N"] * ratio}
    states = [values[x.payload] for x in dynamics.space.transition.state]
    nodes |= _structured(dynamics.structured, values, states, recorded)
    if not dynamics.has_numbers:
        return nodes
    n = nodes.get("n", disconnected_grad(recorded["n"]))
    return nodes | {"n": n, "N": n.sum(axis=1), "ln_V": pt.log((n * nodes["reproductive_value"]).sum(axis=1))}
