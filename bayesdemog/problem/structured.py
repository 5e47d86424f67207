"""A life cycle with its data.

The state is each factor's scaled noise, then, if they are hidden, ln n by class. A survey within the step is seen in
the next year's state, which then has its tallies last, and after the factors, last year's value of any that moved its
detection.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any, Self

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws, Parameter, count
from bayesdemog.description.seasons import Tally
from bayesdemog.description.transition import Transition, state_symbols
from bayesdemog.description.trend import ELAPSED
from bayesdemog.engines.state_space import Chains, StateSpace
from bayesdemog.errors import InputError
from bayesdemog.evidence.kind import Evidence, Process
from bayesdemog.evidence.records import Records, class_means, empirical_tau
from bayesdemog.evidence.registry import MANAGEMENT, Study
from bayesdemog.evidence.terms import Term
from bayesdemog.expression import ZERO, Array, Expr
from bayesdemog.problem import formula_inputs, starting_point
from bayesdemog.problem.conditions import conditions_of
from bayesdemog.problem.confounding import confounding_warnings
from bayesdemog.problem.dynamics import Dynamics, year_range
from bayesdemog.problem.harvest import bag_seasons
from bayesdemog.problem.impossible_rows import refuse_impossible_rows
from bayesdemog.problem.synchrony import Noise
from bayesdemog.simulation.animal_projection import THEORY, AnimalProjection
from bayesdemog.simulation.past import Past
from bayesdemog.simulation.scenario import UNCHANGED
from bayesdemog.simulation.streams import Streams
from bayesdemog.tables.data import Data
from bayesdemog.theory.environments import walk_level
from bayesdemog.theory.equilibrium import equilibrium_quantities, growth_curve
from bayesdemog.theory.growth import Growth, worked_out_rates
from bayesdemog.theory.total import common_loadings


def population_coords(population: Population) -> dict[str, list[Any]]:
    classes = list(population.classes)
    return {
        "class": classes,
        "to_class": classes,
        "rate_name": list(population.rates),
        "factor": [factor.name for factor in population.factors],
        "regulated_rate": list(population.density.rates if population.density else ()),
    }


class Structured(Dynamics):
    """What is shared, whether the animals are counted, all recorded, or absent from the data."""

    recorded = False
    process: Process
    remembered: Sequence[int] = ()  # the factors whose values of the year before are states too

    def __init__(self, population: Population, study: Study, data: Data, records: Records | None) -> None:
        if population.ceiling or population.helpers:
            raise InputError(
                "A [ceiling] or [helpers] rule can be simulated but not fitted, since it has no smooth likelihood. "
                "Remove it to fit, or describe the crowding with [density]."
            )
        self.study, self.records = study, records
        self.notes = [*data.notes, *(records.notes if records else ())]
        self.data = replace(data, whole_population=self.recorded) if records else data
        population = self._with_inputs(self._settled(population))
        own = tuple(parameter for e in self.evidence for parameter in e.parameters_for(self.data))
        population = replace(population, observation_parameters=own)
        self.declared = starting_point.with_covariates(
            population, data.tables.get("covariates"), self.years, self._sees_last_rates(population)
        )
        # As forecasts have it, and so the theory: with any trend where it stands in the last year.
        self.population = replace(
            self.declared.in_year(self.years[-1]), recorded_breeders=tuple(records.broods) if records else ()
        )
        self.unknown_covariates = starting_point.unknown_covariates(
            self.declared.covariates, self.declared.covariate_series, self.years
        )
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
    def structured(self) -> Self:
        return self

    @property
    def noises(self) -> list[Noise]:
        return [Noise(f.name, f.synchrony, f.scale, f.autocorrelation, q) for q, f in enumerate(self.declared.factors)]

    def growth_loadings(self, known: Draws) -> Array:
        years = self.growth.years
        synchrony = np.ones((count(known), len(years.autocorrelations)))  # that of the covariates
        for q, factor in enumerate(years.factors):
            synchrony[:, q] = known[factor.synchrony.name]
        return common_loadings(years, known, synchrony)

    @property
    def strengths(self) -> list[Parameter]:
        listed = self.declared.density.strengths.values() if self.declared.density else ()
        return list({parameter.name: parameter for parameter in listed if not parameter.is_zero}.values())

    def growth_by_density(self, draws: Draws) -> tuple[Array, str, Callable[[Draws, Array], Array]]:
        if not (density := self.declared.density):
            return super().growth_by_density(draws)
        classes, weights = self.declared.classes, list(density.weights.values())
        which = (
            "" if weights == [1] * len(classes) else f" that crowd ({', '.join(classes[j] for j in density.weights)})"
        )
        return draws["n"][:, :, list(density.weights)] @ weights, which, growth_curve(self.population)

    @property
    def conditions(self) -> list[tuple[str, Sequence[str]]]:
        return list(conditions_of(self.population))

    def formulas_of_states(self) -> dict[str, list[Expr]]:
        factors = zip(self.space.transition.state, self.population.factors, strict=False)
        return {"environment": [z / ex.maximum(factor.scale, 1e-300) for z, factor in factors]}

    @property
    def _own_parameters(self) -> list[Parameter]:
        return [*self.unknown_covariates.values(), *(self.pooled_start.parameters if self.pooled_start else ())]

    @property
    def grows_by_itself(self) -> bool:
        population = self.declared
        changing = population.has_dynamic_trend or population.follows_the_year or population.dynamic_walks
        return super().grows_by_itself and not (changing or population.set_covariates or population.immigration.number)

    def _years(self, first: int | None = None) -> Array:
        """A row about the step from t to t + 1 has that year estimated too."""
        reach = {e.name: e.reach for e in reversed(self.evidence)} | dict.fromkeys(MANAGEMENT, 1)
        tables = {name: self.data.tables[name] for name in reach if "year" in self.data.tables.get(name, ())}
        start, *_, last = year_range(list(tables.values()), self.data.among, first)
        return np.arange(start, max([last, *(table["year"].max() + reach[name] for name, table in tables.items())]) + 1)

    def _with_inputs(self, population: Population) -> Population:
        """Once `years` is set: with the columns of formulas, and a parameter for each year of a rate that is free."""
        if population.inputs or not (population.has_formulas or population.input_names):
            return population
        population = formula_inputs.with_known_inputs(population, self.data.tables.get("covariates"), self.years)
        counts, rates = [ex.ONE] * len(population.classes), population.yearly_rates()
        process = Process(population, self.years, self.study.census.groups, counts, rates, population.vitals(rates))
        steps = dict.fromkeys(population.cycle_rates if self.has_numbers else (), self.years < self.years[-1])
        uses = [evidence.years_using(self.data, process) for evidence in self.evidence]
        return formula_inputs.with_used_inputs(population, [steps, *uses])

    def _sees_last_rates(self, population: Population) -> bool:
        """Whether some data are about a rate of the last year that a covariate moves."""
        moved = {name for covariate in population.covariates for name in covariate.effects}
        return any(
            not moved.isdisjoint(population.behind(e.same_year_rates))
            and self.years[-1] in set(self.data.tables[e.name].get("year", ()))
            for e in self.evidence
        )

    def screen(self) -> None:
        self.notes += starting_point.unknown_covariate_notes(self.unknown_covariates)
        self.notes += formula_inputs.range_notes(self.declared, self.space, self._margins)
        for evidence in self.evidence:
            self.notes += evidence.screen(self.data, self.process)
        refuse_impossible_rows(self.space, self.years, [tally.spare for tally in self._tallies()])
        if self.declared.immigration or any(evidence.section for evidence in self.evidence):
            self.notes += confounding_warnings(self._as_shown(), self.declared, self.evidence, self._counted_groups)

    def _as_shown(self) -> StateSpace:
        """With terms whose signals, at the rough trajectory, depend on every rate that they show."""
        return self.space

    @property
    def _counted_groups(self) -> list[list[tuple[int, ...]]]:
        """Sets of sums of classes whose sizes the data compare with one another."""
        return []

    def _process(self, counts: Sequence[Expr], crowd: Sequence[Expr]) -> tuple[Process, dict[str, Array]]:
        """And the columns in its rates."""
        population, (inputs, columns) = self.declared, self.declared.inputs_by_year
        covariates, own = starting_point.covariates_by_year(
            population.covariate_series, self.unknown_covariates, len(self.years)
        )
        columns = columns | own | ({ELAPSED.payload: self.years - population.trend.origin} if population.trend else {})
        crowded, crowding = population.among(crowd)
        noise = state_symbols(len(population.factors))
        rates = crowded.yearly_rates(noise, covariates, crowding, 1e-9, ELAPSED, inputs)
        self._margins = population.margins(rates, inputs)
        vitals = population.vitals(rates)
        classes = list(vitals.classes)
        for j, brood in (self.records.broods if self.records else {}).items():
            if brood.declared >= 0 and brood.dispersion() > 0.01:
                classes[j] = replace(classes[j], dispersion=ex.constant(brood.dispersion()))
        vitals = replace(vitals, classes=tuple(classes))
        return Process(population, self.years, self.study.census.groups, counts, rates, vitals, self.unit), columns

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
        self.process, own = self._process(counts, counts)
        return self._factor_space({**columns, **own})

    def _factor_space(self, columns: Mapping[str, Array]) -> StateSpace:
        """Of `process`."""
        population, factors = self.declared, self.declared.factors
        state, nothing = state_symbols(len(factors)), [ZERO] * len(self.remembered)
        noise = [factor.step(z) for z, factor in zip(state, factors, strict=True)]
        excess = [ex.maximum(total - 1, 0) for total in population.split_totals().values()]
        used = {f"uses {name}": 1.0 * population.inputs.used[name] for name in self._margins if population.inputs}
        return StateSpace(
            [*population.parameters, *self._own_parameters],
            Transition(
                [*(mean for mean, _ in noise), *(state[i] for i in self.remembered)],
                {(i, i): variance for i, (_, variance) in enumerate(noise)},
            ),
            [ZERO] * len(factors) + nothing,
            [ex.square(f.scale) for f in factors] + nothing,
            self._terms(),
            np.zeros((len(self.years), len(factors) + len(nothing))),
            {**columns, **used},
            -ex.total(ex.square(x / 0.02) for x in excess) / 2,
            margins=[ex.symbol(f"uses {name}") * x for name, own in self._margins.items() for x in own],
        )

    @property
    def coords(self) -> dict[str, list[Any]]:
        return population_coords(self.population) | {"year": self.years.tolist()}

    def draw_parameters(self, rng: np.random.Generator, size: int) -> Draws:
        return self.declared.draw_parameters(rng, size) | {p.name: p.draw(rng, size) for p in self._own_parameters}

    @property
    def worked_out(self) -> dict[str, Expr]:
        return self.declared.typical_values()

    def theory(self, draws: Draws) -> Draws:
        from_records = all(
            name in draws for j in self.population.recorded_breeders for name in self.population.spread_names(j)
        )
        if any(walk_level(factor.name) not in draws for factor in self.declared.dynamic_walks):
            return worked_out_rates(self.declared, draws)  # the rest needs the last year's state
        growth = self.growth if from_records else Growth(replace(self.population, recorded_breeders=()))
        regulation = equilibrium_quantities(growth.population, draws) if self.declared.density else {}
        return worked_out_rates(self.declared, draws) | growth(draws) | regulation

    @cached_property
    def growth(self) -> Growth:
        return Growth(self.population)

    def _scales(self, draws: Draws) -> Array:
        size = count(draws)
        scales = [np.broadcast_to(ex.evaluate(factor.scale, draws), size) for factor in self.population.factors]
        return np.reshape(scales, (-1, size)).T[:, None, :]

    def _levels(self, noise: Array) -> Draws:
        """Where each random walk stands in the last year."""
        return {walk_level(f.name): noise[:, -1, q] for q, f in enumerate(self.population.factors) if f.walks}

    def last_levels(self, posterior: Draws) -> Draws:
        return self._levels(self.states(posterior)) if self.population.dynamic_walks else {}

    def quantities(self, sampled: Chains, rng: np.random.Generator) -> Draws:
        draws, q = sampled.draws, len(self.population.factors)
        spread = self.records.spread_draws(count(draws), rng) if self.records else {}
        scales, noise = self._scales(draws), sampled.states[:, :, :q]
        derived = worked_out_rates(self.declared, draws) | spread | self.theory(draws | spread | self._levels(noise))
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
        return self._with_memory(posterior["environment"] * self._scales(posterior))

    def projection(self, posterior: Draws) -> AnimalProjection:
        population, series = self.population, self.population.covariate_series
        names = [p.name for p in population.parameters] + [
            n for j in population.recorded_breeders for n in population.spread_names(j)
        ]
        projection = AnimalProjection(
            population,
            {name: posterior[name] for name in names} | self.last_levels(posterior),
            posterior["n"][:, -1],
            posterior["environment"][:, -1],
            int(self.years[-1]),
            1 + len(self.years) - len(series.components) if series else 0,
            self.setting(posterior),
        )
        if posterior.keys() >= set(THEORY):
            projection.theory = {name: posterior[name] for name in THEORY}
        return projection

    def past(self, posterior: Draws) -> Past:
        return Past(self.declared.in_year(self.years[0]), posterior["n"], bag_seasons=bag_seasons(self.evidence))

    @abstractmethod
    def _first_numbers(self, draws: Draws, rng: np.random.Generator) -> Array: ...

    def _tallies(self) -> list[Tally]:
        return [tally for _, tally in self.process.tallies]

    def _with_memory(self, noise: Array) -> Array:
        """The states before the animals, from the factors' (draw × year × factor)."""
        return np.concatenate([noise, np.pad(noise[:, :-1, list(self.remembered)], ((0, 0), (1, 0), (0, 0)))], axis=2)

    def prior_states(self, draws: Draws, rng: np.random.Generator) -> Array:
        projection, factors, tallies = self.prior_projection(draws, rng), self.declared.factors, self._tallies()
        size = count(draws)
        run = projection.history(np.arange(size), Streams.spawned(rng), UNCHANGED, tallies)
        counts, _, weather = zip(*islice(run, len(self.years)), strict=True)
        animals = np.array([np.vstack([counts[0], np.ones((len(tallies), size))]), *counts[1:]]).transpose(2, 0, 1)
        noise = np.reshape(
            [[year[f"noise {q}"] for q in range(len(factors))] for year in weather], (len(counts), -1, size)
        )
        scales = np.where([f.walks for f in factors], 1, self._scales(projection.draws))
        return np.concatenate([self._with_memory(noise.transpose(2, 0, 1) * scales), np.log(animals)], axis=2)

    def prior_projection(self, draws: Draws, rng: np.random.Generator) -> AnimalProjection:
        first, start = int(self.years[0]), self._first_numbers(draws, rng)
        return AnimalProjection(self.declared.in_year(first), draws, start, last_year=first, setting=self.setting())
