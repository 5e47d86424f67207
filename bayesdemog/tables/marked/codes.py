"""Histories whose codes tell more than that an animal was met: its class, that the class is unknown, or its death.

In an array of encounters, 0 is none, MISSED an occasion without effort, and k the k-th of `Codes.distinct`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from bayesdemog.errors import quoted
from bayesdemog.expression import Array
from bayesdemog.tables.layout.table import Table

MISSED, FOREIGN = -1, -2


@dataclass(frozen=True)
class Codes:
    meanings: Mapping[str, str]  # each code as written, and the first that means the same
    marking: frozenset[str]  # those that may open a history
    later: frozenset[str]  # those that may follow
    certain: frozenset[str]  # those that show one class, so that what follows does not depend on what went before
    dead: str | None
    unsure: str | None

    @property
    def distinct(self) -> list[str]:
        return list(dict.fromkeys(self.meanings.values()))

    @property
    def numbers(self) -> dict[str, int]:
        """Of all that a history may hold."""
        own = {written: self.distinct.index(code) + 1 for written, code in self.meanings.items()}
        return {"0": 0, ".": MISSED} | own

    def among(self, encounters: Array, *codes: str | None) -> Array:
        return np.isin(encounters, [self.numbers[code] for code in codes if code is not None])

    def unknown(self, written: str) -> str:
        pairs = " If these are MARK's live-dead pairs, set live_dead = true." if written == "1" and self.dead else ""
        return (
            f'the code "{written}" is unknown. A history holds 0 and {quoted(self.meanings, 40)}; add any other to '
            f"seen_as, found_dead or unsure.{pairs}"
        )


def refuse_misplaced(table: Table, encounters: Array, years: Array, codes: Codes) -> None:
    seen = encounters > 0
    first = seen & (seen.cumsum(axis=1) == 1)
    dead = codes.among(encounters, codes.dead)
    for wrong, why in (
        (first & dead, "is a recovery before marking"),
        (seen & (dead.cumsum(axis=1) > dead), "comes after the animal was found dead"),
        (
            first & ~codes.among(encounters, *codes.marking),
            "does not tell the class, which the first code of a history must. Start the history at its first "
            "sighting of a known class",
        ),
        (seen & ~first & ~codes.among(encounters, *codes.later), "is for young as they are marked, so it comes first"),
    ):
        for row, at in np.argwhere(wrong)[:1]:
            table.fail(row, f'"{codes.distinct[encounters[row, at] - 1]}" in {years[at]} {why}.')


def one_code_a_year(table: Table, encounters: Array, years: Array, codes: Codes) -> Array:
    """Among the visits of a year, one that tells the class overrules those that do not."""
    _, starts, year_of = np.unique(years, return_index=True, return_inverse=True)
    unsure = codes.among(encounters, codes.unsure)
    told = np.maximum.reduceat(np.where(unsure, 0, encounters), starts, axis=1)[:, year_of]
    for row, at in np.argwhere((encounters > 0) & ~unsure & (encounters != told))[:1]:
        both = quoted(codes.distinct[x[row, at] - 1] for x in (encounters, told))
        table.fail(
            row,
            f"this animal has the codes {both} in {years[at]}, but a year has one. Keep that of the census, and date "
            "a death by the year that ends its step.",
        )
    return np.where(unsure & (told > 0), told, encounters)


def stretches(histories: pd.DataFrame, codes: Codes) -> pd.DataFrame:
    """Histories cut at each certain sighting. `class` is the code at release, and `new` whether that is the marking."""
    listed = []
    for row, year, later, written, ends, animals in histories[
        ["row", "year", "later", "codes", "ends", "animals"]
    ].itertuples(index=False):
        lags, met = [0, *map(int, later.split())], written.split()
        cuts = [at for at, code in enumerate(met) if not at or code in codes.certain]
        for start, end in pairwise([*cuts, len(met)]):
            own = " ".join([str(lag - lags[start]) for lag in lags[start + 1 : end + 1]])
            shown = " ".join(met[start + 1 : end + 1])
            listed.append((row, year + lags[start], met[start], own, shown, ends or end < len(met), not start, animals))
    return pd.DataFrame(listed, columns=["row", "year", "class", "later", "codes", "ends", "new", "animals"])
