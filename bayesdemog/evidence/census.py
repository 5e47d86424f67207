"""The census: counts of classes or their sums, with the error that [observation] declares."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.description.formulas import columns_in
from bayesdemog.description.priors import POSITIVE, PROBABILITY, Parameter, Support, is_by_name, parse_parameter
from bayesdemog.description.sites import parse_weights
from bayesdemog.description.stage import Product, multiply, parse_product, rate_names
from bayesdemog.errors import InputError, choice, names, quoted, section, whole
from bayesdemog.evidence import count_effects
from bayesdemog.evidence.count_effects import CountEffects
from bayesdemog.evidence.families import (
    COUNTING_ERRORS,
    CountingError,
    Detection,
    Exact,
    Lognormal,
    Poisson,
    YearlyDetection,
)
from bayesdemog.evidence.kind import Evidence, Groups, History, Process, Reading, long_table
from bayesdemog.evidence.terms import SIGNAL, Term, by_year
from bayesdemog.expression import ZERO, Array, Expr
from bayesdemog.findings import warning
from bayesdemog.tables import TOTAL
from bayesdemog.tables.census.counts import FORM, describe, parse_census, per_effort, without_double_counts
from bayesdemog.tables.census.counts import Census as CensusTable
from bayesdemog.tables.census.values import rounding_step, unlikely_zeros, zeros_message
from bayesdemog.tables.data import Data, match_labels, refuse_rows
from bayesdemog.tables.layout.table import Form
from bayesdemog.tables.layout.vocabulary import names_an_index
from bayesdemog.tables.notes import Notes

ALL = ""  # the key of an error that holds for every label
KEYS = ("error", "sd", "detection", "counted", "sums", "exact_years", "scale", *count_effects.KEYS)
_SCALE_SPREAD = 2  # of the default prior, on the log scale, around the ratio that the counts suggest
_BY_MEMBER = {"detection": {"dist": "Uniform"}, "scale": {"dist": "LogNormal", "mu": 0, "sigma": 1}}
_SURELY = 1e-9  # how near a detection may come to 0 or 1


def _scale(name: str, spec: Any, where: str, usual: float = 1.0) -> Parameter:
    default = {"dist": "LogNormal", "mu": math.log(usual), "sigma": _SCALE_SPREAD}
    scale = parse_parameter(name, spec, POSITIVE, f"{where}.scale", default)
    if scale.is_zero:
        raise InputError(f"{where}.scale must be above 0.")
    return scale


def _named_share(given: Mapping[str, Any], where: str, structured: bool) -> tuple[str | None, Product]:
    """Which of `detection` and `scale` names a rate, if either does, and its factors."""
    for key in ("detection", "scale"):
        spec = given.get(key)
        if isinstance(spec, str | list) or (isinstance(spec, Mapping) and "formula" in spec):
            factors = parse_product(spec, f"{where}.{key}", 1 if key == "detection" else math.inf)
            if not rate_names(factors) or 0 in factors:
                raise InputError(f"{where}.{key} must be a quantity, name a rate, or list one among factors above 0.")
            if not structured:
                raise InputError(f"{where}.{key} names a rate, which needs a structured model. Give a number or prior.")
            return key, factors
    return None, ()


def _errors(
    given: Mapping[str, Any], labels: Sequence[str], where: str, stem: str, structured: bool
) -> tuple[type[CountingError], dict[str, Parameter]]:
    """`stem` names the sd, with a place for its label."""
    offered = [name for name, family in COUNTING_ERRORS.items() if family.in_one_dimension or structured]
    error = COUNTING_ERRORS[choice(given.get("error", Lognormal.name), offered, f"{where}.error")]
    if unused := {"sd", "detection"} & set(given) - {error.key}:
        key = min(unused)
        other = ", or give it as scale, which multiplies the mean" if key == "detection" and error.takes_scale else ""
        raise InputError(f'{where}.{key} has no meaning with error = "{error.name}". Remove one or the other{other}.')
    spec = given.get(error.key or "")
    if _named_share(given, where, structured)[0] == "detection":
        return error, {}
    if error.key == "sd" and is_by_name(spec, labels):
        name = stem.replace("]", ":{}]") if "[" in stem else stem + "[{}]"
        parsed = {k: error.parse(x, f"{where}.sd.{k}", name.replace("{}", k))[1] for k, x in spec.items()}
        return error, {label: parameter for label, parameter in parsed.items() if parameter}
    error, parameter = error.parse(spec, f"{where}.{error.key}", stem)
    return error, {ALL: parameter} if parameter else {}


def _by_member(
    given: Mapping[str, Any], spec: Mapping[str, Any], classes: Sequence[str], where: str, stem: str
) -> tuple[Mapping[str, Any], dict[int, Parameter]]:
    """A detection or scale that is a table by class, and the section with a number in its place."""
    for key, support in (("detection", PROBABILITY), ("scale", POSITIVE)):
        if is_by_name(table := given.get(key), classes):
            if spec["model"] != "structured":
                raise InputError(f"{where}.{key} by class needs a structured model.")
            name = stem.replace("_sd", f"_{key}", 1)
            name, usual = name.replace("]", ":{}]") if "[" in name else name + "[{}]", _BY_MEMBER[key]
            own = {
                classes.index(k): parse_parameter(name.replace("{}", k), x, support, f"{where}.{key}.{k}", usual)
                for k, x in table.items()
            }
            return {**given, key: 0.5 if key == "detection" else 1.0}, own
    return given, {}


def _groups(given: Mapping[str, Any], classes: Sequence[str], where: str) -> Groups:
    sums = section(given.get("sums"), f"{where}.sums")
    if clash := set(sums) & {*classes, TOTAL}:
        raise InputError(f'{where}.sums: "{clash.pop()}" already names a class or the total. Choose another name.')
    members = {TOTAL: given.get("counted", list(classes)), **{name: [name] for name in classes}, **sums}
    return {
        label: tuple(sorted(map(classes.index, names(listed, classes, f"{where} (counted or sums), {label}"))))
        for label, listed in members.items()
    }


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
        groups = _groups(given, classes, where)
        given, by_member = _by_member(given, spec, classes, where, stem)
        error, errors = _errors(given, list(groups), where, stem, spec["model"] == "structured")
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
        named, share = _named_share(given, where, spec["model"] == "structured")
        own_scale = "scale" in given and not (named or by_member)
        scale = _scale(stem.replace("_sd", "_scale", 1), given["scale"], where) if own_scale else None
        return cls(
            name, error, errors, groups, exact, "counted" not in given, columns, where, scale, share, effects, by_member
        )

    def centred(self, usual: float) -> Self:
        """With a default prior on the scale placed where the counts suggest."""
        if self.scale is None or not self.scale.is_default:
            return self
        return replace(self, scale=_scale(self.scale.name, None, self.where, usual))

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
        return dict.fromkeys(self.rates, np.isin(process.years, cells.loc[~self._exact(cells), "year"]))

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
        labels = () if cells is None else cells.loc[~self._exact(cells), "class"].unique()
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

    def _has_no_error(self, label: str) -> bool:
        """Apart from any standard errors in the table."""
        parameter = self.error_of(label)
        return self.error is Exact or bool(self.error.takes_se and parameter and parameter.is_zero)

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
        cells = _one_series(cells) if groups is None else _labelled(cells, groups, notes)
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

    def _exact(self, cells: pd.DataFrame) -> pd.Series:
        return cells["year"].isin(self.exact_years) | (self.error is Exact)

    def check(self, cells: pd.DataFrame, of_animals: bool = True) -> None:
        """Refuse counts that this error cannot give, of whole animals or else in a model of ln count."""
        exact = self._exact(cells)
        on_log_scale = ~exact & self.scores_logarithms if of_animals else cells["count"].notna()
        counting = f'Set error = "negative-binomial" or "poisson" in [{self.where}]'
        remedy = counting if of_animals or cells["class"].nunique() == 1 else f"{counting} of a structured model"
        refuse_rows(
            cells,
            on_log_scale & (cells["count"] == 0),
            'the count for "{class}" in {year} is zero, which lognormal error, or any model of ln count, cannot give. '
            + f'{remedy}, or if that year was not surveyed, leave the cell empty or set zeros = "missing".',
        )
        refuse_rows(
            cells,
            ~on_log_scale & (exact | self.error.whole) & (cells["count"] % 1 > 0),
            'the count for "{class}" in {year} is {count:g}, a fraction, but this error counts whole animals. '
            'Use error = "lognormal" for estimates and indices.',
        )
        refuse_rows(
            cells,
            cells["se"].notna() & ((not self.error.takes_se) | (exact & (cells["se"] > 0))),
            'a standard error (se) can only be used with "lognormal" or "normal" error, outside exact_years. Change it '
            "(with sd = 0 for nothing beyond se), or remove the column.",
        )
        errorless = cells["class"].map(self._has_no_error).astype(bool)
        refuse_rows(
            cells,
            errorless & cells["se"].isna() & cells["se"].notna().any() & ~exact,
            "this count has no se while others do, and with sd = 0 it would be taken as exact. Give its se (0 if "
            "exact).",
        )
        errorless &= cells["se"].fillna(0) == 0
        refuse_rows(
            cells,
            errorless & ~exact & (not self.scores_logarithms or self.is_scaled),
            'with sd = 0 this count has no error at all. Give an sd, or for counts of animals, error = "exact".',
        )
        exact |= errorless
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
        cells = data.tables[self.name]
        return self.count_terms(cells, data, process.years, process.counts, True, process.unit, process.rates)

    def scale_in(self, rates: Mapping[str, Expr]) -> Expr:
        return self.scale.symbol if self.scale else multiply(self.share if self.is_scaled else (), rates)

    def _of_member(self, j: int) -> Parameter:
        if j not in self.by_member:
            name = next(label for label, members in self.groups.items() if members == (j,) and label != TOTAL)
            raise InputError(f'{self.where}: "{name}" is counted, and has no detection or scale of its own. Add one.')
        return self.by_member[j]

    def _detection_in(self, rates: Mapping[str, Expr], label: str) -> Expr:
        if self.by_member and len(self.groups[label]) > 1:
            raise InputError(
                f'{self.where}.detection by class is not built for the sum "{label}", which is then not binomial. Give '
                'those rates as scale, with error = "poisson" or "negative-binomial".'
            )
        if self.by_member:
            return self._of_member(self.groups[label][0]).symbol
        return multiply(self.share, rates) if self.share else self.errors[ALL].symbol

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
        cells = cells.assign(exact=self._exact(cells))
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
            animals = ex.total(counts[j] for j in self.groups[label])
            signal, (shift, own) = ex.log(animals), self.effects.shift(rows, data.whole(self.name), years, key)
            shift, columns = (ZERO, columns) if isinstance(family, Exact) else (shift, columns | own)
            if self.by_member and self.is_scaled:
                signal = ex.log(ex.total(self._of_member(j).symbol * counts[j] for j in self.groups[label]))
            if isinstance(family, Detection) and (self.share or spare or self.by_member or shift is not ZERO):
                detection = ex.minimum(ex.maximum(self._detection_in(rates or {}, label), _SURELY), 1 - _SURELY)
                detection = detection if shift is ZERO else ex.expit(ex.logit(detection) + shift)
                signal, family = (
                    ex.log(detection) + ex.log(animals + (1 - spare)),
                    YearlyDetection(SIGNAL, detection, spare),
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
        return per_effort(cells)["count"] / np.where(self._exact(cells), 1, detection)

    def idle_years(self, data: Data) -> list[str]:
        uncounted = sorted(self.exact_years - set(data.tables[self.name]["year"]))
        return [warning(f"{self.where}.exact_years lists {uncounted[0]}, which has no count.")] if uncounted else []

    def screen_whole(self, data: Data) -> list[str]:
        return self.effects.screen(data.tables[self.name]) if self.name in data.tables else []

    def screen(self, data: Data, process: Process) -> list[str]:
        """A cohort can fail, but animals that stay in their class do not all vanish for a year and return."""
        for label, rows in data.tables[self.name].groupby("class"):
            members = self.groups[str(label)]
            lasting = any(set(process.population.stages[j].to) & set(members) for j in members)
            doubted = lasting and not self.of_dead and "zeros" not in data.options.get(self.name, {})
            if doubted and (years := unlikely_zeros(rows)):
                raise InputError(zeros_message(rows, years, f'the count for "{label}"'))
        return self.idle_years(data)

    def simulate(self, history: History, rng: np.random.Generator) -> pd.DataFrame:
        labels = history.classes if self.by_class else [TOTAL]
        labels = labels if ALL in self.errors or not self.errors else list(self.errors)
        counts = history.within[self.within_step] if self.within_step else history.counts
        animals, years = (
            np.stack([counts[:, list(self.groups[label])].sum(axis=1) for label in labels], axis=1),
            history.years[: len(counts)],
        )
        sizes = [history.parameters[p.name][0] if (p := self.error_of(label)) else 0 for label in labels]
        rates = {name: ex.symbol(f"yearly {name}") for name in self.rates}
        shift, described = self.effects.simulated(history.parameters, animals.shape, rng)
        values = history.parameters | {"n": animals, "size": np.array(sizes), "shift": shift}
        if self.by_member:
            each = [{j: history.parameters[self._of_member(j).name][0] for j in self.groups[x]} for x in labels]
            seen = np.stack([counts[:, list(own)] @ list(own.values()) for own in each], axis=1)
            values |= {"size": seen / np.maximum(animals, 1)} if self.error is Detection else {"n": seen}
        size, expected = ex.symbol("size"), ex.log(self.scale_in(rates) * ex.symbol("n"))
        if self.error is Detection:
            size = size if self.by_member else self._detection_in(rates, TOTAL)
            size = ex.expit(ex.logit(size) + ex.symbol("shift")) if described else size
        family = self.error.of(
            expected + ex.symbol("shift") if described and self.error is not Detection else expected, size, ZERO
        )
        values |= {f"yearly {name}": history.rates[name][: len(years), None] for name in self.rates}
        seen = family.draw(lambda x: np.broadcast_to(ex.evaluate(x, values), animals.shape), rng)
        seen = np.where(np.isin(years, list(self.exact_years))[:, None], animals, seen)
        # Lognormal error cannot count an empty class.
        return long_table(years, labels, count=seen if family.whole else np.where(seen > 0, seen, np.nan), **described)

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
        return effort + (f" Its {what} was each year's {' × '.join(map(str, self.share))}." if self.share else "")


def _one_series(cells: pd.DataFrame) -> pd.DataFrame:
    refuse_rows(
        cells,
        cells["class"] != cells["class"].iloc[0],
        'this model takes one series, but the census also has "{class}". Choose one with '
        'select = {{ class = "..." }} or columns = {{ count = "..." }}. If they are sites, fit them together with '
        '[sites] by = "columns" (or the column that names them); `bayesdemog batch` fits each of a long table alone.',
    )
    return cells.assign(**{"class": TOTAL})


def _labelled(cells: pd.DataFrame, groups: Groups, notes: list[str]) -> pd.DataFrame:
    hint = (
        ' Give a class its column or label with classes = { CLASS = "..." }, leave a column out with ignore = ["..."], '
        'declare a sum in [observation.sums], or name the one count column with columns = { count = "..." }. '
        'If each column is a site, fit them together with [sites] by = "columns"; `bayesdemog batch` fits each of a '
        "long table alone."
    )
    cells = match_labels(cells, list(groups), hint)
    for name, members in groups.items():
        parts = [k for k, m in groups.items() if len(m) == 1 and m[0] in members and k not in (name, TOTAL)]
        if len(members) > 1 and cells["class"].isin(parts).any():
            cells = without_double_counts(cells, name, parts, notes)
    return cells
