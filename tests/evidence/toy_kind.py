"""A toy kind of data, added as CONTRIBUTING.md describes: tagged animals, looked for once, two years on."""

from dataclasses import dataclass

import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.priors import PROBABILITY
from bayesdemog.errors import section
from bayesdemog.evidence.kind import Evidence, Reading, extent
from bayesdemog.evidence.terms import proportion_term
from bayesdemog.tables.table import open_table


@dataclass(frozen=True)
class Tags(Evidence):
    survival: str
    detection: str

    section, unit, reach = "tags", "a cohort", 2

    @classmethod
    def parse(cls, name, keys, classes):
        given = section(keys, f"tags.{name}", ("survival", "detection"))
        return cls(name, given["survival"], given["detection"])

    @property
    def rates(self):
        return {self.detection: PROBABILITY}

    def read(self, source, groups, notes):
        table = open_table(source, self.name, ("year",))
        columns = {"at_risk": "tagged", "survived": "found"}
        numbers = {role: table.numbers(table.find(header, self.name)) for role, header in columns.items()}
        rows = pd.DataFrame({"year": table.years(), "place": table.places(), **numbers})
        return Reading(rows, extent(rows, f"{len(rows)} tagged cohorts"))

    def terms(self, data, process):
        survival, detection = process.rates[self.survival], process.rates[self.detection]
        found = survival * ex.next_year(survival) * detection
        return [proportion_term(self.name, "found", data.tables[self.name], found, process.years)]

    def simulate(self, history, rng):
        survival, detection = history.rates[self.survival], history.rates[self.detection]
        found = rng.binomial(history.marked, survival[:-2] * survival[1:-1] * detection[:-2])
        return pd.DataFrame({"year": history.years[:-2], "tagged": history.marked, "found": found})

    def sentence(self, data):
        return "Tagged animals were looked for two years later."
