"""Dead recoveries of marked animals, with Seber's reporting rate."""

import pandas as pd

from bayesdemog.evidence.kind import Process
from bayesdemog.evidence.marked import YOUNG, Marked
from bayesdemog.evidence.terms import Term
from bayesdemog.tables.data import Data
from bayesdemog.tables.marked.encounters import releases


class Recoveries(Marked):
    section, key, of_dead = "recoveries", "reporting", True

    def terms(self, data: Data, process: Process) -> list[Term]:
        rows, fates = data.tables[self.name], self.fates(process)
        each = releases(rows[rows["animals"] > 0])
        each["state"] = each["class"].map({label: fates.prospects(j) for label, j in self.marked_as.items()})
        return list(self.cohorts(rows, each, fates, process.years))

    def _doubts(self, rows: pd.DataFrame, process: Process) -> list[str]:
        if set(self.marked_as.values()) != {YOUNG} or len(set(self.found.values())) > 1:
            return []
        return [
            f"{self.where}: only young were marked, so their survival and the reporting rate would be confounded, but "
            "for the assumption that dead young are reported as often as older animals."
        ]

    def sentence(self, data: Data) -> str:
        return (
            f'Dead recoveries ("{self.name}") of animals marked as {self._marking()} were multinomial by year of '
            "marking, with the life cycle's survival and Seber's reporting rate."
        )
