"""Histories that the life cycle and the fixed rates rule out, and the move in each that cannot happen."""

from collections.abc import Callable, Collection, Mapping
from functools import cache

import pandas as pd

from bayesdemog.errors import InputError
from bayesdemog.evidence.fates import State
from bayesdemog.expression import Expr

type Present = frozenset[int | None]  # the states that an animal may be in; None is dead


def _can(chance: Expr) -> bool:
    return not chance.is_constant or chance.payload > 1e-12


class Paths:
    """Where a marked animal can go. `effort` and `reports` are the years in which live and dead ones were found."""

    def __init__(
        self,
        states: Mapping[int, State],
        name: Callable[[int], str],
        dead: str | None,
        effort: Collection[int],
        reports: Collection[int],
    ) -> None:
        self._states, self._name, self._dead, self._effort, self._reports = states, name, dead, effort, reports
        self._last = max([*effort, *reports], default=0)
        self._unseen, self._met = cache(self._after_misses), cache(self._after_encounter)
        self._missed = cache(self._after_a_miss)

    def _moved(self, present: Present) -> frozenset[int]:
        own = [self._states[j] for j in present if j is not None]
        return frozenset(i for x in own for i, share in x.moves.items() if _can(x.survival) and _can(share))

    def _after_a_miss(self, present: Present, effort: bool, reports: bool) -> Present:
        own = [self._states[j] for j in present if j is not None]
        dies = any(_can(1 - x.survival) and (not reports or _can(1 - x.reporting)) for x in own)
        missed = [i for i in self._moved(present) if not effort or _can(1 - self._states[i].detection)]
        return frozenset([*missed, None] if dies or None in present else missed)

    def _after_misses(self, present: Present, start: int, end: int) -> Present:
        for year in range(start + 1, end + 1):
            present = self._missed(present, year in self._effort, year in self._reports)
        return present

    def _shows(self, j: int, code: str) -> bool:
        state = self._states[j]
        return code in state.codes and _can(state.detection) and _can(state.codes[code])

    def _after_encounter(self, before: Present, code: str) -> Present:
        if code != self._dead:
            return frozenset(i for i in self._moved(before) if self._shows(i, code))
        own = [self._states[j] for j in before if j is not None]
        return frozenset([None] if any(_can(1 - x.survival) and _can(x.reporting) for x in own) else [])

    def _named(self, present: Collection[int | None]) -> str:
        return " or ".join(f'"{self._name(j)}"' for j in sorted(j for j in present if j is not None))

    def _why_not(self, present: Present, start: int, end: int, code: str) -> str:
        before, was = self._unseen(present, start, end - 1) - {None}, self._named(present)
        there, meant = self._moved(before), [j for j, x in self._states.items() if code in x.codes]
        told = code != self._dead and len(meant) < len(self._states)
        found = "found dead" if code == self._dead else f'seen as "{code}"' if told else "seen"
        if not before and self._moved(present):
            why = "by the life cycle and the rates it cannot stay alive and unseen for so long"
        elif code == self._dead:
            why = f"the death of {self._named(before)} is never reported, or never happens"
        elif hidden := there.intersection(meant):
            why = f"it must then be {self._named(hidden)}, for which the chance of that is 0"
        elif not there:
            why = "by the life cycle it must then be dead"
        else:
            unseen = f" in {end - start} years without a sighting" if end - start > 1 else " in one year"
            why = f"it cannot move from {was} to {self._named(meant) or 'such a class'}{unseen}, only to "
            why += self._named(there)
        return f"this animal is {was} in {start} and {found} in {end}, but {why}"

    def refuse_impossible(self, each: pd.DataFrame, marked_as: Mapping[str, int]) -> None:
        """`each` has the releases of every history in turn."""
        present: Present = frozenset()
        listed = (each[column].tolist() for column in ("class", "since", "year", "wait", "code", "place"))
        for label, since, year, wait, code, place in zip(*listed, strict=True):
            present = present if since else frozenset([marked_as[label]])
            after = self._unseen(present, year, year + wait - 1 if wait else self._last)
            after = self._met(after, code) if wait else after
            if not after:
                lost = (
                    f"this animal is {self._named(present)} in {year} and never found again, which the rates rule out"
                )
                why = self._why_not(present, year, year + wait, code) if wait else lost
                raise InputError(f"{place}: {why}. Correct the history, or allow for that in the model.")
            present = after
