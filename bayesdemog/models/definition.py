"""A model's sections, parsed: what its public class hands to the layers beneath."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.description.plain import plain
from bayesdemog.description.priors import Draws, Parameter
from bayesdemog.description.sites import parse_sites
from bayesdemog.errors import InputError, section
from bayesdemog.evidence.registry import COVARIATES, Study
from bayesdemog.expression import Array
from bayesdemog.models.own_tables import OwnTables
from bayesdemog.models.simulated_sites import SimulatedSite, simulate_sites
from bayesdemog.models.sources import Sources
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.problem.problem import Problem
from bayesdemog.problem.whole_screening import screen
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import parse_scenarios
from bayesdemog.tables import TOTAL
from bayesdemog.tables.covariates import lagged
from bayesdemog.tables.data import Data

PRIOR_DRAWS = 4000
SIMULATED_ANIMALS = 200


@dataclass(frozen=True)
class Design:
    """Of a simulated study."""

    years: Array
    from_priors: bool
    marked: int
    individuals: bool


class Definition(ABC):
    def __init__(self, spec: dict[str, Any], classes: Sequence[str] | None) -> None:
        """Without `classes` it takes one series of counts."""
        self.spec, self.study = spec, Study.of(spec, classes or [TOTAL], one_series=classes is None)
        section(spec.get("data"), "data", self.study.table_names)
        self._parse()
        self.sites = parse_sites(spec, self.parameters)
        self.scenarios = parse_scenarios(spec.get("scenarios"))
        self.sources = Sources(spec.get("data", {}), self.study, self.sites)

    @abstractmethod
    def _parse(self) -> None: ...

    @property
    @abstractmethod
    def parameters(self) -> Sequence[Parameter]: ...

    @property
    @abstractmethod
    def synchronies(self) -> Sequence[Parameter]:
        """One for each noise. They are parameters only of a model with sites."""

    @abstractmethod
    def outline(self) -> list[str]:
        """The structure of the model, in lines of plain words."""

    @abstractmethod
    def dynamics(self, data: Data, posterior: Draws | None = None) -> Dynamics:
        """Of one site."""

    @abstractmethod
    def simulate_one(
        self, design: Design, own: OwnTables, site: SimulatedSite, rng: np.random.Generator
    ) -> dict[str, pd.DataFrame]: ...

    def projection(self, seed: int) -> Projection:
        raise InputError("This model has no starting numbers of its own. Fit it, and forecast from the fit.")

    def draw_together(self, rng: np.random.Generator) -> Draws:
        """Those parameters whose priors are not independent."""
        return {}

    def first_stage(self, data: Data) -> "Definition | None":
        return None

    def _common_dynamics(self, data: Data) -> Dynamics:
        """Of the tables that name no site."""
        raise InputError(
            f"data.{next(iter(data.tables))} names no site, and this model has no use for it. Leave it out."
        )

    def problem(self, data: Data, posterior: Draws | None = None) -> Problem:
        if self.sites is None:
            return Problem.alone(self.dynamics(data, posterior))
        if self.first_stage(data):
            raise InputError(
                "[sites] cannot go with a life cycle of uncertain rates in this model, which is then fitted in two "
                "stages. Fix the rates, or use the structured model."
            )
        site = copy(self)
        if "trend" in self.spec:  # so that a shared rate is stated for the same year at every site
            years = next(table["year"] for table in data.tables.values() if "year" in table)
            site.spec = self.spec | {"trend": {"origin": float(years.min() + years.max()) / 2} | self.spec["trend"]}
        return Problem.of_sites(self.sites, data, site.dynamics, self._common_dynamics)

    def screened(self, data: Data) -> Problem:
        problem = self.problem(data)
        screen(problem)
        for name, scenario in self.scenarios.items():  # now, and not after the fit
            try:
                problem.try_out(scenario)
            except InputError as error:
                raise InputError(f"scenarios.{name}: {error}") from error
        return problem

    def own_tables(self) -> OwnTables:
        """Anew for each use, since a file may have changed."""
        return OwnTables(self.sources, self.study, self.sites, self.problem)

    def simulate(self, design: Design, sites: Any, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        """Under the headers that [data] names, so that the same model reads them."""
        own = self.own_tables()

        def one(site: SimulatedSite) -> dict[str, pd.DataFrame]:
            tables, back = (
                self.simulate_one(design, own, site, rng),
                {self.study.covariates[k]: -x for k, x in self.study.lags.items()},
            )
            return {name: lagged(table, back) if name == COVARIATES else table for name, table in tables.items()}

        if self.sites:
            together = self.draw_together(rng) if design.from_priors else None
            parameters = [*self.parameters, *self.synchronies]
            tables = simulate_sites(self.sites, own.site_names(sites), parameters, together, rng, one)
        else:
            tables = one(SimulatedSite())
        for name, source in self.sources.stated().items():
            if name in tables and self.study.evidence.get(name, self.study.census).section:
                tables[name] = tables[name].rename(columns=source.get("columns", {}))
        return tables

    def stored_spec(self) -> dict[str, Any]:
        """The file form without tables that were given as frames: a fit stores the tables apart."""
        spec = plain(self.spec)
        files = {name: spec["data"][name] for name, x in self.sources.stated().items() if isinstance(x["path"], Path)}
        return {key: files if key == "data" else value for key, value in spec.items() if key != "data" or files}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Definition) and (self.stored_spec(), self.outline()) == (
            other.stored_spec(),
            other.outline(),
        )

    def _observation_outline(self) -> list[str]:
        named = [f"{e.section}.{name}" for name, e in self.study.evidence.items() if e.section]
        error = f"Observation error: {self.study.census.error.name}"
        return [f"Data sets: {', '.join(named)}", error] if named else [error]
