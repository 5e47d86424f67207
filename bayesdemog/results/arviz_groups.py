"""The groups of a fit's DataTree: those that are stored, and those that are drawn on first use."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from bayesdemog.inference.convergence import without_gaps
from bayesdemog.inference.posterior import Posterior, scored_years
from bayesdemog.inference.sites_problem import SitesProblem
from bayesdemog.inference.variables import Variables
from bayesdemog.inference.weights import importance_weights
from bayesdemog.results import checks, learning, sites
from bayesdemog.results.pointwise import Pointwise, marginal_log_likelihood, without_failures
from bayesdemog.results.pymc_variables import free_variables
from bayesdemog.results.storage import FOR_PYMC, as_dataset, with_checksums

_PRIOR_DRAWS = 1000


def _observed(posterior: Posterior, values: np.ndarray) -> xr.DataArray:
    """`values` (... × year × term of the last data set) at the scored cells: by year, if there is only one series."""
    problem, space = posterior.problem, posterior.problem.space
    scored = scored_years(problem)
    at, terms = np.nonzero(space.seen[scored, space.side_terms :])
    years, labels = (
        (problem.years[scored[at]] - space.terms[-1].lag).tolist(),
        np.array(space.series_labels())[terms].tolist(),
    )
    coords: dict[str, Any] = {"year": years}
    if values.shape[-1] > 1:
        cells = [f"{label}, {year}" for label, year in zip(labels, years, strict=True)]
        coords = {"cell": cells, "year": ("cell", years), "class": ("cell", labels)}
    dimensions = ("chain", "draw", next(iter(coords)))[1 - values.ndim :]
    return xr.DataArray(values[..., scored[at], terms], coords, dimensions, space.terms[-1].data_set)


def _in_cells(posterior: Posterior, values: Callable[[Posterior], np.ndarray]) -> xr.Dataset:
    """As `_observed`. Those of several sites follow one another, and each knows the point of LOO that it is in."""
    if not isinstance(whole := posterior.problem, SitesProblem):
        return _observed(posterior, values(posterior)).to_dataset()
    each = []
    for site, own in sites.each_site(posterior, whole.sites):
        cells = _observed(own, values(own))
        along, years = cells.dims[-1], cells["year"].values.tolist()
        labels = {"cell": [f"{site}, {x}" for x in cells[along].values], "site_year": [f"{site}, {x}" for x in years]}
        coords = {name: ("cell", x) for name, x in (labels | {"site": [site] * len(years), "year": years}).items()}
        each.append(xr.DataArray(cells.values, coords, (*cells.dims[:-1], "cell"), cells.name))
    return xr.concat(each, "cell").to_dataset()


def _counted(posterior: Posterior) -> np.ndarray:
    space = posterior.problem.space
    return np.stack([term.observed for term in space.terms[space.side_terms :]], axis=1)


def _replicated(posterior: Posterior) -> np.ndarray:
    replicates = checks.left_out_replicates(posterior, posterior.rng(4))
    return replicates.reshape(posterior.settings.chains, -1, *replicates.shape[1:])


def stored(posterior: Posterior) -> dict[str, xr.Dataset]:
    stats = Variables.of(posterior.stats | {"marginal_log_likelihood": marginal_log_likelihood(posterior)}, {})
    return {
        "posterior": as_dataset(posterior.variables, posterior.settings.chains),
        "sample_stats": as_dataset(stats, posterior.settings.chains),
        "observed_data": _in_cells(posterior, _counted),
    }


def _log_likelihood(posterior: Posterior, scores: Pointwise) -> Variables:
    """Each point's density given all the others, on the scale of the counts.

    Those do not add up to the log-likelihood, as power-scaling assumes, so the points share the small difference. A
    constant then gives each the LOO score that the particle filter found.
    """
    points, values, sharing = scores.points, scores.log_density.copy(), scores.points["is_hidden"].to_numpy()
    lacking = without_failures(marginal_log_likelihood(posterior)[:, None]) - values.sum(axis=1, keepdims=True)
    values[:, sharing] += (lacking - lacking.mean()) / max(sharing.sum(), 1)
    elpd = [logsumexp(importance_weights(column)[0] + column) for column in values.T]
    values += (points["elpd"] - points["log_counts"] - elpd).fillna(0).to_numpy()
    found, has_sites = Variables({}, {}), bool(posterior.problem.data.sites)
    for name in reversed([e.name for e in posterior.problem.evidence if (points["data_set"] == e.name).any()]):
        own = points[is_own := (points["data_set"] == name).to_numpy()]
        labels, dimension = own["year"], "site_year" if has_sites else "year"
        if name != posterior.problem.main_table:
            repeat = own.groupby(["site", "of", "year"]).cumcount()
            labels = own["of"] + repeat.map(lambda k: f" ({k + 1})" if k else "") + ", " + labels.astype(str)
            dimension = f"{name}_cell"
        found.coords[dimension] = (own["site"] + ", " + labels.astype(str) if has_sites else labels).tolist()
        found.values[name] = (dimension,), values[:, is_own]
    return found


class _LogLikelihood(xr.DataTree):
    """A point of LOO is a year, but LOO-PIT needs a value for each count, and a year may have several.

    `az.loo` reads a group's variables, while LOO-PIT and power-scaling read its `ds`. So that alone repeats a year's
    density for each of its counts, and has the `remainder` that takes the repeats off the sum again.
    """

    @property
    def ds(self) -> Any:
        own = self.to_dataset()
        if self.parent is None or "observed_data" not in self.parent.children:
            return own
        observed = self.parent["observed_data"]
        name, along = next(iter(observed.data_vars)), {"year", "site_year"}.intersection(own.dims)
        if name not in own or not along:
            return own
        repeated = own[name].sel({x: observed[x] for x in along}).reset_coords(drop=True)
        remainder = own[name].sum(along) - repeated.sum(repeated.dims[2:])
        return own.drop_dims(along).assign({name: repeated, "remainder": remainder})

    @ds.setter
    def ds(self, data: Any) -> None:
        self.dataset = data


def _without_gaps(variable: xr.DataArray) -> xr.DataArray:
    if "draw" not in variable.dims or not variable.isnull().any():
        return variable
    return variable.copy(data=np.apply_along_axis(without_gaps, variable.get_axis_num("draw"), variable.values))


class _StatisticsWhereDefined:
    """Stands for ArviZ's accessor. Only statistics of one quantity at a time change, so no draws are mismatched."""

    def __init__(self, draws: xr.Dataset) -> None:
        self._draws = draws

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("ess", "rhat", "mcse"):
            return getattr(self._draws.map(_without_gaps, keep_attrs=True).azstats, name)
        usual = getattr(self._draws.azstats, name)
        if name in ("mean", "std", "median", "eti", "hdi"):
            return lambda *arguments, **options: usual(*arguments, **options | {"skipna": True})
        return usual


class _DrawsWithGaps(xr.Dataset):
    __slots__ = ()

    @property
    def azstats(self) -> _StatisticsWhereDefined:
        return _StatisticsWhereDefined(xr.Dataset(self.data_vars, self.coords, self.attrs))


class _PosteriorWithGaps(xr.DataTree):
    """D and K are NaN in a draw with no equilibrium, and stay so. `az.summary` gives them over the other draws."""

    def to_dataset(self, *arguments: Any, **options: Any) -> xr.Dataset:
        draws = super().to_dataset(*arguments, **options)
        return _DrawsWithGaps(draws.data_vars, draws.coords, draws.attrs)


def completed(tree: xr.DataTree, posterior: Posterior, scores: Callable[[], Pointwise]) -> xr.DataTree:
    tree, problem, chains = tree.copy(), posterior.problem, posterior.settings.chains
    if "log_likelihood" not in tree.children:
        groups = {
            "prior": as_dataset(learning.prior_variables(problem, posterior.seed, _PRIOR_DRAWS, True), 1),
            "log_prior": as_dataset(
                Variables.of(learning.log_priors(problem, posterior.draws), problem.coords), chains
            ),
            "observed_data": _in_cells(posterior, _counted),
        }
        replicates = _in_cells(posterior, _replicated)
        groups["posterior_predictive"] = replicates.assign_coords({k: tree["posterior"][k] for k in ("chain", "draw")})
        if not (posterior.extension and posterior.extension.observes_states):
            groups["log_likelihood"] = as_dataset(_log_likelihood(posterior, scores()), chains)
        free = as_dataset(free_variables(posterior), chains).drop_vars(tree["posterior"].data_vars, errors="ignore")
        marked = {name: x.assign_attrs({FOR_PYMC: 1}) for name, x in free.data_vars.items()}
        groups["posterior"] = tree["posterior"].to_dataset().assign(marked)
        tree.update({name: xr.DataTree(group) for name, group in groups.items() if group.data_vars})
    if "log_likelihood" in tree.children:
        tree["log_likelihood"] = _LogLikelihood(tree["log_likelihood"].to_dataset())
    if any(x.isnull().any() for x in tree["posterior"].data_vars.values()):
        tree["posterior"] = _PosteriorWithGaps(tree["posterior"].to_dataset())
    return with_checksums(tree)  # so that what `to_netcdf` writes of it is a saved fit too
