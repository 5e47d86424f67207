"""What a column holds, whatever it is called."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.errors import is_number
from bayesdemog.expression import Array
from bayesdemog.tables.grid.cells import decimal_marks, is_missing, label, parse_number, parse_year

_PLAUSIBLE_YEARS = (1800, 2100)


@dataclass(frozen=True, eq=False)
class Column:
    """It never refuses: `Table.numbers` does that for the columns that are used."""

    header: str
    cells: list[Any]
    decimal: str | None
    missing: frozenset[str]  # the user's codes

    @cached_property
    def _distinct(self) -> tuple[Array, list[Any]]:
        """Most cells of a large table repeat, so each is looked at once."""
        at, cells = pd.factorize(np.array(self.cells, dtype=object), use_na_sentinel=False)
        return at, ["" if is_missing(cell) or label(cell) in self.missing else cell for cell in cells]

    @cached_property
    def labels(self) -> Array:
        """Empty where missing."""
        at, cells = self._distinct
        return np.array(list(map(label, cells)), dtype=object)[at]

    @cached_property
    def levels(self) -> list[str]:
        return list(dict.fromkeys(label(cell) for cell in self._distinct[1] if cell != ""))

    @cached_property
    def values(self) -> Array:
        """NaN where a cell is no number."""
        at, cells = self._distinct
        mark = self.decimal or ("," if decimal_marks(cells) == {","} else ".")
        values = np.array([x if is_number(x) else parse_number(str(x), mark) for x in cells], dtype=float)
        return np.where(np.abs(values) < 1e100, values, np.nan)[at]

    @cached_property
    def known(self) -> Array:
        return self.values[~np.isnan(self.values)]

    @cached_property
    def years(self) -> Array:
        """NaN where a cell is no year, season or date."""
        at, cells = self._distinct
        return np.array(list(map(parse_year, cells)), dtype=float)[at]

    @property
    def is_numeric(self) -> bool:
        return 0 < len(self.known) == np.sum(self.labels != "")

    @property
    def is_worded(self) -> bool:
        return len(self.known) < np.sum(self.labels != "")

    @property
    def is_whole(self) -> bool:
        return self.is_numeric and not np.any(self.known % 1)

    @property
    def holds_years(self) -> bool:
        """Apart from a few rows, such as one of totals."""
        years, (first, last) = self.years[~np.isnan(self.years)], _PLAUSIBLE_YEARS
        return len(years) > len(self.cells) / 2 and bool(np.mean((first <= years) & (years <= last)) > 0.9)

    @property
    def holds_dates(self) -> bool:
        return self.is_worded and self.holds_years
