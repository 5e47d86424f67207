"""A named rate measured directly: as events in trials, or as estimates with standard errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.description.priors import POSITIVE, PROBABILITY, Parameter, Support
from bayesdemog.description.stage import Product, multiply, parse_product, rate_names
from bayesdemog.errors import InputError, choice, quoted, section
from bayesdemog.evidence.families import Binomial, Family, NegativeBinomial, Normal, Poisson
from bayesdemog.evidence.kind import Evidence, Groups, History, Process, Reading, dating_of_young, extent, rates_in
from bayesdemog.evidence.terms import SIGNAL, Term, by_interval, by_year, log_odds
from bayesdemog.expression import Array, Expr
from bayesdemog.findings import warning
from bayesdemog.tables.accounting.intervals import INTERVAL, intervals
from bayesdemog.tables.data import Data, match_labels, refuse_rows
from bayesdemog.tables.notes import Notes
from bayesdemog.tables.table import open_table
from bayesdemog.tables.tallies import FAILURES, OPTIONS, sample_form, tallied_rows

_BINOMIAL = "binomial"
_ERRORS = (Poisson.name, NegativeBinomial.name, _BINOMIAL, Normal.name)
_ALL = ""


@dataclass(frozen=True)
class Samples(Evidence):
    measured: Mapping[str, Product]  # by the table's label
    error: str
    sd: Parameter | None
    of_survival: bool = False
    dating: str = ""  # what its reading says of the years

    section, unit, reach, options = "samples", "a year's sample of one rate", 0, (*OPTIONS, INTERVAL, FAILURES)

    @classmethod
    def declared(cls, spec: Mapping[str, Any], classes: Sequence[str]) -> Sequence[Evidence]:
        each = [cls.parse(name, keys, classes) for name, keys in section(spec.get("samples"), "samples").items()]
        survivals = rates_in(spec, "survival")
        fecundities = rates_in(spec, "fecundity") - survivals
        return [
            replace(
                one,
                of_survival=not survivals.isdisjoint(one.rates),
                dating="" if fecundities.isdisjoint(one.rates) else dating_of_young(spec),
            )
            for one in each
        ]

    @classmethod
    def parse(cls, name: str, keys: Any, classes: Sequence[str]) -> Self:
        where = f"samples.{name}"
        given = section(keys, where, ("rate", "error", "sd"))
        if not given.get("rate") or "error" not in given:
            raise InputError(f"{where} needs the rate that it measures, and its error: one of {quoted(_ERRORS)}.")
        error, sd = choice(given["error"], _ERRORS, f"{where}.error"), None
        if error == NegativeBinomial.name:
            sd = NegativeBinomial.parse(given.get("sd"), f"{where}.sd", f"sample_sd[{name}]")[1]
        elif "sd" in given:
            raise InputError(f'{where}.sd has no meaning with error = "{error}". Remove one or the other.')
        specs = given["rate"] if isinstance(given["rate"], Mapping) else {_ALL: given["rate"]}
        measured = {label: parse_product(spec, f"{where}.rate") for label, spec in specs.items()}
        if not all(rate_names(factors) and 0 not in factors for factors in measured.values()):
            raise InputError(f"{where}.rate must name a rate, or list one among factors above 0.")
        return cls(name, measured, error, sd)

    @property
    def parameters(self) -> list[Parameter]:
        return [self.sd] if self.sd else []

    @property
    def rates(self) -> dict[str, Support]:
        support = PROBABILITY if self.error == _BINOMIAL else POSITIVE
        return {name: support for factors in self.measured.values() for name in rate_names(factors)}

    @property
    def same_year_rates(self) -> list[str]:
        return list(self.rates)

    def years_using(self, data: Data, process: Process) -> dict[str, Array]:
        rows = data.tables[self.name]
        labels = {name: [k for k, factors in self.measured.items() if name in factors] for name in self.rates}
        years = rows.get("year", pd.Series(-1, rows.index))
        return {name: np.isin(process.years, years[rows["class"].isin(own)]) for name, own in labels.items()}

    @property
    def _columns(self) -> tuple[str, str]:
        """What was observed, and what sets its precision."""
        return ("estimate", "se") if self.error == Normal.name else ("events", "trials")

    def _family(self, rate: Expr, size: Expr) -> tuple[Expr, Family]:
        """The signal, and the distribution given it."""
        if self.error == _BINOMIAL:
            return log_odds(rate), Binomial(SIGNAL, size)
        if self.error == Normal.name:
            return ex.safe_log(rate), Normal(SIGNAL, ex.square(size))
        if self.sd is None:
            return ex.safe_log(rate), Poisson(SIGNAL, size)
        return ex.safe_log(rate), NegativeBinomial(SIGNAL, size, NegativeBinomial.of(SIGNAL, self.sd.symbol, size).size)

    def read(self, source: Mapping[str, Any], groups: Groups | None, notes: Notes) -> Reading:
        value, size = self._columns
        labels = [label for label in self.measured if label != _ALL]
        table = open_table(source, self.name, sample_form(self.error, self.of_survival), labels, notes.claimed)
        table.require(*(["class"] if labels else []))
        sizes = table.whole_numbers(size) if self.error == _BINOMIAL else table.numbers(table.roles[size])
        if self.error == Normal.name:
            values = table.numbers(table.roles[value], signed=True)
            table.refuse(~(sizes > 0) & ~np.isnan(values), "this estimate needs a standard error above 0.")
        else:
            values = table.whole_numbers(value)
            table.refuse((values > 0) & (sizes == 0), "there are events but no trials. Give the number of trials.")
        if self.error == _BINOMIAL:
            table.refuse(values > sizes, "there are more events than trials, which binomial error cannot give.")
        rows = tallied_rows(table, {value: values, size: sizes, **intervals(table)})
        if not (rows[size] > 0).any():
            raise InputError(f"{table.grid.name} has no trials.")
        if _ALL not in self.measured:
            rows = match_labels(rows, list(self.measured), lacks=f"samples.{self.name}.rate has no label")
        elif rows["class"].nunique() > 1:
            notes.append(f"{table.grid.name}: {quoted(rows['class'].unique())} are pooled, as samples of one rate.")
        notes.add(table)
        rows = rows[rows[size] > 0].assign(**({"class": _ALL} if _ALL in self.measured else {}))
        words = f"{len(rows)} {self.error} samples of {', '.join(self.rates)}"
        if "year" not in rows:
            return Reading(rows, f"{table.grid.name}: {words} in a typical year.")
        return Reading(rows, extent(rows, words) + self.dating)

    def terms(self, data: Data, process: Process) -> list[Term]:
        rows, rates, terms = data.tables[self.name], process.rates, list[Term]()
        if typical := "year" not in rows:
            rows = rows.assign(year=process.years[0])
            rates = process.population.yearly_rates()
        keys = ["class", "year", *(["interval"] if "interval" in rows else [])]
        if self.error in (Poisson.name, _BINOMIAL):  # whose sums say all that the rows do
            rows = rows.groupby(keys, as_index=False)[list(self._columns)].sum().assign(place="")
        repeat = rows.groupby(keys).cumcount()
        refuse_rows(
            rows,
            repeat >= limits.SURVEYS_A_YEAR,
            f"this year has more than {limits.SURVEYS_A_YEAR} rows, the limit for {self.error} error. Add them up.",
        )
        for _, alike in rows.groupby([rows["class"], repeat]):
            factors = self.measured[alike["class"].iloc[0]]
            for over, rate, own in by_interval(alike, multiply(factors, rates)):
                columns = {f"{self.name} {c} {len(terms)}": by_year(own, c, process.years, 1) for c in self._columns}
                value, size = map(ex.symbol, columns)
                signal, family = self._family(rate, size)
                label = ("typical " if typical else "") + " × ".join(map(str, factors)) + over
                seen = np.isin(process.years, own["year"])
                terms.append(Term(self.name, label, signal, family, value, columns, seen, columns[value.payload]))
        return terms

    def screen(self, data: Data, process: Process) -> list[str]:
        rows, rates, notes = data.tables[self.name], process.population.rates, []
        for label, factors in self.measured.items():
            own = rows[rows["class"] == label]
            most = np.prod([rates[x].parameter.support.upper if isinstance(x, str) else x for x in factors])
            if self.error == Normal.name:
                message = (
                    f"the estimate {{estimate:g}} is far above {most:g}, the most that this rate can be. Per cent?"
                )
                refuse_rows(own, own["estimate"] - 3 * own["se"] > most, message)
            if own.empty:
                notes.append(warning(f'samples.{self.name}.rate has "{label}", but the table has no row of it.'))
        return notes

    def simulate(self, history: History, rng: np.random.Generator) -> pd.DataFrame | None:
        if not history.marked:
            return None
        (value, size), frames = self._columns, []
        for label, factors in self.measured.items():
            rate = ex.evaluate(multiply(factors, {name: ex.symbol(name) for name in self.rates}), history.rates)
            # An estimate is as precise as that many trials would make it.
            sizes = np.sqrt(rate.mean() / history.marked) if self.error == Normal.name else history.marked
            signal, family = self._family(ex.symbol("rate"), ex.constant(sizes))
            values = history.parameters | {SIGNAL.payload: ex.evaluate(signal, {"rate": rate})}
            drawn = family.draw(lambda x, known=values: ex.evaluate(x, known) * np.ones(len(history.years)), rng)  # type: ignore[misc]
            labels = {"class": label} if label else {}
            frames.append(pd.DataFrame({"year": history.years, **labels, size: sizes, value: drawn}))
        return pd.concat(frames, ignore_index=True)

    def sentence(self, data: Data) -> str:
        how = "estimates with standard errors" if self.error == Normal.name else "events in trials"
        which = "each year's" if "year" in data.tables[self.name] else "the typical"
        return f'"{self.name}" measured {which} {", ".join(self.rates)} as {how}, with {self.error} error.'
