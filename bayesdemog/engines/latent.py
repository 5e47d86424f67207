"""The latent engine for continuous states: NUTS moves the parameters and every year's innovations."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np

from bayesdemog import expression as ex
from bayesdemog.engines.callback import TAPE, deliver, lent, reader, typed
from bayesdemog.engines.nuts import Target, sample_nuts
from bayesdemog.engines.settings import Settings
from bayesdemog.engines.state_space import Coordinates, Sampled, StateSpace
from bayesdemog.engines.tape import (
    AFTER_STATES,
    PARAMETERS,
    PROBES,
    STATES,
    Tape,
    backward,
    forward,
    kernel,
    record,
    rows_of,
    run,
    run_back,
    set_scalars,
)
from bayesdemog.expression import ZERO, Array, Expr

METHOD = "NUTS on the parameters and the yearly states of the nonlinear model"
FIRST_YEAR = ex.symbol("first year")


class Density(NamedTuple):
    """A position holds the parameters, then the innovations year by year. The fields are tape rows."""

    tape: Tape
    positions: Array
    innovations: Array
    previous: Array
    states: Array
    log_prior: int
    by_year: int

    def fresh(self) -> "Density":
        return self._replace(tape=self.tape.fresh())


def build_density(
    space: StateSpace,
    coordinates: Coordinates,
    extra: Expr = ZERO,
    counts: Sequence[Expr] = (),
    scalars: Sequence[Expr] = (),
) -> tuple[Density, dict[Expr, int]]:
    """`extra` is a yearly log density, which may depend on `counts` and `scalars` that the caller sets."""
    state = space.transition.state
    innovations = [ex.symbol(f"innovation {i}") for i in range(len(state))]
    previous = [ex.symbol(f"previous {i}") for i in range(len(state))]
    stepped = ex.substitute(
        space.transition.driven_by(innovations),
        {x.payload: p for x, p in zip(state, previous, strict=True)}
        | {k: ex.symbol(f"last {k}") for k in space.columns},
    )
    starting = zip(space.initial_mean, space.initial_variance, innovations, stepped, strict=True)
    current = coordinates.bind([FIRST_YEAR * (a + ex.sqrt(p) * e) + (1 - FIRST_YEAR) * x for a, p, e, x in starting])
    columns = space.all_columns | {f"last {k}": np.roll(column, 1) for k, column in space.columns.items()}
    columns[FIRST_YEAR.payload] = np.arange(space.years) == 0
    for k, channel in enumerate(space.channels):
        columns[f"seen {k}"] = channel.seen
        extra += ex.symbol(f"seen {k}") * channel.log_density()
    (by_year,) = coordinates.bind(ex.substitute([extra], {x.payload: c for x, c in zip(state, current, strict=True)}))
    inputs = dict.fromkeys(coordinates.symbols, PARAMETERS) | dict.fromkeys([*innovations, *previous], STATES)
    inputs |= dict.fromkeys([*counts, *scalars], PROBES)
    outputs = [by_year, coordinates.log_prior, *current]
    tape, rows = record(outputs, inputs, columns, space.years, [*coordinates.symbols, *scalars], recurrent=current)
    tape.values[rows_of(rows, previous), 0] = space.guess[0]  # multiplied by zero, but it must be finite
    a, b, c, d = (rows_of(rows, nodes) for nodes in (coordinates.symbols, innovations, previous, current))
    return Density(tape, a, b, c, d, rows[coordinates.log_prior], rows[by_year]), rows


@kernel
def evaluate(density: Density, position: Array) -> float:
    tape, size, count = density.tape, len(density.states), len(density.positions)
    code, values = tape.code, tape.values
    innovations, previous, states = density.innovations, density.previous, density.states
    set_scalars(tape, density.positions, position)
    run(tape, np.int64(PARAMETERS), np.int64(PARAMETERS))
    total = values[density.log_prior, 0]
    for t in range(values.shape[1]):
        for i in range(size):
            innovation = values[innovations[i], t] = position[count + t * size + i]
            total -= 0.5 * innovation * innovation
            if t:
                values[previous[i], t] = values[states[i], t - 1]
        forward(code, values, tape.starts[STATES], tape.starts[STATES + 1], t, t + 1)
    run(tape, np.int64(AFTER_STATES), np.int64(PROBES))
    for t in range(values.shape[1]):
        total += values[density.by_year, t]
    return total


@kernel
def log_density(density: Density, position: Array) -> tuple[float, Array]:
    total = evaluate(density, position)
    tape, size, count = density.tape, len(density.states), len(density.positions)
    code, values, adjoints = tape.code, tape.values, tape.adjoints
    innovations, previous, states = density.innovations, density.previous, density.states
    slopes = np.empty(len(position))
    adjoints.fill(0.0)
    adjoints[density.by_year].fill(1.0)
    adjoints[density.log_prior, 0] += 1.0
    run_back(tape, np.int64(AFTER_STATES), np.int64(PROBES))
    for t in range(values.shape[1] - 1, -1, -1):
        backward(code, values, adjoints, tape.starts[STATES], tape.starts[STATES + 1], t, t + 1)
        for i in range(size):
            slopes[count + t * size + i] = adjoints[innovations[i], t] - values[innovations[i], t]
            if t:
                adjoints[states[i], t - 1] += adjoints[previous[i], t]
    run_back(tape, np.int64(PARAMETERS), np.int64(PARAMETERS))
    for p in range(count):
        slopes[p] = adjoints[density.positions[p], 0]
    for slope in slopes:
        if not np.isfinite(slope):
            total = np.nan
    return total, slopes


_ARGUMENTS = typed(Density, TAPE, "i1 i1 i1 i1 i0 i0")
_read_arguments = reader(_ARGUMENTS)


def _callback(size: int, position: Any, gradient: Any, density: Any, memory: Any) -> int:
    total, slopes = log_density(_read_arguments(memory), numba.carray(position, size))
    return deliver(total, slopes, gradient, density)


class Latent:
    def __init__(self, space: StateSpace) -> None:
        self.space, self.coordinates = space, Coordinates(space)
        self.density, _ = build_density(space, self.coordinates)
        self.starts = np.concatenate([self.coordinates.start, np.zeros(space.guess.size)])[None]

    def prepare(self, settings: Settings, rng: np.random.Generator) -> None:
        """Nothing to find beforehand: chains start from the prior medians and an average environment."""

    def states(self, position: Array) -> Array:
        evaluate(self.density, position)
        return self.density.tape.values[self.density.states].T

    def sample(self, settings: Settings, rng: np.random.Generator) -> Sampled:
        target = Target(_callback, lambda: lent(self.density.fresh(), _ARGUMENTS), self.starts)
        positions, stats = sample_nuts(target, settings, rng)
        self.starts = positions[settings.draws - 1 :: settings.draws]
        states = np.array([self.states(position) for position in positions])
        return Sampled(METHOD, settings.chains, self.coordinates.draws(positions), states, stats)
