"""Terms that span years, as normal observations of single years, for a guide to follow.

Each has the slope and curvature of their log likelihood by one year's noise, and moves with the parameters as that
year's best noise does. What ties the years together is dropped, which costs the sampler time and never accuracy.
"""

from dataclasses import replace

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.priors import Draws
from bayesdemog.engines.coordinates import own_value
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.evidence.families import Lognormal
from bayesdemog.evidence.terms import SIGNAL, Term
from bayesdemog.expression import Array

_STEP = 0.01
_LEAST_PRECISION = 0.1


def _slopes(space: StateSpace, likelihood: ex.Expr, draws: Draws, states: Array, i: int) -> tuple[Array, Array]:
    """The slope and the precision by state i, in each year."""
    moved = np.tile(states, (2 * space.years + 1, 1, 1))
    moved[1:, :, i] += _STEP * np.vstack([np.eye(space.years), -np.eye(space.years)])
    (here,), above, below = np.split(space.at([likelihood], draws, moved)[0].sum(axis=1), [1, 1 + space.years])
    return (above - below) / (2 * _STEP), (2 * here - above - below) / _STEP**2


def with_yearly_stand_ins(space: StateSpace, draws: Draws, states: Array) -> StateSpace:
    """Expanded about the middle of these draws."""
    spanning = [term for term in space.terms if term.spans_years and space.states_in([term])]
    seen = {f"seen {k}": 1.0 * term.seen for k, term in enumerate(spanning)}
    likelihood = ex.total(ex.symbol(name) * term.log_density() for name, term in zip(seen, spanning, strict=True))
    known, used = replace(space, columns={**space.columns, **seen}), ex.symbols_in([likelihood])
    middle, centre, terms = {name: np.median(x, keepdims=True) for name, x in draws.items()}, states.mean(axis=0), []
    for i in space.spanned_states:
        slope, precision = _slopes(known, likelihood, middle, centre, i)
        informed, signal = precision > _LEAST_PRECISION, space.transition.state[i]
        variance, columns = 1 / np.where(informed, precision, 1), {}
        for parameter in (p for p in space.free if p.name in used):
            own = own_value(parameter)
            (feature,) = ex.substitute([own.feature], {own.position.payload: parameter.symbol})
            nudged = middle | {parameter.name: middle[parameter.name] * 0.99 + 0.01 * draws[parameter.name].max()}
            here, there = (float(ex.evaluate(feature, x)[0]) for x in (middle, nudged))
            key = f"guide {i} by {parameter.name}"
            columns[key] = variance * (slope - _slopes(known, likelihood, nudged, centre, i)[0]) / (there - here or 1)
            signal += ex.symbol(key) * (feature - here)
        best = centre[:, i] + np.where(informed, slope * variance, 0)
        columns |= {f"guide {i} best": best, f"guide {i} variance": variance}
        family, value = Lognormal(SIGNAL, ex.symbol(f"guide {i} variance")), ex.exp(ex.symbol(f"guide {i} best"))
        terms.append(Term("guide", str(i), signal, family, value, columns, informed, np.exp(best)))
    within = space.within_years()
    return replace(within, terms=[*terms, *within.terms])
