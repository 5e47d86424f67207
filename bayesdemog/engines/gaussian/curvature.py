"""What a linearised step of ln n loses to the factors that the data leave uncertain.

For one population that is small. Over many sites it adds up, and would draw the proposal far from the posterior.
"""

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.engines.gaussian.kalman import smoothed_variances
from bayesdemog.engines.gaussian.model import P0, Gaussian
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.expression import ZERO, Array, Expr


def factor_precisions(space: StateSpace, m: Gaussian) -> Array:
    """By factor and year, after the filter: the precision that the data add to that of its prior."""
    factors = space.guess.shape[1] - space.log_counts
    prior, left = np.diagonal(m.dense(P0)[0])[:factors, None], smoothed_variances(m).T[:factors]
    return np.fmax(1 / np.maximum(left, 1e-12) - 1 / np.maximum(prior, 1e-12), 0)


def curvature(space: StateSpace, precisions: Array) -> tuple[dict[int, Expr], dict[str, Array]]:
    """By state, what to add to the mean of the step; and the columns in those formulas.

    It is half the second derivative times the variance that the data leave: along each factor, and along the shift that
    last year's factor left in the classes. The step's slopes must be those of the whole mean. Otherwise the approximate
    likelihood would integrate to more than 1 over all possible counts, and so flatter large noise.
    """
    assert space.year is not None
    year, state, distance = space.year, space.transition.state, ex.symbol("distance")
    first, years = len(state) - space.log_counts, np.arange(space.years)
    classes, counts = range(first, len(state) - space.tallies), [ex.exp(x) for x in state[first:]]
    means = year.from_counts(year.expected(year.end), counts)[: len(classes)]
    inverses, lost, columns = [1 / ex.maximum(mean, 1e-6) for mean in means], dict.fromkeys(classes, ZERO), {}
    for factor, variance in enumerate(space.initial_variance[:first]):
        shifts = zip(classes, ex.derivatives(means, state[factor]), inverses, strict=True)
        for lag, direction in enumerate(({factor: ex.ONE}, {k: slope * inverse for k, slope, inverse in shifts})):
            name = f"precision of factor {factor} at lag {lag}"
            columns[name] = precisions[factor, np.maximum(years - lag, 0)]
            half = variance / (2 + 2 * variance * ex.symbol(name))
            moved = ex.substitute(means, {state[k].payload: state[k] + distance * x for k, x in direction.items()})
            slopes = ex.derivatives(moved, distance)
            seconds = ex.derivatives(slopes, distance)
            for i, slope, second, inverse in zip(classes, slopes, seconds, inverses, strict=True):
                lost[i] += (second * inverse - ex.square(slope * inverse)) * half
    return dict(zip(classes, ex.substitute(list(lost.values()), {distance.payload: 0.0}), strict=True)), columns
