"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021), for many quantities at once.

They equal ArviZ's, whose import alone would take a tenth of a simple fit. Arrays are quantity × chain × draw.
"""

import numpy as np
from scipy.special import ndtri

from bayesdemog.description.priors import Draws
from bayesdemog.expression import Array


def _varies(values: Array, axis: int | tuple[int, ...]) -> Array:
    spread = np.ptp(values, axis=axis)
    return np.isfinite(spread) & (spread > 1e-12 * np.abs(values).max(axis=axis) + 1e-14)


def without_gaps(chain: Array) -> Array:
    """Its defined draws, in order, repeated evenly to its full length. Repeats add nothing to an ESS."""
    defined = chain[np.isfinite(chain)]
    return defined[np.arange(len(chain)) * len(defined) // len(chain)] if len(defined) else chain


def _halves(chains: Array) -> Array:
    half = chains.shape[2] // 2
    return np.concatenate([chains[:, :, :half], chains[:, :, -half:]], axis=1)


def _normal_scores(chains: Array) -> Array:
    """Blom's, from the ranks over all chains. Ties share their mean rank."""
    scores, size = np.empty((len(chains), chains[0].size)), chains[0].size
    by_doubled_rank = ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    for own, values in zip(scores, chains.reshape(len(chains), size), strict=True):
        order = np.argsort(values)
        edges = np.flatnonzero(np.diff(values[order], prepend=-np.inf, append=np.inf))
        own[order] = np.repeat(by_doubled_rank[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores.reshape(chains.shape)


def _variances(chains: Array) -> tuple[Array, Array]:
    """Within the chains, and of the posterior as all of them together show it."""
    within, draws = chains.var(axis=2, ddof=1).mean(axis=1), chains.shape[2]
    return within, within * (draws - 1) / draws + chains.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(chains: Array) -> Array:
    within, whole = _variances(chains)
    return np.sqrt(whole / within)


def _effective_size(chains: Array) -> Array:
    """Autocorrelations count in pairs, while those are positive, and never as rising (Geyer 1992)."""
    (within, whole), draws, size = _variances(chains), chains.shape[2], chains[0].size
    padded = 1 << (2 * draws - 1).bit_length()
    spectra = np.fft.rfft(chains - chains.mean(axis=2, keepdims=True), padded)
    covariances = np.fft.irfft(np.mean(spectra.real**2 + spectra.imag**2, axis=1))[:, : max(draws - 1, 2) // 2 * 2]
    correlations = 1 - (within[:, None] - covariances / draws) / whole[:, None]
    correlations[:, 0] = 1
    even, pairs, rows = correlations[:, ::2], correlations[:, ::2] + correlations[:, 1::2], np.arange(len(chains))
    counted = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    end = counted.sum(axis=1)
    rest = np.where(pairs[rows, end] >= 0, even[rows, end], np.maximum(even[rows, end], 0))
    memory = 2 * np.sum(np.minimum.accumulate(pairs[:, :-1], axis=1), axis=1, where=counted) + rest - 1
    return np.where(whole > 0, size / np.maximum(memory, 1 / np.log10(size)), size)


def convergence(values: Array) -> Draws:
    """For chain × draw × quantity. NaN for a quantity that is constant, or defined nowhere in some chain."""
    chains = np.array(np.moveaxis(values, 2, 0), dtype=float, order="C")
    for gappy in map(tuple, np.argwhere(~np.isfinite(chains).all(axis=2))):
        chains[gappy] = without_gaps(chains[gappy])
    results = {name: np.full(len(chains), np.nan) for name in ("ess_bulk", "ess_tail", "r_hat")}
    with np.errstate(all="ignore"):
        varies = _varies(chains, (1, 2))
        if varies.any() and chains.shape[2] >= 4:
            halves = _halves(chains[varies])
            pieces = _halves(halves) if len(values) == 1 and chains.shape[2] >= 8 else halves  # two would say little
            ends = np.quantile(chains[varies], [0.05, 0.95], axis=(1, 2), keepdims=True)
            bulk, folded = map(_normal_scores, (halves, np.abs(pieces - np.median(pieces, (1, 2), keepdims=True))))
            results["ess_bulk"][varies] = _effective_size(bulk)
            results["ess_tail"][varies] = np.minimum(*(_effective_size(1.0 * (halves <= end)) for end in ends))
            results["r_hat"][varies] = np.fmax(_r_hat(bulk if pieces is halves else _halves(bulk)), _r_hat(folded))
    return results
