"""The likelihood of marked animals: a term for each state at release, with a row of the m-array for each year.

Where the next encounter leaves the class uncertain, what follows is no new release. The row then also has the chance
of each distinct stretch, up to the next certain sighting.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.evidence.families import Binomial
from bayesdemog.evidence.fates import Fates
from bayesdemog.evidence.terms import SIGNAL, Cohorts, log_odds, log_orders
from bayesdemog.expression import ZERO, Array, Expr
from bayesdemog.tables.marked.encounters import MET

STRETCH = ["later", "codes", "ends"]


def _tallied(rows: pd.DataFrame, column: Array, width: int, years: Array) -> Array:
    animals = np.zeros((len(years), width))
    np.add.at(animals, (rows["year"].to_numpy() - years[0], column), rows["animals"].to_numpy())
    return animals


def _weighted_logs(key: str, animals: Array, chances: Sequence[Expr], columns: dict[str, Array]) -> Iterator[Expr]:
    """Animals × ln chance, for each column of `animals` (year × chance) that has any. It joins `columns`."""
    for at in np.flatnonzero(animals[:, : len(chances)].any(axis=0)).tolist():
        columns[f"{key} {at}"] = animals[:, at]
        yield ex.symbol(f"{key} {at}") * ex.safe_log(chances[at])


def _stretches(j: int, rows: pd.DataFrame, fates: Fates, years: Array) -> tuple[Array, list[Expr]]:
    """The animals (year × stretch), and the chance of each stretch."""
    at, distinct = pd.factorize(pd.Series(list(rows[STRETCH].itertuples(index=False, name=None)), dtype=object))
    chances = []
    for later, codes, ends in distinct:
        lags = list(map(int, later.split()))
        chances.append(fates.history(j, lags, codes.split() or [MET] * len(lags), bool(ends)))
    return _tallied(rows, at, len(distinct), years), chances


def cohort_terms(
    name: str,
    each: pd.DataFrame,
    fates: Fates,
    codes: Sequence[str],
    label: Callable[[int], str],
    years: Array,
    effort: Mapping[str, Array],
) -> Iterator[Cohorts]:
    """`each` has releases, with their `state` and whether each `goes_on`. `effort` has the columns of `fates`."""
    cells = [(wait, code) for wait in range(1, max(each["wait"].to_numpy().max(initial=0), 1) + 1) for code in codes]
    cell = (each["wait"] - 1) * len(codes) + each["code"].map({code: k for k, code in enumerate(codes)})
    for j, own in each.assign(cell=cell.fillna(-1).astype(int)).groupby("state"):
        assert isinstance(j, int)
        if (ever := fates.ever_found(j)) is ZERO:
            continue
        chances, key, goes_on = [fates.next_found(j, *cell) for cell in cells], f"{name} {j}", own[own["goes_on"]]
        animals, unfinished, newly_marked = (
            _tallied(rows, rows["cell"].to_numpy(), len(cells) + 2, years)
            for rows in (own, goes_on, own[own["new"] & (own["arrayed"] == 0)])
        )
        again = animals[:, :-1].sum(axis=1)
        columns = {
            f"{key} released": np.maximum(animals.sum(axis=1), 1),
            f"{key} found": again,
            f"{key} orders": log_orders(animals[:, :-1]),
        }
        released, found, orders = map(ex.symbol, columns)
        when = ex.total([orders, *_weighted_logs(f"{key} after", animals - unfinished, chances, columns)])
        whole = ex.total(_weighted_logs(f"{key} stretch", *_stretches(j, goes_on, fates, years), columns))
        first = ex.total(_weighted_logs(f"{key} first", unfinished, chances, columns))
        yield Cohorts(
            name, label(j), log_odds(ever), Binomial(SIGNAL, released), found, {**effort, **columns},
            animals.any(axis=1), again, beyond=when - found * ex.safe_log(ever) + whole, cells=cells, dead=fates.dead,
            chances=[*chances, ex.maximum(ever - ex.total(chances), 0), 1 - ever], animals=animals,
            newly_marked=newly_marked, afterwards=whole - first,
        )  # fmt: skip
