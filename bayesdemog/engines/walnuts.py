"""NUTS that halves a step wherever the posterior is too sharp for it (WALNUTS; Bou-Rabee et al. 2025).

Vague priors allow corners, such as cycling populations or almost exact counts, that are thirty times as sharp as the
rest. A single step size either diverges there or crawls everywhere else. The coordinates must be roughly standardised.
"""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from bayesdemog.description.priors import Draws
from bayesdemog.engines.callback import call, call_at, compiled
from bayesdemog.engines.kernels import open_leaf
from bayesdemog.engines.nuts import STATS, Target, impossible_data, progress_bar, sample_nuts
from bayesdemog.engines.settings import Settings
from bayesdemog.expression import Array

_TOLERANCE = 0.3  # of the energy's range within a step
_HALVINGS, _DOUBLINGS = 11, 10
_DIVERGENCE = 1000.0
POSITION, MOMENTUM, GRADIENT, ENERGY = range(4)  # the rows of a point


@open_leaf
def _leapfrog(function: int, memory: int, start: Array, end: Array, time: float, steps: int, tolerance: float) -> int:
    """Fills the point `end`. Returns the steps taken, negated if it gave up since the energy ranged too widely."""
    size, step = start.shape[1], time / steps
    lowest = highest = start[ENERGY, 0]
    for row in range(ENERGY):
        for i in range(size):
            end[row, i] = start[row, i]
    for taken in range(1, steps + 1):
        for i in range(size):
            end[MOMENTUM, i] += 0.5 * step * end[GRADIENT, i]
            end[POSITION, i] += step * end[MOMENTUM, i]
        if call_at(function, size, end[POSITION], end[GRADIENT], end[ENERGY], memory):  # type: ignore[call-arg]
            return -taken
        energy = -end[ENERGY, 0]
        for i in range(size):
            end[MOMENTUM, i] += 0.5 * step * end[GRADIENT, i]
            energy += 0.5 * end[MOMENTUM, i] * end[MOMENTUM, i]
        end[ENERGY, 0], lowest, highest = energy, min(lowest, energy), max(highest, energy)
        if not highest - lowest <= tolerance:
            return -taken
    return steps


class _Orbit(NamedTuple):
    first: Array  # in the order in which they were reached
    last: Array
    chosen: Array
    log_weight: float


class _Chain:
    def __init__(self, target: Target, memory: Array, rng: np.random.Generator) -> None:
        self.rng, self.addresses, self.step = rng, (compiled(target.callback).address, memory.ctypes.data), 0.2
        for _ in range(100):
            position = target.starts[rng.integers(len(target.starts))]
            self.density, gradient = call(target.callback, memory, position)
            if np.isfinite(self.density):
                break
        else:
            raise impossible_data("No start has a finite density.")
        self.point = np.array([position, 0 * position, gradient, 0 * position])
        self.spare = self.point.copy()
        self.gradients = self.steps = self.whole_steps = 0
        self.diverged = False

    def _reaches(self, start: Array, end: Array, time: float, halvings: int) -> bool:
        tolerance = _TOLERANCE if halvings < _HALVINGS else _DIVERGENCE
        taken = _leapfrog(*self.addresses, start, end, time, 2**halvings, tolerance)
        self.gradients += abs(taken)
        return taken > 0

    def _stepped(self, start: Array, time: float) -> _Orbit | None:
        """None if the way back would be halved less often, for then the orbit would depend on where it began."""
        end = np.empty_like(start)
        halvings = next((k for k in range(_HALVINGS + 1) if self._reaches(start, end, time, k)), None)
        self.steps, self.whole_steps = self.steps + 1, self.whole_steps + (halvings == 0)
        self.diverged |= halvings is None
        if halvings is None or any(self._reaches(end, self.spare, -time, k) for k in range(halvings)):
            return None
        return _Orbit(end, end, end, -end[ENERGY, 0])

    def _extended(self, start: Array, time: float, doublings: int) -> _Orbit | None:
        if not doublings:
            return self._stepped(start, time)
        near = self._extended(start, time, doublings - 1)
        far = near and self._extended(near.last, time, doublings - 1)
        if not near or not far or _turned(near, far, time):
            return None
        log_weight = np.logaddexp(near.log_weight, far.log_weight)
        chosen = far if np.log(self.rng.random()) < far.log_weight - log_weight else near
        return _Orbit(near.first, far.last, chosen.chosen, log_weight)

    def advance(self) -> tuple[bool, bool, int, float]:
        """One draw. Returns whether it diverged, whether its orbit was cut off, its gradients and its energy."""
        self.gradients = self.steps = self.whole_steps = 0
        self.diverged, start = False, self.point.copy()
        start[MOMENTUM] = self.rng.standard_normal(start.shape[1])
        start[ENERGY, 0] = start[MOMENTUM] @ start[MOMENTUM] / 2 - self.density
        orbit, time, saturated = _Orbit(start, start, start, -start[ENERGY, 0]), self.step, False
        for doublings in range(_DOUBLINGS):
            if self.rng.random() < 0.5:
                orbit, time = orbit._replace(first=orbit.last, last=orbit.first), -time
            if not (more := self._extended(orbit.last, time, doublings)):
                break
            chosen = more if np.log(self.rng.random()) < more.log_weight - orbit.log_weight else orbit
            turned = _turned(orbit, more, time)
            orbit = _Orbit(orbit.first, more.last, chosen.chosen, np.logaddexp(orbit.log_weight, more.log_weight))
            if turned:
                break
        else:
            saturated = True
        self.point = orbit.chosen
        self.density = self.point[MOMENTUM] @ self.point[MOMENTUM] / 2 - self.point[ENERGY, 0]
        return self.diverged, saturated, self.gradients, self.point[ENERGY, 0]

    def draws(self, settings: Settings) -> Iterator[tuple[Array, tuple[bool, bool, int, float]]]:
        """Tuning comes first, and sets the step so that `target_accept` of them need no halving."""
        for i in range(settings.tune + settings.draws):
            stats = self.advance()
            if i < settings.tune:
                self.step *= np.exp((self.whole_steps / self.steps - settings.target_accept) * 2 / (10 + i) ** 0.75)
            yield self.point[POSITION].copy(), stats


def _turned(near: _Orbit, far: _Orbit, time: float) -> bool:
    """The last two pairs catch an orbit that has come full circle, as in Stan."""
    for a, b in ((near.first, far.last), (near.first, far.first), (near.last, far.last))[
        : 1 + 2 * (far.first is not far.last)
    ]:
        apart = b[POSITION] - a[POSITION]
        if time * (apart @ a[MOMENTUM]) < 0 or time * (apart @ b[MOMENTUM]) < 0:
            return True
    return False


def sample_walnuts(target: Target, settings: Settings, rng: np.random.Generator) -> tuple[Array, Draws]:
    """As `sample_nuts`."""
    if not target.starts.size:  # nothing to move
        return sample_nuts(target, settings, rng)
    stopped = threading.Event()

    def run(own: np.random.Generator) -> list[tuple[Array, tuple[bool, bool, int, float]]]:
        draws = []
        with target.workspace() as memory:
            for draw in _Chain(target, memory, own).draws(settings):
                if stopped.is_set():
                    break
                draws.append(draw)
                bar.update()
        return draws[settings.tune :]

    total = settings.chains * (settings.tune + settings.draws)
    with progress_bar(settings, total, "Sampling") as bar, ThreadPoolExecutor(settings.cores) as pool:
        try:
            positions, stats = zip(
                *(x for chain in pool.map(run, rng.spawn(settings.chains)) for x in chain), strict=True
            )
        finally:  # an interrupt should not wait for the chains to end
            stopped.set()
    return np.array(positions), dict(zip(STATS, map(np.array, zip(*stats, strict=True)), strict=True))
