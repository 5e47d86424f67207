"""The sections of a structured model, parsed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.description.density import FEWEST
from bayesdemog.description.initial import Initial
from bayesdemog.description.life_cycle import LifeCycle
from bayesdemog.description.population import TYPICAL_YEARS, Population
from bayesdemog.description.population_parsing import check_medians, parse_population
from bayesdemog.description.priors import Draws, Parameter, medians
from bayesdemog.description.sites import NO_SITES, ONLY
from bayesdemog.errors import InputError
from bayesdemog.evidence.composition import Composition
from bayesdemog.evidence.records import Records
from bayesdemog.evidence.simulated import recorded_study, sampled_study
from bayesdemog.expression import Array
from bayesdemog.models.definition import PRIOR_DRAWS, SIMULATED_ANIMALS, Definition, Design
from bayesdemog.models.own_tables import OwnTables
from bayesdemog.models.simulated_sites import SimulatedSite, synchronies
from bayesdemog.problem import formula_inputs, starting_point
from bayesdemog.problem.counted import Counted
from bayesdemog.problem.harvest import bag_seasons
from bayesdemog.problem.rates import RatesAlone
from bayesdemog.problem.recorded import Recorded
from bayesdemog.problem.site_parameters import SiteParameters
from bayesdemog.problem.structured import Structured
from bayesdemog.simulation.animal_projection import AnimalProjection
from bayesdemog.simulation.covariates import inputs_for
from bayesdemog.simulation.past import Past
from bayesdemog.simulation.projection import Projection, Setting
from bayesdemog.simulation.sites_projection import SitesProjection
from bayesdemog.tables.data import Data
from bayesdemog.theory.equilibrium import equilibrium_density


class StructuredDefinition(Definition):
    def __init__(self, spec: dict[str, Any], cycle: LifeCycle) -> None:
        self.cycle = cycle
        super().__init__(spec, cycle.classes)

    def _parse(self) -> None:
        self.population = self._population_for(TYPICAL_YEARS)

    def _population_for(self, years: int) -> Population:
        return parse_population(self.spec, self.cycle, years, self.study.parameters, self.study.rates)

    @property
    def parameters(self) -> Sequence[Parameter]:
        return self.population.parameters

    @property
    def synchronies(self) -> Sequence[Parameter]:
        return list({x.synchrony.name: x.synchrony for x in self.population.factors}.values())

    def draw_together(self, rng: np.random.Generator) -> Draws:
        return self.population.draw_parameters(rng, 1)

    def _common_dynamics(self, data: Data) -> Structured:

        return RatesAlone(replace(self.population, density=None), self.study, data, None)

    def dynamics(self, data: Data, posterior: Draws | None = None) -> Structured:

        population, study = self._population_for(data.span), self.study
        if not (given := study.given(data)):
            raise InputError('A fit needs a census, or some other data. Add census = "FILE" to [data].')
        records = Records.of(data, population, study.census.groups) if "individuals" in data.tables else None
        if records and records.complete:
            return Recorded(population, study, data, records)
        if not any(evidence.counts_animals or isinstance(evidence, Composition) for evidence in given):
            return RatesAlone(population, study, data, records)
        if not (population.graph.renews or population.immigration):
            raise InputError("life_cycle: nobody can breed or arrive, so it cannot follow counts. Give a fecundity.")
        return Counted(population, study, data, records)

    def outline(self) -> list[str]:
        population = self.population
        lines = [repr(self.cycle)]
        lines += [f"Formula {name} = {x.formula.text}" for name, x in population.rates.items() if x.formula]
        lines += [f"Free in each year: {name}" for name, x in population.rates.items() if x.each_year]
        lines += [
            f"{'Random walk' if f.walks else 'Environment'} {f.name}: acts on {', '.join(f.weights)}"
            for f in population.factors
            if not f.correlation
        ]
        lines += [f"Year effects on {', '.join(x.rates)}, with {x.wording}" for x in population.correlations]
        lines += [] if population.factors else ["No environmental noise"]
        lines += [
            f"Covariate {c.name}: acts on {', '.join(c.effects)}{c.timing}; future values: {c.future}"
            for c in population.covariates
        ]
        if density := population.density:
            exerting = ", ".join(population.classes[j] for j in density.weights)
            lines.append(f"Density dependence {density.phrase}, exerted by {exerting}")
        lines += [f"Immigration {phrase}" for phrase in population.immigration.phrases(population.classes)]
        lines += [f"Trend in {', '.join(population.trend.effects)}"] if population.trend else []
        lines += [f"{name.capitalize()}: {self.spec[name]}" for name in ("ceiling", "helpers") if name in self.spec]
        return [*lines, *self._observation_outline()]

    def settled(
        self, own: OwnTables | None = None, site: str = ONLY, need_start: bool = False, years: Array | None = None
    ) -> Population:
        """The population, with what only the data can supply read from the model's own tables, or else in `years`."""
        population, own = self.population, own or self.own_tables()
        lacks_reference = population.density is not None and not population.reference
        lacks_start = need_start and population.initial.median is None
        if own.has_counts and (lacks_reference or lacks_start or population.covariates or population.input_names):
            problem = own.dynamics(site).structured
            first, kept = getattr(problem, "first_year", None), population.observation_parameters
            initial = first.typical if first and problem.has_scale else population.initial
            scaled = problem.declared.reference if problem.has_scale else SIMULATED_ANIMALS
            return replace(
                problem.declared,
                initial=initial,
                observation_parameters=kept,
                reference=problem.declared.reference and scaled,
            )
        if population.covariates or population.columns:
            table = own.covariates(site)
            whole = table[["year", *(c.name for c in population.covariates)]].dropna()
            population = starting_point.with_covariates(population, table, whole["year"].to_numpy(), True)
            population = formula_inputs.with_known_inputs(population, table, table["year"].to_numpy())
        elif years is not None and population.input_names:
            population = formula_inputs.with_known_inputs(population, None, years)
        if population.density and lacks_reference:
            if population.density.strengths:
                raise InputError("density.reference is needed, since there is no census to take it from.")
            near = replace(population, reference=SIMULATED_ANIMALS) if population.numbers else population
            (found,) = equilibrium_density(near, medians(near.parameters), cut_off=False)
            population = replace(population, reference=FEWEST if np.isnan(found) else float(found))
        return population

    def projection(self, seed: int) -> Projection:
        if self.population.initial.median is None:
            raise InputError(
                "A forecast from a model needs starting numbers. Add counts to [initial], or forecast from a fit."
            )
        # Without a study, a rate that is free in each year is drawn from as many values as a usual one has.
        own, years = self.own_tables(), None if self.population.follows_the_year else np.arange(TYPICAL_YEARS)
        each = {site: self.settled(own, site, years=years) for site in (own.site_names() if self.sites else [ONLY])}
        between, first = self.synchronies if self.sites else [], next(iter(each.values()))
        named = SiteParameters(
            self.sites or NO_SITES, {k: [*x.parameters, *between] for k, x in each.items()}, list(each), ()
        )
        size = PRIOR_DRAWS if first.has_uncertain_dynamics or any(x.prior for x in between) else 1
        rng, seasons = np.random.default_rng(seed), bag_seasons(list(self.study.evidence.values()))
        draws = named.drawn(first.draw_parameters(rng, size), rng, size)
        parts: dict[str, Projection] = {
            site: AnimalProjection(
                x, named.at(site, draws, x.parameters), setting=Setting(past=Past(x, bag_seasons=seasons))
            )
            for site, x in each.items()
        }
        return parts.get(ONLY) or SitesProjection(parts, list(parts), synchronies(draws), {}, named.plan.sums)

    def simulate_one(
        self, design: Design, own: OwnTables, site: SimulatedSite, rng: np.random.Generator
    ) -> dict[str, pd.DataFrame]:
        years, from_priors = design.years, design.from_priors
        population = self.settled(own, site.name, True, years)
        if from_priors and self.sites and any(rate.each_year for rate in population.rates.values()):
            raise InputError("draw_parameters is not built for [sites] with a rate that is free in each year.")
        if population.input_names:
            population = inputs_for(population, years, site.past_years or rng)
        if not from_priors:
            check_medians(population)
        if self.population.initial.median is None or not from_priors:
            start = population.initial.median
            start = SIMULATED_ANIMALS * starting_point.typical_structure(population) if start is None else start
            population = replace(population, initial=Initial(start, 0 * start))
        draws = population.draw_parameters(rng, 1) if from_priors else medians(population.parameters)
        population = starting_point.with_origin(population, years).in_year(years[0])
        setting = own.replayed(site, population.classes, years)
        projection = AnimalProjection(population, draws | setting.values, setting=setting)
        if design.individuals:
            return recorded_study(self.study, projection, years, rng)
        return sampled_study(self.study, projection, years, design.marked, rng)
