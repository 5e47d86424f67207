"""Occasions that are visits within a year, and not years."""

import datetime
import re

import numpy as np

from bayesdemog.expression import Array
from bayesdemog.tables.layout.table import Table

_INTERVALS = re.compile(r"intervals?\b[^\d\n]{0,12}((?:\d*\.?\d+[\s,;]+){2,}\d*\.?\d+)", re.IGNORECASE)
_WITHIN_YEARS = re.compile(
    r"robust design|secondary (?:occasion|session|period)|\b(?:monthly|weekly|daily|twice a year)"
    r"|(?:nights|visits|sessions|occasions|days) (?:each|per|a|in each|every)\b",
    re.IGNORECASE,
)


def joined_by_year(table: Table, codes: Array, years: Array) -> tuple[Array, Array]:
    """An animal is found in a year if it is on any visit."""
    distinct, starts = np.unique(years, return_index=True)
    if len(distinct) < len(years):
        table.note(f"{len(years)} occasions are joined into {len(distinct)} years.")
    return np.maximum.reduceat(codes, starts, axis=1), distinct


def _visits_a_year(seen: Array, animals: Array) -> int | None:
    """With k visits a year, animals come back at once more often within years, and new ones come on first visits."""
    occasions = seen.shape[1]
    released, back = animals @ seen[:, :-1], animals @ (seen[:, :-1] & seen[:, 1:])
    new = np.bincount(seen.argmax(axis=1), animals * seen.any(axis=1), occasions)
    for k in (k for k in range(2, occasions // 3 + 1) if occasions % k == 0):
        last, share = np.arange(k - 1, occasions - 1, k), back / np.maximum(released, 1)
        within = np.setdiff1d(np.arange(occasions - 1), last)
        high, low = (back[x].sum() / max(released[x].sum(), 1) for x in (within, last))
        error = np.sqrt(high * (1 - high) * sum(1 / max(released[x].sum(), 1) for x in (within, last)))
        regular = np.mean([*(new[last + 1] > new[last]), *(share[last] < share[last - 1])]) > 0.85
        sawtooth = (new[last + 1].sum() - new[last].sum()) / np.sqrt(new[last + 1].sum() + new[last].sum() + 1)
        if regular and high - low > 2 * error and sawtooth > 3:
            return k
    return None


def doubt_yearly_occasions(table: Table, seen: Array, animals: Array, years: Array) -> None:
    """For occasions that are only numbered, and so were taken to be a year apart."""
    for found in _INTERVALS.finditer(table.remarks):
        steps = np.array(re.findall(r"\d*\.?\d+", found[1])[: len(years) - 1], dtype=float)
        if len(steps) == len(years) - 1 and np.any(steps != np.diff(years)):
            dates = np.floor(years[0] + np.append(0, steps.cumsum()) + 0.01).astype(int).tolist()
            table.doubt(
                "its comment gives time intervals that are not all one year. Give the year of each occasion; if those "
                f"intervals are in years, that is occasions = {dates}. Visits of one year are joined."
            )
    visits, said = _visits_a_year(seen, animals), _WITHIN_YEARS.search(table.remarks)
    if visits:
        why = f"captures run in blocks of {visits}, like visits within years"
    elif said:
        why = f'its comment says "{said[0]}"'
    elif years[0] <= datetime.date.today().year < years[-1] - 1:
        why = f"the last then falls in {years[-1]}"
    else:
        return
    example = (years[0] + np.arange(len(years)) // visits).tolist() if visits else "[...]"
    table.note(
        f"the intervals between its {len(years)} occasions are taken to be years, but {why}. Give the year of each "
        f"with occasions = {example}; visits of one year are joined.",
        warning=True,
    )
