"""A model together with its data: what fitting, checking and forecasting need from any of the three models."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.description.management import Management
from bayesdemog.description.priors import Draws, Parameter, medians
from bayesdemog.engines.joint_space import Space
from bayesdemog.engines.state_space import Chains, StateSpace
from bayesdemog.errors import InputError
from bayesdemog.evidence.kind import Evidence
from bayesdemog.evidence.registry import Study
from bayesdemog.evidence.terms import Term
from bayesdemog.expression import Array
from bayesdemog.simulation.past import Past
from bayesdemog.simulation.projection import Projection, Setting
from bayesdemog.tables.data import Among, Data


class Problem(ABC):
    data: Data
    years: Array
    space: StateSpace
    study: Study
    scale: str  # what a year's score is the density of
    notes: list[str]
    log_size: pd.Series  # roughly ln N, in the years with counts
    supplied: Collection[str] = ()  # quantities that a first stage settled
    first_scored = 0  # earlier years only start an autoregression
    has_numbers = True  # false in a fit of rates alone
    has_scale = True  # whether anything ties those numbers to animals, or to an index of the user's
    management: Management | None = None

    @property
    def parameters(self) -> Sequence[Parameter]:
        return self.space.parameters

    @property
    def free(self) -> list[Parameter]:
        return [parameter for parameter in self.parameters if parameter.prior is not None]

    @property
    def sampled_space(self) -> Space:
        return self.space

    @property
    def parts(self) -> Sequence["Problem"]:
        """Those of its sites, if it has any."""
        return [self]

    @property
    def evidence(self) -> list[Evidence]:
        """The data sets in the likelihood. The last is the main one: the census, if there is one."""
        return [*reversed(self.study.counts(self.data))]

    @property
    def counts(self) -> list[Term]:
        """The terms that count animals at the census; none when records or ln V take its place."""
        return [term for term in self.space.terms if term.classes and not term.lag]

    @property
    def held(self) -> Draws:
        """Draws of parameters that a first stage settled, and that these data must not bend."""
        return {}

    def pin(self, n: Array) -> None:
        """Scale animals (draw × year × class) to their exact counts, which continuous states meet only nearly."""
        settled = np.zeros(n.shape[1:], dtype=bool)
        for term in sorted(self.counts, key=lambda term: len(term.classes)):
            for t in np.flatnonzero(term.exact_years(medians(self.parameters))):
                free = [j for j in term.classes if not settled[t, j]]
                rest = term.observed[t] - n[:, t, [j for j in term.classes if j not in free]].sum(axis=1, keepdims=True)
                n[:, t, free] = n[:, t, free] / n[:, t, free].sum(axis=1, keepdims=True) * np.maximum(rest, 0)
                settled[t, free] = True

    def total(self, n: Array) -> Array:
        """Without the rounding error of a sum, where that was counted exactly."""
        total = n.sum(axis=2)
        for term in (term for term in self.counts if len(term.classes) == n.shape[2]):
            total = np.where(term.exact_years(medians(self.parameters)), term.observed, total)
        return total

    @property
    def is_index(self) -> bool:
        return self.data.index_reason is not None or not self.has_scale

    @property
    def grows_by_itself(self) -> bool:
        """Whether s should be the trend of the counts: no known numbers come or go, and no rate has a trend."""
        return self.management is None

    @property
    def main_table(self) -> str:
        return self.space.terms[-1].data_set

    def doubts(self, sampled: Chains) -> tuple[str, ...]:
        """Where these draws show that the engine's form of the model does not hold."""
        return ()

    def without(self, data_set: str) -> "Problem":
        """For sampling the parameters alone: the same years and priors, less one data set."""
        rest = copy(self)
        rest.space = replace(self.space, terms=[term for term in self.space.terms if term.data_set != data_set])
        return rest

    def setting(self, posterior: Draws | None = None) -> Setting:
        """Of a forecast from `posterior`, or without it, of a replay of the fitted years."""
        if posterior is None:
            return Setting(self.is_index, None, self.management, replays=True)
        first = None if self.has_scale else posterior["N"][:, 0]
        return Setting(self.is_index, first, self.management, past=self.past(posterior))

    def past(self, posterior: Draws) -> Past:
        return Past(numbers=posterior["N"][:, :, None])

    @property
    def reading(self) -> list[str]:
        """What the tables were taken to hold."""
        census = self.data.tables.get("census")
        span = (int(self.years[0]), int(self.years[-1]))
        if census is not None and span == (census["year"].min(), census["year"].max()):
            return list(self.data.reading)
        return [*self.data.reading, f"The fit runs from {span[0]} to {span[1]}, and forecasts start there."]

    @property
    def unused(self) -> list[str]:
        """Parameters of a data set that no term has. Only a fit saved by 0.3.0 or before has draws of them."""
        used = ex.symbols_in(term.log_density() for term in self.space.terms)
        return [parameter.name for parameter in self.study.parameters if parameter.name not in used]

    @abstractmethod
    def screen(self) -> None:
        """Refuse data that were probably misread, and add warnings to `notes`. A saved fit is not screened again."""

    @property
    @abstractmethod
    def prior_notes(self) -> list[str]:
        """The prior on the first state, in a sentence."""

    @property
    @abstractmethod
    def coords(self) -> dict[str, list[Any]]: ...

    @abstractmethod
    def theory(self, draws: Draws) -> Draws:
        """Quantities that follow from the parameters alone."""

    def smooth_theory(self, draws: Draws) -> Draws:
        """Those of them that take no simulation, and so have a gradient."""
        return self.theory(draws)

    @property
    def worked_out(self) -> dict[str, ex.Expr]:
        """Those of them that stand among the rates."""
        return {}

    def last_levels(self, posterior: Draws) -> Draws:
        """Where any random walks stand in the last year, which the theory needs beside the parameters."""
        return {}

    @abstractmethod
    def quantities(self, sampled: Chains, rng: np.random.Generator) -> Draws:
        """Everything derived, with the states on the scale that is reported."""

    @abstractmethod
    def states(self, posterior: Draws) -> Array:
        """The engine's states again, from `quantities`."""

    @abstractmethod
    def prior_states(self, size: int, rng: np.random.Generator) -> tuple[Draws, Array]:
        """Parameters from the priors, and states that show a count what they lead to."""

    @abstractmethod
    def projection(self, posterior: Draws) -> Projection:
        """From the last year of the data."""

    @abstractmethod
    def prior_projection(self, size: int, rng: np.random.Generator) -> Projection:
        """From the first year of the data, with draws from the priors."""

    def draw_parameters(self, rng: np.random.Generator, size: int) -> Draws:
        return {parameter.name: parameter.draw(rng, size) for parameter in self.parameters}


def year_range(tables: Sequence[pd.DataFrame], among: Among | None, first: int | None = None) -> Array:
    """From the first to the last year with any data, here or at other sites. Empty years at either end add nothing."""
    tables, elsewhere = [table for table in tables if "year" in table], np.array(among.years if among else [], int)
    if not tables and not len(elsewhere):
        raise InputError('A fit needs some table with years in it. Add one to [data], such as census = "FILE".')
    years = np.unique(np.concatenate([elsewhere, *(table["year"].to_numpy() for table in tables)]))
    if len(years) < limits.FEWEST_YEARS:
        raise InputError(
            f"{tables[0]['place'].iloc[0]}: too few years to fit. The data have {len(years)}, and a fit needs at "
            f"least {limits.FEWEST_YEARS}. `bayesdemog check` shows how the file was read."
        )
    gaps = np.diff(years)
    if gaps.max() > limits.GAP_YEARS or np.ptp(years) >= limits.YEARS:
        at = gaps.argmax()
        raise InputError(
            f"The tables have no data between {years[at]} and {years[at + 1]}, past the limits of {limits.GAP_YEARS} "
            f"years for a gap and {limits.YEARS:,} in all. Do they number their years in the same way?"
        )
    return np.arange(years[0] if first is None else min(first, years[0]), years[-1] + 1)


NO_SCALE = (
    "Nothing fixes the scale of the counts: no census or survey is of animals, and no prior on a scale is firm. So "
    "numbers, demographic noise (σ²_d) and absolute thresholds cannot be known, and are left out. relative_N is the "
    "size over that of the first year, σ²_e includes any demographic noise, and risks are of declines."
)
NO_NUMBERS = "This needs numbers, and the fit is of rates alone. Add a census or a survey, and fit again."
