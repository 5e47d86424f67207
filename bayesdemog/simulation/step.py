"""One year of births, deaths and moves of whole animals, for many runs at once."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.description.density import Ceiling, HelperRule
from bayesdemog.description.vitals import Shares, Vitals, conditional_shares
from bayesdemog.expression import ONE, ZERO, Array, Expr, Values

type Rates = Mapping[Expr, Any]

_NEARLY_POISSON = 1e-3


class Step:
    """The exact draw whose mean and covariance `Vitals` gives. Counts are class × run."""

    def __init__(self, vitals: Vitals) -> None:
        self.vitals = vitals
        self._moves = [conditional_shares(c.moves) for c in vitals.classes]
        self._recruits = [conditional_shares(c.recruits) for c in vitals.classes]
        needed = [x for shares in (*self._moves, *self._recruits) for x in shares.values()]
        for c in vitals.classes:
            needed += [c.survival, c.fecundity, c.survivor_fecundity, c.dispersion, c.dying_ratio, *c.recruits.values()]
        self._evaluator = ex.Evaluator(dict.fromkeys(needed))

    def rates(self, values: Values) -> Rates:
        return dict(zip(self._evaluator.outputs, self._evaluator(values), strict=True))

    def survivors(self, j: int, animals: Array, rates: Rates, rng: np.random.Generator) -> Array:
        return _binomial(animals, rates[self.vitals.classes[j].survival], rng)

    def move(self, j: int, survivors: Array, into: Array, rates: Rates, rng: np.random.Generator) -> None:
        _allot(survivors, self.vitals.classes[j].moves, self._moves[j], into, rates, rng)

    def recruit(self, j: int, young: Array, into: Array, rates: Rates, rng: np.random.Generator) -> None:
        _allot(young, self.vitals.classes[j].recruits, self._recruits[j], into, rates, rng)

    def young(self, j: int, mothers: Array, rates: Rates, rng: np.random.Generator, fecundity: Any = None) -> Array:
        c = self.vitals.classes[j]
        fecundity, dispersion = rates[c.fecundity] if fecundity is None else fecundity, rates[c.dispersion]
        mean = _capped(mothers * fecundity)
        if np.any(wide := dispersion > _NEARLY_POISSON):
            size = np.maximum(mothers, 1) / np.maximum(dispersion, _NEARLY_POISSON)
            mean = _capped(np.where(wide, mean * rng.gamma(size) / size, mean))
        if not np.any(narrow := dispersion < -_NEARLY_POISSON):
            return np.asarray(rng.poisson(mean))
        litters = np.maximum(np.rint(_capped(mothers / np.maximum(-dispersion, _NEARLY_POISSON))), np.ceil(mean - 1e-9))
        bounded = _binomial(litters.astype(np.int64), mean / np.maximum(litters, 1), rng)
        return bounded if np.all(narrow) else np.where(narrow, bounded, rng.poisson(mean))

    def __call__(self, counts: Array, rates: Rates, rng: np.random.Generator) -> Array:
        after, lived = np.zeros_like(counts), []
        for j, c in enumerate(self.vitals.classes):
            lived.append(self.survivors(j, counts[j], rates, rng) if c.moves else 0 * counts[j])
            self.move(j, lived[j], after, rates, rng)
        mothers = after.copy() if self.vitals.post_breeding else counts
        poisson: dict[int, Any] = {}  # Poisson births into one class are a single draw
        for j, c in enumerate(self.vitals.classes):
            if c.dispersion is ZERO and c.dying_ratio is ONE:
                for i, share in c.recruits.items():
                    poisson[i] = poisson.get(i, 0) + mothers[j] * (rates[c.fecundity] * rates[share])
            elif c.dying_ratio is ONE:
                self.recruit(j, self.young(j, mothers[j], rates, rng), after, rates, rng)
            else:
                each = rates[c.survivor_fecundity]
                young = self.young(j, lived[j], rates, rng, each)
                young += self.young(j, counts[j] - lived[j], rates, rng, each * rates[c.dying_ratio])
                self.recruit(j, young, after, rates, rng)
        for i, mean in poisson.items():
            after[i] += rng.poisson(_capped(mean))
        return np.minimum(after, int(limits.ANIMALS), out=after)


def _capped(mean: Array) -> Array:
    return np.fmin(np.fmax(mean, 0), limits.ANIMALS)


def _binomial(animals: Array, probability: Any, rng: np.random.Generator) -> Array:
    return np.asarray(rng.binomial(animals, np.fmin(np.fmax(probability, 0), 1)))


def _allot(animals: Array, shares: Shares, chain: Shares, into: Array, rates: Rates, rng: np.random.Generator) -> None:
    for i in shares:
        taken = _binomial(animals, rates[chain[i]], rng) if i in chain else animals
        into[i] += taken
        animals = animals - taken


def enforce_ceiling(counts: Array, ceiling: Ceiling, capacity: float, rng: np.random.Generator) -> None:
    room = round(ceiling.capacity * capacity)
    over = np.flatnonzero(counts[list(ceiling.classes)].sum(axis=0) > room)
    others, places = counts[list(ceiling.classes)][:, over].sum(axis=0), np.full(len(over), room)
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
