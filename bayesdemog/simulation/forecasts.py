"""The forecasts that a fit offers from its posterior, and a model from its priors."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.errors import InputError, number, section, whole
from bayesdemog.expression import Array
from bayesdemog.machine import seed_to_use
from bayesdemog.simulation import wording
from bayesdemog.simulation.extinction import (
    BAND_DRAWS,
    BAND_RUNS,
    Extinction,
    Threshold,
    difference_interval,
    extinction,
    first_passages,
    monte_carlo_error,
)
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import UNCHANGED, Scenario
from bayesdemog.tables import TOTAL
from bayesdemog.theory import diffusion

if TYPE_CHECKING:
    import xarray as xr

REPLICATES = 20_000
# Category: the least risk, within the longer of so many years and generations.
CRITERION_E = {"Critically Endangered": (0.5, 10, 3), "Endangered": (0.2, 20, 5), "Vulnerable": (0.1, 100, 0)}
IUCN_CAP = 100
_LONGEST_GENERATION = 1000


def _checked(horizon: int, replicates: int) -> tuple[int, int]:
    return whole(horizon, "horizon", 1, limits.HORIZON), whole(replicates, "replicates", 1, limits.REPLICATES)


def checked_scenario(scenario: Scenario | None) -> Scenario:
    if scenario is not None and not isinstance(scenario, Scenario):
        raise InputError(f"A scenario must be a bayesdemog.Scenario, not {scenario!r}.")
    return scenario or UNCHANGED


def _need_a_level(projection: Projection, threshold: float, what: str) -> None:
    if projection.setting.first_size is not None:
        raise InputError(f"{what} is about numbers of animals, and nothing fixes the scale of this fit.")
    if projection.is_index and not threshold:
        raise InputError(f"{what} is about extinction, and an index has no last animal. Give a threshold on its scale.")


def _risk_sentences(result: Extinction, projection: Projection, scenario: Scenario) -> list[str]:
    what = f"We estimated the probability that {result.threshold} within {result.horizon} years"
    band = f"The 95% band of a risk is over {BAND_DRAWS} posterior draws, each with {BAND_RUNS} further futures."
    return [*wording.forecast_sentences(what, projection, scenario, len(result.times), result.seed), band]


def generation_times(projection: Projection, given: float | None, what: str) -> Array:
    """For each draw: the user's, or else its own. That is worked out anew, whichever release saved the fit."""
    if given is not None:
        return np.full(projection.size, number(given, "generation_time", 0.01, _LONGEST_GENERATION))
    if "generation_time" not in projection.theory:
        raise InputError(f"{what} needs a generation time, and this model has no life cycle. Give generation_time.")
    return np.asarray(np.nan_to_num(projection.theory["generation_time"], posinf=_LONGEST_GENERATION))


class Forecasts(ABC):
    """Each run starts from one joint draw. A fit's forecasts use its own seed unless given another."""

    @abstractmethod
    def _projection(self, seed: int) -> Projection: ...

    def _forecast_seed(self, seed: int | None) -> int:
        return seed_to_use(seed)

    @cached_property
    def _analyses(self) -> dict[str, None]:
        """The sentences that `methods` gives about what has been run, each once and in order."""
        return {}

    def _record(self, sentences: Iterable[str]) -> None:
        self._analyses.update(dict.fromkeys(sentences))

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
        """Times until the population is at or below `threshold`, or has fallen by the share `decline`.

        `classes` limits what is counted; `measure="reproductive_value"` weighs animals by theirs. An index has no
        last animal, so without a threshold its risk is that of a fall by 90%.
        """
        seed, rule = self._forecast_seed(seed), Threshold(threshold, decline, classes, measure)
        horizon, replicates = _checked(horizon, replicates)
        projection, scenario = self._projection(seed), checked_scenario(scenario)
        result = extinction(projection, rule, horizon, replicates, seed, scenario, cores)
        self._record(_risk_sentences(result, projection, scenario))
        return result

    def trajectories(
        self, horizon: int = 50, *, replicates: int = 4000, scenario: Scenario | None = None, seed: int | None = None
    ) -> "xr.DataArray":
        """Every run's animals, by `run`, `years_ahead` (from 0) and `class`."""
        import xarray as xr

        seed, (horizon, replicates) = self._forecast_seed(seed), _checked(horizon, replicates)
        projection, scenario = self._projection(seed), checked_scenario(scenario)
        if replicates * (horizon + 1) * len(projection.classes) > limits.STORED_VALUES:
            raise InputError(
                f"These trajectories would pass the limit of {limits.STORED_VALUES:,} values. Ask for fewer."
            )
        blocks = projection.in_blocks(
            projection.spread_over_draws(replicates, seed),
            seed,
            scenario,
            lambda _, years: np.array(list(islice(years, horizon + 1)), dtype=float).transpose(2, 0, 1),
        )
        what = f"We forecast the numbers for {horizon} years"
        self._record(wording.forecast_sentences(what, projection, scenario, replicates, seed))
        coords = {"years_ahead": np.arange(horizon + 1), "class": list(projection.classes)}
        runs = xr.DataArray(np.concatenate(blocks), coords, ("run", "years_ahead", "class"), name="n")
        return (
            runs if projection.last_year is None else runs.assign_coords(year=runs.years_ahead + projection.last_year)
        )

    def forecast(
        self, horizon: int = 50, *, replicates: int = 4000, scenario: Scenario | None = None, seed: int | None = None
    ) -> pd.DataFrame:
        """The median and 95% band of each class, and of the total, by years ahead."""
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
        """The three probabilities of IUCN criterion E.

        Each draw has its own generation time, unless `generation_time` gives one in years.
        """
        seed, rule = self._forecast_seed(seed), Threshold(threshold, classes=classes)
        projection, scenario = self._projection(seed), checked_scenario(scenario)
        _need_a_level(projection, threshold, "Criterion E")
        generation = generation_times(projection, generation_time, "Criterion E")
        index, rule = projection.spread_over_draws(_checked(IUCN_CAP, replicates)[1], seed), rule.suited_to(projection)
        times, _ = first_passages(projection, index, rule, IUCN_CAP, seed, scenario, None)
        what = (
            f"For Red List criterion E (IUCN 2012), with {wording.generations(generation_time)}, we estimated the "
            f"probability that {rule} within 10 years or 3 generations, 20 years or 5 generations (the longer, up to "
            "100 years), and 100 years"
        )
        self._record(wording.forecast_sentences(what, projection, scenario, len(index), seed))
        rows = {}
        for category, (risk, years, generations) in CRITERION_E.items():
            window = np.clip(generations * generation, years, IUCN_CAP)[index]
            ended = times <= window + 1e-9
            error = monte_carlo_error(ended, index)
            rows[category] = (np.median(window), ended.mean(), error, risk, bool(ended.mean() >= risk))
        columns = ["years", "probability", "mc_error", "criterion", "met"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("category")

    def scenarios(
        self,
        scenarios: Mapping[str, Scenario],
        threshold: float = 0,
        horizon: int = 100,
        *,
        decline: float | None = None,
        classes: Sequence[str] | None = None,
        measure: str = "animals",
        replicates: int = REPLICATES,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Risk under each scenario and its difference from "baseline", with 95% intervals over shared draws.

        The difference's interval leaves out the simulation's own noise, which is in `difference_mc_error`.
        """
        seed, rule = self._forecast_seed(seed), Threshold(threshold, decline, classes, measure)
        horizon, replicates = _checked(horizon, replicates)
        projection = self._projection(seed)
        listed = {"baseline": UNCHANGED} | section(scenarios, "scenarios")
        results = {
            k: extinction(projection, rule, horizon, replicates, seed, checked_scenario(s), None)
            for k, s in listed.items()
        }
        base, rows = results["baseline"], {}
        for name, result in results.items():
            self._record(_risk_sentences(result, projection, checked_scenario(listed[name])))
            change = 1.0 * (result.times <= horizon) - (base.times <= horizon)
            lower, upper = difference_interval(result, base)
            rows[name] = result.table.iloc[-1][["probability", "lower", "upper", "mc_error"]].to_dict() | {
                "difference": change.mean(),
                "difference_lower": min(lower, change.mean()),
                "difference_upper": max(upper, change.mean()),
                "difference_mc_error": monte_carlo_error(change, result._index),
                "expected_minimum": result.expected_minimum,
            }
        self._record(["Scenarios were compared on the same draws, starting states and weather."])
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")

    def uncertainty_shares(self, horizon: int = 50, *, seed: int | None = None) -> pd.Series:
        """Shares of the variance of ln(1 + N) at the horizon, by nested simulation.

        "parameters" includes the fitted starting state. The one-dimensional models draw a single noise, so
        their demographic part counts as environment.
        """
        seed, horizon = self._forecast_seed(seed), _checked(horizon, 1)[0]
        projection, shape = self._projection(seed), (1000, 10, 4)

        def last(_: Array, years: Iterator[Array]) -> Array:
            return np.log(next(islice(years, horizon, None)).sum(axis=0) + (1e-300 if projection.is_index else 1))

        index = np.repeat(projection.spread_over_draws(shape[0], seed), shape[1] * shape[2])
        size = np.concatenate(projection.in_blocks(index, seed, UNCHANGED, last, sharing=shape[2])).reshape(shape)
        demography, between = size.var(axis=2, ddof=1).mean(), size.mean(axis=2).var(axis=1, ddof=1).mean()
        parameters = size.mean(axis=(1, 2)).var(ddof=1) - between / shape[1] if projection.size > 1 else 0
        parts = pd.Series(
            {"parameters": parameters, "environment": between - demography / shape[2], "demography": demography}
        )
        what = (
            f"We split the variance of log size {horizon} years ahead among parameters, environment and demography by "
            "nested simulation"
        )
        self._record(wording.forecast_sentences(what, projection, UNCHANGED, len(index), seed))
        return (parts.clip(lower=0) / parts.clip(lower=0).sum()).rename("share")

    def diffusion(
        self, threshold: float = 0, horizon: int = 100, *, replicates: int = REPLICATES, seed: int | None = None
    ) -> pd.DataFrame:
        """The simulated probability that V falls to `threshold`, beside three diffusion approximations.

        `demographic` is eq. 3 of Lee et al., for complete extinction (NaN with a threshold); `environmental` is the
        inverse Gaussian with the long-run variance, down to at least one animal; `both` has both variances.
        """
        seed, rule = self._forecast_seed(seed), Threshold(threshold, measure="reproductive_value")
        horizon, replicates = _checked(horizon, replicates)
        projection = self._projection(seed)
        _need_a_level(projection, threshold, "The diffusion")
        barrier = threshold if projection.is_index else max(threshold, 1)
        if projection.is_regulated or projection.has_known_additions:
            raise InputError(
                "The diffusion approximations hold only without density dependence, a ceiling, or a set number of "
                "immigrants."
            )
        index = projection.spread_over_draws(replicates, seed)
        times, _ = first_passages(projection, index, rule, horizon, seed, UNCHANGED, None)
        some, ahead = index[:1000], np.arange(1, horizon + 1)
        counts = projection.in_blocks(some, seed, UNCHANGED, lambda _, years: next(years))[0]
        start = (rule.weights(projection)[:, some] * counts).sum(axis=0)[:, None]
        r, s, variance, sigma2_d = (
            projection.theory[k][some, None] for k in ("r", "s", "long_run_variance", "sigma2_d")
        )
        cases, repeats = np.unique(np.hstack([start, s, variance, sigma2_d])[:200], axis=0, return_counts=True)
        both = [diffusion.both_variances(horizon, v0, threshold, *rest) for v0, *rest in cases.tolist()]
        what = f"We compared diffusion approximations with the risk that {rule} within {horizon} years"
        self._record(wording.forecast_sentences(what, projection, UNCHANGED, replicates, seed))
        return pd.DataFrame(
            {
                "years_ahead": ahead,
                "simulated": np.searchsorted(np.sort(times), ahead, side="right") / len(times),
                "demographic": np.nan
                if threshold
                else diffusion.demographic_only(ahead, start, r, sigma2_d).mean(axis=0),
                "environmental": diffusion.environmental_only(ahead, start, np.array(barrier), s, variance).mean(
                    axis=0
                ),
                "both": np.average(both, axis=0, weights=repeats),
            }
        )
