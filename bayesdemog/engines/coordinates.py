"""Parameters as numbers that a sampler can move freely."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np
from scipy import special

from bayesdemog import expression as ex
from bayesdemog.description.priors import SCALE, Draws, Parameter, medians
from bayesdemog.engines.state_space import Ridge, StateSpace, YearEffect
from bayesdemog.expression import ZERO, Array, Expr

_UNITS = 12  # of a bounded sd: it starts to be linear at a twenty-fourth of its range


@dataclass(frozen=True)
class Coordinate:
    """A parameter as a function of a number that the sampler moves freely."""

    position: Expr
    value: Expr
    log_prior: Expr  # of the position
    feature: Expr  # the scale on which hidden states respond to it most nearly linearly
    inverse: Callable[[Any], Any]


def _inverse_softplus(x: Any) -> Any:
    return x + np.log(-np.expm1(-x))


def coordinate(parameter: Parameter) -> Coordinate:
    prior, u = parameter.prior, ex.symbol(f"position of {parameter.name}")
    assert prior is not None
    (lower, upper), middle = prior.bounds, parameter.median
    inverse: Callable[[Any], Any]
    if prior.family == "ArcsinhUniform":  # moved on the scale on which it is flat
        unit = prior.arguments["scale"]
        start, end = np.arcsinh([lower / unit, upper / unit]).tolist()
        flat = start + (end - start) * ex.expit(u)
        value = unit * (ex.exp(flat) - ex.exp(-flat)) / 2
        inverse = lambda x: special.logit((np.arcsinh(x / unit) - start) / (end - start))  # noqa: E731
    elif parameter.support is SCALE and upper < inf:  # linear over most of its range, for the reason below
        value = lower + (upper - lower) * (2 * ex.expit(ex.softplus(u) / _UNITS) - 1)
        inverse = lambda x: _inverse_softplus(2 * _UNITS * np.arctanh((x - lower) / (upper - lower)))  # noqa: E731
    elif lower > -inf and upper < inf:
        width = upper - lower
        value, inverse = lower + width * ex.expit(u), lambda x: special.logit((x - lower) / width)
    elif parameter.support is SCALE:
        # Linear for large values: the wall that exp would raise there causes divergences.
        unit = (middle - lower) / 4
        value = lower + unit * ex.softplus(u)
        inverse = lambda x: _inverse_softplus((x - lower) / unit)  # noqa: E731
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
    return Coordinate(u, value, log_prior, u if _is_rate(parameter) else value, inverse)


def _is_rate(parameter: Parameter) -> bool:
    return (
        parameter.name.startswith(("rate[", "yearly_rate["))
        and parameter.prior is not None
        and parameter.prior.family != "ArcsinhUniform"
        and parameter.prior.bounds[0] >= 0
    )


def own_value(parameter: Parameter) -> Coordinate:
    """The parameter as its own position, with the feature of `coordinate` and no prior: PyMC supplies that."""
    assert parameter.prior is not None
    (lower, upper), x = parameter.prior.bounds, ex.symbol(f"position of {parameter.name}")
    link = ex.logit((x - lower) / (upper - lower)) if upper < inf else ex.log(x - lower)
    return Coordinate(x, x, ZERO, link if _is_rate(parameter) else x, np.asarray)


class Coordinates:
    """The free parameters of a model and then each year of its year effects, to and from the sampler's positions.

    `measured` (2 × year effect × year) is the slope and precision, at zero, of the data's log likelihood by each.
    Without it the effects are their own positions, and have no prior. `ridges` take the place of the space's own.
    """

    def __init__(
        self,
        space: StateSpace,
        each: Callable[[Parameter], Coordinate] = coordinate,
        measured: Array | None = None,
        ridges: Sequence[Ridge] = (),
    ) -> None:
        self._parameters, self._free = space.parameters, space.free
        self._each = [each(parameter) for parameter in self._free]
        self._values: dict[str, ex.Term] = {parameter.name: parameter.median for parameter in space.parameters}
        self._values |= {parameter.name: c.value for parameter, c in zip(self._free, self._each, strict=True)}
        self.symbols, names = [c.position for c in self._each], [parameter.name for parameter in self._free]
        self.features = [c.feature for c in self._each]
        self.log_prior = ex.total(c.log_prior for c in self._each)
        self._straightened: dict[str, Expr] = {}  # positions, as formulas of the parameters
        distances: list[str] = []  # the parameters whose position is a distance from a ridge
        for ridge in ridges or ([space.ridge] if space.ridge else []):
            first, *others = ridge.fecundities
            across = {first: ex.log(ridge.output) / ridge.width}
            across |= {name: ex.log(ex.symbol(name) / ex.symbol(first)) for name in others}
            for name, feature in zip(across, self.bind(list(across.values())), strict=True):
                at = names.index(name)
                self.features[at] = self.symbols[at] if each is coordinate else feature
            if each is coordinate:
                self._straightened |= across
                distances.append(first)
                self._straighten(ridge, [self.symbols[names.index(name)] for name in across])
        self.features += self.bind(
            [*space.stable_logs.values(), *([space.ridge.width, ex.log(space.ridge.output)] if space.ridge else [])]
        )
        self.log_prior += self.bind([space.penalty])[0]
        self.yearly = [ex.symbol(f"position of {effect.symbol.payload}") for effect in space.year_effects]
        self.effects, self._years, self.yearly_log_prior = self.yearly, space.years, ZERO
        self.columns: dict[str, Array] = {}
        if measured is not None:
            self._standardise(space.year_effects, measured)
        self._values |= {effect.symbol.payload: z for effect, z in zip(space.year_effects, self.effects, strict=True)}
        on_the_ridge = np.isin(names, distances)
        self.start = self._calm(np.where(on_the_ridge, 0, self.positions(medians(self._parameters), 1)))[0]

    def _standardise(self, effects: Sequence[YearEffect], measured: Array) -> None:
        """Each position is an effect's distance, in sds, from what the year after and its own data lead to expect.

        That is the non-centred form where the data are weak and the centred one where they are strong, so there is no
        funnel in either case. The series is taken backwards, the way that `carried_back` runs.
        """
        self.effects, self.columns = [], {ex.EVERY_YEAR.payload: np.ones(self._years)}
        for i, (effect, u) in enumerate(zip(effects, self.yearly, strict=True)):
            variance, rho, columns = effect.backwards(self._years)
            self.columns |= columns | {
                f"slope by effect {i}": measured[0, i],
                f"precision of effect {i}": measured[1, i],
            }
            slope, precision = ex.symbol(f"slope by effect {i}"), ex.symbol(f"precision of effect {i}")
            variance, rho = self.bind([variance, rho])
            sd, shrunk = ex.sqrt(variance), 1 / (1 + precision * variance)
            z = ex.carried_back(shrunk * variance * slope + sd * ex.sqrt(shrunk) * u, shrunk * rho)
            innovation = sd * shrunk * (slope - precision * rho * ex.next_year(z)) + ex.sqrt(shrunk) * u
            self.yearly_log_prior += (ex.log(shrunk) - ex.square(innovation)) / 2
            self.effects.append(z)

    @property
    def yearly_share_of_prior(self) -> Expr:
        """Its sum over the years is the log prior of a position."""
        return self.log_prior / self._years * ex.EVERY_YEAR + self.yearly_log_prior

    def _calm(self, positions: Array) -> Array:
        return np.pad(positions, ((0, 0), (0, len(self.yearly) * self._years)))

    def _by_year(self, outputs: Sequence[Expr], positions: Array) -> list[Array]:
        count = len(self.symbols)
        values = {u.payload: positions[:, [i]] for i, u in enumerate(self.symbols)} | self.columns
        yearly = positions[:, count:].reshape(len(positions), len(self.yearly), self._years)
        values |= {u.payload: yearly[:, i] for i, u in enumerate(self.yearly)}
        return [np.broadcast_to(x, (len(positions), self._years)) for x in ex.Evaluator(outputs)(values)]

    def values(self, positions: Array) -> Array:
        """The positions of the same draws under `own_value`."""
        free = self.evaluate([ex.constant(self._values[parameter.name]) for parameter in self._free], positions)
        return np.ascontiguousarray(np.hstack([free, *self._by_year(self.effects, positions)]))

    def features_at(self, positions: Array) -> Array:
        """Those of the parameters, then every year of each year effect."""
        return np.hstack([self.evaluate(self.features, positions), *self._by_year(self.effects, positions)])

    def log_priors(self, positions: Array) -> Array:
        yearly = self._by_year([self.yearly_log_prior], positions)[0].sum(axis=1)
        return self.evaluate([self.log_prior], positions)[:, 0] + yearly

    def _straighten(self, ridge: Ridge, symbols: Sequence[Expr]) -> None:
        """The first fecundity's position becomes the distance from the ridge, and each other's its log ratio."""
        ratios = dict(zip((u.payload for u in symbols), [ZERO, *symbols[1:]], strict=True))
        output, width = ex.substitute(self.bind([ridge.output, ridge.width]), ratios)
        moved = {name: ratio + width * symbols[0] - ex.log(output) for name, ratio in ratios.items()}
        *values, log_prior = ex.substitute([*map(ex.constant, self._values.values()), self.log_prior], moved)
        self._values, self.log_prior = dict(zip(self._values, values, strict=True)), log_prior + ex.log(width)

    def bind(self, outputs: Sequence[Expr]) -> list[Expr]:
        return ex.substitute(outputs, self._values)

    def evaluate(self, outputs: Sequence[Expr], positions: Array) -> Array:
        values = ex.Evaluator(outputs)({u.payload: positions[:, i] for i, u in enumerate(self.symbols)})
        return np.array([np.broadcast_to(x, len(positions)) for x in values]).reshape(len(outputs), len(positions)).T

    def draws(self, positions: Array) -> Draws:
        values = self.evaluate([ex.constant(self._values[parameter.name]) for parameter in self._parameters], positions)
        return {parameter.name: values[:, i] for i, parameter in enumerate(self._parameters)}

    def dispersed(self, rng: np.random.Generator, pairs: int, tail: float = 0.05) -> Array:
        """Starting positions out in the priors' tails, in opposite pairs."""
        sides = rng.random((pairs, len(self._free))) < 0.5
        levels = np.where(np.stack([sides, ~sides], axis=1).reshape(2 * pairs, -1), tail, 1 - tail)
        draws = {p.name: p.prior.quantile(levels[:, i]) for i, p in enumerate(self._free) if p.prior}
        return self._calm(self.positions(draws, 2 * pairs))

    def positions(self, draws: Draws, size: int) -> Array:
        """Of the parameters alone."""
        known = medians(self._parameters) | draws
        columns = [
            ex.evaluate(self._straightened[p.name], known) if p.name in self._straightened else c.inverse(draws[p.name])
            for p, c in zip(self._free, self._each, strict=True)
        ]
        return np.ascontiguousarray(np.reshape(columns, (len(columns), size)).T)
