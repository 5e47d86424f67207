"""The time limit, and telling the user how far a long phase has come."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LINE_SECONDS, _QUIET_SECONDS = 10.0, 1.0
_BLOCK_SECONDS = 0.5
_SHOWN = ContextVar("progress is shown", default=True)


class Clock:
    """The time that is left of a limit. Everything that shares the limit shares one clock."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self._end = seconds, time.monotonic() + seconds

    @property
    def left(self) -> float:
        return self._end - time.monotonic()

    @property
    def has_run_out(self) -> bool:
        return self.left <= 0

    @contextmanager
    def paused(self) -> Iterator[None]:
        left = self.left
        yield
        self._end = time.monotonic() + left


def next_block(size: int, seconds: float) -> int:
    """How many items to do before the next look at the clock, given how long the last so many took."""
    return max(min(2 * size, int(size * _BLOCK_SECONDS / max(seconds, 1e-6))), 1)


@contextmanager
def showing(shown: bool) -> Iterator[None]:
    """Whether progress is shown within this context."""
    token = _SHOWN.set(shown)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def say(message: str) -> None:
    if _SHOWN.get():
        print(message, file=sys.stderr, flush=True)


def _duration(seconds: float) -> str:
    return f"{max(seconds, 1):.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"


@contextmanager
def phase(
    what: str, total: int, clock: Clock | None = None, announced: bool = True
) -> Iterator[Callable[[int], object]]:
    """Gives a function that counts work done: on a bar in a terminal, and otherwise in plain lines.

    One that is not `announced` says nothing unless it takes long.
    """
    if _SHOWN.get() and sys.stderr.isatty():
        from tqdm import tqdm

        layout = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"
        with tqdm(total=total, desc=what, leave=False, delay=_QUIET_SECONDS, bar_format=layout) as bar:
            yield bar.update
        return
    if announced:
        say(f"{what}.")
    start = last = time.monotonic()
    done, shown = 0, _SHOWN.get()  # other threads do not inherit the context

    def advance(amount: int) -> None:
        nonlocal done, last
        done, now = done + amount, time.monotonic()
        if shown and now - last >= _LINE_SECONDS and 0 < done < total:
            last, left = now, (now - start) * (total / done - 1)
            limit = f", but the time limit ends in {_duration(clock.left)}" if clock and clock.left < left else ""
            say(f"{what}: {done / total:.0%} done, about {_duration(left)} left{limit}.")

    yield advance
