"""The year of a structured population, as a list of events.

Each event sets chance to work as `Flow`s: so many animals, each of which survives, moves or breeds independently.
The moments behind the theory and the Kalman filter follow from those flows, and simulation and the particle filter
draw them in turn.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Protocol

from bayesdemog import expression as ex
from bayesdemog.expression import ONE, ZERO, Expr

type Sparse = dict[tuple[int, int], Expr]
type Shares = dict[int, Expr]

BINOMIAL = ex.constant(-1)  # the dispersion of a number that is 0 or 1 for each animal


@dataclass(frozen=True)
class ClassRates:
    survival: Expr  # of the whole year
    moves: Shares  # given survival
    fecundity: Expr
    recruits: Shares
    dispersion: Expr  # offspring number has variance f + dispersion f²
    dying_ratio: Expr = ONE  # fecundity of a mother who dies over that of one who survives
    seasons: tuple[Expr, ...] = ()  # the survival in each, if the year has any

    @property
    def survivor_fecundity(self) -> Expr:
        if self.dying_ratio is ONE:
            return self.fecundity
        return self.fecundity / (self.survival + (1 - self.survival) * self.dying_ratio)

    @property
    def has_poisson_young(self) -> bool:
        return self.dispersion is ZERO and self.dying_ratio is ONE


@dataclass(frozen=True)
class Flow:
    """A sum over animals, each of which gives a number with mean m and variance m + dispersion m².

    It is binomial, Poisson or negative binomial as the dispersion is below, at or above zero.
    """

    symbol: Expr
    sources: Sequence[tuple[Expr, Expr]]  # animals, and m. Only a Poisson flow has several.
    dispersion: Expr

    @property
    def mean(self) -> Expr:
        return ex.total(animals * each for animals, each in self.sources)

    @property
    def variance(self) -> Expr:
        return self.mean * (1 + self.dispersion * self.sources[0][1])


def conditional_shares(shares: Shares) -> Shares:
    """A multinomial as a chain of binomials: each share among those not yet allotted, without the last."""
    order = list(shares)
    return {
        i: shares[i] / ex.maximum(ex.total(shares[j] for j in order[at:]), 1e-300) for at, i in enumerate(order[:-1])
    }


def count_symbols(size: int) -> list[Expr]:
    return [ex.symbol(f"animals {j}") for j in range(size)]


class Event(Protocol):
    def happen(self, year: "Year") -> None: ...


class Year:
    """What the `events` do to the animals of one census, in formulas of `start` and of the flows.

    After the classes, `start` and `end` have a place for each tally: a number that is noted on the way, such as those
    shot, and carried to the next census for a survey to see. `spare` has what each starts from.
    """

    def __init__(self, size: int, events: Sequence[Event], spare: Sequence[int] = ()) -> None:
        self.start = count_symbols(size + len(spare))
        self.alive = self.start[:size]  # by their class at that census
        self.present = self.start[:size]  # as the step begins, after anything that follows the count at once
        self.entered, self.recruited, self.added = ([ZERO] * size for _ in range(3))  # by the class at the next
        self.tallies = [ex.constant(animals) for animals in spare]
        self.flows: list[Flow] = []
        self.left: list[Expr] = []  # after removals; a history in which one is negative cannot have happened
        self.may_run_short = False  # whether such a number can be the source of a flow
        for event in events:
            event.happen(self)

    def chance(self, sources: Sequence[tuple[Expr, Expr]], dispersion: Expr) -> Expr:
        self.flows.append(Flow(ex.symbol(f"flow {len(self.flows)}"), sources, dispersion))
        return self.flows[-1].symbol

    def allot(self, animals: Expr, shares: Shares, into: list[Expr]) -> None:
        chain = conditional_shares(shares)
        for i in shares:
            taken = self.chance([(animals, chain[i])], BINOMIAL) if i in chain else animals
            into[i], animals = into[i] + taken, animals - taken

    @property
    def end(self) -> list[Expr]:
        return [a + b + c for a, b, c in zip(self.entered, self.recruited, self.added, strict=True)] + self.tallies

    @cached_property
    def _surprises(self) -> dict[str, Expr]:
        """Each flow as its mean, given those before it, plus a surprise that takes over its symbol."""
        known: dict[str, Expr] = {}
        for flow in self.flows:
            known[flow.symbol.payload] = ex.substitute([flow.mean], known)[0] + flow.symbol
        return known

    def expected(self, formulas: Sequence[Expr]) -> list[Expr]:
        """Of formulas that are linear in the flows."""
        return ex.substitute(ex.substitute(formulas, self._surprises), dict.fromkeys(self._surprises, 0.0))

    @cached_property
    def effects(self) -> list[Shares]:
        """What one more animal in each flow adds, on average, to each class at the end."""
        end = ex.substitute(self.end, self._surprises)
        return [_nonzero(ex.derivatives(end, flow.symbol)) for flow in self.flows]

    @cached_property
    def variances(self) -> list[Expr]:
        """Of the flows' surprises, which are uncorrelated."""
        variances = self.expected([flow.variance for flow in self.flows])
        return [ex.maximum(x, 0) for x in variances] if self.may_run_short else variances

    def variance_of(self, formula: Expr) -> Expr:
        """Of one that is linear in the flows."""
        (surprised,) = ex.substitute([formula], self._surprises)
        slopes = (ex.derivatives([surprised], flow.symbol)[0] for flow in self.flows)
        return ex.total(variance * ex.square(x) for variance, x in zip(self.variances, slopes, strict=True))

    @cached_property
    def covariance(self) -> Sparse:
        """Of `end`, on and below the diagonal."""
        summed: Sparse = defaultdict(lambda: ZERO)
        for effect, variance in zip(self.effects, self.variances, strict=True):
            for i, j in product(effect, repeat=2):
                if i >= j:
                    summed[i, j] += variance * effect[i] * effect[j]
        return {at: entry for at, entry in summed.items() if entry is not ZERO}

    def per_animal(self, formulas: Sequence[Expr], j: int) -> Shares:
        """What each animal of class j adds to those formulas of `start`, by their place."""
        return _nonzero(ex.derivatives(formulas, self.start[j]))

    def given(self, known: Mapping[str, Expr]) -> "Year":
        """With these formulas in place of some symbols in its rates."""
        year = Year(len(self.alive), [], [0] * len(self.tallies))
        year.alive, year.entered, year.recruited = self.alive, self.entered, self.recruited
        year.added, year.left, year.tallies = self.added, self.left, self.tallies
        year.present, year.may_run_short = self.present, self.may_run_short
        for flow in self.flows:
            rates = ex.substitute([each for _, each in flow.sources], known)
            year.chance(
                [(animals, each) for (animals, _), each in zip(flow.sources, rates, strict=True)], flow.dispersion
            )
        return year

    def from_counts(self, formulas: Sequence[Expr], counts: Sequence[Expr]) -> list[Expr]:
        return ex.substitute(formulas, {n.payload: x for n, x in zip(self.start, counts, strict=True)})


def _nonzero(formulas: Sequence[Expr]) -> Shares:
    return {i: x for i, x in enumerate(formulas) if x is not ZERO}


@dataclass(frozen=True)
class Survive:
    stage: int
    survival: Expr

    def happen(self, year: Year) -> None:
        animals = year.alive[self.stage]
        year.alive[self.stage] = ZERO if self.survival is ZERO else year.chance([(animals, self.survival)], BINOMIAL)


@dataclass(frozen=True)
class Take:
    """A known number, within the year. A fit knows that there were enough; a simulation takes `at_most` so many."""

    stage: int
    number: Expr
    at_most: bool

    def happen(self, year: Year) -> None:
        left = year.alive[self.stage] - self.number
        year.alive[self.stage] = ex.maximum(left, 0) if self.at_most else left
        if not self.at_most:
            year.left.append(left)
            year.may_run_short = True


@dataclass(frozen=True)
class Add:
    stage: int
    number: Expr

    def happen(self, year: Year) -> None:
        year.alive[self.stage] += self.number


@dataclass(frozen=True)
class Begin:
    """Those alive now are the mothers of a pre-breeding census, and crowd one another."""

    stage: int

    def happen(self, year: Year) -> None:
        year.present[self.stage] = year.alive[self.stage]


@dataclass(frozen=True)
class Note:
    """Adds those alive now to a tally, or takes them off it."""

    stage: int
    tally: int
    sign: int

    def happen(self, year: Year) -> None:
        year.tallies[self.tally] += self.sign * year.alive[self.stage]


@dataclass(frozen=True)
class Move:
    stage: int
    shares: Shares

    def happen(self, year: Year) -> None:
        year.allot(year.alive[self.stage], self.shares, year.entered)


@dataclass(frozen=True)
class Breed:
    classes: Sequence[ClassRates]
    after_moving: bool  # as with a post-breeding census; otherwise the mothers are those that were counted

    def happen(self, year: Year) -> None:
        mothers = year.entered if self.after_moving else year.present
        # Poisson births into one class are a single flow, and mothers with the same rate a single source.
        pooled: dict[int, dict[Expr, Expr]] = defaultdict(lambda: defaultdict(lambda: ZERO))
        for j, rates in enumerate(self.classes):
            if rates.has_poisson_young:
                for i, share in rates.recruits.items():
                    pooled[i][rates.fecundity * share] += mothers[j]
            elif rates.recruits:
                year.allot(self._brood(year, j, mothers[j]), rates.recruits, year.recruited)
        for i, sources in pooled.items():
            year.recruited[i] += year.chance([(animals, each) for each, animals in sources.items()], ZERO)

    def _brood(self, year: Year, j: int, mothers: Expr) -> Expr:
        rates = self.classes[j]
        if rates.dying_ratio is ONE or self.after_moving:
            return year.chance([(mothers, rates.fecundity)], rates.dispersion)
        each, survivors = rates.survivor_fecundity, year.alive[j]
        by_fate = (survivors, each), (mothers - survivors, each * rates.dying_ratio)
        return ex.total(year.chance([source], rates.dispersion) for source in by_fate)


@dataclass(frozen=True)
class Arrive:
    per_capita: Shares  # Poisson, by the class entered
    number: Shares  # whatever the population's size

    def happen(self, year: Year) -> None:
        for i, each in self.per_capita.items():
            year.recruited[i] += year.chance([(ex.total(year.present), each)], ZERO)
        for i, mean in self.number.items():
            year.recruited[i] += year.chance([(ONE, mean)], ZERO)


@dataclass(frozen=True)
class Remove:
    """Known numbers, by the class at the next census."""

    numbers: Shares

    def happen(self, year: Year) -> None:
        for i, number in self.numbers.items():
            year.added[i] -= number
            year.left.append(year.end[i])


@dataclass(frozen=True)
class Release:
    numbers: Shares

    def happen(self, year: Year) -> None:
        for i, number in self.numbers.items():
            year.added[i] += number
