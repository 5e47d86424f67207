"""The exact nonlinear model, in coordinates in which its posterior is nearly standard normal.

A year's state is x = m + C ε: the step's true mean and Cholesky factor given last year's state, and standard normal
innovations. Close counts pin the innovations to a thin, curved sheet that a sampler cannot follow. So the sampler moves
η instead, which a guide turns into the ε that the linearised model expects given this and all later years' data. The
map is triangular, with a known Jacobian, so a poor guide costs time and never accuracy.

With a 1 appended to the state, those data have the log likelihood -½ x'Ωx, found by one backward pass:

    Ω[t] = F'WF + Σ zz'/R,   W = AΩ[t+1],   A = (I + Ω[t+1] Q)⁻¹,

where F holds the step's intercept and z the observation (see `kalman`). Given last year, ε is then normal with
precision LL' = I + C'ΩC and mean -(LL')⁻¹ C'Ωm, so ε = L'⁻¹(η - L⁻¹C'Ωm), and the Jacobian is 1/det L. The functions
whose names end in `back` carry gradients through these formulas in reverse.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from bayesdemog import expression as ex
from bayesdemog.engines.callback import TAPE, deliver, reader, typed
from bayesdemog.engines.coordinates import Coordinates
from bayesdemog.engines.innovations import step_into_year, yearly_likelihood
from bayesdemog.engines.kalman import Gaussian, cholesky
from bayesdemog.engines.linearised import REFERENCE, SYSTEM, Reference, System, linearise_at, pull_back
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.engines.tape import (
    AFTER_STATES,
    PARAMETERS,
    STATES,
    Tape,
    backward,
    copy_into,
    forward,
    kernel,
    record,
    rows_of,
    run,
    run_back,
    set_scalars,
)
from bayesdemog.expression import Array

_LEAST_VARIANCE = 1e-10  # of an observation, in the guide alone


class Dynamics(NamedTuple):
    """The true model. The fields are tape rows."""

    tape: Tape
    positions: Array
    previous: Array
    step: Array  # row, column and tape row of each entry of (C | m)
    states: Array
    log_prior: int
    by_year: int


class Guide(NamedTuple):
    dynamics: Dynamics
    system: System
    reference: Reference

    def fresh(self) -> "Guide":
        return Guide(self.dynamics._replace(tape=self.dynamics.tape.fresh()), self.system.fresh(), self.reference)


class Path(NamedTuple):
    """One pass through the years, with what its gradient needs."""

    states: Array
    innovations: Array
    log_jacobian: float
    information: Array  # Ω
    passed: Array  # A, for the step into the year
    step: Array  # (C | m), and the row of the appended 1
    root: Array  # L
    inverse_root: Array
    shift: Array  # -L⁻¹C'Ωm


def true_dynamics(space: StateSpace, coordinates: Coordinates) -> Dynamics:
    state = space.transition.state
    previous = [ex.symbol(f"previous {i}") for i in range(len(state))]
    transition = step_into_year(space, previous)
    entries = {(i, j): x for i, row in enumerate(transition.root()) for j, x in row.items()}
    entries |= {(i, len(state)): mean for i, mean in enumerate(transition.mean)}
    likelihood, columns = yearly_likelihood(space)
    by_year, *step = coordinates.bind([likelihood, *entries.values()])
    inputs = dict.fromkeys(coordinates.symbols, PARAMETERS) | dict.fromkeys(previous, STATES)
    inputs |= dict.fromkeys(state, AFTER_STATES)
    tape, rows = record([by_year, coordinates.log_prior, *step], inputs, columns, space.years, coordinates.symbols)
    tape.values[rows_of(rows, previous), 0] = space.guess[0]  # multiplied by zero, but it must be finite
    places = np.array([(*at, rows[x]) for at, x in zip(entries, step, strict=True)], dtype=np.int64).reshape(-1, 3)
    positions, before, now = (rows_of(rows, nodes) for nodes in (coordinates.symbols, previous, state))
    return Dynamics(tape, positions, before, places, now, rows[coordinates.log_prior], rows[by_year])


@kernel
def _add(out: Array, scale: float, left: Array, right: Array) -> None:
    """out += scale × left' right, over as many rows and columns as `out` has."""
    for k in range(min(len(left), len(right))):
        for i in range(out.shape[0]):
            x = scale * left[k, i]
            if x != 0:
                for j in range(out.shape[1]):
                    out[i, j] += x * right[k, j]


@kernel
def _cross(left: Array, right: Array) -> Array:
    """left' right."""
    out = np.zeros((left.shape[1], right.shape[1]))
    _add(out, 1.0, left, right)
    return out


@kernel
def _turned(matrix: Array) -> Array:
    out = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(len(out)):
        for j in range(len(matrix)):
            out[i, j] = matrix[j, i]
    return out


@kernel
def _factorise(root: Array, inverse: Array, gram: Array) -> None:
    """L and L⁻¹, for LL' = I + the leading block of `gram`."""
    size = len(root)
    for i in range(size):
        gram[i, i] += 1.0
    cholesky(root, gram, size)
    for i in range(size):
        inverse[i, i] = 1 / root[i, i]
        for j in range(i):
            summed = 0.0
            for k in range(j, i):
                summed += root[i, k] * inverse[k, j]
            inverse[i, j] = -summed * inverse[i, i]


@kernel
def _with_intercept(m: Gaussian, t: int) -> Array:
    size = m.F.shape[1]
    F = np.zeros((size + 1, size + 1))
    F[size, size] = 1.0
    for i in range(size):
        F[i, size] = m.c[t, i]
        for j in range(size):
            F[i, j] = m.F[t, i, j]
    return F


@kernel
def _look_ahead(m: Gaussian, information: Array, passed: Array) -> None:
    years, terms, size = m.Z.shape
    z = np.empty((1, size + 1))
    for t in range(years - 1, -1, -1):
        for k in range(terms):
            if m.seen[t, k]:
                copy_into(z[0], m.Z[t, k])
                z[0, size] = -m.y[t, k]
                _add(information[t], 1 / (m.R[t, k] + _LEAST_VARIANCE), z, z)
        if t == 0:
            break
        # With Q = GG', A = I - ΩG (I + G'ΩG)⁻¹ G'.
        G, root, inverse = np.zeros((size + 1, size)), np.zeros((size, size)), np.zeros((size, size))
        cholesky(G, m.Q[t - 1], size)
        _factorise(root, inverse, _cross(G, _cross(information[t], G)))
        whitened = _cross(_turned(inverse), _turned(G))
        for i in range(size + 1):
            passed[t, i, i] = 1.0
        _add(passed[t], -1.0, _cross(_turned(whitened), information[t]), whitened)
        F = _with_intercept(m, t - 1)
        _add(information[t - 1], 1.0, _cross(passed[t], F), _cross(information[t], F))
        for i in range(size + 1):
            for j in range(i):
                information[t - 1, i, j] = information[t - 1, j, i] = 0.5 * (
                    information[t - 1, i, j] + information[t - 1, j, i]
                )


@kernel
def _look_back(m: Gaussian, path: Path, by_information: Array) -> Gaussian:
    years, terms, size = m.Z.shape
    F, c, Q, Z = np.zeros(m.F.shape), np.zeros(m.c.shape), np.zeros(m.Q.shape), np.zeros(m.Z.shape)
    y, R, z = np.zeros(m.y.shape), np.zeros(m.y.shape), np.empty((size + 1, 1))
    for t in range(years):
        if t:
            step, A = _with_intercept(m, t - 1), path.passed[t]
            W = _cross(path.information[t], _turned(A))
            pulled = _cross(by_information[t - 1], _turned(step))
            by_step, by_W = _cross(W, _turned(pulled)), _cross(pulled, _turned(step))
            _add(by_information[t], 1.0, A, _cross(by_W, A))
            _add(Q[t - 1], -1.0, W, _cross(by_W, W))
            for i in range(size):
                c[t - 1, i] = 2 * by_step[i, size]
                for j in range(size):
                    F[t - 1, i, j] = 2 * by_step[i, j]
        for k in range(terms):
            if m.seen[t, k]:
                copy_into(z, m.Z[t, k])
                z[size, 0], precision = -m.y[t, k], 1 / (m.R[t, k] + _LEAST_VARIANCE)
                by_z = _cross(by_information[t], z)
                y[t, k], R[t, k] = -2 * precision * by_z[size, 0], -(precision**2) * _cross(z, by_z)[0, 0]
                for i in range(size):
                    Z[t, k, i] = 2 * precision * by_z[i, 0]
    return Gaussian(F, c, Q, Z, y, R, np.zeros(size), np.zeros((size, size)), np.zeros(m.y.shape, np.bool_))


@kernel
def walk(guide: Guide, position: Array, guided: bool) -> Path:
    """`position` holds the parameters, then η year by year; or ε, if not `guided`."""
    d = guide.dynamics
    tape, count, size = d.tape, len(d.positions), len(d.states)
    values, years = tape.values, tape.values.shape[1]
    information, passed = np.zeros((years, size + 1, size + 1)), np.zeros((years, size + 1, size + 1))
    step, root, inverse = np.zeros(information.shape), np.zeros((years, size, size)), np.zeros((years, size, size))
    states, innovations, shift = np.zeros((years, size)), np.zeros((years, size)), np.zeros((years, size))
    if guided:
        linearise_at(guide.system, guide.reference, position)
        _look_ahead(guide.system.model, information, passed)
    set_scalars(tape, d.positions, position)
    run(tape, np.int64(PARAMETERS), np.int64(PARAMETERS))
    log_jacobian = 0.0
    for t in range(years):
        for i in range(size if t else 0):
            values[d.previous[i], t] = states[t - 1, i]
        forward(tape.code, values, tape.starts[STATES], tape.starts[STATES + 1], t, t + 1)
        step[t, size, size] = 1.0
        for e in range(len(d.step)):
            step[t, d.step[e, 0], d.step[e, 1]] = values[d.step[e, 2], t]
        if guided:
            gram = _cross(step[t], _cross(information[t], step[t]))
            _factorise(root[t], inverse[t], gram)
            for i in range(size):
                log_jacobian -= np.log(root[t, i, i])
                for j in range(i + 1):
                    shift[t, i] -= inverse[t, i, j] * gram[j, size]
                for j in range(i + 1):
                    innovations[t, j] += inverse[t, i, j] * (shift[t, i] + position[count + t * size + i])
        for i in range(size):
            if not guided:
                innovations[t, i] = position[count + t * size + i]
            states[t, i] = step[t, i, size]
            for j in range(i + 1):
                states[t, i] += step[t, i, j] * innovations[t, j]
            values[d.states[i], t] = states[t, i]
    return Path(states, innovations, log_jacobian, information, passed, step, root, inverse, shift)


@kernel
def _guide_back(path: Path, t: int, by_innovations: Array, by_jacobian: float, by_noise: Array) -> Array:
    """Fills the gradient by η, and returns that by (C | m)' Ω (C | m)."""
    size, root, inverse = len(by_innovations), path.root[t], path.inverse_root[t]
    by_gram, by_root = np.zeros((size + 1, size + 1)), np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            by_noise[i] += inverse[i, j] * by_innovations[j]
    for i in range(size):
        by_pull = 0.0
        for j in range(i, size):
            by_pull += inverse[j, i] * by_noise[j]
        by_gram[i, size] = by_gram[size, i] = -by_pull / 2
        by_root[i, i] = -by_jacobian * inverse[i, i]
        for j in range(i + 1):
            by_root[i, j] -= path.innovations[t, i] * by_noise[j] + by_pull * path.shift[t, j]
    # Through the Cholesky factor (Murray 2016): L'⁻¹ S L⁻¹, for S half the lower triangle of L' (gradient), mirrored.
    inner = _cross(root, by_root)
    for i in range(size):
        for j in range(i + 1):
            inner[i, j] = inner[j, i] = inner[i, j] / 2
    outer = _cross(inverse, _cross(inner, inverse))
    for i in range(size):
        copy_into(by_gram[i], outer[i])
    return by_gram


@kernel
def walk_back(
    guide: Guide, path: Path, guided: bool, by_states: Array, by_innovations: Array, by_jacobian: float
) -> Array:
    """The gradient by the position, from those by the parts of `path`, which are overwritten.

    The adjoints of the dynamics' tape must be zero, but for what the caller has seeded.
    """
    d = guide.dynamics
    tape, count, (years, size) = d.tape, len(d.positions), path.states.shape
    adjoints, slopes = tape.adjoints, np.zeros(count + years * size)
    by_information = np.zeros(path.information.shape)
    for t in range(years - 1, -1, -1):
        step, by_step = path.step[t], np.zeros((size + 1, size + 1))
        by_noise = slopes[count + t * size : count + (t + 1) * size]
        for i in range(size):
            by_step[i, size] = by_states[t, i]
            for j in range(i + 1):
                by_step[i, j] = by_states[t, i] * path.innovations[t, j]
                by_innovations[t, j] += by_states[t, i] * step[i, j]
        if guided:
            pulled = _cross(_guide_back(path, t, by_innovations[t], by_jacobian, by_noise), _turned(step))
            _add(by_information[t], 1.0, pulled, _turned(step))
            _add(by_step, 2.0, path.information[t], _turned(pulled))
        else:
            copy_into(by_noise, by_innovations[t])
        for e in range(len(d.step)):
            adjoints[d.step[e, 2], t] += by_step[d.step[e, 0], d.step[e, 1]]
        backward(tape.code, tape.values, adjoints, tape.starts[STATES], tape.starts[STATES + 1], t, t + 1)
        for i in range(size if t else 0):
            by_states[t - 1, i] += adjoints[d.previous[i], t]
    run_back(tape, np.int64(PARAMETERS), np.int64(PARAMETERS))
    if guided:
        g = _look_back(guide.system.model, path, by_information)
        copy_into(slopes, pull_back(guide.system, guide.reference, g, 0.0, 0.0))
    for p in range(count):
        slopes[p] += adjoints[d.positions[p], 0]
    return slopes


@kernel
def log_density(guide: Guide, position: Array) -> tuple[float, Array]:
    """The log posterior of the parameters and η, without the innovations' constant, and its gradient."""
    d, guided = guide.dynamics, np.bool_(True)
    path, tape = walk(guide, position, guided), d.tape
    run(tape, np.int64(AFTER_STATES), np.int64(AFTER_STATES))
    tape.adjoints.fill(0.0)
    tape.adjoints[d.by_year].fill(1.0)
    tape.adjoints[d.log_prior, 0] += 1.0
    run_back(tape, np.int64(AFTER_STATES), np.int64(AFTER_STATES))
    total = tape.values[d.log_prior, 0] + path.log_jacobian
    by_states, by_innovations = np.empty(path.states.shape), np.empty(path.states.shape)
    for t in range(len(by_states)):
        total += tape.values[d.by_year, t]
        for i in range(len(d.states)):
            total -= 0.5 * path.innovations[t, i] ** 2
            by_states[t, i], by_innovations[t, i] = tape.adjoints[d.states[i], t], -path.innovations[t, i]
    slopes = walk_back(guide, path, guided, by_states, by_innovations, 1.0)
    for slope in slopes:
        if not np.isfinite(slope):
            total = np.nan
    return total, slopes


ARGUMENTS = typed(Guide, typed(Dynamics, TAPE, "i1 i1 i2 i1 i0 i0"), SYSTEM, REFERENCE)
_read_arguments = reader(ARGUMENTS)


def callback(size: int, position: Any, gradient: Any, density: Any, memory: Any) -> int:
    total, slopes = log_density(_read_arguments(memory), numba.carray(position, size))
    return deliver(total, slopes, gradient, density)
