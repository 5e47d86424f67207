"""One series of numbers with its data, and the autoregression of it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.management import Management
from bayesdemog.description.priors import Draws, Parameter, count, fixed
from bayesdemog.description.series import CENTRE, Autoregression, Series
from bayesdemog.description.transition import Transition
from bayesdemog.engines.state_space import Chains, StateSpace
from bayesdemog.errors import InputError
from bayesdemog.evidence.census import Census
from bayesdemog.evidence.managed import management_of, removal_warnings
from bayesdemog.evidence.possible_counts import refuse_impossible_counts
from bayesdemog.evidence.registry import MANAGEMENT, Study
from bayesdemog.evidence.terms import Term
from bayesdemog.expression import ONE, ZERO, Array
from bayesdemog.problem import screening, starting_point
from bayesdemog.problem.dynamics import NO_SCALE, Dynamics, year_range
from bayesdemog.problem.rough_counts import rough_counts
from bayesdemog.problem.synchrony import Noise
from bayesdemog.simulation.changes import CAPACITY
from bayesdemog.simulation.projection import Setting
from bayesdemog.simulation.scenario import UNCHANGED
from bayesdemog.simulation.series_projection import SeriesProjection
from bayesdemog.simulation.streams import Streams
from bayesdemog.tables import TOTAL
from bayesdemog.tables.data import Data, refuse_rows
from bayesdemog.theory import series as theory

_ADDED = ex.symbol("added since the step")


class OneSeries(Dynamics):
    series: Series
    classes: tuple[str, ...] = ()

    def __init__(self, series: Series, study: Study, data: Data) -> None:
        self.series, self.study, self.data, self.notes = series, study, data, list(data.notes)

    def screen(self) -> None:
        if not self.series.sigma2_d.is_zero:
            screening.refuse_an_index(self.data, "sigma2_d is not 0, and demographic noise needs numbers of animals")
        self.notes += [note for series in self.study.counts(self.data) for note in series.idle_years(self.data)]
        self.notes += starting_point.unknown_covariate_notes(self.unknown_covariates)
        if not self.has_scale:
            self.notes.append(NO_SCALE)
        if self.management and len(self.classes) < 2:  # with all that a very good year could add
            most = 2 * np.exp(self.guess)[:, None]
            self.notes += removal_warnings(self.data, self.classes or [TOTAL], self.years, most)

    def _settle_years(self, tables: list[pd.DataFrame], value: Array) -> None:
        """`value` is what an animal of each class adds to the modelled size."""
        managed = [self.data.tables[name] for name in MANAGEMENT if name in self.data.tables]
        managed = [table.assign(year=table["year"] + k) for table in managed for k in (0, 1)]
        self.years = year_range([*tables, *managed], self.data.among)
        if by_class := management_of(self.data, self.classes or [TOTAL], self.years):
            self.management = Management(by_class.removed @ value[:, None], by_class.released @ value[:, None])
        if self.management and self.is_index:
            raise InputError(
                "Removals and releases are in animals, so they need a count of animals, not only an index."
            )

    def _managed(self, log_size: ex.Expr) -> ex.Expr:
        """The newest size in the state is that before removals and releases, which keeps its step exactly normal."""
        if self.management is None:
            return log_size
        return ex.log(ex.maximum(ex.exp(log_size) + _ADDED, 1e-3 * ex.exp(log_size)))

    @property
    def counted_size(self) -> ex.Expr:
        return self._managed(self.series.transition().state[self.series.size_index])

    def _count_terms(self, series: Sequence[Census]) -> list[Term]:
        terms = []
        for each in reversed(series):
            cells, of_animals = self.data.tables[each.name], not each.scores_logarithms
            refuse_rows(
                cells, cells["class"].isin(self.classes) & (len(self.classes) > 1), "a survey of ln V is of totals."
            )
            refuse_impossible_counts(each, cells, of_animals)
            counts = [ex.exp(self.counted_size), *[ZERO] * (len(self.classes) - 1)]
            terms += replace(each, groups=dict.fromkeys(each.groups, (0,))).count_terms(
                cells, self.data, self.years, counts, of_animals
            )
        return terms

    def _observe_one_series(self, constants: list[Parameter]) -> None:
        if not self.study.counts(self.data):
            raise InputError('This model needs a census or a survey. Add census = "FILE" to [data].')
        rough = rough_counts(self.study, self.data, np.full(len(self.classes) or 1, 1 / (len(self.classes) or 1)), {})
        self.study, self.has_scale, self.rough = rough.study, rough.has_scale, rough
        self.series = self.series.of_an_index() if self.is_index else self.series
        if not self.has_scale and not self.series.sigma2_d.is_zero:
            raise InputError(
                "Demographic noise needs numbers of animals, and nothing fixes the scale of these counts. Set "
                "dynamics.sigma2_d = 0, or add a count of animals."
            )
        series = self.study.counts(self.data)
        self._settle_years([rough.cells], np.ones(len(self.classes) or 1))
        self.scale = "ln count" if series[0].scores_logarithms else "count"
        log_size = np.log(rough.cells["animals"]).groupby(rough.cells["year"]).mean()
        self._build(log_size, self._count_terms(series), constants)

    def _build(self, log_size: pd.Series, terms: list[Term], constants: list[Parameter]) -> None:
        """The first `lags` years get a broad prior each, so the dynamics are conditional on them."""
        own = tuple(parameter for evidence in self.evidence for parameter in evidence.parameters_for(self.data))
        covariates, table = self.series.covariates, self.data.tables.get("covariates")
        known_series = starting_point.covariate_series(covariates, table, self.years, False)
        self.series = series = replace(self.series, observation_parameters=own, covariate_series=known_series)
        self.unknown_covariates = starting_point.unknown_covariates(covariates, known_series, self.years)
        self._covariates, columns = starting_point.covariates_by_year(
            known_series, self.unknown_covariates, len(self.years)
        )
        at = series.size_index
        self.first_scored, self.log_size = series.lags, log_size
        if (log_size.index >= self.years[0] + series.lags).sum() < 2 and not self.data.among:
            raise InputError(
                f"Too few years to fit: this model needs at least two counts after its first {series.lags} years."
            )
        spread = self.data.among.log_sd if self.data.among and len(log_size) == 1 else float(log_size.std())
        centre, broad = float(log_size.mean()), ex.constant((1 + 2 * spread) ** 2)
        transition = series.transition(covariates=self._covariates)
        started = ex.symbol("started") if series.lags > 1 else ONE
        known = {transition.state[at].payload: self.counted_size}
        mean = ex.substitute(transition.mean, known)
        covariance = {place: ex.substitute([x], known)[0] for place, x in transition.covariance.items()}
        added = {_ADDED.payload: self.management.net_before[:, 0]} if self.management else {}
        mean[at] = started * mean[at] + (1 - started) * centre
        covariance[at, at] = started * covariance[at, at] + (1 - started) * broad
        self.guess = np.interp(self.years, log_size.index, log_size)
        start = self.pooled_start
        first = (ex.log(start.median.symbol), ex.square(start.sd.symbol)) if start else (ex.constant(centre), broad)
        constants = [*constants, *(start.parameters if start else ())]
        self.space = StateSpace(
            [*series.parameters, fixed(CENTRE, series.centre(centre)), *constants, *self.unknown_covariates.values()],
            Transition(mean, covariance),
            [*[ZERO] * at, first[0], *[ex.constant(centre)] * (series.lags - 1)],
            [*[ONE] * at, first[1], *[ZERO] * (series.lags - 1)],
            terms,
            self._stack(np.zeros((1, len(self.years), at)), self.guess[None])[0],
            {"started": np.arange(len(self.years)) >= series.lags - 1} | added | columns,
        )

    def _stack(self, noise: Array, log_size: Array, before_management: bool = True) -> Array:
        earlier = np.maximum(np.arange(log_size.shape[1])[:, None] - np.arange(self.series.lags), 0)
        sizes = log_size[:, earlier]
        if self.management and before_management:
            size = np.exp(log_size)
            sizes[:, :, 0] = np.log(np.maximum(size - self.management.net_before[:, 0], 1e-3 * size))
        return np.concatenate([noise, sizes], axis=2)

    @property
    def prior_notes(self) -> list[str]:
        if start := self.pooled_start:
            return [start.sentence]
        at = self.series.size_index
        mean, sd = self.space.initial_mean[at].payload, self.space.initial_variance[at].payload ** 0.5
        return [f"Log size in the first {self.series.lags} year(s) had the prior Normal({mean:.3g}, {sd:.3g})."]

    @property
    def conditions(self) -> list[tuple[str, Sequence[str]]]:
        held = [f"{x.name} at {x.future:g}" for x in self.series.covariates if not isinstance(x.future, str)]
        return [(f"with {' and '.join(held)}", ("s", "lambda", "r", "K", "sigma2_e", "long_run_variance"))] * bool(held)

    @property
    def coords(self) -> dict[str, list[Any]]:
        return {"year": self.years.tolist(), "factor": ["noise"]}

    @property
    def noises(self) -> list[Noise]:
        series, sd = self.series, self.series.sd.symbol
        return [
            Noise("noise", series.synchrony, sd, series.autocorrelation.symbol, 0 if series.size_index else None, sd)
        ]

    def growth_loadings(self, known: Draws) -> Array:
        noise = known[self.series.sd.name] * np.sqrt(known[self.series.synchrony.name])
        return np.column_stack([noise, theory.covariate_loadings(self.series, known)])

    def formulas_of_states(self) -> dict[str, list[ex.Expr]]:
        noise = list(self.space.transition.state[: self.series.size_index])
        return {"N": [ex.exp(self.counted_size)], "environment": noise}

    def _size(self, sampled: Chains) -> Array:
        return self.total(np.exp(self._log_size(sampled))[:, :, None])

    def _log_size(self, sampled: Chains) -> Array:
        return self.space.at([self.counted_size], {}, sampled.states)[0]

    def _noise(self, sampled: Chains) -> Draws:
        return {"environment": sampled.states[:, :, :1]} if self.series.size_index else {}

    def states(self, posterior: Draws, before_management: bool = True) -> Array:
        log_size = posterior["ln_V"] if "ln_V" in posterior else np.log(posterior["N"])
        return self._stack(posterior.get("environment", np.zeros((*log_size.shape, 0))), log_size, before_management)

    def prior_states(self, draws: Draws, rng: np.random.Generator) -> Array:
        run = self.prior_projection(draws, rng).years(np.arange(count(draws)), Streams.spawned(rng), UNCHANGED)
        log_size = np.log(np.vstack(list(islice(run, len(self.years))))).T
        return self._stack(np.zeros((*log_size.shape, self.series.size_index)), log_size)

    def _projection_from(self, posterior: Draws, states: Array, year: int, setting: Setting) -> SeriesProjection:
        draws = {p.name: posterior[p.name] for p in self.parameters}
        transition = self.series.transition(ex.symbol(CAPACITY))
        known = {name: values for name, values in posterior.items() if values.ndim == 1}
        series, measured = self.series, self.series.covariate_series
        lacking = 1 + len(self.years) - len(measured.components) if measured and not setting.replays else 0
        return SeriesProjection(
            transition, series.parameters, draws, states, series.size_index, known, year, setting,
            series.covariates, measured, lacking,
        )  # fmt: skip

    def projection(self, posterior: Draws) -> SeriesProjection:
        return self._projection_from(
            posterior, self.states(posterior, False)[:, -1], int(self.years[-1]), self.setting(posterior)
        )

    def prior_projection(self, draws: Draws, rng: np.random.Generator) -> SeriesProjection:
        size = count(draws)
        states = np.hstack(
            [rng.standard_normal((size, self.series.size_index)), np.full((size, self.series.lags), self.guess[0])]
        )
        return self._projection_from(draws, states, int(self.years[0]), self.setting())


def autoregression_coords(series: Autoregression) -> dict[str, list[Any]]:
    return {"lag": list(range(1, series.lags + 1)), "acting_on": theory.elasticity_labels(series.lags)}


class Autoregressive(OneSeries):
    series: Autoregression

    def __init__(self, series: Autoregression, study: Study, data: Data) -> None:
        super().__init__(series, study, data)
        self._observe_one_series([])
        self.notes.append(
            f'The elasticity "{theory.elasticity_labels(series.lags)[0]}" is confounded: counts of adults show '
            "only the first rate's elasticity plus s/(1 - s) times that of adult survival s."
        )

    @property
    def coords(self) -> dict[str, list[Any]]:
        return super().coords | autoregression_coords(self.series)

    @property
    def conditions(self) -> list[tuple[str, Sequence[str]]]:
        delayed = [("D/T; forecasts return at return_rate", ["gamma"])] if self.series.lags > 1 else []
        return [*super().conditions, *delayed]

    @property
    def strengths(self) -> list[Parameter]:
        return [] if self.series.mu_d.is_zero else [self.series.mu_d]

    def growth_by_density(self, draws: Draws) -> tuple[Array, str, Callable[[Draws, Array], Array]]:
        return draws["N"], "", theory.autoregression_growth

    def theory(self, draws: Draws) -> Draws:
        return theory.autoregression_quantities(self.series, draws)

    def quantities(self, sampled: Chains, rng: np.random.Generator) -> Draws:
        (pushed,) = self.space.at([self.series.push(self._covariates)], sampled.draws, sampled.states)
        reached = sampled.states[:, :, self.series.size_index] - np.roll(pushed, 1, axis=1)
        residuals = theory.autoregression_residuals(self.series, sampled.draws, self._log_size(sampled), reached)
        return self.theory(sampled.draws) | residuals | {"N": self._size(sampled)} | self._noise(sampled)
