"""The posterior of `small_counts_many_sites`, with the forward algorithm. It shares no code with the package.

JAGS will not do: two chains of 80,000 iterations can agree with each other, and miss a mean by 0.3 sd.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

from bayesdemog.expression import Array
from tests.verification.page import CASES

CASE, MEDIAN = CASES / "small_counts_many_sites", 3
RATES = ("s_juv", "s_adult", "f", "in_juv", "in_adult", "p_juv", "p_adult")
UPPER = np.array([1, 1, 50, 50, 50, 1, 1])  # of their priors
MOST = 250  # animals in a class


def counts() -> dict[str, Array]:
    """For each stream: juveniles or adults × year × visit."""
    tables = [
        pd.read_csv(CASE / f"{x}.csv").set_index(["Stream", "year", "visit"]).sort_index()
        for x in ("juveniles", "adults")
    ]
    return {name: np.array([x.loc[name, "count"].unstack() for x in tables]) for name in tables[0].index.unique(0)}


def _size(chances: Array, lost: float) -> int:
    """The numbers to keep, from 0, so that all higher ones have only that share of the probability."""
    return int(np.sum(np.cumsum(chances[::-1]) > lost * chances.sum()))


def log_likelihoods(rates: Array, streams: list[Array], lost: float = 1e-6) -> Array:
    s_juv, s_adult, f, in_juv, in_adult, p_juv, p_adult = rates
    n = np.arange(MOST)
    added = n[None] - n[:, None]  # from × to
    thinned, lived = (stats.binom.pmf(n[None], n[:, None], s) for s in (s_juv, s_adult))
    grown, matured = (thinned @ np.triu(stats.poisson.pmf(n, arrivals)[added]) for arrivals in (in_juv, in_adult))
    born = stats.poisson.pmf(n[None], f * n[:, None] + in_juv)
    first = np.diff(stats.lognorm(1, scale=MEDIAN).cdf(n + 0.5), prepend=0)
    seen = [stats.binom.pmf(n[:25, None], np.arange(2 * MOST), p) for p in (p_juv, p_adult)]
    found = np.zeros(len(streams))
    for k, (juveniles, adults) in enumerate(streams):
        for t in range(len(adults)):  # `chance` is by j1, j2 and adults
            of_young, of_old = seen[0][juveniles[t]].prod(axis=0), seen[1][adults[t], :MOST].prod(axis=0)
            if t == 0:
                young = _size(first * (of_young[n[:, None] + n] @ first), lost)
                chance = np.einsum("i,j,a->ija", first[:young], first[:young], first[: _size(first * of_old, lost)])
            else:
                j1, j2, old = (chance.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1)))
                j1_next, j2_next = _size(old @ born[: len(old)], lost), _size(j1 @ grown[: len(j1)], lost)
                recruits = _size(j2 @ matured[: len(j2)], lost)
                gap = added[:recruits, : len(old) + recruits]
                chance = np.tensordot(grown[: len(j1), :j2_next], chance, (0, 0))  # j2 next, j2, adults
                chance = np.tensordot(chance, matured[: len(j2), :recruits], (1, 0))  # j2 next, adults, recruits
                chance = chance.transpose(1, 0, 2).copy() @ np.where(gap >= 0, lived[: len(old)][:, gap], 0)
                chance = np.tensordot(born[: len(old), :j1_next], chance, (0, 0))
            j1, j2, old = (n[:size] for size in chance.shape)
            chance = chance * of_young[j1[:, None] + j2][:, :, None] * of_old[old]
            found[k] += np.log(total := chance.sum())
            kept = (slice(_size(chance.sum(axis=others), lost)) for others in ((1, 2), (0, 2), (0, 1)))
            chance = chance[tuple(kept)] / total
    return found


def _log_posterior(links: Array, streams: list[Array]) -> float:
    """The priors are uniform."""
    shares = special.expit(links)
    with np.errstate(all="ignore"):
        return np.fmax(log_likelihoods(UPPER * shares, streams).sum() + np.log(shares * (1 - shares)).sum(), -np.inf)


def posterior(rough: Array, draws: int = 1500) -> pd.DataFrame:
    """By importance sampling. The `rough` draws only place its proposal, which has far heavier tails than they."""
    links, rng = special.logit(rough / UPPER), np.random.default_rng(1)
    proposal = stats.multivariate_t(links.mean(axis=0), np.cov(links.T), df=5)
    drawn = proposal.rvs(draws, rng)
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(partial(_log_posterior, streams=list(counts().values())), drawn, chunksize=20))
    weights, rates = special.softmax(found - proposal.logpdf(drawn)), UPPER * special.expit(drawn)
    mean = weights @ rates
    table = {"mean": mean, "sd": np.sqrt(weights @ (rates - mean) ** 2), "ess": round(1 / np.sum(weights**2))}
    return pd.DataFrame(table, pd.Index([f"rate[{name}]" for name in RATES], name="parameter"))
