"""Chains of NUTS on an `Approximation`: their warm-up, and draws that can go on at any time."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesdemog.description.priors import REAL, Draws, count, joined, parse_parameter, take
from bayesdemog.engines.compiler.lanes import padded_zeros
from bayesdemog.engines.compiler.random import new_streams
from bayesdemog.engines.nuts.approximation import Approximation
from bayesdemog.engines.nuts.chain import Chain, Record, run_chain
from bayesdemog.engines.nuts.metric import axes_from_curvature, axes_from_draws
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.machine import in_threads
from bayesdemog.progress import Clock, next_block

_WINDOWS = (0.06, 0.16, 0.4, 0.85, 1)  # their ends, as shares of the warm-up. The last sets the step size alone.
_MOVES_FOR_EACH_HELD = 3  # after which a chain has forgotten the held values before
_MOST_MOVES = 4  # for each draw
CLIMBS = 3


def impossible_data() -> InputError:
    return InputError(
        "The sampler found no parameter values under which these data are possible. Check that the priors and fixed "
        "rates allow the counts."
    )


class Sampler:
    """`held` has draws of quantities known from elsewhere, which each draw takes in turn and the data cannot bend."""

    def __init__(
        self, space: StateSpace, chains: int, cores: int, clock: Clock, rng: np.random.Generator, held: Draws
    ) -> None:
        self.held = {name: x for name, x in held.items() if np.ptp(x) > 0}
        own = [parse_parameter(k, {"mean": x.mean(), "sd": x.std()}, REAL, k) for k, x in self.held.items()]
        space = replace(space, parameters=[*(p for p in space.parameters if p.name not in self.held), *own])
        self.approximation, self.cores, self.clock, self.rng = Approximation(space), cores, clock, rng
        size, free = len(self.approximation.coordinates.start), len(space.free)
        self._held = np.arange(free - len(own), free)
        self._moving = np.delete(np.arange(size), self._held)
        self._padded, self._streams = padded_zeros(chains, size), new_streams(rng, chains)
        self.positions = self._padded[:, :size]
        self.axes = np.eye(len(self._moving))
        self.steps, self.moves = np.full(chains, 0.4), _MOVES_FOR_EACH_HELD if self.held else 1
        self.modes: list[tuple[float, Array]] = []  # the height and place of each that was found
        self._drawn, self._block = 0, 1

    def compile(self) -> None:
        """Loads the kernels, or after installing compiles them."""
        self.approximation.proposal_densities(self.approximation.coordinates.start[None])

    def find_start(self, advance: Callable[[int], object]) -> None:
        """At the highest of the modes that climbs reach from the middle of the priors and from far out in them."""
        approximation, free = self.approximation, len(self.approximation.space.free)
        coordinates, parameters, found = approximation.coordinates, self._moving[self._moving < free], []
        for start in (coordinates.start, *coordinates.dispersed(self.rng, CLIMBS // 2))[: CLIMBS if free else 1]:
            start = np.where(np.isin(range(len(start)), self._held), 0, start)
            height, place = approximation.climb(start, parameters, lambda: self.clock.has_run_out)
            found.append((height, place, approximation.reference))
            advance(1)
        # A climb stops short of its mode, so another must be clearly higher to count as better.
        best = max(found, key=lambda mode: mode[0])
        height, position, approximation.reference = best if best[0] > found[0][0] + 1 else found[0]
        if not np.isfinite(height):
            raise impossible_data()
        self.approximation = approximation.refitted_at(position)
        if approximation.space.year_effects:  # which those climbs left at zero, so they found no modes
            position = self.approximation.climb(position, self._moving, lambda: self.clock.has_run_out)[1]
        else:
            self.modes = [(height, place) for height, place, _ in found]
        self.positions[:] = position
        if len(self._moving):
            self.axes = axes_from_curvature(lambda x: self._gradient(position, x), position[self._moving])

    def _gradient(self, position: Array, moved: Array) -> Array:
        position = position.copy()
        position[self._moving] = moved
        return self.approximation.log_density(position)[1][self._moving]

    def warm_up(self, draws: int, advance: Callable[[int], object]) -> Draws:
        """Returns the draws of the last windows."""
        done, windows = 0, list[Draws]()
        for end in _WINDOWS:
            if (windows and self.clock.has_run_out) or (length := round(end * draws) - done) == 0:
                continue
            windows.append(self.draw(length, advance, tuning=True))
            done += length
            if end < 1 and not self.clock.has_run_out:
                self.adapt(take(windows[-1], slice(None, None, 1 + count(windows[-1]) // 600)))
        last = joined(windows[-2:])
        self.thin_for(last)
        return last

    def adapt(self, drawn: Draws) -> None:
        """The reference and then the axes, to these draws."""
        before, positions = self.approximation.reference, np.ascontiguousarray(drawn["position"])
        self.approximation.follow(positions[drawn["converged"]], drawn["mean"][drawn["converged"]])
        if not all(np.isfinite(self.approximation.log_density(x)[0]) for x in self.positions):
            self.approximation.reference = before
        gradients = np.array([self._gradient(x, x[self._moving]) for x in positions])
        finite = np.isfinite(gradients).all(axis=1)
        if finite.sum() >= 10 and len(self._moving):
            self.axes = axes_from_draws(positions[finite][:, self._moving], gradients[finite], self.axes)

    def thin_for(self, drawn: Draws) -> None:
        """Weighing costs more than a move, so it is not spent on draws that nearly repeat one another."""
        x = drawn["position"][:, self._moving[self._moving < len(self.approximation.space.free)]]
        if len(x) >= 100 and x.shape[1]:
            chains = len(self.steps)
            # The time over which an AR(1) series forgets, if its steps are this short.
            memory = np.max(4 * x.var(axis=0) / (np.mean((x[chains:] - x[:-chains]) ** 2, axis=0) + 1e-300) - 1)
            self.moves = int(np.clip(np.round(memory / 2), self.moves, _MOST_MOVES))

    def draw(self, draws: int, advance: Callable[[int], object], tuning: bool = False) -> Draws:
        """The first draw of every chain, then the second, and so on. If time runs out there are fewer, but not none.

        The arrays are those of a `Record`. Each chain has its own random numbers, so the draws do not depend on how
        the clock or the cores divide them.
        """
        (chains, size), approximation = self.positions.shape, self.approximation
        axes, held = padded_zeros(len(self.axes), size), self._held_positions(draws, tuning)
        axes[:, self._moving] = self.axes
        targets = [approximation.target() for _ in range(min(self.cores, chains))]
        found, done = Record.empty((chains, draws), size, approximation.space.guess.shape), 0

        def run(thread: int, c: int) -> None:
            chain, out = (
                Chain(self._padded[c], self._streams[c], self.steps[c : c + 1]),
                Record(*(x[c, block] for x in found)),
            )
            moves, tuned = (1, block.start) if tuning else (self.moves, -1)
            moves = moves if len(axes) else 0
            run_chain(targets[thread], chain, axes, moves, tuned, self._held, np.ascontiguousarray(held[block, c]), out)

        while done < draws and not (done and self.clock.has_run_out):
            block, start = slice(done, min(done + self._block, draws)), time.monotonic()
            in_threads(self.cores, run, chains)
            self._block = next_block(block.stop - done, time.monotonic() - start)
            advance(block.stop - done)
            done = block.stop
        if tuning:  # a chain that ends its tuning in a sharp corner should not crawl ever after
            self.steps[:] = np.exp(np.log(self.steps).mean())
        else:
            self._drawn += done
        return {
            name: x[:, :done].swapaxes(0, 1).reshape(done * chains, *x.shape[2:]) for name, x in found._asdict().items()
        }

    def _held_positions(self, draws: int, tuning: bool) -> Array:
        """In their own order, so that their chains' autocorrelation shows in the effective sample size."""
        chains = len(self.steps)
        if tuning or not self.held:
            return np.zeros((draws, chains, len(self._held)))
        size, coordinates = count(self.held), self.approximation.coordinates
        which = (self._drawn + np.arange(draws)[:, None] + np.arange(chains) * size // chains).ravel() % size
        known = coordinates.draws(np.repeat(self.positions[:1], len(which), axis=0))
        known |= {name: x[which] for name, x in self.held.items()}
        return coordinates.positions(known, len(which))[:, self._held].reshape(draws, chains, -1)
