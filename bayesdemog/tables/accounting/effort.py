"""Counts that rise and fall with the effort spent on them."""

import numpy as np
import pandas as pd

from bayesdemog.expression import Array
from bayesdemog.tables.layout import vocabulary
from bayesdemog.tables.layout.table import Table
from bayesdemog.tables.layout.vocabulary import SYNONYMS, header_key, says

_WORTH_MINDING = 1.5  # the most effort over the least
_ROLES = frozenset(" ".join(SYNONYMS.values()).split())


def _response(cells: pd.DataFrame, effort: Array) -> tuple[float, float]:
    """The slope of changes in ln count on changes in ln effort, and its standard error. In proportion, it is 1."""
    rows = cells.assign(effort=effort).query("count > 0 and effort > 0").sort_values(["class", "year", "row"])
    steps = np.log(rows[["count", "effort"]]).groupby(rows["class"]).diff().dropna()
    y, x = (steps - steps.mean()).to_numpy().T
    if len(x) < 4 or x @ x < 1e-9:
        return 1, np.inf
    slope = x @ y / (x @ x)
    return float(slope), float(np.sqrt(np.sum((y - slope * x) ** 2) / (len(x) - 2) / (x @ x)))


def _is_unknown(header: str) -> bool:
    """Not something else that would follow the counts, such as a class, an estimate or its error."""
    of_animals = vocabulary.names_a_life_stage(header) or says(header, vocabulary.GATHERINGS | vocabulary.HOW_MANY)
    of_counts = vocabulary.names_a_population_size(header) or vocabulary.names_an_index(header)
    other = vocabulary.names_an_aside(header) or vocabulary.logarithm_in(header) or header_key(header) in _ROLES
    return not (of_animals or of_counts or other)


def find_effort(table: Table, cells: pd.DataFrame, are_raw: bool) -> None:
    """Gives "effort" its role beside the raw counts of an index, and warns of any other column that counts follow."""
    for at in table.unexplained() if "effort" not in table.roles else ():
        column = table.column(at)
        effort = column.values[cells["row"]]
        spent = effort[effort > 0]
        if not column.is_numeric or column.known.min() < 0 or len(spent) < len(effort) / 2 or np.ptp(spent) == 0:
            continue
        (slope, error), wide = _response(cells, effort), spent.max() >= _WORTH_MINDING * spent.min()
        possible = slope + 2 * error > 0.6
        if header_key(column.header) == "effort" and are_raw and possible and not (cells["count"] % 1).any():
            table.roles["effort"] = at
            return
        shown = _is_unknown(column.header) and 0.6 < slope < 1.4 and slope > 6 * error > 1e-3
        if wide and ((vocabulary.names_effort(column.header) and possible) or shown):
            table.note(
                f'"{column.header}" runs from {spent.min():g} to {spent.max():g}, and the counts may follow it. They '
                f'are fitted as they stand. If it is the effort, set columns = {{ effort = "{column.header}" }} '
                f'(check: --column effort={column.header}); if they allow for it, ignore = ["{column.header}"].',
                warning=True,
            )


def with_effort(table: Table, cells: pd.DataFrame) -> pd.DataFrame:
    if "effort" not in table.roles:
        return cells
    effort = table.numbers(table.roles["effort"])[cells["row"]]
    for row in cells["row"][~(effort > 0)]:
        table.fail(row, "this count has no effort. Give it, or empty the count if there was no survey.")
    return cells.assign(effort=effort)
