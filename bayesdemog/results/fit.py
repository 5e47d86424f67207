"""A fitted model."""

from collections.abc import Sequence
from functools import cached_property
from html import escape

import pandas as pd
import xarray as xr

from bayesdemog.checks import predictive
from bayesdemog.errors import InputError, flag, names
from bayesdemog.files import PathLike, csv_text, encoded
from bayesdemog.findings import Finding
from bayesdemog.inference import summary
from bayesdemog.inference.diagnostics import Diagnostics, mixing
from bayesdemog.inference.posterior import Extension, Posterior
from bayesdemog.inference.settings import Settings
from bayesdemog.problem.specification import definition_of, model_from
from bayesdemog.problem.variables import as_draws, rows_of
from bayesdemog.results import arviz_groups, migrations, storage, wording
from bayesdemog.results.fit_checks import FitChecks
from bayesdemog.results.ltre import ltre
from bayesdemog.results.reduction import reduction
from bayesdemog.results.site_results import SiteResults
from bayesdemog.results.yearly import yearly
from bayesdemog.simulation.forecasts import checked_scenario
from bayesdemog.simulation.scenario import Scenario
from bayesdemog.tables import TOTAL

RECORDED_SETTINGS = ("draws", "tune", "chains", "time_limit")


class Fit(SiteResults, FitChecks):
    """The posterior of a model given its data. Get one from `model.fit` or `load_fit`.

    It saves its model and data with its draws, so a loaded fit gives the same results as the original. Only the list of
    analyses for `methods` starts anew.

    With `[sites]`, its numbers and forecasts are of the total, its checks have a row for each site, and `site` gives
    the results of one.

    Args:
        idata: The contents of a saved fit.

    Attributes:
        model: The model that was fitted.
        diagnostics: Whether the computation can be trusted, and any warnings.
        seed: The seed of the fit, which its forecasts use too.
        versions: Those of bayesdemog and its libraries when the fit was made.

    Examples:
        >>> fit = bd.load_fit("study/out")
        >>> fit.diagnostics.ok
        True
    """

    def __init__(self, idata: xr.DataTree) -> None:
        self._tree = migrations.migrated(idata)
        self.model = model_from(storage.record(self._tree, "model"))
        self._run = storage.record(self._tree, "run")
        notes = [Finding.of(**found) for found in self._run["findings"]]
        self.diagnostics = Diagnostics(**storage.record(self._tree, "diagnostics") | {"notes": notes})
        self.versions: dict[str, str] = storage.record(idata, "versions")
        self.seed: int = self._run["seed"]

    @cached_property
    def idata(self) -> xr.DataTree:
        """The fit as ArviZ takes it. All but the posterior and the data are worked out on first use.

        Its `log_likelihood` has each data set, with the hidden states integrated out, so `arviz.loo` is valid. Its
        posterior also holds the free variables of `to_pymc`.

        Examples:
            >>> fit.idata["posterior"]["lambda"].dims
            ('chain', 'draw')
        """
        self._posterior.need_the_whole("idata")
        return arviz_groups.completed(self._tree, self._posterior)

    @cached_property
    def _posterior(self) -> Posterior:  # type: ignore[override]
        variables, run = storage.stored_variables(self._tree), self._run
        return Posterior(
            definition_of(self.model).problem(storage.stored_data(self._tree), as_draws(variables)),
            variables,
            as_draws(self._tree["sample_stats"].to_dataset()),
            Settings(**{key: run[key] for key in RECORDED_SETTINGS if key in run}),
            self.diagnostics,
            self.seed,
            Extension(**run["extension"]) if "extension" in run else None,
            *(run[key] for key in ("mostly_prior", "priors", "remarks")),
        )

    def summary(
        self, variables: Sequence[str] | None = None, *, probability: float = 0.95, interval: str = "equal-tailed"
    ) -> pd.DataFrame:
        """Posterior estimates of the parameters and derived quantities. Nothing is rounded.

        Args:
            variables: Names of variables in `idata.posterior`, such as `"rate"` or `"elasticity"`. By default the
                parameters, the main derived quantities, and the yearly totals.
            probability: The share of the posterior that an interval holds.
            interval: `"equal-tailed"`, or `"hdi"` for the shortest.

        Returns:
            A row for each quantity, with `mean`, `sd`, `median`, `lower`, `upper`, `r_hat`, `ess_bulk` and `ess_tail`.
                `attrs` has the share of draws in which a quantity is `undefined` (its row is over the others), the
                quantities whose interval is `mostly_prior`, the parameters that are `unused`, and the `conditions`
                under which a quantity holds.

        Examples:
            >>> list(fit.summary(["rate", "lambda"], probability=0.9).index)
            ['rate[s_young]', 'rate[s_adult]', 'rate[f]', 'lambda']

        References:
            Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Bayesian Analysis 16:667-718.
        """
        posterior = self._posterior
        if variables is None:
            rows, convergence = posterior.rows, posterior.mixing
        else:
            rows = rows_of(posterior.variables, names(variables, list(map(str, posterior.variables)), "variables"))
            convergence = mixing(rows, posterior.settings.chains, self.diagnostics.approximation)
        table = summary.estimates(rows, probability, interval).join(convergence)
        table.attrs = {
            "undefined": summary.undefined_shares(rows),
            "mostly_prior": [name for name in posterior.mostly_prior if name in rows],
            "unused": [name for name in dict.fromkeys(posterior.problem.unused) if name in rows],
            "conditions": wording.conditions(posterior, rows),
        }
        return table

    def save(self, path: PathLike) -> None:
        """Write the draws, model, data and diagnostics as one netCDF file, which `load_fit` opens.

        Args:
            path: The file. An earlier one is replaced only once the new one is whole.

        Raises:
            InputError: If it cannot be written. The message names the folder in which the fit was kept instead.

        Examples:
            >>> fit.save("songbird.nc")
        """
        self._posterior.need_the_whole("A saved fit")
        storage.write_tree(_tree_of(self), path)

    def yearly(self) -> pd.DataFrame:
        """Estimate the rates, the true numbers and the realised growth in each year.

        Returns:
            The `mean`, `sd`, `median` and 95% interval (`lower`, `upper`) by `year` and `quantity`. The quantities are
                each varying `rate[NAME]`, `N[CLASS]`, `N[total]` and `growth`, which is N(t+1)/N(t). A rate is dated by
                the year that starts its step. If nothing fixes the scale, `relative_N` takes the place of `N`.

        Examples:
            >>> fecundity = fit.yearly().query("quantity == 'rate[f]'")
        """
        kept, key = self._posterior.kept, f"yearly at {self._posterior.place}"
        kept[key] = table = kept[key] if key in kept else yearly(self._posterior)
        return table.copy()

    def ltre(self, periods: Sequence[Sequence[int]] | None = None) -> pd.DataFrame:
        """Split the variance of realised growth among its causes: a transient life table response experiment.

        Args:
            periods: Two periods, each a first and a last year. The second's mean growth less the first's is then split
                instead.

        Returns:
            The `mean`, `sd`, `median` and 95% interval (`lower`, `upper`) of the contribution of each varying rate, the
                `structure`, and any removals, releases or `size` (through a set number of immigrants). With the
                `remainder`, they add up to the `total`. That is demographic chance, and what the rates do together
                beyond their separate effects. A draw in which the population dies out counts for the years before.

        Raises:
            InputError: Unless a structured model was fitted to counts, or to records of the whole population.

        Examples:
            >>> list(fit.ltre().index)
            ['rate[s_young]', 'rate[s_adult]', 'rate[f]', 'structure', 'remainder', 'total']

        References:
            Koons, Iles, Schaub and Caswell (2016). Ecology Letters 19:1023-1031.

            Koons, Arnold and Schaub (2017). Ecological Applications 27:2102-2115.
        """
        return self._posterior.by_site(lambda own: ltre(own, periods))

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
        """Red List criterion A: the past and projected change over the longer of 10 years and 3 generations.

        Args:
            generation_time: The generation length, in years. By default each draw has its own, the mean age of a
                cohort's parents, which needs a life cycle or life history.
            classes: Those that count as mature; by default the life cycle's `mature`.
            ceased: Whether the causes are reversible, understood and have ceased. The past is then held to the
                thresholds of A1.
            year: That of the assessment; by default the data's last.
            moving_window: Add the period `"moving"` (A4): the window of past and future with the greatest median
                reduction.
            smooth: Take the median of three years at each end of a period.
            scenario: A change to the future; by default none.
            seed: For the projection; by default the fit's own.

        Returns:
            By `period` and `category`, the least reduction (`threshold`), the `probability` of that category, and that
                of `at_least` it. Each period has its `start`, `end` and `years`, the median `change` as a share with
                its 95% interval (`lower`, `upper`), and the share of draws `extrapolated` to before the data.

        Examples:
            >>> table = fit.reduction()
            >>> threatened = table.loc[("past", "Vulnerable"), "at_least"]

        References:
            IUCN (2012). IUCN Red List Categories and Criteria: Version 3.1. Second edition.
        """
        options = flag(ceased, "ceased"), checked_scenario(scenario), self._forecast_seed(seed)
        given = self._posterior, self._projection(self.seed), generation_time, classes
        table = reduction(*given, *options, year=year, moving_window=moving_window, smooth=smooth)
        self._record(table.attrs["method"])
        return table

    def individual_values(self) -> pd.DataFrame:
        """Estimate each recorded animal's contribution to next year's total reproductive value.

        That is the value of its young, and its own if it survives.

        Returns:
            The `mean`, `sd`, `median` and 95% interval (`lower`, `upper`) by `id`, `year` and `class`.

        Raises:
            InputError: Unless a structured model was fitted to individual records.

        Examples:
            >>> values = bd.load_fit("records.nc").individual_values()
            >>> by_class = values.groupby("class")["median"].mean()

        References:
            Engen et al. (2013). Methods in Ecology and Evolution 4:573-584.
        """
        return self._posterior.by_site(predictive.individual_values)

    def __repr__(self) -> str:
        place = self._posterior.place
        title = self.model.title if place == TOTAL else f"{self.model.title}: {place}"
        return wording.fit_text(title, self._posterior, self.summary())

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def posterior_of(fit: Fit) -> Posterior:
    return fit._posterior  # noqa: SLF001


def _tree_of(fit: Fit) -> xr.DataTree:
    """With the groups that `idata` adds, once that has been used."""
    return vars(fit).get("idata") or vars(fit)["_tree"]


def load_fit(path: PathLike) -> Fit:
    """Open a saved fit, of this release or an earlier one.

    Args:
        path: Its file, or the folder that `bayesdemog fit` wrote.

    Returns:
        The fit, with its model and data. It needs no other file.

    Raises:
        InputError: If the file is missing, damaged, or from a newer release.

    Examples:
        >>> fit = bd.load_fit("study/out")
        >>> fit.seed
        1
    """
    tree = storage.read_tree(path)
    try:
        return Fit(tree)
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or from a newer release: {error}") from error


def result_files(fit: Fit) -> dict[str, bytes]:
    """What a fit's folder holds, apart from the forecast and the report."""
    texts = {"summary.csv": csv_text(fit.summary().reset_index()), "yearly.csv": csv_text(fit.yearly())}
    texts["diagnostics.json"] = fit.diagnostics.to_json()
    saved = storage.file_content(_tree_of(fit))  # `save` would keep its own copy on failure
    return {"fit.nc": saved, **encoded(texts)}
