"""Live recaptures of marked animals: the Cormack-Jolly-Seber model, with the life cycle's classes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.errors import InputError, quoted, section
from bayesdemog.evidence.fates import Fates
from bayesdemog.evidence.kind import Evidence, Process
from bayesdemog.evidence.marked import YOUNG, Marked
from bayesdemog.evidence.terms import Term, by_year
from bayesdemog.expression import ZERO, Array, Expr
from bayesdemog.tables.data import Data, refuse_rows
from bayesdemog.tables.marked.encounters import releases
from bayesdemog.tables.oddities import WARNING

_IMPOSSIBLE, _UNCERTAIN = -2, -3  # in place of a state


@dataclass(frozen=True)
class Recaptures(Marked):
    released_as: frozenset[int] = frozenset()  # in any of the model's tables of recaptures

    section, key, of_dead = "recaptures", "detection", False

    @classmethod
    def declared(cls, spec: Mapping[str, Any], classes: Sequence[str]) -> Sequence[Evidence]:
        each = [cls.parse(name, keys, classes) for name, keys in section(spec.get("recaptures"), "recaptures").items()]
        states = frozenset(j for one in each for j in one.marked_as.values())
        return [replace(one, released_as=states) for one in each]

    @property
    def same_year_rates(self) -> list[str]:
        return self.detection_rates

    def _releases(self, rows: pd.DataFrame, fates: Fates) -> pd.DataFrame:
        """With the `state` at release, and that in which the animal was next `caught`."""

        @cache
        def state(label: str, since: int) -> int:
            j = self.marked_as[label]
            possible = fates.caught_as(j, since) if since else {fates.prospects(j)}
            return possible.pop() if len(possible) == 1 else _UNCERTAIN if possible else _IMPOSSIBLE

        each = releases(rows[rows["animals"] > 0])
        each["state"] = list(map(state, each["class"], each["since"]))
        each["caught"] = list(map(state, each["class"], each["since"] + each["wait"]))
        refuse_rows(
            each.assign(age=each["since"] + each["wait"]),
            each["caught"] == _IMPOSSIBLE,
            "this animal is caught {age} years after it was marked, when by the life cycle and the detection it must "
            "be "
            "dead or cannot be caught.",
        )
        return each

    def terms(self, data: Data, process: Process) -> list[Term]:
        rows, fates = data.tables[self.name], self.fates(process)
        each = self._releases(rows, fates)
        refuse_rows(
            each,
            (each["caught"] == _UNCERTAIN) & (each["arrayed"] == 1),
            "an animal recaptured here may be in any of several classes that differ in survival or detection, and an "
            "m-array cannot tell those classes apart. Give the capture histories, or give the classes the same rates.",
        )
        if not (each["state"] == _UNCERTAIN).any():
            return list(self.cohorts(rows, each, fates, process.years))
        return self._whole_histories(rows, each[each["since"] == 0], fates, process.years)

    def _whole_histories(self, rows: pd.DataFrame, marked: pd.DataFrame, fates: Fates, years: Array) -> list[Term]:
        """Where a recapture leaves the class uncertain, what follows depends on all that went before."""
        patterns = marked[marked["wait"] > 0].groupby(["state", "later", "ends"])
        if patterns.ngroups > limits.DISTINCT_HISTORIES:
            raise InputError(
                f"{self.where}: a recapture leaves the class uncertain here, so each of {patterns.ngroups:,} kinds of "
                f"history needs its own formula, past the limit of {limits.DISTINCT_HISTORIES:,}. Give the classes "
                "that animals move between the same survival and detection."
            )

        def afterwards(j: int, columns: dict[str, Array]) -> Expr:
            total = ZERO
            for (state, later, ends), own in patterns:
                if state == j:
                    key, caught = f"{self.name} {j} {later} {ends}", list(map(int, str(later).split()))
                    columns[key] = by_year(own.groupby("year", as_index=False)["animals"].sum(), "animals", years, 0)
                    whole, first = fates.history(j, caught, bool(ends)), fates.next_found(j, caught[0])
                    total += ex.symbol(key) * (ex.safe_log(whole) - ex.safe_log(first))
            return total

        return list(self.cohorts(rows, marked, fates, years, afterwards))

    def _mixed_rows(self, each: pd.DataFrame, process: Process) -> list[str]:
        """An m-array's recaptured animals are released again, in a row that must be of their class by then."""
        everyone = replace(self, marked_as={str(j): j for j in self.released_as - {YOUNG}} | dict(self.marked_as))
        fates = replace(everyone, found=dict.fromkeys(range(len(self.classes)), (1.0,)) | dict(self.found)).fates(
            process
        )
        listed = {fates.prospects(j) for j in everyone.marked_as.values()}
        found = each[each["wait"] > 0]
        strays = found[~found["caught"].map(fates.prospects).isin(listed)]
        recaptured = strays["animals"].groupby(strays["year"] + strays["wait"]).sum()
        released = each.groupby("year")["animals"].sum()
        if strays.empty or (recaptured > released.reindex(recaptured.index)).any():
            return []
        doubt = (
            f"{self.where}: recaptured animals have become {quoted(map(self.state_name, strays['caught'].unique()))}, "
            f"whose survival or detection differs, but every release is taken as {self._marking()}. An m-array cannot "
            "tell those classes apart: give the histories, or rows for each class at release."
        )
        if YOUNG not in self.marked_as.values():
            raise InputError(doubt)
        return [f"{WARNING}{doubt}"]

    def _transients(self, each: pd.DataFrame) -> list[str]:
        """The test known as 3.SR: new and known animals, released alike, should return alike."""
        each = each[each["class"].map(self.marked_as).ne(YOUNG) | (each["since"] > 0)]
        new, back = each["since"] == 0, each["wait"] > 0
        parts = pd.DataFrame({"all": True, "new": new, "back": back, "new_back": new & back})
        n = parts.mul(each["animals"], axis=0).groupby([each["state"], each["year"]]).sum()
        n = n[(n["new"] > 0) & (n["new"] < n["all"])]
        share, known = n["back"] / n["all"], n["all"] - n["new"]
        shortfall = (n["new"] * share - n["new_back"]).sum()
        z = shortfall / np.sqrt((n["new"] * known * share * (1 - share) / (n["all"] - 1)).sum() + 1e-9)
        if z < 3:
            return []
        ours, theirs = n["new_back"].sum() / n["new"].sum(), (n["back"] - n["new_back"]).sum() / known.sum()
        if not ours < 0.85 * theirs:
            return []
        return [
            f"{WARNING}{self.where}: newly marked animals vanish more than others: {ours:.0%} are caught again, "
            "against "
            f"{theirs:.0%} of those marked before (z = {z:.1f}). Some are probably transients, which lowers apparent "
            "survival. Leaving out each animal's first capture avoids that."
        ]

    def _doubts(self, rows: pd.DataFrame, process: Process) -> list[str]:
        each, population = self._releases(rows, self.fates(process)), process.population
        each = each[(each["year"] < rows["year"].max()) & (each["state"] != _UNCERTAIN)]
        notes = self._mixed_rows(each, process) if rows["arrayed"].any() else self._transients(each)
        noisy = {name for factor in population.factors for name in factor.weights}
        survivals = {name for stage in population.stages for name in stage.survival}
        if noisy & survivals and noisy.intersection(self.detection_rates):
            notes.append(
                f"{self.where}: survival and detection both vary by year, so in the last interval they are confounded, "
                "and only their spread in other years tells them apart."
            )
        return notes

    def sentence(self, data: Data) -> str:
        idle = f", and no effort in {', '.join(map(str, sorted(self.no_effort)))}" if self.no_effort else ""
        return (
            f'Recaptures ("{self.name}") of animals marked as {self._marking()} followed a Cormack-Jolly-Seber model '
            f"with the life cycle's classes{idle}; survival is therefore apparent survival, which counts emigrants as "
            "dead."
        )
