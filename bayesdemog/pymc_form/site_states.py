"""The hidden states of several sites in PyMC. Given the common year effects, each site walks and is guided alone."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.inputs import is_year
from bayesdemog.description.priors import REAL, medians, parse_parameter
from bayesdemog.engines.joint_space import JointPart
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.expression import Array
from bayesdemog.inference.sites_problem import SitesProblem
from bayesdemog.pymc_form.observed import with_room
from bayesdemog.pymc_form.states import Walker, Walks


def _with_effects_as_parameters(problem: SitesProblem, part: JointPart) -> StateSpace:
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


class SitesWalker(Walks):
    """As `Walker`, for the states of a `JointSpace`.

    Its vector has the free parameters, the common effects, those effects on each part's scale, and then the noise.
    """

    def __init__(self, problem: SitesProblem, is_guided: bool) -> None:
        joint, names = problem.joint, {parameter.name: i for i, parameter in enumerate(problem.free)}
        widths, years = [part.space.guess.shape[1] for part in joint.parts], joint.years
        self.shape, self.is_guided = (years, sum(widths)), is_guided and sum(widths) > 0
        common, *scaled = _runs(len(names), [years * len(x) for x in (joint.common, *(x.gains for x in joint.parts))])
        self._common, self._count = common.reshape(-1, years).T, len(names) + len(common) + sum(map(len, scaled))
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
