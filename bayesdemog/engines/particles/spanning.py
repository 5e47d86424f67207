"""The terms that a particle filter cannot take a year at a time: those that span years, such as marked animals.

Most do not depend on what the filter draws. For those that do, through density, the filter carries their slope by each
year's numbers, and the history that it draws is then weighted by what that slope missed.
"""

from typing import NamedTuple

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.compiler.kernels import leaf
from bayesdemog.compiler.tape import (
    DATA,
    PARAMETERS,
    STATES,
    Tape,
    fill_adjoints,
    record,
    rows_of,
    run,
    run_back,
    set_inputs,
)
from bayesdemog.engines.coordinates import Coordinates
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.expression import Array


class Spanning(NamedTuple):
    tape: Tape
    positions: Array  # tape rows, as are the rest
    yearly: Array
    states: Array
    by_year: int

    @classmethod
    def of(cls, space: StateSpace, coordinates: Coordinates) -> "Spanning":
        terms = {f"seen {k}": term for k, term in enumerate(space.terms) if not space.is_local(term)}
        (by_year,) = coordinates.bind([ex.total(ex.symbol(seen) * term.log_density() for seen, term in terms.items())])
        state, columns = space.transition.state, space.all_columns | {seen: term.seen for seen, term in terms.items()}
        inputs = dict.fromkeys([*coordinates.symbols, *coordinates.yearly], PARAMETERS) | dict.fromkeys(state, STATES)
        tape, rows = record([by_year], inputs, columns, space.years, coordinates.symbols)
        positions, yearly, states = (rows_of(rows, x) for x in (coordinates.symbols, coordinates.yearly, state))
        return cls(tape, positions, yearly, states, rows[by_year])


@leaf
def spanning_log_likelihood(s: Spanning, position: Array, trajectory: Array, slopes: Array) -> float:
    """Fills `slopes` with its gradient by the trajectory."""
    tape, total = s.tape, 0.0
    set_inputs(tape, s.positions, s.yearly, position)
    for t in range(tape.years):
        for i in range(len(s.states)):
            tape.values[s.states[i], t] = trajectory[t, i]
    run(tape, np.int64(PARAMETERS), np.int64(STATES))
    fill_adjoints(tape, tape.starts[DATA], len(tape.code), 0.0)
    fill_adjoints(tape, s.by_year, s.by_year + 1, 1.0)
    run_back(tape, np.int64(STATES), np.int64(STATES))
    for t in range(tape.years):
        total += tape.values[s.by_year, t]
        for i in range(len(s.states)):
            slopes[t, i] = tape.adjoints[s.states[i], t]
    return total
