"""What recaptures and recoveries share: their keys, their table, and a likelihood by year of release."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import gammaln

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.description.priors import PROBABILITY, Support
from bayesdemog.description.stage import Product, multiply, parse_product, rate_names
from bayesdemog.description.vitals import Vitals
from bayesdemog.errors import InputError, choice, quoted, section, whole
from bayesdemog.evidence.families import Binomial
from bayesdemog.evidence.fates import Fates, State
from bayesdemog.evidence.kind import Evidence, Groups, History, Process, Reading, extent
from bayesdemog.evidence.terms import SIGNAL, Cohorts, log_odds
from bayesdemog.expression import ZERO, Array, Expr
from bayesdemog.tables.data import Data, match_labels, refuse_rows
from bayesdemog.tables.layout.table import Form
from bayesdemog.tables.marked.encounters import FORM, read_encounters, releases
from bayesdemog.tables.notes import Notes
from bayesdemog.tables.oddities import WARNING

OFFSPRING, YOUNG = "offspring", -1  # marked before their first census: the word, and the state
_ALL = ""


@dataclass(frozen=True)
class Marked(Evidence):
    classes: Sequence[str]
    marked_as: Mapping[str, int]  # the state of each label
    offspring_survival: Product
    found: Mapping[int, Product]  # by state
    no_effort: frozenset[int]

    key: ClassVar[str]  # of `found` in the model file
    of_dead: ClassVar[bool]
    unit, reach, options = "the animals of one kind released in a year", 0, FORM.options

    @classmethod
    def parse(cls, name: str, keys: Any, classes: Sequence[str]) -> Self:
        where = f"{cls.section}.{name}"
        given = section(keys, where, ("marked_as", "offspring_survival", cls.key, "no_effort"))
        if absent := [key for key in ("marked_as", cls.key) if given.get(key, {}) == {}]:
            raise InputError(f"{where} needs {absent[0]}; see the manual's page on marked animals.")
        states = {OFFSPRING: YOUNG} | {label: j for j, label in enumerate(classes)}
        labels = given["marked_as"] if isinstance(given["marked_as"], Mapping) else {_ALL: given["marked_as"]}
        marked_as = {label: states[choice(x, states, f"{where}.marked_as")] for label, x in labels.items()}
        if (YOUNG in marked_as.values()) != ("offspring_survival" in given):
            raise InputError(
                f'{where}: marked_as = "offspring" and offspring_survival go together. The second names the rate that '
                "takes marked young to their first census."
            )
        possible = {label: j for label, j in states.items() if cls.of_dead or j != YOUNG}
        found = given[cls.key] if isinstance(given[cls.key], Mapping) else dict.fromkeys(possible, given[cls.key])
        idle = given.get("no_effort", [])
        return cls(
            name,
            classes,
            marked_as,
            parse_product(given.get("offspring_survival", 0), f"{where}.offspring_survival", 1),
            {
                states[label]: parse_product(x, f"{where}.{cls.key}", 1)
                for label, x in section(found, f"{where}.{cls.key}", possible).items()
            },
            frozenset(whole(year, f"{where}.no_effort") for year in (idle if isinstance(idle, list) else [idle])),
        )

    @property
    def where(self) -> str:
        return f"{self.section}.{self.name}"

    @property
    def detection_rates(self) -> list[str]:
        return list(dict.fromkeys(name for factors in self.found.values() for name in rate_names(factors)))

    @property
    def rates(self) -> dict[str, Support]:
        return dict.fromkeys([*rate_names(self.offspring_survival), *self.detection_rates], PROBABILITY)

    def state_name(self, j: int) -> str:
        return OFFSPRING if j == YOUNG else self.classes[j]

    @property
    def form(self) -> Form:
        return FORM

    def read(self, source: Mapping[str, Any], groups: Groups | None, notes: Notes) -> Reading:
        labels = [label for label in self.marked_as if label != _ALL]
        rows = read_encounters(source, self.name, labels, self.of_dead, self.no_effort, notes)
        rows = match_labels(rows, list(self.marked_as), lacks=f"{self.where}.marked_as has no label")
        each, effort = releases(rows[rows["animals"] > 0]), self.effort(rows)
        found = each[each["wait"] > 0].assign(found=each["year"] + each["wait"])
        refuse_rows(
            found,
            found["found"].isin(self.no_effort),
            f"an animal is found again in {{found}}, which {self.where}.no_effort lists as a year of no effort.",
        )
        span = range(rows["year"].min(), rows["year"].max() + 1)
        if outside := sorted(self.no_effort - set(span)):
            notes.append(f"{WARNING}{self.where}.no_effort lists {outside[0]}, outside the years of its table.")
        marked = rows.groupby("class")["animals"].sum()
        words = " and ".join(f"{n:,.0f} as {self.state_name(self.marked_as[str(k)])}" for k, n in marked.items() if n)
        words = f"{'an m-array of releases' if rows['arrayed'].any() else 'histories of animals marked'}, {words}"
        words += f", with {found['animals'].sum():,.0f} {self.section}"
        idle = ", ".join(str(year) for year in span[1:] if year not in effort)
        return Reading(rows, extent(rows, words) + (f" No effort in {idle}." if idle else ""))

    def effort(self, rows: pd.DataFrame) -> list[int]:
        return sorted(set(rows.loc[rows["animals"] == 0, "year"]) - self.no_effort)

    def _states(self, vitals: Vitals, rates: Mapping[str, Expr]) -> dict[int, State]:
        """Those that a marked animal can be in."""
        states = {j: (c.survival, c.moves) for j, c in enumerate(vitals.classes)}
        if YOUNG in self.marked_as.values():
            splits = [c.recruits for c in vitals.classes if c.recruits] or [{0: ex.ONE}]
            if vitals.post_breeding or any(split != splits[0] for split in splits):
                why = (
                    "newborns have a class after breeding" if vitals.post_breeding else "mothers differ in offspring_to"
                )
                raise InputError(f'{self.where}.marked_as: name a class in place of "offspring", since {why}.')
            states[YOUNG] = multiply(self.offspring_survival, rates), splits[0]
        start, entered = set(self.marked_as.values()), set[int]()
        while new := {i for j in start | entered for i in states[j][1]} - entered:
            entered |= new
        if lacking := sorted((entered | start if self.of_dead else entered) - set(self.found)):
            raise InputError(
                f'{self.where}.{self.key} has no entry for "{self.state_name(lacking[0])}", which marked animals '
                "reach. "
                "Give it a rate, or 0 if they are never found then."
            )
        # Those that stay put come first, so that merged states take the name of an adult.
        order = sorted(start | entered, key=lambda j: (j not in start or j == YOUNG, j not in states[j][1], j))
        return {j: State(*states[j], multiply(self.found.get(j, (0,)), rates)) for j in order}

    def fates(self, process: Process) -> Fates:
        rates = {k: ZERO if process.population.rates[k].parameter.is_zero else x for k, x in process.rates.items()}
        effort = ex.symbol(f"{self.name} effort")
        return Fates(self._states(process.vitals, rates), effort, self.of_dead, len(process.years))

    def cohorts(
        self,
        rows: pd.DataFrame,
        each: pd.DataFrame,
        fates: Fates,
        years: Array,
        afterwards: Callable[[int, dict[str, Array]], Expr] | None = None,
    ) -> list[Cohorts]:
        """A term for each `state` in `each`, which has releases. `afterwards` gives a state's `Cohorts.afterwards`."""
        effort, longest, terms = self.effort(rows), max(int(each["wait"].max()), 1), []
        for j, own in each[each["year"] < max(effort, default=-1)].groupby("state"):
            animals = np.zeros((len(years), longest + 2))
            np.add.at(animals, (own["year"] - years[0], own["wait"] - 1), own["animals"])
            assert isinstance(j, int)
            chances, ever = [fates.next_found(j, wait) for wait in range(1, longest + 1)], fates.ever_found(j)
            impossible = own["wait"].isin([wait for wait, x in enumerate(chances, 1) if x is ZERO])
            message = (
                "this animal is found {wait} years after its release, which the life cycle and the rates rule out."
            )
            refuse_rows(own, impossible, message)
            if ever is ZERO:
                continue
            label, again, key = self.state_name(j), animals[:, :-1].sum(axis=1), f"{self.name} {j}"
            columns = {
                f"{self.name} effort": 1.0 * np.isin(years, effort),
                f"{key} released": np.maximum(animals.sum(axis=1), 1),
                f"{key} found": again,
                f"{key} orders": gammaln(again + 1) - gammaln(animals[:, :-1] + 1).sum(axis=1),
            }
            _, released, found, when = map(ex.symbol, columns)
            for wait in np.flatnonzero(animals[:, :longest].any(axis=0)):
                columns[f"{key} after {wait}"] = animals[:, wait]
                when += ex.symbol(f"{key} after {wait}") * ex.safe_log(chances[wait])
            rest = afterwards(j, columns) if afterwards else ZERO
            terms.append(
                Cohorts(
                    self.name, label, log_odds(ever), Binomial(SIGNAL, released), found, columns, animals.any(axis=1),
                    again, beyond=when - found * ex.safe_log(ever) + rest, animals=animals, afterwards=rest,
                    chances=[*chances, ex.maximum(ever - ex.total(chances), 0), 1 - ever],
                )
            )  # fmt: skip
        return terms

    def _empty_years(self, rows: pd.DataFrame) -> list[str]:
        each = releases(rows[rows["animals"] > 0]).query("wait > 0")
        found = each["animals"].groupby(each["year"] + each["wait"]).sum().reindex(self.effort(rows), fill_value=0)
        around = np.fmin(found.mask(found == 0).ffill(), found.mask(found == 0).bfill())
        empty = found.index[(found == 0) & (around >= 10) & (found.cumsum() > 0)]
        if not len(empty):
            return []
        return [
            f"{WARNING}{self.where}: no animal was found in {', '.join(map(str, empty))}, beside many in other years. "
            "If nobody looked, list those years in no_effort."
        ]

    def screen(self, data: Data, process: Process) -> list[str]:
        rows = data.tables[self.name]
        notes = self._empty_years(rows)
        if absent := [label for label in self.marked_as if label not in set(rows["class"])]:
            notes.append(f"{self.where}.marked_as has {quoted(absent)}, but no such animal is at risk in its table.")
        return notes + self._doubts(rows, process)

    @abstractmethod
    def _doubts(self, rows: pd.DataFrame, process: Process) -> list[str]: ...

    def simulate(self, history: History, rng: np.random.Generator) -> pd.DataFrame | None:
        """Histories of `history.marked` new animals a label and year, other than those counted."""
        if not history.marked or history.vitals is None:
            return None
        years, labels = history.years, list(self.marked_as)
        if history.marked * len(labels) * len(years) ** 2 > limits.CELLS:
            raise InputError(f"So many marked animals would pass the limit of {limits.CELLS:,} cells. Mark fewer.")
        states = self._states(history.vitals, {name: ex.symbol(name) for name in history.rates})
        first, label = (x.ravel() for x in np.indices((len(years) - 1, len(labels), history.marked))[:2])
        state, seen = np.array(list(self.marked_as.values()))[label], first[:, None] == np.arange(len(years))
        dead = len(self.classes)
        for t in range(len(years) - 1):
            now, later = ({name: x[at] for name, x in history.rates.items()} for at in (t, t + 1))
            before, effort = np.where(first <= t, state, dead), years[t + 1] not in self.no_effort
            for j, own in states.items():
                here = np.flatnonzero(before == j)
                chances = [float(ex.evaluate(own.survival * share, now)) for share in own.moves.values()]
                state[here] = np.array([*own.moves, dead])[np.searchsorted(np.cumsum(chances), rng.random(len(here)))]
            for j, own in states.items():
                findable = (before == j) & (state == dead) if self.of_dead else (before != dead) & (state == j)
                chance = effort * ex.evaluate(own.found, now if self.of_dead else later)
                seen[findable, t + 1] = rng.random(findable.sum()) < chance
        named = {"id": np.arange(len(first)) + 1} | ({} if labels == [_ALL] else {"class": np.array(labels)[label]})
        return pd.DataFrame(named | dict(zip(map(str, years), 1 * seen.T, strict=True)))

    def _marking(self) -> str:
        return " and ".join(dict.fromkeys(map(self.state_name, self.marked_as.values())))
