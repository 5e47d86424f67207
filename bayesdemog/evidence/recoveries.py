"""Dead recoveries of marked animals, with Seber's reporting rate."""

import pandas as pd

from bayesdemog.evidence.fates import Fates
from bayesdemog.evidence.kind import Process
from bayesdemog.evidence.marked import Marked
from bayesdemog.evidence.sightings import YOUNG
from bayesdemog.tables.data import Data
from bayesdemog.tables.marked.encounters import releases


class Recoveries(Marked):
    section, keys, of_dead = "recoveries", ("reporting",), True

    def _releases(self, rows: pd.DataFrame, fates: Fates) -> pd.DataFrame:
        each = releases(rows[rows["animals"] > 0])
        each["state"] = each["class"].map({label: fates.prospects(j) for label, j in self.marked_as.items()})
        return each.assign(goes_on=False)

    def _doubts(self, rows: pd.DataFrame, process: Process) -> list[str]:
        if set(self.marked_as.values()) != {YOUNG} or len(set(self.reporting.values())) > 1:
            return []
        return [
            f"{self.where}: only young were marked, so their survival and the reporting rate would be confounded, but "
            "for the assumption that dead young are reported as often as older animals."
        ]

    def sentence(self, data: Data) -> str:
        return (
            f'Dead recoveries ("{self.name}") of animals marked as {self._marking(data.tables[self.name])} were '
            "multinomial by year of marking, with the life cycle's survival and Seber's reporting rate."
        )
