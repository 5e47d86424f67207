"""The one-dimensional models with their data."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.management import Management
from bayesdemog.description.population import Population
from bayesdemog.description.priors import SCALE, Draws, Parameter, count, fixed
from bayesdemog.description.series import CENTRE, Autoregression, RandomWalk, Series
from bayesdemog.description.sites import PAST_S
from bayesdemog.description.transition import Transition
from bayesdemog.engines.state_space import Chains, StateSpace
from bayesdemog.errors import InputError
from bayesdemog.evidence.census import ALL, Census
from bayesdemog.evidence.families import Lognormal
from bayesdemog.evidence.kind import Evidence
from bayesdemog.evidence.managed import management_of, removal_warnings
from bayesdemog.evidence.registry import MANAGEMENT, Study
from bayesdemog.evidence.terms import SIGNAL, Term
from bayesdemog.expression import ONE, ZERO, Array
from bayesdemog.inference import screening, starting_point
from bayesdemog.inference.problem import NO_SCALE, Problem, year_range
from bayesdemog.inference.rough_counts import rough_counts
from bayesdemog.inference.variables import autoregression_coords
from bayesdemog.simulation.changes import CAPACITY
from bayesdemog.simulation.past import Past
from bayesdemog.simulation.projection import Setting
from bayesdemog.simulation.scenario import UNCHANGED
from bayesdemog.simulation.series_projection import SeriesProjection
from bayesdemog.simulation.streams import Streams
from bayesdemog.tables import TOTAL
from bayesdemog.tables.data import Data, refuse_rows
from bayesdemog.theory import series as theory
from bayesdemog.theory.fluctuations import least_squares

LEAST_SQUARES = ("s_least_squares", "sigma2_e_least_squares", "sigma2_e_from_ln_N")
_ADDED = ex.symbol("added since the step")


def the_census(data: Data) -> pd.DataFrame:
    if "census" not in data.tables:
        raise InputError('This model needs a census. Add census = "FILE" to [data].')
    return data.tables["census"]


class SeriesProblem(Problem):
    series: Series
    classes: tuple[str, ...] = ()
    _warnings: Sequence[str] = ()

    def __init__(self, series: Series, study: Study, data: Data) -> None:
        self.series, self.study, self.data, self.notes = series, study, data, list(data.notes)

    def screen(self) -> None:
        if not self.series.sigma2_d.is_zero:
            screening.refuse_an_index(self.data, "sigma2_d is not 0, and demographic noise needs numbers of animals")
        self.notes += [note for series in self.study.counts(self.data) for note in series.idle_years(self.data)]
        self.notes += [*self._warnings, *starting_point.unknown_covariate_notes(self.unknown_covariates)]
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
            each.check(cells, of_animals)
            counts = [ex.exp(self.counted_size), *[ZERO] * (len(self.classes) - 1)]
            terms += replace(each, groups=dict.fromkeys(each.groups, (0,))).count_terms(
                cells, self.years, counts, of_animals
            )
        return terms

    def _observe_one_series(self, constants: list[Parameter]) -> None:
        if not self.study.counts(self.data):
            raise InputError('This model needs a census or a survey. Add census = "FILE" to [data].')
        rough = rough_counts(self.study, self.data, np.full(len(self.classes) or 1, 1 / (len(self.classes) or 1)), {})
        self.study, self.has_scale, self._warnings = rough.study, rough.has_scale, rough.warnings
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
        self.space = StateSpace(
            [*series.parameters, fixed(CENTRE, series.centre(centre)), *constants, *self.unknown_covariates.values()],
            Transition(mean, covariance),
            [*[ZERO] * at, *[ex.constant(centre)] * series.lags],
            [*[ONE] * at, broad, *[ZERO] * (series.lags - 1)],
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
        at = self.series.size_index
        mean, sd = self.space.initial_mean[at].payload, self.space.initial_variance[at].payload ** 0.5
        return [f"Log size in the first {self.series.lags} year(s) had the prior Normal({mean:.3g}, {sd:.3g})."]

    @property
    def conditions(self) -> list[tuple[str, Sequence[str]]]:
        """What must be said beside some rows of a summary, with their names."""
        held = [f"{x.name} at {x.future:g}" for x in self.series.covariates if not isinstance(x.future, str)]
        return [(f"with {' and '.join(held)}", ("s", "lambda", "r", "K", "sigma2_e", "long_run_variance"))] * bool(held)

    @property
    def coords(self) -> dict[str, list[Any]]:
        return {"year": self.years.tolist(), "factor": ["noise"]}

    def _size(self, sampled: Chains) -> Array:
        return self.total(np.exp(self._log_size(sampled))[:, :, None])

    def _log_size(self, sampled: Chains) -> Array:
        return self.space.at([self.counted_size], {}, sampled.states)[0]

    def _noise(self, sampled: Chains) -> Draws:
        return {"environment": sampled.states[:, :, :1]} if self.series.size_index else {}

    def states(self, posterior: Draws, before_management: bool = True) -> Array:
        log_size = posterior["ln_V"] if "ln_V" in posterior else np.log(posterior["N"])
        return self._stack(posterior.get("environment", np.zeros((*log_size.shape, 0))), log_size, before_management)

    def prior_states(self, size: int, rng: np.random.Generator) -> tuple[Draws, Array]:
        projection = self.prior_projection(size, rng)
        run = projection.years(np.arange(size), Streams.spawned(rng), UNCHANGED)
        log_size = np.log(np.vstack(list(islice(run, len(self.years))))).T
        return projection.draws, self._stack(np.zeros((*log_size.shape, self.series.size_index)), log_size)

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

    def prior_projection(self, size: int, rng: np.random.Generator) -> SeriesProjection:
        states = np.hstack(
            [rng.standard_normal((size, self.series.size_index)), np.full((size, self.series.lags), self.guess[0])]
        )
        return self._projection_from(self.draw_parameters(rng, size), states, int(self.years[0]), self.setting())


class AutoregressiveProblem(SeriesProblem):
    series: Autoregression

    def __init__(self, series: Autoregression, study: Study, data: Data) -> None:
        super().__init__(series, study, data)
        self._observe_one_series([])
        self.notes.append(
            f'The elasticity "{theory.elasticity_labels(series.lags)[0]}" is confounded: counts of adults show '
            "only the "
            "first rate's elasticity plus s/(1 - s) times that of adult survival s."
        )

    @property
    def coords(self) -> dict[str, list[Any]]:
        return super().coords | autoregression_coords(self.series)

    @property
    def conditions(self) -> list[tuple[str, Sequence[str]]]:
        delayed = [("D/T; forecasts return at return_rate", ["gamma"])] if self.series.lags > 1 else []
        return [*super().conditions, *delayed]

    def theory(self, draws: Draws) -> Draws:
        return theory.autoregression_quantities(self.series, draws)

    def quantities(self, sampled: Chains, rng: np.random.Generator) -> Draws:
        (pushed,) = self.space.at([self.series.push(self._covariates)], sampled.draws, sampled.states)
        reached = sampled.states[:, :, self.series.size_index] - np.roll(pushed, 1, axis=1)
        residuals = theory.autoregression_residuals(self.series, sampled.draws, self._log_size(sampled), reached)
        return self.theory(sampled.draws) | residuals | {"N": self._size(sampled)} | self._noise(sampled)


class RandomWalkProblem(SeriesProblem):
    """`structure` holds draws of what a life cycle supplies: v, and perhaps σ²_d, τ and the generation time.

    `recorded` is the census that individual records make, if there is no other.
    """

    series: RandomWalk

    def __init__(
        self,
        series: RandomWalk,
        study: Study,
        data: Data,
        structure: Draws,
        population: Population | None = None,
        recorded: pd.DataFrame | None = None,
    ) -> None:
        self.life_history, self.classes = population, population.classes if population else ()
        self.structure, self.supplied = structure, list(structure)
        means = {name: float(values.mean()) for name, values in structure.items()}
        if "sigma2_d" in means:
            series = replace(series, sigma2_d=Parameter("sigma2_d", SCALE, None, means.pop("sigma2_d")))
        constants = [fixed(name, value) for name, value in means.items()]
        self.by_class: Array | None = None
        super().__init__(series.as_fitted(), study, data)
        if population:
            self.notes.append(
                "The life cycle gives the reproductive values and the rows that are marked as its own. The others, "
                "such as s, lambda and sigma2_e, are those of the random walk of ln V, which the forecasts follow."
            )
        if recorded is not None:
            self.study = replace(study, evidence={**study.evidence, "census": study.census.exactly()})
            self.notes.append(
                "There is no census, so the numbers in each class are those of the records, taken as exact."
            )
            self._observe_value(recorded, constants)
        elif len(self.classes) < 2:
            self._observe_one_series(constants)
        else:
            self._observe_value(the_census(data), constants)

    @property
    def evidence(self) -> list[Evidence]:
        return (
            [e for e in super().evidence if e.name != "census"] + [self.study.census]
            if self.scale == "ln V"
            else super().evidence
        )

    def _observe_value(self, census: pd.DataFrame, constants: list[Parameter]) -> None:
        names = [f"reproductive_value[{name}]" for name in self.classes]
        self._mean_value = value = np.array([self.structure[name].mean() for name in names])
        observation = self.study.census
        if not observation.scores_logarithms:
            raise InputError('observation.error: ln V of several classes takes "lognormal" or "exact" error.')
        if observation.is_scaled:
            raise InputError("observation.scale: ln V is of animals. Declare an index under [surveys].")
        if set(observation.errors) - {ALL}:
            raise InputError("observation.sd: ln V has one counting error, not one for each class.")
        if not observation.error.takes_se:
            refuse_rows(
                census, census["se"].notna(), 'a standard error (se) can only be used with error = "lognormal".'
            )
        cells = census.assign(variance=census["se"].fillna(0) ** 2).groupby(["year", "class"])
        wide, variance = (
            x.unstack().reindex(columns=self.classes)
            for x in (cells["count"].mean(), cells["variance"].mean() / cells.size())
        )
        complete = wide.loc[:, value > 0].notna().all(axis=1)
        if not complete.any():
            raise InputError(
                "ln V needs years in which every class that can still breed is counted. Use the structured model."
            )
        if not complete.all():
            self.notes.append(
                f"{(~complete).sum()} years lack a class, so they have no ln V; the structured model would use them."
            )
        used = census[census["year"].isin(wide.index[complete])]
        totals = wide[complete].fillna(0) @ value
        refuse_rows(
            used,
            used["year"].map(totals) == 0,
            "reproductive value is zero in {year}, which has no logarithm. Use the structured model.",
        )
        surveys, self.scale = [e for e in self.study.counts(self.data) if e.name != "census"], "ln V"
        self._settle_years([used, *(self.data.tables[e.name] for e in surveys)], value)
        if surveys:
            self.study = rough_counts(self.study, self.data, np.full(len(value), 1 / len(value)), {}).study
            self.notes.append("The surveys are taken to follow V, as totals do apart from changes in age structure.")
        seen, self._per_unit = np.isin(self.years, totals.index), wide.div(totals, axis=0).reindex(self.years)
        self.by_class, errors = (
            x[complete].fillna(0).reindex(self.years, fill_value=1).to_numpy() for x in (wide, variance)
        )
        columns = {
            f"{kind} {j}": x[:, j]
            for kind, x in (("counted", self.by_class), ("variance", errors))
            for j in range(len(names))
        }
        columns["inexact"] = ~np.isin(self.years, list(observation.exact_years))
        total = ex.total(ex.symbol(name) * ex.symbol(f"counted {j}") for j, name in enumerate(names))
        spread = ex.total(ex.square(ex.symbol(name)) * ex.symbol(f"variance {j}") for j, name in enumerate(names))
        family = Lognormal.of(
            SIGNAL,
            ex.symbol("inexact") * ex.total(p.symbol for p in observation.parameters_for(self.data)),
            ex.log(1 + spread / ex.square(total)),
        )
        others = self._count_terms([e for e in self.study.counts(self.data) if e.name != "census"])
        self._build(
            np.log(totals),
            [*others, Term("census", "V", self.counted_size, family, total, columns, seen, self.by_class @ value)],
            constants,
        )

    def past(self, posterior: Draws) -> Past:
        if self.by_class is None:
            return replace(super().past(posterior), population=self.life_history)
        return Past(self.life_history, np.exp(posterior["ln_V"])[:, :, None], self._per_unit)

    @property
    def structure_is_uncertain(self) -> bool:
        return any(np.ptp(values) > 0 for values in self.structure.values())

    @property
    def held(self) -> Draws:
        return self.structure

    @property
    def grows_by_itself(self) -> bool:
        return super().grows_by_itself and all(isinstance(x.future, str) for x in self.series.covariates)

    @property
    def conditions(self) -> list[tuple[str, Sequence[str]]]:
        return [
            *super().conditions,
            ("at the covariates' past means", [PAST_S]),
            ("the life cycle's", list(self.supplied)),
            (f"a point estimate, with sigma2_d at {self._stated_sigma2_d:.2g}", LEAST_SQUARES),
        ]

    @property
    def _stated_sigma2_d(self) -> float:
        return 0.0 if self.series.sigma2_d.is_default else self.series.sigma2_d.median

    def _least_squares(self, seen: Array, counted: Array) -> dict[str, float]:
        """The papers' estimators take v and σ²_d as known, so they are the same in every draw."""
        value = counted if self.by_class is None else self.by_class @ self._mean_value
        of_value, of_count = (
            least_squares(np.log(np.where(seen, x, np.nan))[None], np.array([self._stated_sigma2_d]))
            for x in (value, counted)
        )
        found = {f"{name}_least_squares": x[0] for name, x in of_value.items()}
        return found if self.by_class is None else found | {"sigma2_e_from_ln_N": of_count["sigma2_e"][0]}

    def theory(self, draws: Draws) -> Draws:
        return theory.random_walk_quantities(self.series, draws)

    def quantities(self, sampled: Chains, rng: np.random.Generator) -> Draws:
        draws, size = sampled.draws, self._size(sampled)
        main = self.space.terms[self.space.side_terms :]
        repeats = np.sum([term.seen for term in main], axis=0)
        seen, counted = (
            repeats > 0,
            np.sum([term.observed * term.seen for term in main], axis=0) / np.maximum(repeats, 1),
        )
        value = np.tile(counted, (count(draws), 1))
        if self.by_class is not None:
            value = np.stack([draws[f"reproductive_value[{name}]"] for name in self.classes], axis=1) @ self.by_class.T
            counted = self.by_class.sum(axis=1)
        seen &= counted > 0
        value, counted = np.where(seen, value, np.nan), np.where(seen, counted, np.nan)
        # In a year without a count, N is taken to equal V, as it does on average.
        derived = self.theory(draws) | {"N": size * np.where(seen, counted / value, 1), "ln_V": np.log(size)}
        if seen.sum() > 2 and not self.management:
            derived |= {name: np.full(len(size), x) for name, x in self._least_squares(seen, counted).items()}
        return derived | self._noise(sampled)
