"""A fitted model."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from html import escape

import pandas as pd
import xarray as xr

from bayesdemog.checks import predictive
from bayesdemog.errors import InputError, names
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
from bayesdemog.results.parts import parts_table
from bayesdemog.results.site_results import SiteResults
from bayesdemog.results.symbols import in_words
from bayesdemog.results.yearly import yearly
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

    def _stated_scenarios(self) -> Mapping[str, Scenario]:
        return definition_of(self.model).scenarios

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
                each varying `rate[NAME]`, `N[CLASS]`, `N[total]`, `ln_N`, `ln_V` and `growth`, which is N(t+1)/N(t).
                A rate is dated by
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

    def parts(self, quantity: str = "s") -> pd.DataFrame:
        """Split s, σ²_e, σ²_d or D into parts that add up to it in every draw.

        s is r - σ²_e/2 + τ/λ. The variances are split by class, into survival and fecundity, and D by class and rate.

        Args:
            quantity: `"s"`, `"sigma2_e"`, `"sigma2_d"` or `"D"`.

        Returns:
            The `mean`, `sd`, `median` and 95% interval (`lower`, `upper`) of each part, and of the `total`. If
                some draws lack the quantity, these are over the `share_of_draws` that have it.

        Examples:
            >>> list(fit.parts("sigma2_d").index)
            ['yearling: survival', 'adult: survival', 'adult: fecundity', 'total']

        References:
            Engen, Lande, Sæther and Festa-Bianchet (2007). Journal of Theoretical Biology 244:308-317.

            Lande, Engen and Sæther (2002). Philosophical Transactions of the Royal Society B 357:1179-1184.
        """
        return self._posterior.by_site(lambda own: parts_table(own, quantity))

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
        rows, (opening, *_, closing) = self.summary(), repr(self).split("\n\n")
        rows = rows.loc[wording.main_rows(self._posterior, rows.index)]
        table = wording.estimate_texts(rows).assign(note=[wording.remarks(rows, name) for name in rows.index])
        table = table.rename(index=in_words).rename_axis(None)
        return f"<p>{escape(opening)}</p>{table.to_html()}<p>{escape(closing)}</p>"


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
