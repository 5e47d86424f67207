"""How a sum of sites grows and fluctuates while each has its present share of it.

A share's own drift is left out, so all this holds for the next years. In the long run the fastest site is all there is.
"""

from collections.abc import Sequence

import numpy as np

from bayesdemog.description.priors import Draws, count
from bayesdemog.expression import Array
from bayesdemog.theory.environments import Environments
from bayesdemog.theory.perron import Perron, value_growth


def common_loadings(years: Environments, known: Draws, synchrony: Array) -> Array:
    """A vector for each draw of a site. Its product with another site's is the covariance of their relative growth.

    `synchrony` (draw × normal) is the correlation of each of the years' normals between sites; the past year is the
    same at all. Of the growth in such a year, the part that is linear in a normal is correlated by its ρ, and what is
    left, which is mostly quadratic, by ρ².
    """
    nodes, weights = years.normal_nodes, years.normal_weights
    growth = value_growth(years.over_years(years.matrix, known), Perron.of(known)) / known["lambda"][:, None]
    growth = np.broadcast_to(growth - years.average(growth)[:, None], (count(known), len(years.weights)))
    growth = growth.reshape(count(known), -1, len(weights))
    level, slopes = (growth @ weights)[:, :, None], (growth * weights) @ nodes
    sizes = np.square(slopes).sum(axis=1) + 1e-300
    typical = np.sum(sizes * synchrony, axis=1) / np.maximum(sizes.sum(axis=1), 1e-300)
    rest = typical[:, None, None] * (growth - level - slopes @ nodes.T)
    common = level + (slopes * np.sqrt(synchrony)[:, None]) @ nodes.T + rest
    return common.reshape(count(known), -1) * np.sqrt(years.weights)


def _environmental_variance(weights: Array, variances: Array, loadings: Sequence[Array]) -> Array:
    width = max(x.shape[1] for x in loadings)  # a site's covariate may end a year before the others'
    common = sum(
        w[:, None] * np.pad(x, ((0, 0), (0, width - x.shape[1]))) for w, x in zip(weights.T, loadings, strict=True)
    )
    own = np.maximum(variances - np.column_stack([np.square(x).sum(axis=1) for x in loadings]), 0)
    return np.square(common).sum(axis=1) + np.sum(weights**2 * own, axis=1)


def total_quantities(sizes: Array, sites: Sequence[Draws], loadings: Sequence[Array]) -> Draws:
    """`sizes` (draw × site) is V, or else N. `loadings` are as `common_loadings` gives them, if there is a σ²_e."""

    def of_sites(name: str) -> Array:
        return np.column_stack([site[name] for site in sites])

    with np.errstate(all="ignore"):
        shares, known = sizes / sizes.sum(axis=1, keepdims=True), set.intersection(*map(set, sites))
        # With a K, λ is taken at each site's reference density, and their mean would say nothing.
        each = np.ones(shares.shape) if "K" in known else of_sites("lambda")
        growth = np.sum(shares * each, axis=1)
        weights, total = shares * each / growth[:, None], {}
        if "sigma2_e" in known:
            total["sigma2_e"] = _environmental_variance(weights, of_sites("sigma2_e"), loadings)
        if "sigma2_d" in known:
            total["sigma2_d"] = np.sum(weights**2 / np.maximum(shares, 1e-300) * of_sites("sigma2_d"), axis=1)
        if "K" in known:
            return total | {name: of_sites(name).sum(axis=1) for name in ("K", "K_total") if name in known}
        rates = {"lambda": growth, "r": np.log(growth)}
        if "s" in known:
            without_variance = np.log(each) + of_sites("tau") / each
            mean = rates["r"] + np.sum(weights * of_sites("tau") / each, axis=1)
            # Noise costs a site σ²_e/2 if it is small. The total's cost is in the same proportion as the sites' is.
            costs, variances = (
                np.sum(weights * x, axis=1) for x in (without_variance - of_sites("s"), of_sites("sigma2_e"))
            )
            rates["s"] = mean - total["sigma2_e"] * np.where(variances > 1e-12, costs / variances, 0.5)
            rates |= {"s_small_noise": mean - total["sigma2_e"] / 2} if "s_small_noise" in known else {}
        return rates | total
