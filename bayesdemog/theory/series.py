"""What the parameters of the one-dimensional models imply."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayesdemog import expression as ex
from bayesdemog.description.priors import Draws, count
from bayesdemog.description.series import CENTRE, Autoregression, RandomWalk, Series
from bayesdemog.description.transition import state_symbols
from bayesdemog.expression import Array


def coefficients(series: Autoregression, draws: Draws) -> Array:
    """b_1..b_α of eq. 3.3 in Lande et al. (2002), for each draw."""
    sizes = state_symbols(series.lags)
    mean = sizes[0] + series.drift(sizes, ex.ONE)
    slopes = [ex.evaluate(ex.derivatives([mean], x)[0], draws) for x in sizes]
    return np.stack([np.broadcast_to(slope, count(draws)) for slope in slopes], axis=1)


def elasticity_labels(lags: int) -> list[str]:
    """The rates behind each coefficient. The first is confounded with adult survival, weighted by s/(1 - s)."""
    rates = [*(f"survival at age {age}" for age in range(lags - 1, 0, -1)), "fecundity"]
    return [f"{rates[0]} + adult survival", *rates[1:]]


def _covariate_effects(series: Series, draws: Draws) -> tuple[Array, Array]:
    """On growth, by draw: of each stationary covariate's independent component, and in each past year drawn."""
    if (known := series.covariate_series) is None:
        return np.zeros((count(draws), 0)), np.zeros((count(draws), 1))
    effects = np.stack([draws[effect.name] for effect in series.effects], axis=1)
    futures = [covariate.future for covariate in series.covariates]
    years = known.standardised[~known.doubt.any(axis=1)] * [future == "resample" for future in futures]
    held = [0 if isinstance(x, str) else (x - known.mean[c]) / known.sd[c] for c, x in enumerate(futures)]
    return effects * [future == "stationary" for future in futures] @ known.mixing, effects @ (years + held).T


def covariate_loadings(series: Series, draws: Draws) -> Array:
    """A vector for each draw, whose product with another site's is the covariance that covariates give their growth."""
    components, past = _covariate_effects(series, draws)
    return np.hstack([components, (past - past.mean(axis=1, keepdims=True)) / np.sqrt(past.shape[1])])


class Environment(NamedTuple):
    """What the noise and the covariates add to a year's change in log size, in the years that a forecast draws."""

    mean: Array
    variance: Array
    long_run_variance: Array
    log_mean_factor: Array  # ln E[exp(what they add)]


def environment(series: Series, draws: Draws) -> Environment:
    components, past = _covariate_effects(series, draws)
    variances = np.square(np.column_stack([draws[series.sd.name], components]))
    of_covariates = series.covariate_series.autocorrelation if series.covariate_series else np.zeros(0)
    phi = np.column_stack([draws[series.autocorrelation.name], np.tile(of_covariates, (count(draws), 1))])
    normal, long_run = variances.sum(axis=1), np.sum(variances * (1 + phi) / (1 - phi), axis=1)
    drawn = np.var(past - past[:, :1], axis=1)  # exactly 0 if the years are alike
    log_mean = logsumexp(past, axis=1, b=1 / past.shape[1])
    return Environment(past.mean(axis=1), normal + drawn, long_run + drawn, normal / 2 + log_mean)


def autoregression_quantities(series: Autoregression, draws: Draws) -> Draws:
    b, mu_d, survival = coefficients(series, draws), draws["mu_D"], draws["adult_survival"]
    companion = np.tile(np.eye(series.lags, k=-1), (len(b), 1, 1))
    companion[:, 0] = b
    largest_root, years = np.abs(np.linalg.eigvals(companion)).max(axis=1), environment(series, draws)
    # Without density dependence b_1 = s and b_α = 1 - s; what is left over is elasticity times recruitment.
    surplus = b.copy()
    surplus[:, 0] -= survival
    surplus[:, -1] -= 1 - survival
    with np.errstate(all="ignore"):
        generation = series.lags + survival / (1 - survival)
        distance = (draws["growth"] + years.mean) / mu_d
        # An equilibrium a million times away from the counts is none that these data speak of.
        exists = (mu_d > 0) & (np.abs(distance) < np.log(1e6))
        return {
            "coefficient": b,
            "D": mu_d / (1 - survival),
            "gamma": mu_d / (1 - survival) / generation,
            # D/T takes the delays from the life history, and forecasts take them from the coefficients.
            **({"return_rate": np.round(1 - largest_root, 12)} if series.lags > 1 else {}),
            "K": np.where(exists, np.exp(draws[CENTRE] + distance), np.nan),
            "generation_time": generation,
            "sigma2_e": years.variance,
            "density_elasticity": surplus / (1 - survival)[:, None],
            "stable_equilibrium": 1.0 * (exists & (largest_root < 1)),
        }


def autoregression_growth(draws: Draws, size: Array) -> Array:
    """The median growth factor in a year that follows several at that size, apart from demographic chance."""
    return np.exp(draws["growth"] - draws["mu_D"] * (np.log(size) - draws[CENTRE]))


def autoregression_residuals(series: Autoregression, draws: Draws, log_size: Array, reached: Array) -> Draws:
    """R², and the lag-1 autocorrelation of the residuals, along each draw's trajectory.

    `reached` is the log size before any removals or releases, less what the covariates added.
    """
    sizes, lags, years = state_symbols(series.lags), series.lags, log_size.shape[1]
    values = {name: x[:, None] for name, x in draws.items()}
    values |= {x.payload: log_size[:, lags - 1 - i : years - 1 - i] for i, x in enumerate(sizes)}
    residual = reached[:, lags:] - ex.evaluate(series.step(sizes, ex.ONE)[0], values)
    centred = residual - residual.mean(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        return {
            "R2": 1 - np.mean(residual**2, axis=1) / log_size[:, lags:].var(axis=1),
            "residual_autocorrelation": (centred[:, 1:] * centred[:, :-1]).sum(axis=1) / (centred**2).sum(axis=1),
        }


def random_walk_quantities(series: RandomWalk, draws: Draws) -> Draws:
    """τ is the life cycle's, if there is one; s includes it, so r = s + σ²_e/2 - τ/λ."""
    years, drift = environment(series, draws), draws[series.growth.name]
    tau = draws.get("tau", 0 * drift)
    r = drift + years.log_mean_factor
    r = r - tau * np.exp(-r)
    return {
        **({"s": drift + years.mean} if series.shifts_ahead else {}),
        "lambda": np.exp(r),
        "r": r,
        "sigma2_e": years.variance,
        "tau": tau,
        "long_run_variance": years.long_run_variance,
    }
