"""The derived quantities as deterministic nodes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayesdemog.description.life_cycle import Graph
from bayesdemog.description.priors import Draws, Parameter, medians
from bayesdemog.engines.state_space import Chains
from bayesdemog.expression import Array
from bayesdemog.inference.problem import Problem
from bayesdemog.inference.structured_problem import StructuredProblem
from bayesdemog.inference.variables import Variables
from bayesdemog.pymc_form.tensors import Function, translate
from bayesdemog.theory.environments import can_leave_range, walk_level
from bayesdemog.theory.equilibrium import equilibrium_quantities
from bayesdemog.theory.growth import Growth
from bayesdemog.theory.perron import perron

type Tensors = dict[str, Any]

_STEP = 1e-5


def _joined(draws: Draws, names: Sequence[str]) -> Array:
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
        return _joined(self.function(draws | dict(zip(self.inputs, vectors.T, strict=True))), list(self.example))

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


class Recorded:
    """All that a fit derives from one draw, for the few quantities that are not smooth functions of it."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.free = problem, [p.name for p in problem.free]
        self.example = self.quantities(np.append([p.median for p in problem.free], problem.sampled_space.guess))

    def quantities(self, vector: Array) -> Draws:
        draws = medians(self.problem.parameters) | {name: vector[[i]] for i, name in enumerate(self.free)}
        states = vector[len(self.free) :].reshape(1, *self.problem.sampled_space.guess.shape)
        rng = np.random.default_rng(np.frombuffer(vector.tobytes(), np.uint32))  # a node is a function of its inputs
        with np.errstate(all="ignore"):
            return self.problem.quantities(Chains("", 1, draws, states, {}), rng)

    def value(self, vector: Array) -> Array:
        return _joined(self.quantities(vector), list(self.example))[0]

    def nodes(self, parameters: Any, states: Any) -> Tensors:
        operation = Function("this quantity", sum(x.size for x in self.example.values()), self.value)
        return split_by(operation.of(parameters, states), self.example)


def _structured(problem: StructuredProblem, values: Tensors, states: Any, recorded: Tensors) -> Tensors:
    population, growth = problem.population, problem.growth
    spread = [name for j in population.recorded_breeders for name in population.spread_names(j)]
    values = values | {name: disconnected_grad(recorded[name]) for name in spread}
    typical = medians(problem.parameters) | dict.fromkeys(spread, np.ones(1))
    inputs = [p.name for p in problem.space.free]
    levels = {walk_level(f.name): states[-1, q] for q, f in enumerate(population.factors) if f.walks}
    values, typical, inputs = values | levels, typical | dict.fromkeys(levels, np.zeros(1)), [*inputs, *levels]
    nodes: Tensors = {}
    if "lambda" in recorded:
        nodes = Theory(growth.small_noise, typical, [*inputs, *spread], problem.parameters).nodes("growth", values)
        nodes |= {} if can_leave_range(population) else _mean_matrix(growth, values)
    if "s" in recorded:
        nodes["s"] = with_gradient_of(nodes["s_small_noise"], recorded["s"])
    if population.density:
        equilibrium = Theory(
            lambda draws: equilibrium_quantities(population, draws), typical, inputs, problem.parameters
        )
        nodes |= equilibrium.nodes("equilibrium", values)
    q, scales = len(population.factors), translate([factor.scale for factor in population.factors], values)
    if q:
        nodes["environment"] = states[:, :q] / pt.maximum(pt.stack(scales), 1e-300)
    if not problem.has_numbers:
        return nodes
    first, size = q + len(problem.remembered), len(population.classes)
    n = disconnected_grad(recorded["n"]) if problem.recorded else pt.exp(states[:, first : first + size])
    if spare := [tally.spare for _, tally in problem.process.tallies]:
        nodes["surveyed"] = pt.exp(states[1:, first + size :]) - np.array(spare)
    return nodes | {"n": n, "N": n.sum(axis=1), "ln_V": pt.log((n * nodes["reproductive_value"]).sum(axis=1))}


def _one_dimensional(problem: Any, values: Tensors, states: Any, example: Draws) -> Tensors:
    inputs, at = [p.name for p in problem.space.free], problem.series.size_index
    nodes = Theory(problem.theory, medians(problem.parameters), inputs, problem.parameters).nodes("theory", values)
    # With the rates known, N/V in each year is a constant of the counts.
    known = problem.space.all_columns | {problem.space.transition.state[at].payload: states[:, at]}
    (log_size,) = translate([problem.counted_size], known)
    nodes["N"] = pt.exp(log_size) * (example["N"][0] / np.exp(example["ln_V"][0]) if "ln_V" in example else 1)
    return nodes | {"ln_V": log_size, "environment": states[:, :1]}


def derived_nodes(problem: Problem, values: Tensors, parameters: Any, states: Any) -> tuple[Tensors, Variables]:
    """Each derived quantity of a fit by its flat name, and an example that shows how they are labelled."""
    recording = Recorded(problem)
    nodes = recording.nodes(parameters, states)
    if isinstance(problem, StructuredProblem):
        nodes |= _structured(problem, values, states, nodes)
    else:
        nodes |= _one_dimensional(problem, values, states, recording.example)
    return nodes, Variables.of(recording.example, problem.coords)
