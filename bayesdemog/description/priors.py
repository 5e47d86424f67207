"""A quantity as ecologists state it: fixed, a mean and sd, a 95% range, or a named distribution."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any, TypeGuard

import numpy as np
from scipy import special

from bayesdemog import expression as ex
from bayesdemog.description.distributions import FAMILIES, beta_from_moments
from bayesdemog.errors import InputError, choice, is_number, number, section
from bayesdemog.expression import Array, Expr

type Draws = dict[str, Array]

Z_95 = float(special.ndtri(0.975))


@dataclass(frozen=True)
class Support:
    wording: str
    lower: float
    upper: float


PROBABILITY = Support("a probability, from 0 to 1", 0, 1)
POSITIVE = Support("a positive value", 0, inf)
SCALE = Support("a standard deviation or variance, from 0 up", 0, inf)
CORRELATION = Support("a value between -1 and 1", -1, 1)
REAL = Support("any number", -inf, inf)


@dataclass(frozen=True)
class Prior:
    family: str
    arguments: Mapping[str, float]
    stretched: bool = False  # a beta over (-1, 1)

    @property
    def bounds(self) -> tuple[float, float]:
        return (-1, 1) if self.stretched else FAMILIES[self.family].bounds(**self.arguments)

    def quantile(self, probability: Any) -> Any:
        value = FAMILIES[self.family].quantile(np.asarray(probability), **self.arguments)
        return 2 * value - 1 if self.stretched else value

    def log_density(self, x: Expr) -> Expr:
        density = FAMILIES[self.family].log_density
        return density((x + 1) / 2, **self.arguments) - math.log(2) if self.stretched else density(x, **self.arguments)

    def __str__(self) -> str:
        listed = ", ".join(f"{name}={value:.4g}" for name, value in self.arguments.items() if abs(value) < inf)
        return f"{self.family}({listed})" + (" on (-1, 1)" if self.stretched else "")


@dataclass(frozen=True)
class Parameter:
    """A named quantity: `prior` is None when it is fixed at `median`."""

    name: str
    support: Support
    prior: Prior | None
    median: float
    is_default: bool = False

    @property
    def symbol(self) -> Expr:
        return ex.symbol(self.name)

    @property
    def is_zero(self) -> bool:
        return self.prior is None and self.median == 0

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        if self.prior is None:
            return np.full(size, self.median)
        return np.asarray(self.prior.quantile(rng.uniform(1e-12, 1 - 1e-12, size)))

    def describe(self) -> str:
        if self.prior is None:
            return f"fixed at {self.median:g}"
        lower, upper = self.prior.quantile([0.025, 0.975])
        return f"{self.prior}, 95% from {lower:.3g} to {upper:.3g}" + (" (default)" if self.is_default else "")


def fixed(name: str, value: float) -> Parameter:
    return Parameter(name, REAL, None, float(value))


def medians(parameters: Iterable[Parameter]) -> Draws:
    return {parameter.name: np.array([parameter.median]) for parameter in parameters}


def joined(parts: Sequence[Draws]) -> Draws:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def take(draws: Mapping[str, Array], index: Any) -> Draws:
    return {name: values[index] for name, values in draws.items()}


def count(draws: Mapping[str, Array]) -> int:
    return len(next(iter(draws.values()))) if draws else 1


def spread_along(values: Array, size: int) -> Array:
    """Indices of `size` draws at even quantiles of `values`: a steadier small sample than a random one."""
    return np.argsort(values, kind="stable")[((np.arange(size) + 0.5) / size * len(values)).astype(int)]


def is_by_name(spec: Any, names: Iterable[str]) -> TypeGuard[Mapping[str, Any]]:
    """Whether this is a table with a quantity for each of some names, and not one prior."""
    return isinstance(spec, Mapping) and bool(spec) and set(spec) <= set(names)


def parse_parameter(name: str, spec: Any, support: Support, where: str, default: Any = None) -> Parameter:
    is_default = spec is None or (isinstance(spec, Mapping) and not spec)
    spec = default if is_default else spec
    if isinstance(spec, Mapping) and set(spec) == {"value"}:
        spec = spec["value"]
    if is_number(spec):
        value = number(spec, where)
        if not support.lower <= value <= support.upper or (support is CORRELATION and abs(value) == 1):
            raise InputError(f"{where} is {value:g}, but it must be {support.wording}.")
        return Parameter(name, support, None, value, is_default)
    if not isinstance(spec, Mapping):
        raise InputError(
            f"{where} must be a number, {{ mean, sd }}, {{ lower, upper }} or {{ dist = ... }}"
            + ("." if spec is None else f", not {spec!r}.")
        )
    try:
        prior = _named(spec, where) if "dist" in spec else _stated(spec, support, where)
    except (OverflowError, ZeroDivisionError) as error:
        raise InputError(f"{where}: this prior's numbers are too extreme to compute with.") from error
    lower, upper = prior.bounds
    if lower < support.lower or upper > support.upper:
        raise InputError(
            f"{where}: the prior {prior} ranges from {lower:g} to {upper:g}, outside the support of "
            f"{support.wording}. Use {{ mean, sd }}, {{ lower, upper }} or a distribution within it."
        )
    with np.errstate(all="ignore"):
        median = float(prior.quantile(0.5))
    if not lower < median < upper:
        raise InputError(f"{where}: the prior {prior} has its median at the edge of its support. Check its numbers.")
    return Parameter(name, support, prior, median, is_default)


def _named(spec: Mapping[str, Any], where: str) -> Prior:
    name = choice(spec["dist"], FAMILIES, f"{where}.dist")
    family = FAMILIES[name]
    known = dict.fromkeys(["dist", *family.defaults, *(key for keys in family.alternatives for key in keys)])
    given = {k: number(v, f"{where}.{k}") for k, v in section(spec, where, known).items() if k != "dist"}
    for keys, convert in family.alternatives.items():
        if all(given.get(key, 0) > 0 for key in keys):
            converted = convert(*(given[key] for key in keys))
            if not set(converted) & set(given):
                given = {k: v for k, v in given.items() if k not in keys} | converted
    arguments = {key: value for key, value in (family.defaults | given).items() if value is not None}
    if set(arguments) != set(family.defaults):
        others = "".join(f", or a positive {' and '.join(keys)}" for keys in family.alternatives)
        raise InputError(f"{where}: {name} takes {' and '.join(family.defaults)}{others}.")
    for key in family.positive:
        if arguments[key] <= 0:
            raise InputError(f"{where}: {name} needs a positive {key}, and this gives {arguments[key]:g}.")
    lower, upper = family.bounds(**arguments)
    if lower >= upper or not lower <= arguments.get("c", lower) <= upper:
        raise InputError(f"{where}: lower must be below upper" + (", with c between." if "c" in arguments else "."))
    return Prior(name, arguments)


def _stated(spec: Mapping[str, Any], support: Support, where: str) -> Prior:
    given = section(spec, where, ("mean", "sd", "lower", "upper", "dist", "value"))
    if set(given) not in ({"mean", "sd"}, {"lower", "upper"}):
        raise InputError(f"{where}: give either mean and sd, or lower and upper; this has {', '.join(given)}.")
    values = {key: number(value, f"{where}.{key}") for key, value in given.items()}
    for key in {"mean", "lower", "upper"} & set(values):
        if not support.lower < values[key] < support.upper:
            raise InputError(
                f"{where}.{key} is {values[key]:g}, outside the support: it must lie strictly inside "
                f"({support.lower:g}, {support.upper:g}), as this is {support.wording}."
            )
    if "sd" in values:
        return _from_moments(values["mean"], values["sd"], support, where)
    if values["lower"] >= values["upper"]:
        raise InputError(f"{where}: lower must be below upper.")
    return _from_range(values["lower"], values["upper"], support, where)


def _from_moments(mean: float, sd: float, support: Support, where: str) -> Prior:
    if sd <= 0:
        raise InputError(f"{where}.sd must be positive. To fix the value, write the number alone.")
    if support is REAL:
        return Prior("Normal", {"mu": mean, "sigma": sd})
    if support.upper == inf:
        variance = math.log1p((sd / mean) ** 2)
        return Prior("LogNormal", {"mu": math.log(mean) - variance / 2, "sigma": math.sqrt(variance)})
    widest = math.sqrt((mean - support.lower) * (support.upper - mean))
    if sd >= widest:
        raise InputError(f"{where}.sd is {sd:g}; with mean {mean:g}, {support.wording} has an sd below {widest:.3g}.")
    width = support.upper - support.lower
    return Prior("Beta", beta_from_moments((mean - support.lower) / width, sd / width), support is CORRELATION)


def _from_range(lower: float, upper: float, support: Support, where: str) -> Prior:
    if support.upper == inf:
        a, b = (lower, upper) if support is REAL else (math.log(lower), math.log(upper))
        return Prior("Normal" if support is REAL else "LogNormal", {"mu": (a + b) / 2, "sigma": (b - a) / 2 / Z_95})
    from scipy.optimize import least_squares

    ends = (np.array([lower, upper]) - support.lower) / (support.upper - support.lower)
    start = np.log(list(beta_from_moments(ends.mean(), np.ptp(ends) / 4).values()))
    solved = least_squares(lambda x: special.betainc(*np.exp(x), ends) - [0.025, 0.975], start, gtol=1e-15)
    if np.abs(solved.fun).max() > 1e-6:
        raise InputError(f"{where}: no beta distribution has this 95% range. Give a mean and sd instead.")
    alpha, beta = np.exp(solved.x).tolist()
    return Prior("Beta", {"alpha": alpha, "beta": beta}, support is CORRELATION)
