"""From standard normals to the hidden states. Given the common year effects, each site walks and is guided alone."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.inputs import is_year
from bayesdemog.description.priors import REAL, medians, parse_parameter
from bayesdemog.engines.coordinates import Coordinates, own_value
from bayesdemog.engines.gaussian.linearised import linearise
from bayesdemog.engines.joint_space import JointPart, JointSpace
from bayesdemog.engines.nuts.sampler import Sampler
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.expression import Array
from bayesdemog.problem.problem import Problem
from bayesdemog.progress import Clock
from bayesdemog.pymc_form import guide as guided
from bayesdemog.pymc_form.observed import with_room

_PILOT_DRAWS = 200
_LARGEST = 300.0  # of a state that an extreme prior draw has run away with


def _in_the_step(space: StateSpace) -> set[str]:
    """The symbols that the states depend on."""
    step, first = space.transition, [*space.initial_mean, *space.initial_covariance.values()]
    return set(ex.symbols_in([*step.mean, *step.covariance.values(), *first]))


class Walker:
    """The kernels' walk through the years, from a vector of the free parameters' values and then the noise."""

    def __init__(self, space: StateSpace, is_guided: bool) -> None:
        pilot = Sampler(JointSpace.of(space.within_years()), 2, 1, Clock(np.inf), np.random.default_rng(0), {})
        if is_guided:  # a short run places the trajectory that the guide is linearised around
            pilot.find_start(lambda _: None)
            pilot.warm_up(_PILOT_DRAWS, lambda _: None)
        (linear,) = pilot.approximation.parts
        coordinates = Coordinates(space, own_value)
        system = linearise(linear.space, coordinates)
        self.guide = guided.Guide.of(guided.true_dynamics(space, coordinates), system, linear.reference)
        self.shape = space.guess.shape
        stepping = _in_the_step(space)
        self._acting = np.append([x.name in stepping for x in space.free], np.ones(space.guess.size)).astype(bool)
        self._threads: dict[int, tuple[guided.Guide, dict[bool, bytes], Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_threads": {}}

    def _walk(self, vector: Array, is_guided: bool) -> tuple[guided.Guide, Any]:
        """Each chain has its own workspace. Its last walk serves the trajectory after the guide, and both gradients."""
        guide, last, path = self._threads.get(threading.get_ident()) or (self.guide.fresh(), {}, None)
        if (given := (vector if is_guided else vector[self._acting]).tobytes()) != last.get(is_guided):
            path = guided.walk(guide, vector, is_guided)
            plain = np.append(vector[: len(vector) - path.innovations.size], path.innovations)[self._acting]
            self._threads[threading.get_ident()] = guide, {False: plain.tobytes(), is_guided: given}, path
        return guide, path

    def _back(
        self, vector: Array, is_guided: bool, by_states: Array, by_innovations: Array, by_jacobian: float
    ) -> Array:
        guide, path = self._walk(vector, is_guided)
        guide.dynamics.tape.adjoints.fill(0.0)
        return guided.walk_back(guide, path, is_guided, by_states, by_innovations, by_jacobian)

    def states(self, vector: Array) -> Array:
        return np.fmin(np.fmax(self._walk(vector, False)[1].states.ravel(), -_LARGEST), _LARGEST)

    def pull_states(self, vector: Array, cotangent: Array) -> Array:
        return self._back(vector, False, cotangent.reshape(self.shape), np.zeros(self.shape), 0.0)

    def innovations(self, vector: Array) -> Array:
        """And last, the log Jacobian."""
        path = self._walk(vector, True)[1]
        return np.append(path.innovations, path.log_jacobian)

    def pull_innovations(self, vector: Array, cotangent: Array) -> Array:
        return self._back(vector, True, np.zeros(self.shape), cotangent[:-1].reshape(self.shape), cotangent[-1])

    def unguided(self, vector: Array) -> Array:
        """The inverse of `innovations`, a year at a time: each year's shift follows from the years before."""
        position, count = vector.copy(), len(vector) - int(np.prod(self.shape))
        noise, wanted = position[count:].reshape(self.shape), vector[count:].reshape(self.shape)
        for t in range(len(noise)):
            guide, path = self._walk(position, True)
            noise[t] = guide.root(t).T @ wanted[t] - path.shift[t]
        return noise.ravel()


def _with_effects_as_parameters(problem: Problem, part: JointPart) -> StateSpace:
    """They come last, each with all its years. Their priors serve only the short run that places the guide."""
    space, years = part.space, range(part.space.years)
    parameters, yearly = list(space.parameters), {}
    for k, gain in part.gains.items():
        effect = problem.joint.common[k]
        sd = ex.evaluate(gain * ex.sqrt(effect.variance), medians(problem.parameters))
        prior, name = {"mean": 0, "sd": float(np.ravel(sd)[0]) or 1.0}, effect.symbol.payload
        parameters += [parse_parameter(f"{name} {t}", prior, REAL, name) for t in years]
        yearly[name] = ex.total(is_year(t) * x.symbol for t, x in enumerate(parameters[-len(years) :]))
    columns = {is_year(t).payload: 1.0 * (np.array(years) == t) for t in years if yearly}
    mean = ex.substitute(space.transition.mean, yearly)
    variances = ex.substitute(list(space.transition.covariance.values()), yearly)
    return replace(
        space,
        parameters=parameters,
        transition=replace(
            space.transition, mean=mean, covariance=dict(zip(space.transition.covariance, variances, strict=True))
        ),
        terms=[term.given(yearly) for term in space.terms],
        columns={**space.columns, **columns},
        year=space.year.given(yearly) if space.year else None,
        margins=ex.substitute(space.margins, yearly),
    )


def _runs(start: int, lengths: Sequence[int]) -> list[Array]:
    return np.split(start + np.arange(sum(lengths)), np.cumsum(lengths)[:-1])


class JointWalker:
    """As `Walker`, for the states of a `JointSpace`.

    Its vector has the free parameters, the common effects, those effects on each part's scale, and then the noise.
    """

    def __init__(self, problem: Problem, is_guided: bool) -> None:
        joint, names = problem.joint, {parameter.name: i for i, parameter in enumerate(problem.free)}
        widths, years = [part.space.guess.shape[1] for part in joint.parts], joint.years
        self.shape, self.is_guided = (years, sum(widths)), is_guided and sum(widths) > 0
        common, *scaled = _runs(len(names), [years * len(x) for x in (joint.common, *(x.gains for x in joint.parts))])
        self._common, self._count = (
            common.reshape(len(joint.common), years).T,
            len(names) + len(common) + sum(map(len, scaled)),
        )
        self.acting = {part.names.get(name, name) for part in joint.parts for name in _in_the_step(part.space)}
        noise = self._count + np.arange(years * sum(widths)).reshape(self.shape)
        self._parts: list[tuple[Walker, Array, Array]] = []  # with its places in the vector, and its columns
        for part, effects, columns in zip(joint.parts, scaled, _runs(0, widths), strict=True):
            if len(columns):
                own = np.array([names[part.names.get(x.name, x.name)] for x in part.space.free], dtype=int)
                walker = Walker(with_room(_with_effects_as_parameters(problem, part)), is_guided)
                self._parts.append((walker, np.concatenate([own, effects, noise[:, columns].ravel()]), columns))

    def _side_by_side(self, each: Sequence[Array]) -> Array:
        return np.hstack([np.zeros((self.shape[0], 0)), *(x.reshape(self.shape[0], -1) for x in each)])

    def _pulled(self, vector: Array, pull: Callable[[Walker, Array, Array], Array]) -> Array:
        slopes = np.zeros(len(vector))
        for walker, places, columns in self._parts:
            slopes[places] += pull(walker, vector[places], columns)
        return slopes

    def states(self, vector: Array) -> Array:
        each = [walker.states(vector[places]) for walker, places, _ in self._parts]
        return np.hstack([self._side_by_side(each), vector[self._common]]).ravel()

    def pull_states(self, vector: Array, cotangent: Array) -> Array:
        by_year = cotangent.reshape(self.shape[0], -1)
        slopes = self._pulled(vector, lambda walker, own, columns: walker.pull_states(own, by_year[:, columns].ravel()))
        slopes[self._common] += by_year[:, self.shape[1] :]
        return slopes

    def innovations(self, vector: Array) -> Array:
        each = [walker.innovations(vector[places]) for walker, places, _ in self._parts]
        return np.append(self._side_by_side([x[:-1] for x in each]), sum(x[-1] for x in each))

    def pull_innovations(self, vector: Array, cotangent: Array) -> Array:
        by_year, last = cotangent[:-1].reshape(self.shape), cotangent[-1]
        return self._pulled(
            vector, lambda walker, own, columns: walker.pull_innovations(own, np.append(by_year[:, columns], last))
        )

    def unguided(self, vector: Array) -> Array:
        return self._side_by_side([walker.unguided(vector[places]) for walker, places, _ in self._parts]).ravel()
