"""Posterior summaries, never rounded."""

import numpy as np
import pandas as pd

from bayesdemog.description.priors import Draws
from bayesdemog.errors import choice, number
from bayesdemog.expression import Array


def interval_of(values: Array, probability: float, kind: str) -> tuple[float, float]:
    if kind == "hdi" and len(values) > 1 and np.ptp(values) > 0:
        from arviz_stats.base import array_stats

        lower, upper = array_stats.hdi(values, probability)
    else:
        lower, upper = np.quantile(values, [(1 - probability) / 2, (1 + probability) / 2])
    return lower, upper


def estimates(rows: Draws, probability: float = 0.95, interval: str = "equal-tailed") -> pd.DataFrame:
    """A quantity that some draws leave undefined is summarised over the others."""
    number(probability, "probability", 0.01, 0.999)
    choice(interval, ("equal-tailed", "hdi"), "interval")
    table = {}
    for name, values in rows.items():
        defined = values[np.isfinite(values)]
        if not len(defined) or np.ptp(defined) == 0:
            value = defined[0] if len(defined) else values[0]
            table[name] = (value, 0.0 if len(defined) else np.nan, value, value, value)
        else:
            with np.errstate(over="ignore"):
                table[name] = (
                    defined.mean(),
                    defined.std(ddof=1),
                    np.median(defined),
                    *interval_of(defined, probability, interval),
                )
    columns = ["mean", "sd", "median", "lower", "upper"]
    return pd.DataFrame.from_dict(table, orient="index", columns=columns, dtype=float).rename_axis("parameter")


def undefined_shares(rows: Draws) -> dict[str, float]:
    return {name: share for name, values in rows.items() if (share := float(1 - np.isfinite(values).mean()))}
