"""A population that is counted, so that its numbers are hidden states."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesdemog import expression as ex
from bayesdemog.description.initial import Initial
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Z_95, Draws, take
from bayesdemog.description.transition import Transition, state_symbols
from bayesdemog.description.year import Year
from bayesdemog.engines.state_space import Chains, Ridge, StateSpace
from bayesdemog.errors import InputError
from bayesdemog.evidence.composition import Composition
from bayesdemog.evidence.families import Lognormal
from bayesdemog.evidence.kind import Groups
from bayesdemog.evidence.managed import management_of, removal_warnings
from bayesdemog.expression import ZERO, Array, Expr
from bayesdemog.inference import screening, starting_point
from bayesdemog.inference.first_year import first_year
from bayesdemog.inference.problem import NO_SCALE, Problem
from bayesdemog.inference.rough_counts import FIRM, rough_counts
from bayesdemog.inference.stable_state import growth_ridge
from bayesdemog.inference.structured_problem import StructuredProblem
from bayesdemog.tables import TOTAL

_COUNTLESS = 1e8  # stands for a population of unknown scale: so many animals have no demographic noise


def lognormal_step(year: Year, counts: Sequence[Expr]) -> Transition:
    """ln n next year, matched to the mean and the full covariance of the whole-animal step."""
    means = [ex.maximum(mean, 1e-6) for mean in year.from_counts(year.expected(year.end), counts)]
    covariance = dict(zip(year.covariance, year.from_counts(list(year.covariance.values()), counts), strict=True))
    # ln(1 + v) ≈ v / (1 + v/2) for each squared CV v; scaling rows and columns keeps the matrix positive.
    scales = [1 / ex.sqrt(ex.square(m) + covariance.get((i, i), ZERO) / 2) for i, m in enumerate(means)]
    matched = {(i, j): entry * scales[i] * scales[j] for (i, j), entry in covariance.items()}
    return Transition([ex.log(m) - matched.get((i, i), ZERO) / 2 for i, m in enumerate(means)], matched)


class CountedProblem(StructuredProblem):
    def _rough_counts(self, population: Population) -> tuple[pd.DataFrame, Groups, Array]:
        """Every count as roughly so many animals, the classes under each label, and the typical structure."""
        series, initial = self.study.counts(self.data), population.initial
        firm = initial.median is not None and np.max(initial.log_sd * 2 * Z_95) <= np.log(FIRM)  # type: ignore[operator]
        first = {int(self.years[0]): float(np.sum(initial.median))} if firm and initial.median is not None else {}
        size = max((self.data.tables[e.name]["count"].median() for e in series), default=100)
        structure = starting_point.typical_structure(population, max(size, 1))
        if series:
            rough = rough_counts(self.study, self.data, structure, first)
            cells, groups, self.study, self._warnings = rough.cells, rough.groups, rough.study, rough.warnings
            self.has_scale = rough.has_scale and not self.data.index_reason
        else:  # the classes are only compared with one another
            cells = pd.DataFrame(
                {"year": self.years[[0, -1]], "class": TOTAL, "count": 1, "animals": sum(first.values()) or 1}
            )
            groups, self.has_scale, self._warnings = {TOTAL: tuple(range(len(structure)))}, bool(first), []
        if not self.has_scale:
            self.unit = _COUNTLESS / float(cells["animals"].median())
        return cells.assign(animals=cells["animals"] * self.unit), groups, structure

    def _without_scale(self, population: Population) -> Population:
        density, surveys = population.density, self.study.counts(self.data)[1:]
        if self.data.index_reason and any(survey.scale is None for survey in surveys):
            raise InputError(
                "The census is an index, but a survey counts animals. Make that the census, and declare the index "
                "under "
                "[surveys] with scale = {}."
            )
        if population.immigration.number or self.management or (density and (density.reference or density.capacity)):
            raise InputError(
                "Removals, releases, a number of immigrants, and a reference density or capacity are in animals, but "
                "nothing fixes the scale of these counts. Add a count of animals, or a firm prior on a survey's scale."
            )
        return replace(population, initial=Initial(None, None))

    def _settled(self, population: Population) -> Population:
        series = self.study.counts(self.data)
        for each in series:
            each.check(self.data.tables[each.name])
        # A stated first state belongs to the first year listed, counted or not.
        self.years = self._years(None if population.initial.median is None else self.data.first_listed_year)
        self.management = management_of(self.data, population.classes, self.years)
        cells, groups, structure = self._rough_counts(population)
        population = population if self.has_scale else self._without_scale(population)
        self.trajectory = starting_point.rough_trajectory(structure, groups, cells, self.years)
        self.scale = "ln count" if series and series[0].error is Lognormal else "count"
        counted, totals = np.isin(self.years, cells["year"]), self.trajectory.sum(axis=1)
        self.log_size = pd.Series(np.log(np.maximum(totals, 0.5)), self.years)[counted]
        self.first_year = first_year(population, groups, cells, self.trajectory)
        self._groups = [groups[label] for label in cells["class"].unique()] if series else []
        population = starting_point.with_origin(population, self.years[counted])
        return starting_point.with_reference(population, self.trajectory, counted)

    @property
    def _counted_groups(self) -> list[list[tuple[int, ...]]]:
        compared = [[tuple(e.counted), tuple(e.others)] for e in self.evidence if isinstance(e, Composition)]
        return [self._groups, *compared]

    def screen(self) -> None:
        if self.data.options.get("census", {}).get("index") is not True:
            screening.refuse_an_index(self.data, "a life cycle needs numbers of animals")
        self.notes += self._warnings
        if not self.has_scale:
            self.notes.append(NO_SCALE)
        super().screen()
        population = self.declared
        if self.management:
            most = screening.most_animals(population, self.trajectory, self.counts)
            self.notes += removal_warnings(self.data, population.classes, self.years, most)
        elif not (population.immigration or any(evidence.section for evidence in self.evidence)):
            groups = self.study.census.groups
            self.notes += screening.growth_warnings(population, groups, self.data, self.records, self.log_size)

    def _state_space(self) -> StateSpace:
        q, size = len(self.declared.factors), len(self.declared.classes)
        counts = [ex.exp(x) for x in state_symbols(q + size)[q:]]
        space = self._environment_space(counts, self.management.columns if self.management else {})
        year = Year(size, [*self.process.vitals.events, *(self.management.events if self.management else ())])
        animals = lognormal_step(year, counts)
        covariance = space.transition.covariance | {(q + i, q + j): x for (i, j), x in animals.covariance.items()}
        return replace(
            space,
            transition=Transition([*space.transition.mean, *animals.mean], covariance),
            initial_mean=[*space.initial_mean, *self.first_year.means],
            initial_variance=[*space.initial_variance, *map(ex.constant, self.first_year.sds**2)],
            guess=np.hstack([space.guess, np.log(np.maximum(self.trajectory, 1e-3))]),
            year=year,
            initial_shared=tuple(j - size for j in self.first_year.shared),
            ridge=self._ridge(space),
            stable_logs={j - size: x for j, x in self.first_year.unseen.items()},
        )

    def _ridge(self, space: StateSpace) -> Ridge | None:
        """Classes that are each counted alone show their rates one by one."""
        if self.management or all((j,) in self._groups for j in range(len(self.declared.classes))):
            return None
        counted = sorted({j for members in self._groups for j in members} or range(len(self.declared.classes)))
        return growth_ridge(self.declared, self.trajectory, counted, ex.symbols_in(term.signal for term in space.terms))

    def doubts(self, sampled: Chains) -> tuple[str, ...]:
        """A lognormal step cannot rule out histories in which there were too few animals to remove."""
        if sampled.whole_animals or not (self.management and self.management.removed.any()):
            return ()
        some, year = slice(None, None, max(1, len(sampled.states) // 200)), self.process.vitals.year
        variances = [year.covariance.get((j, j), ZERO) for j in range(len(year.start))]
        formulas = year.from_counts([*year.expected(year.end), *variances], self.process.counts)
        moments = self.space.at(formulas, take(sampled.draws, some), sampled.states[some])
        mean, variance = np.split(np.stack(moments, axis=2), 2, axis=2)
        short = ndtr((self.management.removed - 0.5 - mean) / np.sqrt(variance + 1e-9)).mean(axis=0)
        short *= self.management.removed > 0
        if short.sum() < 0.1:
            return ()
        t, j = np.unravel_index(short.argmax(), short.shape)
        return (
            f'The removals after {self.years[t]} leave few or none of "{self.declared.classes[j]}", which only whole '
            'animals can follow. Check that number, or use engine "auto".',
        )

    @property
    def prior_notes(self) -> list[str]:
        if not self.has_scale:
            return [
                "The counts had no known scale, so the first year had a broad prior and demographic noise was omitted."
            ]
        return [self.first_year.sentence(self.declared.classes)]

    def without(self, data_set: str) -> Problem:
        rest = super().without(data_set)
        space, first = rest.space, len(self.declared.factors)
        if max(space.states_in(space.terms), default=-1) < first:  # nothing sees the numbers any more
            unseen = dict.fromkeys(range(first, first + space.log_counts), ZERO)
            rest.space = replace(
                space.keeping(range(first), unseen), year=None, initial_shared=(), ridge=None, stable_logs={}
            )
        elif rest.counts:
            rest.space = replace(space, ridge=self._ridge(space))
        return rest

    def _first_numbers(self, draws: Draws, rng: np.random.Generator) -> Array:
        return self.first_year.draw(draws, rng)

    def _numbers(self, sampled: Chains, value: Array, rng: np.random.Generator) -> Draws:
        n = np.minimum(sampled.states[:, :, len(self.declared.factors) :], 700)
        np.exp(n, out=n)  # the largest array of a fit, so it is changed in place
        if sampled.whole_animals:
            np.rint(n, out=n)
        else:
            self.pin(n)
        return self._with_totals(n, value)

    def states(self, posterior: Draws) -> Array:
        states = np.concatenate([super().states(posterior), posterior["n"]], axis=2)
        animals = states[:, :, len(self.declared.factors) :]
        with np.errstate(divide="ignore"):
            np.log(animals, out=animals)
        return states
