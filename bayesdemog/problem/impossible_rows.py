"""Rows of data whose likelihood is 0 whatever the parameters, such as a bag from a year without hunting.

The formulas keep rates and logarithms just clear of their limits, so that samplers get finite numbers. A fit would
therefore pass over such a row, or bend to it. Here they are evaluated without those guards.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.management import REMOVALS
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.errors import InputError
from bayesdemog.evidence.families import CountingError
from bayesdemog.expression import Array, Expr

_ENDLESS = 2.0**300  # in place of infinity, so that 0 × ln 0 is 0. As a power of 2, its multiples cancel exactly.
_UNGUARDED: dict[str, Any] = ex.OPERATIONS | {
    "maximum": lambda x, bound: np.maximum(x, bound if np.ndim(bound) else np.round(bound, 8)),
    "log": lambda x: np.clip(np.log(x), -_ENDLESS, _ENDLESS),
}
_DRAWS = (2, 500)  # from the priors. The first few clear nearly all data sets.


def _evaluated(formulas: Sequence[Expr], values: dict[str, Any], shape: tuple[int, int]) -> Array:
    """Formula × draw × year."""
    return np.array([np.broadcast_to(x, shape) for x in ex.Evaluator(formulas, _UNGUARDED)(values)])


def _empty_classes(space: StateSpace, spare: Sequence[int], values: dict[str, Any], shape: tuple[int, int]) -> Array:
    """Class or tally × draw × year: those that no animal can reach. Their states in `values` become ln 0."""
    empty = np.zeros((space.log_counts, *shape), dtype=bool)
    if (year := space.year) is None:
        return empty
    states, guess = space.transition.state[-space.log_counts :], space.guess[:, -space.log_counts :].T
    means = year.from_counts(year.expected(year.end), [ex.exp(x) for x in states])
    # The dead are a difference of two numbers, so that none of them is 0 only to so many digits.
    none = np.pad(spare, (len(year.alive), 0))[:, None, None] + 1e-14 * (1 + np.exp(guess).sum(axis=0))
    while True:
        values |= {x.payload: np.where(own, -_ENDLESS, y) for x, own, y in zip(states, empty, guess, strict=True)}
        found = (_evaluated(means, values, shape) <= none)[:, :, :-1]
        if not (found & ~empty[:, :, 1:]).any():
            return empty
        empty[:, :, 1:] |= found


def _ruled_out(space: StateSpace, spare: Sequence[int], size: int, rng: np.random.Generator) -> Array:
    """Term × year: in every one of so many draws. Removals are left out, since the numbers are only rough."""
    shape = size, space.years
    values = {name: x * (not name.startswith(f"{REMOVALS} ")) for name, x in space.all_columns.items()}
    values |= {parameter.name: parameter.draw(rng, size)[:, None] for parameter in space.parameters}
    values |= {x.payload: rng.standard_normal(shape) for x in space.transition.state}
    empty = _empty_classes(space, spare, values, shape)
    found = _evaluated([term.log_density() for term in space.terms], values, shape) < -np.sqrt(_ENDLESS)
    for own, term in zip(found, space.terms, strict=True):
        if term.among:
            own |= empty[list(term.among)].all(axis=0)
        if isinstance(term.family, CountingError):  # whose stand-ins for whole animals cannot judge a count of none
            own &= term.observed > 0
    return found.all(axis=1) & space.seen.T


def refuse_impossible_rows(space: StateSpace, years: Array, spare: Sequence[int] = ()) -> None:
    """`spare` has the animals that each tally starts with."""
    rng = np.random.default_rng(0)
    for size in _DRAWS:
        found = _ruled_out(space, spare, size, rng)
        if not found.any():
            return
    term, rows = next((term, rows) for term, rows in zip(space.terms, found, strict=True) if rows.any())
    raise InputError(
        f'data.{term.data_set}: what it holds for "{term.label}" in {", ".join(map(str, years[rows] - term.lag))} '
        "cannot happen in this model, whatever the priors draw. Then a rate is exactly 0 or 1, or no animal is there "
        "to be counted. Check the year of that row, and the fixed rates, formulas and columns behind it."
    )
