"""The draws as each filter sees them. Given the parameters and any common year effects, the parts are independent."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.priors import REAL, Draws, medians, parse_parameter, take
from bayesdemog.engines.joint_space import JointPart
from bayesdemog.engines.state_space import StateSpace, YearEffect
from bayesdemog.expression import Array, Expr
from bayesdemog.inference.posterior import Posterior
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.problem.problem import Problem

_LEAST_VARIANCE = 1e-24
_NO_ANIMALS = np.log(1e-6)  # the least that a lognormal step expects


@dataclass(frozen=True)
class Part:
    """One population, one of several sites, or the tables that name no site."""

    site: str
    dynamics: Dynamics
    space: StateSpace  # its formulas may hold the symbols of the common effects
    names: Mapping[str, str]  # of its parameters in the whole, where they differ
    of_the_whole: Draws
    states: Array  # draw × year × state, without the common effects
    common: dict[YearEffect, Array]  # draw × year, each on this part's scale

    @property
    def draws(self) -> Draws:
        """Of its parameters."""
        names = {x.name: self.names.get(x.name, x.name) for x in self.space.parameters}
        known = {own: self.of_the_whole[name] for own, name in names.items() if name in self.of_the_whole}
        return {name: np.resize(x, len(self.states)) for name, x in medians(self.space.parameters).items()} | known

    def some(self, rows: Array) -> "Part":
        common = {effect: x[rows] for effect, x in self.common.items()}
        return replace(self, of_the_whole=take(self.of_the_whole, rows), states=self.states[rows], common=common)

    def at(self, formulas: list[Expr]) -> list[Array]:
        """Each formula by draw × year."""
        columns = {**self.space.columns, **{effect.symbol.payload: x for effect, x in self.common.items()}}
        return replace(self.space, columns=columns).at(formulas, self.draws, self.states)

    @cached_property
    def filtered(self) -> StateSpace:
        """What a filter integrates out. A first stage's quantities differ between draws, as parameters do."""
        held = [name for name, x in self.dynamics.held.items() if np.ptp(x) > 0]
        varying = {name: parse_parameter(name, {"mean": 0, "sd": 1}, REAL, name) for name in held}
        given = self.space.given_spanned_factors()
        parameters = [varying.get(x.name, x) for x in given.parameters]
        return replace(given, parameters=parameters, year_effects=[*given.year_effects, *self.common])

    def for_filter(self) -> tuple[Array, Array]:
        """The draws' positions in `filtered`, and their trajectories, at which the smoother starts."""
        states, spanned = self.states, self.space.spanned_factors
        draws = self.draws
        given = [*(draws[x.name] for x in self.filtered.free), *(states[:, :, i] for i in spanned)]
        positions = np.column_stack([np.zeros((len(states), 0)), *given, *self.common.values()])
        starts = np.delete(_with_floor(self.space, states, -1.0), spanned, axis=2)
        return np.ascontiguousarray(positions), np.ascontiguousarray(starts)


def _with_floor(space: StateSpace, states: Array, least_log: float) -> Array:
    return np.maximum(states, np.where(np.arange(states.shape[2], 0, -1) <= space.log_counts, least_log, -np.inf))


def _column(formula: Expr, draws: Draws) -> Array:
    return np.reshape(ex.evaluate(formula, draws), (-1, 1))


def _part(problem: Problem, k: int, part: JointPart, draws: Draws, states: Array, common: Sequence[Array]) -> Part:
    site, dynamics = list(problem.parts.items())[k]
    effects = {problem.joint.common[e]: _column(gain, draws) * common[e] for e, gain in part.gains.items()}
    known = {x.name: draws[x.name] for x in problem.parameters if x.name in draws}
    return Part(site, dynamics, part.space, part.names, known, _with_floor(part.space, states, _NO_ANIMALS), effects)


def sampled_parts(problem: Problem, draws: Draws, states: Array) -> list[Part]:
    """From the states as the sampler has them."""
    *each, common = problem.joint.split(states)
    effects = list(np.moveaxis(common, 2, 0))
    return [_part(problem, k, part, draws, each[k], effects) for k, part in enumerate(problem.joint.parts)]


def _each(posterior: Posterior, common: list[Array]) -> Iterator[Part]:
    problem, draws = posterior.problem, posterior.draws
    for k, (site, part) in enumerate(zip(problem.parts, problem.joint.parts, strict=True)):
        if not part.space.guess.size:
            yield _part(problem, k, part, draws, np.zeros((posterior.size, len(problem.years), 0)), common)
            continue
        found = _part(problem, k, part, draws, problem.sites[site].states(problem.draws_at(site, draws)), common)
        for noise, effect in zip(problem.noises, found.common.values(), strict=True):
            if noise.state is not None:
                found.states[:, :, noise.state] -= effect / _column(noise.unit, found.draws)
        yield found


def _standard_series(effect: YearEffect, draws: Draws, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """From the effect's prior, over its first year's sd."""
    variance, slope, columns = replace(effect, variance=ex.ONE).backwards(shape[1])
    known = {name: draws[name][:, None] for name in ex.symbols_in([effect.autocorrelation])} | columns
    variances, slopes = (np.broadcast_to(ex.evaluate(x, known), shape) for x in (variance, slope))
    series = np.sqrt(variances) * rng.standard_normal(shape)
    for t in range(shape[1] - 2, -1, -1):
        series[:, t] += slopes[:, t] * series[:, t + 1]
    return series


def common_effects(posterior: Posterior) -> list[Array]:
    """Each by draw × year. A fit keeps only their sum with each site's own noise, so they are drawn given those sums.

    A site's noise is a multiple of the common effect plus an independent series of the same autocorrelation. So the
    effect is normal around the precision-weighted mean. Tables that name no site show it directly, and it is kept.
    """
    whole, draws = posterior.problem, posterior.draws
    if not whole.noises:
        return []
    shape, effects = (posterior.size, len(whole.years)), whole.joint.common
    if whole.common:
        kept, gains = whole.common.states(whole.common_draws(draws)), whole.joint.parts[-1].gains
        return [kept[:, :, noise.state] / _column(gains[k], draws) for k, noise in enumerate(whole.noises)]
    precisions = [np.ones(shape) / np.maximum(_column(x.variance, draws), _LEAST_VARIANCE) for x in effects]
    sums = [np.zeros(shape) for _ in effects]
    for part, joint in zip(_each(posterior, [np.zeros(shape)] * len(effects)), whole.joint.parts, strict=True):
        step = part.space.transition
        for k, noise in enumerate(whole.noises):
            if noise.state is None:  # it goes straight into the step of ln N
                slopes = ex.derivatives(step.mean[:1], noise.common)
                mean, variance, slope = part.at([step.mean[0], step.covariance[0, 0], *slopes])
                shown = np.roll(part.states[:, :, 0], -1, axis=1) - mean
                slope = slope * (np.arange(shape[1]) < shape[1] - 1)
            else:
                variance, slope = part.at([part.space.initial_variance[noise.state], 1 / noise.unit])
                shown = part.states[:, :, noise.state]
            slope, variance = slope * _column(joint.gains[k], draws), np.maximum(variance, _LEAST_VARIANCE)
            precisions[k] += slope**2 / variance
            sums[k] += slope * shown / variance
    rng = posterior.rng("common effects")
    return [
        total / precision + _standard_series(effect, draws, shape, rng) / np.sqrt(precision)
        for effect, total, precision in zip(effects, sums, precisions, strict=True)
    ]


def parts(posterior: Posterior) -> Iterator[Part]:
    """One at a time, since each holds a copy of its states."""
    return _each(posterior, common_effects(posterior))
