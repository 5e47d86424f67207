"""A life cycle with its data. The state is each factor's scaled noise, then, if they are hidden, ln n by class."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws, Parameter, count
from bayesdemog.description.transition import Transition, autoregressive_step, state_symbols
from bayesdemog.description.trend import ELAPSED
from bayesdemog.engines.state_space import Chains, StateSpace
from bayesdemog.errors import InputError, quoted
from bayesdemog.evidence.kind import Evidence, Process
from bayesdemog.evidence.records import Records, class_means, empirical_tau
from bayesdemog.evidence.registry import MANAGEMENT, Study
from bayesdemog.evidence.terms import Term
from bayesdemog.expression import ZERO, Array, Expr
from bayesdemog.inference import starting_point
from bayesdemog.inference.confounding import confounding_warnings
from bayesdemog.inference.problem import Problem, year_range
from bayesdemog.inference.variables import population_coords
from bayesdemog.simulation.animal_projection import AnimalProjection
from bayesdemog.tables.data import Data
from bayesdemog.theory.equilibrium import equilibrium_quantities
from bayesdemog.theory.growth import Growth


class StructuredProblem(Problem):
    """What is shared, whether the animals are counted, all recorded, or absent from the data."""

    recorded = False
    process: Process
    unit = 1.0  # see `Process.unit`

    def __init__(self, population: Population, study: Study, data: Data, records: Records | None) -> None:
        if population.ceiling or population.helpers:
            raise InputError(
                "A [ceiling] or [helpers] rule can be simulated but not fitted, since it has no smooth likelihood. "
                "Remove it to fit, or describe the crowding with [density]."
            )
        self.study, self.records = study, records
        self.notes = [*data.notes, *(records.notes if records else ())]
        self.data = replace(data, whole_population=self.recorded) if records else data
        population = self._settled(population)
        seen_by = self.study.evidence.values() if self.recorded else self.evidence
        population = replace(population, observation_parameters=tuple(p for e in seen_by for p in e.parameters))
        self.declared = starting_point.with_covariates(
            population, data.tables.get("covariates"), self.years, self._sees_last_rates(population)
        )
        self.population = replace(self.declared, recorded_breeders=tuple(records.broods) if records else ())
        self.unknown_covariates = starting_point.unknown_covariates(self.declared, self.years)
        self.space = self._state_space()

    @abstractmethod
    def _settled(self, population: Population) -> Population:
        """Sets `years`, `scale` and `log_size`, and fills in the defaults that follow from the data."""

    @abstractmethod
    def _state_space(self) -> StateSpace: ...

    @abstractmethod
    def _numbers(self, sampled: Chains, value: Array, rng: np.random.Generator) -> Draws:
        """`n` and what follows from it, given each draw's reproductive values."""

    @property
    def evidence(self) -> list[Evidence]:
        given = self.study.given(self.data)
        main = [e for e in given if e.counts_animals][:1] or given[-1:]
        return [*(e for e in given if e is not main[0]), *main]

    @property
    def _own_parameters(self) -> list[Parameter]:
        return list(self.unknown_covariates.values())

    @property
    def grows_by_itself(self) -> bool:
        population = self.declared
        changing = population.trend and not population.dynamic_rates.isdisjoint(population.trend.effects)
        return super().grows_by_itself and not changing and not population.immigration.number

    def _years(self, first: int | None = None) -> Array:
        """A row about the step from t to t + 1 has that year estimated too."""
        reach = {e.name: e.reach for e in reversed(self.evidence)} | dict.fromkeys(MANAGEMENT, 1)
        tables = {name: self.data.tables[name] for name in reach if "year" in self.data.tables.get(name, ())}
        start, *_, last = year_range(list(tables.values()), self.data.among, first)
        return np.arange(start, max([last, *(table["year"].max() + reach[name] for name, table in tables.items())]) + 1)

    def _sees_last_rates(self, population: Population) -> bool:
        """Whether some data are about a rate of the last year that a covariate moves."""
        moved = {name for covariate in population.covariates for name in covariate.effects}
        return any(
            not moved.isdisjoint(e.same_year_rates) and self.years[-1] in set(self.data.tables[e.name].get("year", ()))
            for e in self.evidence
        )

    def screen(self) -> None:
        if self.unknown_covariates:
            unknown = quoted(p.name.removeprefix("covariate[")[:-1] for p in self.unknown_covariates.values())
            self.notes.append(f"Covariate values that are missing are estimated with the rest: {unknown}.")
        for evidence in self.evidence:
            self.notes += evidence.screen(self.data, self.process)
        if self.declared.immigration or any(evidence.section for evidence in self.evidence):
            self.notes += confounding_warnings(self.space, self.declared, self.evidence, self._counted_groups)

    @property
    def _counted_groups(self) -> list[list[tuple[int, ...]]]:
        """Sets of sums of classes whose sizes the data compare with one another."""
        return []

    def _process(self, counts: Sequence[Expr]) -> Process:
        population = self.declared
        covariates = [ex.symbol(f"covariate {c}") for c in range(len(population.covariates))]
        for (t, c), unknown in self.unknown_covariates.items():
            series = population.covariate_series
            assert series is not None
            value = (unknown.symbol - float(series.mean[c])) / float(series.sd[c])
            covariates[c] += ex.symbol(f"is year {t}") * (value - covariates[c])
        crowding = population.density.crowding(counts) if population.density else None
        rates = population.yearly_rates(state_symbols(len(population.factors)), covariates, crowding, 1e-9, ELAPSED)
        vitals = population.vitals(rates)
        classes = list(vitals.classes)
        for j, brood in (self.records.broods if self.records else {}).items():
            if brood.declared >= 0 and brood.dispersion() > 0.01:
                classes[j] = replace(classes[j], dispersion=ex.constant(brood.dispersion()))
        vitals = replace(vitals, classes=tuple(classes))
        return Process(population, self.years, self.study.census.groups, counts, rates, vitals, self.unit)

    def _terms(self) -> list[Term]:
        terms: list[Term] = []
        for evidence in self.evidence:
            own = [term for term in evidence.terms(self.data, self.process) if term.seen.any()]
            if not own and (evidence.section or (evidence is self.evidence[-1] and not terms)):
                raise InputError(f"data.{evidence.source} holds nothing that informs this model. Leave it out.")
            terms += own
        return terms

    def _environment_space(self, counts: Sequence[Expr], columns: Mapping[str, Array]) -> StateSpace:
        """The factors alone as states, and every term."""
        population, factors, years = self.declared, self.declared.factors, len(self.years)
        self.process = self._process(counts)
        noise = [
            autoregressive_step(z, f.scale, f.autocorrelation)
            for z, f in zip(state_symbols(len(factors)), factors, strict=True)
        ]
        columns = dict(columns) | {f"is year {t}": 1.0 * (np.arange(years) == t) for t, _ in self.unknown_covariates}
        if series := population.covariate_series:
            columns |= {
                f"covariate {c}": np.resize(np.append(x, 0), years) for c, x in enumerate(series.standardised.T)
            }
        if population.trend:
            columns[ELAPSED.payload] = self.years - population.trend.origin
        excess = [ex.maximum(total - 1, 0) for total in population.split_totals().values()]
        return StateSpace(
            [*population.parameters, *self._own_parameters],
            Transition([mean for mean, _ in noise], {(i, i): variance for i, (_, variance) in enumerate(noise)}),
            [ZERO] * len(factors),
            [ex.square(f.scale) for f in factors],
            self._terms(),
            np.zeros((years, len(factors))),
            columns,
            -ex.total(ex.square(x / 0.02) for x in excess) / 2,
        )

    @property
    def coords(self) -> dict[str, list[Any]]:
        return population_coords(self.population) | {"year": self.years.tolist()}

    def draw_parameters(self, rng: np.random.Generator, size: int) -> Draws:
        return self.declared.draw_parameters(rng, size) | {p.name: p.draw(rng, size) for p in self._own_parameters}

    def theory(self, draws: Draws) -> Draws:
        from_records = all(
            name in draws for j in self.population.recorded_breeders for name in self.population.spread_names(j)
        )
        growth = self.growth if from_records else Growth(self.declared)
        return growth(draws) | (equilibrium_quantities(growth.years.population, draws) if self.declared.density else {})

    @cached_property
    def growth(self) -> Growth:
        return Growth(self.population)

    def _scales(self, draws: Draws) -> Array:
        size = count(draws)
        scales = [np.broadcast_to(ex.evaluate(factor.scale, draws), size) for factor in self.population.factors]
        return np.reshape(scales, (-1, size)).T[:, None, :]

    def quantities(self, sampled: Chains, rng: np.random.Generator) -> Draws:
        draws, q = sampled.draws, len(self.population.factors)
        spread = self.records.spread_draws(count(draws), rng) if self.records else {}
        derived = spread | self.theory(draws | spread)
        scales, noise = self._scales(draws), sampled.states[:, :, :q]
        # A factor whose sd is fixed at zero leaves no trace, so its noise is what the prior says.
        derived["environment"] = np.where(
            scales > 0, noise / np.maximum(scales, 1e-300), rng.standard_normal(noise.shape)
        )
        derived |= self._numbers(sampled, derived.get("reproductive_value", np.zeros(0)), rng)
        if self.records and "n" in derived:
            realised = class_means(*self.contribution_weights(draws), self.years)
            derived |= empirical_tau(realised, derived["n"], derived["reproductive_value"], rng)
        return derived

    def _with_totals(self, n: Array, value: Array) -> Draws:
        with np.errstate(divide="ignore"):
            return {"N": self.total(n), "ln_V": np.log(np.einsum("stj,sj->st", n, value)), "n": n}

    def contribution_weights(self, draws: Draws) -> tuple[Any, Array]:
        assert self.records is not None
        typical = {name: np.median(values) for name, values in draws.items() if values.ndim == 1}
        classes = self.declared.vitals().classes
        moves, recruits = (
            np.array(
                [[ex.evaluate(getattr(c, split).get(i, ZERO), typical) for i in range(len(classes))] for c in classes]
            )
            for split in ("moves", "recruits")
        )
        return self.records.contribution_weights(moves, recruits)

    def states(self, posterior: Draws) -> Array:
        return posterior["environment"] * self._scales(posterior)

    def projection(self, posterior: Draws) -> AnimalProjection:
        population, series = self.population.in_year(self.years[-1]), self.population.covariate_series
        names = [p.name for p in population.parameters] + [
            n for j in population.recorded_breeders for n in population.spread_names(j)
        ]
        return AnimalProjection(
            population,
            {name: posterior[name] for name in names},
            posterior["n"][:, -1],
            posterior["environment"][:, -1],
            int(self.years[-1]),
            1 + len(self.years) - len(series.components) if series else 0,
            self.setting(posterior),
        )

    @abstractmethod
    def _first_numbers(self, draws: Draws, rng: np.random.Generator) -> Array: ...

    def prior_projection(self, size: int, rng: np.random.Generator) -> AnimalProjection:
        draws, first = self.draw_parameters(rng, size), int(self.years[0])
        start = self._first_numbers(draws, rng)
        return AnimalProjection(self.declared.in_year(first), draws, start, last_year=first, setting=self.setting())
