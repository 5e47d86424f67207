"""What a fit of several sites offers beside the results for their total."""

from collections.abc import Iterable, Sequence
from copy import copy
from typing import Self

import pandas as pd

from bayesdemog.errors import InputError, choice
from bayesdemog.expression import Array
from bayesdemog.inference.posterior import Posterior
from bayesdemog.machine import seed_to_use
from bayesdemog.problem.problem import Problem
from bayesdemog.results.assessments import Assessments
from bayesdemog.simulation import wording
from bayesdemog.simulation.extinction import Runs, Threshold, first_passages
from bayesdemog.simulation.forecasts import REPLICATES, checked_runs, checked_scenario, need_a_level
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import Scenario
from bayesdemog.simulation.site_risks import occupancy, risk_by_site
from bayesdemog.tables.grid.cells import label


def need_sites(posterior: Posterior) -> Problem:
    """The whole fit's problem."""
    if not posterior.sites:
        raise InputError("This is for a fit of several sites, and the model has no [sites].")
    return posterior.whole.problem


def seen_as[T](fit: T, posterior: Posterior) -> T:
    view = copy(fit)
    vars(view).pop("idata", None)
    vars(view).update(_posterior=posterior)
    return view


class SiteResults(Assessments):
    _posterior: Posterior

    @property
    def _years(self) -> Array:
        return self._posterior.problem.years

    def _projection(self, seed: int) -> Projection:
        return self._posterior.projection()

    def _forecast_seed(self, seed: int | None) -> int:
        return seed_to_use(self._posterior.seed if seed is None else seed)

    def _record(self, sentences: Iterable[str]) -> None:
        self._posterior.record(sentences)

    @property
    def sites(self) -> tuple[str, ...]:
        """The names of the sites, in the order of the census. Empty for a model without `[sites]`.

        Examples:
            >>> bd.load_fit("sites.nc").sites
            ('site1', 'site2', 'site3')
        """
        return self._posterior.sites

    def site(self, name: str) -> Self:
        """The results for one site, or for one of the model's `sums`, from the draws of the joint fit.

        Its forecasts are that site's part of the total's, run for run, if the seed is the same.

        Args:
            name: That of a site or a sum.

        Returns:
            A fit with the summary, forecasts, Red List criteria, checks and figures of one population. It cannot be
                saved, scored or refitted apart from the whole.

        Raises:
            InputError: If the model has no such site.

        Examples:
            >>> first = bd.load_fit("sites.nc").site("site1")
            >>> growth, risk = first.summary().loc["s"], first.extinction(threshold=20, horizon=10)
        """
        problem = need_sites(self._posterior)
        return seen_as(self, self._posterior.at(choice(label(name), [*problem.sites, *problem.totals.sums], "site")))

    def _runs(
        self, rule: Threshold, horizon: int, replicates: int, scenario: Scenario | None, seed: int | None
    ) -> tuple[Runs, Threshold]:
        """Those of `extinction` with the same seed."""
        seed, scenario, _ = self._forecast_seed(seed), checked_scenario(scenario), need_sites(self._posterior)
        projection, (horizon, replicates) = self._projection(seed), checked_runs(horizon, replicates)
        index, rule = projection.spread_over_draws(replicates, seed), rule.suited_to(projection)
        what = f"For each site, in the same futures, we estimated whether {rule} within {horizon} years"
        found = first_passages(projection, index, rule, horizon, seed, scenario, None)
        self._record(wording.forecast_sentences(what, projection, scenario, replicates, seed))
        return found, rule

    def site_risks(
        self,
        threshold: float = 0,
        horizon: int = 100,
        *,
        decline: float | None = None,
        classes: Sequence[str] | None = None,
        replicates: int = REPLICATES,
        scenario: Scenario | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Estimate the risk of every site, of each sum and of the total, in the same simulated futures.

        Args:
            threshold: As for `extinction`. The same size holds for a site as for the total.
            horizon: How many years ahead to simulate.
            decline: As for `extinction`.
            classes: As for `extinction`.
            replicates: How many futures to simulate.
            scenario: A change to the future; by default none.
            seed: By default the fit's own.

        Returns:
            By `site`, the `probability` at the horizon and its `mc_error`, and the median and 95% interval of the years
                until then (`years_median`, `years_lower`, `years_upper`), which are `inf` beyond the horizon.

        Raises:
            InputError: If the model has no `[sites]`.

        Examples:
            >>> list(bd.load_fit("sites.nc").site_risks(decline=0.5, horizon=10).index)
            ['site1', 'site2', 'site3', 'total']
        """
        return risk_by_site(*self._runs(Threshold(threshold, decline, classes), horizon, replicates, scenario, seed))

    def occupancy(
        self,
        threshold: float = 0,
        horizon: int = 100,
        *,
        classes: Sequence[str] | None = None,
        replicates: int = REPLICATES,
        scenario: Scenario | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Predict how many sites are still occupied in each year ahead.

        Args:
            threshold: A site is occupied in a year when it is above this size. An index needs one.
            horizon: How many years ahead to simulate.
            classes: Those that are counted; by default all.
            replicates: How many futures to simulate.
            scenario: A change to the future; by default none.
            seed: By default the fit's own.

        Returns:
            By `years_ahead` (from 0) and `year`, the `mean`, `median` and 95% interval (`lower`, `upper`) of that
                number, and the chance that all sites are occupied (`probability_all`) or none (`probability_none`).

        Raises:
            InputError: If the model has no `[sites]`.

        Examples:
            >>> int(bd.load_fit("sites.nc").occupancy(horizon=10)["median"].iloc[0])
            3
        """
        if self.sites:
            need_a_level(self._projection(0), threshold, "Occupancy")
        runs, rule = self._runs(Threshold(threshold, classes=classes), horizon, replicates, scenario, seed)
        return occupancy(runs, rule, int(self._posterior.problem.years[-1]))
