"""One population with its data: what fitting, checking and forecasting need from any kind of dynamics."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.description.management import Management
from bayesdemog.description.priors import Draws, Parameter, medians
from bayesdemog.description.sites import PooledEffect, PooledStart
from bayesdemog.engines.state_space import Chains, StateSpace
from bayesdemog.errors import InputError
from bayesdemog.evidence.kind import Evidence
from bayesdemog.evidence.registry import Study
from bayesdemog.evidence.terms import Term
from bayesdemog.expression import Array
from bayesdemog.problem.rough_counts import RoughCounts
from bayesdemog.problem.synchrony import Noise
from bayesdemog.simulation.past import Past
from bayesdemog.simulation.projection import Projection, Setting
from bayesdemog.tables.data import Among, Data


class Dynamics(ABC):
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
    rough: RoughCounts | None = None  # what the counts say at a glance
    unit = 1.0  # see `Process.unit`

    @property
    def parameters(self) -> Sequence[Parameter]:
        return self.space.parameters

    @property
    def free(self) -> list[Parameter]:
        return [parameter for parameter in self.parameters if parameter.prior is not None]

    @property
    def structured(self) -> Any:
        """Itself, if it has vital rates that results can be split by."""
        return None

    @property
    @abstractmethod
    def noises(self) -> list[Noise]: ...

    @abstractmethod
    def growth_loadings(self, known: Draws) -> Array:
        """As `common_loadings`. `known` has its parameters and theory, and the synchronies."""

    @property
    def strengths(self) -> list[Parameter]:
        """The parameters that are zero without density dependence."""
        return []

    def growth_by_density(self, draws: Draws) -> tuple[Array, str, Callable[[Draws, Array], Array]]:
        """The density in each year, words for those who crowd, and the expected growth at any density."""
        raise InputError("This figure needs a model with density dependence.")

    @property
    @abstractmethod
    def conditions(self) -> list[tuple[str, Sequence[str]]]:
        """What must be said beside some rows of a summary, with their names."""

    @abstractmethod
    def formulas_of_states(self) -> dict[str, list[ex.Expr]]:
        """By year, those variables of a posterior that follow smoothly from the states. Each has a formula a column."""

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

    def with_space(self, **changes: Any) -> Self:
        changed = copy(self)
        changed.space = replace(self.space, **changes)
        return changed

    def with_parameters(self, changed: Iterable[Parameter]) -> Self:
        by_name = {parameter.name: parameter for parameter in changed}
        return self.with_space(parameters=[by_name.get(parameter.name, parameter) for parameter in self.parameters])

    def without(self, data_set: str) -> Self:
        """For sampling the parameters alone: the same years and priors, less one data set."""
        return self.with_space(terms=[term for term in self.space.terms if term.data_set != data_set])

    def with_hidden_numbers(self) -> "Dynamics":
        """In a form in which chance could have given other numbers."""
        return self

    def setting(self, posterior: Draws | None = None) -> Setting:
        """Of a forecast from `posterior`, or without it, of a replay of the fitted years."""
        if posterior is None:
            return Setting(self.is_index, None, self.management, replays=True)
        first = None if self.has_scale else posterior["N"][:, 0]
        return Setting(self.is_index, first, self.management, past=self.past(posterior))

    def past(self, posterior: Draws) -> Past:
        return Past(numbers=posterior["N"][:, :, None])

    @property
    def pooled_start(self) -> PooledStart | None:
        """Once `log_size` is set."""
        start = self.study.pooled_start if self.has_numbers else None
        return start and start.around(float(np.exp(self.log_size.iloc[0])))

    @property
    def unused(self) -> list[str]:
        """Parameters of a data set that no term has."""
        used = ex.symbols_in(term.log_density() for term in self.space.terms)
        used = [*used, *(x.pooled.sd.name for x in self.parameters if isinstance(x, PooledEffect) and x.pooled)]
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
    def prior_states(self, draws: Draws, rng: np.random.Generator) -> Array:
        """States that these parameters lead to, as far as a count sees them."""

    @abstractmethod
    def projection(self, posterior: Draws) -> Projection:
        """From the last year of the data."""

    @abstractmethod
    def prior_projection(self, draws: Draws, rng: np.random.Generator) -> Projection:
        """From the first year of the data."""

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
