"""What becomes of a marked animal: the chances of being found again, as formulas of the year of its release.

A state is a class of the life cycle, or that of young before their first census. States that marks can never tell
apart are merged, so the work depends on how many survivals and detections there are, not on how many classes.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from bayesdemog import expression as ex
from bayesdemog.description.year import Shares
from bayesdemog.expression import ONE, ZERO, Expr

type Events = tuple[str, ...]  # a code for each year after a release
type ByState = dict[int, Expr]

UNSEEN = ""


@dataclass(frozen=True)
class State:
    survival: Expr
    moves: Shares  # given survival
    detection: Expr
    codes: Mapping[str, Expr]  # the chance of each, given that the animal is seen
    reporting: Expr  # on dying from this state


def _merged_moves(moves: Shares, merged: Mapping[int, int]) -> Shares:
    shares: Shares = defaultdict(lambda: ZERO)
    for i, share in moves.items():
        shares[merged[i]] += share
    return dict.fromkeys(shares, ONE) if len(shares) == 1 else dict(sorted(shares.items()))


def _merged(states: Mapping[int, State]) -> dict[int, int]:
    """For each state, the first that has the same rates now and in all its futures."""
    merged = dict.fromkeys(states, next(iter(states)))
    own = {j: (x.survival, x.detection, x.reporting, tuple(x.codes.items())) for j, x in states.items()}
    while True:
        first: dict[object, int] = {}
        finer = {
            j: first.setdefault((merged[j], own[j], *_merged_moves(x.moves, merged).items()), j)
            for j, x in states.items()
        }
        if finer == merged:
            return merged
        merged = finer


def _next_year(x: Expr) -> Expr:
    """Of a formula that already has the axis of years."""
    return ZERO if x is ZERO else ex.apply("next_year", x)


def _later(x: Expr, years: int) -> Expr:
    for _ in range(years):
        x = _next_year(x)
    return x


class Fates:
    """`effort` is 1 in the years in which animals were looked for, and `reports` where the step before had its dead
    reported, under the code `dead`. No animal is followed for more than `years`.
    """

    def __init__(self, states: Mapping[int, State], effort: Expr, reports: Expr, dead: str | None, years: int) -> None:
        self._effort, self._reports, self.dead, self._years = effort, reports, dead, years
        merged = _merged(states)
        self._states = {j: replace(x, moves=_merged_moves(x.moves, merged)) for j, x in states.items()}
        self._waits: dict[str, list[ByState]] = {}
        self._ever: ByState = {}
        self._steps: dict[tuple[int, str], dict[int, ByState]] = {}
        self._heads: dict[tuple[int, Events], ByState] = {}
        self._tails: dict[tuple[int, Events, bool], ByState] = {}

    def prospects(self, j: int) -> int:
        """The first state from which a release has the same chances. How it was itself caught no longer matters."""
        own = self._states[j]
        return next(
            i
            for i, x in self._states.items()
            if (x.survival, x.moves, x.reporting) == (own.survival, own.moves, own.reporting)
        )

    def caught_as(self, j: int, wait: int) -> set[int]:
        """The prospects that an animal may have when it is caught so many years after its release from j."""
        present = {j}
        for _ in range(wait):
            present = {i for k in present for i in self._states[k].moves}
        return {self.prospects(i) for i in present if self._states[i].detection is not ZERO}

    def _ahead(self, j: int, chance: Callable[[int], Expr]) -> Expr:
        state = self._states[j]
        return state.survival * ex.total(share * _next_year(chance(i)) for i, share in state.moves.items())

    def _caught(self, j: int) -> Expr:
        return self._effort * self._states[j].detection

    def _shown(self, j: int, code: str) -> Expr:
        """The chance of that code, for an animal that is alive in the state."""
        if code == UNSEEN:
            return ex.EVERY_YEAR if self._caught(j) is ZERO else 1 - self._caught(j)
        return self._caught(j) * self._states[j].codes.get(code, ZERO)

    def _reported(self, j: int) -> Expr:
        return (1 - self._states[j].survival) * self._states[j].reporting * _next_year(self._reports)

    def _after_a_miss(self, j: int, then: Mapping[int, Expr]) -> Expr:
        return self._ahead(j, lambda i: self._shown(i, UNSEEN) * then.get(i, ZERO))

    def _at_once(self, j: int, code: str) -> Expr:
        return self._reported(j) if code == self.dead else self._ahead(j, lambda i: self._shown(i, code))

    def next_found(self, j: int, wait: int, code: str) -> Expr:
        """A cell of the m-array."""
        if code not in self._waits:
            self._waits[code] = [{i: self._at_once(i, code) for i in self._states}]
        waits = self._waits[code]
        while len(waits) < wait:
            waits.append({i: self._after_a_miss(i, waits[-1]) for i in self._states})
        return waits[wait - 1][j]

    def _reach(self, j: int) -> set[int]:
        reached = {j}
        while new := {i for k in reached for i in self._states[k].moves} - reached:
            reached |= new
        return reached

    def ever_found(self, j: int) -> Expr:
        """One pass back through the years, or one for each year among states that animals leave and return to."""
        if j in self._ever:
            return self._ever[j]
        circle, own = sorted(i for i in self._reach(j) if j in self._reach(i)), {}
        for i in circle:
            beyond = {k: self.ever_found(k) for k in self._states[i].moves if k not in circle}
            own[i] = self._ahead(i, self._caught) + self._reported(i) + self._after_a_miss(i, beyond)
        if len(circle) == 1:
            stays = self._after_a_miss(j, {j: ONE})
            self._ever[j] = own[j] if stays is ZERO else ex.carried_back(own[j], stays)
            return self._ever[j]
        ever = own
        for _ in range(self._years - 1):
            ever = {i: own[i] + self._after_a_miss(i, ever) for i in circle}
        self._ever |= ever
        return ever[j]

    def _step(self, since: int, code: str) -> dict[int, ByState]:
        """The chances of each move with that code at its end, in the step that starts so many years after release."""
        if (since, code) not in self._steps:
            self._steps[since, code] = {
                j: {
                    i: _later(x.survival * share * _next_year(self._shown(i, code)), since)
                    for i, share in x.moves.items()
                }
                for j, x in self._states.items()
            }
        return self._steps[since, code]

    def _head(self, j: int, events: Events) -> ByState:
        """The forward algorithm: the chance of those events, and of then being in each state."""
        present = {j: ONE}
        for since, code in enumerate(events):
            if (key := (j, events[: since + 1])) not in self._heads:
                reached: ByState = defaultdict(lambda: ZERO)
                for k, chance in present.items():
                    for i, step in self._step(since, code)[k].items():
                        reached[i] += chance * step
                self._heads[key] = {i: x for i, x in reached.items() if x is not ZERO}
            present = self._heads[key]
        return present

    def _tail(self, start: int, events: Events, ends: bool) -> ByState:
        """The backward algorithm: the chance of those events, from each state so many years after release."""
        rest: ByState = {}
        for at in range(len(events) - ends, -1, -1):
            if (key := (start + at, events[at:], ends)) in self._tails:
                pass
            elif rest:
                steps = self._step(start + at, events[at])
                self._tails[key] = {j: ex.total(x * rest[i] for i, x in moves.items()) for j, moves in steps.items()}
            elif ends:
                self._tails[key] = {j: _later(self._at_once(j, events[at]), start + at) for j in self._states}
            else:
                self._tails[key] = {j: 1 - _later(self.ever_found(j), start + at) for j in self._states}
            rest = self._tails[key]
        return rest

    def history(self, j: int, lags: Sequence[int], codes: Sequence[str], ends: bool) -> Expr:
        """The chance of just those encounters after a release, summed over the states passed through.

        Unless it `ends` with the last of them, the animal is never found after that. There are far fewer first and
        second halves than whole histories, so each half is worked out once, and they meet in the middle.
        """
        by_lag = dict(zip(lags, codes, strict=True))
        events = tuple(by_lag.get(lag, UNSEEN) for lag in range(1, lags[-1] + 1))
        middle = min(len(events) // 2 + 1, len(events) - ends)
        rest = self._tail(middle, events[middle:], ends)
        return ex.total(chance * rest[i] for i, chance in self._head(j, events[:middle]).items())
