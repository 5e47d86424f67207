"""A life cycle with one year's rates: its events, and what one animal contributes to next year."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from bayesdemog import expression as ex
from bayesdemog.description.seasons import Midway, Tally, with_tallies
from bayesdemog.description.year import Arrive, Begin, Breed, ClassRates, Event, Move, Shares, Sparse, Survive, Year
from bayesdemog.expression import ONE, ZERO, Expr


def _through_the_seasons(j: int, rates: ClassRates, midway: Sequence[Midway]) -> list[Event]:
    """Seasons with nothing between them are survived at one go."""
    if not midway:
        return [Survive(j, rates.survival if rates.moves else ZERO)]
    events: list[Event] = []
    seasons, passed = rates.seasons or (rates.survival,), 0
    for moment in sorted({len(seasons), *(x.moment for x in midway)}):
        if (survival := ex.product(seasons[passed:moment])) is not ONE:
            events.append(Survive(j, survival))
        events += [*(x.event for x in midway if x.moment == moment), *([] if moment else [Begin(j)])]
        passed = moment
    return events


def after_the_count(counts: Sequence[Expr], changes: Sequence[Midway]) -> list[Expr]:
    """The animals that are expected to begin the step."""
    year = Year(len(counts), [x.event for x in changes if x.moment == 0])
    return year.from_counts(year.expected(year.alive), counts)


@dataclass(frozen=True)
class Vitals:
    classes: tuple[ClassRates, ...]
    post_breeding: bool
    immigrants_per_capita: Shares = field(default_factory=dict)
    immigrants: Shares = field(default_factory=dict)

    def year_with(
        self, changes: Sequence[Midway] = (), tallies: Sequence[Tally] = (), last: Sequence[Event] = ()
    ) -> Year:
        """With people's `changes` within it, and `last` just before the next census.

        Seeded tables from `simulate` depend on this order of draws.
        """
        events: list[Event] = []
        midway = with_tallies(changes, tallies)
        for j, rates in enumerate(self.classes):
            events += [*_through_the_seasons(j, rates, [x for x in midway if x.stage == j]), Move(j, rates.moves)]
        events += [Breed(self.classes, self.post_breeding), Arrive(self.immigrants_per_capita, self.immigrants), *last]
        return Year(len(self.classes), events, [tally.spare for tally in tallies])

    @cached_property
    def year(self) -> Year:
        return self.year_with()

    @cached_property
    def survival_matrix(self) -> Sparse:
        return {(i, j): c.survival * share for j, c in enumerate(self.classes) for i, share in c.moves.items()}

    @cached_property
    def fecundity_matrix(self) -> Sparse:
        """All recruits that an animal accounts for: its young, and per-capita immigrants."""
        recruits = self.year.expected(self.year.recruited)
        return {(i, j): x for j in range(len(self.classes)) for i, x in self.year.per_animal(recruits, j).items()}

    @cached_property
    def matrix(self) -> Sparse:
        survival, fecundity = self.survival_matrix, self.fecundity_matrix
        return {at: survival.get(at, ZERO) + fecundity.get(at, ZERO) for at in survival | fecundity}

    def contribution_covariance(self, j: int) -> Sparse:
        """C_j, on and below the diagonal."""
        places, entries = list(self.year.covariance), list(self.year.covariance.values())
        return {places[at]: x for at, x in self.year.per_animal(entries, j).items()}
