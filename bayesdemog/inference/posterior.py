"""A diagnosed posterior together with its problem: what scores, checks, reports and a `Fit` work on."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.description.priors import Draws, count, take
from bayesdemog.description.sites import ONLY
from bayesdemog.engines.gaussian.smoother import predictions
from bayesdemog.engines.state_space import Chains
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.inference.diagnostics import Diagnostics, diagnose, mixing
from bayesdemog.inference.settings import Settings
from bayesdemog.machine import generator
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.problem.problem import COMMON, ONE_AT_A_TIME, Problem
from bayesdemog.problem.variables import MATRICES, as_draws, at_place, labelled, rows_of, split_place, usual_rows
from bayesdemog.simulation.projection import Projection
from bayesdemog.tables import TOTAL

REVISITED_DRAWS = 1000


@dataclass(frozen=True)
class Extension:
    """What a user added to the PyMC model."""

    changes: list[str]  # in words
    observes_states: bool  # then the states cannot be integrated out without it


@dataclass
class Posterior:
    """Of a whole fit, or as seen from one `place` in it. Alone, a site follows the model of one population."""

    problem: Problem
    variables: xr.Dataset
    stats: Draws
    settings: Settings
    diagnostics: Diagnostics
    seed: int = 0
    extension: Extension | None = None
    mostly_prior: Sequence[str] = ()  # rows
    priors: Mapping[str, str] = field(default_factory=dict)  # in words
    remarks: Mapping[str, str] = field(default_factory=dict)  # that a saved fit has for some rows
    place: str = TOTAL
    view_of: "Posterior | None" = None
    analyses: dict[str, None] = field(default_factory=dict)  # the methods' sentences on what has been run, in order
    kept: dict[str, Any] = field(default_factory=dict)  # results that are slow to work out

    @classmethod
    def of(
        cls, problem: Problem, chains: Chains, settings: Settings, engine: str, rng: np.random.Generator
    ) -> "Posterior":
        coords, cores = problem.coords, settings.cores
        variables = labelled(
            chains.draws | problem.quantities(chains, rng, cores), coords, chains.chains, problem.has_scale
        ).assign(chains.added)
        chains, rows = replace(chains, problems=(*chains.problems, *problem.doubts(chains))), usual_rows(variables)
        table = mixing(rows, chains.chains, chains.weights, cores)
        # No length of run would do for a quantity that few draws define, so its own row says what those are worth.
        judged = table.loc[[name for name, values in rows.items() if np.isfinite(values).all()]]
        settings = replace(settings, chains=chains.chains, draws=len(chains.states) // chains.chains)
        posterior = cls(problem, variables, chains.stats, settings, diagnose(chains, judged, engine))
        posterior.mixing = table
        return posterior

    @cached_property
    def draws(self) -> Draws:
        draws = as_draws(self.variables)
        return {"environment": np.zeros((count(draws), len(self.problem.years), 0))} | draws

    @cached_property
    def rows(self) -> Draws:
        return usual_rows(self.variables)

    @cached_property
    def mixing(self) -> pd.DataFrame:
        return mixing(self.rows, self.settings.chains, self.diagnostics.approximation)

    @property
    def size(self) -> int:
        return count(self.draws)

    @property
    def whole(self) -> "Posterior":
        return self.view_of or self

    @property
    def dynamics(self) -> Dynamics:
        """Of one population, or one site."""
        return self.problem.only

    @property
    def sites(self) -> tuple[str, ...]:
        """The named ones that it is of."""
        return tuple(filter(None, self.whole.problem.totals.members(self.place)))

    def rng(self, purpose: str, number: int = 0) -> np.random.Generator:
        return generator(self.seed, f"{purpose} {number}")

    def record(self, sentences: Iterable[str]) -> None:
        self.analyses.update(dict.fromkeys(sentences))

    def need_the_whole(self, what: str) -> None:
        if self.place != TOTAL:
            raise InputError(f'{what} is of all sites together. Ask the whole fit, and not fit.site("{self.place}").')

    def need_one_site(self) -> None:
        if ONLY not in self.problem.sites:
            raise InputError(ONE_AT_A_TIME)

    def unrecorded(self) -> "Posterior":
        """For analyses that the methods do not list one by one."""
        same = copy(self)
        same.analyses = {}
        return same

    def some(self, size: int) -> Draws:
        """Draws spread evenly over the chains, repeated if there are too few. The matrices are large, and left out."""
        draws = {name: values for name, values in self.draws.items() if name.partition("@")[0] not in MATRICES}
        return take(draws, np.linspace(0, self.size - 1, size).round().astype(int))

    def prior_draws(self, rng: np.random.Generator, size: int) -> Draws:
        """Of its parameters. A pooled value's prior is the joint one."""
        problem = self.whole.problem
        draws = problem.draw_parameters(rng, size)
        return problem.parameters_at(self.place, draws) if self.place in problem.sites else draws

    def projection(self) -> Projection:
        return self.whole.problem.projection(self.whole.draws, self.place, self.kept.setdefault("projections", {}))

    @cached_property
    def revisited(self) -> tuple[Draws, Draws]:
        """Some draws, and the Kalman filter's predictions at each."""
        draws = self.some(min(self.size, REVISITED_DRAWS))
        refined = predictions(self.dynamics.space, draws, self.dynamics.states(draws), True, self.settings.cores)
        if not (settled := refined["converged"]).any():
            raise InputError("The Kalman smoother came to rest at none of the draws, so this check cannot be made.")
        return (draws, refined) if settled.all() else (take(draws, settled), take(refined, settled))

    def _variables_at(self, place: str) -> xr.Dataset:
        problem, derived = self.problem, at_place(self.variables, place) if place != COMMON else xr.Dataset()
        if place in problem.totals.sums:
            return derived
        draws = problem.common_draws(self.draws) if place == COMMON else problem.parameters_at(place, self.draws)
        draws |= rows_of(derived, {"rate"}.intersection(derived))  # formulas are derived, yet stand among the rates
        coords = problem.parts[place].coords
        own = labelled(draws, coords, self.settings.chains, problem.has_scale)
        derived = derived.sel(survey=coords["survey"]) if "survey" in derived.dims else derived
        return own.assign(derived[[name for name in derived if name not in own]])

    def at(self, place: str) -> "Posterior":
        """Of a site, a sum of sites, or the tables that are `COMMON`."""
        whole, problem = self.whole, self.whole.problem
        if place in (ONLY, TOTAL):
            return whole

        def own(rows: Iterable[str]) -> dict[str, str]:
            split = {row: split_place(row, [place]) for row in rows}
            return {row: name for row, (name, at) in split.items() if at or name not in problem.plan.spreads}

        return replace(
            whole,
            problem=problem if place in problem.totals.sums else Problem.alone(problem.parts[place]),
            variables=Posterior._variables_at(whole, place),
            mostly_prior=sorted(set(own(whole.mostly_prior).values())),
            remarks={name: whole.remarks[row] for row, name in own(whole.remarks).items()},
            place=place,
            view_of=whole,
            analyses=self.analyses,
        )

    def each_site(self) -> Iterator[tuple[str, "Posterior"]]:
        """And last, for the whole fit, the tables that name none."""
        if ONLY in self.problem.sites:
            return iter([(ONLY, self)])
        return ((place, self.at(place)) for place in (self.problem.parts if self.place == TOTAL else self.sites))

    def by_site(self, table: Callable[["Posterior"], pd.DataFrame]) -> pd.DataFrame:
        """One table for each site, under one another. A site that has no such table is left out."""
        tables, errors = {}, []
        for place, own in self.each_site():
            try:
                tables[place] = table(own)
            except InputError as error:
                errors.append(error)
        if not tables:
            raise errors[0]
        return stacked(tables)


def stacked(by_site: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """With the site first in the index, or as the first column if there is no index. One with no name needs neither."""
    if ONLY in by_site:
        return by_site[ONLY]
    table = pd.concat(by_site, names=["site"])
    return table if table.index.names[1:] != [None] else table.reset_index("site").reset_index(drop=True)


def scored_years(dynamics: Dynamics) -> Array:
    """Indices of the years whose main table is scored."""
    observed = dynamics.space.seen[:, dynamics.space.side_terms :].any(axis=1)
    return np.flatnonzero(observed & (np.arange(len(observed)) >= dynamics.first_scored))


def table_cells(dynamics: Dynamics) -> tuple[Array, Array]:
    """Year and term indices of the rows of the other tables."""
    terms, years = np.nonzero(dynamics.space.seen[:, : dynamics.space.side_terms].T)
    return years, terms
