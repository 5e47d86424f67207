"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021), from ArviZ."""

import numpy as np

from bayesdemog.description.priors import Draws
from bayesdemog.expression import Array


def _varies(values: Array, axis: int | tuple[int, ...]) -> Array:
    spread = np.ptp(values, axis=axis)
    return np.isfinite(spread) & (spread > 1e-12 * np.abs(values).max(axis=axis) + 1e-14)


def without_gaps(chain: Array) -> Array:
    """Its defined draws, in order, repeated evenly to its full length. Repeats add nothing to an ESS."""
    defined = chain[np.isfinite(chain)]
    return defined[np.arange(len(chain)) * len(defined) // len(chain)] if len(defined) else chain


def convergence(values: Array) -> Draws:
    """For chain × draw × quantity. NaN for a quantity that is constant, or defined nowhere in some chain."""
    from arviz_stats.base import array_stats

    values = np.apply_along_axis(without_gaps, 1, values)
    results = {name: np.full(values.shape[2], np.nan) for name in ("ess_bulk", "ess_tail", "r_hat")}
    with np.errstate(all="ignore"):
        varies = _varies(values, (0, 1))
        if varies.any() and values.shape[1] >= 4:
            chains = np.moveaxis(values[:, :, varies], 2, 0)
            # Standardised, since ArviZ takes a range below 1e-15 for a constant.
            chains = (chains - chains.mean(axis=(1, 2), keepdims=True)) / np.ptp(chains, axis=(1, 2), keepdims=True)
            results["ess_bulk"][varies] = array_stats.ess(chains, method="bulk")
            results["ess_tail"][varies] = array_stats.ess(chains, method="tail", prob=(0.05, 0.95))
            # One chain is judged by its halves.
            halves = (
                chains[:, :, : chains.shape[2] // 2 * 2].reshape(len(chains), 2, -1) if len(values) == 1 else chains
            )
            results["r_hat"][varies] = array_stats.rhat(halves)
    return results
