"""The forecasts that a fit offers from its posterior, and a model from its priors."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.errors import InputError, section, whole
from bayesdemog.expression import Array
from bayesdemog.machine import seed_to_use
from bayesdemog.simulation.extinction import (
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


class Forecasts(ABC):
    """Each run starts from one joint draw. A fit's forecasts use its own seed unless given another."""

    @abstractmethod
    def _projection(self, seed: int) -> Projection: ...

    def _forecast_seed(self, seed: int | None) -> int:
        return seed_to_use(seed)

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
        return extinction(self._projection(seed), rule, horizon, replicates, seed, checked_scenario(scenario), cores)

    def trajectories(
        self, horizon: int = 50, *, replicates: int = 4000, scenario: Scenario | None = None, seed: int | None = None
    ) -> "xr.DataArray":
        """Every run's animals, by `run`, `years_ahead` (from 0) and `class`."""
        import xarray as xr

        seed, (horizon, replicates) = self._forecast_seed(seed), _checked(horizon, replicates)
        projection = self._projection(seed)
        if replicates * (horizon + 1) * len(projection.classes) > limits.STORED_VALUES:
            raise InputError(
                f"These trajectories would pass the limit of {limits.STORED_VALUES:,} values. Ask for fewer."
            )
        blocks = projection.in_blocks(
            projection.spread_over_draws(replicates, seed),
            seed,
            checked_scenario(scenario),
            lambda _, years: np.array(list(islice(years, horizon + 1)), dtype=float).transpose(2, 0, 1),
        )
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
        classes: Sequence[str] | None = None,
        replicates: int = REPLICATES,
        scenario: Scenario | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """The three probabilities of IUCN criterion E, each draw with its own generation time."""
        result = self.extinction(
            threshold, IUCN_CAP, classes=classes, replicates=replicates, scenario=scenario, seed=seed
        )
        projection = self._projection(result.seed)
        _need_a_level(projection, threshold, "Criterion E")
        if "generation_time" not in (theory := projection.theory):
            raise InputError("Criterion E needs a generation time. Give this model a life cycle.")
        rows = {}
        for category, (risk, years, generations) in CRITERION_E.items():
            window = np.fmin(np.fmax(generations * theory["generation_time"], years), IUCN_CAP)[result._index]
            ended = result.times <= window + 1e-9
            error = monte_carlo_error(ended, result._index)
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
            change = 1.0 * (result.times <= horizon) - (base.times <= horizon)
            lower, upper = difference_interval(result, base)
            rows[name] = result.table.iloc[-1][["probability", "lower", "upper", "mc_error"]].to_dict() | {
                "difference": change.mean(),
                "difference_lower": min(lower, change.mean()),
                "difference_upper": max(upper, change.mean()),
                "difference_mc_error": monte_carlo_error(change, result._index),
                "expected_minimum": result.expected_minimum,
            }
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
