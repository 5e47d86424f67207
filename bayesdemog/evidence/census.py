"""The census: counts of classes or their sums, with the error that [observation] declares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.formulas import columns_in
from bayesdemog.description.priors import POSITIVE, PROBABILITY, Parameter, Support
from bayesdemog.description.sites import parse_weights
from bayesdemog.description.stage import Product, multiply, rate_names
from bayesdemog.errors import InputError, quoted, section, whole
from bayesdemog.evidence import count_effects
from bayesdemog.evidence.count_effects import CountEffects
from bayesdemog.evidence.counting import ALL, named_share, parse_by_member, parse_errors, parse_groups, parse_scale
from bayesdemog.evidence.families import (
    CountingError,
    Detection,
    Exact,
    Lognormal,
    Poisson,
    UnequalDetection,
    YearlyDetection,
)
from bayesdemog.evidence.kind import Evidence, Groups, History, Process, Reading, long_table
from bayesdemog.evidence.terms import SIGNAL, Term, by_year
from bayesdemog.expression import ZERO, Array, Expr
from bayesdemog.findings import warning
from bayesdemog.tables import TOTAL
from bayesdemog.tables.census.counts import FORM, describe, parse_census, per_effort
from bayesdemog.tables.census.counts import Census as CensusTable
from bayesdemog.tables.census.labels import as_one_series, by_group
from bayesdemog.tables.census.values import rounding_step, unlikely_zeros, zeros_message
from bayesdemog.tables.data import Data
from bayesdemog.tables.layout.table import Form
from bayesdemog.tables.layout.vocabulary import names_an_index
from bayesdemog.tables.notes import Notes

KEYS = ("error", "sd", "detection", "counted", "sums", "exact_years", "scale", *count_effects.KEYS)
_SURELY = 1e-9  # how near a detection may come to 0 or 1


@dataclass(frozen=True)
class Census(Evidence):
    error: type[CountingError]
    errors: Mapping[str, Parameter]  # its size, by label
    groups: Groups
    exact_years: frozenset[int]
    by_class: bool  # whether simulated counts are of each class
    covariate_columns: tuple[str, ...]
    where: str  # its section of the model file
    scale: Parameter | None = None  # counts for each animal; with one, they are continuous
    share: Product = ()  # the named rates that are its detection, or else its scale
    effects: CountEffects = field(default_factory=lambda: CountEffects("", {}, {}, {}))
    by_member: Mapping[int, Parameter] = field(default_factory=dict)  # each class's own detection, or else scale
    weight_column: str | None = None  # of the sites in totals

    unit, reach, options, counts_animals = "a year's counts", 0, FORM.options, True

    @classmethod
    def declared(cls, spec: Mapping[str, Any], classes: Sequence[str]) -> Sequence[Evidence]:
        given = section(spec.get("observation"), "observation", KEYS)
        census, weights = cls._of("census", given, spec, classes, "observation", "observation_sd"), parse_weights(spec)
        return [replace(census, weight_column=weights) if isinstance(weights, str) else census]

    @classmethod
    def _of(
        cls, name: str, given: Mapping[str, Any], spec: Mapping[str, Any], classes: Sequence[str], where: str, stem: str
    ) -> Self:
        groups = parse_groups(given, classes, where)
        given, by_member = parse_by_member(given, spec, classes, where, stem)
        error, errors = parse_errors(given, list(groups), where, stem, spec["model"] == "structured")
        errors = {} if by_member and error is Detection else errors
        if (effects := CountEffects.of(name, given, where)).columns and error is Exact:
            raise InputError(
                f"{where}: exact counts have no detection or scale for {quoted(effects.columns)} to act on."
            )
        years = given.get("exact_years", [])
        exact = frozenset(whole(y, f"{where}.exact_years") for y in (years if isinstance(years, list) else [years]))
        covariates = section(spec.get("covariates"), "covariates")
        columns = tuple(str(section(keys, f"covariates.{k}").get("column", k)) for k, keys in covariates.items())
        columns += tuple(columns_in(spec.get("rates")))
        if "scale" in given and (exact or not error.takes_scale):
            raise InputError(f"{where}: exact and binomial counts are of whole animals, and take no scale.")
        named, share = named_share(given, where, spec["model"] == "structured")
        own_scale = "scale" in given and not (named or by_member)
        scale = parse_scale(stem.replace("_sd", "_scale", 1), given["scale"], where) if own_scale else None
        return cls(
            name, error, errors, groups, exact, "counted" not in given, columns, where, scale, share, effects, by_member
        )

    def centred(self, usual: float) -> Self:
        """With a default prior on the scale placed where the counts suggest."""
        if self.scale is None or not self.scale.is_default:
            return self
        return replace(self, scale=parse_scale(self.scale.name, None, self.where, usual))

    @property
    def described(self) -> dict[str, bool]:
        """The further columns of its table, and whether each holds numbers."""
        return self.effects.columns | ({self.weight_column: True} if self.weight_column else {})

    @property
    def is_scaled(self) -> bool:
        return bool(self.scale or ((self.share or self.by_member) and self.error is not Detection))

    @property
    def of_dead(self) -> bool:
        return bool(self.within_step and self.within_step[1])

    @property
    def rates(self) -> dict[str, Support]:
        return dict.fromkeys(rate_names(self.share), POSITIVE if self.is_scaled else PROBABILITY)

    @property
    def same_year_rates(self) -> list[str]:
        return list(self.rates)

    def years_using(self, data: Data, process: Process) -> dict[str, Array]:
        cells = data.tables[self.name]
        return dict.fromkeys(self.rates, np.isin(process.years, cells.loc[~self.is_exact(cells), "year"]))

    @property
    def parameters(self) -> list[Parameter]:
        return [
            *self.errors.values(),
            *([self.scale] if self.scale else []),
            *self.by_member.values(),
            *self.effects.stated,
        ]

    def parameters_for(self, data: Data) -> list[Parameter]:
        cells = data.tables.get(self.name)
        labels = () if cells is None else cells.loc[~self.is_exact(cells), "class"].unique()
        used = [self.scale, *(self.errors.get(label, self.errors.get(ALL)) for label in labels)]
        used += [self.by_member.get(j) for label in labels for j in self.groups[label]]
        effects = self.effects.parameters_for(cells, data.whole(self.name)) if cells is not None else []
        return [*(parameter for parameter in self.parameters if any(parameter is x for x in used)), *effects]

    def error_of(self, label: str) -> Parameter | None:
        if self.errors and not {label, ALL} & set(self.errors):
            raise InputError(f'{self.where}.sd has no entry for "{label}", which is counted. Add one.')
        return self.errors.get(label, self.errors.get(ALL))

    def family(self, label: str, log_animals: Expr, se_variance: Expr = ZERO) -> CountingError:
        parameter = self.error_of(label)
        return self.error.of(log_animals, parameter.symbol if parameter else ZERO, se_variance)

    @property
    def scores_logarithms(self) -> bool:
        """Whether a model of ln count can take these counts as they are."""
        return self.error in (Lognormal, Exact)

    @property
    def form(self) -> Form:
        return FORM

    def read(self, source: Mapping[str, Any], groups: Groups | None, notes: Notes) -> Reading:
        groups = groups and self.groups
        if self.is_scaled and "index" in source:
            raise InputError(f"data.{self.source}.index has nothing to settle, since {self.where} has a scale.")
        classes = [k for k in groups or () if k != TOTAL]
        census = parse_census(
            source,
            notes,
            classes,
            self.covariate_columns,
            self.name,
            self._is_index,
            self.of_dead,
            self.described,
        )
        cells = census.cells
        if census.index_reason and cells["class"].nunique() == 1 and names_an_index(cells["class"].iloc[0]):
            cells = cells.assign(**{"class": TOTAL})
        cells = as_one_series(cells) if groups is None else by_group(cells, groups, notes)
        return self._reading(self._allowing_for_effort(cells), census)

    def _allowing_for_effort(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Whole counts keep their effort, which multiplies their mean. Continuous ones are divided by it."""
        if "effort" in cells and (self.exact_years or not self.error.takes_scale):
            raise InputError(f"{self.where}: exact and binomial counts are of whole animals, and take no effort.")
        return cells if issubclass(self.error, Poisson) else per_effort(cells)

    def _reading(self, cells: pd.DataFrame, census: CensusTable) -> Reading:
        reason = None if self.is_scaled else census.index_reason
        facts = {"first_listed_year": census.first_listed_year, "index_reason": reason}
        return Reading(cells, describe(cells, census.source, reason, self._unit if self.is_scaled else ""), facts)

    @property
    def _is_index(self) -> bool:
        return self.is_scaled and bool(self.scale is None or self.scale.prior)

    @property
    def _unit(self) -> str:
        return "an index" if self._is_index else "animals times their scale" if self.is_scaled else "animals"

    def is_exact(self, cells: pd.DataFrame) -> pd.Series:
        return cells["year"].isin(self.exact_years) | (self.error is Exact)

    def terms(self, data: Data, process: Process) -> list[Term]:
        cells = data.tables[self.name]
        return self.count_terms(cells, data, process.years, process.counts, True, process.unit, process.rates)

    def scale_in(self, rates: Mapping[str, Expr]) -> Expr:
        return self.scale.symbol if self.scale else multiply(self.share if self.is_scaled else (), rates)

    def _of_member(self, j: int) -> Parameter:
        if j not in self.by_member:
            name = next(label for label, members in self.groups.items() if members == (j,) and label != TOTAL)
            raise InputError(f'{self.where}: "{name}" is counted, and has no detection or scale of its own. Add one.')
        return self.by_member[j]

    def _counted(self, label: str, counts: Sequence[Expr]) -> Expr:
        """The animals of that count, each times its class's own scale if it has one."""
        has_own = self.by_member and self.is_scaled
        return ex.total(counts[j] * (self._of_member(j).symbol if has_own else 1) for j in self.groups[label])

    def _detections(self, rates: Mapping[str, Expr], label: str, shift: Expr) -> list[Expr]:
        """Of each class in that count if they have their own, or else one for all."""
        if self.by_member:
            each = [self._of_member(j).symbol for j in self.groups[label]]
        else:
            each = [multiply(self.share, rates) if self.share else self.errors[ALL].symbol]
        each = [ex.minimum(ex.maximum(p, _SURELY), 1 - _SURELY) for p in each]
        return each if shift is ZERO else [ex.expit(ex.logit(p) + shift) for p in each]

    def count_terms(
        self,
        cells: pd.DataFrame,
        data: Data,
        years: Array,
        counts: Sequence[Expr],
        of_animals: bool,
        unit: float | None = None,
        rates: Mapping[str, Expr] | None = None,
        spare: int = 0,
    ) -> list[Term]:
        """One for each label and each survey of it within a year. Each of the `counts` has `spare` animals too many.

        They are whole animals if `unit` (see `Process`) is 1. A model whose numbers are continuous has none.
        """
        step = 0.0 if unit != 1 else rounding_step(cells["count"].to_numpy()) if self.is_scaled else 1.0
        cells = cells.assign(exact=self.is_exact(cells))
        cells = cells[~(cells["exact"] & cells.duplicated(["year", "class"]))]
        cells = cells.assign(
            survey=cells.groupby(["year", "class"]).cumcount(),
            order=cells["class"].map(list(self.groups).index),
            se_variance=self.error.se_variance(cells["count"], cells["se"]).fillna(0),
        )
        terms = []
        for key, (_, rows) in enumerate(cells.groupby(["order", "survey", "exact"])):
            label, seen = rows["class"].iloc[0], np.isin(years, rows["year"])
            observed, variances = by_year(rows, "count", years, 1), by_year(rows, "se_variance", years, 0)
            columns = {f"{self.name} count {key}": observed, f"{self.name} se {key}": variances}
            count, se_variance = map(ex.symbol, columns)
            family = Exact(SIGNAL, of_animals) if rows["exact"].iloc[0] else self.family(label, SIGNAL, se_variance)
            effort: Array | float = 1.0
            if "effort" in rows:
                assert isinstance(family, Poisson)
                effort = columns[f"{self.name} effort {key}"] = by_year(rows, "effort", years, 1)
                family = replace(family, exposure=ex.symbol(f"{self.name} effort {key}"))
            animals = self._counted(label, counts)
            signal, (shift, own) = ex.log(animals), self.effects.shift(rows, data.whole(self.name), years, key)
            shift, columns = (ZERO, columns) if isinstance(family, Exact) else (shift, columns | own)
            if isinstance(family, Detection) and (self.share or spare or self.by_member or shift is not ZERO):
                first, *others = chances = self._detections(rates or {}, label, shift)
                if others:
                    family = UnequalDetection.among(SIGNAL, [counts[j] for j in self.groups[label]], chances)
                    signal = ex.log(family.mean + family.probability)
                else:
                    signal, family = (
                        ex.log(first) + ex.log(animals + (1 - spare)),
                        YearlyDetection(SIGNAL, first, spare),
                    )
            term = Term(self.name, label, signal, family, count, columns, seen, observed, classes=self.groups[label])
            term = replace(term, effort=effort, step=step)
            if shift is not ZERO and not isinstance(family, YearlyDetection):
                term = replace(term, signal=signal + shift, classes=(), shift=shift)
            if self.is_scaled or unit not in (None, 1):
                scale = (ex.safe_log if self.share else ex.log)(self.scale_in(rates or {}))
                term = replace(term, signal=term.signal + scale - float(np.log(unit or 1)), classes=())
            terms.append(term)
        return terms

    def rough_animals(self, cells: pd.DataFrame, rates: Mapping[str, Expr]) -> pd.Series:
        """The counts, corrected for what this error typically misses. `rates` are constants."""
        detection: Any = 1.0
        if self.by_member:
            typical = {k: np.mean([self._of_member(j).median for j in self.groups[k]]) for k in cells["class"].unique()}
            detection = cells["class"].map(typical).clip(lower=0.01)
        elif self.error is Detection:
            detection = max(multiply(self.share, rates).payload, 0.01) if self.share else self.errors[ALL].median
        return per_effort(cells)["count"] / np.where(self.is_exact(cells), 1, detection)

    def idle_years(self, data: Data) -> list[str]:
        uncounted = sorted(self.exact_years - set(data.tables[self.name]["year"]))
        return [warning(f"{self.where}.exact_years lists {uncounted[0]}, which has no count.")] if uncounted else []

    def screen_whole(self, data: Data) -> list[str]:
        whole = data.tables.get(self.name)
        return [] if whole is None else self.effects.screen(whole, data.options.get(self.source, {}))

    def screen(self, data: Data, process: Process) -> list[str]:
        """A cohort can fail, but animals that stay in their class do not all vanish for a year and return."""
        for label, rows in data.tables[self.name].groupby("class"):
            members = self.groups[str(label)]
            lasting = any(set(process.population.stages[j].to) & set(members) for j in members)
            doubted = lasting and not self.of_dead and "zeros" not in data.options.get(self.name, {})
            if doubted and (years := unlikely_zeros(rows)):
                raise InputError(zeros_message(rows, years, f'the count for "{label}"'))
        return self.idle_years(data)

    def _parts(self, label: str, rates: Mapping[str, Expr], shift: Expr) -> list[tuple[Expr, Expr]]:
        """The scaled animals and the error's parameter, for each of the draws that add up to a simulated count."""
        counts = [ex.symbol(f"n {j}") for j in range(max(self.groups[label]) + 1)]
        if self.error is Detection:
            each = [counts[j] for j in self.groups[label]] if self.by_member else [self._counted(label, counts)]
            return list(zip(each, self._detections(rates, label, shift), strict=True))
        size = self.error_of(label)
        return [(self.scale_in(rates) * self._counted(label, counts) * ex.exp(shift), size.symbol if size else ZERO)]

    def simulate(self, history: History, rng: np.random.Generator) -> pd.DataFrame:
        labels = history.classes if self.by_class else [TOTAL]
        labels = labels if ALL in self.errors or not self.errors else list(self.errors)
        counts = history.within[self.within_step] if self.within_step else history.counts
        years, rates = history.years[: len(counts)], {name: ex.symbol(f"yearly {name}") for name in self.rates}
        shift, described = self.effects.simulated(history.parameters, (len(years), len(labels)), rng)
        values = history.parameters | {f"yearly {name}": history.rates[name][: len(years)] for name in self.rates}
        values |= {f"n {j}": n for j, n in enumerate(counts.T)} | {"shift": shift[:, 0]}
        parts = [self._parts(label, rates, ex.symbol("shift") if described else ZERO) for label in labels]
        columns = [[ex.evaluate(x, values) + np.zeros(len(years)) for x in part] for own in parts for part in own]
        n, size = np.transpose(columns, (1, 2, 0))
        family = self.error.of(ex.log(ex.symbol("n")), ex.symbol("size"), ZERO)
        drawn = family.draw(lambda x: ex.evaluate(x, {"n": n, "size": size}) + np.zeros(size.shape), rng)
        seen = np.add.reduceat(drawn, np.cumsum([0, *map(len, parts[:-1])]), axis=1)
        animals = np.stack([counts[:, list(self.groups[label])].sum(axis=1) for label in labels], axis=1)
        seen = np.where(np.isin(years, list(self.exact_years))[:, None], animals, seen)
        # Lognormal error cannot count an empty class.
        return long_table(
            years, labels, count=seen if self.error.whole else np.where(seen > 0, seen, np.nan), **described
        )

    def exactly(self) -> "Census":
        """Every class, without error."""
        return replace(
            self,
            error=Exact,
            errors={},
            by_class=True,
            scale=None,
            share=(),
            effects=CountEffects("", {}, {}, {}),
            by_member={},
        )

    def sentence(self, data: Data) -> str:
        index = " The counts were taken as an index, proportional to abundance." if data.index_reason else ""
        return f"The observation model was {self.error.name}.{self._effort_sentence(data)}{index}"

    def _effort_sentence(self, data: Data) -> str:
        has_effort = "effort" in data.tables.get(self.name, ())
        effort = " Each count's mean was proportional to its effort." if has_effort else ""
        what = "scale" if self.is_scaled else "detection probability"
        effort += self.effects.sentence("logit of detection" if self.error is Detection else "log mean")
        effort += f" Each class had its own {what}." if self.by_member else ""
        if self.by_member and self.error is Detection:
            effort += " A count of several classes was taken as the binomial with the same mean and variance."
        return effort + (f" Its {what} was each year's {' × '.join(map(str, self.share))}." if self.share else "")
