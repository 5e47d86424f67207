"""The labels of counts, as the model has them."""

from collections.abc import Mapping

import pandas as pd

from bayesdemog.tables import TOTAL
from bayesdemog.tables.census.counts import without_double_counts
from bayesdemog.tables.data import match_labels, refuse_rows


def as_one_series(cells: pd.DataFrame) -> pd.DataFrame:
    refuse_rows(
        cells,
        cells["class"] != cells["class"].iloc[0],
        'this model takes one series, but the census also has "{class}". Choose one with '
        'select = {{ class = "..." }} or columns = {{ count = "..." }}. If they are sites, fit them together with '
        '[sites] by = "columns" (or the column that names them); `bayesdemog batch` fits each of a long table alone.',
    )
    return cells.assign(**{"class": TOTAL})


def by_group(cells: pd.DataFrame, groups: Mapping[str, tuple[int, ...]], notes: list[str]) -> pd.DataFrame:
    hint = (
        ' Give a class its column or label with classes = { CLASS = "..." }, leave a column out with ignore = ["..."], '
        'declare a sum in [observation.sums], or name the one count column with columns = { count = "..." }. '
        'If each column is a site, fit them together with [sites] by = "columns"; `bayesdemog batch` fits each of a '
        "long table alone."
    )
    cells = match_labels(cells, list(groups), hint)
    for name, members in groups.items():
        parts = [k for k, m in groups.items() if len(m) == 1 and m[0] in members and k not in (name, TOTAL)]
        if len(members) > 1 and cells["class"].isin(parts).any():
            cells = without_double_counts(cells, name, parts, notes)
    return cells
