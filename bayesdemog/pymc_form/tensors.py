"""Formulas translated to PyTensor, and NumPy functions as its operations."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from bayesdemog import expression as ex
from bayesdemog.expression import Array, Expr


def _carried_back(own: Any, share: Any) -> Any:
    share = share * pt.ones_like(own)
    return pt.linalg.solve_triangular(pt.eye(own.shape[0]) - pt.diag(share[:-1], 1), own, lower=False, b_ndim=1)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": pt.add,
    "subtract": pt.sub,
    "multiply": pt.mul,
    "divide": pt.true_div,
    "exp": pt.exp,
    "log": pt.log,
    "sqrt": pt.sqrt,
    "softplus": pt.softplus,
    "expit": pt.sigmoid,
    "maximum": pt.maximum,
    "exceeds": lambda a, b: pt.gt(a, b).astype("float64"),
    "log_gamma": pt.gammaln,
    "erfc": pt.erfc,
    "next_year": lambda x: pt.concatenate([x[1:], [0.0]]),
    "carried_back": _carried_back,
}


def translate(formulas: Sequence[Expr], values: Mapping[str, Any]) -> list[Any]:
    """`values` has a tensor, array or number for each symbol."""

    def in_doubles(x: Any) -> Any:  # PyTensor would store a Python number in as few bytes as hold it
        return x if isinstance(x, pt.TensorVariable) else pt.constant(np.asarray(x, dtype=float))

    operations = {name: lambda *xs, f=f: f(*map(in_doubles, xs)) for name, f in _OPERATIONS.items()}
    return [in_doubles(x) for x in ex.Evaluator(formulas, operations)(values)]


class Function(Op):
    """A NumPy function from one vector to another of `size` values.

    `pull(vector, cotangent)` gives its gradient; without it, the function is for recording only.
    """

    def __init__(
        self,
        name: str,
        size: int | None,
        function: Callable[[Array], Array],
        pull: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self.name, self.size, self.function, self.pull = name, size, function, pull

    def __str__(self) -> str:
        return self.name

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(
            self, [pt.as_tensor(inputs[0]).astype("float64")], [pt.tensor(dtype="float64", shape=(self.size,))]
        )

    def of(self, *parts: Any) -> Any:
        return self(pt.concatenate([pt.flatten(part) for part in parts]) if len(parts) > 1 else parts[0])

    def evaluate(self, vector: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.array(self.function(np.array(vector, dtype=float)), dtype=float)

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = self.evaluate(inputs[0])

    def _pulled(self, joined: Array) -> Array:
        assert self.pull is not None and self.size
        return self.pull(joined[: -self.size], joined[-self.size :])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if self.pull is None:
            raise NotImplementedError(f"{self.name} can be recorded, but has no gradient.")
        return [
            Function(f"gradient of {self.name}", inputs[0].type.shape[0], self._pulled).of(inputs[0], cotangents[0])
        ]


_COMPILED: list[Function] = []


def _evaluate(number: int, vector: Array) -> Array:
    return _COMPILED[number].evaluate(vector)


@numba_funcify.register(Function)
def _call_from_numba(op: Function, node: Any = None, **_: Any) -> Any:
    """Numba pickles what the compiled code refers to, so that knows a function only by its number."""
    if op not in _COMPILED:
        _COMPILED.append(op)
    number = _COMPILED.index(op)

    @numba.njit
    def call(vector: Array) -> Array:
        with numba.objmode(result="float64[::1]"):
            result = _evaluate(number, vector)
        return result

    return call
