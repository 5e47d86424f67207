"""What recaptures and recoveries share: their keys, their table, and a likelihood by year of release."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.description.priors import PROBABILITY, Support
from bayesdemog.description.stage import NEVER, Product, multiply, parse_product, rate_names
from bayesdemog.description.vitals import Vitals
from bayesdemog.errors import InputError, choice, quoted, section, whole
from bayesdemog.evidence.cohorts import cohort_terms
from bayesdemog.evidence.fates import Fates, State
from bayesdemog.evidence.impossible import Paths
from bayesdemog.evidence.kind import Evidence, Groups, History, Process, Reading, extent
from bayesdemog.evidence.sightings import OFFSPRING, YOUNG, Sightings
from bayesdemog.evidence.terms import Term
from bayesdemog.expression import ZERO, Array, Expr
from bayesdemog.findings import warning
from bayesdemog.tables.data import Data, match_labels, refuse_rows
from bayesdemog.tables.layout.table import Form
from bayesdemog.tables.marked.encounters import ALIVE, DEAD, FORM, MET, effort_in, read_encounters, releases
from bayesdemog.tables.marked.histories import Effort
from bayesdemog.tables.notes import Notes

_ALL = ""

type ByState = Mapping[int, Product]


def _by_state(spec: Any, states: Mapping[str, int], where: str) -> dict[int, Product]:
    """From one rate for all, or a map by class."""
    given = section(spec, where, states) if isinstance(spec, Mapping) else dict.fromkeys(states, spec)
    return {states[label]: parse_product(x, where, 1) for label, x in given.items()}


def _no_effort(spec: Any, has_both: bool, where: str) -> Effort:
    by_kind = has_both and isinstance(spec, Mapping)
    given = section(spec, where, (ALIVE, DEAD)) if by_kind else {ALIVE: spec, DEAD: spec}
    listed = (x if isinstance(x := given.get(kind, []), list) else [x] for kind in (ALIVE, DEAD))
    return Effort(*(frozenset(whole(year, where) for year in years) for years in listed))


@dataclass(frozen=True)
class Marked(Evidence):
    classes: Sequence[str]
    marked_as: Mapping[str, int]  # the state of each label, or of each code at release
    offspring_survival: Product
    detection: ByState  # empty if animals are not looked for alive, as the next two are where they do not apply
    reporting: ByState
    unsure: ByState
    sightings: Sightings
    no_effort: Effort

    keys: ClassVar[Sequence[str]]  # its own in the model file; it needs the first
    of_dead: ClassVar[bool]  # whether every encounter after marking is of a dead animal
    unit, reach, options = "the animals of one kind released in a year", 0, FORM.options

    @classmethod
    def parse(cls, name: str, keys: Any, classes: Sequence[str]) -> Self:
        where = f"{cls.section}.{name}"
        given = section(keys, where, ("marked_as", "offspring_survival", *cls.keys, "no_effort"))
        if {"marked_as", "seen_as"} <= set(given):
            raise InputError(f"{where}: with seen_as the first code gives the class at marking, so remove marked_as.")
        key = "seen_as" if "seen_as" in given else "marked_as"
        if absent := [x for x in (key, cls.keys[0]) if given.get(x, {}) == {}]:
            either = " or seen_as" if absent[0] == "marked_as" and not cls.of_dead else ""
            raise InputError(f"{where} needs {absent[0]}{either}; see the manual's page on marked animals.")
        states = {OFFSPRING: YOUNG} | {label: j for j, label in enumerate(classes)}
        sightings = Sightings() if cls.of_dead else Sightings.parse(given, states, where)
        labels = given[key] if isinstance(given[key], Mapping) else {_ALL: given[key]}
        marked_as = sightings.marked_as or {k: states[choice(x, states, f"{where}.{key}")] for k, x in labels.items()}
        if (YOUNG in marked_as.values()) != ("offspring_survival" in given):
            raise InputError(
                f'{where}: {key} = "offspring" and offspring_survival go together. The second names the rate that '
                "takes marked young to their first census."
            )
        alive = {label: j for label, j in states.items() if j != YOUNG}
        detection = _by_state(given.get("detection", {}), alive, f"{where}.detection")
        if not isinstance(given.get("detection"), Mapping):
            detection = {j: x if sightings.code_of(j) else NEVER for j, x in detection.items()}
        for needed, rates in (
            ("reporting", given.get("reporting")),
            ("unsure.rate", given.get("unsure", {}).get("rate")),
        ):
            if rates == {}:
                raise InputError(f"{where}.{needed} needs a rate.")
        return cls(
            name,
            classes,
            marked_as,
            parse_product(given.get("offspring_survival", 0), f"{where}.offspring_survival", 1),
            detection,
            _by_state(given.get("reporting", {}), states, f"{where}.reporting"),
            _by_state(given.get("unsure", {}).get("rate", {}), alive, f"{where}.unsure.rate"),
            sightings,
            _no_effort(given.get("no_effort", []), bool(sightings.dead), f"{where}.no_effort"),
        )

    @property
    def where(self) -> str:
        return f"{self.section}.{self.name}"

    @property
    def dead(self) -> str | None:
        """The code of an animal found dead."""
        return MET if self.of_dead else self.sightings.dead

    @property
    def is_coded(self) -> bool:
        return bool(self.sightings.seen_as or self.sightings.dead)

    @staticmethod
    def _names(*rates: ByState) -> list[str]:
        return list(dict.fromkeys(name for own in rates for factors in own.values() for name in rate_names(factors)))

    @property
    def same_year_rates(self) -> list[str]:
        return self._names(self.detection, self.unsure)

    @property
    def detection_rates(self) -> list[str]:
        return self._names(self.detection, self.reporting, self.unsure)

    @property
    def rates(self) -> dict[str, Support]:
        return dict.fromkeys([*rate_names(self.offspring_survival), *self.detection_rates], PROBABILITY)

    def state_name(self, j: int) -> str:
        return OFFSPRING if j == YOUNG else self.classes[j]

    @property
    def form(self) -> Form:
        return FORM

    def read(self, source: Mapping[str, Any], groups: Groups | None, notes: Notes) -> Reading:
        labels = [] if self.sightings.seen_as else [label for label in self.marked_as if label != _ALL]
        codes = self.sightings.codes if self.is_coded else None
        rows = read_encounters(source, self.name, labels, self.of_dead, self.no_effort, codes, notes)
        rows = match_labels(rows, list(self.marked_as), lacks=f"{self.where}.marked_as has no label")
        each = releases(rows[rows["animals"] > 0])
        found = each[each["wait"] > 0].assign(found=each["year"] + each["wait"], dead=each["code"] == self.dead)
        apart = f" If only reports of the dead went on, write no_effort = {{{{ {ALIVE} = [{{found}}] }}}}."
        for own, idle in zip((found[~found["dead"]], found[found["dead"]]), self.no_effort, strict=True):
            message = (
                f"an animal is found again in {{found}}, which {self.where}.no_effort lists as a year of no effort."
            )
            refuse_rows(own, own["found"].isin(idle), message + (apart if self.is_coded and own["dead"].any() else ""))
        span = range(rows["year"].min(), rows["year"].max() + 1)
        if outside := sorted((self.no_effort.alive | self.no_effort.dead) - set(span)):
            notes.append(warning(f"{self.where}.no_effort lists {outside[0]}, outside the years of its table."))
        marked = each[each["new"]].groupby("class")["animals"].sum()
        words = " and ".join(f"{n:,.0f} as {self.state_name(self.marked_as[str(k)])}" for k, n in marked.items() if n)
        words = f"{'an m-array of releases' if rows['arrayed'].any() else 'histories of animals marked'}, {words}"
        words += f", with {self._found_in_words(found.groupby('code')['animals'].sum())}"
        return Reading(rows, extent(rows, words) + self._idle_in_words(rows, span[1:]))

    def _found_in_words(self, found: pd.Series) -> str:
        if not self.is_coded:
            return f"{found.sum():,.0f} {self.section}"
        meanings = {
            code: f"seen again as {' or '.join(map(self.state_name, sorted(shown)))}"
            for code, shown in self.sightings.seen_as.items()
        }
        meanings = meanings | {self.sightings.unsure or "": "of unknown class", self.dead or "": "found dead"}
        listed = [f"{found[x]:,.0f} {meanings.get(x, 'recaptures')} ({x})" for x in self.sightings.later if x in found]
        return ", ".join(listed) or "none found again"

    def _idle_in_words(self, rows: pd.DataFrame, years: range) -> str:
        alive, dead = (set(years) - own for own in self.effort(rows))
        listed = {"effort": alive & dead, "sightings": alive - dead, "reports of the dead": dead - alive}
        return "".join(f" No {what} in {', '.join(map(str, sorted(x)))}." for what, x in listed.items() if x)

    def effort(self, rows: pd.DataFrame) -> Effort:
        return Effort(*(own - idle for own, idle in zip(effort_in(rows), self.no_effort, strict=True)))

    def _state(self, j: int, survival: Expr, moves: dict[int, Expr], rates: Mapping[str, Expr]) -> State:
        detection, reporting, unsure = (
            multiply(own.get(j, NEVER), rates) for own in (self.detection, self.reporting, self.unsure)
        )
        if not (code := self.sightings.code_of(j)):
            if detection is not ZERO:
                raise InputError(
                    f'{self.where}.detection has a rate for "{self.state_name(j)}", but seen_as has no code for it. '
                    "Give it a code, or a detection of 0 if it is never seen."
                )
            return State(survival, moves, detection, {}, reporting)
        codes = {code: 1 - unsure} | ({self.sightings.unsure: unsure} if self.sightings.unsure else {})
        return State(survival, moves, detection, codes, reporting)

    def _states(self, vitals: Vitals, rates: Mapping[str, Expr]) -> dict[int, State]:
        """Those that a marked animal can be in."""
        states = {j: (c.survival, c.moves) for j, c in enumerate(vitals.classes)}
        if YOUNG in self.marked_as.values():
            splits = [c.recruits for c in vitals.classes if c.recruits] or [{0: ex.ONE}]
            if vitals.post_breeding or any(split != splits[0] for split in splits):
                why = (
                    "newborns have a class after breeding" if vitals.post_breeding else "mothers differ in offspring_to"
                )
                key = "seen_as" if self.sightings.seen_as else "marked_as"
                raise InputError(f'{self.where}.{key}: name a class in place of "offspring", since {why}.')
            states[YOUNG] = multiply(self.offspring_survival, rates), splits[0]
        start, entered = set(self.marked_as.values()), set[int]()
        while new := {i for j in start | entered for i in states[j][1]} - entered:
            entered |= new
        seen = {j for j in entered if multiply(self.detection.get(j, NEVER), rates) is not ZERO}
        for key, given, needed in (
            ("detection", self.detection, entered),
            ("reporting", self.reporting, entered | start),
            ("unsure.rate", self.unsure, seen),
        ):
            if given and (lacking := sorted(needed - set(given))):
                raise InputError(
                    f'{self.where}.{key} has no entry for "{self.state_name(lacking[0])}", which marked animals '
                    "reach. Give it a rate, or 0 if they are never found so."
                )
        # Those that stay put come first, so that merged states take the name of an adult.
        order = sorted(start | entered, key=lambda j: (j not in start or j == YOUNG, j not in states[j][1], j))
        return {j: self._state(j, *states[j], rates) for j in order}

    def _states_in(self, process: Process) -> dict[int, State]:
        rates = {k: ZERO if process.population.rates[k].parameter.is_zero else x for k, x in process.rates.items()}
        return self._states(process.vitals, rates)

    def fates(self, rows: pd.DataFrame, process: Process) -> Fates:
        effort, reports = (ex.symbol(f"{self.name} {what}") * ex.EVERY_YEAR for what in ("effort", "reports"))
        return Fates(self._states_in(process), effort, reports, self.dead, int(np.ptp(rows["year"])))

    def _refuse_impossible(self, rows: pd.DataFrame, states: Mapping[int, State]) -> None:
        paths = Paths(states, self.state_name, self.dead, *self.effort(rows))
        paths.refuse_impossible(releases(rows[rows["animals"] > 0]), self.marked_as)

    @abstractmethod
    def _releases(self, rows: pd.DataFrame, fates: Fates) -> pd.DataFrame:
        """Those that are independent, with their `state`, and whether each `goes_on` past its next encounter."""

    def terms(self, data: Data, process: Process) -> list[Term]:
        rows = data.tables[self.name]
        self._refuse_impossible(rows, self._states_in(process))
        fates, (alive, dead) = self.fates(rows, process), self.effort(rows)
        each = self._releases(rows, fates)
        effort = {
            f"{self.name} {what}": 1.0 * np.isin(process.years, list(years))
            for what, years in (("effort", alive), ("reports", dead))
        }
        at_risk, codes = each[each["year"] < max(alive | dead, default=-1)], self.sightings.later
        return list(cohort_terms(self.name, at_risk, fates, codes, self.state_name, process.years, effort))

    def _empty_years(self, rows: pd.DataFrame) -> list[str]:
        each = releases(rows[rows["animals"] > 0]).query("wait > 0")
        each = each if self.of_dead else each[each["code"] != self.dead]
        found = each["animals"].groupby(each["year"] + each["wait"]).sum()
        found = found.reindex(sorted(self.effort(rows).alive), fill_value=0)
        around = np.fmin(found.mask(found == 0).ffill(), found.mask(found == 0).bfill())
        empty = found.index[(found == 0) & (around >= 10) & (found.cumsum() > 0)]
        if not len(empty):
            return []
        return [
            warning(
                f"{self.where}: no animal was found in {', '.join(map(str, empty))}, beside many in other years. "
                "If nobody looked, list those years in no_effort."
            )
        ]

    def screen(self, data: Data, process: Process) -> list[str]:
        rows, fixed = data.tables[self.name], {p.name: p.median for p in process.population.parameters if not p.prior}
        rates = dict(zip(process.rates, ex.substitute(list(process.rates.values()), fixed), strict=True))
        self._refuse_impossible(rows, self._states(process.population.vitals(rates), rates))
        notes = self._empty_years(rows)
        if not self.sightings.seen_as and (absent := [x for x in self.marked_as if x not in set(rows["class"])]):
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
        rates = {name: ex.symbol(name) if np.any(x) or not self.is_coded else ZERO for name, x in history.rates.items()}
        first, label = (x.ravel() for x in np.indices((len(years) - 1, len(labels), history.marked))[:2])
        met = np.full((len(first), len(years)), "0", dtype=object)
        met[np.arange(len(first)), first] = np.array(labels, dtype=object)[label] if self.sightings.seen_as else MET
        state = np.array(list(self.marked_as.values()))[label]
        self._follow(self._states(history.vitals, rates), history, first, state, met, rng)
        by_label = labels != [_ALL] and not self.sightings.seen_as
        named = {"id": np.arange(len(first)) + 1} | ({"class": np.array(labels)[label]} if by_label else {})
        written = met if self.is_coded else 1 * (met == MET)
        return pd.DataFrame(named | dict(zip(map(str, years), written.T, strict=True)))

    def _follow(
        self,
        states: Mapping[int, State],
        history: History,
        first: Array,
        state: Array,
        met: Array,
        rng: np.random.Generator,
    ) -> None:
        """Fills in the codes (animal × year) of animals that are marked in their `first` year, in that `state`."""
        dead = len(self.classes)

        def some(animals: Array, chance: Any) -> Array:
            return animals[rng.random(len(animals)) < chance]

        for t, year in enumerate(history.years[1:]):
            now, later = ({name: x[at] for name, x in history.rates.items()} for at in (t, t + 1))
            before, (effort, reports) = np.where(first <= t, state, dead), (year not in x for x in self.no_effort)
            for j, own in states.items():
                here = np.flatnonzero(before == j)
                chances = [float(ex.evaluate(own.survival * share, now)) for share in own.moves.values()]
                state[here] = np.array([*own.moves, dead])[np.searchsorted(np.cumsum(chances), rng.random(len(here)))]
            for j, own in states.items():
                if self.detection:
                    alive = np.flatnonzero((before != dead) & (state == j))
                    seen = some(alive, effort * ex.evaluate(own.detection, later))
                    met[seen, t + 1] = self.sightings.code_of(j)
                    if (unsure := self.sightings.unsure) and own.codes:
                        met[some(seen, ex.evaluate(own.codes[unsure], later)), t + 1] = unsure
                if self.reporting:
                    died = np.flatnonzero((before == j) & (state == dead))
                    met[some(died, reports * ex.evaluate(own.reporting, now)), t + 1] = self.dead

    def _marking(self, rows: pd.DataFrame) -> str:
        used = set(rows.loc[rows["new"] == 1, "class"]) if self.sightings.seen_as else self.marked_as
        return " and ".join(dict.fromkeys(self.state_name(j) for label, j in self.marked_as.items() if label in used))
