"""A likelihood as yearly terms. The engines know nothing else of a data set."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from bayesdemog import expression as ex
from bayesdemog.description.priors import take
from bayesdemog.evidence.families import IMPOSSIBLE, Binomial, Family, NormalForm
from bayesdemog.expression import ZERO, Array, Expr, Values

SIGNAL = ex.symbol("signal")


@dataclass(frozen=True)
class Term:
    """At most one observation a year, whose distribution depends on the hidden state through one `signal`.

    The signal may reach into other years, with `ex.next_year` and `ex.carried_back`. Such a term spans years.
    """

    data_set: str
    label: str
    signal: Expr
    family: Family  # of SIGNAL, in which its log density must be concave
    value: Expr  # the observation, from `columns`
    columns: Mapping[str, Array]  # one value a year; harmless ones where nothing was seen
    seen: Array
    observed: Array  # `value`, as numbers
    weight: float = 1.0  # of a quasi-likelihood
    classes: tuple[int, ...] = ()  # for a count of animals: those whose sum has the logarithm `signal`
    beyond: Expr = ZERO  # the log density of whatever else that year's observation holds
    effort: Array | float = 1.0  # by year, of a count whose mean is in proportion to it
    lag: int = 0  # 1 if it is about the step before the year whose state shows it; its row is dated by that step
    step: float = 0.0  # for a count of whole animals, scaled or not: it is taken as rounded to multiples of this
    shift: Expr = ZERO  # the part of `signal` that comes of who counted, and in what conditions
    among: tuple[int, ...] = ()  # for a share of animals: the classes that they were drawn from

    @property
    def spans_years(self) -> bool:
        return ex.spans_years([self.signal])

    @property
    def normal_form(self) -> NormalForm | None:
        return self.family.normal_form(self.value)

    @property
    def likelihood(self) -> Expr:
        """The log density as a function of SIGNAL."""
        return self.weight * self.family.log_density(self.value) + self.beyond

    def log_density(self) -> Expr:
        return ex.substitute([self.likelihood], {SIGNAL.payload: self.signal})[0]

    def of_whole_animals(self, counts: Sequence[Expr]) -> Expr:
        """`log_density`, on the same scale, given the whole animals in each class."""
        if self.among:
            return self.log_density() + IMPOSSIBLE * ex.exceeds(0.5, ex.total(counts[j] for j in self.among))
        if not self._is_rounded:
            return self.widened().log_density()
        animals = ex.total(counts[j] for j in self.classes)
        family = self.family_at(ex.safe_log(animals) if self.classes else self.signal)
        return family.of_whole_animals(self.value, animals, self.step)

    @property
    def _is_rounded(self) -> bool:
        """Estimates of animals that have fractions were not, though they differ from whole animals by as much."""
        return bool(self.step) and not (self.classes and np.any(self.observed % 1))

    def widened(self) -> "Term":
        """For continuous numbers of animals: with the variance of rounding in place of the rounding."""
        return replace(self, family=self.family.widened(self.value, self.step), step=0.0) if self.step else self

    @property
    def arguments(self) -> dict[str, Expr]:
        """Those of the family."""
        return {name: x for name, x in vars(self.family).items() if isinstance(x, Expr)}

    @property
    def inputs(self) -> list[Expr]:
        """What the family depends on besides its signal, such as the states behind a yearly detection."""
        return [ex.symbol(name) for name in ex.symbols_in(self.arguments.values()) if name != SIGNAL.payload]

    def family_at(self, signal: Expr) -> Any:
        formulas = self.arguments
        replaced = ex.substitute(list(formulas.values()), {SIGNAL.payload: signal})
        return replace(self.family, **dict(zip(formulas, replaced, strict=True)))  # type: ignore[type-var]

    def replicate(self, signal: Array, parameters: Values, rng: np.random.Generator) -> Array:
        """Observations (draw × year) at those values of the signal. `parameters` are by draw, or draw × year."""
        values = {name: x[:, None] if x.ndim == 1 else x for name, x in parameters.items()} | dict(self.columns)
        values[SIGNAL.payload] = np.minimum(signal, 34)
        drawn = self.family.draw(lambda x: np.broadcast_to(ex.evaluate(x, values), signal.shape), rng)
        if self.family.whole:
            return drawn if np.any(self.observed % 1) else np.rint(drawn)
        return np.rint(drawn / self.step) * self.step if self._is_rounded else drawn

    def exact_years(self, parameters: Values) -> Array:
        """Where the observation leaves no doubt about the signal."""
        return self.seen & self.family.is_exact(lambda x: ex.evaluate(x, dict(parameters) | dict(self.columns)))

    def given(self, known: Mapping[str, Expr]) -> "Term":
        """With these formulas in place of some symbols."""
        signal, beyond = ex.substitute([self.signal, self.beyond], known)
        arguments = dict(zip(self.arguments, ex.substitute(list(self.arguments.values()), known), strict=True))
        return replace(self, signal=signal, beyond=beyond, family=replace(self.family, **arguments))  # type: ignore[type-var]

    def seeing(self, seen: Array) -> "Term":
        """With only those years observed, over as many years as `seen` has."""
        kept = slice(len(seen))
        effort = self.effort[kept] if isinstance(self.effort, np.ndarray) else self.effort
        return replace(self, seen=seen, columns=take(self.columns, kept), observed=self.observed[kept], effort=effort)


@dataclass(frozen=True, kw_only=True)
class Cohorts(Term):
    """Each year's release of marked animals: multinomial over the years until they are next found, and how.

    The binomial `family` is of how many are found again at all, and `beyond` adds when.
    """

    cells: Sequence[tuple[int, str]]  # the wait in years, and the code
    dead: str | None  # the code of those found dead
    chances: Sequence[Expr]  # of each cell, then of any longer wait, then of never
    animals: Array  # year × chance
    newly_marked: Array  # those among them; none where the table does not tell
    afterwards: Expr = ZERO  # the part of `beyond` that is about encounters after the next one

    @property
    def waits(self) -> list[str]:
        is_coded = len({code for _, code in self.cells}) > 1
        return [*(f"{wait} {code}" if is_coded else str(wait) for wait, code in self.cells), "longer", "never"]

    @property
    def log_orders(self) -> Array:
        """By year, the log of the multinomial coefficient. It depends on which animals a model puts in one row."""
        return log_orders(self.animals)

    @property
    def live_waits(self) -> list[int]:
        """For each chance, the years until the animal is seen alive; 0 if it is not."""
        return [*(0 if code == self.dead else wait for wait, code in self.cells), 0, 0]


def log_orders(animals: Array) -> Array:
    """Of the ways to deal each row's animals into its cells."""
    return gammaln(animals.sum(axis=1) + 1) - gammaln(animals + 1).sum(axis=1)


def by_year(rows: pd.DataFrame, column: str, years: Array, fill: float) -> Array:
    values = np.full(len(years), fill, dtype=float)
    values[rows["year"].to_numpy() - years[0]] = rows[column].to_numpy()
    return values


def yearly_sums(key: str, rows: pd.DataFrame, names: Sequence[str], years: Array) -> tuple[Array, dict[str, Array]]:
    """The years with trials, and columns of the events and the trials (`names`) in each."""
    sums = rows.groupby("year", as_index=False)[list(names)].sum()
    sums = sums[sums[names[1]] > 0]
    columns = {f"{key} {name}": by_year(sums, name, years, fill) for fill, name in enumerate(names)}
    return np.isin(years, sums["year"]), columns


def log_odds(probability: Expr) -> Expr:
    inside = ex.minimum(ex.maximum(probability, 1e-12), 1 - 1e-12)
    return ex.logit(probability if probability.operation == "expit" else inside)


def by_interval(rows: pd.DataFrame, probability: Expr) -> Iterator[tuple[str, Expr, pd.DataFrame]]:
    """The rows of each `interval`, with words for it and the chance of surviving it at a constant risk."""
    for _, own in rows.assign(interval=rows.get("interval", 1)).groupby("interval"):
        part = float(own["interval"].iloc[0])
        if part == 1:
            yield "", probability, own
        else:
            yield f" over {12 * part:g} months", ex.exp(part * ex.safe_log(probability)), own


def proportion_term(data_set: str, label: str, rows: pd.DataFrame, probability: Expr, years: Array) -> Term:
    """`rows` have `year`, `at_risk` and `survived`."""
    seen, columns = yearly_sums(f"{data_set} {label}", rows, ("survived", "at_risk"), years)
    survived, at_risk = map(ex.symbol, columns)
    family = Binomial(SIGNAL, at_risk)
    return Term(data_set, label, log_odds(probability), family, survived, columns, seen, columns[survived.payload])


def distinct_labels(terms: Sequence[Term]) -> list[str]:
    """A class's second survey in a year is "adult (2)"."""
    labels = [term.label for term in terms]
    return [f"{label} ({n + 1})" if (n := labels[:i].count(label)) else label for i, label in enumerate(labels)]
