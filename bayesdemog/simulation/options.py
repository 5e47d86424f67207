"""Scenarios side by side: how each changes the risk, and which is best.

A draw's simulated change is the true one plus noise of known variance. Each is drawn towards a smooth curve in the
draw's risk, by as much as leaves only the variance that the noise cannot explain.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesdemog.expression import Array
from bayesdemog.simulation.extinction import Extinction, monte_carlo_error

_TELLING = 0.15  # the least share of a draw's runs, on either side of a line, by which options can be told apart


def _without_noise(changes: Array, risk: Array) -> Array:
    """By draw and option, from the `changes` by draw, option and run."""
    simulated, runs = changes.mean(axis=2), changes.shape[2]
    if len(simulated) == 1:
        return simulated
    shape = np.column_stack([np.ones(len(risk)), risk, risk**2])
    smooth = shape @ np.linalg.lstsq(shape, simulated)[0]
    centred = changes - simulated[:, :, None]
    noise = np.einsum("dir,djr->ij", centred, centred) / (runs * max(runs - 1, 1))
    scatter, axes = np.linalg.eigh((simulated - smooth).T @ (simulated - smooth))
    axes, sds = axes[:, scatter > 1e-12], np.sqrt(scatter[scatter > 1e-12])
    shares, turn = np.linalg.eigh((axes / sds).T @ noise @ (axes / sds))
    shrink = (axes / sds) @ (turn * np.sqrt(np.maximum(1 - shares, 0))) @ turn.T @ (axes * sds).T
    return smooth + (simulated - smooth) @ shrink


def difference_interval(scenario: Extinction, baseline: Extinction) -> Array:
    """The 95% range, over draws, of the true change in risk."""
    with_it, without = np.isfinite(scenario.band), np.isfinite(baseline.band)
    risk = (with_it.mean(axis=1) + without.mean(axis=1)) / 2
    return np.quantile(_without_noise((1.0 * with_it - without)[:, None], risk), [0.025, 0.975])


def probability_best(options: Sequence[Extinction]) -> Array:
    """Options that tie share a draw.

    Where nearly all of a draw's runs outlive the horizon, or nearly none, its few others could not rank the options.
    The line is then moved to where they can: to a higher threshold, or an earlier year.
    """
    times, least = np.stack([x.band for x in options], axis=1), np.stack([x.band_minimum for x in options], axis=1)
    ended = np.isfinite(times)
    safety = np.where(ended, times - options[0].horizon - 2, least)
    ranks = pd.DataFrame(safety.reshape(len(times), -1)).rank(axis=1).to_numpy().reshape(times.shape) / times[0].size
    risk = ended.mean(axis=(1, 2))
    line, by_rank = np.clip(risk, _TELLING, 1 - _TELLING), np.abs(risk - 0.5) > 0.5 - _TELLING
    worse = np.where(
        (by_rank & (len(times) > 1 or not 0 < risk[0] < 1))[:, None, None], ranks <= line[:, None, None], ended
    )
    true = _without_noise(worse - worse.mean(axis=1, keepdims=True), risk)
    best = true <= true.min(axis=1, keepdims=True) + 1e-9
    return np.asarray((best / best.sum(axis=1, keepdims=True)).mean(axis=0))


def risk_row(result: Extinction) -> dict[str, float]:
    return {str(k): x for k, x in result.table.iloc[-1][["probability", "lower", "upper", "mc_error"]].items()}


def side_by_side(results: Mapping[str, Extinction]) -> pd.DataFrame:
    base, rows = results["baseline"], {}
    for name, result in results.items():
        change = 1.0 * np.isfinite(result.times) - np.isfinite(base.times)
        lower, upper = difference_interval(result, base)
        rows[name] = risk_row(result) | {
            "difference": change.mean(),
            "difference_lower": min(lower, change.mean()),
            "difference_upper": max(upper, change.mean()),
            "difference_mc_error": monte_carlo_error(change, result.runs.index),
            "expected_minimum": result.expected_minimum,
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")
    return table.assign(probability_best=probability_best(list(results.values())))
