"""Whether marked animals that should be alike come back alike: tests for transients and trap dependence.

Each is the Mantel-Haenszel z of a set of 2 × 2 tables. They are known as 3.SR and 2.CT.
"""

import numpy as np

from bayesdemog.expression import Array


def excess(back: Array, released: Array, all_back: Array, all_released: Array) -> Array:
    """How many more of one group come back than its share of all, in standard errors. The last axis is summed."""
    share, others = all_back / np.maximum(all_released, 1), all_released - released
    variance = released * others * share * (1 - share) / np.maximum(all_released - 1, 1)
    total = variance.sum(axis=-1)
    return (back - released * share).sum(axis=-1) / np.sqrt(np.where(total > 0, total, np.nan))


def trap_response(alive: Array) -> Array:
    """Positive if animals seen in a year are seen in the next more often than those that were alive but missed.

    `alive` is an m-array (... × year of release × wait), of those that were seen again.
    """
    years, waits = alive.shape[-2:]
    later = alive[..., ::-1].cumsum(axis=-1)[..., ::-1]
    next_year, some_year = np.zeros((2, *alive.shape[:-1]))
    for missed in range(min(years, waits)):
        next_year[..., missed:] += alive[..., : years - missed, missed]
        some_year[..., missed:] += later[..., : years - missed, missed]
    return excess(alive[..., 0], later[..., 0], next_year, some_year)
