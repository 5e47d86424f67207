"""The derived quantities of one population, as tensors with gradients."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayesdemog.description.life_cycle import Graph
from bayesdemog.description.priors import Draws, medians
from bayesdemog.expression import Array
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.problem.structured import Structured
from bayesdemog.pymc_form.tensors import Function, translate
from bayesdemog.pymc_form.theory import TRIALS, Tensors, Theory
from bayesdemog.theory.environments import can_leave_range, walk_level
from bayesdemog.theory.equilibrium import equilibrium_quantities
from bayesdemog.theory.growth import Growth
from bayesdemog.theory.perron import perron


def with_gradient_of(small_noise: Any, s: Any) -> Any:
    """s is partly simulated, so it takes the gradient of the papers' formula."""
    return small_noise + disconnected_grad(s - small_noise)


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


def _structured(
    dynamics: Structured, values: Tensors, states: Sequence[Any], recorded: Tensors, trials: Draws
) -> Tensors:
    population, growth = dynamics.population, dynamics.growth
    spread = [name for j in population.recorded_breeders for name in population.spread_names(j)]
    given = {name: disconnected_grad(recorded[name]) for name in spread}
    given |= {walk_level(f.name): states[q][-1] for q, f in enumerate(population.factors) if f.walks}
    typical = medians(dynamics.parameters) | {name: np.full(1, 1.0 * (name in spread)) for name in given}
    trials = trials | dict(zip(given, np.random.default_rng(0).uniform(size=(len(given), TRIALS)), strict=True))
    inputs, nodes = {x.name: values[x.name] for x in dynamics.free} | given, dict[str, Any]()

    def theory(function: Callable[[Draws], Draws]) -> Theory:
        return Theory(function, typical, trials, dynamics.parameters)

    if "lambda" in recorded:
        moving = (small_noise := theory(growth.small_noise)).inputs(inputs)
        nodes = small_noise.nodes("growth", inputs, moving)
        idle = {key: typical[key][0] for key in inputs if key not in moving["mean_matrix"]}
        nodes |= {} if can_leave_range(population) else _mean_matrix(growth, values | given | idle)
    if "s" in recorded:
        long_run = theory(lambda draws: {"s": growth(draws)["s"]}).nodes("long-run growth", inputs)
        nodes["s"] = with_gradient_of(nodes["s_small_noise"], long_run["s"])
    if population.density:
        nodes |= theory(partial(equilibrium_quantities, population)).nodes("equilibrium", inputs)
    if spare := [tally.spare for _, tally in dynamics.process.tallies]:
        nodes["surveyed"] = pt.exp(pt.stack(states[-len(spare) :], axis=1)[1:]) - np.array(spare)
    return nodes


def smooth_nodes(dynamics: Dynamics, values: Tensors, recorded: Tensors, example: Draws, trials: Draws) -> Tensors:
    """Those of one site's quantities that have a gradient. `values` has all that its formulas may hold."""
    formulas = {name: own for name, own in dynamics.formulas_of_states().items() if own}
    nodes = {name: pt.stack(translate(own, values), axis=1) for name, own in formulas.items()}
    nodes = {name: x if example[name].ndim > 2 else x[:, 0] for name, x in nodes.items()}
    if not dynamics.structured:
        theory = Theory(dynamics.theory, medians(dynamics.parameters), trials, dynamics.parameters)
        nodes |= theory.nodes("theory", {x.name: values[x.name] for x in dynamics.free})
        # With the rates known, N/V in each year is a constant of the counts.
        ratio = example["N"][0] / np.exp(example["ln_V"][0]) if "ln_V" in example else 1
        return nodes | {"N": nodes["N"] * ratio}
    states = [values[x.payload] for x in dynamics.space.transition.state]
    nodes |= _structured(dynamics.structured, values, states, recorded, trials)
    if not dynamics.has_numbers:
        return nodes
    n = nodes.get("n", disconnected_grad(recorded["n"]))
    return nodes | {"n": n, "N": n.sum(axis=1), "ln_V": pt.log((n * nodes["reproductive_value"]).sum(axis=1))}
