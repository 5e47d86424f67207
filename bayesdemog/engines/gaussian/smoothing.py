"""The model linearised around one draw's own smoothed trajectory, and what that predicts of each observation."""

from typing import NamedTuple

import numpy as np

from bayesdemog.compiler.kernels import kernel, leaf
from bayesdemog.compiler.tape import PROBES, run
from bayesdemog.engines.gaussian.kalman import kalman_filter, smooth_means
from bayesdemog.engines.gaussian.left_out import LeftOut, leave_years_out
from bayesdemog.engines.gaussian.linearised import System, set_position, set_trajectory
from bayesdemog.engines.gaussian.model import (
    INNOVATION,
    LOG_2PI,
    OFFSET,
    PRECISION,
    SMOOTHED,
    SURPRISE,
    VARIANCE,
    R,
    Y,
)
from bayesdemog.expression import Array

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_TOLERANCE, _MOST_ITERATIONS = 5e-3, 60


class Predictions(NamedTuple):
    """By draw, with the states integrated out. The last axes are the year and the term."""

    converged: Array  # whether the smoothed trajectory came to rest
    log_likelihood: Array
    by_year: Array  # the log density of the main table's cells of a year, given all other observations
    by_cell: Array  # the same for a single cell of the other tables
    # For checks, and without terms if they are not wanted:
    left_out_mean: Array  # of each main signal, with its year left out
    left_out_variance: Array
    residual: Array  # standardised one-step prediction errors


@kernel
def settle(system: System, position: Array, trajectory: Array) -> tuple[float, bool]:
    """Move `trajectory` to the smoothed mean of the model linearised around it, by Aitken's relaxation.

    Returns the log-likelihood, and whether it came to rest.
    """
    (years, size), pace, at_rest, last = trajectory.shape, 1.0, False, np.zeros(trajectory.shape)
    target, log_likelihood = system.model.by_state[SMOOTHED], 0.0
    set_position(system, position)
    for iteration in range(_MOST_ITERATIONS):
        set_trajectory(system, trajectory)
        log_likelihood = kalman_filter(system.model)
        smooth_means(system.model)
        if not np.isfinite(log_likelihood):
            break
        furthest, along, square = 0.0, 0.0, 1e-300
        for t in range(years):
            for i in range(size):
                miss = target[t, i] - trajectory[t, i]
                along, square = along + last[t, i] * (last[t, i] - miss), square + (last[t, i] - miss) ** 2
                furthest, last[t, i] = max(furthest, abs(miss)), miss
        at_rest = furthest < _TOLERANCE
        pace = 1.0 if at_rest or not iteration or along <= 0 else min(max(pace * along / square, 0.05), 2.0)
        pace = min(pace, 1 / furthest)
        for t in range(years):
            for i in range(size):
                trajectory[t, i] += pace * last[t, i]
        if at_rest:
            break
    return log_likelihood, at_rest


@leaf
def _at_trajectory(system: System, t: int, k: int) -> float:
    """Z · x̄."""
    m, line, summed = system.model, len(system.states) + k, 0.0
    for e in range(m.starts[line], m.starts[line + 1]):
        summed += m.values[m.cells[e, 2], t] * m.values[system.states[m.cells[e, 1]], t]
    return summed


@leaf
def _stand_in_ratios(system: System, ratios: Array, stand_ins: Array) -> None:
    """For each cell, E[true likelihood / normal stand-in] under the smoothed signal, by quadrature."""
    m, values, probes, years = system.model, system.tape.values, system.probes, len(ratios)
    for node in range(len(_NODES) if len(probes) else 0):
        for p in range(len(probes)):
            k = probes[p, 0]
            for t in range(years):
                variance = values[m.rows[R, k], t]
                deviation = np.sqrt(max(variance * (1 - variance * m.by_term[PRECISION, t, k]), 0.0)) * _NODES[node]
                values[probes[p, 1], t] = values[system.signals[k], t] + deviation
                miss = values[m.rows[Y, k], t] - deviation - _at_trajectory(system, t, k)
                normal = -0.5 * (LOG_2PI + np.log(variance) + miss * miss / variance)
                stand_ins[t, k] = values[m.rows[OFFSET, k], t] + normal
        run(system.tape, np.int64(PROBES), np.int64(PROBES))
        for p in range(len(probes)):
            k = probes[p, 0]
            for t in range(years):
                share = _WEIGHTS[node] * np.exp(values[probes[p, 2], t] - stand_ins[t, k])
                ratios[t, k] = share + (ratios[t, k] if node else 0.0)


@kernel
def predict(system: System, left_out: LeftOut, positions: Array, trajectories: Array, out: Predictions) -> None:
    """`trajectories` are where the searches start, and end as the smoothed ones."""
    m, values = system.model, system.tape.values
    (years, terms), ratios, scratch = m.seen.shape, np.zeros(m.seen.shape), np.zeros(m.seen.shape)
    for t in range(years):
        for k in range(terms):
            ratios[t, k] = 1.0
    for draw in range(len(positions)):
        total, at_rest = settle(system, positions[draw], trajectories[draw])
        leave_years_out(m, left_out)
        _stand_in_ratios(system, ratios, scratch)
        for t in range(years):
            out.by_year[draw, t] = left_out.density[t]
            for k in range(terms):
                if not m.seen[t, k]:
                    continue
                log_ratio = 0.0 if ratios[t, k] == 1 else np.log(ratios[t, k])
                total, correction = total + log_ratio, log_ratio + values[m.rows[OFFSET, k], t]
                if k >= left_out.first:
                    out.by_year[draw, t] += correction
                else:
                    u, D = m.by_term[SURPRISE, t, k], m.by_term[PRECISION, t, k]
                    out.by_cell[draw, t, k] = correction + 0.5 * (np.log(D) - LOG_2PI - u * u / D)
                if out.residual.shape[2]:
                    shift = values[system.signals[k], t] - _at_trajectory(system, t, k)
                    out.left_out_mean[draw, t, k] = left_out.moments[0, t, k] + shift
                    out.left_out_variance[draw, t, k] = max(left_out.moments[1, t, k] - values[m.rows[R, k], t], 0.0)
                    out.residual[draw, t, k] = m.by_term[INNOVATION, t, k] / np.sqrt(m.by_term[VARIANCE, t, k])
        out.log_likelihood[draw], out.converged[draw] = total, at_rest and np.isfinite(total)
