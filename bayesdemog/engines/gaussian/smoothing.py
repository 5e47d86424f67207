"""The model linearised around one draw's own smoothed trajectory, and what that predicts of each observation."""

from typing import NamedTuple

import numpy as np

from bayesdemog.engines.compiler.kernels import inlined, kernel
from bayesdemog.engines.compiler.tape import PROBES, run
from bayesdemog.engines.gaussian import kalman
from bayesdemog.engines.gaussian.kalman import LOG_2PI, Filtered, Smoothed
from bayesdemog.engines.gaussian.linearised import OFFSET, System, fill_model, set_position, set_trajectory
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
def settle(system: System, position: Array, trajectory: Array) -> tuple[Filtered, float, bool]:
    """Move `trajectory` to the smoothed mean of the model linearised around it, by Aitken's relaxation.

    Returns the filter, the log-likelihood with the log prior, and whether it came to rest.
    """
    (years, size), pace, at_rest, last = trajectory.shape, 1.0, False, np.zeros(trajectory.shape)
    set_position(system, position)
    for iteration in range(_MOST_ITERATIONS):
        set_trajectory(system, trajectory)
        total = fill_model(system)
        filtered = kalman.kalman_filter(system.model)
        if not np.isfinite(filtered.log_likelihood):
            break
        target, furthest, along, square = kalman.smooth_means(system.model, filtered)[0], 0.0, 0.0, 1e-300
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
    for t in range(years):
        total += system.tape.values[system.log_prior, t]
    return filtered, total + filtered.log_likelihood, at_rest


@inlined
def _stand_in_corrections(system: System, s: Smoothed) -> Array:
    """For each cell, ln E[true likelihood / normal stand-in] under the smoothed signal, by quadrature."""
    m, values, probes = system.model, system.tape.values, system.probes
    years = len(m.y)
    correction, ratio = np.zeros(m.y.shape), np.zeros(m.y.shape)
    for kind, k, _, row in system.entries:
        if kind == OFFSET:
            for t in range(years):
                correction[t, k] = values[row, t]
    stand_ins = np.empty(m.y.shape)
    for node in range(len(_NODES) if len(probes) else 0):
        for k, probe, _ in probes:
            for t in range(years):
                R = m.R[t, k]
                deviation = np.sqrt(max(R - R * R * s.D[t, k], 0.0)) * _NODES[node]
                values[probe, t] = values[system.signals[k], t] + deviation
                miss = m.y[t, k] - deviation
                for i in range(len(system.states)):
                    miss -= m.Z[t, k, i] * values[system.states[i], t]
                stand_ins[t, k] = correction[t, k] - 0.5 * (LOG_2PI + np.log(R) + miss * miss / R)
        run(system.tape, np.int64(PROBES), np.int64(PROBES))
        for k, _, density in probes:
            for t in range(years):
                ratio[t, k] += _WEIGHTS[node] * np.exp(values[density, t] - stand_ins[t, k])
    for k, _, _ in probes:
        for t in range(years):
            correction[t, k] += np.log(ratio[t, k])
    for t in range(years):
        for k in range(m.y.shape[1]):
            correction[t, k] = correction[t, k] if m.seen[t, k] else 0.0
    return correction


@kernel
def predict(system: System, positions: Array, trajectories: Array, out: Predictions) -> None:
    """`trajectories` are where the searches start, and end as the smoothed ones."""
    m, values = system.model, system.tape.values
    years, terms = m.y.shape
    for draw in range(len(positions)):
        filtered, _, at_rest = settle(system, positions[draw], trajectories[draw])
        s = kalman.smooth(m, filtered, np.bool_(False))
        corrections, total = _stand_in_corrections(system, s), filtered.log_likelihood
        by_year, means, variances = kalman.leave_year_out(m, filtered, s, system.side_terms)
        for t in range(years):
            for k in range(terms):
                if not m.seen[t, k]:
                    continue
                total += corrections[t, k]
                if k >= system.side_terms:
                    by_year[t] += corrections[t, k]
                else:
                    left_out = 0.5 * (np.log(s.D[t, k]) - LOG_2PI - s.u[t, k] ** 2 / s.D[t, k])
                    out.by_cell[draw, t, k] = corrections[t, k] + left_out
                if out.residual.shape[2]:
                    mean = means[t, k] + values[system.signals[k], t]
                    for i in range(len(system.states)):
                        mean -= m.Z[t, k, i] * values[system.states[i], t]
                    out.left_out_mean[draw, t, k] = mean
                    out.left_out_variance[draw, t, k] = max(variances[t, k] - m.R[t, k], 0.0)
                    out.residual[draw, t, k] = filtered.innovation[t, k] / np.sqrt(filtered.variance[t, k])
            out.by_year[draw, t] = by_year[t]
        out.log_likelihood[draw], out.converged[draw] = total, at_rest and np.isfinite(total)
