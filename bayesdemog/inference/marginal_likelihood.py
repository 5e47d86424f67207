"""How probable a model made its data, by bridge sampling (Meng and Wong 1996) between its posterior and a normal.

For any function α, Z = E_normal[prior × likelihood × α] / E_posterior[normal × α]. Here α is the optimal one for the
Kalman approximation, and the likelihood is the particle filter's unbiased estimate. So Z is that of the true model.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from bayesdemog import expression as ex
from bayesdemog.description.priors import Draws
from bayesdemog.engines.coordinates import Coordinates
from bayesdemog.engines.gaussian.smoother import Smoother
from bayesdemog.engines.particles.likelihood import Likelihood
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.expression import Array
from bayesdemog.progress import Clock

_FOLDS, _BATCHES = 4, 20
_DRAWS_A_ROUND, _MOST_ROUNDS, _GOOD_ERROR = 400, 4, 0.05
_PARTICLES = 32
_FAR = 1e12  # stands for infinity in a search


@dataclass(frozen=True)
class Estimate:
    """A logarithm, and its Monte Carlo error."""

    log: float
    error: float

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.log + other.log, float(np.hypot(self.error, other.error)))

    def __neg__(self) -> "Estimate":
        return Estimate(-self.log, self.error)


def log_mean_of_draws(log_values: Array) -> Estimate:
    """The error is from the means of batches, since a chain's draws depend on their neighbours."""
    log_mean = logsumexp(log_values) - np.log(len(log_values))
    batches = [x.mean() for x in np.array_split(np.exp(log_values - log_mean), _BATCHES)]
    return Estimate(float(log_mean), float(np.std(batches, ddof=1) / np.sqrt(_BATCHES)))


def _standard_effects(space: StateSpace, draws: Draws, effects: Array) -> list[Array]:
    """The innovations of each year effect (draw × year × effect), from the last year back, as in `Coordinates`."""
    standard: list[Array] = []
    for effect, z in zip(space.year_effects, np.moveaxis(effects, 2, 0), strict=True):
        *formulas, columns = effect.backwards(space.years)
        values = {name: x[:, None] for name, x in draws.items() if x.ndim == 1} | columns
        variance, rho = ex.Evaluator(formulas)(values)  # type: ignore[arg-type]
        innovations = z - rho * np.pad(z[:, 1:], ((0, 0), (0, 1)))
        # One whose sd is fixed at zero leaves no trace, so its innovations are what the prior says.
        prior = np.random.default_rng(len(standard)).standard_normal(z.shape)
        standard.append(np.where(variance > 0, innovations / np.sqrt(np.maximum(variance, 1e-300)), prior))
    return standard


def _normal_for(positions: Array, parameters: int) -> Any:
    """Year effects are too many for free correlations, so those that the parameters do not explain are shrunk."""
    from scipy.stats import Covariance, multivariate_normal  # slow to import, and a plain fit has no need of it

    covariance, size = np.atleast_2d(np.cov(positions.T)), positions.shape[1]
    covariance += 1e-10 * np.eye(size)
    if size > parameters:
        own, effects = slice(parameters), slice(parameters, None)
        explained = covariance[effects, own] @ np.linalg.solve(covariance[own, own], covariance[own, effects])
        rest = covariance[effects, effects] - explained
        between = rest - np.diag(np.diag(rest))
        # What differs between two halves of the draws is noise.
        first, second = (np.cov(half[:, effects].T) for half in np.array_split(positions, 2))
        scale = np.sqrt(np.outer(np.diag(rest), np.diag(rest)))
        noise = np.sum(np.triu((first - second) / 2 / scale, 1) ** 2) / np.sum(np.triu(between / scale, 1) ** 2)
        covariance[effects, effects] -= min(noise, 1) * between
    return multivariate_normal(positions.mean(axis=0), Covariance.from_cholesky(np.linalg.cholesky(covariance)))


def _bridged(on_posterior: Array, on_normal: Array, exact: Array) -> Estimate:
    """Each is ln(prior × likelihood / normal) at some draws: the first two by Kalman filter, the last by particles."""
    old, new = (np.clip(x, -_FAR, _FAR) for x in (on_posterior, on_normal))
    level = brentq(lambda x: expit(new - x).mean() - expit(x - old).mean(), -2 * _FAR, 2 * _FAR, maxiter=500)
    above = log_mean_of_draws(exact - np.logaddexp(on_normal - level, 0))
    return above + -log_mean_of_draws(-np.logaddexp(on_posterior - level, 0))


def log_marginal_likelihood(
    space: StateSpace, draws: Draws, states: Array, rng: np.random.Generator, cores: int, clock: Clock
) -> Estimate:
    """From equally weighted draws of the posterior of `space`, chain after chain.

    It leaves out constants that models with the same year effects and the same limits on their rates share.
    """
    given, spanned = space.given_spanned_factors(), space.spanned_factors
    coordinates = Coordinates(given, measured=np.zeros((2, len(spanned), space.years)))
    smoother, likelihood = Smoother(given, cores), Likelihood(given, cores)
    positions = np.hstack(
        [coordinates.positions(draws, len(states)), *_standard_effects(given, draws, states[:, :, spanned])]
    )
    floor = np.where(np.arange(states.shape[2], 0, -1) <= space.log_counts, -1.0, -np.inf)
    # Every search starts from one trajectory, so that α depends on the position alone.
    start = np.delete(np.maximum(np.median(states, axis=0), floor), spanned, axis=1)

    def starts(size: int) -> Array:
        return np.ascontiguousarray(np.tile(start, (size, 1, 1)))

    if not positions.shape[1]:  # nothing is unknown but the states
        values, particles = np.zeros((_DRAWS_A_ROUND, 0)), np.full(_DRAWS_A_ROUND, _PARTICLES)
        return log_mean_of_draws(likelihood.at(values, starts(len(values)), particles, rng)["log_estimate"])
    # A normal is judged on other draws than it was fitted to, or it would seem closer to the posterior than it is.
    folds = np.array_split(np.flatnonzero(np.isfinite(positions).all(axis=1)), _FOLDS)
    normals = [
        _normal_for(positions[np.concatenate(folds[:k] + folds[k + 1 :])], len(given.free)) for k in range(_FOLDS)
    ]
    size, found = _DRAWS_A_ROUND // _FOLDS, list[list[Array]]()
    for done in range(_MOST_ROUNDS):
        for fold, normal in zip(folds, normals, strict=True):
            rows = np.linspace(0, len(fold), size * _MOST_ROUNDS, endpoint=False).astype(int)[done::_MOST_ROUNDS]
            old, new = positions[fold[rows]], normal.rvs(size, rng).reshape(size, -1)
            on_old, on_new = (coordinates.log_priors(x) - normal.logpdf(x) for x in (old, new))
            kalman = smoother.at(coordinates.values(old), starts(size))["log_likelihood"]
            fresh = likelihood.at(coordinates.values(new), starts(size), np.full(size, _PARTICLES), rng)
            ratios = [on_old + kalman, on_new + fresh["log_likelihood"], on_new + fresh["log_estimate"]]
            found.append([fold[rows], *(np.fmax(x, -np.inf) for x in ratios)])
        order, on_posterior, on_normal, exact = np.hstack(found)
        estimate = _bridged(on_posterior[np.argsort(order)], on_normal, exact)
        if estimate.error <= _GOOD_ERROR or clock.has_run_out:
            break
    return estimate
