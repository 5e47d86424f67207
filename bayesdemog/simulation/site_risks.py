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
    scenario: Scenario
    times: dict[str, Array]  # by place, for each run
    minimum: Array  # of the total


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

    def reduce(block: Array, years: Iterator[Array]) -> tuple[Array, Array, Array]:
        times, own = np.full((len(sites) + len(sums), len(block)), np.inf, np.float32), weights[:, block]
        smallest = np.full(len(block), np.inf)
        occupied, level = np.zeros((horizon + 1, len(sites) + 1)), np.array(threshold.level)
        for year, counts in enumerate(islice(years, horizon + 1)):
            size = (own * counts).reshape(len(sites), -1, len(block)).sum(axis=1)
            size = np.vstack([size, members @ size])
            if year == 0 and threshold.decline:
                level = (1 - threshold.decline) * size
            is_gone = size <= level * (1 + 1e-12)
            times[is_gone & (times > year)] = year
            occupied[year] = np.bincount(len(sites) - is_gone[: len(sites)].sum(axis=0), minlength=len(sites) + 1)
            smallest = np.minimum(smallest, size[-1])
        return times, occupied, smallest

    each, occupied, smallest = zip(*projection.in_blocks(index, seed, scenario, reduce, cores=cores), strict=True)
    by_place, rows = dict(zip([*sites, *sums], np.hstack(each), strict=True)), {}
    for place, times in by_place.items():
        ended, years = times <= horizon, np.quantile(times, [0.5, 0.025, 0.975], method="inverted_cdf").tolist()
        rows[place] = (ended.mean(), monte_carlo_error(ended, index), *years)
    columns = ["probability", "mc_error", "years_median", "years_lower", "years_upper"]
    assert projection.last_year is not None
    by_site = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("site")
    occupancy = _occupancy(np.sum(occupied, axis=0), projection.last_year)
    by_site.attrs = {"event": f"{threshold} within {horizon} years", "sums": list(sums)}
    occupancy.attrs = {"threshold": threshold.level, "sites": len(sites)}
    return SiteRisks(by_site, occupancy, threshold, scenario, by_place, np.concatenate(smallest))
