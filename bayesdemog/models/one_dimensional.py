"""The autoregressive model of adult counts, and the random walk of total reproductive value."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.life_cycle import LifeCycle, parse_life_cycle
from bayesdemog.description.population import TYPICAL_YEARS
from bayesdemog.description.priors import Draws, Parameter, count, medians
from bayesdemog.description.series import CENTRE, Series, parse_autoregression, parse_random_walk
from bayesdemog.errors import InputError, quoted, section
from bayesdemog.evidence.families import NegativeBinomial
from bayesdemog.evidence.kind import History, long_table
from bayesdemog.evidence.records import Records
from bayesdemog.evidence.registry import COVARIATES, MANAGEMENT, sections
from bayesdemog.evidence.simulated import covariate_columns, managed_tables
from bayesdemog.expression import Array
from bayesdemog.inference.starting_point import covariate_series
from bayesdemog.inference.variables import Variables, autoregression_coords
from bayesdemog.models.base import PRIOR_DRAWS, Model
from bayesdemog.models.structured import SIMULATED_ANIMALS, StructuredModel
from bayesdemog.simulation.changes import CAPACITY
from bayesdemog.simulation.projection import Setting
from bayesdemog.simulation.scenario import UNCHANGED
from bayesdemog.simulation.series_projection import SeriesProjection
from bayesdemog.tables import TOTAL
from bayesdemog.tables.data import Data
from bayesdemog.theory.fluctuations import structure_fluctuations
from bayesdemog.theory.generation import generation_length
from bayesdemog.theory.growth import growth_quantities
from bayesdemog.theory.series import autoregression_quantities, random_walk_quantities

if TYPE_CHECKING:
    from bayesdemog.inference.problem import Problem


class _SeriesModel(Model):
    _series: Series

    @property
    def _parameters(self) -> Sequence[Parameter]:
        return self._series.parameters

    @property
    def _synchronies(self) -> Sequence[Parameter]:
        return [self._series.synchrony]

    @abstractmethod
    def _theory(self, series: Any, draws: Draws) -> Draws: ...

    def _screened(self, data: Data) -> "Problem":
        problem = super()._screened(data)
        if self._sites and problem.is_index and "sigma2_d" in (*self._sites.own, *self._sites.spreads):
            raise InputError('sites: "sigma2_d" is 0 for an index, at every site. Leave it out of own and pooled.')
        return problem

    def _noise_outline(self) -> list[str]:
        colour = "white" if self._series.autocorrelation.is_zero else "AR(1)"
        covariates = [f"Covariate {c.name}: acts on growth; future values: {c.future}" for c in self._series.covariates]
        return [*covariates, f"Environmental noise: {colour}", *self._observation_outline()]

    def _settled(self) -> Series:
        """With the covariates of the model's own tables."""
        if not self._series.covariates:
            return self._series
        table = self._own_covariates()
        years = table.dropna()["year"].to_numpy()
        return replace(self._series, covariate_series=covariate_series(self._series.covariates, table, years, True))

    def _from_start(
        self, start: float, size: int | None, rng: np.random.Generator, setting: Setting
    ) -> SeriesProjection:
        series = self._settled()
        draws = medians(series.parameters) if size is None else {p.name: p.draw(rng, size) for p in series.parameters}
        draws, centre = draws | setting.values, series.centre(np.log(start))
        draws[CENTRE] = np.full(count(draws), centre)
        noise = rng.standard_normal((count(draws), series.size_index))
        if setting.site_streams:
            noise = setting.site_streams.noise(["noise"] * series.size_index, 1).T
        states = np.hstack([noise, np.full((count(draws), series.lags), centre)])
        transition = series.transition(ex.symbol(CAPACITY))
        return SeriesProjection(
            transition, series.parameters, draws, states, series.size_index, draws | self._theory(series, draws), None,
            setting, series.covariates, series.covariate_series,
        )  # fmt: skip

    def _projection(self, seed: int) -> SeriesProjection:
        raise InputError("This model has no starting numbers of its own. Fit it, and forecast from the fit.")

    def _simulate(
        self, years: Array, rng: np.random.Generator, from_priors: bool, marked: int, individuals: bool
    ) -> dict[str, pd.DataFrame]:
        if individuals:
            raise InputError("Individual records need a life cycle to be simulated from.")
        projection = self._from_start(
            5 * SIMULATED_ANIMALS, 1 if from_priors else None, rng, self._replayed([TOTAL], years)
        )
        run = projection.history(np.zeros(1, int), projection.setting.streams(rng), UNCHANGED)
        counts, weather = zip(*islice(run, len(years)), strict=True)
        tables = self._study.simulate(History([TOTAL], years, np.vstack(counts), projection.draws), rng)
        standardised = {name: np.hstack([year[name] for year in weather]) for name in weather[0]}
        if drawn := covariate_columns(projection.covariates, projection.covariate_series, standardised):
            tables[COVARIATES] = pd.DataFrame({"year": years, **drawn})
        return tables | managed_tables(projection, years)


class AutoregressiveModel(_SeriesModel):
    """The logarithm of adult numbers, regressed on its last α years, where α is the age at maturity.

    From one series of counts, a fit estimates the strength of regulation `mu_D` (1 less the sum of the coefficients),
    the total density dependence `D`, the rate of return `gamma` and the equilibrium `K`. Each argument holds what the
    section of that name holds in a model file.

    Args:
        life_history: `age_at_maturity`, and `adult_survival` as a number or a prior. The counts say nothing of that
            survival, which turns `mu_D` into `D` and places the default prior of `sigma2_d`.
        dynamics: Numbers or priors for `mu_D` (0 is no regulation), the `growth` at the size `reference`, the effects
            of earlier changes (`lags`), the noise's `sd` and `autocorrelation` (by default 0), and the demographic
            variance `sigma2_d` (by default estimated, and 0 for an index).
        observation: The counting `error` (by default lognormal), with its `sd`.
        data: The tables by name, each a path, a DataFrame, or a dict of `path` and reading options. Paths are relative
            to the working folder. Tables can be passed to `fit` instead.
        title: Heads the printed model, its fits and their reports.
        surveys: Further series of counts or indices, by name.
        covariates: Measured series by name, each with its `effect` on the yearly change in ln N.
        sites: Makes it a model of several sites: the column `by` that names them (or `"columns"`), the parameters that
            are each site's `own` or `pooled`, and further `sums`. Each noise then takes a `synchrony`.

    Attributes:
        kind: `"autoregressive"`, the value of `model` in its file.

    Examples:
        >>> model = bd.AutoregressiveModel({"age_at_maturity": 2, "adult_survival": {"mean": 0.7, "sd": 0.05}})

    References:
        Lande, Engen and Sæther (2002). Philosophical Transactions of the Royal Society B 357:1179-1184.
    """

    kind = "autoregressive"

    def __init__(
        self,
        life_history: Mapping[str, Any],
        *,
        dynamics: Mapping[str, Any] | None = None,
        observation: Mapping[str, Any] | None = None,
        data: Mapping[str, Any] | None = None,
        title: str | None = None,
        surveys: Mapping[str, Any] | None = None,
        covariates: Mapping[str, Any] | None = None,
        sites: Mapping[str, Any] | None = None,
    ) -> None:
        self._define(
            title,
            data,
            sites=sites,
            life_history=life_history,
            dynamics=dynamics,
            covariates=covariates,
            observation=observation,
            surveys=surveys,
        )
        self._declare(None)
        self._series = self._autoregression = parse_autoregression(self._spec, TYPICAL_YEARS, self._study.parameters)
        self._declare_sites()

    def _problem(self, data: Data, posterior: Draws | None = None) -> "Problem":
        from bayesdemog.inference.series_problem import AutoregressiveProblem

        return AutoregressiveProblem(
            parse_autoregression(self._spec, data.span, self._study.parameters), self._study, data
        )

    def _outline(self) -> list[str]:
        return [f"Autoregression of ln N on lags 1 to {self._series.lags}", *self._noise_outline()]

    def _theory(self, series: Any, draws: Draws) -> Draws:
        return autoregression_quantities(series, draws)

    def analyse(self) -> dict[str, Any]:
        """What the theory gives at the fixed values or prior medians. Nothing is sampled.

        Returns:
            The parameters and derived quantities by name, such as `D`, `gamma`, `generation_time` and each lag's
                `coefficient`. `K` is NaN unless `dynamics` has a `reference`.

        Examples:
            >>> history = {"age_at_maturity": 2, "adult_survival": 0.75}
            >>> round(bd.AutoregressiveModel(history, dynamics={"mu_D": 0.2}).analyse()["D"], 3)
            0.8

        References:
            Lande, Engen and Sæther (2002). Philosophical Transactions of the Royal Society B 357:1179-1184.
        """
        draws = medians(self._parameters) | {CENTRE: np.array([self._series.centre(np.nan)])}
        return Variables.of(
            draws | self._theory(self._settled(), draws), autoregression_coords(self._autoregression)
        ).first()


class ReproductiveValueModel(_SeriesModel):
    """A random walk with drift for ln V, the logarithm of total reproductive value.

    Δln V is normal, with mean s - σ²_d/2V and variance σ²_e + σ²_d/V. A fit estimates the long-run growth rate `s` and
    the environmental variance `sigma2_e`. Without a life cycle V is the number of animals, and this is the count-based
    population viability analysis. Each argument holds what the section of that name holds in a model file.

    Args:
        life_cycle: Supplies σ²_d, and the reproductive values that turn counts by class into V. If its rates are not
            all fixed, it is first fitted as a structured model.
        rates: Those of the life cycle, as for `StructuredModel`.
        environment: The noise in those rates. By default each uncertain rate has white noise of its own.
        initial: The life cycle's numbers in the first year.
        dynamics: Numbers or priors for `s`, the noise's `sd` and `autocorrelation` (by default 0), and `sigma2_d` (by
            default the life cycle's, or else estimated, and 0 for an index).
        covariates: Measured series by name, each with its `effect` on the yearly change in ln V.
        observation: The counting `error` (by default lognormal), with its `sd`.
        data: The tables by name, each a path, a DataFrame, or a dict of `path` and reading options. Paths are relative
            to the working folder. Tables can be passed to `fit` instead.
        title: Heads the printed model, its fits and their reports.
        sites: Makes it a model of several sites: the column `by` that names them (or `"columns"`), the parameters that
            are each site's `own` or `pooled`, and further `sums`. Each noise then takes a `synchrony`.
        **data_sets: `surveys`, and with a life cycle `recaptures`, `recoveries` or `samples`, each a dict of data sets
            by name.

    Attributes:
        kind: `"reproductive_value"`, the value of `model` in its file.

    Examples:
        >>> model = bd.ReproductiveValueModel(dynamics={"sigma2_d": 0.4}, observation={"error": "exact"})

    References:
        Engen, Lande, Sæther and Festa-Bianchet (2007). Journal of Theoretical Biology 244:208-217.

        Dennis, Munholland and Scott (1991). Ecological Monographs 61:115-143.
    """

    kind = "reproductive_value"

    def __init__(
        self,
        life_cycle: LifeCycle | Mapping[str, Any] | None = None,
        *,
        rates: Mapping[str, Any] | None = None,
        environment: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | None = None,
        dynamics: Mapping[str, Any] | None = None,
        covariates: Mapping[str, Any] | None = None,
        observation: Mapping[str, Any] | None = None,
        data: Mapping[str, Any] | None = None,
        title: str | None = None,
        sites: Mapping[str, Any] | None = None,
        **data_sets: Mapping[str, Any] | None,
    ) -> None:
        cycle = None if life_cycle is None else parse_life_cycle(life_cycle).to_dict()
        self._define(
            title,
            data,
            sites=sites,
            life_cycle=cycle,
            rates=rates,
            environment=environment,
            initial=initial,
            dynamics=dynamics,
            covariates=covariates,
            observation=observation,
            **section(data_sets, "ReproductiveValueModel", sections()),
        )
        self._structured = None if cycle is None else self._as_structured(observation)
        others = {*(data or ()), *(name for name in sections() if name in self._spec)}
        others -= {"census", "surveys", COVARIATES, *MANAGEMENT, *section(self._spec.get("surveys"), "surveys")}
        if cycle is None and (rates or environment or initial or others):
            raise InputError(
                "rates, environment, initial, and tables other than counts need a life_cycle. The noise of ln V is set "
                "in [dynamics]."
            )
        self._declare(self._structured.life_cycle.classes if self._structured else None)
        self._series = self._walk = parse_random_walk(self._spec, self._study.parameters)
        self._declare_sites()

    def _as_structured(self, observation: Mapping[str, Any] | None) -> StructuredModel:
        """Without an [environment], each uncertain rate gets white noise of its own."""
        given = {key: self._spec.get(key) for key in ("rates", "environment", "initial", *sections())}
        model = StructuredModel(self._spec["life_cycle"], **given, observation=observation)
        if changing := [*model._population.input_names, *(f.name for f in model._population.factors if f.walks)]:
            raise InputError(
                f"{quoted(changing)}: a formula's columns or year, rates that are free in each year and random walks "
                'need model = "structured", since ln V weighs the classes alike in all years.'
            )
        if given["environment"] is not None:
            return model
        uncertain = [name for name, rate in model._population.rates.items() if rate.parameter.prior]
        uncertain = [name for name in uncertain if name in model._population.dynamic_rates]
        given["environment"] = {name: {"rates": [name], "autocorrelation": 0} for name in uncertain}
        return StructuredModel(self._spec["life_cycle"], **given, observation=observation)

    @property
    def _parameters(self) -> Sequence[Parameter]:
        if self._structured is None:
            return self._series.parameters
        own = [p for p in self._series.parameters if not (p is self._walk.sigma2_d and p.is_default)]
        return list({p.name: p for p in (*self._structured._parameters, *own)}.values())

    def _first_stage(self, data: Data) -> StructuredModel | None:
        """The structured model to fit for v, or None if the rates are known."""
        if self._structured is None or not any(
            rate.parameter.prior for rate in self._structured._population.rates.values()
        ):
            return None
        census = data.tables.get("census")
        if census is not None and not self._study.census.error.whole and (census["count"] == 0).any():
            return self._as_structured({"error": NegativeBinomial.name})
        return self._structured

    def _screened(self, data: Data) -> "Problem":
        problem = super()._screened(data)
        if structured := self._first_stage(data):
            first = structured._whole_problem(data)  # may leave the counting error to the second stage
            first.screen()
            problem.notes += [note for note in first.notes if note not in problem.notes]
        elif (
            others := set(data.tables)
            - {COVARIATES, *MANAGEMENT, *(e.name for e in self._study.counts(data))}
            - ({"individuals"} if "census" not in data.tables else set())
        ):
            problem.notes.append(f"The rates are all fixed, so these tables are not used: {quoted(sorted(others))}.")
        return problem

    def _structure(self, posterior: Draws | None) -> Draws:
        """What the life cycle supplies: from `posterior` if given, and else from its priors."""
        if self._structured is None:
            return {}
        population = self._structured._population
        if posterior is None:
            size = PRIOR_DRAWS // 10 if population.has_uncertain_dynamics else 1
            draws = population.draw_parameters(np.random.default_rng(0), size)
            posterior = draws | growth_quantities(population, draws)
        structure = {
            f"reproductive_value[{name}]": posterior["reproductive_value"][:, j]
            for j, name in enumerate(population.classes)
        }
        supplied = ["tau", "generation_time", *(["sigma2_d"] if self._walk.sigma2_d.is_default else [])]
        if "generation_length" in posterior:
            supplied.append("generation_length")
        elif any(x.parameter.prior and x.parameter.name in posterior for x in population.rates.values()):
            own = {p.name: posterior[p.name] for p in population.dynamic_parameters}  # which the second stage lacks
            structure["generation_length"] = generation_length(population, own)
        return structure | {name: posterior[name] for name in supplied} | self._bias(posterior)

    def _bias(self, posterior: Draws) -> Draws:
        """The variance of Δln N that the life cycle's own noise would give, to set beside σ²_e."""
        assert self._structured is not None
        population, name = self._structured._population, "ln_N_variance_one_year"
        if name in posterior:
            return {name: posterior[name]}
        if not population.factors:
            return {}
        size = len(posterior["tau"])
        draws = {p.name: posterior.get(p.name, np.full(size, p.median)) for p in population.parameters}
        with np.errstate(all="ignore"):
            variance = structure_fluctuations(population, draws, 1)["ln_N_variance"][:, 0]
        return {name: variance} if np.isfinite(variance).all() else {}

    def _problem(self, data: Data, posterior: Draws | None = None) -> "Problem":
        from bayesdemog.inference.series_problem import RandomWalkProblem

        population = self._structured._population if self._structured else None
        recorded = self._recorded_census(data) if "individuals" in data.tables and "census" not in data.tables else None
        return RandomWalkProblem(self._walk, self._study, data, self._structure(posterior), population, recorded)

    def _recorded_census(self, data: Data) -> pd.DataFrame:
        assert self._structured is not None
        records = Records.of(data, self._structured._population, self._study.census.groups)
        if not records.complete:
            raise InputError('ln V needs a census, or records of the whole population. Add census = "FILE" to [data].')
        years = np.unique(records.rows["year"])
        place = records.rows.groupby("year")["place"].first()
        census = long_table(years, records.population.classes, count=records.counts(years))
        return census.assign(se=np.nan, place=census["year"].map(place))

    def _outline(self) -> list[str]:
        cycle = [repr(self._structured.life_cycle)] if self._structured else []
        return ["Random walk of ln V" if cycle else "Random walk of ln N", *cycle, *self._noise_outline()]

    def _theory(self, series: Any, draws: Draws) -> Draws:
        return random_walk_quantities(series, draws)

    def analyse(self) -> dict[str, Any]:
        """What the theory gives at the fixed values or prior medians. Nothing is sampled.

        Returns:
            The parameters and derived quantities by name, such as `r` and `sigma2_e`. With a life cycle they are those
                of `StructuredModel.analyse`, in which `dynamics` has no part.

        Examples:
            >>> round(bd.ReproductiveValueModel(dynamics={"s": 0.01, "sd": 0.2}).analyse()["r"], 3)
            0.03
        """
        if self._structured:
            return self._structured.analyse()
        draws = medians(self._parameters)
        return Variables.of(draws | self._theory(self._settled(), draws), {}).first()

    def _projection(self, seed: int) -> Any:
        return self._structured._projection(seed) if self._structured and not self._sites else super()._projection(seed)

    def _simulate(
        self, years: Array, rng: np.random.Generator, from_priors: bool, marked: int, individuals: bool
    ) -> dict[str, pd.DataFrame]:
        if self._structured and self._sites:
            raise InputError("With a life cycle and [sites], simulate from the structured model: it has the rates.")
        if self._structured and self._series.covariates:
            raise InputError("This model is simulated from its life cycle, on which covariates of ln V do not act.")
        simulate = self._structured._simulate if self._structured else super()._simulate
        return simulate(years, rng, from_priors, marked, individuals)
