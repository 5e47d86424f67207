"""What one animal contributes to next year: the mean and covariance that everything else is built on."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

from bayesdemog import expression as ex
from bayesdemog.expression import ONE, ZERO, Expr

type Sparse = dict[tuple[int, int], Expr]
type Shares = dict[int, Expr]


@dataclass(frozen=True)
class ClassRates:
    survival: Expr
    moves: Shares  # given survival
    fecundity: Expr
    recruits: Shares
    dispersion: Expr  # offspring number has variance f + dispersion f²
    dying_ratio: Expr = ONE  # fecundity of a mother who dies over that of one who survives

    @property
    def survivor_fecundity(self) -> Expr:
        if self.dying_ratio is ONE:
            return self.fecundity
        return self.fecundity / (self.survival + (1 - self.survival) * self.dying_ratio)


@dataclass(frozen=True)
class _Fate:
    probability: Expr
    destination: int | None
    breeds_as: ClassRates | None = None
    fecundity: Expr = ZERO


@dataclass(frozen=True)
class Vitals:
    """A life cycle with one year's rates."""

    classes: tuple[ClassRates, ...]
    post_breeding: bool
    immigrants_per_capita: Shares = field(default_factory=dict)  # Poisson, by the class entered
    immigrants: Shares = field(default_factory=dict)  # whatever the population's size

    def _lotteries(self, rates: ClassRates) -> list[list[_Fate]]:
        """Independent draws, each among exclusive fates. A fate that contributes nothing is left out."""
        lives = [(rates.survival * share, i) for i, share in rates.moves.items()]
        if self.post_breeding:
            return [[_Fate(p, i, self.classes[i], self.classes[i].fecundity) for p, i in lives]]
        if rates.dying_ratio is ONE:
            return [[_Fate(p, i) for p, i in lives], [_Fate(ONE, None, rates, rates.fecundity)]]
        young = rates.survivor_fecundity
        dies = _Fate(1 - rates.survival, None, rates, young * rates.dying_ratio)
        return [[*(_Fate(p, i, rates, young) for p, i in lives), dies]]

    @cached_property
    def survival_matrix(self) -> Sparse:
        return {(i, j): c.survival * share for j, c in enumerate(self.classes) for i, share in c.moves.items()}

    @cached_property
    def fecundity_matrix(self) -> Sparse:
        """All recruits that an animal accounts for: its young, and per-capita immigrants."""
        matrix: Sparse = defaultdict(lambda: ZERO)
        for j, rates in enumerate(self.classes):
            for i, arriving in self.immigrants_per_capita.items():
                matrix[i, j] += arriving
            for fate in (fate for lottery in self._lotteries(rates) for fate in lottery):
                for i, young in _young(fate).items():
                    matrix[i, j] += fate.probability * young
        return dict(matrix)

    @cached_property
    def matrix(self) -> Sparse:
        survival, fecundity = self.survival_matrix, self.fecundity_matrix
        return {at: survival.get(at, ZERO) + fecundity.get(at, ZERO) for at in survival | fecundity}

    def contribution_covariance(self, j: int) -> Sparse:
        """C_j, on and below the diagonal."""
        covariance: Sparse = defaultdict(lambda: ZERO)
        for lottery in self._lotteries(self.classes[j]):
            mean: Shares = defaultdict(lambda: ZERO)
            for fate in lottery:
                young = _young(fate)
                expected = dict(young)
                if fate.destination is not None:
                    expected[fate.destination] = young.get(fate.destination, ZERO) + 1
                for a, value in expected.items():
                    mean[a] += fate.probability * value
                    covariance[a, a] += fate.probability * young.get(a, ZERO)
                for a, b in _lower_pairs(expected):
                    spread = fate.breeds_as.dispersion if fate.breeds_as else ZERO
                    second = expected[a] * expected[b] + spread * young.get(a, ZERO) * young.get(b, ZERO)
                    covariance[a, b] += fate.probability * second
            for a, b in _lower_pairs(mean):
                covariance[a, b] -= mean[a] * mean[b]
        for i, arriving in self.immigrants_per_capita.items():
            covariance[i, i] += arriving
        return {at: value for at, value in covariance.items() if value is not ZERO}

    def expected(self, counts: Sequence[Expr]) -> list[Expr]:
        means = [self.immigrants.get(i, ZERO) for i in range(len(counts))]
        for (i, j), entry in self.matrix.items():
            means[i] += entry * counts[j]
        return means

    def covariance(self, counts: Sequence[Expr]) -> Sparse:
        summed: Sparse = defaultdict(lambda: ZERO, {(i, i): x for i, x in self.immigrants.items()})
        for j, n in enumerate(counts):
            for at, entry in self.contribution_covariance(j).items():
                summed[at] += n * entry
        return dict(summed)


def _young(fate: _Fate) -> Shares:
    if fate.breeds_as is None or fate.fecundity is ZERO:
        return {}
    return {i: fate.fecundity * share for i, share in fate.breeds_as.recruits.items()}


def _lower_pairs(shares: Shares) -> list[tuple[int, int]]:
    return [(a, b) for a, b in product(shares, repeat=2) if a >= b]


def conditional_shares(shares: Shares) -> Shares:
    """A multinomial as a chain of binomials: each share among those not yet allotted, without the last."""
    order = list(shares)
    return {
        i: shares[i] / ex.maximum(ex.total(shares[j] for j in order[at:]), 1e-300) for at, i in enumerate(order[:-1])
    }
