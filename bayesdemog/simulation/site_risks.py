"""Each site's fate in the same simulated futures: its time to a threshold, and how many sites are left."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from bayesdemog.expression import Array
from bayesdemog.simulation.extinction import Threshold, monte_carlo_error
from bayesdemog.simulation.scenario import Scenario
from bayesdemog.simulation.sites_projection import SitesProjection
from bayesdemog.tables import TOTAL


@dataclass(frozen=True)
class SiteRisks:
    by_site: pd.DataFrame
    occupancy: pd.DataFrame
    threshold: Threshold


def _occupancy(runs: Array, last_year: int) -> pd.DataFrame:
    """`runs` (year × number of sites) has how many runs had so many."""
    shares = runs / runs.sum(axis=1, keepdims=True)
    below, ahead = shares.cumsum(axis=1), np.arange(len(runs))
    quantiles = {
        name: (below < p - 1e-12).sum(axis=1) for name, p in (("median", 0.5), ("lower", 0.025), ("upper", 0.975))
    }
    mean = shares @ np.arange(runs.shape[1])
    table = {"years_ahead": ahead, "year": last_year + ahead, "mean": mean, **quantiles}
    return pd.DataFrame(table | {"probability_all": shares[:, -1], "probability_none": shares[:, 0]})


def site_risks(
    projection: SitesProjection,
    threshold: Threshold,
    horizon: int,
    replicates: int,
    seed: int,
    scenario: Scenario,
    cores: int | None,
) -> SiteRisks:
    """The runs are those of `extinction` with the same seed."""
    index, threshold = projection.spread_over_draws(replicates, seed), threshold.suited_to(projection)
    sites, weights = list(projection.parts), threshold.weights(projection)
    sums = {name: own for name, own in projection.sums.items() if set(own) <= set(sites)} | {TOTAL: sites}
    members = np.array([np.isin(sites, own) for own in sums.values()], dtype=float)

    def reduce(block: Array, years: Iterator[Array]) -> tuple[Array, Array]:
        times, own = np.full((len(sites) + len(sums), len(block)), np.inf), weights[:, block]
        occupied, level = np.zeros((horizon + 1, len(sites) + 1)), np.array(threshold.level)
        for year, counts in enumerate(islice(years, horizon + 1)):
            size = (own * counts).reshape(len(sites), -1, len(block)).sum(axis=1)
            size = np.vstack([size, members @ size])
            if year == 0 and threshold.decline:
                level = (1 - threshold.decline) * size
            is_gone = size <= level * (1 + 1e-12)
            times[is_gone & (times > year)] = year
            occupied[year] = np.bincount(len(sites) - is_gone[: len(sites)].sum(axis=0), minlength=len(sites) + 1)
        return times, occupied

    blocks = projection.in_blocks(index, seed, scenario, reduce, cores=cores)
    rows = {}
    for place, times in zip([*sites, *sums], np.hstack([times for times, _ in blocks]), strict=True):
        ended, years = times <= horizon, np.quantile(times, [0.5, 0.025, 0.975], method="inverted_cdf")
        rows[place] = (ended.mean(), monte_carlo_error(ended, index), *years)
    columns = ["probability", "mc_error", "years_median", "years_lower", "years_upper"]
    assert projection.last_year is not None
    return SiteRisks(
        pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("site"),
        _occupancy(np.sum([occupied for _, occupied in blocks], axis=0), projection.last_year),
        threshold,
    )
