"""Each site's fate in the same simulated futures: its time to a threshold, and how many sites are left."""

import numpy as np
import pandas as pd

from bayesdemog.simulation.extinction import Runs, Threshold, monte_carlo_error


def risk_by_site(runs: Runs, threshold: Threshold) -> pd.DataFrame:
    rows, (years, sites) = {}, np.subtract(runs.occupied.shape, 1)
    for place, times in runs.times.items():
        ended, until = np.isfinite(times), np.quantile(times, [0.5, 0.025, 0.975], method="inverted_cdf").tolist()
        rows[place] = (ended.mean(), monte_carlo_error(ended, runs.index), *until)
    columns = ["probability", "mc_error", "years_median", "years_lower", "years_upper"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("site")
    table.attrs = {"event": f"{threshold} within {years} years", "sums": list(runs.times)[sites:]}
    return table


def occupancy(runs: Runs, threshold: Threshold, last_year: int) -> pd.DataFrame:
    shares = runs.occupied / len(runs.index)
    below, ahead, numbers = shares.cumsum(axis=1), np.arange(len(shares)), np.arange(shares.shape[1])
    table = pd.DataFrame({"years_ahead": ahead, "year": last_year + ahead, "mean": shares @ numbers})
    for name, share in (("median", 0.5), ("lower", 0.025), ("upper", 0.975)):
        table[name] = (below < share - 1e-12).sum(axis=1)
    table = table.assign(probability_all=shares[:, -1], probability_none=shares[:, 0])
    table.attrs = {"threshold": threshold.level, "sites": int(numbers[-1])}
    return table
