"""How probable a model made its data.

That is the mass of the sampler's proposal, by bridge sampling (Meng and Wong 1996) between it and a normal, times the
mean importance weight. The weights are unbiased, so the product is that of the true model.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from bayesdemog.description.priors import count
from bayesdemog.expression import Array
from bayesdemog.inference.weighted_run import WeightedRun

_FOLDS, _BATCHES = 4, 20
_NORMAL_DRAWS = 500  # for each fold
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


def _bridged(on_proposal: Array, on_normal: Array) -> Estimate:
    """Each is ln(proposal / normal), at draws of the one and of the other."""
    old, new = (np.clip(x, -_FAR, _FAR) for x in (on_proposal, on_normal))
    level = brentq(lambda x: expit(new - x).mean() - expit(x - old).mean(), -2 * _FAR, 2 * _FAR, maxiter=500)
    return log_mean_of_draws(new - np.logaddexp(new - level, 0)) + -log_mean_of_draws(-np.logaddexp(old - level, 0))


def log_marginal_likelihood(run: WeightedRun, rng: np.random.Generator) -> Estimate:
    """It leaves out constants that models with the same year effects and the same limits on their rates share."""
    sample, proposal = run.best_sample(), run.sampler.approximation
    by_chain = np.arange(count(sample)).reshape(-1, run.settings.chains).T.ravel()
    positions, densities, log_weights = (sample[name][by_chain] for name in ("position", "lp", "log_weight"))
    if not positions.shape[1]:  # nothing is unknown but the states
        return log_mean_of_draws(densities + log_weights)
    # A normal is judged on other draws than it was fitted to, or it would seem closer to the proposal than it is.
    folds, on_proposal, on_normal = np.array_split(np.arange(len(positions)), _FOLDS), [], []
    for fold in folds:
        normal = _normal_for(np.delete(positions, fold, axis=0), len(proposal.space.free))
        new = normal.rvs(_NORMAL_DRAWS, rng).reshape(_NORMAL_DRAWS, -1)
        on_proposal.append(densities[fold] - normal.logpdf(positions[fold]))
        on_normal.append(np.fmax(proposal.recorded_at(new).lp - normal.logpdf(new), -np.inf))
    return _bridged(np.concatenate(on_proposal), np.concatenate(on_normal)) + log_mean_of_draws(log_weights)
