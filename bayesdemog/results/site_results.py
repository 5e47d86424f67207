"""What a fit of several sites offers beside the results for their total."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd

from bayesdemog.errors import InputError, choice
from bayesdemog.inference.problem import Problem
from bayesdemog.inference.sites_problem import ONE_AT_A_TIME, SitesProblem
from bayesdemog.simulation import wording
from bayesdemog.simulation.extinction import Extinction, Threshold, extinction
from bayesdemog.simulation.forecasts import REPLICATES, Forecasts, checked_runs, checked_scenario, need_a_level
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import Scenario
from bayesdemog.simulation.site_risks import SiteRisks, site_risks
from bayesdemog.simulation.sites_projection import SitesProjection
from bayesdemog.tables import TOTAL
from bayesdemog.tables.grid.cells import label


class SiteResults(Forecasts):
    _place = TOTAL  # or the site or sum that this is a view of

    @property
    @abstractmethod
    def _whole_problem(self) -> Problem: ...

    @abstractmethod
    def _view(self, place: str) -> Self: ...

    @property
    def _sites_problem(self) -> SitesProblem:
        if not isinstance(problem := self._whole_problem, SitesProblem):
            raise InputError("This is for a fit of several sites, and the model has no [sites].")
        return problem

    @property
    def sites(self) -> tuple[str, ...]:
        """The names of the sites, in the order of the census. Empty for a model without `[sites]`.

        Examples:
            >>> bd.load_fit("sites.nc").sites
            ('site1', 'site2', 'site3')
        """
        problem = self._whole_problem
        return problem.members(self._place) if isinstance(problem, SitesProblem) else ()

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
        problem = self._sites_problem
        return self._view(choice(label(name), [*problem.sites, *problem.sums], "site"))

    @property
    def _differing(self) -> list[str]:
        """The parameters that are pooled or each site's own, apart from those that are free in each year."""
        plan, named = self._sites_problem.plan, self._sites_problem.named.names[self.sites[0]]
        return [name for name in (*plan.spreads, *plan.own) if name in named]

    def _need_one_site(self) -> None:
        if self.sites and self._place not in self._sites_problem.sites:
            raise InputError(ONE_AT_A_TIME)

    def _extinction(self, projection: Projection, *arguments: Any) -> Extinction:
        """The total's runs give each site's fate too, which a report needs."""
        if not isinstance(projection, SitesProjection) or self._place != TOTAL:
            return super()._extinction(projection, *arguments)
        found, (rule, horizon, replicates, seed, scenario, cores) = site_risks(projection, *arguments), arguments
        passages = found.times[TOTAL].astype(float), found.minimum
        total = extinction(projection, rule, horizon, replicates, seed, scenario, cores, passages)
        return replace(total, _by_site=found)

    def _site_risks(
        self,
        rule: Threshold,
        horizon: int,
        replicates: int = REPLICATES,
        scenario: Scenario | None = None,
        seed: int | None = None,
        cores: int | None = None,
    ) -> SiteRisks:
        seed, scenario, _ = self._forecast_seed(seed), checked_scenario(scenario), self._sites_problem
        projection = self._projection(seed)
        assert isinstance(projection, SitesProjection)
        found = site_risks(projection, rule, *checked_runs(horizon, replicates), seed, scenario, cores)
        what = f"For each site, in the same futures, we estimated whether {found.threshold} within {horizon} years"
        self._record(wording.forecast_sentences(what, projection, scenario, replicates, seed))
        return found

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
        return self._site_risks(Threshold(threshold, decline, classes), horizon, replicates, scenario, seed).by_site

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
        return self._site_risks(Threshold(threshold, classes=classes), horizon, replicates, scenario, seed).occupancy
