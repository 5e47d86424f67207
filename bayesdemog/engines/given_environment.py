"""The marginal engine for a likelihood that spans years, which no filter can take a year at a time.

NUTS then moves the environment's innovations with the parameters, and the filter integrates out the numbers given
them. Terms that see only rates no longer depend on any hidden state.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.priors import REAL, Draws, parse_parameter
from bayesdemog.description.transition import Transition, state_symbols
from bayesdemog.engines.marginal import Marginal
from bayesdemog.engines.settings import Settings
from bayesdemog.engines.state_space import Chains, StateSpace
from bayesdemog.expression import Array, Expr


class GivenEnvironment(Marginal):
    def __init__(self, space: StateSpace) -> None:
        state, years = space.transition.state, range(space.years)
        self._factors = q = len(state) - space.log_counts
        self._own = [parameter.name for parameter in space.parameters]
        self._noise: list[Expr] = []  # year after year
        self._inverse: dict[str, Expr] = {}  # each innovation, from the noise
        for t in years:
            for i in range(q):
                mean, variance = space.initial_mean[i], space.initial_variance[i]
                if t:
                    mean, variance = space.transition.mean[i], space.transition.covariance.get((i, i), ex.ZERO)
                name, sd = f"innovation {i} of year {t}", ex.sqrt(variance + 1e-24)
                drawn, known = (
                    ex.substitute([mean], {state[i].payload: before})[0]
                    for before in (self._noise[-q] if t else ex.ZERO, ex.symbol(f"noise {i} of year {t - 1}"))
                )
                self._noise.append(drawn + sd * ex.symbol(name))
                self._inverse[name] = (ex.symbol(f"noise {i} of year {t}") - known) / sd
        noise = [ex.total(ex.symbol(f"is year {t}") * self._noise[t * q + i] for t in years) for i in range(q)]
        known_state = {x.payload: y for x, y in zip(state, [*noise, *state_symbols(space.log_counts)], strict=True)}
        covariance = {(i - q, j - q): x for (i, j), x in space.transition.covariance.items() if j >= q}
        numbers = Transition(
            ex.substitute(space.transition.mean[q:], known_state),
            dict(zip(covariance, ex.substitute(list(covariance.values()), known_state), strict=True)),
        )
        innovations = [parse_parameter(name, {"mean": 0, "sd": 1}, REAL, name) for name in self._inverse]
        super().__init__(
            replace(
                space,
                parameters=[*space.parameters, *innovations],
                transition=numbers,
                initial_mean=space.initial_mean[q:],
                initial_variance=space.initial_variance[q:],
                terms=[replace(term, signal=ex.substitute([term.signal], known_state)[0]) for term in space.terms],
                guess=np.ascontiguousarray(space.guess[:, q:]),
                columns=dict(space.columns) | {f"is year {t}": 1.0 * (np.arange(space.years) == t) for t in years},
            )
        )

    def sample(self, settings: Settings, rng: np.random.Generator) -> Chains:
        chains = super().sample(settings, rng)
        noise = np.reshape(
            ex.Evaluator(self._noise)(chains.draws), (self.space.years, self._factors, len(chains.states))
        )
        states = np.concatenate([noise.transpose(2, 0, 1), chains.states], axis=2)
        return replace(chains, draws={name: chains.draws[name] for name in self._own}, states=states)

    def revisit(self, draws: Draws, states: Array, fields: Sequence[str], cores: int = 1) -> Draws:
        noise = {f"noise {i} of year {t}": states[:, t, i] for t, i in np.ndindex(states.shape[1], self._factors)}
        innovations = dict(zip(self._inverse, ex.Evaluator(self._inverse.values())(draws | noise), strict=True))
        return super().revisit(draws | innovations, states[:, :, self._factors :], fields, cores)


def marginal_engine(space: StateSpace) -> Marginal:
    return GivenEnvironment(space) if space.spans_years else Marginal(space)
