"""A population that is counted, so that its numbers are hidden states."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesdemog import expression as ex
from bayesdemog.description.initial import Initial
from bayesdemog.description.management import REMOVALS
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Z_95, Draws, medians, take
from bayesdemog.description.seasons import Tally
from bayesdemog.description.transition import Transition, state_symbols
from bayesdemog.description.vitals import after_the_count
from bayesdemog.description.year import Year
from bayesdemog.engines.state_space import Chains, Ridge, StateSpace
from bayesdemog.errors import InputError, quoted
from bayesdemog.evidence.composition import Composition
from bayesdemog.evidence.families import Lognormal
from bayesdemog.evidence.kind import Groups, Process
from bayesdemog.evidence.managed import management_of, removal_warnings
from bayesdemog.evidence.possible_counts import refuse_impossible_counts
from bayesdemog.evidence.terms import SIGNAL, Term
from bayesdemog.expression import ZERO, Array, Expr
from bayesdemog.problem import harvest, screening, starting_point
from bayesdemog.problem.dynamics import NO_SCALE
from bayesdemog.problem.first_year import first_year, pooled_first_year
from bayesdemog.problem.rough_counts import FIRM, rough_counts
from bayesdemog.problem.stable_state import growth_ridge
from bayesdemog.problem.structured import Structured
from bayesdemog.tables import TOTAL

_COUNTLESS = 1e8  # stands for a population of unknown scale: so many animals have no demographic noise


def lognormal_step(year: Year, counts: Sequence[Expr]) -> Transition:
    """ln n next year, matched to the mean and the full covariance of the whole-animal step."""
    means = [ex.maximum(mean, 1e-6) for mean in year.from_counts(year.expected(year.end), counts)]
    covariance = dict(zip(year.covariance, year.from_counts(list(year.covariance.values()), counts), strict=True))
    # ln(1 + v) ≈ v / (1 + v/2) for each squared CV v; scaling rows and columns keeps the matrix positive.
    scales = [1 / ex.sqrt(ex.square(m) + covariance.get((i, i), ZERO) / 2) for i, m in enumerate(means)]
    matched = {(i, j): entry * scales[i] * scales[j] for (i, j), entry in covariance.items()}
    for i in range(len(year.alive), len(means)):  # a tally may repeat the classes, which would leave it no variance
        matched[i, i] = matched.get((i, i), ZERO) * (1 + 1e-6) + 1e-12
    return Transition([ex.log(m) - matched.get((i, i), ZERO) / 2 for i, m in enumerate(means)], matched)


class Counted(Structured):
    def _rough_counts(self, population: Population) -> tuple[pd.DataFrame, Groups, Array]:
        """Every count as roughly so many animals, the classes under each label, and the typical structure."""
        series, initial = self.study.counts(self.data), population.initial
        firm = initial.median is not None and np.max(initial.log_sd * 2 * Z_95) <= np.log(FIRM)  # type: ignore[operator]
        first = {int(self.years[0]): float(np.sum(initial.median))} if firm and initial.median is not None else {}
        size = max((self.data.tables[e.name]["count"].median() for e in series), default=100)
        structure = starting_point.typical_structure(population, max(size, 1))
        if series:
            rough = rough_counts(self.study, self.data, structure, first, population)
            cells, groups, self.study, self.rough = rough.cells, rough.groups, rough.study, rough
            self.has_scale = rough.has_scale and not self.data.index_reason
        else:  # the classes are only compared with one another
            cells = pd.DataFrame(
                {"year": self.years[[0, -1]], "class": TOTAL, "count": 1, "animals": sum(first.values()) or 1}
            )
            groups, self.has_scale = {TOTAL: tuple(range(len(structure)))}, bool(first)
        if not self.has_scale:
            self.unit = _COUNTLESS / float(cells["animals"].median())
        return cells.assign(animals=cells["animals"] * self.unit), groups, structure

    def _without_scale(self, population: Population) -> Population:
        density, surveys = population.density, self.study.counts(self.data)[1:]
        if self.data.index_reason and any(not survey.is_scaled for survey in surveys):
            raise InputError(
                "The census is an index, but a survey counts animals. Make that the census, and declare the index "
                "under "
                "[surveys] with scale = {}."
            )
        if population.immigration.number or self.management or (density and density.is_in_animals):
            raise InputError(
                "Removals, releases, a number of immigrants, number() and a reference density or capacity are in "
                "animals, but nothing fixes the scale of these counts. Add a count of animals, or a firm prior on a "
                "survey's scale."
            )
        if self.study.pooled_start:
            raise InputError("sites.pooled: first numbers are in animals, but nothing fixes the scale of these counts.")
        return replace(population, initial=Initial(None, None))

    def _settled(self, population: Population) -> Population:
        series = self.study.counts(self.data)
        for each in series:
            refuse_impossible_counts(each, self.data.tables[each.name])
        # A stated first state belongs to the first year listed, counted or not.
        self.years = self._years(None if population.initial.median is None else self.data.first_listed_year)
        population = self._with_inputs(population)
        self.management = management_of(self.data, population.classes, self.years)
        cells, groups, structure = self._rough_counts(population)
        population = population if self.has_scale else self._without_scale(population)
        self.trajectory = starting_point.rough_trajectory(structure, groups, cells, self.years)
        self.scale = "ln count" if series and series[0].error is Lognormal else "count"
        counted, totals = np.isin(self.years, cells["year"]), self.trajectory.sum(axis=1)
        self.log_size = pd.Series(np.log(np.maximum(totals, 0.5)), self.years)[counted]
        self._only_the_dead = bool(series) and all(each.of_dead for each in series)
        if self._only_the_dead:  # who show no trend
            self.log_size = self.log_size[:1]
        self._groups = [groups[label] for label in cells["class"].unique()] if series else []
        population = starting_point.with_origin(population, self.years[counted])
        population = starting_point.with_reference(population, self.trajectory, counted)
        if start := self.pooled_start:
            self.first_year = pooled_first_year(population, start, self.trajectory)
        else:
            self.first_year = first_year(population, groups, cells, self.trajectory)
        return population

    @property
    def _counted_groups(self) -> list[list[tuple[int, ...]]]:
        compared = [[tuple(e.counted), tuple(e.others)] for e in self.evidence if isinstance(e, Composition)]
        return [self._groups, *compared]

    def screen(self) -> None:
        if self.data.options.get("census", {}).get("index") is not True:
            screening.refuse_an_index(self.data, "a life cycle needs numbers of animals")
        if not self.has_scale:
            self.notes.append(NO_SCALE)
        super().screen()
        population = self.declared
        self.notes += harvest.unanchored_warnings(population, self.evidence, self.space)
        if self.management and not self._only_the_dead:
            most = screening.most_animals(population, self.trajectory, self.counts, self.management)
            self.notes += removal_warnings(self.data, population.classes, self.years, most)
        elif not (self.management or population.immigration or any(evidence.section for evidence in self.evidence)):
            groups = self.study.census.groups
            self.notes += screening.growth_warnings(population, groups, self.data, self.records, self.log_size)

    @property
    def first_class(self) -> int:
        """Its place in the state."""
        return len(self.declared.factors) + len(self.remembered)

    def _rates_seen_later(self) -> set[str]:
        """Those behind the detection or scale of a survey within the step."""
        population = self.declared
        names = population.behind(name for e in self.evidence if e.within_step for name in e.rates)
        if population.density and (crowded := sorted(names.intersection(population.density.rates))):
            raise InputError(
                f"The detection or scale of a survey within the year cannot depend on density, as {quoted(crowded)} "
                "does. Give that survey a rate of its own."
            )
        return names & set(population.rates)

    def _looking_back(self, process: Process, columns: dict[str, Array], tallied: Sequence[Expr]) -> Process:
        """With what the state carries of the step before. Adds to `columns`."""
        rates = {name: process.rates[name] for name in sorted(self._rates_seen_later())}
        state, earlier = state_symbols(self.first_class), {}
        for name in (name for name in ex.symbols_in(rates.values()) if name in columns):
            columns[f"earlier {name}"], earlier[name] = np.roll(columns[name], 1), ex.symbol(f"earlier {name}")
        earlier |= {
            state[i].payload: x for i, x in zip(self.remembered, state[len(self.declared.factors) :], strict=True)
        }
        places = {key: len(process.counts) + k for k, key in enumerate(self._tally_labels)}
        rates = dict(zip(rates, ex.substitute(list(rates.values()), earlier), strict=True))
        return replace(process, tallies=places, tallied=tallied, earlier_rates=rates)

    @property
    def _tally_labels(self) -> dict[tuple[str, Tally], str]:
        labelled = [(e.name, label, tally) for e in self.evidence for label, tally in e.tallies(self.data).items()]
        return {(name, tally): f"{name}: {label}" for name, label, tally in labelled}

    def _state_space(self) -> StateSpace:
        population, management, later = self.declared, self.management, self._rates_seen_later()
        self.remembered = [i for i, factor in enumerate(population.factors) if not later.isdisjoint(factor.weights)]
        q, size, tallies = self.first_class, len(population.classes), [tally for _, tally in self._tally_labels]
        counts = [ex.exp(x) for x in state_symbols(q + size + len(tallies))[q:]]
        changes = management.changes(population.life_cycle.seasons) if management else []
        process, columns = self._process(counts[:size], after_the_count(counts[:size], changes))
        columns |= management.columns if management else {}
        self.process = self._looking_back(process, columns, counts[size:])
        space = self._factor_space(columns)
        year = process.vitals.year_with(changes, tallies, management.events if management else ())
        animals, nothing = lognormal_step(year, counts), [ZERO] * len(tallies)
        covariance = space.transition.covariance | {(q + i, q + j): x for (i, j), x in animals.covariance.items()}
        least = 1.2 * management.removed + 1e-3 if management and REMOVALS in management.after else 1e-3
        guess = np.log(np.maximum(self.trajectory, least))
        space = replace(
            space,
            transition=Transition([*space.transition.mean, *animals.mean], covariance),
            initial_mean=[*space.initial_mean, *self.first_year.means, *nothing],
            initial_variance=[*space.initial_variance, *map(ex.square, self.first_year.sds), *nothing],
            guess=np.hstack([space.guess, guess, np.zeros((len(guess), len(tallies)))]),
            year=year,
            initial_shared=tuple(j - len(counts) for j in self.first_year.shared),
            shared_variance=ex.square(self.first_year.shared_sd),
            ridge=self._ridge(space),
            stable_logs={j - len(counts): x for j, x in self.first_year.unseen.items()},
        )
        for i, x in enumerate(space.at(animals.mean[size:], medians(space.parameters), space.guess[None]), q + size):
            space.guess[1:, i] = np.nan_to_num(x[0, :-1])
        return space

    def _as_shown(self) -> StateSpace:
        """A tally shows the rates that made it, and the counts' ups and downs show those that follow a column."""
        space, population = self.space, self.declared
        steps = list(zip(space.transition.state, space.transition.mean, strict=True))[self.first_class :]
        made = {x.payload: mean for x, mean in steps[len(population.classes) :]}
        terms = [term.given(made) for term in space.terms]
        if population.dynamic_inputs and self._groups:
            growth = ex.log(ex.total(ex.exp(mean) for _, mean in steps[: len(population.classes)]))
            usual = ex.substitute([growth], {name: float(x.mean()) for name, x in space.columns.items()})[0]
            seen = self.years < self.years[-1]
            terms.append(Term("", "growth", growth - usual, Lognormal(SIGNAL, ex.ONE), ZERO, {}, seen, self.years))
        # A set number of immigrants keeps the classes off their stable shares, so each step shows its own rates.
        for members in self._groups if population.immigration.number else ():
            expected, seen = ex.log(ex.total(ex.exp(steps[j][1]) for j in members)), self.years < self.years[-1]
            terms.append(Term("", "step", expected, Lognormal(SIGNAL, ex.ONE), ZERO, {}, seen, self.years))
        return replace(space, terms=terms)

    @property
    def coords(self) -> dict[str, list[Any]]:
        return super().coords | {"step": self.years[:-1].tolist(), "survey": list(self._tally_labels.values())}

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
        some = slice(None, None, max(1, len(sampled.states) // 200))
        year, removed = self.space.year, self.management.removed
        assert year is not None
        formulas = [*year.expected(year.left), *map(year.variance_of, year.left)]
        formulas = year.from_counts(formulas, [*self.process.counts, *self.process.tallied])
        moments = self.space.at(formulas, take(sampled.draws, some), sampled.states[some])
        left, variance = np.split(np.stack(moments, axis=2), 2, axis=2)
        short = np.zeros(removed.shape)
        short[:, removed.any(axis=0)] = ndtr((-0.5 - left) / np.sqrt(np.maximum(variance, 0) + 1e-9)).mean(axis=0)
        short *= removed > 0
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
        if start := self.pooled_start:
            return [
                start.sentence
                + " Each class was lognormal (log-scale sd 0.5) around its stable share." * bool(self.first_year.shared)
            ]
        return [self.first_year.sentence(self.declared.classes)]

    def formulas_of_states(self) -> dict[str, list[Expr]]:
        return super().formulas_of_states() | {"n": list(self.process.counts)}

    def without(self, data_set: str) -> Self:
        rest = super().without(data_set)
        space, first = rest.space, self.first_class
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
        size, spare = len(self.declared.classes), [tally.spare for tally in self._tallies()]
        animals = np.minimum(sampled.states[:, :, self.first_class :], 700)
        np.exp(animals, out=animals)  # the largest array of a fit, so it is changed in place
        n = animals[:, :, :size]
        if sampled.whole_animals:
            np.rint(animals, out=animals)
        else:
            self.pin(n)
        return self._with_totals(n, value) | ({"surveyed": animals[:, 1:, size:] - spare} if spare else {})

    def states(self, posterior: Draws) -> Array:
        parts = [super().states(posterior), posterior["n"]]
        if spare := [tally.spare for tally in self._tallies()]:
            parts.append(np.pad(posterior["surveyed"] + spare, ((0, 0), (1, 0), (0, 0)), constant_values=1))
        states = np.concatenate(parts, axis=2)
        animals = states[:, :, self.first_class :]
        with np.errstate(divide="ignore"):
            np.log(animals, out=animals)
        return states
