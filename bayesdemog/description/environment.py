"""What makes rates differ between years: AR(1) factors, random walks and measured covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.correlation import Correlation, parse_correlation
from bayesdemog.description.priors import CORRELATION, REAL, SCALE, Parameter, is_by_name, parse_parameter
from bayesdemog.description.sites import parse_synchrony
from bayesdemog.description.transition import autoregressive_step
from bayesdemog.errors import InputError, choice, flag, is_number, names, number, section, whole
from bayesdemog.expression import ONE, Array, Expr

DEFAULT_SD = {"dist": "HalfNormal", "sigma": 0.5}
DEFAULT_STEP = {"dist": "HalfNormal", "sigma": 0.2}  # of a random walk
DEFAULT_AUTOCORRELATION = {"mean": 0, "sd": 7**-0.5}  # Beta(3, 3) over (-1, 1)
DEFAULT_EFFECT = {"mean": 0, "sd": 0.5}
_KEYS = ("rates", "sd", "autocorrelation", "correlation", "loadings", "shared", "random_walk", "synchrony")


@dataclass(frozen=True)
class Factor:
    """Stationary AR(1) noise with standard deviation `scale`, added to each rate's link times its weight.

    If it `walks` it is not stationary: `scale` is the sd of each year's step, the first of which leads from zero to the
    first year.
    """

    name: str
    weights: Mapping[str, Expr]
    scale: Expr
    autocorrelation: Expr
    parameters: tuple[Parameter, ...]
    synchrony: Parameter  # between sites, if there are any
    walks: bool = False
    correlation: Correlation | None = None  # if it is one of the independent parts of correlated year effects

    def step(self, noise: Expr) -> tuple[Expr, Expr]:
        """The mean and variance of next year's value."""
        if self.walks:
            return noise, ex.square(self.scale)
        return autoregressive_step(noise, self.scale, self.autocorrelation)


def _per_rate(stem: str, name: str, specs: Any, rates: Sequence[str], where: str) -> dict[str, Parameter]:
    given = section(specs, where, rates)
    return {
        rate: parse_parameter(f"{stem}[{name}:{rate}]", spec, REAL, f"{where}.{rate}", DEFAULT_EFFECT)
        for rate, spec in given.items()
    }


def parse_environment(spec: Any, rates: Sequence[str]) -> tuple[Factor, ...]:
    factors: dict[str, Factor] = {}
    for name, keys in section(spec, "environment").items():
        where = f"environment.{name}"
        given = section(keys, where, _KEYS)
        if "correlation" in given:
            own = _correlated_factors(name, given, rates, where)
        elif flag(given.pop("shared", True), f"{where}.shared"):
            own = [_parse_factor(name, given, rates, where)]
        elif "loadings" in given:
            raise InputError(f"{where}: loadings say how rates share a factor, so they cannot go with shared = false.")
        else:
            sds = _sd_by_rate(given, rates, where)
            own = [_parse_factor(r, given | {"rates": [r], "sd": sd}, rates, where) for r, sd in sds.items()]
        for factor in own:
            if factors.setdefault(factor.name, factor) is not factor:
                raise InputError(
                    f'{where}: two factors would be named "{factor.name}", since shared = false names each after its '
                    "rate. List a rate in one such section, and name no section after it."
                )
    named = {p.name: p for factor in factors.values() for p in factor.parameters}
    for p in (p for factor in factors.values() for p in factor.parameters if named[p.name] is not p):
        raise InputError(
            f'environment: two sections would each have a "{p.name}". Give a rate its own year effect in one section, '
            "and name no section after it."
        )
    return tuple(factors.values())


def _sd_by_rate(given: Mapping[str, Any], rates: Sequence[str], where: str) -> dict[str, Any]:
    listed, sd = names(given.get("rates"), rates, f"{where}.rates"), given.get("sd")
    return {rate: sd.get(rate) if is_by_name(sd, listed) else sd for rate in listed}


def _parse_autocorrelation(name: str, given: Mapping[str, Any], where: str) -> Parameter:
    spec, where = given.get("autocorrelation"), f"{where}.autocorrelation"
    return parse_parameter(f"autocorrelation[{name}]", spec, CORRELATION, where, DEFAULT_AUTOCORRELATION)


def _correlated_factors(name: str, given: Mapping[str, Any], rates: Sequence[str], where: str) -> list[Factor]:
    """One for each rate: what the year effects of the rates listed before it leave unexplained."""
    for key in ("loadings", "shared", "random_walk"):
        if given.get(key, False) is not False:
            raise InputError(
                f"{where}.{key} cannot go with correlation, which gives each rate a stationary year effect of its own."
            )
    sds = {
        rate: parse_parameter(f"environment_sd[{rate}]", spec, SCALE, f"{where}.sd", DEFAULT_SD)
        for rate, spec in _sd_by_rate(given, rates, where).items()
    }
    correlation = parse_correlation(given["correlation"], list(sds), f"{where}.correlation")
    phi, synchrony = _parse_autocorrelation(name, given, where), parse_synchrony(name, given, where)
    factors = []
    for k, (rate, column) in enumerate(zip(sds, zip(*correlation.cholesky, strict=True), strict=True)):
        weights = {other: sds[other].symbol * x for other, x in zip(sds, column, strict=True) if x is not ex.ZERO}
        own = (*list(sds.values())[k:], *(p for (i, j), p in correlation.partial.items() if i <= k <= j), phi)
        factors.append(Factor(f"{name}:{rate}", weights, ONE, phi.symbol, own, synchrony, correlation=correlation))
    return factors


def _parse_factor(name: str, given: Mapping[str, Any], rates: Sequence[str], where: str) -> Factor:
    synchrony = parse_synchrony(name, given, where)
    if flag(given.get("random_walk", False), f"{where}.random_walk"):
        if idle := [key for key in ("autocorrelation", "loadings") if key in given]:
            raise InputError(f"{where}.{idle[0]} cannot go with random_walk, which takes rates and an sd.")
        sd = parse_parameter(f"environment_sd[{name}]", given.get("sd"), SCALE, f"{where}.sd", DEFAULT_STEP)
        weights = dict.fromkeys(names(given.get("rates"), rates, f"{where}.rates"), ONE)
        return Factor(name, weights, sd.symbol, ONE, (sd,), synchrony, walks=True)
    phi = _parse_autocorrelation(name, given, where)
    if "loadings" not in given:
        sd = parse_parameter(f"environment_sd[{name}]", given.get("sd"), SCALE, f"{where}.sd", DEFAULT_SD)
        weights = dict.fromkeys(names(given.get("rates"), rates, f"{where}.rates"), ONE)
        return Factor(name, weights, sd.symbol, phi.symbol, (sd, phi), synchrony)
    loadings = _per_rate("loading", name, given["loadings"], rates, f"{where}.loadings")
    if not loadings or "sd" in given or set(given.get("rates", loadings)) != set(loadings):
        raise InputError(
            f"{where}: loadings, one for each rate, take the place of rates and sd. Give one or the other."
        )
    if all(p.prior is not None and p.prior.bounds[0] < 0 and abs(p.median) < 1e-12 for p in loadings.values()):
        # Negating all loadings would give the same model, so the first one fixes the sign.
        rate, first = next(iter(loadings.items()))
        if not first.is_default:
            raise InputError(f"{where}.loadings: one loading needs a positive prior, to say which years are good.")
        loadings[rate] = parse_parameter(first.name, None, SCALE, where, DEFAULT_SD)
    return Factor(
        name, {r: p.symbol for r, p in loadings.items()}, ONE, phi.symbol, (*loadings.values(), phi), synchrony
    )


@dataclass(frozen=True)
class Covariate:
    """A measured series. Its effects are on the link scale, per standard deviation of the series."""

    name: str
    column: str
    effects: Mapping[str, Parameter]
    future: str | float
    lag: int = 0  # the value of year t - lag acts on the step from t

    @property
    def timing(self) -> str:
        return f", with a lag of {self.lag} year(s)" if self.lag else ""

    @property
    def as_measured(self) -> "Covariate":
        """In the years of a study. A set value is for forecasts alone."""
        return self if isinstance(self.future, str) else replace(self, future="stationary")


def parse_lag(name: str, spec: Any) -> int:
    return whole(section(spec, f"covariates.{name}").get("lag", 0), f"covariates.{name}.lag", -50, 50)


def parse_covariate(name: str, spec: Any, rates: Sequence[str] | None) -> Covariate:
    """Without `rates`, as in a model of one series, it acts on the yearly change in log size."""
    where = f"covariates.{name}"
    given = section(spec, where, (*(["rates"] if rates is not None else []), "effect", "column", "future", "lag"))
    moved = ["growth"] if rates is None else names(given.get("rates"), rates, f"{where}.rates")
    specs = dict.fromkeys(moved, given.get("effect"))
    future = given.get("future", "stationary")
    future = (
        number(future, where) if is_number(future) else choice(future, ("stationary", "resample"), f"{where}.future")
    )
    return Covariate(
        name,
        str(given.get("column", name)),
        _per_rate("effect", name, specs, moved, where),
        future,
        parse_lag(name, given),
    )


def _lag_one(standardised: Array) -> Array:
    pairs = standardised[1:] * standardised[:-1]
    return np.clip(np.nansum(pairs, axis=0) / (np.sum(~np.isnan(pairs), axis=0) + 1), -0.999, 0.999)


def _from_neighbours(series: Array) -> Array:
    """The mean and sd of each value of a stationary AR(1) series, given the nearest known one on either side."""
    phi, known = float(_lag_one(series)), np.flatnonzero(~np.isnan(series))
    mean, sd = series.copy(), np.zeros(len(series))
    for t in np.flatnonzero(np.isnan(series)):
        near = np.concatenate([known[known < t][-1:], known[known > t][:1]])
        covariance = phi ** np.abs(near - t)
        weights = np.linalg.solve(phi ** np.abs(near[:, None] - near), covariance)
        mean[t], sd[t] = weights @ series[near], np.sqrt(1 - weights @ covariance)
    return np.array([mean, sd])


@dataclass(frozen=True)
class CovariateSeries:
    """Standardised covariates, and the independent AR(1) components that stand for them in the theory."""

    standardised: Array  # year × covariate; where a value is unknown, what its neighbours predict
    mean: Array
    sd: Array
    mixing: Array  # standardised = components @ mixing.T
    components: Array
    autocorrelation: Array
    doubt: Array  # the sd of each unknown value given its neighbours, and 0 where it was measured

    @classmethod
    def of(cls, values: Array) -> "CovariateSeries":
        mean, sd = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
        if np.any(sd <= 1e-12 * np.abs(mean)):
            raise InputError("covariates: a covariate has the same value in every year, so it explains nothing.")
        standardised = (values - mean) / sd
        complete = standardised[~np.isnan(values).any(axis=1)]
        variances, axes = np.linalg.eigh(complete.T @ complete / max(len(complete), 1))
        if variances[0] < 1e-9:
            raise InputError("covariates: one covariate is a combination of the others. Leave it out.")
        mixing = axes * np.sqrt(variances) @ axes.T  # the symmetric root does not depend on their order
        lagged = _lag_one(standardised @ np.linalg.inv(mixing))
        filled, doubt = np.stack([_from_neighbours(column) for column in standardised.T], axis=2)
        return cls(filled, mean, sd, mixing, filled @ np.linalg.inv(mixing), lagged, doubt)

    def mix(self, components: Sequence[Expr]) -> list[Expr]:
        return [ex.total(float(a) * c for a, c in zip(row, components, strict=True)) for row in self.mixing]
