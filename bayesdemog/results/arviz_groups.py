"""The groups of a fit's DataTree: those that are stored, and those that are drawn on first use."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from bayesdemog.checks import learning, predictive
from bayesdemog.checks.pointwise import Pointwise, marginal_log_likelihood, pointwise, without_failures
from bayesdemog.inference.posterior import Posterior, scored_years
from bayesdemog.inference.weights import importance_weights
from bayesdemog.machine import cores_to_use
from bayesdemog.problem.problem import COMMON
from bayesdemog.problem.variables import by_chain, labelled
from bayesdemog.results.pymc_variables import free_variables
from bayesdemog.results.storage import FOR_PYMC

_PRIOR_DRAWS = 1000


def _cells(site: str, posterior: Posterior, values: np.ndarray) -> xr.DataArray:
    """`values` (... × year × term of the last data set) at the scored cells: by year, if there is only one series."""
    dynamics, space = posterior.dynamics, posterior.dynamics.space
    scored = scored_years(dynamics)
    at, terms = np.nonzero(space.seen[scored, space.side_terms :])
    known = {"site": [site] * len(at)} if site else {}
    known |= {"class": np.array(space.series_labels())[terms].tolist()} if values.shape[-1] > 1 else {}
    known["year"] = (dynamics.years[scored[at]] - space.terms[-1].lag).tolist()
    labels = [", ".join(map(str, cell)) for cell in zip(*known.values(), strict=True)]
    known.pop("class" if site else "", None)  # which another site may lack
    coords = known if list(known) == ["year"] else {"cell": labels} | {k: ("cell", x) for k, x in known.items()}
    dimensions = ("chain", "draw", next(iter(coords)))[1 - values.ndim :]
    return xr.DataArray(values[..., scored[at], terms], coords, dimensions, space.terms[-1].data_set)


def _in_cells(posterior: Posterior, values: Callable[[Posterior], np.ndarray]) -> xr.Dataset:
    each = [_cells(site, own, values(own)) for site, own in posterior.each_site() if site != COMMON]
    return xr.concat(each, each[0].dims[-1]).rename(posterior.problem.main_table).to_dataset()


def _counted(posterior: Posterior) -> np.ndarray:
    space = posterior.dynamics.space
    return np.stack([term.observed for term in space.terms[space.side_terms :]], axis=1)


def _observed(posterior: Posterior) -> xr.Dataset:
    """Whole counts are integers, by which ArviZ knows them for discrete."""
    found = _in_cells(posterior, _counted)
    return found if (found[posterior.problem.main_table] % 1).any() else found.astype(np.int64)


def _replicated(posterior: Posterior) -> np.ndarray:
    replicates = predictive.left_out_replicates(posterior, posterior.rng("left-out replicates"))
    return replicates.reshape(posterior.settings.chains, -1, *replicates.shape[1:])


def stored(posterior: Posterior) -> dict[str, xr.Dataset]:
    stats = posterior.stats | {"marginal_log_likelihood": marginal_log_likelihood(posterior)}
    return {
        "posterior": posterior.variables,
        "sample_stats": labelled(stats, {}, posterior.settings.chains),
        "observed_data": _observed(posterior),
    }


def _log_likelihood(posterior: Posterior, scores: Pointwise) -> xr.Dataset:
    """Each point's density given all the others, on the scale of the counts.

    Those do not add up to the log-likelihood, as power-scaling assumes, so the points share the small difference. A
    constant then gives each the LOO score that the particle filter found.
    """
    points, values, sharing = scores.points, scores.log_density.copy(), scores.points["is_hidden"].to_numpy()
    lacking = without_failures(marginal_log_likelihood(posterior)[:, None]) - values.sum(axis=1, keepdims=True)
    values[:, sharing] += (lacking - lacking.mean()) / max(sharing.sum(), 1)
    elpd = [logsumexp(importance_weights(column)[0] + column) for column in values.T]
    values += (points["elpd"] - points["log_counts"] - elpd).fillna(0).to_numpy()
    found, coords, has_sites = {}, {}, bool(posterior.problem.data.sites)
    for name in reversed([e.name for e in posterior.problem.evidence if (points["data_set"] == e.name).any()]):
        own = points[is_own := (points["data_set"] == name).to_numpy()]
        labels, dimension = own["year"], "site_year" if has_sites else "year"
        if name != posterior.problem.main_table:
            repeat = own.groupby(["site", "of", "year"]).cumcount()
            labels = own["of"] + repeat.map(lambda k: f" ({k + 1})" if k else "") + ", " + labels.astype(str)
            dimension = f"{name}_cell"
        coords[dimension] = (own["site"] + ", " + labels.astype(str) if has_sites else labels).tolist()
        found[name] = (dimension,), values[:, is_own]
    return by_chain(found, coords, posterior.settings.chains)


def completed(tree: xr.DataTree, posterior: Posterior) -> xr.DataTree:
    tree, problem, chains = tree.copy(), posterior.problem, posterior.settings.chains
    if "log_likelihood" in tree.children:
        return tree
    groups = {
        "prior": learning.prior_variables(problem, posterior.seed, _PRIOR_DRAWS, True),
        "log_prior": labelled(learning.log_priors(problem, posterior.draws), problem.coords, chains),
        "observed_data": _observed(posterior),
    }
    replicates = _in_cells(posterior, _replicated)
    groups["posterior_predictive"] = replicates.assign_coords({k: tree["posterior"][k] for k in ("chain", "draw")})
    if not (posterior.extension and posterior.extension.observes_states):
        groups["log_likelihood"] = _log_likelihood(posterior, pointwise(posterior, cores_to_use(None)))
    free = free_variables(posterior).drop_vars(tree["posterior"].data_vars, errors="ignore")
    marked = {name: x.assign_attrs({FOR_PYMC: 1}) for name, x in free.data_vars.items()}
    groups["posterior"] = tree["posterior"].to_dataset().assign(marked)
    tree.update({name: xr.DataTree(group) for name, group in groups.items() if group.data_vars})
    return tree
