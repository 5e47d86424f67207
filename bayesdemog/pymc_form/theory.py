"""A NumPy function of draws as PyMC nodes, each of which has as parents only the nodes that move it."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from bayesdemog.description.priors import Draws, Parameter
from bayesdemog.expression import Array
from bayesdemog.pymc_form.tensors import Function

type Tensors = dict[str, Any]

TRIALS = 8
_STEP = 1e-5
# Whether there is a stable equilibrium may be the same in every trial, so these also take what moves the return to it.
_AT_EQUILIBRIUM, _OF_THE_RETURN = ("D", "D_by_rate", "D_immigration", "stable_equilibrium"), ("gamma", "return_rate")


def _split(vector: Any, example: Draws) -> Tensors:
    """By the names and shapes of one draw. Any axes of `vector` before its last are kept."""
    ends = np.cumsum([x.size for x in example.values()]).tolist()
    return {
        name: vector[..., end - x.size : end].reshape((*vector.shape[:-1], *x.shape[1:]))
        if x.ndim > 1
        else vector[..., end - 1]
        for (name, x), end in zip(example.items(), ends, strict=True)
    }


def _is_unmoved(before: Array, after: Array) -> bool:
    """As far as enough trials can show."""
    defined = np.isfinite(before).reshape(len(before), -1).any(axis=1)
    return bool(defined.mean() >= 0.5 and np.allclose(before, after, rtol=1e-9, atol=1e-13, equal_nan=True))


class Theory:
    """`typical` is one draw of all that the function takes, and `trials` are several, from the priors."""

    def __init__(
        self,
        function: Callable[[Draws], Draws],
        typical: Draws,
        trials: Draws,
        parameters: Sequence[Parameter],
        has_gradient: bool = True,
    ) -> None:
        self.function, self.typical, self.trials, self.has_gradient = function, typical, trials, has_gradient
        self.bounds = {p.name: p.prior.bounds for p in parameters if p.prior}
        with np.errstate(all="ignore"):
            self.example = {name: x for name, x in function(typical).items() if x.size}

    def _at(self, inputs: Sequence[str], outputs: Sequence[str], vectors: Array) -> Array:
        draws = {name: np.repeat(x, len(vectors), axis=0) for name, x in self.typical.items()}
        found = self.function(draws | _split(vectors, {name: self.typical[name] for name in inputs}))
        return np.hstack([found[name].reshape(len(vectors), -1) for name in outputs])

    def _value(self, inputs: Sequence[str], outputs: Sequence[str], vector: Array) -> Array:
        return self._at(inputs, outputs, vector[None])[0]

    def _pull(self, inputs: Sequence[str], outputs: Sequence[str], vector: Array, cotangent: Array) -> Array:
        """The function is batched, so central differences take a single call."""
        lower, upper = np.reshape([self.bounds.get(name, (-np.inf, np.inf)) for name in inputs], (-1, 2)).T
        room = np.minimum(np.minimum(vector - lower, upper - vector), np.maximum(np.abs(vector), 0.1))
        steps, wanted = _STEP * np.maximum(room, 1e-4), cotangent != 0
        moved = self._at(inputs, outputs, np.vstack([vector + np.diag(steps), vector - np.diag(steps)]))
        above, below = np.split(moved[:, wanted], 2)
        return (above - below) @ cotangent[wanted] / (2 * steps)

    def inputs(self, values: Tensors) -> dict[str, tuple[str, ...]]:
        """By output, those of the `values` that move it. Each parent in turn takes its values from the next trial."""
        parents: dict[str, list[str]] = {}
        for key, value in values.items():
            parents.setdefault(next((x.name for x in ancestors([value]) if x.name), key), []).append(key)
        inputs = {name: list[str]() for name in self.example}
        with np.errstate(all="ignore"):
            before = self.function(self.trials)
            for own in parents.values():
                after = self.function(self.trials | {key: np.roll(self.trials[key], 1, axis=0) for key in own})
                moved = {name for name in inputs if not _is_unmoved(before[name], after[name])}
                for name, keys in inputs.items():
                    stem, at, place = name.partition("@")
                    others = [x + at + place for x in _OF_THE_RETURN if stem in _AT_EQUILIBRIUM]
                    keys.extend(() if moved.isdisjoint([name, *others]) else own)
        return {name: tuple(keys) for name, keys in inputs.items()}

    def nodes(self, name: str, values: Tensors, inputs_of: Mapping[str, tuple[str, ...]] | None = None) -> Tensors:
        """`values` are the tensors of what may vary."""
        groups: dict[tuple[str, ...], list[str]] = {}
        for output, inputs in (inputs_of or self.inputs(values)).items():
            groups.setdefault(inputs, []).append(output)
        found: Tensors = {}
        for inputs, outputs in groups.items():
            example = {output: self.example[output] for output in outputs}
            pull = partial(self._pull, inputs, outputs) if self.has_gradient else None
            size, length = sum(x.size for x in example.values()), sum(self.typical[key].size for key in inputs)
            given = pt.concatenate([pt.zeros(0), *(pt.flatten(values[key]) for key in inputs)])
            operation = Function(name, size, partial(self._value, inputs, outputs), pull)
            found |= _split(operation.of(pt.specify_shape(given, length)), example)
        return found
