"""The variance of future log size, split among its sources."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd

from bayesdemog.expression import Array
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import UNCHANGED

NESTED_RUNS = _DRAWS, _WEATHERS, _FATES = 1000, 10, 4


def variance_shares(projection: Projection, horizon: int, seed: int) -> pd.Series:
    def last(_: Array, years: Iterator[Array]) -> Array:
        return np.log(next(islice(years, horizon, None)).sum(axis=0) + (1e-300 if projection.is_index else 1))

    index = np.repeat(projection.spread_over_draws(_DRAWS, seed), _WEATHERS * _FATES)
    size = np.concatenate(projection.in_blocks(index, seed, UNCHANGED, last, sharing=_FATES)).reshape(NESTED_RUNS)
    demography, between = size.var(axis=2, ddof=1).mean(), size.mean(axis=2).var(axis=1, ddof=1).mean()
    parameters = size.mean(axis=(1, 2)).var(ddof=1) - between / _WEATHERS if projection.size > 1 else 0
    parts = pd.Series(
        {"parameters": parameters, "environment": between - demography / _FATES, "demography": demography}
    )
    return (parts.clip(lower=0) / parts.clip(lower=0).sum()).rename("share")
