"""Scalar formulas as data.

A model's formulas are written once, with these. NumPy evaluates them for the theory and the simulator,
`compiler.tape` runs them, with gradients, in a kernel that is compiled once for all models, and
`pymc_form.tensors` translates them for PyMC.
"""

import math
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
type Values = Mapping[str, Any]


def _log_gamma(x: Any) -> Any:
    from scipy.special import gammaln

    return gammaln(x)


def _next_year(x: Array) -> Array:
    return np.concatenate([x[..., 1:], np.zeros_like(x[..., :1])], axis=-1)


def _carried_back(own: Array, share: Array) -> Array:
    result, share = (np.array(x, dtype=float) for x in np.broadcast_arrays(own, share))
    for t in reversed(range(result.shape[-1] - 1)):
        result[..., t] += share[..., t] * result[..., t + 1]
    return result


OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "softplus": lambda x: np.logaddexp(0.0, x),
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "maximum": np.maximum,
    "exceeds": lambda a, b: np.greater(a, b) * 1.0,
    "log_gamma": _log_gamma,
    "erfc": lambda x: np.vectorize(math.erfc)(x),
    "next_year": _next_year,
    "carried_back": _carried_back,
}


_CREATING = threading.Lock()


class Expr:
    """A node of a formula. Equal formulas are the same object, so shared parts are computed once."""

    __slots__ = ("__weakref__", "arguments", "operation", "payload")
    __array_ufunc__ = None
    _known: ClassVar[weakref.WeakValueDictionary[Any, "Expr"]] = weakref.WeakValueDictionary()
    operation: str
    arguments: tuple["Expr", ...]
    payload: Any

    def __new__(cls, operation: str, arguments: tuple["Expr", ...] = (), payload: Any = None) -> "Expr":
        key = (operation, arguments, payload)
        node = cls._known.get(key)
        if node is None:
            node = super().__new__(cls)
            node.operation, node.arguments, node.payload = key
            with _CREATING:
                node = cls._known.setdefault(key, node)
        return node

    def __reduce__(self) -> tuple[Any, ...]:
        return Expr, (self.operation, self.arguments, self.payload)

    def __add__(self, other: "Term") -> "Expr":
        return apply("add", self, other)

    def __sub__(self, other: "Term") -> "Expr":
        return apply("subtract", self, other)

    def __rsub__(self, other: "Term") -> "Expr":
        return apply("subtract", other, self)

    def __mul__(self, other: "Term") -> "Expr":
        return apply("multiply", self, other)

    def __truediv__(self, other: "Term") -> "Expr":
        return apply("divide", self, other)

    def __rtruediv__(self, other: "Term") -> "Expr":
        return apply("divide", other, self)

    def __neg__(self) -> "Expr":
        return apply("subtract", 0, self)

    __radd__ = __add__
    __rmul__ = __mul__

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"


type Term = Expr | float


def symbol(name: str) -> Expr:
    return Expr("symbol", payload=name)


def constant(value: Term) -> Expr:
    return value if isinstance(value, Expr) else Expr("constant", payload=float(value))


ZERO, ONE = constant(0), constant(1)


def apply(operation: str, *terms: Term) -> Expr:
    arguments = tuple(constant(term) for term in terms)
    a, b = arguments[0], arguments[-1]
    if a.is_constant and b.is_constant:
        with np.errstate(all="ignore"):
            return constant(OPERATIONS[operation](*(np.float64(x.payload) for x in arguments)))
    match operation:
        case "add" if a is ZERO:
            return b
        case "add" | "subtract" if b is ZERO:
            return a
        case "subtract" if a is b:
            return ZERO
        case "multiply" if a is ZERO or b is ZERO:
            return ZERO
        case "multiply" if a is ONE:
            return b
        case "multiply" | "divide" if b is ONE or a is ZERO:
            return a
        case "log" if a.operation == "exp":
            return a.arguments[0]
        case "exp" if a.operation == "log":
            return a.arguments[0]
    return Expr(operation, arguments)


def exp(x: Term) -> Expr:
    return apply("exp", x)


def log(x: Term) -> Expr:
    return apply("log", x)


def sqrt(x: Term) -> Expr:
    return apply("sqrt", x)


def softplus(x: Term) -> Expr:
    return apply("softplus", x)


def expit(x: Term) -> Expr:
    return apply("expit", x)


def logit(p: Term) -> Expr:
    p = constant(p)
    return p.arguments[0] if p.operation == "expit" else log(p / (1 - p))


def maximum(a: Term, b: Term) -> Expr:
    return apply("maximum", a, b)


def minimum(a: Term, b: Term) -> Expr:
    return -maximum(-a, -b)


def absolute(x: Term) -> Expr:
    return maximum(x, -x)


def exceeds(a: Term, b: Term) -> Expr:
    """One where a > b, else zero."""
    return apply("exceeds", a, b)


def safe_log(x: Term) -> Expr:
    """A logarithm that stays finite at zero, so that 0 × ln 0 is 0."""
    x = constant(x)
    return log(x if x.operation == "exp" else maximum(x, 1e-300))


def log_gamma(x: Term) -> Expr:
    return apply("log_gamma", x)


def normal_cdf(x: Term) -> Expr:
    return 0.5 * apply("erfc", x * -math.sqrt(0.5))


# A column of ones, which gives a formula the axis of years: the last.
EVERY_YEAR = symbol("every year")


def next_year(x: Term) -> Expr:
    """Zero in the last year."""
    return apply("next_year", x * EVERY_YEAR) if constant(x) is not ZERO else ZERO


def carried_back(own: Term, share: Term) -> Expr:
    """y[t] = own[t] + share[t] y[t + 1], as for the chance of never being seen again. The last year has its own."""
    return apply("carried_back", own * EVERY_YEAR, share) if constant(own) is not ZERO else ZERO


def spans_years(outputs: Iterable[Expr]) -> bool:
    return EVERY_YEAR in ordered(outputs)


def square(x: Term) -> Expr:
    return constant(x) * x


def total(terms: Iterable[Term]) -> Expr:
    return sum(map(constant, terms), ZERO)


def product(terms: Iterable[Term]) -> Expr:
    return math.prod(map(constant, terms), start=ONE)


def ordered(outputs: Iterable[Expr]) -> list[Expr]:
    """Every node under `outputs`, each after its arguments."""
    done: dict[Expr, None] = {}
    stack = list(outputs)[::-1]
    while stack:
        waiting = [argument for argument in stack[-1].arguments if argument not in done]
        if waiting:
            stack.extend(waiting)
        else:
            done[stack.pop()] = None
    return list(done)


def symbols_in(outputs: Iterable[Expr]) -> list[str]:
    return [node.payload for node in ordered(outputs) if node.operation == "symbol"]


def substitute(outputs: Sequence[Expr], replacements: Mapping[str, Term]) -> list[Expr]:
    new: dict[Expr, Expr] = {}
    for node in ordered(outputs):
        if node.arguments:
            new[node] = apply(node.operation, *(new[argument] for argument in node.arguments))
        else:
            new[node] = constant(replacements.get(node.payload, node))
    return [new[node] for node in outputs]


def derivatives(outputs: Sequence[Expr], by: Expr) -> list[Expr]:
    slope: dict[Expr, Expr] = {}
    for node in ordered(outputs):
        slopes = [slope[argument] for argument in node.arguments]
        if node is by or all(s is ZERO for s in slopes):
            slope[node] = ONE if node is by else ZERO
        else:
            slope[node] = _chain_rule(node, slopes[0], slopes[-1])
    return [slope[node] for node in outputs]


def _chain_rule(node: Expr, da: Expr, db: Expr) -> Expr:
    a, b = node.arguments[0], node.arguments[-1]
    match node.operation:
        case "add":
            return da + db
        case "subtract":
            return da - db
        case "multiply":
            return da * b + a * db
        case "divide":
            return (da - node * db) * (1 / b)
        case "exp":
            return node * da
        case "log":
            return da * (1 / a)
        case "sqrt":
            return da * (0.5 / node)
        case "softplus":
            return expit(a) * da
        case "expit":
            return node * (1 - node) * da
        case "maximum":
            return db + exceeds(a, b) * (da - db)
        case "exceeds":
            return ZERO
    raise NotImplementedError(f"{node.operation} has no symbolic derivative")


class Evaluator:
    """Evaluation of fixed formulas, by default in NumPy; symbols take arrays that broadcast together."""

    def __init__(self, outputs: Iterable[Expr], operations: Mapping[str, Callable[..., Any]] = OPERATIONS) -> None:
        self.outputs, self._operations = list(outputs), operations
        self._nodes = ordered(self.outputs)
        # Thousands of nodes, each of draws × years, would not fit in memory together.
        self._last_reader = {argument: node for node in self._nodes for argument in node.arguments}
        for output in self.outputs:
            self._last_reader.pop(output, None)

    def __call__(self, values: Values) -> list[Any]:
        known: dict[Expr, Any] = {}
        with np.errstate(all="ignore"):
            for node in self._nodes:
                if node.arguments:
                    known[node] = self._operations[node.operation](*(known[a] for a in node.arguments))
                    for argument in node.arguments:
                        if self._last_reader.get(argument) is node:
                            known.pop(argument, None)
                else:
                    known[node] = node.payload if node.is_constant else values[node.payload]
        return [known[node] for node in self.outputs]


def evaluate(output: Expr, values: Values) -> Any:
    return Evaluator([output])(values)[0]
