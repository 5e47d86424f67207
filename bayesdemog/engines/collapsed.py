"""The marginal engine, with the parameters that act linearly integrated out along with the states.

A drift, or the log of a survey's scale, is known the more closely the smaller the noise is. NUTS diverges in such a
funnel, while to the filter a parameter with a normal prior is only a state that never changes.
"""

from dataclasses import replace

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.priors import Parameter
from bayesdemog.description.transition import Transition, state_symbols
from bayesdemog.engines.marginal import Marginal
from bayesdemog.engines.settings import Settings
from bayesdemog.engines.state_space import Chains, StateSpace
from bayesdemog.expression import Expr

_LEVEL = ex.symbol("level of a parameter")


def _value(parameter: Parameter, level: Expr) -> Expr:
    return ex.exp(level) if parameter.prior and parameter.prior.family == "LogNormal" else level


def linear_parameters(space: StateSpace) -> list[Parameter]:
    """Those whose level is normal, and moves means and signals by a known amount."""
    linear = [*space.transition.mean, *(term.signal for term in space.terms)]
    others = [*space.transition.covariance.values(), *space.initial_mean, *space.initial_variance, space.penalty]
    others += [space.ridge.output] if space.ridge else []
    elsewhere = set(ex.symbols_in([*others, *(term.likelihood for term in space.terms)]))

    def acts_linearly(parameter: Parameter) -> bool:
        slopes = ex.derivatives(ex.substitute(linear, {parameter.name: _value(parameter, _LEVEL)}), _LEVEL)
        return any(x is not ex.ZERO for x in slopes) and set(ex.symbols_in(slopes)) <= set(space.all_columns)

    normal = [p for p in space.free if p.prior and p.prior.family in ("Normal", "LogNormal")]
    return [p for p in normal if p.name not in elsewhere and not space.spans_years and acts_linearly(p)]


class Collapsed(Marginal):
    def __init__(self, space: StateSpace) -> None:
        self._linear, self._names = linear_parameters(space), [parameter.name for parameter in space.parameters]
        added = len(self._linear)
        state = state_symbols(added + len(space.transition.mean))
        renamed = {x.payload: new for x, new in zip(space.transition.state, state[added:], strict=True)}
        renamed |= {p.name: _value(p, level) for p, level in zip(self._linear, state, strict=False)}
        covariance = space.transition.covariance
        moved = zip(covariance, ex.substitute(list(covariance.values()), renamed), strict=True)
        priors = [p.prior.arguments for p in self._linear if p.prior]
        super().__init__(
            replace(
                space,
                parameters=[p for p in space.parameters if p not in self._linear],
                transition=Transition(
                    [*state[:added], *ex.substitute(space.transition.mean, renamed)],
                    {(added + i, added + j): x for (i, j), x in moved},
                ),
                initial_mean=[*(ex.constant(prior["mu"]) for prior in priors), *space.initial_mean],
                initial_variance=[*(ex.constant(prior["sigma"] ** 2) for prior in priors), *space.initial_variance],
                terms=[term.given(renamed) for term in space.terms],
                guess=np.hstack([np.tile([prior["mu"] for prior in priors], (space.years, 1)), space.guess]),
            )
        )

    def sample(self, settings: Settings, rng: np.random.Generator) -> Chains:
        """Its scores are left to be made again, given all the parameters, as for any other engine."""
        chains = super().sample(settings, rng)
        draws = chains.draws | {
            p.name: ex.evaluate(_value(p, _LEVEL), {_LEVEL.payload: chains.states[:, -1, i]})
            for i, p in enumerate(self._linear)
        }
        states = np.ascontiguousarray(chains.states[:, :, len(self._linear) :])
        return replace(chains, draws={name: draws[name] for name in self._names}, states=states, scores=None)
