"""Records of every animal: the numbers are known, and only the environment is hidden."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.initial import Initial
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws, count
from bayesdemog.engines.state_space import Chains, StateSpace
from bayesdemog.errors import InputError
from bayesdemog.evidence.families import Exact
from bayesdemog.evidence.kind import Evidence, long_table
from bayesdemog.evidence.record_classes import UNKNOWN
from bayesdemog.evidence.records import Records
from bayesdemog.evidence.registry import COVARIATES, MANAGEMENT
from bayesdemog.expression import Array
from bayesdemog.problem import starting_point
from bayesdemog.problem.counted import Counted
from bayesdemog.problem.dynamics import year_range
from bayesdemog.problem.first_year import FirstYear
from bayesdemog.problem.structured import Structured
from bayesdemog.simulation.step import Step


class Recorded(Structured):
    recorded, scale = True, "records"
    records: Records

    @property
    def evidence(self) -> list[Evidence]:
        given = [e for e in self.study.given(self.data) if e is not self.study.census]
        return sorted(given, key=lambda e: e.name == "individuals")

    def _settled(self, population: Population) -> Population:
        if population.immigration or set(MANAGEMENT) & set(self.data.tables) or self.study.counts(self.data)[1:]:
            raise InputError(
                "Records of the whole population leave no room for immigration, removals, releases or surveys. Set "
                "whole_population = false for them, and give a census."
            )
        own = year_range([self.records.rows], None)
        self.years = np.arange(own[0], own[-1] + 1 + self.records.last_fates_known)
        for evidence in self.evidence[:-1]:
            years = self.data.tables[evidence.name].get("year", pd.Series(dtype=int))
            if not years.between(self.years[0], self.years[-1] - evidence.reach).all():
                raise InputError(
                    "Beside records of the whole population, the other tables must keep to the records' years."
                )
        self.trajectory = self.records.counts(self.years)
        counted, totals = self.trajectory.any(axis=1), self.trajectory.sum(axis=1)
        if self.study.pooled_start:
            raise InputError("sites.pooled: records of whole populations leave no doubt about the first numbers.")
        self.first_year = FirstYear.stated(Initial(self.trajectory[0], 0 * self.trajectory[0]))
        self.log_size = pd.Series(np.log(np.maximum(totals, 0.5)), self.years)[counted]
        population = starting_point.with_origin(population, self.years[counted])
        return starting_point.with_reference(population, self.trajectory, counted)

    def _sees_last_rates(self, population: Population) -> bool:
        return not self.records.last_fates_known or super()._sees_last_rates(population)

    def _state_space(self) -> StateSpace:
        known = {f"recorded {j}": x for j, x in enumerate(np.log(np.maximum(self.trajectory, 1e-3)).T)}
        return self._environment_space([ex.exp(ex.symbol(name)) for name in known], known)

    @property
    def _counted_groups(self) -> list[list[tuple[int, ...]]]:
        return [[(j,) for j in range(len(self.declared.classes))]]

    @property
    def prior_notes(self) -> list[str]:
        return [self.first_year.sentence(self.declared.classes)]

    def with_hidden_numbers(self) -> Counted:
        """An exact census of each class."""
        years = self.log_size.index.to_numpy()
        census = long_table(years, self.declared.classes, count=self.records.counts(years))
        tables = {name: table for name, table in self.data.tables.items() if name == COVARIATES}
        tables["census"] = census.assign(se=np.nan, place="the records")
        study = replace(self.study, evidence={"census": self.study.census.exactly()})
        return Counted(self.declared, study, replace(self.data, tables=tables), None)

    def _first_numbers(self, draws: Draws, rng: np.random.Generator) -> Array:
        return self.first_year.draw(draws, rng)

    def _numbers(self, sampled: Chains, value: Array, rng: np.random.Generator) -> Draws:
        return self._with_totals(self._recorded_counts(sampled.draws, rng), value)

    def _recorded_counts(self, draws: Draws, rng: np.random.Generator) -> Array:
        """The records' own counts. After the last record, unseen classes and sexes are drawn."""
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
