"""How a sum of sites grows and fluctuates while each has its present share of it."""

from collections.abc import Sequence

import numpy as np

from bayesdemog.description.priors import Draws
from bayesdemog.expression import Array


def total_quantities(sizes: Array, sites: Sequence[Draws], common_variances: Array) -> Draws:
    """`sizes` (draw × site) is V, or else N. `common_variances` has the part of each site's σ²_e that is common.

    With shares w, λ = Σ w λ, σ²_d = Σ w σ²_d, and σ²_e = (Σ w √common)² + Σ w² (σ²_e - common). A share's own drift is
    left out, so these hold for the next years and not in the long run, when the fastest site is all there is.
    """

    def of_sites(name: str) -> Array:
        return np.column_stack([site[name] for site in sites])

    with np.errstate(all="ignore"):
        shares, known = sizes / sizes.sum(axis=1, keepdims=True), set.intersection(*map(set, sites))
        common = np.minimum(common_variances, of_sites("sigma2_e"))
        own = np.sum(shares**2 * (of_sites("sigma2_e") - common), axis=1)
        total = {"sigma2_e": np.sum(shares * np.sqrt(common), axis=1) ** 2 + own}
        if "sigma2_d" in known:
            total["sigma2_d"] = np.sum(shares * of_sites("sigma2_d"), axis=1)
        if "K" in known:  # λ is then taken at each site's reference density, and their mean would say nothing
            return total | {name: of_sites(name).sum(axis=1) for name in ("K", "K_total") if name in known}
        growth = np.sum(shares * of_sites("lambda"), axis=1)
        s = np.log(growth) - total["sigma2_e"] / 2 + np.sum(shares * of_sites("tau"), axis=1) / growth
        return {"lambda": growth, "r": np.log(growth), "s": s} | total
