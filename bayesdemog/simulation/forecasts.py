"""The forecasts that a fit offers from its posterior, and a model from its priors."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.errors import InputError, section, whole
from bayesdemog.machine import seed_to_use
from bayesdemog.simulation import wording
from bayesdemog.simulation.criterion_e import IUCN_CAP, criterion_e, generation_lengths, runs_to_the_cap
from bayesdemog.simulation.diffusions import beside_diffusions
from bayesdemog.simulation.extinction import (
    Extinction,
    Threshold,
    extinction,
    with_each_model,
)
from bayesdemog.simulation.options import risk_row, side_by_side
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import UNCHANGED, Scenario, uncertain, with_amount
from bayesdemog.simulation.variance_shares import NESTED_RUNS, variance_shares
from bayesdemog.tables import TOTAL

if TYPE_CHECKING:
    import xarray as xr

REPLICATES = 20_000


def checked_runs(horizon: int, replicates: int) -> tuple[int, int]:
    return whole(horizon, "horizon", 1, limits.HORIZON), whole(replicates, "replicates", 1, limits.REPLICATES)


def checked_scenario(scenario: Scenario | None) -> Scenario:
    if scenario is not None and not isinstance(scenario, Scenario):
        raise InputError(f"A scenario must be a bayesdemog.Scenario, not {scenario!r}.")
    return scenario or UNCHANGED


def need_a_level(projection: Projection, threshold: float, what: str) -> None:
    if projection.setting.first_size is not None:
        raise InputError(f"{what} is about numbers of animals, and nothing fixes the scale of this fit.")
    if projection.is_index and not threshold:
        raise InputError(f"{what} is about extinction, and an index has no last animal. Give a threshold on its scale.")


def _risk_sentences(result: Extinction, projection: Projection, scenario: Scenario) -> list[str]:
    what = f"We estimated the probability that {result.threshold} within {result.horizon} years"
    sentences = wording.forecast_sentences(what, projection, scenario, len(result.times), result.seed)
    draws, runs = result.band.shape
    band = f"The 95% band of a risk is over {draws} posterior draws, each with {runs} further futures."
    return [*sentences, band] if draws > 1 else sentences


def _about(table: pd.DataFrame, result: Extinction) -> pd.DataFrame:
    table.attrs["risk"] = f"Risk that {result.threshold} within {result.horizon} years"
    return table


class Forecasts(ABC):
    """Each run starts from one joint draw. A fit's forecasts use its own seed unless given another."""

    @abstractmethod
    def _projection(self, seed: int) -> Projection: ...

    def _forecast_seed(self, seed: int | None) -> int:
        return seed_to_use(seed)

    def _stated_scenarios(self) -> Mapping[str, Scenario]:
        return {}

    def _record(self, sentences: Iterable[str]) -> None:  # noqa: B027
        """A fit keeps them for its methods."""

    def extinction(
        self,
        threshold: float = 0,
        horizon: int = 100,
        *,
        decline: float | None = None,
        classes: Sequence[str] | None = None,
        measure: str = "animals",
        replicates: int = REPLICATES,
        scenario: Scenario | None = None,
        seed: int | None = None,
        cores: int | None = None,
    ) -> Extinction:
        """Estimate the risk of extinction, or of falling to a threshold, and the time until then.

        Each run takes one joint draw of the parameters and the starting state: from a fit's posterior, or from the
        priors and `initial` of a model.

        Args:
            threshold: Extinct means at or below this size, at the start or in any later year. An index has no last
                animal, so without a threshold its risk is that of a fall by 90%.
            horizon: How many years ahead to simulate.
            decline: In place of `threshold`, a fall by this share from the run's own start.
            classes: Those that are counted; by default all.
            measure: `"animals"`, or `"reproductive_value"` to weigh each animal by its own.
            replicates: How many futures to simulate.
            scenario: A change to the future; by default none.
            seed: By default a fit's own, and for a model a new one.
            cores: The most processor cores to use; by default all.

        Returns:
            The simulated times, with the risk by year and its band over draws.

        Examples:
            >>> risk = fit.extinction(threshold=20, horizon=30)
            >>> list(risk.table.columns)
            ['years_ahead', 'probability', 'lower', 'upper', 'mc_error', 'year']
        """
        seed, rule = self._forecast_seed(seed), Threshold(threshold, decline, classes, measure)
        horizon, replicates = checked_runs(horizon, replicates)
        projection, scenario = self._projection(seed), checked_scenario(scenario)
        result = extinction(projection, rule, horizon, replicates, seed, scenario, cores)
        self._record(_risk_sentences(result, projection, scenario))
        return with_each_model(result, projection, cores)

    def trajectories(
        self, horizon: int = 50, *, replicates: int = 4000, scenario: Scenario | None = None, seed: int | None = None
    ) -> "xr.DataArray":
        """Simulate future numbers, and keep every run.

        Args:
            horizon: How many years ahead to simulate.
            replicates: How many futures to simulate.
            scenario: A change to the future; by default none.
            seed: By default a fit's own, and for a model a new one.

        Returns:
            The animals by `run`, `years_ahead` (from 0) and `class`. A fit's also have the coordinate `year`.

        Examples:
            >>> dict(fit.trajectories(10, replicates=500).sizes)
            {'run': 500, 'years_ahead': 11, 'class': 2}
        """
        import xarray as xr

        seed, (horizon, replicates) = self._forecast_seed(seed), checked_runs(horizon, replicates)
        projection, scenario = self._projection(seed), checked_scenario(scenario)
        classes = list(dict.fromkeys(projection.classes))  # those of several sites are added up
        if replicates * (horizon + 1) * len(classes) > limits.STORED_VALUES:
            raise InputError(
                f"These trajectories would pass the limit of {limits.STORED_VALUES:,} values. Ask for fewer."
            )
        blocks = projection.in_blocks(
            projection.spread_over_draws(replicates, seed),
            seed,
            scenario,
            lambda block, years: np.array(
                [x.reshape(-1, len(classes), len(block)).sum(axis=0) for x in islice(years, horizon + 1)], dtype=float
            ).transpose(2, 0, 1),
        )
        what = f"We forecast the numbers for {horizon} years"
        self._record(wording.forecast_sentences(what, projection, scenario, replicates, seed))
        coords = {"years_ahead": np.arange(horizon + 1), "class": classes}
        runs = xr.DataArray(np.concatenate(blocks), coords, ("run", "years_ahead", "class"), name="n")
        return (
            runs if projection.last_year is None else runs.assign_coords(year=runs.years_ahead + projection.last_year)
        )

    def forecast(
        self, horizon: int = 50, *, replicates: int = 4000, scenario: Scenario | None = None, seed: int | None = None
    ) -> pd.DataFrame:
        """Predict the true numbers, with both chance and doubt about the parameters.

        Args:
            horizon: How many years ahead to simulate.
            replicates: How many futures to simulate.
            scenario: A change to the future; by default none.
            seed: By default a fit's own, and for a model a new one.

        Returns:
            The `median` and 95% interval (`lower`, `upper`) of each `class` and of `"total"`, by `years_ahead` (from
                0), and for a fit by `year`.

        Examples:
            >>> in_ten_years = fit.forecast(10).query("years_ahead == 10")
            >>> list(in_ten_years["class"])
            ['yearling', 'adult', 'total']
        """
        runs = self.trajectories(horizon, replicates=replicates, scenario=scenario, seed=seed)
        series = {str(name): runs.sel({"class": name}) for name in runs["class"].values} | {TOTAL: runs.sum("class")}
        years = {name: runs[name].values for name in ("years_ahead", "year") if name in runs.coords}
        bands = {name: np.quantile(values, [0.5, 0.025, 0.975], axis=0) for name, values in series.items()}
        frames = [
            pd.DataFrame({**years, "class": name, "median": median, "lower": lower, "upper": upper})
            for name, (median, lower, upper) in bands.items()
        ]
        return pd.concat(frames, ignore_index=True)

    def iucn(
        self,
        threshold: float = 0,
        *,
        generation_time: float | None = None,
        classes: Sequence[str] | None = None,
        replicates: int = REPLICATES,
        scenario: Scenario | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Red List criterion E: the risk of extinction within the time that each category sets.

        That is the longer of 10 years and 3 generations, the longer of 20 years and 5 generations (both at most 100
        years), and 100 years.

        Args:
            threshold: Extinct means at or below this size. An index needs one.
            generation_time: The generation length, in years. By default each draw has its own, the mean age of a
                cohort's parents, which needs a life cycle or life history.
            classes: Those that are counted; by default all.
            replicates: How many futures to simulate.
            scenario: A change to the future; by default none.
            seed: By default a fit's own, and for a model a new one.

        Returns:
            For each category the median `years`, the `probability` and its `mc_error`, the least risk that qualifies
                (`criterion`), and whether that is `met`.

        Examples:
            >>> fit.iucn(replicates=2000)["criterion"].to_dict()
            {'Critically Endangered': 0.5, 'Endangered': 0.2, 'Vulnerable': 0.1}

        References:
            IUCN (2012). IUCN Red List Categories and Criteria: Version 3.1. Second edition.
        """
        seed, rule = self._forecast_seed(seed), Threshold(threshold, classes=classes)
        projection, scenario = self._projection(seed), checked_scenario(scenario)
        need_a_level(projection, threshold, "Criterion E")
        generation = generation_lengths(projection, generation_time)
        runs = runs_to_the_cap(projection, rule, checked_runs(IUCN_CAP, replicates)[1], seed, scenario)
        what = wording.criterion_e(str(rule.suited_to(projection)), projection, generation_time)
        self._record(wording.forecast_sentences(what, projection, scenario, len(runs.index), seed))
        return criterion_e(runs.times[TOTAL], runs.index, generation)

    def scenarios(
        self,
        scenarios: Mapping[str, Scenario] | None = None,
        threshold: float = 0,
        horizon: int = 100,
        *,
        decline: float | None = None,
        classes: Sequence[str] | None = None,
        measure: str = "animals",
        replicates: int = REPLICATES,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Estimate how each scenario changes the risk, on the same draws, starting states and weather.

        Args:
            scenarios: Scenarios by name; by default those of the model file. The unchanged future is added as
                `"baseline"`, unless one has that name.
            threshold: As for `extinction`.
            horizon: How many years ahead to simulate.
            decline: As for `extinction`.
            classes: As for `extinction`.
            measure: As for `extinction`.
            replicates: How many futures to simulate for each.
            seed: By default a fit's own, and for a model a new one.

        Returns:
            For each scenario the `probability` at the horizon with `lower`, `upper` and `mc_error`, the
                `expected_minimum`, and the `difference` in risk from the baseline. Its 95% interval
                (`difference_lower`, `difference_upper`) leaves out the simulation's own noise, which is in
                `difference_mc_error`. `probability_best` is the share of draws, of the parameters and of any uncertain
                amounts, in which it has the lowest risk.

        Examples:
            >>> boxes = bd.Scenario(multiply={"f": 1.1})
            >>> list(fit.scenarios({"nest boxes": boxes}, decline=0.3, horizon=10).index)
            ['baseline', 'nest boxes']
        """
        seed, rule = self._forecast_seed(seed), Threshold(threshold, decline, classes, measure)
        horizon, replicates = checked_runs(horizon, replicates)
        projection = self._projection(seed)
        if scenarios is None and not (scenarios := self._stated_scenarios()):
            raise InputError(
                "There are no scenarios to compare. Pass some by name, or add [scenarios.NAME] to the model."
            )
        listed = {"baseline": UNCHANGED} | {k: checked_scenario(x) for k, x in section(scenarios, "scenarios").items()}
        nested = projection.size > 1 or any(map(uncertain, listed.values()))
        results = {
            k: extinction(projection, rule, horizon, replicates, seed, x, None, nested) for k, x in listed.items()
        }
        for result in results.values():
            self._record(_risk_sentences(result, projection, result.scenario))
        self._record(["Scenarios were compared on the same draws, starting states and weather."])
        return _about(side_by_side(results), results["baseline"])

    def sweep(
        self,
        name: str,
        values: Sequence[Any],
        threshold: float = 0,
        horizon: int = 100,
        *,
        decline: float | None = None,
        classes: Sequence[str] | None = None,
        measure: str = "animals",
        replicates: int = REPLICATES,
        scenario: Scenario | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Estimate the risk at each value of a parameter or an action, on the same draws and weather.

        Args:
            name: A parameter, as `Scenario(set=...)` takes it; or a field of a scenario, as in `"capacity"`,
                `"harvest.adult"` or `"multiply.f"`. With one class, `"harvest"` is enough.
            values: Those to try.
            threshold: As for `extinction`.
            horizon: How many years ahead to simulate.
            decline: As for `extinction`.
            classes: As for `extinction`.
            measure: As for `extinction`.
            replicates: How many futures to simulate for each.
            scenario: What else changes, such as the `catastrophe_survival` in a sweep of its probability.
            seed: By default a fit's own, and for a model a new one.

        Returns:
            For each value the `probability` at the horizon, with its band (`lower`, `upper`) and `mc_error`.

        Examples:
            >>> table = fit.sweep("harvest.adult", [0, 5, 10], threshold=20, horizon=10, replicates=1000)
            >>> largest_safe = table.query("probability < 0.05").index.max()
        """
        seed, rule = self._forecast_seed(seed), Threshold(threshold, decline, classes, measure)
        (horizon, replicates), projection = checked_runs(horizon, replicates), self._projection(seed)
        if not isinstance(name, str) or np.ndim(values) != 1 or not len(values):
            raise InputError('sweep takes a name and a list of values, as in sweep("harvest.adult", [0, 5, 10]).')
        known, rest, rows = list(dict.fromkeys(projection.classes)), checked_scenario(scenario), []
        for own in [with_amount(rest, name, value, known) for value in values]:
            result = extinction(projection, rule, horizon, replicates, seed, own, None)
            rows.append(risk_row(result))
        what = f"We estimated the risk that {result.threshold} within {horizon} years at {len(rows)} values of {name}"
        self._record(wording.forecast_sentences(what, projection, rest, replicates, seed))
        table = _about(pd.DataFrame(rows, pd.Index(list(values), name=name)), result)
        table.attrs["swept"] = name
        return table

    def uncertainty_shares(self, horizon: int = 50, *, seed: int | None = None) -> pd.Series:
        """Split the variance of future ln(1 + N) among its sources, by nested simulation.

        An index is taken as ln N. The one-dimensional models draw a single noise, so their demographic part counts as
        environment.

        Args:
            horizon: How many years ahead to simulate.
            seed: By default a fit's own, and for a model a new one.

        Returns:
            The shares of `parameters` (with the starting state), `environment` and `demography`, which add up to 1.

        Examples:
            >>> list(fit.uncertainty_shares(10).index)
            ['parameters', 'environment', 'demography']
        """
        seed, horizon = self._forecast_seed(seed), checked_runs(horizon, 1)[0]
        projection = self._projection(seed)
        what = (
            f"We split the variance of log size {horizon} years ahead among parameters, environment and demography by "
            "nested simulation"
        )
        self._record(wording.forecast_sentences(what, projection, UNCHANGED, math.prod(NESTED_RUNS), seed))
        return variance_shares(projection, horizon, seed)

    def diffusion(
        self, threshold: float = 0, horizon: int = 100, *, replicates: int = REPLICATES, seed: int | None = None
    ) -> pd.DataFrame:
        """Set the simulated risk that total reproductive value falls to a threshold beside diffusion approximations.

        Args:
            threshold: The total reproductive value at or below which the population is extinct. An index needs one.
            horizon: How many years ahead to simulate.
            replicates: How many futures to simulate.
            seed: By default a fit's own, and for a model a new one.

        Returns:
            Cumulative probabilities by `years_ahead`. Beside the `simulated` one, `demographic` is eq. 3 of Lee et al.,
                for complete extinction (NaN with a threshold); `environmental` is the inverse Gaussian with the
                long-run variance, down to at least one animal; and `both` has both variances.

        Raises:
            InputError: With density dependence, a ceiling, a set number of immigrants, or a rate on a random walk.

        Examples:
            >>> list(fit.diffusion(threshold=20, horizon=5, replicates=100).columns)
            ['years_ahead', 'simulated', 'demographic', 'environmental', 'both']

        References:
            Dennis, Munholland and Scott (1991). Ecological Monographs 61:115-143.

            Lee et al. (2017). Ecology Letters 20:1385-1394.
        """
        seed, rule = self._forecast_seed(seed), Threshold(threshold, measure="reproductive_value")
        horizon, replicates = checked_runs(horizon, replicates)
        projection = self._projection(seed)
        need_a_level(projection, threshold, "The diffusion")
        table = beside_diffusions(projection, rule, horizon, replicates, seed)
        what = f"We compared diffusion approximations with the risk that {rule} within {horizon} years"
        self._record(wording.forecast_sentences(what, projection, UNCHANGED, replicates, seed))
        return table
