"""Moments within the year, and the numbers that are noted then. Moment k is the end of the k-th season."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bayesdemog import limits
from bayesdemog.description.year import Event, Note
from bayesdemog.errors import InputError, choice, names

CENSUS = "census"  # moment 0, just after the count


def parse_seasons(spec: Any) -> tuple[str, ...]:
    where = "life_cycle.seasons"
    if spec is None:
        return ()
    if not isinstance(spec, list) or not spec or not all(isinstance(name, str) and name.strip() for name in spec):
        raise InputError(f'{where} lists the parts of the year by name and in order, as in ["hunt", "winter"].')
    if len(spec) > limits.SEASONS:
        raise InputError(f"{where} has {len(spec)} seasons, and the limit is {limits.SEASONS}.")
    if CENSUS in spec:
        raise InputError(f'{where}: "{CENSUS}" names the moment before the first season. Choose another name.')
    return names(spec, spec, where)


def moment_of(name: Any, seasons: Sequence[str], where: str, or_census: bool = True) -> int:
    if not seasons and not (or_census and name == CENSUS):
        other = f', or write "{CENSUS}" for just after the count' if or_census else ""
        raise InputError(f'{where}: "{name}" is not a season, since none are declared. Add life_cycle.seasons{other}.')
    moments = [CENSUS, *seasons]
    return moments.index(choice(name, moments if or_census else seasons, where))


@dataclass(frozen=True)
class Midway:
    """An event that befalls one class at a moment."""

    moment: int
    stage: int
    event: Event


@dataclass(frozen=True)
class Tally:
    """The animals of some classes that are alive at a moment, or that died in the season before it."""

    moment: int
    of_dead: bool
    classes: tuple[int, ...]
    spare: int = 0  # animals that it starts with, so that its logarithm is well behaved near zero


def with_tallies(changes: Sequence[Midway], tallies: Sequence[Tally]) -> list[Midway]:
    """Within a moment, animals are counted before any are taken or added."""
    before, after = [], []
    for slot, tally in enumerate(tallies):
        for j in tally.classes:
            before.append(Midway(tally.moment, j, Note(j, slot, -1 if tally.of_dead else 1)))
            if tally.of_dead:
                after.append(Midway(tally.moment - 1, j, Note(j, slot, 1)))
    return [*before, *changes, *after]
