"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021), from arviz-stats."""

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import ndtri
from scipy.stats import rankdata

from bayesdemog.description.priors import Draws
from bayesdemog.expression import Array


def without_gaps(chain: Array) -> Array:
    """Its defined draws, in order, repeated evenly to its full length. Repeats add nothing to an ESS."""
    defined = chain[np.isfinite(chain)]
    return defined[np.arange(len(chain)) * len(defined) // len(chain)] if len(defined) else chain


def _normal_scores(chains: Array) -> Array:
    """Of all quantities at once. arviz-stats would spend most of its time ranking them one by one, and twice."""
    ranks = rankdata(chains.reshape(len(chains), -1), axis=1)
    return np.asarray(ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4))).reshape(chains.shape)


def convergence(values: Array) -> Draws:
    """For chain × draw × quantity. NaN for a quantity that is constant, or defined nowhere in some chain."""
    chains = np.array(np.moveaxis(values, 2, 0), dtype=float, order="C")
    for gappy in map(tuple, np.argwhere(~np.isfinite(chains).all(axis=2))):
        chains[gappy] = without_gaps(chains[gappy])
    results = {name: np.full(len(chains), np.nan) for name in ("ess_bulk", "ess_tail", "r_hat")}
    with np.errstate(all="ignore"):
        spread, half = np.ptp(chains, axis=(1, 2)), chains.shape[2] // 2
        varies = np.isfinite(spread) & (spread > 1e-12 * np.abs(chains).max(axis=(1, 2)) + 1e-14)
        if varies.any() and half >= 2:
            chains = chains[varies]
            results["ess_tail"][varies] = array_stats.ess(chains, method="tail", prob=(0.05, 0.95))
            chains = np.concatenate([chains[:, :, :half], chains[:, :, -half:]], axis=2)
            scores = _normal_scores(chains), _normal_scores(np.abs(chains - np.median(chains, (1, 2), keepdims=True)))
            results["ess_bulk"][varies] = array_stats.ess(scores[0], method="mean")
            each = (x.reshape(len(x), max(len(values), 2), -1) for x in scores)  # one chain is judged by its halves
            results["r_hat"][varies] = np.fmax(*(array_stats.rhat(x, method="split") for x in each))
    return results
