"""The spread of offspring numbers in individual records."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesdemog.expression import Array


@dataclass(frozen=True, eq=False)
class Brood:
    """Offspring numbers within years, from second factorial moments: E[B(B-1)] = (1 + dispersion) f²."""

    rows: pd.DataFrame
    declared: float

    def _terms(self, strata: list[str]) -> pd.DataFrame:
        rows = self.rows.fillna({"survived": 1})
        young, by_stratum = rows["offspring"], rows.groupby(strata)["offspring"]
        size = by_stratum.transform("size")
        # An animal's young times the mean of the others estimates f² without bias.
        square = young * (by_stratum.transform("sum") - young) / (size - 1).clip(lower=1)
        # Each animal enters that estimate twice, so the bootstrap must weigh it twice.
        square = 2 * square - square.groupby([rows[key] for key in strata]).transform("mean")
        survivors = rows.groupby("year")["survived"].transform("mean")
        return pd.DataFrame({
            "pairs": rows["pairs"] * (size > 1),
            "square": square,
            "of_dying": young * (1 - rows["survived"]) * survivors,  # the Mantel-Haenszel rate ratio
            "of_surviving": young * rows["survived"] * (1 - survivors),
        })  # fmt: skip

    def _dispersion(self, pairs: Array, square: Array) -> Array:
        """The declared family counts as one pair of young, which settles classes with few births."""
        return (np.maximum(pairs, 0) + 1 + self.declared) / (np.maximum(square, 0) + 1) - 1

    @cached_property
    def _kinds_of_mother(self) -> pd.Series:
        return self._terms(["year", "survived"]).round(9).value_counts(sort=False)

    def bootstrap(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Bayesian bootstrap draws of the dispersion, and of the fecundity of dying over surviving mothers."""
        kinds = self._kinds_of_mother
        terms = np.array(kinds.index.tolist(), dtype=float).reshape(-1, 4)
        pairs, square, dying, surviving = (rng.gamma(kinds.to_numpy(), size=(size, len(kinds))) @ terms).T
        return self._dispersion(pairs, square), (dying + 0.5) / (surviving + 0.5)

    def dispersion(self) -> float:
        """The point estimate, over surviving and dying mothers together."""
        sums = self._terms(["year"]).sum()
        return float(self._dispersion(sums["pairs"], sums["square"]))

    def weight(self) -> float:
        """The declared variance over the observed one: the quasi-likelihood weight of the fecundity counts."""
        mean = self.rows["offspring"].mean() if len(self.rows) else 0.0
        declared, observed = (max(1 + dispersion * mean, 0.05) for dispersion in (self.declared, self.dispersion()))
        return declared / observed
