"""The sections of the two models of one series, parsed."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, cast

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.population import TYPICAL_YEARS
from bayesdemog.description.priors import Draws, Parameter, count, medians
from bayesdemog.description.series import (
    CENTRE,
    Autoregression,
    RandomWalk,
    Series,
    parse_autoregression,
    parse_random_walk,
)
from bayesdemog.description.sites import ONLY
from bayesdemog.errors import InputError, quoted, section
from bayesdemog.evidence.families import NegativeBinomial
from bayesdemog.evidence.kind import History, long_table
from bayesdemog.evidence.records import Records
from bayesdemog.evidence.registry import COVARIATES, MANAGEMENT, sections
from bayesdemog.evidence.simulated import covariate_columns, managed_tables
from bayesdemog.models.definition import PRIOR_DRAWS, SIMULATED_ANIMALS, Definition, Design
from bayesdemog.models.own_tables import OwnTables
from bayesdemog.models.simulated_sites import SimulatedSite
from bayesdemog.models.structured import StructuredModel
from bayesdemog.models.structured_definition import StructuredDefinition
from bayesdemog.problem.problem import Problem
from bayesdemog.problem.series import Autoregressive, autoregression_coords
from bayesdemog.problem.specification import definition_of
from bayesdemog.problem.starting_point import covariate_series
from bayesdemog.problem.walk import Walk
from bayesdemog.problem.whole_screening import screen
from bayesdemog.simulation.changes import CAPACITY
from bayesdemog.simulation.projection import Projection, Setting
from bayesdemog.simulation.scenario import UNCHANGED
from bayesdemog.simulation.series_projection import SeriesProjection
from bayesdemog.tables import TOTAL
from bayesdemog.tables.data import Data
from bayesdemog.theory.fluctuations import structure_fluctuations
from bayesdemog.theory.generation import generation_length
from bayesdemog.theory.growth import growth_quantities
from bayesdemog.theory.series import autoregression_quantities, random_walk_quantities


class _SeriesDefinition(Definition):
    series: Series

    @property
    def parameters(self) -> Sequence[Parameter]:
        return self.series.parameters

    @property
    def synchronies(self) -> Sequence[Parameter]:
        return [self.series.synchrony]

    @abstractmethod
    def _theory(self, series: Any, draws: Draws) -> Draws: ...

    def screened(self, data: Data) -> Problem:
        problem = super().screened(data)
        if self.sites and problem.is_index and "sigma2_d" in (*self.sites.own, *self.sites.spreads):
            raise InputError('sites: "sigma2_d" is 0 for an index, at every site. Leave it out of own and pooled.')
        return problem

    def _noise_outline(self) -> list[str]:
        colour = "white" if self.series.autocorrelation.is_zero else "AR(1)"
        covariates = [
            f"Covariate {c.name}: acts on growth{c.timing}; future values: {c.future}" for c in self.series.covariates
        ]
        return [*covariates, f"Environmental noise: {colour}", *self._observation_outline()]

    def _settled(self, own: OwnTables, site: str = ONLY) -> Series:
        """With the covariates of the model's own tables."""
        if not self.series.covariates:
            return self.series
        table = own.covariates(site)
        years = table.dropna()["year"].to_numpy()
        return replace(self.series, covariate_series=covariate_series(self.series.covariates, table, years, True))

    def _analysis(self, known: Draws, coords: Mapping[str, list[Any]]) -> dict[str, Any]:
        from bayesdemog.problem.variables import plain_values

        draws = medians(self.parameters) | known
        return plain_values(draws | self._theory(self._settled(self.own_tables()), draws), coords)

    def _from_start(
        self, series: Series, start: float, size: int | None, rng: np.random.Generator, setting: Setting
    ) -> SeriesProjection:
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

    def simulate_one(
        self, design: Design, own: OwnTables, site: SimulatedSite, rng: np.random.Generator
    ) -> dict[str, pd.DataFrame]:
        if design.individuals:
            raise InputError("Individual records need a life cycle to be simulated from.")
        years, series, size = design.years, self._settled(own, site.name), 1 if design.from_priors else None
        projection = self._from_start(series, 5 * SIMULATED_ANIMALS, size, rng, own.replayed(site, [TOTAL], years))
        run = projection.history(np.zeros(1, int), projection.setting.streams(rng), UNCHANGED)
        counts, weather = zip(*islice(run, len(years)), strict=True)
        tables = self.study.simulate(History([TOTAL], years, np.vstack(counts), projection.draws), rng)
        standardised = {name: np.hstack([year[name] for year in weather]) for name in weather[0]}
        if drawn := covariate_columns(projection.covariates, projection.covariate_series, standardised):
            tables[COVARIATES] = pd.DataFrame({"year": years, **drawn})
        return tables | managed_tables(projection, years)


class AutoregressionDefinition(_SeriesDefinition):
    series: Autoregression

    def _parse(self) -> None:
        self.series = parse_autoregression(self.spec, TYPICAL_YEARS, self.study.parameters)

    def dynamics(self, data: Data, posterior: Draws | None = None) -> Autoregressive:
        return Autoregressive(parse_autoregression(self.spec, data.span, self.study.parameters), self.study, data)

    def outline(self) -> list[str]:
        return [f"Autoregression of ln N on lags 1 to {self.series.lags}", *self._noise_outline()]

    def _theory(self, series: Any, draws: Draws) -> Draws:
        return autoregression_quantities(series, draws)

    def analysis(self) -> dict[str, Any]:
        return self._analysis({CENTRE: np.array([self.series.centre(np.nan)])}, autoregression_coords(self.series))


class WalkDefinition(_SeriesDefinition):
    series: RandomWalk

    def __init__(self, spec: dict[str, Any]) -> None:
        self.spec = spec
        self._of_life_cycle = self._as_structured(spec.get("observation")) if "life_cycle" in spec else None
        self.structured: StructuredDefinition | None = (
            definition_of(self._of_life_cycle) if self._of_life_cycle else None
        )
        others = {
            *spec.get("data", ()),
            *(name for name in (*sections(), "rates", "environment", "initial") if spec.get(name)),
        }
        others -= {"census", "surveys", COVARIATES, *MANAGEMENT, *section(spec.get("surveys"), "surveys")}
        if others and not self.structured:
            raise InputError(
                "rates, environment, initial, and tables other than counts need a life_cycle. The noise of ln V is set "
                "in [dynamics]."
            )
        super().__init__(spec, self.structured.cycle.classes if self.structured else None)

    def _parse(self) -> None:
        self.series = parse_random_walk(self.spec, self.study.parameters)

    def _as_structured(self, observation: Mapping[str, Any] | None) -> StructuredModel:
        """Without an [environment], each uncertain rate gets white noise of its own."""
        given = {key: self.spec.get(key) for key in ("rates", "environment", "initial", *sections())}
        model = StructuredModel(self.spec["life_cycle"], **given, observation=observation)
        population = definition_of(model).population
        if changing := [*population.input_names, *(f.name for f in population.factors if f.walks)]:
            raise InputError(
                f"{quoted(changing)}: a formula's columns or year, rates that are free in each year and random walks "
                'need model = "structured", since ln V weighs the classes alike in all years.'
            )
        if given["environment"] is not None:
            return model
        uncertain = [name for name, rate in population.rates.items() if rate.parameter.prior]
        uncertain = [name for name in uncertain if name in population.dynamic_rates]
        given["environment"] = {name: {"rates": [name], "autocorrelation": 0} for name in uncertain}
        return StructuredModel(self.spec["life_cycle"], **given, observation=observation)

    @property
    def parameters(self) -> Sequence[Parameter]:
        if self.structured is None:
            return self.series.parameters
        own = [p for p in self.series.parameters if not (p is self.series.sigma2_d and p.is_default)]
        return list({p.name: p for p in (*self.structured.parameters, *own)}.values())

    def first_stage(self, data: Data) -> Definition | None:
        """The structured model to fit for v, or None if the rates are known."""
        if self.structured is None or not any(
            rate.parameter.prior for rate in self.structured.population.rates.values()
        ):
            return None
        census = data.tables.get("census")
        if census is not None and not self.study.census.error.whole and (census["count"] == 0).any():
            return cast(Definition, definition_of(self._as_structured({"error": NegativeBinomial.name})))
        return self.structured

    def screened(self, data: Data) -> Problem:
        problem = super().screened(data)
        if structured := self.first_stage(data):
            first = structured.problem(data)  # may leave the counting error to the second stage
            screen(first)
            problem.notes += [note for note in first.notes if note not in problem.notes]
        elif (
            others := set(data.tables)
            - {COVARIATES, *MANAGEMENT, *(e.name for e in self.study.counts(data))}
            - ({"individuals"} if "census" not in data.tables else set())
        ):
            problem.notes.append(f"The rates are all fixed, so these tables are not used: {quoted(sorted(others))}.")
        return problem

    def _structure(self, posterior: Draws | None) -> Draws:
        """What the life cycle supplies: from `posterior` if given, and else from its priors."""
        if self.structured is None:
            return {}
        population = self.structured.population
        if posterior is None:
            size = PRIOR_DRAWS // 10 if population.has_uncertain_dynamics else 1
            draws = population.draw_parameters(np.random.default_rng(0), size)
            posterior = draws | growth_quantities(population, draws)
        structure = {
            f"reproductive_value[{name}]": posterior["reproductive_value"][:, j]
            for j, name in enumerate(population.classes)
        }
        supplied = ["tau", "generation_time", *(["sigma2_d"] if self.series.sigma2_d.is_default else [])]
        if "generation_length" in posterior:
            supplied.append("generation_length")
        elif any(x.parameter.prior and x.parameter.name in posterior for x in population.rates.values()):
            own = {p.name: posterior[p.name] for p in population.dynamic_parameters}  # which the second stage lacks
            structure["generation_length"] = generation_length(population, own)
        return structure | {name: posterior[name] for name in supplied} | self._bias(posterior)

    def _bias(self, posterior: Draws) -> Draws:
        """The variance of Δln N that the life cycle's own noise would give, to set beside σ²_e."""
        assert self.structured is not None
        population, name = self.structured.population, "ln_N_variance_one_year"
        if name in posterior:
            return {name: posterior[name]}
        if not population.factors:
            return {}
        size = len(posterior["tau"])
        draws = {p.name: posterior.get(p.name, np.full(size, p.median)) for p in population.parameters}
        with np.errstate(all="ignore"):
            variance = structure_fluctuations(population, draws, 1)["ln_N_variance"][:, 0]
        return {name: variance} if np.isfinite(variance).all() else {}

    def dynamics(self, data: Data, posterior: Draws | None = None) -> Walk:

        population = self.structured.population if self.structured else None
        recorded = self._recorded_census(data) if "individuals" in data.tables and "census" not in data.tables else None
        return Walk(self.series, self.study, data, self._structure(posterior), population, recorded)

    def _recorded_census(self, data: Data) -> pd.DataFrame:
        assert self.structured is not None
        records = Records.of(data, self.structured.population, self.study.census.groups)
        if not records.complete:
            raise InputError('ln V needs a census, or records of the whole population. Add census = "FILE" to [data].')
        years = np.unique(records.rows["year"])
        place = records.rows.groupby("year")["place"].first()
        census = long_table(years, records.population.classes, count=records.counts(years))
        return census.assign(se=np.nan, place=census["year"].map(place))

    def outline(self) -> list[str]:
        cycle = [repr(self.structured.cycle)] if self.structured else []
        return ["Random walk of ln V" if cycle else "Random walk of ln N", *cycle, *self._noise_outline()]

    def _theory(self, series: Any, draws: Draws) -> Draws:
        return random_walk_quantities(series, draws)

    def analysis(self) -> dict[str, Any]:
        return self._of_life_cycle.analyse() if self._of_life_cycle else self._analysis({}, {})

    def projection(self, seed: int) -> Projection:
        return self.structured.projection(seed) if self.structured and not self.sites else super().projection(seed)

    def simulate_one(
        self, design: Design, own: OwnTables, site: SimulatedSite, rng: np.random.Generator
    ) -> dict[str, pd.DataFrame]:
        if not self.structured:
            return super().simulate_one(design, own, site, rng)
        if self.sites:
            raise InputError("With a life cycle and [sites], simulate from the structured model: it has the rates.")
        if self.series.covariates:
            raise InputError("This model is simulated from its life cycle, on which covariates of ln V do not act.")
        return self.structured.simulate_one(design, self.structured.own_tables(), site, rng)
