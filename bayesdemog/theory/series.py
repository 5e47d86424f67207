"""What the parameters of the one-dimensional models imply."""

import numpy as np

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


def covariate_loadings(series: Series, draws: Draws) -> Array:
    """The effect on growth of each of the covariates' independent components."""
    if (known := series.covariate_series) is None:
        return np.zeros((count(draws), 0))
    return np.stack([draws[effect.name] for effect in series.effects], axis=1) @ known.mixing


def _from_covariates(series: Series, draws: Draws) -> tuple[Array, Array]:
    """What they add to the variance of a year's change, and to the long-run variance."""
    if (known := series.covariate_series) is None:
        return np.zeros(count(draws)), np.zeros(count(draws))
    by_component = np.square(np.stack([draws[effect.name] for effect in series.effects], axis=1) @ known.mixing)
    return by_component.sum(axis=1), by_component @ ((1 + known.autocorrelation) / (1 - known.autocorrelation))


def autoregression_quantities(series: Autoregression, draws: Draws) -> Draws:
    b, mu_d, survival = coefficients(series, draws), draws["mu_D"], draws["adult_survival"]
    companion = np.tile(np.eye(series.lags, k=-1), (len(b), 1, 1))
    companion[:, 0] = b
    # Without density dependence b_1 = s and b_α = 1 - s; what is left over is elasticity times recruitment.
    surplus = b.copy()
    surplus[:, 0] -= survival
    surplus[:, -1] -= 1 - survival
    with np.errstate(all="ignore"):
        generation = series.lags + survival / (1 - survival)
        distance = draws["growth"] / mu_d
        # An equilibrium a million times away from the counts is none that these data speak of.
        exists = (mu_d > 0) & (np.abs(distance) < np.log(1e6))
        return {
            "coefficient": b,
            "D": mu_d / (1 - survival),
            "gamma": mu_d / (1 - survival) / generation,
            "K": np.where(exists, np.exp(draws[CENTRE] + distance), np.nan),
            "generation_time": generation,
            "sigma2_e": draws["noise_sd"] ** 2 + _from_covariates(series, draws)[0],
            "density_elasticity": surplus / (1 - survival)[:, None],
            "stable_equilibrium": 1.0 * (exists & (np.abs(np.linalg.eigvals(companion)).max(axis=1) < 1)),
        }


def autoregression_growth(draws: Draws, size: Array) -> Array:
    """The median growth factor in a year that follows several at that size."""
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
    noise, phi = draws[series.sd.name] ** 2, draws[series.autocorrelation.name]
    explained, in_the_long_run = _from_covariates(series, draws)
    variance = noise + explained
    tau = draws.get("tau", 0 * variance)
    growth = np.exp(draws["s"] + variance / 2)
    r = np.log(growth) - tau / growth
    return {
        "lambda": np.exp(r),
        "r": r,
        "sigma2_e": variance,
        "tau": tau,
        "long_run_variance": noise * (1 + phi) / (1 - phi) + in_the_long_run,
    }
