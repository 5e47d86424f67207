"""The census: counts of classes or their sums, with the error that [observation] declares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.description.priors import Parameter
from bayesdemog.errors import InputError, choice, names, section, whole
from bayesdemog.evidence.families import COUNTING_ERRORS, CountingError, Exact, Lognormal
from bayesdemog.evidence.kind import Evidence, Groups, History, Process, Reading, long_table
from bayesdemog.evidence.terms import SIGNAL, Term, by_year
from bayesdemog.expression import ZERO, Array, Expr
from bayesdemog.tables import TOTAL
from bayesdemog.tables.census import OPTIONS, describe, parse_census, without_double_counts
from bayesdemog.tables.census_values import unlikely_zeros, zeros_message
from bayesdemog.tables.data import Data, match_labels, refuse_rows
from bayesdemog.tables.headers import names_an_index
from bayesdemog.tables.oddities import WARNING


@dataclass(frozen=True)
class Census(Evidence):
    error: type[CountingError]
    parameter: Parameter | None
    groups: Groups
    exact_years: frozenset[int]
    by_class: bool  # whether simulated counts are of each class
    covariate_columns: tuple[str, ...]

    unit, reach, options = "a year's counts", 0, OPTIONS

    @classmethod
    def declared(cls, spec: Mapping[str, Any], classes: Sequence[str]) -> list[Self]:
        keys = ("error", "sd", "detection", "counted", "sums", "exact_years")
        given = section(spec.get("observation"), "observation", keys)
        offered = [k for k, x in COUNTING_ERRORS.items() if x.in_one_dimension or spec["model"] == "structured"]
        error = COUNTING_ERRORS[choice(given.get("error", Lognormal.name), offered, "observation.error")]
        if unused := {"sd", "detection"} & set(given) - {error.key}:
            raise InputError(
                f'observation.{unused.pop()} has no meaning with error = "{error.name}". Remove one or the other.'
            )
        error, parameter = error.parse(given.get(error.key or ""), f"observation.{error.key}")
        sums = section(given.get("sums"), "observation.sums")
        if clash := set(sums) & {*classes, TOTAL}:
            raise InputError(
                f'observation.sums: "{clash.pop()}" already names a class or the total. Choose another name.'
            )
        members = {TOTAL: given.get("counted", list(classes)), **{name: [name] for name in classes}, **sums}
        groups = {
            label: tuple(sorted(map(classes.index, names(listed, classes, f"observation (counted or sums), {label}"))))
            for label, listed in members.items()
        }
        years = given.get("exact_years", [])
        exact = frozenset(whole(y, "observation.exact_years") for y in (years if isinstance(years, list) else [years]))
        covariates = section(spec.get("covariates"), "covariates")
        columns = tuple(str(section(keys, f"covariates.{k}").get("column", k)) for k, keys in covariates.items())
        return [cls("census", error, parameter, groups, exact, "counted" not in given, columns)]

    @property
    def parameters(self) -> list[Parameter]:
        return [self.parameter] if self.parameter else []

    @property
    def symbol(self) -> Expr:
        return self.parameter.symbol if self.parameter else ZERO

    @property
    def has_no_error(self) -> bool:
        """Apart from any standard errors in the table."""
        return self.error is Exact or bool(self.error.takes_se and self.parameter and self.parameter.is_zero)

    @property
    def scores_logarithms(self) -> bool:
        """Whether a model of ln count can take these counts as they are."""
        return self.error in (Lognormal, Exact)

    def read(self, source: Mapping[str, Any], groups: Groups | None, notes: list[str]) -> Reading:
        census = parse_census(source, [k for k in groups or () if k != TOTAL], self.covariate_columns)
        notes += census.notes
        cells = census.cells
        if census.index_reason and cells["class"].nunique() == 1 and names_an_index(cells["class"].iloc[0]):
            cells = cells.assign(**{"class": TOTAL})
        cells = _one_series(cells) if groups is None else _labelled(cells, groups, notes)
        facts = {"first_listed_year": census.first_listed_year, "index_reason": census.index_reason}
        return Reading(cells, describe(cells, census.source, census.index_reason), facts)

    def _exact(self, cells: pd.DataFrame) -> pd.Series:
        return cells["year"].isin(self.exact_years) | (self.error is Exact)

    def check(self, cells: pd.DataFrame, of_animals: bool = True) -> None:
        """Refuse counts that this error cannot give, of whole animals or else in a model of ln count."""
        exact = self._exact(cells)
        on_log_scale = ~(exact | self.error.whole) if of_animals else cells["count"].notna()
        remedy = (
            'Use error = "negative-binomial" or "poisson"' if of_animals else "Use a structured model with count error"
        )
        refuse_rows(
            cells,
            on_log_scale & (cells["count"] == 0),
            'the count for "{class}" in {year} is zero, which lognormal error, or any model of ln count, cannot give. '
            + f'{remedy}, or if that year was not surveyed, leave the cell empty or set zeros = "missing".',
        )
        refuse_rows(
            cells,
            ~on_log_scale & (cells["count"] % 1 > 0),
            'the count for "{class}" in {year} is {count:g}, a fraction, but this error counts whole animals. '
            'Use error = "lognormal" for estimates and indices.',
        )
        refuse_rows(
            cells,
            cells["se"].notna() & ((not self.error.takes_se) | (exact & (cells["se"] > 0))),
            'a standard error (se) can only be used with error = "lognormal", outside exact_years. Change the error '
            "(with sd = 0 for nothing beyond se), or remove the column.",
        )
        if self.has_no_error:
            refuse_rows(
                cells,
                cells["se"].isna() & cells["se"].notna().any() & ~exact,
                "this count has no se while others do, and with sd = 0 it would be taken as exact. Give its se (0 if "
                "exact).",
            )
            exact |= cells["se"].fillna(0) == 0
        keys = ["year", "class"]
        refuse_rows(
            cells[exact],
            cells[exact].groupby(keys)["count"].transform("nunique") > 1,
            'exact counts of "{class}" in {year} differ. Keep one, or allow for counting error.',
        )
        refuse_rows(
            cells,
            cells.groupby(keys).cumcount() >= limits.SURVEYS_A_YEAR,
            f'"{{class}}" has more than {limits.SURVEYS_A_YEAR} counts in {{year}}, the limit. Are several sites '
            f"mixed?",
        )

    def terms(self, data: Data, process: Process) -> list[Term]:
        return self.count_terms(data.tables[self.name], process.years, process.counts, of_animals=True)

    def count_terms(self, cells: pd.DataFrame, years: Array, counts: Sequence[Expr], of_animals: bool) -> list[Term]:
        """One for each label and each survey of it within a year."""
        cells = cells.assign(exact=self._exact(cells))
        cells = cells[~(cells["exact"] & cells.duplicated(["year", "class"]))]
        cells = cells.assign(
            survey=cells.groupby(["year", "class"]).cumcount(),
            order=cells["class"].map(list(self.groups).index),
            se_variance=np.log1p((cells["se"] / cells["count"]) ** 2).fillna(0),
        )
        terms = []
        for key, (_, rows) in enumerate(cells.groupby(["order", "survey", "exact"])):
            label, seen = rows["class"].iloc[0], np.isin(years, rows["year"])
            observed, variances = by_year(rows, "count", years, 1), by_year(rows, "se_variance", years, 0)
            columns = {f"{self.name} count {key}": observed, f"{self.name} se {key}": variances}
            count, se_variance = map(ex.symbol, columns)
            family = (
                Exact(SIGNAL, of_animals) if rows["exact"].iloc[0] else self.error.of(SIGNAL, self.symbol, se_variance)
            )
            signal = ex.log(ex.total(counts[j] for j in self.groups[label]))
            terms.append(
                Term(self.name, label, signal, family, count, columns, seen, observed, classes=self.groups[label])
            )
        return terms

    def rough_animals(self, cells: pd.DataFrame) -> pd.Series:
        """The counts, corrected for what this error typically misses."""
        typical = ex.constant(self.parameter.median if self.parameter else 0)
        return cells["count"] / np.where(self._exact(cells), 1, self.error.of(ZERO, typical, ZERO).share_seen().payload)

    def idle_years(self, data: Data) -> list[str]:
        uncounted = sorted(self.exact_years - set(data.tables[self.name]["year"]))
        return [f"{WARNING}observation.exact_years lists {uncounted[0]}, which has no count."] if uncounted else []

    def screen(self, data: Data, process: Process) -> list[str]:
        """A cohort can fail, but animals that stay in their class do not all vanish for a year and return."""
        for label, rows in data.tables[self.name].groupby("class"):
            members = self.groups[str(label)]
            lasting = any(set(process.population.stages[j].to) & set(members) for j in members)
            if lasting and "zeros" not in data.options.get(self.name, {}) and (years := unlikely_zeros(rows)):
                raise InputError(zeros_message(rows, years, f'the count for "{label}"'))
        return self.idle_years(data)

    def simulate(self, history: History, rng: np.random.Generator) -> pd.DataFrame:
        labels = history.classes if self.by_class else [TOTAL]
        animals = np.stack([history.counts[:, list(self.groups[label])].sum(axis=1) for label in labels], axis=1)
        family, values = self.error.of(ex.log(ex.symbol("n")), self.symbol, ZERO), history.parameters | {"n": animals}
        seen = family.draw(lambda x: np.broadcast_to(ex.evaluate(x, values), animals.shape), rng)
        seen = np.where(np.isin(history.years, list(self.exact_years))[:, None], animals, seen)
        # Lognormal error cannot count an empty class.
        return long_table(history.years, labels, count=seen if family.whole else np.where(seen > 0, seen, np.nan))

    def exactly(self) -> "Census":
        """Every class, without error."""
        return replace(self, error=Exact, parameter=None, by_class=True)

    def sentence(self, data: Data) -> str:
        index = " The counts were taken as an index, proportional to abundance." * bool(data.index_reason)
        return f"The observation model was {self.error.name}.{index}"


def _one_series(cells: pd.DataFrame) -> pd.DataFrame:
    refuse_rows(
        cells,
        cells["class"] != cells["class"].iloc[0],
        'this model takes one series, but the census also has "{class}". Choose one with '
        'select = {{ class = "..." }} or columns = {{ count = "..." }}.',
    )
    return cells.assign(**{"class": TOTAL})


def _labelled(cells: pd.DataFrame, groups: Groups, notes: list[str]) -> pd.DataFrame:
    hint = (
        ' Give a class its column or label with classes = { CLASS = "..." }, leave a column out with ignore = ["..."], '
        'declare a sum in [observation.sums], or name the one count column with columns = { count = "..." }.'
    )
    cells = match_labels(cells, list(groups), hint)
    for name, members in groups.items():
        parts = [k for k, m in groups.items() if len(m) == 1 and m[0] in members and k not in (name, TOTAL)]
        if len(members) > 1 and cells["class"].isin(parts).any():
            cells = without_double_counts(cells, name, parts, notes)
    return cells
