"""The true model's year as a tape that runs over particles, and the particles' working memory."""

from typing import NamedTuple

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.compiler.simd import WIDTH, padded_zeros
from bayesdemog.compiler.tape import PARAMETERS, STATES, Tape, record, rows_of
from bayesdemog.description.population import ROUNDING
from bayesdemog.engines.coordinates import Coordinates
from bayesdemog.engines.particles.flows import FLOW_ROWS
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.evidence.families import IMPOSSIBLE
from bayesdemog.expression import ONE, ZERO, Array

# The levels of the tape after STATES, which has the step's means and their slopes. Each flow has one.
BEFORE_FLOWS, TERMS, FIRST_FLOW = STATES + 1, STATES + 2, STATES + 3
MEAN, SPREAD = range(2)


class Model(NamedTuple):
    """The true model for one year. The fields are tape rows."""

    tape: Tape
    positions: Array
    given: Array
    columns: Array
    table: Array  # year × column: their values
    states: Array  # with numbers of animals in place of their logarithms
    opening: Array  # mean or variance × state, in the first year
    later: Array  # the same for the next year's state; no variance for animals
    moving: Array  # the states that have normal noise
    slopes: Array  # of the means, by those: its place in `moving`, the mean's state, and the row
    terms: Array  # -1 for a term that is left to the caller
    seen: Array
    flows: Array  # its own row, that of its animals, and that of the mean for each
    dispersions: Array
    effects: Array  # flow, state, and the row of what one more in that flow adds to that state's mean
    end: Array
    left: Array
    shared: Array  # whether a state has the first year's common factor
    shared_variance: int  # its row
    has_common_factor: bool

    @classmethod
    def of(cls, space: StateSpace, coordinates: Coordinates) -> "Model":
        year, state = space.year, space.transition.state
        first = len(state) - space.log_counts
        counts, flows, effects = (year.start, year.flows, year.effects) if year else ([], [], [])
        end, left = (year.end, year.left) if year else ([], [])
        means = [*space.transition.mean[:first], *(year.expected(end) if year else [])]
        variances = [space.transition.covariance.get((i, i), ZERO) if i < first else ZERO for i in range(len(state))]
        moving = [i for i in range(first) if variances[i] is not ZERO or space.initial_variance[i] is not ZERO]
        slopes = {(a, i): x for a, j in enumerate(moving) for i, x in enumerate(ex.derivatives(means, state[j]))}
        slopes = {at: x for at, x in slopes.items() if x is not ZERO}
        terms = {
            k: term.of_whole_animals(counts) if year else term.log_density()
            for k, term in enumerate(space.terms)
            if space.is_local(term)
        }
        seen = space.seen
        if space.margins:  # as one more term
            terms[seen.shape[1]] = IMPOSSIBLE * ex.total(1 - ex.exceeds(x, -ROUNDING) for x in space.margins)
            seen = np.pad(seen, ((0, 0), (0, 1)), constant_values=True)
        sources = [(ONE, flow.mean) if flow.dispersion is ZERO else flow.sources[0] for flow in flows]
        by_flow = {(k, first + j): x for k, effect in enumerate(effects) for j, x in effect.items()}
        stepped = [*means, *variances, *slopes.values()]
        for_flows = [*by_flow.values(), *end, *left, *(x for source in sources for x in source)]
        formulas = [
            *stepped,
            *for_flows,
            *terms.values(),
            *space.initial_mean,
            *space.initial_variance,
            space.shared_variance,
        ]
        logs = {x.payload: ex.safe_log(n) for x, n in zip(state[first:], counts, strict=True)}
        bound = coordinates.bind(ex.substitute(formulas, logs))
        known, stages = space.all_columns, [bound[: len(stepped)], bound[: len(stepped) + len(for_flows)], bound]
        columns = [ex.symbol(name) for name in ex.symbols_in(bound) if name in known]
        scalars, states = [*coordinates.symbols, *coordinates.yearly, *columns], [*state[:first], *counts]
        inputs = dict.fromkeys(scalars, PARAMETERS) | dict.fromkeys(states, STATES)
        inputs |= {flow.symbol: FIRST_FLOW + k for k, flow in enumerate(flows)}
        tape, rows = record(bound, inputs, {}, WIDTH, scalars, stages=stages)
        row = {x: rows[own] for x, own in zip(formulas, bound, strict=True)}

        def listed(entries: dict[tuple[int, int], ex.Expr]) -> Array:
            return np.array([(*at, row[x]) for at, x in entries.items()], dtype=np.int64).reshape(-1, 3)

        by_year = np.reshape([known[x.payload] for x in columns], (-1, space.years)).T
        flow_rows = [(rows[flow.symbol], *rows_of(row, source)) for flow, source in zip(flows, sources, strict=True)]
        return cls(
            tape,
            rows_of(rows, coordinates.symbols),
            rows_of(rows, coordinates.yearly),
            rows_of(rows, columns),
            np.array(by_year, dtype=float, order="C"),
            rows_of(rows, states),
            np.array([rows_of(row, space.initial_mean), rows_of(row, space.initial_variance)]),
            np.array([rows_of(row, means), rows_of(row, variances)]),
            np.array(moving, dtype=np.int64),
            listed(slopes),
            np.array([row[terms[k]] if k in terms else -1 for k in range(seen.shape[1])], dtype=np.int64),
            np.ascontiguousarray(seen),
            np.array(flow_rows, dtype=np.int64).reshape(-1, 3),
            np.array([flow.dispersion.payload for flow in flows], dtype=float),
            listed(by_flow),
            rows_of(row, end),
            rows_of(row, left),
            np.isin(range(-len(state), 0), space.initial_shared),
            row[space.shared_variance],
            bool(space.initial_shared),
        )


class Particles(NamedTuple):
    """The last axis is the particle, or in scratch arrays one SIMD vector."""

    history: Array  # year × state
    parents: Array  # year: whom it continues, of that year's
    log_weights: Array
    opinions: Array  # the steering's log likelihood of later years, which the weights hold
    deviations: Array  # state, and the appended 1
    scales: Array  # 1 over the level that the deviations of animals are linearised at
    prior: Array  # mean or sd × state
    noise: Array  # the standard normal innovations of the moving states
    roots: Array  # the Cholesky factor of their steered precision
    # Scratch:
    expected: Array  # state
    pulled: Array
    slopes: Array  # moving state × state
    step: Array  # moving state
    flow: Array

    @classmethod
    def empty(cls, model: Model) -> "Particles":
        count, years, size, moving = model.tape.years, len(model.seen), len(model.states), len(model.moving)
        by_particle = (), (), (size + 1,), (), (2, size), (moving,), (moving, moving)
        scratch = (size + 1,), (size + 1,), (moving, size + 1), (moving,), (FLOW_ROWS,)
        return cls(
            padded_zeros(years, size, count),
            np.zeros((years, count), dtype=np.int64),
            *(padded_zeros(*shape, count) for shape in by_particle),
            *(padded_zeros(*shape, WIDTH) for shape in scratch),
        )
