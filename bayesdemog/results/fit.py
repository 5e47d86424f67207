"""A fitted model."""

from collections.abc import Callable, Collection, Sequence
from copy import copy
from functools import cached_property
from html import escape
from typing import Any, Self

import pandas as pd
import xarray as xr

from bayesdemog.description.priors import Draws
from bayesdemog.errors import InputError, choice, flag, names, whole
from bayesdemog.files import PathLike, csv_text
from bayesdemog.inference.diagnostics import Diagnostics, mixing
from bayesdemog.inference.posterior import Extension, Posterior
from bayesdemog.inference.problem import Problem
from bayesdemog.inference.settings import Settings
from bayesdemog.inference.sites_problem import SitesProblem
from bayesdemog.inference.specification import Specification
from bayesdemog.inference.variables import Variables, split_place
from bayesdemog.machine import cores_to_use, seed_to_use
from bayesdemog.progress import Clock
from bayesdemog.results import arviz_groups, checks, learning, migrations, sites, storage, summary, wording
from bayesdemog.results.conflict import conflict
from bayesdemog.results.goodness import goodness_of_fit
from bayesdemog.results.loo import Loo, leave_future_out, leave_one_out
from bayesdemog.results.ltre import ltre
from bayesdemog.results.pointwise import Pointwise, pointwise
from bayesdemog.results.reduction import reduction
from bayesdemog.results.refits import refit_clock
from bayesdemog.results.regulation import regulation
from bayesdemog.results.site_results import SiteResults
from bayesdemog.results.yearly import yearly
from bayesdemog.simulation.forecasts import checked_scenario
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import Scenario
from bayesdemog.tables import TOTAL

RECORDED_SETTINGS = ("draws", "tune", "chains", "time_limit")


class Fit(SiteResults):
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
        self.model = Specification._from_spec(storage.record(self._tree, "model"))
        self.diagnostics = Diagnostics(**storage.record(self._tree, "diagnostics"))
        self.versions: dict[str, str] = storage.record(idata, "versions")
        self._run = storage.record(self._tree, "run")
        self.seed: int = self._run["seed"]
        self._regulation: dict[str, Any] | None = None  # the last sound test, which a report then gives
        self._scores: Pointwise | None = None
        self._whole = self  # of which this may be one site's view
        self._site_projections: dict[str, Projection] = {}  # shared with its views

    @cached_property
    def idata(self) -> xr.DataTree:
        """The fit as ArviZ takes it. All but the posterior and the data are worked out on first use.

        Its `log_likelihood` has each data set, with the hidden states integrated out, so `arviz.loo` is valid. Its
        posterior also holds the free variables of `to_pymc`.

        Examples:
            >>> fit.idata["posterior"]["lambda"].dims
            ('chain', 'draw')
        """
        self._need_the_whole("idata")
        return arviz_groups.completed(self._tree, self._posterior, self._pointwise)

    @cached_property
    def _posterior(self) -> Posterior:
        variables = storage.as_variables(self._tree["posterior"].to_dataset())
        problem = self.model._whole_problem(storage.stored_data(self._tree), variables.draws())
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
        if self.sites:
            return self._sites_problem.projection(self._whole._draws, self._place, self._site_projections)
        return self._problem.projection(self._draws)

    @property
    def _whole_problem(self) -> Problem:
        return self._whole._problem

    def _view(self, place: str) -> Self:
        view, whole = copy(self), self._whole
        for name in ("idata", "_yearly"):
            vars(view).pop(name, None)
        view._place, view._posterior, view._analyses = (
            place,
            sites.posterior_at(whole._posterior, place),
            whole._analyses,
        )
        rows = (split_place(row, [place]) for row in whole._run["mostly_prior"])
        own = {name for name, at in rows if at or name not in self._sites_problem.plan.spreads}
        view._run = whole._run | {"mostly_prior": sorted(own)}
        return view

    def _need_the_whole(self, what: str) -> None:
        if self._place != TOTAL:
            raise InputError(f'{what} is of all sites together. Ask the whole fit, and not fit.site("{self._place}").')

    def _need_one_population(self, what: str) -> None:
        if self.sites:
            raise InputError(f"{what} is not built for a model with [sites]. Compare such models with `compare`.")

    def _by_site(self, table: Callable[[Posterior], pd.DataFrame]) -> pd.DataFrame:
        """That of this population, or else one for each of its sites."""
        if not isinstance(self._problem, SitesProblem):
            return table(self._posterior)
        return sites.by_site(self._whole._posterior, table, None if self._place == TOTAL else self.sites)

    def _forecast_seed(self, seed: int | None) -> int:
        return seed_to_use(self.seed if seed is None else seed)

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
            "conditions": self._conditions(rows),
        }
        return table

    def _conditions(self, rows: Draws) -> dict[str, list[str]]:
        if isinstance(self._problem, SitesProblem):
            found = sites.conditions(self._problem, rows, self._place)
        else:
            found = wording.conditions(self._problem, rows)
        outdated = {split_place(row, [self._place])[0] for row in self._run.get("outdated", ())}
        outdated |= set(self._run.get("outdated", ()))
        return found | {name: ["as an earlier release defined it"] for name in rows if name in outdated}

    def save(self, path: PathLike) -> None:
        """Write the draws, model, data and diagnostics as one netCDF file, which `load_fit` opens.

        Args:
            path: The file. An earlier one is replaced only once the new one is whole.

        Raises:
            InputError: If it cannot be written. The message names the folder in which the fit was kept instead.

        Examples:
            >>> fit.save("songbird.nc")
        """
        self._need_the_whole("A saved fit")
        storage.write_tree(vars(self).get("idata", self._tree), path)

    def loo(self, *, refit: bool = True, cores: int | None = None, time_limit: float | None = None) -> Loo:
        """Estimate how well each year's data are predicted from all the others, with the states integrated out.

        Args:
            refit: Whether to refit without each point whose importance sampling is unreliable (Pareto k above 0.7).
            cores: The most processor cores to use; by default all.
            time_limit: The seconds that all refits share; by default as many as the fit was allowed.

        Returns:
            The expected log predictive density, in all and by point. `compare` sets it beside other models'.

        Examples:
            >>> scores = fit.loo(refit=False)
            >>> scores.unit
            "a year's counts"

        References:
            Vehtari, Simpson, Gelman, Yao and Gabry (2024). Journal of Machine Learning Research 25(72):1-58.
        """
        return self._loo(refit, refit_clock(self._posterior, time_limit), cores)

    def _loo(self, refit: bool, clock: Clock, cores: int | None = None, only: Collection[str] | None = None) -> Loo:
        self._need_the_whole("LOO")
        return leave_one_out(self._posterior, self._pointwise(cores), refit, cores_to_use(cores), clock, only)

    def _pointwise(self, cores: int | None = None) -> Pointwise:
        self._scores = self._scores or pointwise(self._posterior, cores_to_use(cores))
        return self._scores

    def lfo(
        self,
        ahead: Sequence[int] = (1, 5),
        *,
        min_years: int = 10,
        cores: int | None = None,
        time_limit: float | None = None,
    ) -> pd.DataFrame:
        """Estimate how well the model forecasts: refit up to each year, and score the census of later ones.

        Args:
            ahead: How many years ahead to score; each number gets a row.
            min_years: The years of data in the first refit.
            cores: The most processor cores to use; by default all.
            time_limit: The seconds that all refits share; by default as many as the fit was allowed.

        Returns:
            By `years_ahead`, the summed log predictive density `elpd`, its `se`, `n_points` and `n_failed_refits`.
                `elpd` is NaN if time ran out. `attrs["pointwise"]` has each year's score.

        Raises:
            InputError: With marked animals, whose data span years, or a model that was extended in PyMC.

        Examples:
            >>> scores = bd.load_fit("walk.nc").lfo(ahead=[1, 2], min_years=28)
            >>> scores["n_points"].to_dict()
            {1: 2, 2: 1}
        """
        self._need_one_population("Leave-future-out")
        return leave_future_out(
            self._posterior, ahead, min_years, cores_to_use(cores), refit_clock(self._posterior, time_limit)
        )

    def predictive(self, kind: str = "posterior", *, replicates: int = 1000, table: str | None = None) -> pd.DataFrame:
        """Set each count beside the counts that the model would give.

        Args:
            kind: `"posterior"` replicates each count given the fitted numbers. `"prior"` simulates from the priors, for
                the census and surveys only.
            replicates: How many to draw of each count.
            table: The name of the data set; by default the census. For marked animals the count is of those, from one
                release, that were found again.

        Returns:
            Each `count` by `year` and `class`, with the `median` and 95% interval (`lower`, `upper`) of its replicates.

        Examples:
            >>> table = fit.predictive()
            >>> missed = table.query("count < lower or count > upper")
        """
        kind, replicates = choice(kind, ("posterior", "prior"), "kind"), whole(replicates, "replicates", 2, 100_000)
        if self.sites and kind == "prior" and self._sites_problem.plan.spreads:
            raise InputError(
                'Replicates from the prior are not built for pooled sites. See idata["prior"], or simulate.'
            )
        table = table or (self._problem.main_table if self.sites else None)
        return self._by_site(lambda own: checks.predictive(own, kind, replicates, table))

    def residuals(self) -> pd.DataFrame:
        """Each count's error of prediction from the years before, in standard deviations.

        Within a year each class is predicted given those before it, so under a true model the errors are independent.
        They come from the Kalman approximation, which is rough for a few animals.

        Returns:
            Posterior means by year (rows) and class (columns); NaN where nothing was counted, and at the start, where
                only the prior predicts.

        Examples:
            >>> list(fit.residuals().columns)
            ['yearling', 'adult']
        """
        return self._by_site(checks.residuals)

    def residual_autocorrelation(self, lags: int = 5) -> pd.DataFrame:
        """The autocorrelation of `residuals`, over the pairs of years that were both counted.

        Args:
            lags: The longest lag, in years.

        Returns:
            Correlations by lag (rows) and class (columns).

        Examples:
            >>> fit.residual_autocorrelation(3).shape
            (3, 2)
        """
        lags = whole(lags, "lags", 1, len(self._problem.years) - 2)
        return self._by_site(lambda own: checks.autocorrelation(checks.residuals(own), lags))

    def loo_pit(self) -> pd.DataFrame:
        """Where each count falls in its prediction from the other years.

        Returns:
            Each `count` by `year` and `class`, with `pit`, the probability of a lower one. Ties are split at random, so
                the values are uniform if the model is right.

        Examples:
            >>> surprising = fit.loo_pit().query("pit < 0.01 or pit > 0.99")
        """
        return self._by_site(checks.loo_pit)

    def noise_autocorrelation(self, lags: int = 5) -> pd.DataFrame:
        """Estimate ρ_h, the autocorrelation of the environmental noise in ln V, from the fitted yearly changes.

        Args:
            lags: The longest lag h, in years.

        Returns:
            The `median` and 95% interval (`lower`, `upper`) by lag.

        Raises:
            InputError: If the model has no ln V, or no environmental noise.

        Examples:
            >>> next_year = fit.noise_autocorrelation().loc[1]

        References:
            Engen et al. (2013). Methods in Ecology and Evolution 4:573-584.
        """
        lags = whole(lags, "lags", 1, len(self._problem.years) - 2)
        return self._by_site(lambda own: checks.noise_autocorrelation(own, lags))

    def goodness_of_fit(self) -> pd.DataFrame:
        """A posterior predictive check of each data set.

        The discrepancy is Freeman and Tukey's for counts and m-arrays, and the sum of squared standardised errors for
        continuous data.

        Returns:
            For each data set its `points`, the mean `discrepancy` of the data and of `replicated` data, and the
                `p_value`. Below 0.05, the data stray further than the model allows. Exact counts have nothing to check,
                and get NaN. A fit with recaptures also has `p_transients`, which is small if newly marked animals are
                seen again too seldom, and `p_trap_dependence`, if being seen in one year bears on the next.

        Examples:
            >>> poor = fit.goodness_of_fit().query("p_value < 0.05")
        """
        return self._by_site(goodness_of_fit)

    def conflict(self, *, cores: int | None = None, time_limit: float | None = None) -> pd.DataFrame:
        """Find out whether the data sets agree, by refitting without each in turn.

        Args:
            cores: The most processor cores to use; by default all.
            time_limit: The seconds that all refits share; by default as many as the fit was allowed.

        Returns:
            By the data set left out (`without`) and the rate, the refit's estimates beside the full fit's. `z` is the
                shift of the mean on the link scale, in standard errors; beyond 3 it is a `conflict`. `refit_problem`
                has any failed diagnostics, and `attrs["verdict"]` sums up.

        Raises:
            InputError: Unless the model is structured, with an uncertain rate and two or more data sets.

        Examples:
            >>> verdict = fit.conflict().attrs["verdict"]
        """
        self._need_one_population("The test of conflict")
        return conflict(self._posterior, cores_to_use(cores), refit_clock(self._posterior, time_limit))

    def regulation(self, *, cores: int | None = None, time_limit: float | None = None) -> dict[str, Any]:
        """Estimate the probability that crowding slows growth.

        This model, with its strength of density dependence above zero, is weighed against a refit without any.

        Args:
            cores: The most processor cores to use; by default all.
            time_limit: The seconds that all refits share; by default as many as the fit was allowed.

        Returns:
            A dict with the claim, `regulated`, the `verdict` in words, and a sentence on the `method`. A claim needs a
                small `p_value`, the chance of the like without regulation, and a high `probability` from even odds.
                The `bayes_factor` has its `mc_error`. `probability_halved` and `probability_doubled` are for a prior on
                the strength that is half or twice as wide. `ok` and `problems` are the diagnostics.

        Raises:
            InputError: If the model has no density dependence, or assumes it.

        Examples:
            >>> test = bd.load_fit("regulated.nc").regulation()
            >>> probability, verdict = test["probability"], test["verdict"]

        References:
            Meng and Wong (1996). Statistica Sinica 6:831-860.
        """
        self._need_one_population("The probability of regulation")
        found = regulation(self._posterior, cores_to_use(cores), refit_clock(self._posterior, time_limit))
        if found["ok"]:
            self._regulation = dict(found)
            self._record([found["method"]])
        return found

    def yearly(self) -> pd.DataFrame:
        """Estimate the rates, the true numbers and the realised growth in each year.

        Returns:
            The `mean`, `sd`, `median` and 95% interval (`lower`, `upper`) by `year` and `quantity`. The quantities are
                each varying `rate[NAME]`, `N[CLASS]`, `N[total]` and `growth`, which is N(t+1)/N(t). A rate is dated by
                the year that starts its step. If nothing fixes the scale, `relative_N` takes the place of `N`.

        Examples:
            >>> fecundity = fit.yearly().query("quantity == 'rate[f]'")
        """
        return self._yearly.copy()

    @cached_property
    def _yearly(self) -> pd.DataFrame:
        if not isinstance(self._problem, SitesProblem):
            return yearly(self._posterior)
        each = self._by_site(yearly)
        return pd.concat([yearly(self._posterior).assign(site=self._place), each], ignore_index=True)[each.columns]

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
        return self._by_site(lambda own: ltre(own, periods))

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

    def learned(self) -> pd.DataFrame:
        """How much the data taught about each quantity, and how much it leans on the priors.

        Returns:
            For each quantity the `contraction`, which is 1 - (posterior width / prior width)² of the 90% intervals, and
                whether it is `mostly_prior`. `prior_sensitivity` and `likelihood_sensitivity` are from power-scaling,
                where above 0.05 is noteworthy.

        Examples:
            >>> from_the_priors = fit.learned().query("mostly_prior")

        References:
            Kallioinen, Paananen, Bürkner and Vehtari (2024). Statistics and Computing 34:57.
        """
        self._need_the_whole("What was learned")
        return learning.learned(self._posterior, self._run["mostly_prior"])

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
        return self._by_site(checks.individual_values)

    def __repr__(self) -> str:
        title = self.model.title if self._place == TOTAL else f"{self.model.title}: {self._place}"
        if self.sites and self._place == TOTAL:
            return sites.fit_text(title, self._sites_problem, self.summary(), self.diagnostics)
        return wording.fit_text(title, self._problem.years, self.summary(), self.diagnostics)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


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
    saved = storage.file_content(vars(fit).get("idata", fit._tree))  # `save` would keep its own copy on failure
    return {"fit.nc": saved, **{name: text.encode() for name, text in texts.items()}}
