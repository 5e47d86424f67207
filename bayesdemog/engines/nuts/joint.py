"""The approximate posterior of several sites. Each has its own Kalman filter, so the cost is linear in their number.

The sampler moves the common year effects, and each pooled value's distance, in sds, from what the common value and the
site's own data lead to expect. That is the non-centred form where sites hardly differ and the centred one where they
differ greatly, so there is no funnel in either case.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.priors import REAL, Draws, parse_parameter
from bayesdemog.description.transition import Transition
from bayesdemog.engines.coordinates import Coordinates, own_value
from bayesdemog.engines.joint_space import JointPart, JointSpace
from bayesdemog.engines.nuts.approximation import CLIMBS, Approximation, Proposal, Start
from bayesdemog.engines.nuts.target import PartMap, positions_of_parts
from bayesdemog.engines.state_space import Ridge, StateSpace, YearEffect
from bayesdemog.expression import ZERO, Array, Expr

_STEP = 0.01
_ROUNDS = 8  # of a climb, between two measurements


def _filtered(part: JointPart, common: Sequence[YearEffect]) -> StateSpace:
    """Its position holds the values of its parameters, its own spanned factors, and the common effects."""
    given = part.space.given_spanned_factors()
    effects = [*given.year_effects, *(common[k] for k in part.gains)]
    return replace(given, year_effects=effects, penalty=ZERO)


def _geometric_mean(formulas: Sequence[Expr]) -> Expr:
    distinct = list(dict.fromkeys(formulas))
    return ex.exp(ex.total(map(ex.log, distinct)) / len(distinct))


def _ridges(joint: JointSpace, values: dict[str, Expr]) -> list[Ridge]:
    """Each site has a ridge of its own for its own fecundities. Common ones share that of the mean site."""
    grouped: dict[tuple[str, ...], list[Sequence[Expr]]] = {}
    for part in joint.parts:
        if ridge := part.space.ridge:
            names = [part.names.get(name, name) for name in ridge.fecundities]
            moved = tuple(joint.pooled[name].common.name if name in joint.pooled else name for name in names)
            formulas = ex.substitute(part.in_the_whole([ridge.output, ridge.width]), values)
            grouped.setdefault(moved, []).append(formulas)
    if sum(map(len, grouped)) > len({name for moved in grouped for name in moved}):  # some are own and some common
        return []
    return [Ridge(moved, *map(_geometric_mean, zip(*each, strict=True))) for moved, each in grouped.items()]


def _at_zero(slope: Array, precision: Array, value: Array) -> Array:
    """The slope there, and the precision, of a parabola with that slope at `value`."""
    precision = np.maximum(precision, 0)
    return np.nan_to_num([slope + precision * value, precision], posinf=0, neginf=0)


def _one_at_a_time(curvature: Array, variance: float) -> Array:
    """What the data say of each year's effect while the others are unknown, with that prior variance.

    Counts tell the sum of neighbouring years better than each, so this can be far below the diagonal of `curvature`.
    """
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature + curvature.T, posinf=0, neginf=0) / 2)
    kept = vectors**2 @ (1 / (1 + variance * np.maximum(values, 0)))
    return (1 / kept - 1) / max(variance, 1e-300)


class JointApproximation(Proposal):
    def __init__(self, joint: JointSpace) -> None:
        self.joint = joint
        self._parts = [
            Approximation(_filtered(part, joint.common), each=own_value, spanned=part.space.spanned_factors)
            for part in joint.parts
        ]
        self._effects = list(joint.common)
        self._gains: list[list[tuple[int, Expr]]] = []  # by part, each of its effects: which of the whole's, and a gain
        for k, (part, own) in enumerate(zip(joint.parts, self._parts, strict=True)):
            spanned = own.space.year_effects[: len(own.spanned)]
            self._gains.append([*((len(self._effects) + i, ex.ONE) for i in range(len(spanned))), *part.gains.items()])
            self._effects += [
                YearEffect(
                    ex.symbol(f"{x.symbol.payload} of part {k}"), *part.in_the_whole([x.variance, x.autocorrelation])
                )
                for x in spanned
            ]
        self._standardise(dict.fromkeys(joint.pooled, np.zeros(2)), np.zeros((2, len(self._effects), joint.years)))

    @property
    def parts(self) -> Sequence[Approximation]:
        return self._parts

    def _standardise(self, by_deviation: dict[str, Array], by_effect: Array) -> None:
        """Sets the coordinates, from the slope and precision of the data's log likelihood by each of those."""
        joint, standard, priors = self.joint, [], []
        self._deviations: dict[str, Expr] = {}
        for name, pooled in joint.pooled.items():
            standard.append(parse_parameter(f"distance of {name}", {"mean": 0, "sd": 1}, REAL, name))
            (slope, precision), sd, u = by_deviation[name].tolist(), pooled.sd.symbol, standard[-1].symbol
            shrunk = 1 / (1 + precision * ex.square(sd))
            innovation = sd * shrunk * slope + ex.sqrt(shrunk) * u
            self._deviations[name] = sd * innovation
            priors.append((ex.log(shrunk) - ex.square(innovation) + ex.square(u)) / 2)  # in place of u's own
        self._values = values = {name: joint.pooled[name].value(x) for name, x in self._deviations.items()}
        priors += dict.fromkeys(part.in_the_whole([part.space.penalty])[0] for part in joint.parts)
        self.space = StateSpace(
            [*joint.parameters, *standard], Transition([], {}), [], [], [], np.zeros((joint.years, 0)),
            penalty=ex.substitute([ex.total(priors)], values)[0],
            year_effects=[
                YearEffect(x.symbol, *ex.substitute([x.variance, x.autocorrelation], values)) for x in self._effects
            ],
        )  # fmt: skip
        self.coordinates = coordinates = Coordinates(self.space, measured=by_effect, ridges=_ridges(joint, values))
        inputs = [
            (
                [ex.symbol(part.names.get(parameter.name, parameter.name)) for parameter in own.space.free],
                [gain * self._effects[e].symbol for e, gain in gains_here],
            )
            for part, own, gains_here in zip(joint.parts, self._parts, self._gains, strict=True)
        ]
        bound = iter(self._bound([x for part in inputs for formulas in part for x in formulas]))
        inputs = [([next(bound) for _ in single], [next(bound) for _ in yearly]) for single, yearly in inputs]
        self.part_map = PartMap.of(coordinates, joint.years, inputs, coordinates.yearly_share_of_prior)

    def _bound(self, formulas: Sequence[Expr]) -> list[Expr]:
        return self.coordinates.bind(ex.substitute(formulas, self._values))

    def positions_of_parts(self, positions: Array) -> list[Array]:
        values = np.array([positions_of_parts(self.part_map, x) for x in np.ascontiguousarray(positions)])
        return [np.ascontiguousarray(x) for x in np.split(values, self.part_map.starts[1:-1], axis=1)]

    @property
    def corrected_numbers(self) -> int:
        """The year effects too: an error that goes with a common one adds up over the sites."""
        return max(len(part.coordinates.start) for part in self._parts)

    def draws(self, positions: Array) -> Draws:
        names = [*(parameter.name for parameter in self.joint.parameters), *self.joint.pooled]
        values = self.coordinates.evaluate(self._bound(list(map(ex.symbol, names))), positions)
        return dict(zip(names, values.T, strict=True))

    def states(self, positions: Array, filtered: Array) -> Array:
        each = zip(self._parts, self.positions_of_parts(positions), self.split(filtered), strict=True)
        common = self.effects_at(positions)[:, :, : len(self.joint.common)]
        return np.concatenate([*(part.states(own, drawn) for part, own, drawn in each), common], axis=2)

    def trajectories(self, positions: Array) -> Array:
        each = zip(self._parts, self.positions_of_parts(positions), strict=True)
        return np.concatenate([part.trajectories(own) for part, own in each], axis=2)

    def follow(self, drawn: Draws) -> None:
        each = zip(self._parts, self.positions_of_parts(drawn["position"]), self.split(drawn["mean"]), strict=True)
        for k, (part, own, mean) in enumerate(each):
            part.follow({"position": own, "mean": mean, "converged": drawn["converged"][:, [k]]})

    def _measured_at(self, position: Array) -> tuple[dict[str, Array], Array]:
        joint, years, at = self.joint, self.joint.years, position[None]
        deviations = self.coordinates.evaluate(self._bound(list(self._deviations.values())), at)[0]
        deviation, draws = dict(zip(self._deviations, deviations, strict=True)), self.draws(at)
        by_deviation = dict.fromkeys(joint.pooled, np.zeros(2))
        slopes, curvatures = np.zeros((len(self._effects), years)), np.zeros((len(self._effects), years, years))
        for part, own, gains_here, (x,) in zip(
            joint.parts, self._parts, self._gains, self.positions_of_parts(at), strict=True
        ):
            names = [part.names.get(parameter.name, parameter.name) for parameter in own.space.free]
            density, units = own.density(), np.eye(len(x))
            height, gradient = density(x)
            for i, name in ((i, name) for i, name in enumerate(names) if name in joint.pooled):
                moved = {"d": deviation[name] + np.array([-_STEP, _STEP])}
                values = ex.evaluate(joint.pooled[name].value(ex.symbol("d")), draws | moved)
                below, above = (density(x + (value - x[i]) * units[i])[0] for value in values)
                slope, precision = (above - below) / (2 * _STEP), (2 * height - above - below) / _STEP**2
                by_deviation[name] = by_deviation[name] + _at_zero(
                    np.array(slope), np.array(precision), deviation[name]
                )
            for j, (e, gain) in enumerate(gains_here):
                size, places = np.ravel(ex.evaluate(gain, draws))[0], len(names) + j * years + np.arange(years)
                slopes[e] += size * gradient[places]
                curvatures[e] += [
                    size**2 * (gradient - density(x + _STEP * units[i])[1])[places] / _STEP for i in places
                ]
        variances = [np.ravel(ex.evaluate(effect.variance, draws))[0] for effect in self._effects]
        precisions = np.reshape(list(map(_one_at_a_time, curvatures, variances)), slopes.shape)
        return by_deviation, _at_zero(slopes, precisions, self.effects_at(at)[0].T)

    def recentred(self, position: Array) -> Array | None:
        """With coordinates that suit that place. It then has no distances, nearly."""
        for part, own in zip(self._parts, self.parts_at(position), strict=True):
            part.allow_for_curvature(own)
        if not (self._effects or self._deviations):
            return None
        self._standardise(*self._measured_at(position))
        return np.where(np.arange(len(position)) < len(self.joint.free), position, 0)

    def started(
        self, held: Array, rng: np.random.Generator, stop: Callable[[], bool], advance: Callable[[int], object]
    ) -> Start:
        position = self.coordinates.start.copy()
        for climbs in range(CLIMBS):
            if climbs and (recentred := self.recentred(position)) is not None:
                position = recentred
            height = self.climb(position, np.arange(len(position)), stop, _ROUNDS)
            advance(1)
        return Start(self, position, height, [])
