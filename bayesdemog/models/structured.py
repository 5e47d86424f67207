"""The age- or stage-structured state-space model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from bayesdemog.description.density import FEWEST
from bayesdemog.description.initial import Initial
from bayesdemog.description.life_cycle import LifeCycle, parse_life_cycle
from bayesdemog.description.population import TYPICAL_YEARS, Population
from bayesdemog.description.population_parsing import check_medians, parse_population
from bayesdemog.description.priors import Draws, Parameter, medians
from bayesdemog.errors import InputError, section
from bayesdemog.evidence.composition import Composition
from bayesdemog.evidence.records import Records
from bayesdemog.evidence.registry import sections
from bayesdemog.evidence.simulated import recorded_study, sampled_study
from bayesdemog.expression import Array
from bayesdemog.inference import formula_inputs, starting_point
from bayesdemog.inference.harvest import bag_seasons
from bayesdemog.inference.variables import Variables, population_coords
from bayesdemog.models.base import PRIOR_DRAWS, Model
from bayesdemog.simulation.animal_projection import AnimalProjection
from bayesdemog.simulation.covariates import inputs_for
from bayesdemog.simulation.past import Past
from bayesdemog.simulation.projection import Setting
from bayesdemog.tables.data import Data
from bayesdemog.theory.equilibrium import equilibrium_density, population_theory
from bayesdemog.theory.fluctuations import structure_fluctuations

if TYPE_CHECKING:
    from bayesdemog.inference.structured_problem import StructuredProblem

FLUCTUATION_LAGS = 10
SIMULATED_ANIMALS = 200


class StructuredModel(Model):
    """A life cycle whose rates vary with the environment and density, seen through noisy counts.

    With marked animals or samples beside the counts, it is an integrated population model (IPM). A fit estimates the
    rates, the true numbers in each class, and what follows from them, such as λ, the long-run growth rate s, and the
    environmental and demographic variances.

    Each argument holds what the section of that name holds in a model file. Any quantity in one is a number, which
    fixes it, or a prior such as `{"mean": 0.7, "sd": 0.1}`.

    Args:
        life_cycle: A `LifeCycle`, or a dict of its `classes`, `census`, and any `seasons` and `mature`.
        rates: Each named rate in a typical year, at the reference density. `{}` takes the default prior, as all do if
            this is left out. A rate may instead be a `formula` of others, or take its prior in `each_year`.
        environment: AR(1) factors by name, each with the `rates` that it moves, its `sd` and its `autocorrelation`;
            or each a `random_walk`.
        covariates: Measured series by name, each with the `rates` that it moves and its `effect` on their links.
        density: The `rates` that crowding changes, the `classes` that crowd, and its `form` and `strength`.
        immigration: For each class that arrivals enter, their rate `per_capita` or their `number` a year.
        trend: The `rates` that change steadily, and the yearly `effect` on their links.
        observation: The counting `error` of the census (by default lognormal), with its `sd`, `detection` or `scale`.
        initial: The first year's numbers, as a `median` and `log_sd` or as fixed `counts`. By default their prior comes
            from the census.
        ceiling: The `capacity` of some `classes`, above which the surplus dies. It cannot be fitted.
        helpers: Limits the `helped` breeders to the number of animals in `classes`; the others join `otherwise`. It
            cannot be fitted.
        forecast: How a forecast from the model itself starts: `burn_in`, `noise_horizon` and `start_noise_at_zero`.
        data: The tables by name, each a path, a DataFrame, or a dict of `path` and reading options. Paths are relative
            to the working folder. Tables can be passed to `fit` instead.
        title: Heads the printed model, its fits and their reports.
        sites: Makes it a model of several sites: the column `by` that names them (or `"columns"`), the parameters that
            are each site's `own` or `pooled`, and further `sums`. Each noise then takes a `synchrony`.
        **data_sets: `surveys`, `recaptures`, `recoveries` or `samples`, each a dict of data sets by name.

    Attributes:
        kind: `"structured"`, the value of `model` in its file.

    Examples:
        >>> cycle = bd.LifeCycle.leslie(["s_young", "s_adult"], [0, "f"], names=["yearling", "adult"])
        >>> model = bd.StructuredModel(
        ...     cycle,
        ...     rates={"s_young": 0.5, "s_adult": {"mean": 0.7, "sd": 0.1}, "f": {"lower": 0.3, "upper": 0.9}},
        ...     environment={"spring": {"rates": ["f"]}},
        ...     data={"census": "study/census.csv"},
        ... )

    References:
        Engen, Lande, Sæther and Festa-Bianchet (2007). Journal of Theoretical Biology 244:208-217.

        Engen et al. (2013). Methods in Ecology and Evolution 4:573-584.
    """

    kind = "structured"

    def __init__(
        self,
        life_cycle: LifeCycle | Mapping[str, Any],
        *,
        rates: Mapping[str, Any] | None = None,
        environment: Mapping[str, Any] | None = None,
        covariates: Mapping[str, Any] | None = None,
        density: Mapping[str, Any] | None = None,
        immigration: Mapping[str, Any] | None = None,
        trend: Mapping[str, Any] | None = None,
        observation: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | None = None,
        ceiling: Mapping[str, Any] | None = None,
        helpers: Mapping[str, Any] | None = None,
        forecast: Mapping[str, Any] | None = None,
        data: Mapping[str, Any] | None = None,
        title: str | None = None,
        sites: Mapping[str, Any] | None = None,
        **data_sets: Mapping[str, Any] | None,
    ) -> None:
        self._cycle = parse_life_cycle(life_cycle, must_breed=not immigration and not any(data_sets.values()))
        self._define(
            title,
            data,
            sites=sites,
            life_cycle=self._cycle.to_dict(),
            rates=rates,
            environment=environment,
            covariates=covariates,
            density=density,
            immigration=immigration,
            trend=trend,
            observation=observation,
            initial=initial,
            ceiling=ceiling,
            helpers=helpers,
            forecast=forecast,
            **section(data_sets, "StructuredModel", sections()),
        )
        self._declare(list(self._cycle.classes))
        self._population = self._population_for(TYPICAL_YEARS)
        self._declare_sites()

    def _population_for(self, years: int) -> Population:
        return parse_population(self._spec, self._cycle, years, self._study.parameters, self._study.rates)

    @property
    def life_cycle(self) -> LifeCycle:
        """The classes, and the rates that lead from one to another."""
        return self._population.life_cycle

    @property
    def _parameters(self) -> Sequence[Parameter]:
        return self._population.parameters

    @property
    def _synchronies(self) -> Sequence[Parameter]:
        return list({x.synchrony.name: x.synchrony for x in self._population.factors}.values())

    def _prior_draw(self, rng: np.random.Generator) -> Draws:
        return self._population.draw_parameters(rng, 1)

    def _common_problem(self, data: Data) -> "StructuredProblem":
        from bayesdemog.inference.rates_problem import RatesProblem

        return RatesProblem(replace(self._population, density=None), self._study, data, None)

    def _problem(self, data: Data, posterior: Draws | None = None) -> "StructuredProblem":
        from bayesdemog.inference.counted_problem import CountedProblem
        from bayesdemog.inference.rates_problem import RatesProblem
        from bayesdemog.inference.recorded_problem import RecordedProblem

        population, study = self._population_for(data.span), self._study
        if not (given := study.given(data)):
            raise InputError('A fit needs a census, or some other data. Add census = "FILE" to [data].')
        records = Records.of(data, population, study.census.groups) if "individuals" in data.tables else None
        if records and records.complete:
            return RecordedProblem(population, study, data, records)
        if not any(evidence.counts_animals or isinstance(evidence, Composition) for evidence in given):
            return RatesProblem(population, study, data, records)
        if not (population.graph.renews or population.immigration):
            raise InputError("life_cycle: nobody can breed or arrive, so it cannot follow counts. Give a fecundity.")
        return CountedProblem(population, study, data, records)

    def _outline(self) -> list[str]:
        population = self._population
        lines = [repr(self.life_cycle)]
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
            f"Covariate {c.name}: acts on {', '.join(c.effects)}; future values: {c.future}"
            for c in population.covariates
        ]
        if density := population.density:
            exerting = ", ".join(population.classes[j] for j in density.weights)
            lines.append(f"Density dependence ({density.form}) in {', '.join(density.rates)}, exerted by {exerting}")
        lines += [f"Immigration {phrase}" for phrase in population.immigration.phrases(population.classes)]
        lines += [f"Trend in {', '.join(population.trend.effects)}"] if population.trend else []
        lines += [f"{name.capitalize()}: {self._spec[name]}" for name in ("ceiling", "helpers") if name in self._spec]
        return [*lines, *self._observation_outline()]

    def _settled(self, need_start: bool = False, years: Array | None = None) -> Population:
        """The population, with what only the data can supply read from the model's own tables, or else in `years`."""
        population = self._population
        lacks_reference = population.density is not None and not population.reference
        lacks_start = need_start and population.initial.median is None
        if self._has_census() and (lacks_reference or lacks_start or population.covariates or population.input_names):
            problem = cast("StructuredProblem", self._one_population())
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
            table = self._own_covariates()
            whole = table[["year", *(c.name for c in population.covariates)]].dropna()
            population = starting_point.with_covariates(population, table, whole["year"].to_numpy(), True)
            population = formula_inputs.with_known_inputs(population, table, table["year"].to_numpy())
        elif years is not None and population.input_names:
            population = formula_inputs.with_known_inputs(population, None, years)
        if population.density and lacks_reference:
            if not population.density.capacity:
                raise InputError("density.reference is needed, since there is no census to take it from.")
            (found,) = equilibrium_density(population, medians(population.parameters), cut_off=False)
            population = replace(population, reference=FEWEST if np.isnan(found) else float(found))
        return population

    def _has_census(self) -> bool:
        """A census that is still to be collected, or simulated, is no obstacle to what needs none."""
        sources = self._sources()
        counting = [e.source for e in self._study.evidence.values() if e.counts_animals or e.name == "individuals"]
        source = next((sources[name].get("path") for name in counting if name in sources), None)
        return source.is_file() if isinstance(source, Path) else source is not None

    def analyse(self) -> dict[str, Any]:
        """What the theory gives at the fixed values or prior medians. Nothing is sampled.

        Returns:
            The parameters and derived quantities by name, such as `lambda` of the mean matrix, `s`, `sigma2_e`,
                `sigma2_d`, `tau`, `stable_structure`, `reproductive_value` and `elasticity`, and under regulation `K`
                and `D`. A vector is a dict by label, and a matrix is a list of rows. A random walk is at its start, and
                leaves no `s`, `sigma2_e` or `tau`.

        Examples:
            >>> found = bd.StructuredModel(bd.LifeCycle.leslie([0.25, 0.5], [0, 2])).analyse()
            >>> round(found["lambda"], 3), round(found["reproductive_value"]["age2"], 3)
            (1.0, 2.0)

        References:
            Engen, Lande, Sæther and Festa-Bianchet (2007). Journal of Theoretical Biology 244:208-217.

            Engen et al. (2013). Methods in Ecology and Evolution 4:573-584.
        """
        population = self._settled()
        check_medians(population)
        draws = medians(population.parameters)
        with np.errstate(all="ignore"):
            walks = population.dynamic_walks
            fluctuations = {} if walks else structure_fluctuations(population, draws, FLUCTUATION_LAGS)
        coords = population_coords(population) | {"interval": list(range(1, FLUCTUATION_LAGS + 1))}
        return Variables.of(draws | population_theory(population, draws) | fluctuations, coords).first()

    def _projection(self, seed: int) -> AnimalProjection:
        if self._sites:
            raise InputError("A model with [sites] has no forecast of its own. Fit it, and forecast from the fit.")
        if self._population.initial.median is None:
            raise InputError(
                "A forecast from a model needs starting numbers. Add counts to [initial], or forecast from a fit."
            )
        # Without a study, a rate that is free in each year is drawn from as many values as a usual one has.
        population = self._settled(years=None if self._population.follows_the_year else np.arange(TYPICAL_YEARS))
        size = PRIOR_DRAWS if population.has_uncertain_dynamics else 1
        draws = population.draw_parameters(np.random.default_rng(seed), size)
        past = Past(population, bag_seasons=bag_seasons(list(self._study.evidence.values())))
        return AnimalProjection(population, draws, setting=Setting(past=past))

    def _simulate(
        self, years: Array, rng: np.random.Generator, from_priors: bool, marked: int, individuals: bool
    ) -> dict[str, pd.DataFrame]:
        population = self._settled(need_start=True, years=years)
        if from_priors and self._sites and any(rate.each_year for rate in population.rates.values()):
            raise InputError("draw_parameters is not built for [sites] with a rate that is free in each year.")
        if population.input_names:
            population = inputs_for(population, years, self._simulated.past_years if self._simulated else rng)
        if not from_priors:
            check_medians(population)
        if self._population.initial.median is None or not from_priors:
            start = population.initial.median
            start = SIMULATED_ANIMALS * starting_point.typical_structure(population) if start is None else start
            population = replace(population, initial=Initial(start, 0 * start))
        draws = population.draw_parameters(rng, 1) if from_priors else medians(population.parameters)
        population = starting_point.with_origin(population, years).in_year(years[0])
        setting = self._replayed(population.classes, years)
        projection = AnimalProjection(population, draws | setting.values, setting=setting)
        if individuals:
            return recorded_study(self._study, projection, years, rng)
        return sampled_study(self._study, projection, years, marked, rng)
