"""Known numbers of animals that people took or added."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.seasons import CENSUS, Midway, moment_of
from bayesdemog.description.year import Add, Event, Release, Remove, Shares, Take
from bayesdemog.expression import Array

REMOVALS, RELEASES = "removals", "releases"
AFTER = "after"  # their option in [data], and the column of their table that keeps it
RECENT_YEARS = 5  # those that a scenario carries on, in turn


@dataclass(frozen=True)
class Management:
    """Year × class. A year's row lies within the step from that year. At any one moment, removals come first."""

    removed: Array
    released: Array
    after: Mapping[str, str] = field(default_factory=dict)  # by kind. Without one it acts just before the next census.

    @property
    def net(self) -> Array:
        return self.released - self.removed

    @property
    def net_before(self) -> Array:
        """What each year's census has gained since the animals' own step."""
        return np.roll(self.net, 1, axis=0)  # the last row is always empty

    @property
    def kinds(self) -> list[str]:
        return [name for name, x in ((REMOVALS, self.removed), (RELEASES, self.released)) if x.any()]

    @property
    def columns(self) -> dict[str, Array]:
        tables = (REMOVALS, self.removed), (RELEASES, self.released)
        return {f"{kind} {j}": np.rint(x) for kind, table in tables for j, x in enumerate(table.T) if x.any()}

    def timing(self, kind: str) -> str:
        if kind not in self.after:
            return "just before each census"
        return "just after each census" if self.after[kind] == CENSUS else f'after the season "{self.after[kind]}"'

    def symbols(self, kind: str) -> Shares:
        """Those of `columns`, by class."""
        numbers = self.removed if kind == REMOVALS else self.released
        return {j: ex.symbol(f"{kind} {j}") for j in np.flatnonzero(numbers.any(axis=0)).tolist()}

    @property
    def events(self) -> list[Event]:
        """Those just before the next census."""
        removed, released = ({} if kind in self.after else self.symbols(kind) for kind in (REMOVALS, RELEASES))
        return [Remove(removed), Release(released)]

    def changes(self, seasons: Sequence[str], at_most: bool = False) -> list[Midway]:
        """Those within the year."""
        return [
            Midway(
                moment_of(self.after[kind], seasons, kind), j, Take(j, x, at_most) if kind == REMOVALS else Add(j, x)
            )
            for kind in (REMOVALS, RELEASES)
            if kind in self.after
            for j, x in self.symbols(kind).items()
        ]

    def numbers(self, step: int, kinds: Collection[str]) -> dict[str, Array]:
        """One row of `columns`, with zeros for the other kinds."""
        return {name: x[step] * (name.split()[0] in kinds) for name, x in self.columns.items()}

    def apply(self, counts: Array, step: int, kinds: tuple[str, ...] = (REMOVALS, RELEASES)) -> None:
        """Just before a census, change `counts` (class × run) in place, taking no more animals than there are."""
        if REMOVALS in kinds and REMOVALS not in self.after:
            counts -= np.minimum(counts, np.rint(self.removed[step, :, None]).astype(counts.dtype))
        if RELEASES in kinds and RELEASES not in self.after:
            counts += np.rint(self.released[step, :, None]).astype(counts.dtype)

    def recent_step(self, years_ahead: int) -> int:
        steps = len(self.removed) - 1
        recent = min(RECENT_YEARS, steps)
        return steps - recent + (years_ahead - 1) % recent
