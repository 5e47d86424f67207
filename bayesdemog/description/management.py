"""Known numbers of animals that people took or added."""

from dataclasses import dataclass

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.year import Event, Release, Remove
from bayesdemog.expression import Array

REMOVALS, RELEASES = "removals", "releases"
RECENT_YEARS = 5  # those that a scenario carries on, in turn


@dataclass(frozen=True)
class Management:
    """Year × class. A year's row acts after the step from that year, just before the next census: removals first."""

    removed: Array
    released: Array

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

    @property
    def events(self) -> list[Event]:
        """In terms of `columns`."""
        classes, columns = range(self.removed.shape[1]), self.columns
        removed, released = (
            {j: ex.symbol(f"{kind} {j}") for j in classes if f"{kind} {j}" in columns} for kind in (REMOVALS, RELEASES)
        )
        return [Remove(removed), Release(released)]

    def apply(self, counts: Array, step: int, kinds: tuple[str, ...] = (REMOVALS, RELEASES)) -> None:
        """Change `counts` (class × run) in place, taking no more animals than there are."""
        if REMOVALS in kinds:
            counts -= np.minimum(counts, np.rint(self.removed[step, :, None]).astype(counts.dtype))
        if RELEASES in kinds:
            counts += np.rint(self.released[step, :, None]).astype(counts.dtype)

    def recent_step(self, years_ahead: int) -> int:
        steps = len(self.removed) - 1
        recent = min(RECENT_YEARS, steps)
        return steps - recent + (years_ahead - 1) % recent
