"""What becomes of a marked animal: the chances of being found again, as formulas of the year of its release.

A state is a class of the life cycle, or that of young before their first census. States that marks can never tell
apart are merged, so the work depends on how many survivals and detections there are, not on how many classes.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from bayesdemog import expression as ex
from bayesdemog.description.year import Shares
from bayesdemog.expression import ONE, ZERO, Expr


@dataclass(frozen=True)
class State:
    survival: Expr
    moves: Shares  # given survival
    found: Expr  # the chance of being caught in it, or of being reported on dying from it


def _merged_moves(moves: Shares, merged: Mapping[int, int]) -> Shares:
    shares: Shares = defaultdict(lambda: ZERO)
    for i, share in moves.items():
        shares[merged[i]] += share
    return dict.fromkeys(shares, ONE) if len(shares) == 1 else dict(sorted(shares.items()))


def _merged(states: Mapping[int, State]) -> dict[int, int]:
    """For each state, the first that has the same rates now and in all its futures."""
    merged = dict.fromkeys(states, next(iter(states)))
    while True:
        first: dict[object, int] = {}
        finer = {
            j: first.setdefault((merged[j], x.survival, x.found, *_merged_moves(x.moves, merged).items()), j)
            for j, x in states.items()
        }
        if finer == merged:
            return merged
        merged = finer


class Fates:
    """`effort` is 1 in the years in which animals were looked for, and the dead of the interval before reported."""

    def __init__(self, states: Mapping[int, State], effort: Expr, of_dead: bool, years: int) -> None:
        self._merged, self._effort, self._of_dead, self._years = _merged(states), effort, of_dead, years
        self._states = {j: State(x.survival, _merged_moves(x.moves, self._merged), x.found) for j, x in states.items()}
        self._waits = [{j: self._at_once(j) for j in self._states}]
        self._ever: dict[int, Expr] = {}

    def prospects(self, j: int) -> int:
        """The first state from which a release has the same chances. How it was itself caught no longer matters."""
        own = self._states[j]
        return next(
            i
            for i, x in self._states.items()
            if (x.survival, x.moves) == (own.survival, own.moves) and (x.found is own.found or not self._of_dead)
        )

    def caught_as(self, j: int, wait: int) -> set[int]:
        """The prospects that an animal may have when it is caught so many years after its release from j."""
        present = {j}
        for _ in range(wait):
            present = {i for k in present for i in self._states[k].moves}
        return {self.prospects(i) for i in present if self._states[i].found is not ZERO}

    def _ahead(self, j: int, chance: Callable[[int], Expr]) -> Expr:
        state = self._states[j]
        return state.survival * ex.total(share * ex.next_year(chance(i)) for i, share in state.moves.items())

    def _caught(self, j: int) -> Expr:
        return ZERO if self._of_dead else self._effort * self._states[j].found

    def _at_once(self, j: int) -> Expr:
        state = self._states[j]
        if self._of_dead:
            return (1 - state.survival) * state.found * ex.next_year(self._effort)
        return self._ahead(j, self._caught)

    def _after_a_miss(self, j: int, then: Mapping[int, Expr]) -> Expr:
        return self._ahead(j, lambda i: (1 - self._caught(i)) * then[i])

    def next_found(self, j: int, wait: int) -> Expr:
        while len(self._waits) < wait:
            self._waits.append({i: self._after_a_miss(i, self._waits[-1]) for i in self._states})
        return self._waits[wait - 1][j]

    def ever_found(self, j: int, path: tuple[int, ...] = ()) -> Expr:
        """One pass back through the years, unless animals can return to a state that they have left."""
        if j in path:
            return ex.total(self.next_found(j, wait) for wait in range(1, self._years))
        if j not in self._ever:
            state = self._states[j]
            others = {i: ZERO if i == j else self.ever_found(i, (*path, j)) for i in state.moves}
            stays = self._after_a_miss(j, {i: ONE if i == j else ZERO for i in state.moves})
            own = self._waits[0][j] + self._after_a_miss(j, others)
            self._ever[j] = own if stays is ZERO else ex.carried_back(own, stays)
        return self._ever[j]

    def history(self, j: int, caught: Sequence[int], ends: bool) -> Expr:
        """The chance of recapture in just those years after release, summed over the states passed through."""
        rest = {i: ONE if ends else 1 - self.ever_found(i) for i in self._states}
        for year in range(caught[-1], 0, -1):
            outcome = {i: x * (self._caught(i) if year in caught else 1 - self._caught(i)) for i, x in rest.items()}
            rest = {i: self._ahead(i, outcome.__getitem__) for i in self._states}
        return rest[j]
