"""The model with continuous states, in coordinates in which its posterior is nearly standard normal.

A year's state is x = m + C ε: the step's true mean and Cholesky factor given last year's state, and standard normal
innovations. Close counts pin the innovations to a thin, curved ridge that a sampler cannot follow. So the sampler moves
η instead, which a guide turns into the ε that the linearised model expects given this and all later years' data. The
map is triangular, with a known Jacobian, so a poor guide costs time and never accuracy.

With a 1 appended to the state, those data have the log likelihood -½ x'Ωx (see `look_ahead`). Given last year, ε is
then normal with precision LL' = I + C'ΩC and mean -(LL')⁻¹ C'Ωm, so ε = L'⁻¹(η - L⁻¹C'Ωm), and the Jacobian is 1/det L.
The functions whose names end in `back` carry gradients through these formulas in reverse.
"""

from typing import NamedTuple

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.compiler.kernels import kernel, leaf
from bayesdemog.compiler.simd import padded_zeros
from bayesdemog.compiler.tape import (
    PARAMETERS,
    STATES,
    Tape,
    backward_year,
    forward_year,
    record,
    rows_of,
    run,
    run_back,
    set_inputs,
)
from bayesdemog.description.transition import Transition
from bayesdemog.engines.coordinates import Coordinates
from bayesdemog.engines.gaussian.linearised import Reference, System, begin_gradient, linearise_at, pull_back
from bayesdemog.engines.gaussian.matrices import clear, cross, invert_lower, lower_root, product, transpose
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.expression import ZERO, Array, Expr
from bayesdemog.pymc_form.look_ahead import (
    BY_INFORMATION,
    INFORMATION,
    INVERSE,
    PER_YEAR,
    PULLED,
    ROOT,
    SCRATCH,
    STEP,
    look_ahead,
    look_back,
)

_FIRST_YEAR = ex.symbol("first year")


class Dynamics(NamedTuple):
    """The true model. The fields are tape rows."""

    tape: Tape
    positions: Array
    previous: Array
    step: Array  # row, column and tape row of each entry of (C | m)


class Guide(NamedTuple):
    dynamics: Dynamics
    system: System
    reference: Reference
    stack: Array  # the matrices of the last walk, for its gradient

    @classmethod
    def of(cls, dynamics: Dynamics, system: System, reference: Reference) -> "Guide":
        stack = padded_zeros(dynamics.tape.years * PER_YEAR + SCRATCH, *[len(dynamics.previous) + 1] * 2)
        return cls(dynamics, system, reference, stack)

    def fresh(self) -> "Guide":
        dynamics = self.dynamics._replace(tape=self.dynamics.tape.fresh())
        return self.of(dynamics, self.system.fresh(), self.reference)

    def root(self, t: int) -> Array:
        """L, in that year of the last walk."""
        size = len(self.dynamics.previous)
        return self.stack[t * PER_YEAR + ROOT, :size, :size]


class Path(NamedTuple):
    states: Array
    innovations: Array
    log_jacobian: float
    shift: Array  # -L⁻¹C'Ωm


def _step_into_year(space: StateSpace, previous: list[Expr]) -> Transition:
    """Each year's state given the `previous` one; in the first year, its prior."""
    earlier = {x.payload: p for x, p in zip(space.transition.state, previous, strict=True)}
    earlier |= {k: ex.symbol(f"last {k}") for k in space.columns}

    def either(first: Expr, later: Expr) -> Expr:
        return _FIRST_YEAR * first + (1 - _FIRST_YEAR) * ex.substitute([later], earlier)[0]

    first, later = space.initial_covariance, space.transition.covariance
    return Transition(
        [either(a, b) for a, b in zip(space.initial_mean, space.transition.mean, strict=True)],
        {at: either(first.get(at, ZERO), later.get(at, ZERO)) for at in first | later},
    )


def true_dynamics(space: StateSpace, coordinates: Coordinates) -> Dynamics:
    previous = [ex.symbol(f"previous {i}") for i in range(len(space.transition.mean))]
    transition = _step_into_year(space, previous)
    entries = {(i, j): x for i, row in enumerate(transition.root()) for j, x in row.items()}
    entries |= {(i, len(previous)): mean for i, mean in enumerate(transition.mean)}
    columns = space.all_columns | {f"last {k}": np.roll(column, 1) for k, column in space.columns.items()}
    columns[_FIRST_YEAR.payload] = np.arange(space.years) == 0
    step = coordinates.bind(list(entries.values()))
    inputs = dict.fromkeys(coordinates.symbols, PARAMETERS) | dict.fromkeys(previous, STATES)
    tape, rows = record(step, inputs, columns, space.years, coordinates.symbols)
    tape.values[rows_of(rows, previous), 0] = space.guess[0]  # multiplied by zero, but it must be finite
    places = np.array([(*at, rows[x]) for at, x in zip(entries, step, strict=True)], dtype=np.int64).reshape(-1, 3)
    return Dynamics(tape, rows_of(rows, coordinates.symbols), rows_of(rows, previous), places)


@kernel
def walk(guide: Guide, position: Array, guided: bool) -> Path:
    """`position` holds the parameters, then η year by year; or ε, if not `guided`."""
    d, stack = guide.dynamics, guide.stack
    tape, count, size, entries, previous = d.tape, len(d.positions), len(d.previous), d.step, d.previous
    code, values, years = tape.code, tape.values, tape.years
    states, innovations, shift = np.zeros((years, size)), np.zeros((years, size)), np.zeros((years, size))
    if guided:
        linearise_at(guide.system, guide.reference, position)
        look_ahead(guide.system.model, stack)
    set_inputs(tape, d.positions, d.positions[:0], position)
    run(tape, np.int64(PARAMETERS), np.int64(PARAMETERS))
    log_jacobian, gram, first, last = 0.0, years * PER_YEAR + 7, tape.starts[STATES], tape.starts[STATES + 1]
    for t in range(years):
        step, root, inverse = t * PER_YEAR + STEP, t * PER_YEAR + ROOT, t * PER_YEAR + INVERSE
        for i in range(size if t else 0):
            values[previous[i], t] = states[t - 1, i]
        forward_year(code, values, first, last, t)
        stack[step, size, size] = 1.0  # (C | m), and the row of the appended 1
        for e in range(len(entries)):
            stack[step, entries[e, 0], entries[e, 1]] = values[entries[e, 2], t]
        if guided:
            product(stack, t * PER_YEAR + PULLED, t * PER_YEAR + INFORMATION, step)
            cross(stack, gram, step, t * PER_YEAR + PULLED)
            lower_root(stack, root, gram, size, 1.0)
            invert_lower(stack, inverse, root, size)
            determinant = 1.0
            for i in range(size):
                determinant *= stack[root, i, i]
                for j in range(i + 1):
                    shift[t, i] -= stack[inverse, i, j] * stack[gram, j, size]
                for j in range(i + 1):
                    innovations[t, j] += stack[inverse, i, j] * (shift[t, i] + position[count + t * size + i])
                if determinant > 1e100 or i == size - 1:
                    log_jacobian, determinant = log_jacobian - np.log(determinant), 1.0
        for i in range(size):
            if not guided:
                innovations[t, i] = position[count + t * size + i]
            states[t, i] = stack[step, i, size]
            for j in range(i + 1):
                states[t, i] += stack[step, i, j] * innovations[t, j]
    return Path(states, innovations, log_jacobian, shift)


@leaf
def _guide_back(
    stack: Array, innovations: Array, shift: Array, t: int, by_innovations: Array, by_jacobian: float, by_noise: Array
) -> int:
    """Fills the gradients by η and by Ω, and returns the index of half that by (C | m)."""
    (years, size), step, root, inverse = shift.shape, t * PER_YEAR + STEP, t * PER_YEAR + ROOT, t * PER_YEAR + INVERSE
    by_root, by_gram, turned, a, b = (
        years * PER_YEAR + 9, years * PER_YEAR + 10, years * PER_YEAR + 11, years * PER_YEAR + 12, years * PER_YEAR + 13
    )  # fmt: skip
    for i in range(size):
        for j in range(i + 1):
            by_noise[t, i] += stack[inverse, i, j] * by_innovations[t, j]
    for i in range(size):
        by_pull = 0.0
        for j in range(i, size):
            by_pull += stack[inverse, j, i] * by_noise[t, j]
        by_innovations[t, i] = by_pull
        for j in range(i + 1):
            stack[by_root, i, j] = -innovations[t, i] * by_noise[t, j] - by_pull * shift[t, j]
        stack[by_root, i, i] -= by_jacobian * stack[inverse, i, i]
    # Through the Cholesky factor (Murray 2016): L'⁻¹ S L⁻¹, for S half the lower triangle of L' (gradient), mirrored.
    cross(stack, a, root, by_root)
    for i in range(size):
        for j in range(i + 1):
            stack[a, i, j] = stack[a, j, i] = stack[a, i, j] / 2
    product(stack, b, a, inverse)
    cross(stack, by_gram, inverse, b)
    for i in range(size):
        stack[by_gram, i, size] = stack[by_gram, size, i] = -by_innovations[t, i] / 2
    transpose(stack, turned, step, size + 1)
    product(stack, a, by_gram, turned)
    product(stack, t * PER_YEAR + BY_INFORMATION, step, a)
    product(stack, b, t * PER_YEAR + PULLED, by_gram)
    return b


@kernel
def walk_back(
    guide: Guide, path: Path, guided: bool, by_states: Array, by_innovations: Array, by_jacobian: float
) -> Array:
    """The gradient by the position, from those by the parts of the last walk's `path`, which are overwritten.

    The adjoints of the dynamics' tape must be zero.
    """
    d, stack, innovations, shift = guide.dynamics, guide.stack, path.innovations, path.shift
    tape, count, (years, size), entries, previous = d.tape, len(d.positions), shift.shape, d.step, d.previous
    code, values, adjoints, first, last = (
        tape.code,
        tape.values,
        tape.adjoints,
        tape.starts[STATES],
        tape.starts[STATES + 1],
    )
    slopes, by_step = np.zeros(count + years * size), years * PER_YEAR + 13
    by_noise = slopes[count:].reshape(years, size)
    clear(stack, by_step)
    for t in range(years - 1, -1, -1):
        for i in range(size):
            for j in range(i + 1):
                by_innovations[t, j] += by_states[t, i] * stack[t * PER_YEAR + STEP, i, j]
        if guided:
            by_step = _guide_back(stack, innovations, shift, t, by_innovations, by_jacobian, by_noise)
        else:
            for i in range(size):
                by_noise[t, i] = by_innovations[t, i]
        for e in range(len(entries)):
            i, j = entries[e, 0], entries[e, 1]
            adjoints[entries[e, 2], t] += 2 * stack[by_step, i, j] + by_states[t, i] * (
                innovations[t, j] if j < size else 1.0
            )
        backward_year(code, values, adjoints, first, last, t)
        for i in range(size if t else 0):
            by_states[t - 1, i] += adjoints[previous[i], t]
    run_back(tape, np.int64(PARAMETERS), np.int64(PARAMETERS))
    if guided:
        begin_gradient(guide.system, 0.0)
        look_back(guide.system.model, stack, guide.system.tape.adjoints)
        through_guide = pull_back(guide.system, guide.reference)
        for p in range(count):
            slopes[p] = through_guide[p]
    for p in range(count):
        slopes[p] += adjoints[d.positions[p], 0]
    return slopes
