"""A state-space model linearised around a trajectory, as a tape that holds the entries of a `Gaussian`."""

from typing import NamedTuple

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.compiler.kernels import inner, leaf
from bayesdemog.compiler.simd import WIDTH, get, put, spread, total
from bayesdemog.compiler.tape import (
    DATA,
    NEEDS_GRADIENT,
    PARAMETERS,
    PROBES,
    STATES,
    Tape,
    fill_adjoints,
    record,
    rows_of,
    run,
    run_back,
    set_inputs,
    slopes_by_inputs,
)
from bayesdemog.engines.coordinates import Coordinates
from bayesdemog.engines.gaussian.curvature import curvature
from bayesdemog.engines.gaussian.model import A0, OFFSET, P0, C, F, Gaussian, Q, R, Y, Z
from bayesdemog.engines.gaussian.stand_ins import normal_stand_in
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.evidence.terms import SIGNAL
from bayesdemog.expression import ZERO, Array

# The mean of ln n lies half a variance below ln E[n], and a linearised model never gets that back: classes of a few
# animals dwindle, unless counts resolve them. So it is given back this share of it.
_UNRESOLVED = 0.75


class System(NamedTuple):
    tape: Tape
    model: Gaussian
    positions: Array  # tape rows, as are the rest
    yearly: Array
    features: Array  # with the year of each
    log_prior: int  # to be summed over the years
    states: Array
    signals: Array
    probes: Array  # for each term that is not normal: its number, a trial signal, and its log density there
    loadings_move: bool  # whether Z has a gradient

    def fresh(self) -> "System":
        tape = self.tape.fresh()
        return self._replace(tape=tape, model=self.model.on(tape.values))


class Reference(NamedTuple):
    """The trajectory to linearise around. It is linear in the parameters' features and the year effects."""

    slopes: Array  # (1 + features) × year × state
    bounds: Array  # features × 2: beyond these, a feature moves it no further

    def at(self, features: Array) -> Array:
        """For many draws at once."""
        return self.slopes[0] + np.tensordot(np.clip(features, *self.bounds.T), self.slopes[1:], 1)


def linearise(space: StateSpace, coordinates: Coordinates, precisions: Array | None = None) -> System:
    """With the `precisions` of its factors, the step gets back what it loses to their `curvature`."""
    state, signals = space.transition.state, [term.signal for term in space.terms]
    means, size = list(space.transition.mean), len(state)
    for i in range(size - space.log_counts, size - space.tallies):
        means[i] += _UNRESOLVED * space.transition.covariance.get((i, i), ZERO) / 2
    lost, columns = ({}, {}) if precisions is None else curvature(space, precisions)
    means = [mean + lost.get(i, ZERO) for i, mean in enumerate(means)]
    local = [term.signal if space.is_local(term) else ZERO for term in space.terms]
    slopes = [ex.derivatives([*means, *local], x) for x in state]
    entries = {(Q, i, j): entry for (i, j), entry in space.transition.covariance.items()}
    for i, mean in enumerate(means):
        entries |= {(F, i, j): slopes[j][i] for j in range(size)}
        entries[C, i, 0] = mean - ex.total(slopes[j][i] * state[j] for j in range(size))
        entries[A0, i, 0] = space.initial_mean[i]
    entries |= {(P0, i, j): entry for (i, j), entry in space.initial_covariance.items()}
    probes = {}
    for k, term in enumerate(x.widened() if space.year else x for x in space.terms):
        if not space.is_local(term) or (k < space.side_terms and not space.states_in([term])):
            # It is taken as it stands, at the trajectory. A normal density with this variance is 1 at its mean.
            entries[R, k, 0], entries[OFFSET, k, 0] = ex.constant(1 / (2 * np.pi)), term.log_density()
            continue
        stand_in = normal_stand_in(term)
        entries |= {(Z, k, j): slopes[j][size + k] for j in range(size)}
        entries[Y, k, 0] = stand_in.value - (
            term.signal - ex.total(slopes[j][size + k] * state[j] for j in range(size))
        )
        entries[R, k, 0], entries[OFFSET, k, 0] = stand_in.variance, stand_in.offset
        if term.normal_form is None:
            probe = ex.symbol(f"probe {k}")
            probes[k] = probe, *coordinates.bind(ex.substitute([term.likelihood], {SIGNAL.payload: probe}))
    bound = {at: e for at, e in zip(entries, coordinates.bind(list(entries.values())), strict=True) if e is not ZERO}
    signals = coordinates.bind(signals)
    log_prior = coordinates.yearly_share_of_prior
    # Where hidden states decide, the trajectory could shut out parameters that are possible, so the weights see to it.
    log_prior += coordinates.bind([space.wall(x for x in space.margins if set(state).isdisjoint(ex.ordered([x])))])[0]
    inputs = dict.fromkeys([*coordinates.symbols, *coordinates.yearly], PARAMETERS) | dict.fromkeys(state, STATES)
    inputs |= {probe: PROBES for probe, _ in probes.values()}
    outputs = [ZERO, *bound.values(), *signals, *coordinates.features, *coordinates.effects, log_prior]
    outputs += [density for _, density in probes.values()]
    columns |= space.all_columns | coordinates.columns
    tape, rows = record(outputs, inputs, columns, space.years, coordinates.symbols)
    features = [(rows[x], 0) for x in coordinates.features]
    features += [(rows[z], t) for z in coordinates.effects for t in range(space.years)]
    return System(
        tape,
        Gaussian.of(tape.values, {at: rows[entry] for at, entry in bound.items()}, rows[ZERO], space.seen, size),
        rows_of(rows, coordinates.symbols),
        rows_of(rows, coordinates.yearly),
        np.array(features, dtype=np.int64).reshape(-1, 2),
        rows[log_prior],
        rows_of(rows, state),
        rows_of(rows, signals),
        np.array([(k, rows[probe], rows[density]) for k, (probe, density) in probes.items()], np.int64).reshape(-1, 3),
        any(kind == Z and tape.code[rows[entry], NEEDS_GRADIENT] for (kind, _, _), entry in bound.items()),
    )


@leaf
def set_position(system: System, position: Array) -> None:
    set_inputs(system.tape, system.positions, system.yearly, position)
    run(system.tape, np.int64(PARAMETERS), np.int64(PARAMETERS))


@leaf
def set_trajectory(system: System, trajectory: Array) -> None:
    values, states = system.tape.values, system.states
    for i in range(len(states)):
        for t in range(len(trajectory)):
            values[states[i], t] = trajectory[t, i]
    run(system.tape, np.int64(STATES), np.int64(STATES))


@inner
def linearise_at(system: System, reference: Reference, position: Array) -> Array:
    """Returns the trajectory."""
    set_position(system, position)
    trajectory, features = reference.slopes[0].copy(), np.empty(len(system.features))
    flat, slopes = trajectory.reshape(-1), reference.slopes.reshape(len(features) + 1, trajectory.size)
    for p in range(len(features)):
        feature = system.tape.values[system.features[p, 0], system.features[p, 1]]
        features[p] = min(max(feature, reference.bounds[p, 0]), reference.bounds[p, 1])
    whole_vectors = len(flat) // WIDTH * WIDTH
    for i in range(0, whole_vectors, WIDTH):
        summed = get(flat, i)
        for p in range(len(features)):
            summed = summed + features[p] * get(slopes, (p + 1, i))
        put(flat, i, summed)
    for i in range(whole_vectors, len(flat)):
        for p in range(len(features)):
            flat[i] += features[p] * slopes[p + 1, i]
    set_trajectory(system, trajectory)
    return trajectory


@leaf
def begin_gradient(system: System, by_prior: float) -> None:
    """Leaves the tape with no adjoint but that of the log prior."""
    fill_adjoints(system.tape, system.tape.starts[DATA], system.tape.starts[STATES + 1], 0.0)
    fill_adjoints(system.tape, system.log_prior, system.log_prior + 1, by_prior)


@inner
def pull_back(system: System, reference: Reference) -> Array:
    """The gradient by the position, from the tape's adjoints."""
    tape, states = system.tape, system.states
    adjoints, years = tape.adjoints, tape.years
    run_back(tape, np.int64(STATES), np.int64(STATES))
    pulls = np.empty(years * len(states))
    whole_vectors, slopes = len(pulls) // WIDTH * WIDTH, reference.slopes.reshape(len(system.features) + 1, len(pulls))
    for t in range(years):
        for i in range(len(states)):
            pulls[t * len(states) + i] = adjoints[states[i], t]
    for p in range(len(system.features)):
        summed = spread(0.0)
        for i in range(0, whole_vectors, WIDTH):
            summed = summed + get(pulls, i) * get(slopes, (p + 1, i))
        pull = total(summed)
        for i in range(whole_vectors, len(pulls)):
            pull += pulls[i] * slopes[p + 1, i]
        row, year = system.features[p, 0], system.features[p, 1]
        if reference.bounds[p, 0] < tape.values[row, year] < reference.bounds[p, 1]:
            adjoints[row, year] += pull
    run_back(tape, np.int64(PARAMETERS), np.int64(PARAMETERS))
    return slopes_by_inputs(tape, system.positions, system.yearly)
