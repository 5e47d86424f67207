"""The correlations between the year effects of several rates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from bayesdemog import expression as ex
from bayesdemog.description.priors import CORRELATION, Parameter, Prior, parse_parameter
from bayesdemog.errors import InputError, number
from bayesdemog.expression import ONE, ZERO, Expr

DEFAULT_ETA = 1.0  # every correlation matrix is as likely as any other


@dataclass(frozen=True)
class Correlation:
    """A matrix, by the partial correlation of each pair of rates given those listed before both.

    Any such values give a valid matrix, and beta priors on them give the LKJ prior (Lewandowski et al. 2009).
    """

    rates: Sequence[str]
    partial: Mapping[tuple[int, int], Parameter]
    wording: str

    @property
    def cholesky(self) -> list[list[Expr]]:
        rows = []
        for j in range(len(self.rates)):
            row, left = [], ONE
            for partial in (self.partial[k, j].symbol for k in range(j)):
                row.append(partial * left)
                left *= ex.sqrt(ex.maximum(1 - ex.square(partial), 1e-300))
            rows.append([*row, left, *[ZERO] * (len(self.rates) - j - 1)])
        return rows

    @property
    def rows(self) -> dict[str, Expr]:
        """Each pair's correlation, by its row in a summary."""
        return {
            f"correlation[{a},{b}]": ex.total(x * y for x, y in zip(first, second, strict=True))
            for (a, first), (b, second) in combinations(zip(self.rates, self.cholesky, strict=True), 2)
        }


def parse_correlation(spec: Any, rates: Sequence[str], where: str) -> Correlation:
    size = len(rates)
    if size < 2:
        raise InputError(f"{where} is between the year effects of two or more rates, and this section lists one.")
    names = {(k, j): f"partial_correlation[{rates[k]},{rates[j]}]" for k, j in combinations(range(size), 2)}
    if isinstance(spec, Mapping) and set(spec) <= {"eta"}:
        eta = number(spec.get("eta", DEFAULT_ETA), f"{where}.eta", 0.1)
        shapes = [dict.fromkeys(("alpha", "beta"), eta + (size - 2 - k) / 2) for k in range(size)]
        priors = [Prior("Beta", shape, stretched=True) for shape in shapes]
        partial = {at: Parameter(name, CORRELATION, priors[at[0]], 0.0, not spec) for at, name in names.items()}
        return Correlation(rates, partial, f"an LKJ({eta:g}) prior on their correlations")
    given = parse_parameter(names[0, 1], spec, CORRELATION, where)
    if given.prior and size == 2:
        return Correlation(rates, {(0, 1): given}, f"the prior {given.prior} on their correlation")
    if given.prior:
        raise InputError(
            f"{where}: with three or more rates, write {{}} to estimate the matrix, {{ eta = 2 }} to hold it nearer to "
            "zero, or a number to fix every pair."
        )
    if given.median <= (least := -1 / (size - 1)):
        raise InputError(
            f"{where} is {given.median:g}, but {size} rates cannot all be so opposed. It must be above "
            f"{math.ceil(least * 1000) / 1000:g}."
        )
    values = [given.median / (1 + k * given.median) for k in range(size - 1)]
    partial = {at: Parameter(name, CORRELATION, None, values[at[0]]) for at, name in names.items()}
    return Correlation(rates, partial, f"a correlation of {given.median:g} between each pair")
