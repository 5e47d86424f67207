"""What a model takes from its own tables when it is analysed, simulated or forecast without a fit."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.description.sites import ONLY, Sites
from bayesdemog.errors import InputError, is_number, whole
from bayesdemog.evidence.managed import management_of
from bayesdemog.evidence.registry import COVARIATES, MANAGEMENT, Study
from bayesdemog.evidence.sites import forms_of, main_source, sources_at
from bayesdemog.expression import Array
from bayesdemog.models.simulated_sites import SimulatedSite
from bayesdemog.models.sources import Sources
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.problem.problem import Problem
from bayesdemog.simulation.projection import Setting
from bayesdemog.tables.data import Data
from bayesdemog.tables.grid.cells import label
from bayesdemog.tables.sites import SiteTable

USUAL_SITES = 5


class OwnTables:
    """Each is read only if it is needed, and once for all sites."""

    def __init__(self, sources: Sources, study: Study, plan: Sites | None, problem: Callable[[Data], Problem]) -> None:
        self._sources, self._study, self._plan, self._problem_of = sources, study, plan, problem

    @cached_property
    def _problem(self) -> Problem:
        return self._problem_of(self._sources.read())

    @property
    def has_counts(self) -> bool:
        counting = [e.source for e in self._study.evidence.values() if e.counts_animals or e.name == "individuals"]
        return self._sources.is_there(next((name for name in counting if name in self._sources.stated()), None))

    def dynamics(self, site: str = ONLY) -> Dynamics:
        """Of that site if the tables have it, or else of the longest series."""
        return self._problem.sites.get(site, self._problem.typical)

    @cached_property
    def _covariates_by_site(self) -> dict[str, Mapping[str, Any]]:
        """The sources of each site's own, if the table of covariates names sites."""
        if self._plan is None or (source := self._sources.stated().get(COVARIATES)) is None:
            return {}
        try:
            table = SiteTable(source, COVARIATES, forms_of(self._study)[COVARIATES], self._plan.by)
        except InputError:  # it names none; any other fault shows when it is read whole
            return {}
        return {site: own for site in table.parts if (own := table.source_of(site))}

    def covariates(self, site: str = ONLY) -> pd.DataFrame:
        """Of that site if the tables have it, or else of the first."""
        sources, by_site = self._sources.stated(), self._covariates_by_site
        if COVARIATES not in sources:  # they may be columns of the census
            return (self.dynamics(site).data if self._plan else self._study.read(sources)).tables[COVARIATES]
        source = by_site.get(site, next(iter(by_site.values()), sources[COVARIATES]))
        return self._study.read({COVARIATES: source}).tables[COVARIATES]

    def replayed(self, site: SimulatedSite, classes: Sequence[str], years: Array) -> Setting:
        """For a simulation of those years, with the model's own removals and releases."""
        sources: Mapping[str, Any] = {name: x for name, x in self._sources.stated().items() if name in MANAGEMENT}
        if self._plan:
            sources = sources_at(site.name, self._study, sources, self._plan.by)
        management = management_of(self._study.without_covariates().read(sources), classes, years)
        if sources and management is None:
            raise InputError(
                f"data.{next(iter(sources))} has no row in the simulated years. Set first_year to its own."
            )
        lacking = np.zeros((len(years), len(classes)))
        return Setting(
            management=management, replays=True, lacking=lacking, values=site.values, site_streams=site.streams
        )

    def site_names(self, given: Any = None) -> list[str]:
        """Those `given`, or so many; by default those of the tables, or else of the sums."""
        assert self._plan is not None
        if given is None:
            has_data = self._sources.is_there(main_source(self._study, self._sources.stated()))
            summed = dict.fromkeys(site for members in self._plan.sums.values() for site in members)
            if known := list((self._problem.sites if has_data else self._covariates_by_site) or summed):
                return known
        if given is None or is_number(given):
            return [
                f"site{k + 1}" for k in range(whole(USUAL_SITES if given is None else given, "sites", 1, limits.SITES))
            ]
        names = list(map(label, given)) if isinstance(given, list | tuple) else []
        if not names or len(set(names)) < len(names):
            raise InputError(f"sites is a number of sites, or a list of their distinct names, not {given!r}.")
        return names
