"""What a model hands to an engine, and what the engine hands back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

import numpy as np
from scipy import special

from bayesdemog import expression as ex
from bayesdemog.description.distributions import normal_log_density
from bayesdemog.description.priors import CORRELATION, SCALE, Draws, Parameter, take
from bayesdemog.description.transition import Transition
from bayesdemog.expression import ZERO, Array, Expr

SIGNAL = ex.symbol("signal")
TINY_VARIANCE = 1e-12  # keeps two exact counts of the same animals from dividing by zero


@dataclass(frozen=True)
class NormalSite:
    """A likelihood that is exp(offset) × Normal(value | signal, variance)."""

    value: Expr
    variance: Expr
    offset: Expr = ZERO


@dataclass(frozen=True)
class Channel:
    """At most one observation a year, of one function of the state."""

    table: str
    label: str
    signal: Expr
    seen: Array
    likelihood: NormalSite | Expr  # the latter a log density of SIGNAL, concave in it
    columns: Mapping[str, Array]
    observed: Array
    peak: Expr = ZERO  # the signal at which such a log density is greatest

    def log_density(self) -> Expr:
        site = self.likelihood
        if isinstance(site, NormalSite):
            return site.offset + normal_log_density(site.value, self.signal, ex.sqrt(site.variance + TINY_VARIANCE))
        return ex.substitute([site], {SIGNAL.payload: self.signal})[0]


@dataclass(frozen=True)
class Coordinate:
    """A parameter as a function of a number that the sampler moves freely."""

    position: Expr
    value: Expr
    log_prior: Expr  # of the position
    feature: Expr  # the scale on which hidden states respond to it most nearly linearly
    inverse: Callable[[Any], Any]


def coordinate(parameter: Parameter) -> Coordinate:
    prior, u = parameter.prior, ex.symbol(f"position of {parameter.name}")
    assert prior is not None
    (lower, upper), middle = prior.bounds, parameter.median
    inverse: Callable[[Any], Any]
    if lower > -inf and upper < inf:
        width = upper - lower
        value, inverse = lower + width * ex.expit(u), lambda x: special.logit((x - lower) / width)
    elif parameter.support is SCALE:
        # Linear for large values: the wall that exp would raise there causes divergences.
        unit = (middle - lower) / 4
        value = lower + unit * ex.softplus(u)
        inverse = lambda x: (x - lower) / unit + np.log(-np.expm1((lower - x) / unit))  # noqa: E731
    elif lower > -inf:
        value, inverse = lower + ex.exp(u), lambda x: np.log(x - lower)
    elif upper < inf:
        value, inverse = upper - ex.exp(u), lambda x: np.log(upper - x)
    else:
        unit = float(prior.quantile(0.75)) - middle
        if prior.family in ("Cauchy", "StudentT"):
            value, inverse = middle + unit * (ex.exp(u) - ex.exp(-u)) / 2, lambda x: np.arcsinh((x - middle) / unit)
        else:
            value, inverse = middle + unit * u, lambda x: (x - middle) / unit
    log_prior = prior.log_density(value) + ex.log(ex.absolute(ex.derivatives([value], u)[0]))
    on_link = parameter.name.startswith("rate[") and parameter.support is not CORRELATION
    return Coordinate(u, value, log_prior, u if on_link else value, inverse)


@dataclass(frozen=True)
class StateSpace:
    parameters: Sequence[Parameter]
    transition: Transition
    initial_mean: Sequence[Expr]
    initial_variance: Sequence[Expr]
    channels: Sequence[Channel]  # those of the main table last
    guess: Array  # year × state: where the search for a trajectory starts
    columns: Mapping[str, Array] = field(default_factory=dict)
    penalty: Expr = ZERO  # added to the log prior
    log_counts: int = 0  # how many of the last states are logs of animals

    @property
    def years(self) -> int:
        return len(self.guess)

    @property
    def free(self) -> list[Parameter]:
        return [parameter for parameter in self.parameters if parameter.prior is not None]

    @property
    def seen(self) -> Array:
        return np.array([channel.seen for channel in self.channels], dtype=bool).reshape(-1, self.years).T

    @property
    def first_main(self) -> int:
        return [channel.table for channel in self.channels].index(self.channels[-1].table)

    @property
    def all_columns(self) -> dict[str, Array]:
        return dict(self.columns) | {k: v for channel in self.channels for k, v in channel.columns.items()}

    def seeing(self, seen: Array) -> "StateSpace":
        """The model with only those cells observed, over as many years as `seen` has."""
        kept = slice(len(seen))
        channels = [
            replace(c, seen=seen[:, i], columns=take(c.columns, kept), observed=c.observed[kept])
            for i, c in enumerate(self.channels)
        ]
        return replace(self, channels=channels, guess=self.guess[kept], columns=take(self.columns, kept))


class Coordinates:
    """The free parameters of a model, to and from the sampler's positions."""

    def __init__(self, space: StateSpace) -> None:
        self._parameters, self._free = space.parameters, space.free
        self._each = [coordinate(parameter) for parameter in self._free]
        self._values: dict[str, ex.Term] = {parameter.name: parameter.median for parameter in space.parameters}
        self._values |= {parameter.name: c.value for parameter, c in zip(self._free, self._each, strict=True)}
        self.symbols = [c.position for c in self._each]
        self.features = [c.feature for c in self._each]
        self.log_prior = ex.total(c.log_prior for c in self._each) + self.bind([space.penalty])[0]
        self.start = np.array([c.inverse(p.median) for p, c in zip(self._free, self._each, strict=True)], dtype=float)

    def bind(self, outputs: Sequence[Expr]) -> list[Expr]:
        return ex.substitute(outputs, self._values)

    def evaluate(self, outputs: Sequence[Expr], positions: Array) -> Array:
        values = ex.Evaluator(outputs)({u.payload: positions[:, i] for i, u in enumerate(self.symbols)})
        return np.array([np.broadcast_to(x, len(positions)) for x in values]).reshape(-1, len(positions)).T

    def draws(self, positions: Array) -> Draws:
        values = self.evaluate([ex.constant(self._values[parameter.name]) for parameter in self._parameters], positions)
        return {parameter.name: values[:, i] for i, parameter in enumerate(self._parameters)}

    def positions(self, draws: Draws, size: int) -> Array:
        columns = [c.inverse(draws[p.name]) for p, c in zip(self._free, self._each, strict=True)]
        return np.ascontiguousarray(np.reshape(columns, (-1, size)).T)


@dataclass(frozen=True)
class Scores:
    """Log predictive densities given the parameters and all other observations, with the states integrated out."""

    by_year: Array  # draw × year, for the main table
    by_cell: Array  # draw × year × channel, for the other tables
    log_likelihood: Array


@dataclass(frozen=True)
class Sampled:
    """Draws, chain after chain."""

    method: str
    chains: int
    draws: Draws
    states: Array  # draw × year × state
    stats: Draws
    whole_animals: bool = False
    scores: Scores | None = None
    check: Mapping[str, Any] = field(default_factory=dict)  # of the approximation, if there is one
