"""A state-space model linearised around a trajectory, as a tape that fills the Kalman kernel's matrices."""

from typing import Any, NamedTuple

import numba
import numpy as np

from bayesdemog import expression as ex
from bayesdemog.engines import kalman
from bayesdemog.engines.callback import TAPE, deliver, reader, typed
from bayesdemog.engines.kalman import Gaussian
from bayesdemog.engines.sites import normal_site
from bayesdemog.engines.state_space import SIGNAL, Coordinates, StateSpace
from bayesdemog.engines.tape import (
    PARAMETERS,
    PROBES,
    STATES,
    Tape,
    inlined,
    kernel,
    record,
    rows_of,
    run,
    run_back,
    set_scalars,
)
from bayesdemog.expression import ZERO, Array, Expr

# Where an entry goes. OFFSET is what a pseudo-observation's normal density lacks of the true one.
F, C, Q, Z, Y, R, A0, P0, OFFSET = range(9)
_GREATEST_TILT = 5.0


class System(NamedTuple):
    tape: Tape
    model: Gaussian
    entries: Array  # kind, two indices, tape row
    positions: Array  # tape rows, as are the rest
    features: Array
    log_prior: int
    states: Array
    means: Array
    signals: Array
    probes: Array  # for each channel that is not normal: its number, a trial signal, and its log density there
    first_main: int
    log_counts: int

    def fresh(self) -> "System":
        return self._replace(tape=self.tape.fresh(), model=Gaussian.empty(self.model.seen, len(self.states)))


class Reference(NamedTuple):
    """The trajectory to linearise around. It is linear in the parameters' features, and so moves with them."""

    slopes: Array  # (1 + features) × year × state
    tilt: Array  # (1 + features): the part of the correction to the log-likelihood that is linear in them
    bounds: Array  # features × 2: beyond these, a feature moves neither


def linearise(space: StateSpace, coordinates: Coordinates) -> System:
    state, signals = space.transition.state, [channel.signal for channel in space.channels]
    means, size = list(space.transition.mean), len(state)
    slopes = [ex.derivatives([*means, *signals], x) for x in state]
    entries = {(Q, i, j): entry for (i, j), entry in space.transition.covariance.items()}
    for i, mean in enumerate(means):
        entries |= {(F, i, j): slopes[j][i] for j in range(size)}
        entries[C, i, 0] = mean - ex.total(slopes[j][i] * state[j] for j in range(size))
        entries[A0, i, 0], entries[P0, i, i] = space.initial_mean[i], space.initial_variance[i]
    probes = {}
    for k, channel in enumerate(space.channels):
        site = normal_site(channel)
        entries |= {(Z, k, j): slopes[j][size + k] for j in range(size)}
        entries[Y, k, 0] = site.value - (channel.signal - ex.total(slopes[j][size + k] * state[j] for j in range(size)))
        entries[R, k, 0], entries[OFFSET, k, 0] = site.variance, site.offset
        if isinstance(channel.likelihood, Expr):
            probe = ex.symbol(f"probe {k}")
            probes[k] = probe, *coordinates.bind(ex.substitute([channel.likelihood], {SIGNAL.payload: probe}))
    bound = {at: e for at, e in zip(entries, coordinates.bind(list(entries.values())), strict=True) if e is not ZERO}
    means, signals = coordinates.bind(means), coordinates.bind(signals)
    inputs = dict.fromkeys(coordinates.symbols, PARAMETERS) | dict.fromkeys(state, STATES)
    inputs |= {probe: PROBES for probe, _ in probes.values()}
    outputs = [*bound.values(), *means, *signals, *coordinates.features, coordinates.log_prior]
    outputs += [density for _, density in probes.values()]
    tape, rows = record(outputs, inputs, space.all_columns, space.years, coordinates.symbols)
    return System(
        tape,
        Gaussian.empty(space.seen, size),
        np.array([(*at, rows[entry]) for at, entry in bound.items()], dtype=np.int64),
        rows_of(rows, coordinates.symbols),
        rows_of(rows, coordinates.features),
        rows[coordinates.log_prior],
        rows_of(rows, state),
        rows_of(rows, means),
        rows_of(rows, signals),
        np.array([(k, rows[probe], rows[density]) for k, (probe, density) in probes.items()], np.int64).reshape(-1, 3),
        space.first_main,
        space.log_counts,
    )


@kernel
def set_position(system: System, position: Array) -> None:
    set_scalars(system.tape, system.positions, position)
    run(system.tape, np.int64(PARAMETERS), np.int64(PARAMETERS))


@inlined
def set_trajectory(system: System, trajectory: Array) -> None:
    values, states = system.tape.values, system.states
    for i in range(len(states)):
        for t in range(len(trajectory)):
            values[states[i], t] = trajectory[t, i]
    run(system.tape, np.int64(STATES), np.int64(STATES))


@kernel
def fill_model(system: System) -> float:
    """Copy the tape's entries into the Kalman model, and return the sum of the offsets."""
    values, m, entries, offset = system.tape.values, system.model, system.entries, 0.0
    years = values.shape[1]
    for e in range(len(entries)):
        kind, i, j, row = entries[e, 0], entries[e, 1], entries[e, 2], entries[e, 3]
        if kind == A0:
            m.a0[i] = values[row, 0]
        elif kind == P0:
            m.P0[i, i] = values[row, 0]
        elif kind == OFFSET:
            for t in range(years):
                offset += values[row, t] if m.seen[t, i] else 0.0
        elif kind in (F, Q, Z):
            cube = m.F if kind == F else m.Q if kind == Q else m.Z
            for t in range(years):
                cube[t, i, j] = values[row, t]
        else:
            table = m.c if kind == C else m.y if kind == Y else m.R
            for t in range(years):
                table[t, i] = values[row, t]
    return offset


@inlined
def _seed_adjoints(system: System, g: Gaussian) -> None:
    adjoints, entries = system.tape.adjoints, system.entries
    years = adjoints.shape[1]
    for e in range(len(entries)):
        kind, i, j, row = entries[e, 0], entries[e, 1], entries[e, 2], entries[e, 3]
        if kind == A0:
            adjoints[row, 0] += g.a0[i]
        elif kind == P0:
            adjoints[row, 0] += g.P0[i, i]
        elif kind == OFFSET:
            for t in range(years):
                adjoints[row, t] += g.seen[t, i]
        elif kind in (F, Q, Z):
            cube, mirrored = g.F if kind == F else g.Q if kind == Q else g.Z, 2.0 if kind == Q and i != j else 1.0
            for t in range(years):
                adjoints[row, t] += mirrored * cube[t, i, j]
        else:
            table = g.c if kind == C else g.y if kind == Y else g.R
            for t in range(years):
                adjoints[row, t] += table[t, i]


@inlined
def reference_trajectory(system: System, reference: Reference) -> tuple[Array, float]:
    """The trajectory and the tilt at the position that is set. The tilt levels off far from the posterior."""
    trajectory, tilt = reference.slopes[0].copy(), reference.tilt[0]
    flat = trajectory.reshape(-1)
    for p in range(len(system.features)):
        feature = min(max(system.tape.values[system.features[p], 0], reference.bounds[p, 0]), reference.bounds[p, 1])
        slope = reference.slopes[p + 1].reshape(-1)
        tilt += feature * reference.tilt[p + 1]
        for i in range(len(flat)):
            flat[i] += feature * slope[i]
    return trajectory, _GREATEST_TILT * np.tanh(tilt / _GREATEST_TILT)


@inlined
def log_density(system: System, reference: Reference, position: Array) -> tuple[float, Array]:
    """The log posterior of the parameters, with the states integrated out, and its gradient."""
    tape, m = system.tape, system.model
    set_position(system, position)
    trajectory, tilt = reference_trajectory(system, reference)
    set_trajectory(system, trajectory)
    offset = fill_model(system)
    filtered = kalman.kalman_filter(m)
    adjoints, states = tape.adjoints, system.states
    adjoints[: tape.starts[STATES + 1]].fill(0.0)
    _seed_adjoints(system, kalman.gradient(m, kalman.smooth(m, filtered)))
    run_back(tape, np.int64(STATES), np.int64(STATES))
    for t in range(len(trajectory)):
        for i in range(len(states)):
            trajectory[t, i] = adjoints[states[i], t]
    pulls = trajectory.reshape(-1)
    for p in range(len(position)):
        pull = reference.tilt[p + 1] * (1 - (tilt / _GREATEST_TILT) ** 2)
        slope = reference.slopes[p + 1].reshape(-1)
        for i in range(len(pulls)):
            pull += pulls[i] * slope[i]
        if reference.bounds[p, 0] < tape.values[system.features[p], 0] < reference.bounds[p, 1]:
            adjoints[system.features[p], 0] += pull
    adjoints[system.log_prior, 0] += 1.0
    run_back(tape, np.int64(PARAMETERS), np.int64(PARAMETERS))
    total = filtered.log_likelihood + offset + tilt + tape.values[system.log_prior, 0]
    slopes = np.zeros(len(position))
    for p in range(len(position)):
        slopes[p] = adjoints[system.positions[p], 0]
        if not np.isfinite(slopes[p]):
            total = np.nan
    return total, slopes


_SYSTEM = typed(System, TAPE, typed(Gaussian, "f3 f2 f3 f3 f2 f2 f1 f2 b2"), "i2 i1 i1 i0 i1 i1 i1 i2 i0 i0")
ARGUMENTS = typed(tuple, _SYSTEM, typed(Reference, "f3 f1 f2"))
_read_arguments = reader(ARGUMENTS)


def callback(size: int, position: Any, gradient: Any, density: Any, memory: Any) -> int:
    system, reference = _read_arguments(memory)
    total, slopes = log_density(system, reference, numba.carray(position, size))
    return deliver(total, slopes, gradient, density)
