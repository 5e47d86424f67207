"""Names among the sites that are none: a sum of the others, or one of them misspelt."""

import re
from itertools import combinations

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError
from bayesdemog.tables.accounting.subtotals import is_beyond_chance
from bayesdemog.tables.data import SITE
from bayesdemog.tables.layout.vocabulary import SUMS, says


def sum_of_the_others(counts: pd.DataFrame) -> str | None:
    """The site whose counts nearly always equal all the others' together. One that is only named so is refused."""
    wide = counts.pivot_table("count", ["year", "class"], SITE, sort=False)
    agrees = (
        np.isclose(2 * wide, wide.sum(axis=1).to_numpy()[:, None]) & ((wide > 0).sum(axis=1) > 2).to_numpy()[:, None]
    )
    for site, own in zip(map(str, wide), agrees.T, strict=True):
        if own.sum() >= 0.8 * wide[site].count() and is_beyond_chance(wide[site][own].to_numpy()):
            return site
        if (
            says(site, SUMS)
            and (wide[site] >= wide.max(axis=1)).sum() >= 0.8 * wide[site].count()
            and wide.shape[1] > 2
        ):
            place = counts.loc[counts[SITE] == site, "place"].iloc[0]
            raise InputError(
                f'{place}: "{site}" reads as a total, but the other sites add up to something else. Leave it out with '
                'ignore or select, or set subtotals = "keep" if it is a site.'
            )
    return None


def _less_a_letter(name: str) -> set[str]:
    """Two names share one of these if they differ by one slip within a word. Short words are codes, such as A and B."""
    name = name.casefold()
    places = (at for word in re.finditer(r"[^\W\d_]{4,}", name) for at in range(*word.span()))
    return {name, *(name[:at] + name[at + 1 :] for at in places)}


def refuse_misspelt(counts: list[pd.DataFrame]) -> None:
    """Two spellings of one site never have a count in the same year of the same table."""
    rows, alike = (
        pd.concat(counts, keys=range(len(counts)), names=["table"]).reset_index("table"),
        dict[str, list[str]](),
    )
    for site in rows[SITE].unique():
        for key in _less_a_letter(site):
            alike.setdefault(key, []).append(site)
    for pair in dict.fromkeys(pair for sites in alike.values() for pair in combinations(sites, 2)):
        usual, rare = sorted((rows[rows[SITE] == site] for site in pair), key=len, reverse=True)
        if usual.merge(rare, on=["table", "year"]).empty:
            raise InputError(
                f'{rare["place"].iloc[0]}: the site "{rare[SITE].iloc[0]}" differs from "{usual[SITE].iloc[0]}" by one '
                "letter, and is never counted beside it. If they are one site, spell them alike; if not, rename one."
            )
