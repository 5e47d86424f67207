"""Known numbers of animals that people took or added."""

from dataclasses import dataclass

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.expression import ZERO, Array, Expr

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
        return {f"net added {j}": x for j, x in enumerate(self.net.T)}

    @property
    def added(self) -> list[Expr]:
        """By class, in terms of `columns`."""
        return [ex.symbol(name) if x.any() else ZERO for name, x in self.columns.items()]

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
