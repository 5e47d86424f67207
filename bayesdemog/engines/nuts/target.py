"""The density that NUTS samples: the prior, the Kalman filter's likelihood, and a learned correction to it.

It is a sum over parts that are independent given the position, such as sites. One population is a single part.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.typed import List

from bayesdemog import expression as ex
from bayesdemog.compiler.kernels import inlined, kernel, leaf
from bayesdemog.compiler.tape import (
    DATA,
    PARAMETERS,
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
from bayesdemog.engines.gaussian import kalman
from bayesdemog.engines.gaussian.linearised import Reference, System, begin_gradient, linearise_at, pull_back
from bayesdemog.engines.nuts.correction import BOUND, Correction
from bayesdemog.engines.nuts.shift import Shift, move, move_back
from bayesdemog.expression import Array, Expr

type Inputs = tuple[Sequence[Expr], Sequence[Expr]]  # a part's position: single numbers, then those with one a year


class Part(NamedTuple):
    system: System
    reference: Reference
    shift: Shift
    correction: Correction


class PartMap(NamedTuple):
    """From the sampler's position to that of each part, with what the parts leave of the prior."""

    tape: Tape
    positions: Array  # tape rows
    yearly: Array
    log_prior: int  # to be summed over the years
    inputs: Array  # the row and year of each number in the parts' positions
    starts: Array  # of each part among those

    @classmethod
    def of(cls, coordinates: Coordinates, years: int, parts: Sequence[Inputs], log_prior: Expr) -> "PartMap":
        symbols, yearly = coordinates.symbols, coordinates.yearly
        outputs = [log_prior, *(x for part in parts for formulas in part for x in formulas)]
        columns = coordinates.columns | {ex.EVERY_YEAR.payload: np.ones(years)}
        tape, rows = record(outputs, dict.fromkeys([*symbols, *yearly], PARAMETERS), columns, years, symbols)
        places = [
            [(rows[x], 0) for x in single] + [(rows[x], t) for x in by_year for t in range(years)]
            for single, by_year in parts
        ]
        inputs = np.array([place for own in places for place in own], dtype=np.int64).reshape(-1, 2)
        starts = np.cumsum([0, *map(len, places)], dtype=np.int64)
        return cls(tape, rows_of(rows, symbols), rows_of(rows, yearly), rows[log_prior], inputs, starts)


class Target(NamedTuple):
    """Kernels that Python calls take its fields apart, since Numba is slow to find the type of a list in a tuple."""

    parts: Any  # a Numba list of `Part`s
    part_map: PartMap

    @classmethod
    def of(cls, parts: Sequence[Part], part_map: PartMap) -> "Target":
        listed = _list_of(parts[0])
        for part in parts[1:]:
            _append(listed, part)
        return cls(listed, part_map)


# The list's own methods would be compiled anew in every process.
@kernel
def _list_of(part: Part) -> Any:
    parts = List()
    parts.append(part)
    return parts


@kernel
def _append(parts: Any, part: Part) -> None:
    parts.append(part)


@kernel
def positions_of_parts(part_map: PartMap, position: Array) -> Array:
    tape, inputs = part_map.tape, part_map.inputs
    set_inputs(tape, part_map.positions, part_map.yearly, position)
    run(tape, np.int64(PARAMETERS), np.int64(PARAMETERS))
    values = np.empty(len(inputs))
    for i in range(len(inputs)):
        values[i] = tape.values[inputs[i, 0], inputs[i, 1]]
    return values


@leaf
def summed_over_years(tape: Tape, row: int) -> float:
    total = 0.0
    for t in range(tape.years):
        total += tape.values[row, t]
    return total


@inlined
def _corrected(correction: Correction, position: Array, slopes: Array) -> float:
    """`Correction.at`. Its gradient is added to `slopes`."""
    weights, biases, heights = correction
    hidden, output = np.zeros(len(heights)), 0.0
    for h in range(len(heights)):
        level = biases[h]
        for p in range(weights.shape[1]):
            level += weights[h, p] * position[p]
        hidden[h] = np.tanh(level)
        output += heights[h] * hidden[h]
    output = np.tanh(output)
    for h in range(len(heights)):
        pull = BOUND * (1 - output * output) * heights[h] * (1 - hidden[h] * hidden[h])
        for p in range(weights.shape[1]):
            slopes[p] += pull * weights[h, p]
    return BOUND * output


@inlined
def _density_of_part(part: Part, position: Array, with_gradient: bool) -> tuple[float, Array]:
    system, reference, shift, correction = part
    moved, derivatives = position.copy(), np.empty((2, len(position)))
    move(shift, moved, derivatives)
    linearise_at(system, reference, moved)
    total = kalman.kalman_filter(system.model) + summed_over_years(system.tape, system.log_prior)
    if with_gradient:
        kalman.smooth_means(system.model)
        begin_gradient(system, 1.0)
        kalman.add_gradient(system.model, system.tape.adjoints, system.loadings_move)
    slopes = pull_back(system, reference) if with_gradient else np.zeros(len(position))
    move_back(shift, slopes, derivatives)
    return total + _corrected(correction, position, slopes), slopes


@kernel
def log_density(position: Array, parts: Any, part_map: PartMap, with_gradient: bool) -> tuple[float, Array]:
    """And its gradient, which means nothing unless it is asked for. NaN where either is not finite."""
    tape, inputs, starts = part_map.tape, part_map.inputs, part_map.starts
    values = positions_of_parts(part_map, position)
    total = summed_over_years(tape, part_map.log_prior)
    fill_adjoints(tape, tape.starts[DATA], tape.starts[PARAMETERS + 1], 0.0)
    fill_adjoints(tape, part_map.log_prior, part_map.log_prior + 1, 1.0)
    for k in range(len(parts)):
        density, pulls = _density_of_part(parts[k], values[starts[k] : starts[k + 1]], with_gradient)
        total += density
        for i in range(len(pulls)):
            tape.adjoints[inputs[starts[k] + i, 0], inputs[starts[k] + i, 1]] += pulls[i]
    run_back(tape, np.int64(PARAMETERS), np.int64(PARAMETERS))
    slopes = slopes_by_inputs(tape, part_map.positions, part_map.yearly)
    for slope in slopes:
        if not np.isfinite(slope):
            total = np.nan
    return total if np.isfinite(total) else np.nan, slopes
