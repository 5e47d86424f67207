"""A fit's draws as the free variables of `to_pymc`. PyMC would draw from its prior any that it did not find."""

import numpy as np
import xarray as xr

from bayesdemog import expression as ex
from bayesdemog.checks.filter_inputs import Part, common_effects, parts
from bayesdemog.description.priors import Draws
from bayesdemog.description.transition import Transition
from bayesdemog.engines.state_space import YearEffect
from bayesdemog.expression import ZERO, Array
from bayesdemog.inference.posterior import Posterior
from bayesdemog.problem.variables import by_chain, split_place
from bayesdemog.pymc_form import names

_SETTLED = 1e-7  # as a share of its sd: with less of its own, a state follows from those before it


class _Step:
    """x = m + C ε, solved for ε."""

    def __init__(self, transition: Transition) -> None:
        self.rows = transition.root()
        sds = [ex.sqrt(transition.covariance.get((i, i), ZERO)) for i in range(len(self.rows))]
        self._values = ex.Evaluator([*transition.mean, *sds, *(x for row in self.rows for x in row.values())])

    def solved(self, known: Draws, wanted: Array) -> tuple[Array, Array]:
        """ε and the x that it gives, which is the one `wanted` (draw × state) as far as the step allows."""
        values, size = self._values(known), len(self.rows)
        entries, noise, reached = iter(values[2 * size :]), np.zeros(wanted.shape), np.zeros(wanted.shape)
        for i, row in enumerate(self.rows):
            root = {j: next(entries) for j in row}
            own, mean = root.pop(i, 0.0), values[i] + sum(c * noise[:, j] for j, c in root.items())
            is_free = own > _SETTLED * values[size + i] + 1e-11
            noise[:, i] = np.where(is_free, (wanted[:, i] - mean) / np.where(is_free, own, 1), 0)
            reached[:, i] = mean + own * noise[:, i]
        return noise, reached


def _state_noise(part: Part) -> Array:
    space, draws, noise = part.space, part.draws, np.zeros(part.states.shape)
    first, later = _Step(Transition(space.initial_mean, space.initial_covariance)), _Step(space.transition)
    columns, reached = space.all_columns | {x.symbol.payload: y for x, y in part.common.items()}, part.states[:, 0]
    for t in range(space.years):
        known = draws | {name: x[..., max(t - 1, 0)] for name, x in columns.items()}
        known |= {x.payload: reached[:, i] for i, x in enumerate(space.transition.state)}
        noise[:, t], reached = (later if t else first).solved(known, part.states[:, t])
    return noise


def _common_noise(effect: YearEffect, series: Array, draws: Draws) -> Array:
    variance, slope, columns = effect.backwards(series.shape[1])
    known = {name: x[:, None] for name, x in draws.items() if x.ndim == 1} | columns
    following = np.pad(series[:, 1:], ((0, 0), (0, 1)))
    return (series - ex.evaluate(slope, known) * following) / np.sqrt(ex.evaluate(variance, known) + 1e-300)


def free_variables(posterior: Posterior) -> xr.Dataset:
    problem, draws, found = posterior.problem, posterior.draws, dict[str, tuple[tuple[str, ...], Array]]()
    for parameter in problem.joint.free:
        name, values = names.plain_name(*split_place(parameter.name, problem.data.sites)), draws[parameter.name]
        is_stretched = parameter.prior and parameter.prior.stretched
        found[names.beta_name(name) if is_stretched else name] = (), (values + 1) / 2 if is_stretched else values
    with np.errstate(all="ignore"):
        found[names.STATE_NOISE] = ("year", "state"), np.concatenate(list(map(_state_noise, parts(posterior))), axis=2)
    for common, rows in problem.named.families.items():
        each = [ex.evaluate(problem.named.pooled[row].standardised(ex.symbol(row)), draws) for row in rows.values()]
        found[names.deviation_name(common)] = (names.deviation_dimension(problem, common),), np.column_stack(each)
    if effects := [_common_noise(*x, draws) for x in zip(problem.joint.common, common_effects(posterior), strict=True)]:
        found[names.COMMON_NOISE] = ("year", "common_factor"), np.stack(effects, axis=2)
    return by_chain(found, names.coords_of_noise(problem), posterior.settings.chains)
