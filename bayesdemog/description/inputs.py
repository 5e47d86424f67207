"""The years of a study, with what the rates take from each: the columns of formulas, and the year itself."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.formulas import YEAR
from bayesdemog.expression import Array, Expr


def column_key(name: str) -> str:
    """In the table of covariates, and among the columns of a model."""
    return f"column {name}"


def is_year(t: int) -> Expr:
    return ex.symbol(f"is year {t}")


@dataclass(frozen=True)
class Inputs:
    years: Array
    columns: Mapping[str, Array]  # by year; NaN where no rate needs it
    used: Mapping[str, Array]  # for each rate, whether the population or some data use its value of that year

    @property
    def means(self) -> dict[str, float]:
        return {name: float(np.nanmean(values)) for name, values in self.columns.items()}

    @property
    def filled(self) -> dict[str, Array]:
        """With the mean in the gaps, and the year."""
        means = self.means
        return {name: np.nan_to_num(x, nan=means[name]) for name, x in self.columns.items()} | {YEAR: 1.0 * self.years}
