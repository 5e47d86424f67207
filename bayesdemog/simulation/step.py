"""One year of births, deaths and moves of whole animals, for many runs at once."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.description.density import Ceiling, HelperRule
from bayesdemog.description.vitals import ClassRates, Shares, Vitals, conditional_shares
from bayesdemog.expression import ONE, ZERO, Array, Expr, Values

type Rates = Mapping[Expr, Any]

_NEARLY_POISSON = 1e-3
_WORTH_A_KERNEL = 2000  # draws; loading Numba takes longer than NumPy needs for fewer


class Step:
    """The exact draw whose mean and covariance `Vitals` gives. Counts are class × run."""

    def __init__(self, vitals: Vitals) -> None:
        self.vitals = vitals
        self._moves = [conditional_shares(c.moves) for c in vitals.classes]
        self._recruits = [conditional_shares(c.recruits) for c in vitals.classes]
        # Poisson births into one class are a single draw, and mothers with the same rates are a single term.
        self._poisson_sources: dict[int, dict[tuple[Expr, Expr], list[int]]] = {}
        for j, c in enumerate(vitals.classes):
            for i, share in c.recruits.items() if _is_poisson(c) else ():
                self._poisson_sources.setdefault(i, {}).setdefault((c.fecundity, share), []).append(j)
        needed = [x for shares in (*self._moves, *self._recruits) for x in shares.values()]
        for c in vitals.classes:
            needed += [c.survival, c.fecundity, c.survivor_fecundity, c.dispersion, c.dying_ratio, *c.recruits.values()]
        needed += [*vitals.immigrants_per_capita.values(), *vitals.immigrants.values()]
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
            return _poisson(mean, rng)
        litters = np.maximum(np.rint(_capped(mothers / np.maximum(-dispersion, _NEARLY_POISSON))), np.ceil(mean - 1e-9))
        bounded = _binomial(litters.astype(np.int64), mean / np.maximum(litters, 1), rng)
        return bounded if np.all(narrow) else np.where(narrow, bounded, _poisson(mean, rng))

    def _survivors_by_class(self, counts: Array, rates: Rates, rng: np.random.Generator) -> Iterable[Array]:
        classes = self.vitals.classes
        if counts.shape[1] < _WORTH_A_KERNEL:
            # Lazily, between each class's moves: seeded tables from `simulate` depend on that order of draws.
            return (
                self.survivors(j, counts[j], rates, rng) if c.moves else 0 * counts[j] for j, c in enumerate(classes)
            )
        # One long call: between short ones, threads would queue for the interpreter.
        survival = np.empty(counts.shape)
        for j, c in enumerate(classes):
            survival[j] = rates[c.survival] if c.moves else 0
        return _binomial(counts, survival, rng)

    def __call__(self, counts: Array, rates: Rates, rng: np.random.Generator) -> Array:
        after, lived = np.zeros_like(counts), []
        for j, survivors in enumerate(self._survivors_by_class(counts, rates, rng)):
            lived.append(survivors)
            self.move(j, survivors, after, rates, rng)
        mothers = after.copy() if self.vitals.post_breeding else counts
        for j, c in enumerate(self.vitals.classes):
            if _is_poisson(c):
                continue
            if c.dying_ratio is ONE:
                self.recruit(j, self.young(j, mothers[j], rates, rng), after, rates, rng)
            else:
                each = rates[c.survivor_fecundity]
                young = self.young(j, lived[j], rates, rng, each)
                young += self.young(j, counts[j] - lived[j], rates, rng, each * rates[c.dying_ratio])
                self.recruit(j, young, after, rates, rng)
        for i, sources in self._poisson_sources.items():
            mean = sum(sum(mothers[j] for j in alike) * (rates[f] * rates[x]) for (f, x), alike in sources.items())
            after[i] += _poisson(_capped(mean), rng)
        for i, each in self.vitals.immigrants_per_capita.items():
            after[i] += _poisson(_capped(counts.sum(axis=0) * rates[each]), rng)
        for i, arriving in self.vitals.immigrants.items():
            after[i] += _poisson(_capped(np.broadcast_to(rates[arriving], counts.shape[1])), rng)
        return np.minimum(after, int(limits.ANIMALS), out=after)


def _is_poisson(c: ClassRates) -> bool:
    return c.dispersion is ZERO and c.dying_ratio is ONE


def _capped(mean: Any) -> Array:
    return np.fmin(np.fmax(mean, 0), limits.ANIMALS)


def _binomial(animals: Array, probability: Any, rng: np.random.Generator) -> Array:
    if np.size(animals) < _WORTH_A_KERNEL:
        return np.asarray(rng.binomial(animals, np.fmin(np.fmax(probability, 0), 1)))
    from bayesdemog.simulation.variates import binomials

    return binomials(animals, probability, rng)


def _poisson(mean: Array, rng: np.random.Generator) -> Array:
    if np.size(mean) < _WORTH_A_KERNEL:
        return np.asarray(rng.poisson(mean))
    from bayesdemog.simulation.variates import poissons

    return poissons(mean, rng)


def _allot(animals: Array, shares: Shares, chain: Shares, into: Array, rates: Rates, rng: np.random.Generator) -> None:
    for i in shares:
        if i not in chain:
            into[i] += animals
            return
        taken = _binomial(animals, rates[chain[i]], rng)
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
