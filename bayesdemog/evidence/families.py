"""Error families. Each class is the one home of a family's density, draw, moments and PyMC twin.

An instance is a distribution whose arguments are formulas. `at` gives the value of any formula, as an array.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.distributions import normal_log_density
from bayesdemog.description.priors import PROBABILITY, SCALE, Parameter, parse_parameter
from bayesdemog.errors import InputError
from bayesdemog.expression import ZERO, Array, Expr

type At = Callable[[Expr], Array]

IMPOSSIBLE = -1e6  # a log probability that stands for none, yet is finite
TINY_VARIANCE = 1e-12  # keeps two exact counts of the same animals from dividing by zero


@dataclass(frozen=True)
class NormalForm:
    """A likelihood of a signal that is exp(offset) × Normal(value | signal, variance)."""

    value: Expr
    variance: Expr
    offset: Expr = ZERO


def log_of_count(count: Expr) -> Expr:
    """Finite for a count of zero."""
    return ex.log(ex.maximum(count, 1e-4))


def _log_normal_mass(ends: Sequence[Expr], mean: Expr, variance: Expr) -> Expr:
    """ln P(a normal value lies between the two `ends`)."""
    lower, upper = ((end - mean) / ex.sqrt(variance + 1e-18) for end in ends)
    side = 1 - 2 * ex.exceeds(lower, 0)  # take the difference in whichever tail keeps its digits
    mass = side * (ex.normal_cdf(side * upper) - ex.normal_cdf(side * lower))
    # Past 30 sd the mass underflows; the last term still tells the nearer particles from the further.
    return ex.safe_log(mass) - ex.maximum(ex.maximum(lower, -upper) - 30, 0) * 30


class Family(ABC):
    """The first field of a family is its signal: the argument through which it shows the hidden state."""

    whole: ClassVar[bool] = True  # whether it gives whole numbers
    sharp: ClassVar[bool] = True  # whether it can tell n from n + 1 in a handful of animals

    @abstractmethod
    def log_density(self, count: Expr) -> Expr: ...

    @abstractmethod
    def draw(self, at: At, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def moments(self) -> tuple[Expr, Expr]:
        """The mean and the variance."""

    def twin(self) -> tuple[str, dict[str, Expr]] | None:
        """The PyMC distribution and its arguments; None if PyMC has none like it."""
        return None

    def normal_form(self, count: Expr) -> NormalForm | None:
        """The likelihood of the signal, if that is normal."""
        return None

    def widened(self, count: Expr, step: float) -> "Family":
        """With the variance that comes of rounding to multiples of `step`, unless it gives whole numbers itself."""
        return self

    def best_signal(self, count: Expr) -> Expr:
        """Where the likelihood is greatest."""
        return log_of_count(count)

    def is_exact(self, at: At) -> Any:
        return False

    def may_be_narrow(self, largest_count: float, precision: float) -> bool:
        """Whether the likelihood of the signal can pass that precision."""
        return largest_count > precision

    def share_seen(self) -> Expr:
        return ex.ONE

    @property
    def scores_logarithm(self) -> bool:
        """Whether `log_density` is that of ln count, and not the probability of the count."""
        return not self.whole


class CountingError(Family):
    """A family that can be the error of a census. Its signal is then ln n."""

    name: ClassVar[str]
    key: ClassVar[str | None] = None  # of its parameter in the model file
    takes_se: ClassVar[bool] = False
    takes_scale: ClassVar[bool] = True
    in_one_dimension: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def of(cls, log_animals: Expr, parameter: Expr, se_variance: Expr) -> "CountingError": ...

    @classmethod
    def parse(cls, given: Any, where: str, name: str) -> tuple[type["CountingError"], Parameter | None]:
        """The family that this value of its parameter amounts to, and the parameter, which is `name` if an sd."""
        if cls.key is None:
            return cls, None
        return cls, parse_parameter(name, given, SCALE, where, {"dist": "HalfNormal", "sigma": 0.3})

    @staticmethod
    def se_variance(count: Any, se: Any) -> Any:
        """What a standard error adds to the variance, on the family's own scale."""
        return np.log1p((se / count) ** 2)

    def of_whole_animals(self, count: Expr, animals: Expr, step: float) -> Expr:
        """`log_density`, where `animals` are whole and the count was rounded to a multiple of `step`.

        A continuous family must allow for that. Its density would grow without bound as its sd shrinks, wherever whole
        animals can meet the counts exactly.
        """
        return self.log_density(count)


@dataclass(frozen=True)
class Lognormal(CountingError):
    log_median: Expr
    variance: Expr

    name, key, whole, takes_se = "lognormal", "sd", False, True

    @classmethod
    def of(cls, log_animals: Expr, parameter: Expr, se_variance: Expr) -> "Lognormal":
        return cls(log_animals, ex.square(parameter) + se_variance)

    def normal_form(self, count: Expr) -> NormalForm:
        return NormalForm(ex.log(count), self.variance)

    def log_density(self, count: Expr) -> Expr:
        return normal_log_density(ex.log(count), self.log_median, ex.sqrt(self.variance + TINY_VARIANCE))

    def of_whole_animals(self, count: Expr, animals: Expr, step: float) -> Expr:
        ends = [ex.safe_log(count + half * step) for half in (-0.5, 0.5)]
        return _log_normal_mass(ends, self.log_median, self.variance) + ex.log(count / step)

    def widened(self, count: Expr, step: float) -> "Lognormal":
        return replace(self, variance=self.variance + step**2 / (12 * ex.square(count)))

    def draw(self, at: At, rng: np.random.Generator) -> Array:
        median = at(ex.exp(self.log_median))
        return median * np.exp(np.sqrt(at(self.variance)) * rng.standard_normal(median.shape))

    def moments(self) -> tuple[Expr, Expr]:
        mean = ex.exp(self.log_median + self.variance / 2)
        return mean, ex.square(mean) * (ex.exp(self.variance) - 1)

    def twin(self) -> tuple[str, dict[str, Expr]]:
        return "LogNormal", {"mu": self.log_median, "sigma": ex.sqrt(self.variance + TINY_VARIANCE)}

    def is_exact(self, at: At) -> Any:
        return at(self.variance) == 0


@dataclass(frozen=True)
class Normal(CountingError):
    log_mean: Expr
    variance: Expr

    name, key, whole, takes_se = "normal", "sd", False, True

    @classmethod
    def of(cls, log_animals: Expr, parameter: Expr, se_variance: Expr) -> "Normal":
        return cls(log_animals, ex.square(parameter) + se_variance)

    @classmethod
    def parse(cls, given: Any, where: str, name: str) -> tuple[type[CountingError], Parameter | None]:
        if given in (None, {}):
            raise InputError(f'{where}: error = "normal" needs an sd, in animals, as a number or a prior.')
        return super().parse(given, where, name)

    @staticmethod
    def se_variance(count: Any, se: Any) -> Any:
        return se**2

    def log_density(self, count: Expr) -> Expr:
        return normal_log_density(count, ex.exp(self.log_mean), ex.sqrt(self.variance + TINY_VARIANCE))

    def of_whole_animals(self, count: Expr, animals: Expr, step: float) -> Expr:
        ends = [count + half * step for half in (-0.5, 0.5)]
        return _log_normal_mass(ends, ex.exp(self.log_mean), self.variance) - ex.log(step)

    def widened(self, count: Expr, step: float) -> "Normal":
        return replace(self, variance=self.variance + step**2 / 12)

    def draw(self, at: At, rng: np.random.Generator) -> Array:
        return rng.normal(at(ex.exp(self.log_mean)), np.sqrt(at(self.variance)))

    def moments(self) -> tuple[Expr, Expr]:
        return ex.exp(self.log_mean), self.variance

    def twin(self) -> tuple[str, dict[str, Expr]]:
        return "Normal", {"mu": ex.exp(self.log_mean), "sigma": ex.sqrt(self.variance + TINY_VARIANCE)}

    def may_be_narrow(self, largest_count: float, precision: float) -> bool:
        return True

    @property
    def scores_logarithm(self) -> bool:
        return False


@dataclass(frozen=True)
class Poisson(CountingError):
    log_rate: Expr
    exposure: Expr = ex.ONE

    name, sharp = "poisson", False

    @classmethod
    def of(cls, log_animals: Expr, parameter: Expr, se_variance: Expr) -> "Poisson":
        return cls(log_animals)

    @property
    def mean(self) -> Expr:
        return ex.exp(self.log_rate) * self.exposure

    def log_density(self, count: Expr) -> Expr:
        return count * (self.log_rate + ex.log(self.exposure)) - self.mean - ex.log_gamma(count + 1)

    def best_signal(self, count: Expr) -> Expr:
        return log_of_count(count) - log_of_count(self.exposure)

    def draw(self, at: At, rng: np.random.Generator) -> Array:
        return rng.poisson(np.minimum(at(self.mean), 1e18)).astype(float)

    def moments(self) -> tuple[Expr, Expr]:
        return self.mean, self.mean

    def twin(self) -> tuple[str, dict[str, Expr]]:
        return "Poisson", {"mu": self.mean}


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    size: Expr = ex.ONE

    name, key = "negative-binomial", "sd"

    @classmethod
    def of(cls, log_animals: Expr, parameter: Expr, se_variance: Expr) -> "NegativeBinomial":
        return cls(log_animals, size=1 / (ex.square(parameter) + 1e-8))

    def log_density(self, count: Expr) -> Expr:
        odds = self.log_rate + ex.log(self.exposure) - ex.log(self.size)
        ways = ex.log_gamma(count + self.size) - ex.log_gamma(self.size) - ex.log_gamma(count + 1)
        return ways + count * odds - (count + self.size) * ex.softplus(odds)

    def draw(self, at: At, rng: np.random.Generator) -> Array:
        mean, size = at(self.mean), at(self.size)
        return rng.poisson(np.minimum(mean * rng.gamma(size, 1 / size), 1e18)).astype(float)

    def moments(self) -> tuple[Expr, Expr]:
        return self.mean, self.mean + ex.square(self.mean) / self.size

    def twin(self) -> tuple[str, dict[str, Expr]]:
        return "NegativeBinomial", {"mu": self.mean, "alpha": self.size}


@dataclass(frozen=True)
class Binomial(Family):
    log_odds: Expr
    trials: Expr

    def log_density(self, count: Expr) -> Expr:
        ways = ex.log_gamma(self.trials + 1) - ex.log_gamma(count + 1) - ex.log_gamma(self.trials - count + 1)
        return ways + count * self.log_odds - self.trials * ex.softplus(self.log_odds)

    def best_signal(self, count: Expr) -> Expr:
        return log_of_count(count) - log_of_count(self.trials - count)

    def draw(self, at: At, rng: np.random.Generator) -> Array:
        return rng.binomial(np.rint(at(self.trials)).astype(np.int64), at(ex.expit(self.log_odds))).astype(float)

    def moments(self) -> tuple[Expr, Expr]:
        mean = self.trials * ex.expit(self.log_odds)
        return mean, mean * ex.expit(-self.log_odds)

    def twin(self) -> tuple[str, dict[str, Expr]]:
        return "Binomial", {"n": self.trials, "logit_p": self.log_odds}


@dataclass(frozen=True)
class Detection(CountingError):
    """Each animal is seen with one probability: a binomial whose signal is the number of trials."""

    log_animals: Expr
    probability: Expr

    name, key, in_one_dimension, takes_scale = "binomial", "detection", False, False

    @classmethod
    def of(cls, log_animals: Expr, parameter: Expr, se_variance: Expr) -> "Detection":
        return cls(log_animals, parameter)

    @classmethod
    def parse(cls, given: Any, where: str, name: str) -> tuple[type[CountingError], Parameter | None]:
        if not given:
            raise InputError(
                f'{where.rpartition(".")[0]}: error = "binomial" needs a detection prior; counts alone say little '
                "about it."
            )
        name = name.replace("observation_sd", "detection").replace("survey_sd", "survey_detection")
        parameter = parse_parameter(name, given, PROBABILITY, where)
        return (Exact, None) if parameter.prior is None and parameter.median == 1 else (cls, parameter)

    def _given(self, animals: Expr) -> Binomial:
        return Binomial(ex.logit(self.probability), animals)

    def normal_form(self, count: Expr) -> NormalForm:
        # As a function of n the likelihood is a negative binomial density over p; match a lognormal to it.
        p = self.probability
        mean = (count + 1) / p - 1
        variance = ex.log(1 + (count + 1) * (1 - p) / ex.square(p * mean))
        return NormalForm(ex.log(mean) - 1.5 * variance, variance, variance - ex.log(p * mean))

    def log_density(self, count: Expr) -> Expr:
        form = self.normal_form(count)
        return form.offset + normal_log_density(form.value, self.log_animals, ex.sqrt(form.variance + TINY_VARIANCE))

    def of_whole_animals(self, count: Expr, animals: Expr, step: float) -> Expr:
        return self._given(ex.maximum(animals, count)).log_density(count) + IMPOSSIBLE * ex.maximum(count - animals, 0)

    def draw(self, at: At, rng: np.random.Generator) -> Array:
        return self._given(ex.exp(self.log_animals)).draw(at, rng)

    def moments(self) -> tuple[Expr, Expr]:
        return self._given(ex.exp(self.log_animals)).moments()

    def share_seen(self) -> Expr:
        return self.probability


@dataclass(frozen=True)
class YearlyDetection(CountingError):
    """`Detection`, for a probability p that may vary with the hidden state, or a number n that may well be zero.

    The signal is ln p(n + 1), which shows both. The likelihood of p(n + 1) is nearly a gamma density around the count
    plus one, and exactly so where p is small.
    """

    log_mean: Expr
    probability: Expr
    spare: int = 0  # 1 if the whole animals that it is given are n + 1 already

    name, takes_scale = "binomial", False

    @classmethod
    def of(cls, log_animals: Expr, parameter: Expr, se_variance: Expr) -> "YearlyDetection":
        return cls(log_animals, parameter)

    def _gamma(self, count: Expr) -> tuple[Expr, Expr]:
        """Its shape and rate. The variance allows for rounding n."""
        rate = (count + 1) / ((count + 1) * (1 - self.probability) + ex.square(self.probability) / 12)
        return (count + 1) * rate, rate

    def log_density(self, count: Expr) -> Expr:
        shape, rate = self._gamma(count)
        return shape * ex.log(rate) - ex.log_gamma(shape) + (shape - 1) * self.log_mean - rate * ex.exp(self.log_mean)

    def best_signal(self, count: Expr) -> Expr:
        shape, rate = self._gamma(count)
        return log_of_count((shape - 1) / rate)

    def may_be_narrow(self, largest_count: float, precision: float) -> bool:
        return 12 * (largest_count + 1) ** 2 > precision

    def _of(self, log_animals: Expr) -> Detection:
        return Detection(log_animals, self.probability)

    @property
    def _log_animals(self) -> Expr:
        return ex.safe_log(ex.minimum(ex.exp(self.log_mean) / self.probability - 1, 1e15))

    def of_whole_animals(self, count: Expr, animals: Expr, step: float) -> Expr:
        return self._of(ZERO).of_whole_animals(count, animals - self.spare, step)

    def draw(self, at: At, rng: np.random.Generator) -> Array:
        return self._of(self._log_animals).draw(at, rng)

    def moments(self) -> tuple[Expr, Expr]:
        return self._of(self._log_animals).moments()

    def share_seen(self) -> Expr:
        return self.probability


@dataclass(frozen=True)
class UnequalDetection(YearlyDetection):
    """One count of classes that are each seen at their own rate.

    Their sum of binomials is taken as the one binomial with the same mean and variance, whose trials need not be whole.
    """

    mean: Expr = ZERO

    @classmethod
    def among(cls, signal: Expr, animals: Sequence[Expr], chances: Sequence[Expr]) -> "UnequalDetection":
        seen = [(n + 1e-9) * p for n, p in zip(animals, chances, strict=True)]
        mean = ex.total(seen)
        return cls(signal, ex.total(x * p for x, p in zip(seen, chances, strict=True)) / mean, mean=mean)

    def of_whole_animals(self, count: Expr, animals: Expr, step: float) -> Expr:
        trials = ex.maximum(self.mean / self.probability, count)  # more may be seen, up to all the animals
        matched = Binomial(ex.logit(self.mean / trials), trials)
        return matched.log_density(count) + IMPOSSIBLE * ex.maximum(count - animals, 0)


@dataclass(frozen=True)
class Exact(CountingError):
    log_animals: Expr
    per_animal: bool = True  # score the probability of the count, not the density of its logarithm

    name, takes_scale = "exact", False

    @classmethod
    def of(cls, log_animals: Expr, parameter: Expr, se_variance: Expr) -> "Exact":
        return cls(log_animals)

    def normal_form(self, count: Expr) -> NormalForm:
        # A zero has no logarithm. Its stand-in only guides the sampler.
        value = ex.log(ex.maximum(count, 0.3) if self.per_animal else count)
        return NormalForm(value, ex.exceeds(0.5, count), -value) if self.per_animal else NormalForm(value, ZERO)

    def log_density(self, count: Expr) -> Expr:
        form = self.normal_form(count)
        return form.offset + normal_log_density(form.value, self.log_animals, ex.sqrt(form.variance + TINY_VARIANCE))

    def of_whole_animals(self, count: Expr, animals: Expr, step: float) -> Expr:
        return IMPOSSIBLE * ex.absolute(animals - count)

    def draw(self, at: At, rng: np.random.Generator) -> Array:
        return at(ex.exp(self.log_animals)).astype(float)

    def moments(self) -> tuple[Expr, Expr]:
        return ex.exp(self.log_animals), ZERO

    def is_exact(self, at: At) -> Any:
        return True

    @property
    def scores_logarithm(self) -> bool:
        return not self.per_animal


COUNTING_ERRORS: dict[str, type[CountingError]] = {
    family.name: family for family in (Lognormal, NegativeBinomial, Poisson, Detection, Exact, Normal)
}
