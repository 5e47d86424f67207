"""Live recaptures of marked animals, over the life cycle's classes. Their codes may tell the class, or a death."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import pandas as pd

from bayesdemog import limits
from bayesdemog.errors import InputError, quoted, section
from bayesdemog.evidence.cohorts import STRETCH
from bayesdemog.evidence.fates import Fates
from bayesdemog.evidence.kind import Evidence, Process
from bayesdemog.evidence.marked import Marked
from bayesdemog.evidence.return_rates import excess
from bayesdemog.evidence.sightings import YOUNG
from bayesdemog.findings import warning
from bayesdemog.tables.data import Data, refuse_rows
from bayesdemog.tables.marked.encounters import releases

_UNCERTAIN = -2  # in place of a state
TRANSIENTS = "transients"
NEWCOMERS_VANISH = "newly marked animals vanish more than others"


@dataclass(frozen=True)
class Recaptures(Marked):
    released_as: frozenset[int] = frozenset()  # in any of the model's tables of recaptures

    section, keys, of_dead = "recaptures", ("detection", "seen_as", "unsure", "found_dead", "reporting"), False

    @classmethod
    def declared(cls, spec: Mapping[str, Any], classes: Sequence[str]) -> Sequence[Evidence]:
        each = [cls.parse(name, keys, classes) for name, keys in section(spec.get("recaptures"), "recaptures").items()]
        states = frozenset(j for one in each for j in one.marked_as.values())
        return [replace(one, released_as=states) for one in each]

    def _with_states(self, rows: pd.DataFrame, fates: Fates) -> pd.DataFrame:
        """Every release, with its `state`."""
        each = releases(rows[rows["animals"] > 0])
        if self.sightings.seen_as:
            return each.assign(state=each["class"].map(self.marked_as).where(each["since"] == 0, _UNCERTAIN))
        return each.assign(state=self._caught_as(each["class"], each["since"], fates))

    def _caught_as(self, labels: pd.Series, years: pd.Series, fates: Fates) -> list[int]:
        """The states of animals that are caught so many years after marking, where no code tells."""

        @cache
        def state(label: str, since: int) -> int:
            j = self.marked_as[label]
            possible = fates.caught_as(j, since) if since else {fates.prospects(j)}
            return possible.pop() if len(possible) == 1 else _UNCERTAIN

        return list(map(state, labels, years))

    def _releases(self, rows: pd.DataFrame, fates: Fates) -> pd.DataFrame:
        each = self._with_states(rows, fates)
        if rows["arrayed"].any():
            refuse_rows(
                each,
                pd.Series(self._caught_as(each["class"], each["wait"], fates)) == _UNCERTAIN,
                "an animal recaptured here may be in any of several classes that differ in survival or detection, and "
                "an m-array cannot tell those classes apart. Give the capture histories, or give the classes the same "
                "rates.",
            )
        if not (each["state"] == _UNCERTAIN).any():
            return each.assign(goes_on=False)
        # What follows a recapture that leaves the class uncertain depends on all that went before.
        each = each.assign(goes_on=each["since"].shift(-1) > 0)[each["since"] == 0]
        kinds = len(each[each["goes_on"]].drop_duplicates(["state", *STRETCH]))
        if kinds > limits.DISTINCT_HISTORIES:
            remedy = (
                "Fit a shorter run of years."
                if self.sightings.seen_as
                else "Give the classes that animals move between the same survival and detection."
            )
            raise InputError(
                f"{self.where}: a recapture leaves the class uncertain here, so each of {kinds:,} kinds of history "
                f"needs its own formula, past the limit of {limits.DISTINCT_HISTORIES:,}. {remedy}"
            )
        return each

    def _mixed_rows(self, rows: pd.DataFrame, each: pd.DataFrame, process: Process) -> list[str]:
        """An m-array's recaptured animals are released again, in a row that must be of their class by then."""
        everyone = replace(
            self,
            marked_as={str(j): j for j in self.released_as - {YOUNG}} | dict(self.marked_as),
            detection=dict.fromkeys(range(len(self.classes)), (1.0,)) | dict(self.detection),
        )
        fates, found = everyone.fates(rows, process), each[each["wait"] > 0]
        found = found.assign(caught=self._caught_as(found["class"], found["wait"], self.fates(rows, process)))
        listed = {fates.prospects(j) for j in everyone.marked_as.values()}
        strays = found[~found["caught"].map(fates.prospects).isin(listed)]
        recaptured = strays["animals"].groupby(strays["year"] + strays["wait"]).sum()
        released = each.groupby("year")["animals"].sum()
        if strays.empty or (recaptured > released.reindex(recaptured.index)).any():
            return []
        doubt = (
            f"{self.where}: recaptured animals have become {quoted(map(self.state_name, strays['caught'].unique()))}, "
            f"whose survival or detection differs, but every release is taken as {self._marking(rows)}. An m-array "
            "cannot tell those classes apart: give the histories, or rows for each class at release."
        )
        if YOUNG not in self.marked_as.values():
            raise InputError(doubt)
        return [warning(f"{doubt}")]

    def _transients(self, each: pd.DataFrame) -> list[str]:
        """New and known animals, released alike, should return alike."""
        each = each[each["class"].map(self.marked_as).ne(YOUNG) | (each["since"] > 0)]
        new, back = each["new"], (each["wait"] > 0) & (each["code"] != self.dead)
        parts = pd.DataFrame({"all": True, "new": new, "back": back, "new_back": new & back})
        n = parts.mul(each["animals"], axis=0).groupby([each["state"], each["year"]]).sum()
        n = n[(n["new"] > 0) & (n["new"] < n["all"])]
        z = -excess(*(n[column].to_numpy() for column in ("new_back", "new", "back", "all")))
        if not z >= 3:
            return []
        ours, theirs = (
            n["new_back"].sum() / n["new"].sum(),
            (n["back"] - n["new_back"]).sum() / (n["all"] - n["new"]).sum(),
        )
        if not ours < 0.85 * theirs:
            return []
        return [
            warning(
                f"{self.where}: {NEWCOMERS_VANISH}: {ours:.0%} are caught again, against {theirs:.0%} of those marked "
                f"before (z = {z:.1f}). Some are probably transients, which lowers apparent survival. Leaving out "
                "each animal's first capture avoids that.",
                TRANSIENTS,
                self.name,
            )
        ]

    def _unused_codes(self, each: pd.DataFrame, process: Process) -> list[str]:
        """A code that never occurs may stand under another, and a class without one is taken to be never seen."""
        used, notes = {*each["code"], *each["class"]}, []
        if self.dead and self.dead not in used:
            notes.append(
                warning(
                    f'{self.where}: no animal is found dead ("{self.dead}"), so these data hardly separate '
                    "survival from emigration or reporting. If nobody reported the dead, remove found_dead."
                )
            )
        if absent := [
            x for x in dict.fromkeys([*self.sightings.marked_as, *self.sightings.later]) if x not in {*used, self.dead}
        ]:
            notes.append(f"{self.where}: no history has the code {quoted(absent)} where it would inform a rate.")
        if hidden := [self.state_name(j) for j in self._states_in(process) if not self.sightings.code_of(j)]:
            notes.append(f"{self.where}: seen_as has no code for {quoted(hidden)}, so such animals are never seen.")
        return notes

    def _doubts(self, rows: pd.DataFrame, process: Process) -> list[str]:
        each, population = self._with_states(rows, self.fates(rows, process)), process.population
        notes = self._unused_codes(each, process) if self.is_coded else []
        each = each[(each["year"] < rows["year"].max()) & (each["state"] != _UNCERTAIN)]
        notes += self._mixed_rows(rows, each, process) if rows["arrayed"].any() else self._transients(each)
        noisy = {name for factor in population.factors for name in factor.weights}
        survivals = {name for stage in population.stages for name in stage.survival}
        if noisy & survivals and noisy.intersection(self._names(self.detection)) and not self.dead:
            notes.append(
                f"{self.where}: survival and detection both vary by year, so in the last interval they are confounded, "
                "and only their spread in other years tells them apart."
            )
        return notes

    def sentence(self, data: Data) -> str:
        years = sorted(self.no_effort.alive)
        idle = f", and no effort in {', '.join(map(str, years))}" if years else ""
        model = "multistate" if self.sightings.seen_as else "joint live-dead" if self.dead else "Cormack-Jolly-Seber"
        text = (
            f'Recaptures ("{self.name}") of animals marked as {self._marking(data.tables[self.name])} followed a '
            f"{model} model with the life cycle's classes{idle}"
        )
        told = [self.state_name(j) for j in range(len(self.classes)) if self.sightings.code_of(j)]
        if self.dead:
            text += ". Dead animals were reported with Seber's reporting rate, wherever they died."
        elif len(told) < len(self.classes):
            text += "; any emigrants for which the life cycle has no class counted as dead."
        else:
            text += "; survival is therefore apparent survival, which counts emigrants as dead."
        if self.sightings.seen_as:
            text += f" Sightings told the class ({', '.join(told)})"
            text += " without error, or left it unknown with a chance of its own." if self.unsure else " without error."
            text += " The likelihood was summed over the unobserved classes, conditional on marking."
        return text
