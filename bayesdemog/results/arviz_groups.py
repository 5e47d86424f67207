"""The groups of a fit's DataTree: those that are stored, and those that are drawn on first use."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog.engines.gaussian.smoother import predictions, scores_of
from bayesdemog.engines.state_space import Scores
from bayesdemog.inference.convergence import without_gaps
from bayesdemog.inference.posterior import Posterior, scored_years, table_cells
from bayesdemog.inference.problem import Problem
from bayesdemog.inference.sites_problem import SitesProblem
from bayesdemog.inference.variables import Variables
from bayesdemog.results import checks, learning, sites
from bayesdemog.results.storage import as_dataset, with_checksums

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


def _pointwise(problem: Problem, scores: Scores) -> tuple[Variables, Variables]:
    space, years, (at, terms) = problem.space, scored_years(problem), table_cells(problem)
    by_year = {space.terms[-1].data_set: (("year",), scores.by_year[:, years])}
    labels = [
        f"{space.terms[k].label} ({space.terms[k].data_set}), {problem.years[t] - space.terms[k].lag}"
        for t, k in zip(at, terms, strict=True)
    ]
    dated = (problem.years[years] - space.terms[-1].lag).tolist()
    by_cell = {"tables": (("row",), scores.by_cell[:, at, terms])} if len(at) else {}
    return Variables(dict(by_year), {"year": dated}), Variables(dict(by_cell), {"row": labels})


def stored(posterior: Posterior) -> dict[str, xr.Dataset]:
    """The log-likelihood has the states integrated out."""
    problem, draws = posterior.problem, posterior.draws
    scores = posterior.scores or scores_of(
        predictions(problem.space, draws, problem.states(draws), False, posterior.settings.cores)
    )
    main, others = sites.pointwise(posterior) if isinstance(problem, SitesProblem) else _pointwise(problem, scores)
    variables = {
        "posterior": posterior.variables,
        "sample_stats": Variables.of(posterior.stats | {"marginal_log_likelihood": scores.log_likelihood}, {}),
        "log_likelihood": main,
        "log_prior": Variables.of(learning.log_priors(problem, draws), problem.coords),
        "table_log_likelihood": others,
    }
    datasets = {group: as_dataset(x, posterior.settings.chains) for group, x in variables.items() if x.values}
    return datasets | {"observed_data": _in_cells(posterior, _counted)}


class _LogLikelihood(xr.DataTree):
    """Each year's density given all the others: the right points for LOO, but not for two other uses.

    `az.loo` reads a group's one variable, while power-scaling and LOO-PIT read its `ds`. The first of those adds up all
    that it finds, and the second needs a value for each count. So `ds` alone repeats a year's density for each of its
    counts, and has the `remainder` that brings the sum to the true log-likelihood.
    """

    @property
    def ds(self) -> Any:
        own = self.to_dataset()
        if self.parent is None or not {"sample_stats", "observed_data"} <= set(self.parent.children):
            return own
        own = own.sel({x: self.parent["observed_data"][x] for x in ("year", "site_year") if x in own.dims})
        own = own.reset_coords(drop=True)
        pointwise = sum(x.sum(set(x.dims) - {"chain", "draw"}) for x in own.data_vars.values())
        remainder = self.parent["sample_stats"]["marginal_log_likelihood"] - pointwise
        return own.assign(remainder=remainder.fillna(remainder.mean()))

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


def completed(tree: xr.DataTree, posterior: Posterior) -> xr.DataTree:
    tree = tree.copy()
    if "prior" not in tree.children:
        tree["prior"] = xr.DataTree(
            as_dataset(learning.prior_variables(posterior.problem, posterior.seed, _PRIOR_DRAWS, True), 1)
        )
    if "posterior_predictive" not in tree.children:
        drawn = _in_cells(posterior, _replicated).assign_coords({k: tree["posterior"][k] for k in ("chain", "draw")})
        tree["posterior_predictive"] = xr.DataTree(drawn)
        tree["observed_data"] = xr.DataTree(_in_cells(posterior, _counted))
    tree["log_likelihood"] = _LogLikelihood(tree["log_likelihood"].to_dataset())
    if any(x.isnull().any() for x in tree["posterior"].data_vars.values()):
        tree["posterior"] = _PosteriorWithGaps(tree["posterior"].to_dataset())
    return with_checksums(tree)  # so that what `to_netcdf` writes of it is a saved fit too
