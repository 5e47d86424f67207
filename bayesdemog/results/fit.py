"""A fitted model."""

from collections.abc import Collection, Sequence
from functools import cached_property
from html import escape
from typing import Any

import pandas as pd
import xarray as xr

from bayesdemog.description.priors import Draws
from bayesdemog.errors import InputError, choice, flag, names, whole
from bayesdemog.files import PathLike, csv_text
from bayesdemog.inference.diagnostics import Diagnostics, mixing
from bayesdemog.inference.posterior import Extension, Posterior
from bayesdemog.inference.problem import Problem
from bayesdemog.inference.settings import Settings
from bayesdemog.inference.specification import Specification
from bayesdemog.inference.variables import Variables
from bayesdemog.machine import cores_to_use, seed_to_use
from bayesdemog.progress import Clock
from bayesdemog.results import arviz_groups, checks, learning, storage, summary, wording
from bayesdemog.results.conflict import conflict
from bayesdemog.results.goodness import goodness_of_fit
from bayesdemog.results.loo import Loo, leave_future_out, leave_one_out
from bayesdemog.results.ltre import ltre
from bayesdemog.results.reduction import reduction
from bayesdemog.results.refits import refit_clock
from bayesdemog.results.regulation import regulation
from bayesdemog.results.yearly import yearly
from bayesdemog.simulation.forecasts import Forecasts, checked_scenario
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import Scenario
from bayesdemog.theory.growth import without_rounding_error

RECORDED_SETTINGS = ("draws", "tune", "chains", "time_limit")


class Fit(Forecasts):
    """The posterior of a model given its data. Made by `model.fit` or `load_fit`.

    A loaded fit gives the same results as the original. Only the list of analyses for `methods` starts anew.
    """

    def __init__(self, idata: xr.DataTree) -> None:
        self._tree = storage.migrated(idata)
        self.model = Specification._from_spec(storage.record(self._tree, "model"))
        self.diagnostics = Diagnostics(**storage.record(idata, "diagnostics"))
        self.versions: dict[str, str] = storage.record(idata, "versions")
        self._run = storage.record(idata, "run")
        self.seed: int = self._run["seed"]
        self._regulation: dict[str, Any] | None = None  # the last sound test, which a report then gives

    @cached_property
    def idata(self) -> xr.DataTree:
        """The fit as ArviZ takes it. The prior and predictive groups are drawn on first use."""
        return arviz_groups.completed(self._tree, self._posterior)

    @cached_property
    def _posterior(self) -> Posterior:
        variables = storage.as_variables(self._tree["posterior"].to_dataset())
        if "tau" in variables.values:
            variables.values["tau"] = ((), without_rounding_error(variables.values["tau"][1]))
        problem = self.model._problem(storage.stored_data(self._tree), variables.draws())
        stats = storage.as_variables(self._tree["sample_stats"].to_dataset()).draws()
        extension = Extension(**self._run["extension"]) if "extension" in self._run else None
        settings = Settings(**{key: self._run[key] for key in RECORDED_SETTINGS if key in self._run})
        return Posterior(problem, variables, stats, settings, self.diagnostics, self.seed, extension=extension)

    @property
    def _variables(self) -> Variables:
        return self._posterior.variables

    @property
    def _draws(self) -> Draws:
        return self._posterior.draws

    @property
    def _problem(self) -> Problem:
        return self._posterior.problem

    def _projection(self, seed: int) -> Projection:
        return self._problem.projection(self._draws)

    def _forecast_seed(self, seed: int | None) -> int:
        return seed_to_use(self.seed if seed is None else seed)

    def summary(
        self, variables: Sequence[str] | None = None, *, probability: float = 0.95, interval: str = "equal-tailed"
    ) -> pd.DataFrame:
        """Estimates, intervals ("equal-tailed" or "hdi") and convergence, by parameter. Nothing is rounded.

        `variables` chooses among those of `idata.posterior`. `attrs` has the share of draws in which a quantity
        is `undefined`, the quantities whose interval is `mostly_prior`, the parameters that are `unused`, and the
        `conditions` under which a quantity holds.
        """
        if variables is None:
            rows, convergence = self._variables.usual_rows(), self._posterior.mixing
        else:
            rows = self._variables.flat(list(names(variables, self._variables.values, "variables")))
            convergence = mixing(rows, self._run["chains"], self.diagnostics.approximation)
        table = summary.estimates(rows, probability, interval).join(convergence)
        table.attrs = {
            "undefined": summary.undefined_shares(rows),
            "mostly_prior": [name for name in self._run["mostly_prior"] if name in rows],
            "unused": [name for name in self._problem.unused if name in rows],
            "conditions": wording.conditions(self._problem, rows),
        }
        return table

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, atomically."""
        storage.write_tree(vars(self).get("idata", self._tree), path)

    def loo(self, *, refit: bool = True, cores: int | None = None, time_limit: float | None = None) -> Loo:
        """Leave-one-out scores by year, with the states integrated out; unreliable points are refitted.

        The refits share `time_limit` seconds: by default, as many as the fit was allowed.
        """
        return self._loo(refit, refit_clock(self._posterior, time_limit), cores)

    def _loo(self, refit: bool, clock: Clock, cores: int | None = None, only: Collection[str] | None = None) -> Loo:
        groups = [
            self._tree[name] for name in ("log_likelihood", "table_log_likelihood") if name in self._tree.children
        ]
        pointwise = [next(iter(storage.as_variables(group.to_dataset()).draws().values())) for group in groups]
        return leave_one_out(self._posterior, pointwise, refit, cores_to_use(cores), clock, only)

    def lfo(
        self,
        ahead: Sequence[int] = (1, 5),
        *,
        min_years: int = 10,
        cores: int | None = None,
        time_limit: float | None = None,
    ) -> pd.DataFrame:
        """Leave-future-out scores: refit up to each year, and score the census so many years `ahead`.

        `time_limit` is as for `loo`. A year that it leaves unscored is NaN.
        """
        return leave_future_out(
            self._posterior, ahead, min_years, cores_to_use(cores), refit_clock(self._posterior, time_limit)
        )

    def predictive(self, kind: str = "posterior", *, replicates: int = 1000, table: str | None = None) -> pd.DataFrame:
        """Each count of a `table` beside the 95% interval of its replicates, from the "posterior" or the "prior".

        The default is the census. For marked animals the count is of those, from one release, that were found again.
        """
        return checks.predictive(
            self._posterior,
            choice(kind, ("posterior", "prior"), "kind"),
            whole(replicates, "replicates", 2, 100_000),
            table,
        )

    def residuals(self) -> pd.DataFrame:
        """Standardised one-step prediction errors by year and class; NaN where nothing was counted."""
        return checks.residuals(self._posterior)

    def residual_autocorrelation(self, lags: int = 5) -> pd.DataFrame:
        """Of `residuals`, by lag, over the pairs of years that were both counted."""
        return checks.autocorrelation(self.residuals(), whole(lags, "lags", 1, len(self._problem.years) - 2))

    def loo_pit(self) -> pd.DataFrame:
        """Where each count falls in its prediction from the other years. Uniform if the model is right."""
        return checks.loo_pit(self._posterior)

    def noise_autocorrelation(self, lags: int = 5) -> pd.DataFrame:
        """ρ_h of Engen et al. (2013): the autocorrelation of the environmental noise in ln V."""
        return checks.noise_autocorrelation(self._posterior, whole(lags, "lags", 1, len(self._problem.years) - 2))

    def goodness_of_fit(self) -> pd.DataFrame:
        """Each data set's discrepancy from the fit, that of its replicates, and the posterior predictive p-value.

        Below 0.05, the data stray further than the model allows. Exact counts have nothing to check.
        """
        return goodness_of_fit(self._posterior)

    def conflict(self, *, cores: int | None = None, time_limit: float | None = None) -> pd.DataFrame:
        """Each rate refitted without each data set, beside the full fit. `attrs["verdict"]` says whether they agree."""
        return conflict(self._posterior, cores_to_use(cores), refit_clock(self._posterior, time_limit))

    def regulation(self, *, cores: int | None = None, time_limit: float | None = None) -> dict[str, Any]:
        """Whether crowding slows growth: this model, with its strength above zero, against the same without it.

        `probability` is that of regulation, from even odds; `bayes_factor` has the Monte Carlo error `mc_error`.
        `probability_halved` and `probability_doubled` are for a prior on the strength that is half or twice as wide.
        `verdict` says it in words. The unregulated model is refitted within `time_limit` seconds, by default as many
        as the fit was allowed, and `ok` and `problems` are the diagnostics.
        """
        found = regulation(self._posterior, cores_to_use(cores), refit_clock(self._posterior, time_limit))
        if found["ok"]:
            self._regulation = dict(found)
            self._record([found["method"]])
        return found

    def yearly(self) -> pd.DataFrame:
        """Each varying `rate[NAME]`, `N[CLASS]`, `N[total]` and `growth` (N[t+1]/N[t]) by year, with 95% intervals."""
        return self._yearly.copy()

    @cached_property
    def _yearly(self) -> pd.DataFrame:
        return yearly(self._posterior)

    def ltre(self, periods: Sequence[Sequence[int]] | None = None) -> pd.DataFrame:
        """What each varying rate, and the structure, contributes to the variance of realised growth.

        With two `periods`, each a first and a last year, it is the change in mean growth between them that is split.
        """
        return ltre(self._posterior, periods)

    def reduction(
        self,
        generation_time: float | None = None,
        *,
        classes: Sequence[str] | None = None,
        ceased: bool = False,
        year: int | None = None,
        moving_window: bool = False,
        smooth: bool = False,
        scenario: Scenario | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """IUCN criterion A: the past and projected change over the longer of 10 years and 3 generations.

        A row for each period and category has its `threshold` and `probability`. It counts the `classes` that breed,
        unless told otherwise. If the causes have `ceased`, the past is held to the thresholds of A1.

        `year` is that of the assessment, by default the data's last. `moving_window` adds the period "moving" (A4): the
        window of past and future with the greatest median reduction. `smooth` takes medians of three years at each end.
        """
        options = flag(ceased, "ceased"), checked_scenario(scenario), self._forecast_seed(seed)
        table = reduction(
            self._posterior, generation_time, classes, *options, year=year, moving_window=moving_window, smooth=smooth
        )
        self._record(table.attrs["method"])
        return table

    def learned(self) -> pd.DataFrame:
        """For each quantity, the contraction from prior to posterior, and power-scaling sensitivities."""
        return learning.learned(self._posterior, self._run["mostly_prior"])

    def individual_values(self) -> pd.DataFrame:
        """Each recorded animal's contribution to next year's total reproductive value, with its interval."""
        return checks.individual_values(self._posterior)

    def __repr__(self) -> str:
        return wording.fit_text(self.model.title, self._problem.years, self.summary(), self.diagnostics)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def load_fit(path: PathLike) -> Fit:
    """Open a saved fit: its file, or the folder that `bayesdemog fit` wrote."""
    tree = storage.read_tree(path)
    try:
        return Fit(tree)
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or from a newer release: {error}") from error


def result_files(fit: Fit) -> dict[str, bytes]:
    """What a fit's folder holds, apart from the forecast and the report."""
    texts = {"summary.csv": csv_text(fit.summary().reset_index()), "yearly.csv": csv_text(fit.yearly())}
    texts["diagnostics.json"] = fit.diagnostics.to_json()
    saved = storage.file_content(vars(fit).get("idata", fit._tree))  # `save` would keep its own copy on failure
    return {"fit.nc": saved, **{name: text.encode() for name, text in texts.items()}}
