"""The marginal engine for a likelihood that spans years, which no filter can take a year at a time.

NUTS then moves the innovations of the factors in that likelihood along with the parameters, and the filter integrates
out the other factors and the numbers, given them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.priors import REAL, Draws, parse_parameter
from bayesdemog.description.transition import Transition, state_symbols
from bayesdemog.engines.marginal import Marginal
from bayesdemog.engines.settings import Settings
from bayesdemog.engines.state_space import Chains, Scores, StateSpace
from bayesdemog.expression import Array, Expr


class GivenEnvironment(Marginal):
    def __init__(self, space: StateSpace) -> None:
        state, years = space.transition.state, range(space.years)
        self._given = space.spanned_states
        self._hidden = hidden = [i for i in range(len(state)) if i not in self._given]
        self._own = [parameter.name for parameter in space.parameters]
        self._noise: dict[tuple[int, int], Expr] = {}  # by year and factor
        self._inverse: dict[str, Expr] = {}  # each innovation, from the noise
        for t in years:
            for i in self._given:
                mean, variance = space.initial_mean[i], space.initial_variance[i]
                if t:
                    mean, variance = space.transition.mean[i], space.transition.covariance.get((i, i), ex.ZERO)
                name, sd = f"innovation {i} of year {t}", ex.sqrt(variance + 1e-24)
                drawn, known = (
                    ex.substitute([mean], {state[i].payload: before})[0]
                    for before in (self._noise.get((t - 1, i), ex.ZERO), ex.symbol(f"noise {i} of year {t - 1}"))
                )
                self._noise[t, i] = drawn + sd * ex.symbol(name)
                self._inverse[name] = (ex.symbol(f"noise {i} of year {t}") - known) / sd
        renamed = {state[i].payload: x for i, x in zip(hidden, state_symbols(len(hidden)), strict=True)}
        for i in self._given:
            renamed[state[i].payload] = ex.total(ex.symbol(f"is year {t}") * self._noise[t, i] for t in years)
        covariance = {
            (hidden.index(i), hidden.index(j)): x for (i, j), x in space.transition.covariance.items() if i in hidden
        }
        rest = Transition(
            ex.substitute([space.transition.mean[i] for i in hidden], renamed),
            dict(zip(covariance, ex.substitute(list(covariance.values()), renamed), strict=True)),
        )
        innovations = [parse_parameter(name, {"mean": 0, "sd": 1}, REAL, name) for name in self._inverse]
        super().__init__(
            replace(
                space,
                parameters=[*space.parameters, *innovations],
                transition=rest,
                initial_mean=[space.initial_mean[i] for i in hidden],
                initial_variance=[space.initial_variance[i] for i in hidden],
                terms=[term.given(renamed) for term in space.terms],
                guess=np.ascontiguousarray(space.guess[:, hidden]),
                columns=dict(space.columns) | {f"is year {t}": 1.0 * (np.arange(space.years) == t) for t in years},
            )
        )

    def prepare(self, settings: Settings, rng: np.random.Generator) -> None:
        """A climb over innovations ends at a large sd with small ones, which is no mode of the parameters."""
        super().prepare(replace(settings, search_modes=False), rng)
        self.modes = []

    def sample(self, settings: Settings, rng: np.random.Generator) -> Chains:
        chains = super().sample(settings, rng)
        states = np.empty((*chains.states.shape[:2], len(self._given) + len(self._hidden)))
        states[:, :, self._hidden] = chains.states
        for (t, i), noise in zip(self._noise, ex.Evaluator(self._noise.values())(chains.draws), strict=True):
            states[:, t, i] = noise
        return replace(chains, draws={name: chains.draws[name] for name in self._own}, states=states)

    def revisit(self, draws: Draws, states: Array, fields: Sequence[str], cores: int = 1) -> Draws:
        noise = {f"noise {i} of year {t}": states[:, t, i] for t, i in self._noise}
        innovations = dict(zip(self._inverse, ex.Evaluator(self._inverse.values())(draws | noise), strict=True))
        return super().revisit(draws | innovations, states[:, :, self._hidden], fields, cores)


def marginal_engine(space: StateSpace) -> Marginal:
    """If a term ties the numbers themselves together over years, the filter can only leave that term out."""
    if not space.is_filterable:
        return Marginal(space.within_years())
    return GivenEnvironment(space) if space.spanned_states else Marginal(space)


def scores_at(space: StateSpace, draws: Draws, states: Array, cores: int = 1) -> Scores:
    """With the states integrated out as far as a filter can. Where it cannot, the scores are given the states."""
    if space.is_filterable:
        return marginal_engine(space).scores_at(draws, states, cores)
    cells = np.stack(space.at([term.log_density() for term in space.terms], draws, states), axis=2) * space.seen
    return Scores(cells[:, :, space.side_terms :].sum(axis=2), cells[:, :, : space.side_terms], cells.sum(axis=(1, 2)))
