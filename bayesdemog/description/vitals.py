"""A life cycle with one year's rates: its events, and what one animal contributes to next year."""

from dataclasses import dataclass, field
from functools import cached_property

from bayesdemog.description.year import Arrive, Breed, ClassRates, Event, Move, Shares, Sparse, Survive, Year
from bayesdemog.expression import ZERO


@dataclass(frozen=True)
class Vitals:
    classes: tuple[ClassRates, ...]
    post_breeding: bool
    immigrants_per_capita: Shares = field(default_factory=dict)
    immigrants: Shares = field(default_factory=dict)

    @property
    def events(self) -> list[Event]:
        """Seeded tables from `simulate` depend on this order of draws."""
        events: list[Event] = []
        for j, rates in enumerate(self.classes):
            events += [Survive(j, rates.survival if rates.moves else ZERO), Move(j, rates.moves)]
        return [*events, Breed(self.classes, self.post_breeding), Arrive(self.immigrants_per_capita, self.immigrants)]

    @cached_property
    def year(self) -> Year:
        return Year(len(self.classes), self.events)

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
