"""Names among the sites that are none: a sum of others, or one of them misspelt."""

import re
import unicodedata
from itertools import combinations

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.tables.accounting.repeats import surprise
from bayesdemog.tables.accounting.subtotals import is_beyond_chance
from bayesdemog.tables.data import SITE
from bayesdemog.tables.layout.vocabulary import SUMS, says


def _adds_up_all(total: Array, others: Array) -> bool:
    """Nearly always, but for rounding. `others` is count × site; a total may allow for those that are NaN."""
    agrees = np.isclose(total, np.nansum(others, axis=1), rtol=0.01) & ((others > 0).sum(axis=1) > 1)
    tells = agrees | ~np.isnan(others).any(axis=1)
    return bool(agrees.mean() >= 0.5 and agrees[tells].mean() >= 0.8) and is_beyond_chance(total[agrees])


def _adds_up_some(total: Array, others: Array) -> bool:
    """Exactly, as a region does its sites, and more closely than the best of so many choices of them would by luck."""
    from scipy.optimize import nnls  # slow to import, for a check of one population

    smaller = others[:, (others <= total[:, None] * (1 + 1e-9)).all(axis=0)]
    if smaller.shape[1] < 2:
        return False
    parts = smaller[:, nnls(smaller, total, maxiter=100 * smaller.shape[1])[0] > 0.5]
    is_sum = parts.shape[1] > 1 and np.allclose(parts.sum(axis=1), total) and np.linalg.matrix_rank(parts) > 1
    return bool(is_sum and surprise(total) > np.log(1e4) + (parts.shape[1] + 1) * np.log(others.shape[1]))


def sums_of_other_sites(counts: pd.DataFrame) -> list[str]:
    """A site that is only named as one is refused."""
    wide, sums = counts.pivot_table("count", ["year", "class"], SITE, sort=False), list[str]()
    values, is_site = wide.to_numpy(), np.ones(wide.shape[1], dtype=bool)
    for at in np.argsort(wide.mean().to_numpy(), kind="stable"):  # so that a grand total meets no regional ones
        site, counted, is_site[at] = str(wide.columns[at]), wide.iloc[:, at].notna().to_numpy(), False
        total, with_gaps = values[counted, at], values[counted][:, is_site]
        others = np.nan_to_num(with_gaps)
        is_of_one = says(site, SUMS) and (others == total[:, None]).all(axis=0).any()
        if is_of_one or _adds_up_all(total, with_gaps) or _adds_up_some(total, others):
            sums.append(site)
            continue
        is_site[at] = True
        if says(site, SUMS) and others.shape[1] > 1 and np.mean(total >= others.max(axis=1)) >= 0.8:
            place = counts.loc[counts[SITE] == site, "place"].iloc[0]
            raise InputError(
                f'{place}: "{site}" reads as a total, but the other sites add up to something else. Leave it out with '
                'ignore or select, or set subtotals = "keep" if it is a site.'
            )
    return sums


def _spellings(name: str) -> set[str]:
    """Two names share one if they differ in accents, punctuation or leading zeros, or by one slip within a word.

    Short words are codes, such as A and B.
    """
    name = "".join(x for x in unicodedata.normalize("NFD", name.casefold()) if not unicodedata.combining(x))
    name = " ".join(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<![\d.])0+(?=\d)|['’]", "", name))) or name
    places = (at for word in re.finditer(r"[^\W\d_]{4,}", name) for at in range(*word.span()))
    return {name, *(name[:at] + name[at + 1 :] for at in places)}


def refuse_misspelt(counts: list[pd.DataFrame]) -> None:
    """Two spellings of one site never have a count in the same year of the same table."""
    rows, alike = (
        pd.concat(counts, keys=range(len(counts)), names=["table"]).reset_index("table"),
        dict[str, list[str]](),
    )
    for site in rows[SITE].unique():
        for key in _spellings(site):
            alike.setdefault(key, []).append(site)
    for pair in dict.fromkeys(pair for sites in alike.values() for pair in combinations(sites, 2)):
        usual, rare = sorted((rows[rows[SITE] == site] for site in pair), key=len, reverse=True)
        if usual.merge(rare, on=["table", "year"]).empty:
            raise InputError(
                f'{rare["place"].iloc[0]}: the site "{rare[SITE].iloc[0]}" differs from "{usual[SITE].iloc[0]}" by '
                "a slip, and is never counted beside it. If they are one site, spell them alike; if not, rename one."
            )
