"""One year of births, deaths and moves of whole animals, for many runs at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.description.density import Ceiling, HelperRule
from bayesdemog.description.seasons import Midway, Tally
from bayesdemog.description.vitals import Vitals
from bayesdemog.description.year import BINOMIAL, Shares, conditional_shares
from bayesdemog.expression import ZERO, Array, Expr, Values

type Rates = Mapping[Expr, Any]

_NEARLY_POISSON = 1e-3
_WORTH_A_KERNEL = 2000  # draws; loading Numba takes longer than NumPy needs for fewer


class Step:
    """Draws the flows of a life cycle's year. Counts are class × run, and it returns the `tallies` after them."""

    def __init__(self, vitals: Vitals, changes: Sequence[Midway] = (), tallies: Sequence[Tally] = ()) -> None:
        self.vitals = vitals
        self._year = year = vitals.year_with(changes, tallies) if changes or tallies else vitals.year
        self._moves = [conditional_shares(c.moves) for c in vitals.classes]
        self._recruits = [conditional_shares(c.recruits) for c in vitals.classes]
        self._animals = [ex.Evaluator(animals for animals, _ in flow.sources) for flow in year.flows]
        self._end = ex.Evaluator(year.end)
        needed = [x for shares in (*self._moves, *self._recruits) for x in shares.values()]
        needed += [x for c in vitals.classes for x in (c.survival, c.fecundity, c.dispersion)]
        needed += [each for flow in year.flows for _, each in flow.sources]
        drawn = {*year.start, *(flow.symbol for flow in year.flows)}
        animals = [*year.end, *(animals for flow in year.flows for animals, _ in flow.sources)]
        self._numbers = [x for x in map(ex.symbol, ex.symbols_in(animals)) if x not in drawn]  # taken or added
        self._evaluator = ex.Evaluator(dict.fromkeys([*needed, *self._numbers, ZERO]))

    def rates(self, values: Values) -> Rates:
        return dict(zip(self._evaluator.outputs, self._evaluator(values), strict=True))

    def __call__(self, counts: Array, rates: Rates, rng: np.random.Generator) -> Array:
        year, known = self._year, {x.payload: rates[x] for x in self._numbers}
        known |= {symbol.payload: n for symbol, n in zip(year.start, counts, strict=False)}
        for flow, evaluate in zip(year.flows, self._animals, strict=True):
            animals = [np.broadcast_to(n, counts.shape[1]) for n in evaluate(known)]
            means = [rates[each] for _, each in flow.sources]
            if flow.dispersion is BINOMIAL:
                drawn = _binomial(animals[0].astype(np.int64, copy=False), means[0], rng)
            else:
                mean = sum(n * each for n, each in zip(animals, means, strict=True))
                drawn = _brood(animals[0], mean, rates[flow.dispersion], rng)
            known[flow.symbol.payload] = drawn
        after = np.empty((len(year.start), counts.shape[1]), dtype=counts.dtype)
        for i, n in enumerate(self._end(known)):
            after[i] = n
        return np.minimum(after, int(limits.ANIMALS), out=after)

    # Single events, for tables that follow a sample of animals.

    def survivors(self, j: int, animals: Array, rates: Rates, rng: np.random.Generator) -> Array:
        return _binomial(animals, rates[self.vitals.classes[j].survival], rng)

    def move(self, j: int, survivors: Array, into: Array, rates: Rates, rng: np.random.Generator) -> None:
        _allot(survivors, self.vitals.classes[j].moves, self._moves[j], into, rates, rng)

    def recruit(self, j: int, young: Array, into: Array, rates: Rates, rng: np.random.Generator) -> None:
        _allot(young, self.vitals.classes[j].recruits, self._recruits[j], into, rates, rng)

    def young(self, j: int, mothers: Array, rates: Rates, rng: np.random.Generator) -> Array:
        c = self.vitals.classes[j]
        return _brood(mothers, mothers * rates[c.fecundity], rates[c.dispersion], rng)


def _brood(mothers: Array, mean: Any, dispersion: Any, rng: np.random.Generator) -> Array:
    mean = _capped(mean)
    if np.any(wide := dispersion > _NEARLY_POISSON):
        size = np.maximum(mothers, 1) / np.maximum(dispersion, _NEARLY_POISSON)
        mean = _capped(np.where(wide, mean * rng.gamma(size) / size, mean))
    if not np.any(narrow := dispersion < -_NEARLY_POISSON):
        return _poisson(mean, rng)
    litters = np.maximum(np.rint(_capped(mothers / np.maximum(-dispersion, _NEARLY_POISSON))), np.ceil(mean - 1e-9))
    bounded = _binomial(litters.astype(np.int64), mean / np.maximum(litters, 1), rng)
    return bounded if np.all(narrow) else np.where(narrow, bounded, _poisson(mean, rng))


def _capped(mean: Any) -> Array:
    return np.fmin(np.fmax(mean, 0), limits.ANIMALS)


def _binomial(animals: Array, probability: Any, rng: np.random.Generator) -> Array:
    if np.size(animals) < _WORTH_A_KERNEL:
        return np.asarray(rng.binomial(animals, np.fmin(np.fmax(probability, 0), 1)))
    from bayesdemog.compiler.variates import binomials

    return binomials(animals, probability, rng)


def _poisson(mean: Array, rng: np.random.Generator) -> Array:
    if np.size(mean) < _WORTH_A_KERNEL:
        return np.asarray(rng.poisson(mean))
    from bayesdemog.compiler.variates import poissons

    return poissons(mean, rng)


def _allot(animals: Array, shares: Shares, chain: Shares, into: Array, rates: Rates, rng: np.random.Generator) -> None:
    for i in shares:
        if i not in chain:
            into[i] += animals
            return
        taken = _binomial(animals, rates[chain[i]], rng)
        into[i] += taken
        animals = animals - taken


def enforce_ceiling(counts: Array, ceiling: Ceiling, capacity: Array | float, rng: np.random.Generator) -> None:
    room = np.broadcast_to(np.rint(ceiling.capacity * capacity).astype(np.int64), counts.shape[1])
    over = np.flatnonzero(counts[list(ceiling.classes)].sum(axis=0) > room)
    others, places = counts[list(ceiling.classes)][:, over].sum(axis=0), room[over]
    for j in ceiling.classes:
        here = counts[j, over]
        others = others - here
        small = here + others < 10**9  # NumPy's limit; beyond it chance no longer matters
        kept = np.rint(places * (here / np.maximum(here + others, 1))).astype(np.int64)
        kept[small] = rng.hypergeometric(here[small], others[small], places[small])
        counts[j, over], places = kept, places - kept


def enforce_helpers(counts: Array, rule: HelperRule) -> None:
    surplus = np.maximum(counts[rule.helped] - counts[list(rule.helpers)].sum(axis=0), 0)
    counts[rule.helped] -= surplus
    counts[rule.otherwise] += surplus
