"""A simulated risk beside its diffusion approximations."""

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError
from bayesdemog.simulation.extinction import Threshold, cumulative, first_passages
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import UNCHANGED
from bayesdemog.tables import TOTAL
from bayesdemog.theory import diffusion


def beside_diffusions(
    projection: Projection, rule: Threshold, horizon: int, replicates: int, seed: int
) -> pd.DataFrame:
    if projection.populations > 1:
        raise InputError('The diffusion approximations are of one population. Choose one with fit.site("NAME").')
    if projection.models:
        raise InputError("The diffusion approximations are of one model, and not of an average.")
    if projection.is_regulated or projection.has_known_additions or "s" not in projection.theory:
        raise InputError(
            "The diffusion approximations hold only without density dependence, a ceiling, a set number of "
            "immigrants, or a rate on a random walk."
        )
    index = projection.spread_over_draws(replicates, seed)
    times = first_passages(projection, index, rule, horizon, seed, UNCHANGED, None).times[TOTAL]
    some, ahead = index[:1000], np.arange(1, horizon + 1)
    counts = projection.in_blocks(some, seed, UNCHANGED, lambda _, years: next(years))[0]
    start = (rule.weights(projection)[:, some] * counts).sum(axis=0)[:, None]
    r, s, variance, sigma2_d = (projection.theory[k][some, None] for k in ("r", "s", "long_run_variance", "sigma2_d"))
    cases, repeats = np.unique(np.hstack([start, s, variance, sigma2_d])[:200], axis=0, return_counts=True)
    both = [diffusion.both_variances(horizon, v0, rule.level, *rest) for v0, *rest in cases.tolist()]
    barrier = np.array(rule.level if projection.is_index else max(rule.level, 1))
    return pd.DataFrame({
        "years_ahead": ahead,
        "simulated": cumulative(times, horizon),
        "demographic": np.nan if rule.level else diffusion.demographic_only(ahead, start, r, sigma2_d).mean(axis=0),
        "environmental": diffusion.environmental_only(ahead, start, barrier, s, variance).mean(axis=0),
        "both": np.average(both, axis=0, weights=repeats),
    })  # fmt: skip
