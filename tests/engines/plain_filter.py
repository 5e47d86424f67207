"""The particle filter's plain twin: a bootstrap filter, with NumPy's draws and no steering."""

import numpy as np
from scipy.special import logsumexp

from bayesdemog import expression as ex


def _flow(flow, values, rng):
    mean, animals = (ex.evaluate(x, values) * values["ones"] for x in (flow.mean, flow.sources[0][0]))
    if (dispersion := flow.dispersion.payload) < 0:
        trials = np.rint(animals / -dispersion)
        return rng.binomial(trials.astype(int), np.minimum(mean / np.maximum(trials, 1), 1))
    size = np.maximum(animals, 1) / dispersion if dispersion else None
    return rng.poisson(np.minimum(mean * (rng.gamma(size) / size if dispersion else 1), 1e12))


def plain_log_likelihood(space, parameters, rng, particles=20_000):
    """`parameters` has a number for each. The terms must not span years."""
    year, state, first = space.year, space.transition.state, len(space.transition.mean) - space.log_counts
    values, total = parameters | {"ones": np.ones(particles)}, 0.0
    means, variances, counts = space.initial_mean, space.initial_variance, year.start if year else []
    for t in range(space.years):
        x = np.array([ex.evaluate(m, values) + np.sqrt(ex.evaluate(v, values)) * rng.standard_normal(particles)
                      for m, v in zip(means, variances, strict=True)])  # fmt: skip
        log_weights = np.zeros(particles)
        if year and t:
            for flow in year.flows:
                values[flow.symbol.payload] = _flow(flow, values, rng)
            x[first:] = [np.maximum(ex.evaluate(n, values) * values["ones"], 0) for n in year.end]
            for left in year.left:
                log_weights[ex.evaluate(left, values) < 0] = -np.inf
        elif year:
            x[list(space.initial_shared)] += rng.standard_normal(particles)
            x[first:] = np.rint(np.exp(x[first:]))
        values |= {name: 1.0 * column[t] for name, column in space.all_columns.items()}
        for resampled in (False, True):
            values |= {symbol.payload: row for symbol, row in zip([*state[:first], *counts], x, strict=True)}
            values |= {s.payload: np.log(np.maximum(n, 1e-300)) for s, n in zip(state[first:], x[first:], strict=True)}
            if resampled:
                break
            for term in (term for term in space.terms if term.seen[t]):
                log_weights += ex.evaluate(term.of_whole_animals(counts) if year else term.log_density(), values)
            total += logsumexp(log_weights) - np.log(particles)
            x = x[:, rng.choice(particles, particles, p=np.exp(log_weights - logsumexp(log_weights)))]
        means = space.transition.mean
        variances = [space.transition.covariance.get((i, i), ex.ZERO) for i in range(len(state))]
    return total
