"""The two one-dimensional models. The state is the AR(1) noise, if there is any, and then log sizes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from bayesdemog import expression as ex
from bayesdemog.description.environment import DEFAULT_AUTOCORRELATION, Covariate, CovariateSeries, parse_covariate
from bayesdemog.description.priors import CORRELATION, PROBABILITY, REAL, SCALE, Parameter, parse_parameter
from bayesdemog.description.sites import PAST_S, parse_synchrony
from bayesdemog.description.transition import Transition, autoregressive_step, state_symbols
from bayesdemog.errors import InputError, number, section, whole
from bayesdemog.expression import ONE, ZERO, Expr

CENTRE = "ln_reference"
OLDEST_MATURITY = 50
_NOISE_KEYS = ("sd", "autocorrelation", "synchrony", "sigma2_d")
_ANY_SPECIES = {"dist": "LogNormal", "mu": math.log(0.5), "sigma": 0.8}  # for σ²_d: 95% from 0.1 to 2.4


@dataclass(frozen=True)
class Series(ABC):
    sd: Parameter
    autocorrelation: Parameter
    synchrony: Parameter  # between sites, if there are any
    sigma2_d: Parameter
    observation_parameters: tuple[Parameter, ...]
    covariates: tuple[Covariate, ...]
    covariate_series: CovariateSeries | None = field(default=None, kw_only=True)  # settled by the data

    def centre(self, typical_log_size: float) -> float:
        return typical_log_size

    @property
    def size_index(self) -> int:
        return 0 if self.autocorrelation.is_zero else 1

    @property
    def lags(self) -> int:
        return 1

    @property
    def parameters(self) -> list[Parameter]:
        return [self.sigma2_d, *self.effects, self.sd, self.autocorrelation, *self.observation_parameters]

    @property
    def effects(self) -> list[Parameter]:
        return [effect for covariate in self.covariates for effect in covariate.effects.values()]

    def push(self, covariates: Sequence[Expr] | None = None) -> Expr:
        """What the standardised covariates add to the year's change in log size."""
        covariates = covariates or [ex.symbol(f"covariate {c}") for c in range(len(self.covariates))]
        return ex.total(effect.symbol * x for effect, x in zip(self.effects, covariates, strict=True))

    def of_an_index(self) -> Self:
        """Demographic chance needs numbers of animals, so by default an index has none."""
        none = replace(self.sigma2_d, prior=None, median=0.0)
        return replace(self, sigma2_d=none) if self.sigma2_d.is_default else self

    @abstractmethod
    def drift(self, sizes: list[Expr], capacity: Expr) -> Expr:
        """The mean change in log size, apart from the environment and from demographic chance."""

    def step(self, sizes: list[Expr], capacity: Expr) -> tuple[Expr, Expr]:
        """The mean and variance of next year's log size, apart from the environment. `sizes` go back in time.

        Demographic chance has variance σ²_d/N, and takes half that off the mean (Engen et al. 2007, eq. 10 and 13).
        Below one animal it grows no further, or a fit of counts that reach zero would run off to minus infinity.
        """
        demographic = self.sigma2_d.symbol * ex.exp(-ex.maximum(sizes[0], 0))
        return sizes[0] + self.drift(sizes, capacity) - demographic / 2, demographic

    def transition(self, capacity: Expr = ONE, covariates: Sequence[Expr] | None = None) -> Transition:
        state, at = state_symbols(self.size_index + self.lags), self.size_index
        mean, variance = self.step(state[at:], capacity)
        mean += self.push(covariates)
        if not at:
            return Transition([mean, *state[:-1]], {(0, 0): variance + ex.square(self.sd.symbol)})
        noise, innovation = autoregressive_step(state[0], ONE, self.autocorrelation.symbol)
        return Transition(
            [noise, mean + self.sd.symbol * state[0], *state[1:-1]], {(0, 0): innovation, (1, 1): variance}
        )


@dataclass(frozen=True)
class Autoregression(Series):
    """Δx[t] = growth - mu_D (x[t] - centre) + Σ c_i Δx[t-i] + noise, for x = ln N.

    This is the autoregression of Lande et al. (2002), rearranged so that mu_D = 1 - Σb has a prior of its
    own, whatever the number of lags.
    """

    mu_d: Parameter
    growth: Parameter
    momentum: tuple[Parameter, ...]
    adult_survival: Parameter
    reference: float | None  # the size at which growth is stated; None: the geometric mean count

    def centre(self, typical_log_size: float) -> float:
        return math.log(self.reference) if self.reference else typical_log_size

    @property
    def lags(self) -> int:
        return len(self.momentum) + 1

    @property
    def parameters(self) -> list[Parameter]:
        return [self.mu_d, self.growth, *self.momentum, self.adult_survival, *super().parameters]

    def drift(self, sizes: list[Expr], capacity: Expr) -> Expr:
        pull = ZERO if self.mu_d.is_zero else self.mu_d.symbol * (sizes[0] - ex.symbol(CENTRE) - ex.log(capacity))
        carried = ex.total(c.symbol * (sizes[i] - sizes[i + 1]) for i, c in enumerate(self.momentum))
        return self.growth.symbol - pull + carried


@dataclass(frozen=True)
class RandomWalk(Series):
    """Δln V ~ Normal(s - σ²_d/2V, σ²_e + σ²_d/V)."""

    growth: Parameter

    @property
    def parameters(self) -> list[Parameter]:
        return [self.growth, *super().parameters]

    @property
    def shifts_ahead(self) -> bool:
        """Whether covariates may have another mean in forecasts. Only years that have all of them are resampled."""
        usual = ("stationary", "resample") if len(self.covariates) == 1 else ("stationary",)
        return any(covariate.future not in usual for covariate in self.covariates)

    def as_fitted(self) -> Self:
        """In a fit, `s` is the growth that is forecast. Where the stated one is not that, it has another name."""
        return replace(self, growth=replace(self.growth, name=PAST_S)) if self.shifts_ahead else self

    def drift(self, sizes: list[Expr], capacity: Expr) -> Expr:
        return self.growth.symbol


def _noise(given: Mapping[str, Any], sigma2_d: Mapping[str, Any]) -> tuple[Parameter, Parameter, Parameter, Parameter]:
    """White unless an autocorrelation is named; an empty table takes the default prior."""
    return (
        parse_parameter("noise_sd", given.get("sd"), SCALE, "dynamics.sd", {"dist": "HalfNormal", "sigma": 0.5}),
        parse_parameter(
            "autocorrelation[noise]",
            given.get("autocorrelation", 0),
            CORRELATION,
            "dynamics.autocorrelation",
            DEFAULT_AUTOCORRELATION,
        ),
        parse_synchrony("noise", given, "dynamics"),
        parse_parameter("sigma2_d", given.get("sigma2_d"), SCALE, "dynamics.sigma2_d", sigma2_d),
    )


def _demographic_prior(survival: Parameter) -> Mapping[str, Any]:
    """Adults that survive with probability s, and are replaced by a Poisson number, have σ²_d = s(1 - s) + (1 - s)."""
    if survival.is_default:
        return _ANY_SPECIES
    return {"dist": "LogNormal", "mu": math.log(1 - survival.median**2), "sigma": 0.5}


def _covariates(spec: Mapping[str, Any]) -> tuple[Covariate, ...]:
    return tuple(
        parse_covariate(name, keys, None) for name, keys in section(spec.get("covariates"), "covariates").items()
    )


def parse_autoregression(
    spec: Mapping[str, Any], years: int, observation_parameters: tuple[Parameter, ...]
) -> Autoregression:
    history = section(spec.get("life_history"), "life_history", ("age_at_maturity", "adult_survival"))
    given = section(spec.get("dynamics"), "dynamics", ("mu_D", "growth", "reference", "lags", *_NOISE_KEYS))
    maturity = whole(history.get("age_at_maturity"), "life_history.age_at_maturity", 1, OLDEST_MATURITY)
    survival = parse_parameter(
        "adult_survival",
        history.get("adult_survival"),
        PROBABILITY,
        "life_history.adult_survival",
        {"mean": 0.6, "sd": 0.18},
    )
    if survival.median == 1:
        raise InputError("life_history.adult_survival must be below 1, or D and the generation time are infinite.")
    # A random walk looks regulated by about 5/years. Under a flat prior two in five would be called so.
    sceptical = {"dist": "ArcsinhUniform", "scale": 1 / years, "lower": -0.6, "upper": 1.9}
    return Autoregression(
        *_noise(given, _demographic_prior(survival)),
        observation_parameters,
        _covariates(spec),
        parse_parameter("mu_D", given.get("mu_D"), REAL, "dynamics.mu_D", sceptical),
        parse_parameter("growth", given.get("growth"), REAL, "dynamics.growth", {"mean": 0, "sd": 0.3}),
        tuple(
            parse_parameter(f"lagged_change[{lag}]", given.get("lags"), REAL, "dynamics.lags", {"mean": 0, "sd": 0.4})
            for lag in range(1, maturity)
        ),
        survival,
        number(given["reference"], "dynamics.reference", 1e-9) if "reference" in given else None,
    )


def parse_random_walk(spec: Mapping[str, Any], observation_parameters: tuple[Parameter, ...]) -> RandomWalk:
    given = section(spec.get("dynamics"), "dynamics", ("s", *_NOISE_KEYS))
    return RandomWalk(
        *_noise(given, _ANY_SPECIES),
        observation_parameters,
        _covariates(spec),
        parse_parameter("s", given.get("s"), REAL, "dynamics.s", {"mean": 0, "sd": 0.3}),
    )
