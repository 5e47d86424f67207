"""Chains of NUTS on a `Proposal`: their warm-up, and draws that can go on at any time."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesdemog.compiler.random import new_streams
from bayesdemog.compiler.simd import padded_zeros
from bayesdemog.description.priors import REAL, Draws, count, joined, parse_parameter, take
from bayesdemog.engines.joint_space import JointSpace
from bayesdemog.engines.nuts.approximation import Approximation, Proposal
from bayesdemog.engines.nuts.chain import Chain, Moves, Record, run_chain
from bayesdemog.engines.nuts.independence import Mixture
from bayesdemog.engines.nuts.joint import JointApproximation
from bayesdemog.engines.nuts.metric import axes_from_curvature, axes_from_draws
from bayesdemog.engines.policy import POLICY
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.machine import in_threads
from bayesdemog.progress import Clock, next_block

_MOST_TO_FIT = 2000  # draws, for the mixture


def impossible_data() -> InputError:
    return InputError(
        "The sampler found no parameter values under which these data are possible. Check that the priors and fixed "
        "rates allow the counts."
    )


def _proposal(space: JointSpace, is_one: bool) -> Proposal:
    """A part that is alone needs no map from the whole's position, and can be searched for several modes."""
    if not is_one:
        return JointApproximation(space)
    own = replace(space.parts[0].space, parameters=space.parameters)
    return Approximation(own.given_spanned_factors(), spanned=own.spanned_factors)


class Sampler:
    """`held` has draws of quantities known from elsewhere, which each draw takes in turn and the data cannot bend."""

    def __init__(
        self, space: JointSpace, chains: int, cores: int, clock: Clock, rng: np.random.Generator, held: Draws
    ) -> None:
        self.held = {name: x for name, x in held.items() if np.ptp(x) > 0}
        own = [parse_parameter(k, {"mean": x.mean(), "sd": x.std()}, REAL, k) for k, x in self.held.items()]
        is_one = space.is_one_space
        space = replace(space, parameters=[*(p for p in space.parameters if p.name not in self.held), *own])
        self.approximation = _proposal(space, is_one)
        self._threads, self.clock, self.rng = min(cores, chains), clock, rng
        size, free = len(self.approximation.coordinates.start), len(space.free)
        self._held = np.arange(free - len(own), free)
        self._moving = np.delete(np.arange(size), self._held)
        self._padded, self._streams = padded_zeros(chains, size), new_streams(rng, chains)
        self.positions = self._padded[:, :size]
        self.axes = np.eye(len(self._moving))
        self.steps, self.orbits = np.full(chains, 0.4), POLICY.trajectories_when_held if self.held else 1
        self.mixture, self.acceptance = Mixture.none(), 0.0
        self.modes: list[Array] = []  # the place of each that was found
        self._drawn, self._block = 0, 1

    def find_start(self, advance: Callable[[int], object]) -> None:
        found = self.approximation.started(self._held, self.rng, lambda: self.clock.has_run_out, advance)
        self.approximation, position, height, self.modes = found
        if not np.isfinite(height):
            raise impossible_data()
        self._start_at(position)

    def _start_at(self, position: Array) -> None:
        """A reference that does not yet move with the parameters gives false curvature where data are missed by far."""
        self.positions[:], approximation = position, self.approximation
        if not len(self._moving):
            return
        self.axes = self._axes_at(position)
        features = max(len(part.reference.bounds) for part in approximation.parts)
        around = np.tile(position, (POLICY.draws_a_feature * features, 1))
        around[:, self._moving] += self.rng.standard_normal((len(around), len(self.axes))) @ self.axes
        self._follow(approximation.recorded_at(around)._asdict())
        self.axes = self._axes_at(position)

    def _axes_at(self, position: Array) -> Array:
        def gradients(shifts: Array) -> Array:
            places = np.tile(position, (len(shifts), 1))
            places[:, self._moving] += shifts
            return self.approximation.densities(places, self._threads, True)[1][:, self._moving]

        return axes_from_curvature(gradients, len(self._moving))

    def warm_up(self, draws: int, advance: Callable[[int], object]) -> Draws:
        """Returns the draws of the last windows."""
        done, windows = 0, list[Draws]()
        for end in POLICY.windows:
            if (windows and self.clock.has_run_out) or (length := round(end * draws) - done) == 0:
                continue
            windows.append(self.draw(length, advance, tuning=True))
            done += length
            if end < 1 and not self.clock.has_run_out:
                self.adapt(take(windows[-1], slice(None, None, 1 + count(windows[-1]) // 600)))
            # The mode of a hierarchy has too little noise, so coordinates are set again once there are some draws.
            if end == POLICY.windows[1] and done < round(POLICY.windows[-3] * draws) and not self.clock.has_run_out:
                middle = self.approximation.recentred(windows[-1]["position"].mean(axis=0))
                if middle is not None:
                    self._start_at(middle)
                    windows.clear()
        last = joined(windows[-2:])
        self.thin_for(last)
        return last

    def _follow(self, drawn: Draws) -> None:
        approximation = self.approximation
        before = [part.reference for part in approximation.parts]
        approximation.follow(drawn)
        if not all(np.isfinite(density) for density, _ in map(approximation.density(), self.positions)):
            for part, reference in zip(approximation.parts, before, strict=True):
                part.reference = reference

    def adapt(self, drawn: Draws) -> None:
        """The reference and then the axes, to these draws."""
        self._follow(drawn)
        positions = drawn["position"]
        gradients = self.approximation.densities(positions, self._threads, True)[1][:, self._moving]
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
            self.orbits = int(np.clip(np.round(memory / 2), self.orbits, POLICY.most_trajectories))

    def fit_mixture(self, positions: Array) -> None:
        """At these draws, of which the last fifth only judges how often an independence move is accepted."""
        positions = positions[:: 1 + len(positions) // _MOST_TO_FIT]
        fitted, (draws, size) = len(positions) * 4 // 5, positions.shape
        if size and not self.held and draws >= max(100, 10 * size) and not self.clock.has_run_out:
            self.mixture, self.acceptance = Mixture.fitted(positions[:fitted], self.rng).tried(
                positions[fitted:], lambda x: self.approximation.densities(x, self._threads, False)[0], self.rng
            )

    @property
    def independence_moves(self) -> int:
        """For each draw: enough for a few to be accepted, and more where orbits too are slow to forget."""
        return int((2.5 + self.orbits) / self.acceptance) if self.acceptance >= POLICY.least_acceptance else 0

    def _moves(self, tuning: bool) -> Moves:
        axes = padded_zeros(len(self.axes), self.positions.shape[1])
        axes[:, self._moving] = self.axes
        if tuning or not len(axes):
            return Moves.of(axes, min(len(axes), 1))
        if self.independence_moves:
            return Moves.of(axes, POLICY.trajectories_beside_independence, self.independence_moves, self.mixture)
        return Moves.of(axes, self.orbits)

    def draw(self, draws: int, advance: Callable[[int], object], tuning: bool = False) -> Draws:
        """The first draw of every chain, then the second, and so on. If time runs out there are fewer, but not none.

        The arrays are those of a `Record`. Each chain has its own random numbers, so the draws do not depend on how
        the clock or the cores divide them.
        """
        chains, approximation = len(self.steps), self.approximation
        moves, held = self._moves(tuning), self._held_positions(draws, tuning)
        targets = [approximation.target(is_apart=True) for _ in range(self._threads)]
        found, done = approximation.record((chains, draws)), 0

        def run(thread: int, c: int) -> None:
            chain, out = (
                Chain(self._padded[c], self._streams[c], self.steps[c : c + 1]),
                Record(*(x[c, block] for x in found)),
            )
            own = np.ascontiguousarray(held[block, c])
            run_chain(*targets[thread], chain, moves, block.start if tuning else -1, self._held, own, out)

        while done < draws and not (done and self.clock.has_run_out):
            block, start = slice(done, min(done + self._block, draws)), time.monotonic()
            in_threads(self._threads, run, chains)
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
