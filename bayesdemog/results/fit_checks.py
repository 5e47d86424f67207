"""The checks, scores and tests that a fit offers."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayesdemog.checks import learning, predictive
from bayesdemog.checks.conflict import conflict
from bayesdemog.checks.goodness import goodness_of_fit
from bayesdemog.checks.lfo import leave_future_out
from bayesdemog.checks.loo import Loo, leave_one_out
from bayesdemog.checks.refits import refit_clock
from bayesdemog.checks.regulation import regulation
from bayesdemog.errors import choice, whole
from bayesdemog.inference.posterior import Posterior
from bayesdemog.machine import cores_to_use
from bayesdemog.simulation.extinction import Extinction


class FitChecks:
    _posterior: Posterior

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
        return leave_one_out(self._posterior, refit, cores_to_use(cores), refit_clock(self._posterior, time_limit))

    def lfo(
        self,
        ahead: Sequence[int] = (1, 5),
        *,
        min_years: int = 10,
        cores: int | None = None,
        time_limit: float | None = None,
    ) -> pd.DataFrame:
        """Estimate how well the model forecasts: refit up to each year, and score the census of later ones.

        With sites, a point is a site's year.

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
        table = table or (self._posterior.problem.main_table if self._posterior.sites else None)
        return self._posterior.by_site(lambda own: predictive.predictive(own, kind, replicates, table))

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
        return self._posterior.by_site(predictive.residuals)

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
        lags = whole(lags, "lags", 1, len(self._posterior.problem.years) - 2)
        return self._posterior.by_site(lambda own: predictive.autocorrelation(predictive.residuals(own), lags))

    def loo_pit(self) -> pd.DataFrame:
        """Where each count falls in its prediction from the other years.

        Returns:
            Each `count` by `year` and `class`, with `pit`, the probability of a lower one. Ties are split at random, so
                the values are uniform if the model is right.

        Examples:
            >>> surprising = fit.loo_pit().query("pit < 0.01 or pit > 0.99")
        """
        return self._posterior.by_site(predictive.loo_pit)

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
        lags = whole(lags, "lags", 1, len(self._posterior.problem.years) - 2)
        return self._posterior.by_site(lambda own: predictive.noise_autocorrelation(own, lags))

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
        return self._posterior.by_site(goodness_of_fit)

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
        return conflict(self._posterior, cores_to_use(cores), refit_clock(self._posterior, time_limit))

    def regulation(self, *, cores: int | None = None, time_limit: float | None = None) -> dict[str, Any]:
        """Estimate the probability that crowding slows growth.

        This model, with its strength of density dependence above zero, is weighed against one without any.
        Both are refitted. With sites, the strength is the shared or common one, or else that of every site.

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
        found = regulation(self._posterior, cores_to_use(cores), refit_clock(self._posterior, time_limit))
        if found["ok"]:
            self._posterior.kept["regulation"] = dict(found)
            self._posterior.record([found["method"]])
        return found

    def learned(self, extinction: Extinction | None = None) -> pd.DataFrame:
        """How much the data taught about each quantity, and how much it leans on the priors.

        Args:
            extinction: A result of this fit's `extinction`. It adds the row `risk`, with its sensitivities.

        Returns:
            For each quantity the `contraction`, which is 1 - (posterior width / prior width)² of the 90% intervals, and
                whether it is `mostly_prior`. `prior_sensitivity` and `likelihood_sensitivity` are from power-scaling,
                where above 0.05 is noteworthy.

        Examples:
            >>> from_the_priors = fit.learned().query("mostly_prior")

        References:
            Kallioinen, Paananen, Bürkner and Vehtari (2024). Statistics and Computing 34:57.
        """
        self._posterior.need_the_whole("What was learned")
        return learning.learned(self._posterior, extinction)
