"""A structured population with its data. The state is each factor's scaled noise, then ln n by class."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.initial import Initial
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws, Parameter, count, medians
from bayesdemog.description.transition import Transition, autoregressive_step, state_symbols
from bayesdemog.description.vitals import Vitals
from bayesdemog.engines.state_space import Chains, StateSpace
from bayesdemog.errors import InputError, quoted
from bayesdemog.evidence.families import Exact
from bayesdemog.evidence.kind import Evidence, Process
from bayesdemog.evidence.record_classes import UNKNOWN
from bayesdemog.evidence.records import Records, class_means, empirical_tau
from bayesdemog.evidence.registry import Study
from bayesdemog.evidence.terms import Term
from bayesdemog.expression import ZERO, Array, Expr
from bayesdemog.inference import screening, starting_point
from bayesdemog.inference.animal_form import animal_form, count_symbols, environment_only
from bayesdemog.inference.first_year import FirstYear, first_year
from bayesdemog.inference.problem import Problem, year_range
from bayesdemog.inference.variables import population_coords
from bayesdemog.simulation.projection import AnimalProjection
from bayesdemog.simulation.step import Step
from bayesdemog.tables.data import Data
from bayesdemog.theory.equilibrium import equilibrium_quantities
from bayesdemog.theory.growth import Growth

FEW_ANIMALS = 25  # up to this typical total, or a third of it in any year, `auto` begins with whole animals
SMOOTH_ANIMALS = 400  # above it, numbers are taken as continuous unless the data show that to be too coarse
MANY_ANIMALS = 3000  # above it, whole animals mix too slowly and the latent engine makes them continuous


def lognormal_step(vitals: Vitals, counts: Sequence[Expr]) -> Transition:
    """ln n next year, matched to the mean and the full covariance of the whole-animal step."""
    means = [ex.maximum(mean, 1e-6) for mean in vitals.expected(counts)]
    covariance = vitals.covariance(counts)
    # ln(1 + v) ≈ v / (1 + v/2) for each squared CV v; scaling rows and columns keeps the matrix positive.
    scales = [1 / ex.sqrt(ex.square(m) + covariance.get((i, i), ZERO) / 2) for i, m in enumerate(means)]
    matched = {(i, j): entry * scales[i] * scales[j] for (i, j), entry in covariance.items()}
    return Transition([ex.log(m) - matched.get((i, i), ZERO) / 2 for i, m in enumerate(means)], matched)


class StructuredProblem(Problem):
    def __init__(self, population: Population, study: Study, data: Data) -> None:
        if population.ceiling or population.helpers:
            raise InputError(
                "A [ceiling] or [helpers] rule can be simulated but not fitted, since it has no smooth likelihood. "
                "Remove it to fit, or describe the crowding with [density]."
            )
        self.study, tables = study, data.tables
        self.records = Records.of(data, population, study.census.groups) if "individuals" in tables else None
        self.notes = [*data.notes, *(self.records.notes if self.records else ())]
        self.recorded = self.records is not None and self.records.complete
        self.data = replace(data, whole_population=self.recorded) if self.records else data
        if not self.recorded and "census" not in tables:
            raise InputError('A fit needs a census, or records of the whole population. Add census = "FILE" to [data].')
        if self.records and self.recorded:
            self.years = self._years(None, {"individuals": int(self.records.last_fates_known)})
            self.trajectory, self.scale = self.records.counts(self.years), "records"
            counted = self.trajectory.any(axis=1)
            self.first_year = FirstYear.stated(Initial(self.trajectory[0], 0 * self.trajectory[0]))
        else:
            census = tables["census"]
            study.census.check(census)
            # A stated first state belongs to the first year listed, counted or not.
            self.years = self._years(None if population.initial.median is None else data.first_listed_year, {})
            self.trajectory = starting_point.rough_trajectory(population, study.census, census, self.years)
            self.scale = "count" if study.census.error.whole else "ln count"
            counted = np.isin(self.years, census["year"])
            many = (
                self.typical_size > SMOOTH_ANIMALS
                and self.trajectory.sum(axis=1).min() > 2 * FEW_ANIMALS
                and census["count"].all()
            )
            scarcest = census.groupby("class")["count"].median().min()
            countless = self.typical_size > MANY_ANIMALS and scarcest >= 2 * FEW_ANIMALS
            self.first_year = first_year(
                population, study.census.groups, census, self.trajectory, bool(many), countless
            )
        last_needed = self.records is not None and self.recorded and not self.records.last_fates_known
        population = starting_point.with_covariates(population, tables.get("covariates"), self.years, last_needed)
        self.declared = starting_point.with_reference(population, self.trajectory, counted)
        self.population = replace(self.declared, recorded_breeders=tuple(self.records.broods) if self.records else ())
        self.unknown_covariates = starting_point.unknown_covariates(population, self.years)
        self.log_size = pd.Series(np.log(np.maximum(self.trajectory.sum(axis=1), 0.5)), self.years)[counted]
        self.space = self._state_space()
        self._choose_engine()

    @property
    def typical_size(self) -> float:
        return float(np.median(self.trajectory.sum(axis=1)))

    @property
    def _own_parameters(self) -> list[Parameter]:
        return [*self.unknown_covariates.values(), *self.first_year.parameters]

    def screen(self) -> None:
        screening.refuse_an_index(self.data, "a life cycle needs numbers of animals")
        if self.unknown_covariates:
            unknown = quoted(p.name.removeprefix("covariate[")[:-1] for p in self.unknown_covariates.values())
            self.notes.append(f"Covariate values that are missing are estimated with the rest: {unknown}.")
        for evidence in self.evidence:
            self.notes += evidence.screen(self.data, self.process)
        if not self.recorded:
            groups = self.study.census.groups
            self.notes += screening.growth_warnings(self.declared, groups, self.data, self.records, self.log_size)

    @property
    def evidence(self) -> list[Evidence]:
        given = [e for e in self.study.given(self.data) if not (self.recorded and e is self.study.census)]
        return sorted(given, key=lambda e: e.name == ("individuals" if self.recorded else "census"))

    def _years(self, first: int | None, reach: dict[str, int]) -> Array:
        """A row about the step from t to t + 1 has that year estimated too. `reach` overrides a kind's own."""
        tables = [self.data.tables[e.name] for e in reversed(self.evidence)]
        last = max(self.data.tables[e.name]["year"].max() + reach.get(e.name, e.reach) for e in self.evidence)
        years = np.arange(year_range(tables, first)[0], last + 1)
        if reach and (years[0], last) != (tables[0]["year"].min(), tables[0]["year"].max() + reach["individuals"]):
            raise InputError(
                "Beside records of the whole population, the other tables must keep to the records' years."
            )
        return years

    def _process(self, counts: Sequence[Expr]) -> Process:
        population = self.declared
        covariates = [ex.symbol(f"covariate {c}") for c in range(len(population.covariates))]
        for (t, c), unknown in self.unknown_covariates.items():
            series = population.covariate_series
            assert series is not None
            value = (unknown.symbol - float(series.mean[c])) / float(series.sd[c])
            covariates[c] += ex.symbol(f"is year {t}") * (value - covariates[c])
        crowding = population.density.crowding(counts) if population.density else None
        rates = population.yearly_rates(state_symbols(len(population.factors)), covariates, crowding, floor=1e-9)
        vitals = population.vitals(rates)
        classes = list(vitals.classes)
        for j, brood in (self.records.broods if self.records else {}).items():
            if brood.declared >= 0 and brood.dispersion() > 0.01:
                classes[j] = replace(classes[j], dispersion=ex.constant(brood.dispersion()))
        vitals = replace(vitals, classes=tuple(classes))
        return Process(population, self.years, self.study.census.groups, counts, rates, vitals)

    def _terms(self) -> list[Term]:
        terms = [term for e in self.evidence for term in e.terms(self.data, self.process) if term.seen.any()]
        numbers = set(ex.symbols_in(self.process.counts))
        for term in terms:
            if term.spans_years and numbers.intersection(ex.symbols_in([term.signal])) and not self.recorded:
                raise InputError(f"data.{term.data_set} spans years, so its rates cannot depend on density.")
        return terms

    def _state_space(self) -> StateSpace:
        population, factors, size = self.declared, self.declared.factors, len(self.declared.classes)
        state = state_symbols(len(factors) + size)
        counts = [ex.exp(x) for x in state[len(factors) :]]
        self.process = self._process(counts)
        noise = [autoregressive_step(z, f.scale, f.autocorrelation) for z, f in zip(state, factors, strict=False)]
        animals, q = lognormal_step(self.process.vitals, counts), len(factors)
        covariance = {(i, i): variance for i, (_, variance) in enumerate(noise)}
        covariance |= {(q + i, q + j): entry for (i, j), entry in animals.covariance.items()}
        columns = {}
        if series := population.covariate_series:
            columns = {
                f"covariate {c}": np.resize(np.append(x, 0), len(self.years))
                for c, x in enumerate(series.standardised.T)
            }
        columns |= {f"is year {t}": 1.0 * (np.arange(len(self.years)) == t) for t, _ in self.unknown_covariates}
        excess = [ex.maximum(total - 1, 0) for total in population.split_totals().values()]
        log_counts = np.log(np.maximum(self.trajectory, 1e-3))
        space = StateSpace(
            [*population.parameters, *self._own_parameters],
            Transition([*(mean for mean, _ in noise), *animals.mean], covariance),
            [*[ZERO] * q, *self.first_year.means],
            [*(ex.square(f.scale) for f in factors), *map(ex.constant, self.first_year.sds**2)],
            self._terms(),
            np.hstack([np.zeros((len(self.years), q)), log_counts]),
            columns,
            -ex.total(ex.square(x / 0.02) for x in excess) / 2,
            size,
            tuple(j - size for j in self.first_year.shared),
        )
        if not self.recorded:
            return space
        known = {f"recorded {j}": log_counts[:, j] for j in range(size)}
        return environment_only(replace(space, columns=columns | known), [ex.symbol(name) for name in known])

    def _choose_engine(self) -> None:
        typical = self.typical_size
        small_counts = any(np.median(c.observed[c.seen]) < 2 * FEW_ANIMALS for c in self.counts)
        countable = (typical <= MANY_ANIMALS or small_counts) and self.trajectory.max() < 100 * MANY_ANIMALS
        self.whole_animals = countable and not self.recorded and self.first_year.allows_whole_animals
        fewest = float(self.trajectory.sum(axis=1).min())
        empty = any(np.any(c.observed[c.exact_years(medians(self.parameters))] == 0) for c in self.counts)
        if empty:
            self.whole_animals = True
            self.marginal_refusal = self.latent_reason = "a class is counted exactly and found empty in some year"
        elif self.recorded:
            self.latent_reason = (
                "the records give every animal, so only the environment is hidden" if typical < 500 else None
            )
        elif self.whole_animals and (typical <= FEW_ANIMALS or fewest <= FEW_ANIMALS / 3):
            self.latent_reason = (
                f"the population is small (typically about {typical:.0f} animals, and as few as {fewest:.0f})"
            )

    @property
    def prior_notes(self) -> list[str]:
        return [self.first_year.sentence(self.declared.classes)]

    @property
    def coords(self) -> dict[str, list[Any]]:
        return population_coords(self.population) | {"year": self.years.tolist()}

    def latent_form(self, seen: Array, whole_animals: bool) -> Any:
        space = self.space.seeing(seen)
        if not whole_animals:
            if self.has_exact_counts:
                raise InputError(
                    "These exact counts are too large for whole animals, and continuous states cannot follow them. Use "
                    "the marginal engine."
                )
            return space
        typical = medians(space.parameters) | dict(space.columns) | {x.payload: 0.0 for x in space.transition.state}
        vitals = self._process(count_symbols(len(self.declared.classes))).vitals
        return animal_form(space, vitals, typical)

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
        n = self._recorded_counts(draws, rng) if self.recorded else np.exp(np.minimum(sampled.states[:, :, q:], 700))
        n = np.rint(n) if sampled.whole_animals else self.pinned(n)
        with np.errstate(divide="ignore"):
            ln_v = np.log(np.einsum("stj,sj->st", n, derived["reproductive_value"]))
        derived |= {"N": self.total(n), "ln_V": ln_v, "n": n}
        if self.records:
            realised = class_means(*self.contribution_weights(draws), self.years)
            derived |= empirical_tau(realised, n, derived["reproductive_value"], rng)
        return derived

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

    def _recorded_counts(self, draws: Draws, rng: np.random.Generator) -> Array:
        """The records' own counts. After the last record, unseen classes and sexes are drawn."""
        assert self.records is not None
        size, classes = count(draws), self.declared.classes
        n = np.tile(self.trajectory, (size, 1, 1))
        if not self.records.last_fates_known:
            return n
        if (census := self.data.tables.get("census")) is not None:
            final = census[census["year"] == self.years[-1]].groupby("class")["count"].mean().reindex(classes)
            if final.notna().all() and self.study.census.error is Exact:
                n[:, -1] = final
                return n
        step, into = Step(self.declared.vitals()), np.zeros((len(classes), size), dtype=np.int64)
        rates, rows = step.rates(draws), self.records.rows
        breeders = [j for j, stage in enumerate(self.declared.stages) if stage.breeds]
        for (j, mother), own in rows[rows["year"] == self.years[-2]].groupby(["stage", "breeds_as"]):
            step.move(j, np.full(size, int(own["survived"].sum())), into, rates, rng)
            young = np.floor(own["offspring"].sum() + rng.random(size)).astype(np.int64)
            step.recruit(
                breeders[-1] if mother == UNKNOWN else mother,
                rng.binomial(young, own["share"].iloc[0]),
                into,
                rates,
                rng,
            )
        n[:, -1] = into.T
        return n

    def states(self, posterior: Draws) -> Array:
        noise = posterior["environment"] * self._scales(posterior)
        with np.errstate(divide="ignore"):
            return noise if self.recorded else np.concatenate([noise, np.log(posterior["n"])], axis=2)

    def projection(self, posterior: Draws) -> AnimalProjection:
        population, series = self.population, self.population.covariate_series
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
        )

    def prior_projection(self, size: int, rng: np.random.Generator) -> AnimalProjection:
        draws = self.draw_parameters(rng, size)
        return AnimalProjection(self.declared, draws, self.first_year.draw(draws, rng), last_year=int(self.years[0]))
