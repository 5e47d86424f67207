"""Prior families under PyMC's names and parameters, usable without importing PyMC."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf, lgamma, pi
from typing import Any

import numpy as np
from scipy import special

from bayesdemog.expression import Expr, absolute, exp, log, logit, minimum, softplus, square

LOG_ROOT_2PI = 0.5 * math.log(2 * pi)
LOG_2 = math.log(2)


@dataclass(frozen=True)
class Family:
    defaults: dict[str, float | None]  # None: required
    positive: tuple[str, ...]
    bounds: Callable[..., tuple[float, float]]
    log_density: Callable[..., Expr]
    quantile: Callable[..., Any]
    # Other parameterisations: the names that are given, and what they stand for.
    alternatives: dict[tuple[str, ...], Callable[..., dict[str, float]]] = field(default_factory=dict)


def normal_log_density(x: Expr, mu: Any, sigma: Any) -> Expr:
    return -0.5 * square((x - mu) / sigma) - log(sigma) - LOG_ROOT_2PI


def _student(x: Expr, nu: float, mu: float, sigma: float) -> Expr:
    scale = lgamma((nu + 1) / 2) - lgamma(nu / 2) - 0.5 * math.log(nu * pi) - math.log(sigma)
    return scale - (nu + 1) / 2 * log(1 + square((x - mu) / sigma) / nu)


def _truncated(mu: float, sigma: float, lower: float, upper: float) -> Any:
    from scipy.stats import truncnorm

    return truncnorm((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)


def _truncated_log_density(x: Expr, mu: float, sigma: float, lower: float, upper: float) -> Expr:
    inside = min(max(mu, lower), upper)
    peak = float(_truncated(mu, sigma, lower, upper).logpdf(inside))
    return peak + normal_log_density(x, mu, sigma) - normal_log_density(0 * x + inside, mu, sigma)


def _triangle_log_density(x: Expr, lower: float, c: float, upper: float) -> Expr:
    sides = [side / width for side, width in ((x - lower, c - lower), (upper - x, upper - c)) if width > 0]
    return log(minimum(sides[0], sides[-1]) * (2 / (upper - lower)))


def _triangle_quantile(p: Any, lower: float, c: float, upper: float) -> Any:
    width = upper - lower
    rising, falling = np.sqrt(p * width * (c - lower)), np.sqrt((1 - p) * width * (upper - c))
    return np.where(p < (c - lower) / width, lower + rising, upper - falling)


def _arcsinh_ends(scale: float, lower: float, upper: float) -> tuple[float, float]:
    """Where asinh(x/scale) starts, and its width."""
    return math.asinh(lower / scale), math.asinh(upper / scale) - math.asinh(lower / scale)


def _arcsinh_quantile(p: Any, scale: float, lower: float, upper: float) -> Any:
    start, width = _arcsinh_ends(scale, lower, upper)
    return scale * np.sinh(start + p * width)


def beta_from_moments(mu: float, sigma: float) -> dict[str, float]:
    size = mu * (1 - mu) / sigma**2 - 1
    return {"alpha": mu * size, "beta": (1 - mu) * size}


def _real(**_: float) -> tuple[float, float]:
    return -inf, inf


def _positive(**_: float) -> tuple[float, float]:
    return 0, inf


def _unit(**_: float) -> tuple[float, float]:
    return 0, 1


def _between(lower: float, upper: float, **_: float) -> tuple[float, float]:
    return lower, upper


_PRECISION: dict[tuple[str, ...], Any] = {("tau",): lambda tau: {"sigma": tau**-0.5}}
_LOCATION_SCALE: dict[str, float | None] = {"mu": 0, "sigma": 1}
_SHAPES: dict[str, float | None] = {"alpha": None, "beta": None}

FAMILIES = {
    "Normal": Family(
        _LOCATION_SCALE, ("sigma",), _real, normal_log_density,
        lambda p, mu, sigma: mu + sigma * special.ndtri(p), _PRECISION,
    ),
    "HalfNormal": Family(
        {"sigma": 1}, ("sigma",), _positive,
        lambda x, sigma: LOG_2 + normal_log_density(x, 0, sigma),
        lambda p, sigma: sigma * special.ndtri((1 + p) / 2), _PRECISION,
    ),
    "LogNormal": Family(
        _LOCATION_SCALE, ("sigma",), _positive,
        lambda x, mu, sigma: normal_log_density(log(x), mu, sigma) - log(x),
        lambda p, mu, sigma: np.exp(mu + sigma * special.ndtri(p)), _PRECISION,
    ),
    "LogitNormal": Family(
        _LOCATION_SCALE, ("sigma",), _unit,
        lambda x, mu, sigma: normal_log_density(logit(x), mu, sigma) - log(x) - log(1 - x),
        lambda p, mu, sigma: special.expit(mu + sigma * special.ndtri(p)), _PRECISION,
    ),
    "TruncatedNormal": Family(
        {**_LOCATION_SCALE, "lower": -inf, "upper": inf}, ("sigma",), _between, _truncated_log_density,
        lambda p, **given: _truncated(**given).ppf(p), _PRECISION,
    ),
    "Beta": Family(
        _SHAPES, ("alpha", "beta"), _unit,
        lambda x, alpha, beta: (alpha - 1) * log(x) + (beta - 1) * log(1 - x) - special.betaln(alpha, beta),
        lambda p, alpha, beta: special.betaincinv(alpha, beta, p),
        {("mu", "sigma"): beta_from_moments, ("mu", "nu"): lambda mu, nu: {"alpha": mu * nu, "beta": nu - mu * nu}},
    ),
    "Gamma": Family(
        _SHAPES, ("alpha", "beta"), _positive,
        lambda x, alpha, beta: (alpha - 1) * log(x) - beta * x + alpha * math.log(beta) - lgamma(alpha),
        lambda p, alpha, beta: special.gammaincinv(alpha, p) / beta,
        {("mu", "sigma"): lambda mu, sigma: {"alpha": (mu / sigma) ** 2, "beta": mu / sigma**2}},
    ),
    "InverseGamma": Family(
        {"alpha": None, "beta": 1}, ("alpha", "beta"), _positive,
        lambda x, alpha, beta: -(alpha + 1) * log(x) - beta / x + alpha * math.log(beta) - lgamma(alpha),
        lambda p, alpha, beta: beta / special.gammainccinv(alpha, p),
        {("mu", "sigma"): lambda mu, sigma: {"alpha": 2 + (mu / sigma) ** 2, "beta": mu + mu**3 / sigma**2}},
    ),
    "Exponential": Family(
        {"lam": 1}, ("lam",), _positive,
        lambda x, lam: math.log(lam) - lam * x,
        lambda p, lam: -np.log1p(-p) / lam, {("scale",): lambda scale: {"lam": 1 / scale}},
    ),
    "Weibull": Family(
        _SHAPES, ("alpha", "beta"), _positive,
        lambda x, alpha, beta: math.log(alpha / beta) + (alpha - 1) * log(x / beta) - exp(alpha * log(x / beta)),
        lambda p, alpha, beta: beta * (-np.log1p(-p)) ** (1 / alpha),
    ),
    "Uniform": Family(
        {"lower": 0, "upper": 1}, (), _between,
        lambda x, lower, upper: 0 * x - math.log(upper - lower),
        lambda p, lower, upper: lower + p * (upper - lower),
    ),
    "ArcsinhUniform": Family(  # ours, not PyMC's: uniform in asinh(x/scale)
        {"scale": None, "lower": None, "upper": None}, ("scale",), _between,
        lambda x, scale, **ends: -0.5 * log(square(x) + scale**2) - math.log(_arcsinh_ends(scale, **ends)[1]),
        _arcsinh_quantile,
    ),
    "Triangular": Family(
        {"lower": 0, "c": 0.5, "upper": 1}, (), _between, _triangle_log_density, _triangle_quantile,
    ),
    "Kumaraswamy": Family(
        {"a": None, "b": None}, ("a", "b"), _unit,
        lambda x, a, b: math.log(a * b) + (a - 1) * log(x) + (b - 1) * log(1 - exp(a * log(x))),
        lambda p, a, b: (1 - (1 - p) ** (1 / b)) ** (1 / a),
    ),
    "StudentT": Family(
        {"nu": None, **_LOCATION_SCALE}, ("nu", "sigma"), _real, _student,
        lambda p, nu, mu, sigma: mu + sigma * special.stdtrit(nu, p), {("lam",): lambda lam: {"sigma": lam**-0.5}},
    ),
    "HalfStudentT": Family(
        {"nu": None, "sigma": 1}, ("nu", "sigma"), _positive,
        lambda x, nu, sigma: LOG_2 + _student(x, nu, 0, sigma),
        lambda p, nu, sigma: sigma * special.stdtrit(nu, (1 + p) / 2), {("lam",): lambda lam: {"sigma": lam**-0.5}},
    ),
    "Cauchy": Family(
        _SHAPES, ("beta",), _real,
        lambda x, alpha, beta: _student(x, 1, alpha, beta),
        lambda p, alpha, beta: alpha + beta * np.tan(pi * (p - 0.5)),
    ),
    "HalfCauchy": Family(
        {"beta": None}, ("beta",), _positive,
        lambda x, beta: LOG_2 + _student(x, 1, 0, beta),
        lambda p, beta: beta * np.tan(pi * p / 2),
    ),
    "Laplace": Family(
        {"mu": None, "b": None}, ("b",), _real,
        lambda x, mu, b: -absolute(x - mu) / b - math.log(2 * b),
        lambda p, mu, b: mu - b * np.sign(p - 0.5) * np.log1p(-np.abs(2 * p - 1)),
    ),
    "Logistic": Family(
        {"mu": 0, "s": 1}, ("s",), _real,
        lambda x, mu, s: (mu - x) / s - 2 * softplus((mu - x) / s) - math.log(s),
        lambda p, mu, s: mu + s * special.logit(p),
    ),
}  # fmt: skip
