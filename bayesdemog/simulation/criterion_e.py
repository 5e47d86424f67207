"""Criterion E of the Red List: the risk of extinction within so many years or generations."""

import numpy as np
import pandas as pd

from bayesdemog.errors import number
from bayesdemog.expression import Array
from bayesdemog.simulation.extinction import Runs, Threshold, first_passages, monte_carlo_error
from bayesdemog.simulation.past import LONGEST_GENERATION
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import Scenario

# Category: the least risk, within the longer of so many years and generations.
CRITERION_E = {"Critically Endangered": (0.5, 10, 3), "Endangered": (0.2, 20, 5), "Vulnerable": (0.1, 100, 0)}
IUCN_CAP = 100


def generation_lengths(projection: Projection, given: float | None) -> Array:
    """For each draw: the user's, or else its own."""
    if given is not None:
        return np.full(projection.size, number(given, "generation_time", 0.01, LONGEST_GENERATION))
    return np.minimum(np.nan_to_num(projection.generation_length), LONGEST_GENERATION)


def runs_to_the_cap(projection: Projection, rule: Threshold, replicates: int, seed: int, scenario: Scenario) -> Runs:
    index = projection.spread_over_draws(replicates, seed)
    return first_passages(projection, index, rule.suited_to(projection), IUCN_CAP, seed, scenario, None)


def criterion_e(times: Array, index: Array, generation: Array) -> pd.DataFrame:
    """From each run's time to extinction and its draw, and each draw's generation length."""
    rows = {}
    for category, (risk, years, generations) in CRITERION_E.items():
        window = np.clip(generations * generation, years, IUCN_CAP)[index]
        ended = times <= window + 1e-9
        error = monte_carlo_error(ended, index)
        rows[category] = (np.median(window), ended.mean(), error, risk, bool(ended.mean() >= risk))
    columns = ["years", "probability", "mc_error", "criterion", "met"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("category")
