"""Times to extinction, censored at the horizon."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from html import escape
from itertools import islice

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.description.priors import spread_along
from bayesdemog.errors import InputError, choice, names, number
from bayesdemog.expression import Array
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import Scenario, uncertain
from bayesdemog.tables import TOTAL

BAND, BAND_OF_SITES = (400, 150), (100, 100)  # draws, and runs of each. A run of several sites costs one for each
INDEX_DECLINE = 0.9  # stands for extinction where there are no animals to count down


@dataclass(frozen=True)
class Threshold:
    """Extinct means at or below `level`, or else a fall by the share `decline` from the run's own start."""

    level: float = 0.0
    decline: float | None = None
    classes: Sequence[str] | None = None
    measure: str = "animals"
    of_index: bool = False

    def __post_init__(self) -> None:
        number(self.level, "threshold", 0, limits.ANIMALS)
        choice(self.measure, ("animals", "reproductive_value"), "measure")
        if self.decline is not None and (number(self.decline, "decline", 1e-9, 1) and self.level):
            raise InputError("Give either a threshold or a decline, not both.")

    def suited_to(self, projection: Projection) -> "Threshold":
        if not projection.is_index:
            return self
        if projection.setting.first_size is not None and self.level:
            raise InputError("Nothing fixes the scale of this fit, so a threshold has no meaning. Give a decline.")
        return replace(self, of_index=True, decline=self.decline or (None if self.level else INDEX_DECLINE))

    def weights(self, projection: Projection) -> Array:
        """Class × draw."""
        known = list(dict.fromkeys(projection.classes))  # several sites have the same ones
        chosen = known if self.classes is None else names(self.classes, known, "classes")
        weights = np.isin(projection.classes, chosen)[:, None] * np.ones(projection.size)
        return weights if self.measure == "animals" else weights * projection.theory["reproductive_value"].T

    def __str__(self) -> str:
        what = "the number of animals" if self.measure == "animals" else "total reproductive value"
        what = "the index" if self.of_index else what
        listed = [self.classes] if isinstance(self.classes, str) else self.classes
        what += f" in {', '.join(listed)}" if listed else ""
        if self.decline:
            return f"{what} falls by {self.decline:.0%}"
        if self.level or self.measure != "animals":
            return f"{what} falls to {self.level:g} or below"
        return f"no animal is left in {', '.join(listed)}" if listed else "the population dies out"


@dataclass(frozen=True)
class Runs:
    """Simulated futures, followed until they reach a threshold."""

    index: Array  # each one's draw
    times: dict[str, Array]  # the first year at or below it (inf if never): of each site, each sum, and last the total
    minimum: Array  # the total's smallest size
    occupied: Array  # year × number of sites: how many runs have so many above it


def first_passages(
    projection: Projection,
    index: Array,
    threshold: Threshold,
    horizon: int,
    seed: int,
    scenario: Scenario,
    cores: int | None,
    purpose: str = "",
    together: int = 1,
) -> Runs:
    weights, sites, sums = threshold.weights(projection), projection.site_names, projection.sums_of_parts
    counts_all, members = (weights == 1).all(), np.array(list(sums.values()), dtype=float)

    def reduce(block: Array, years: Iterator[Array]) -> tuple[Array, Array, Array]:
        times, smallest = np.full((len(sites) + len(sums), len(block)), np.inf, np.float32), np.full(len(block), np.inf)
        own, level, occupied = weights[:, block], np.array(threshold.level), np.zeros((horizon + 1, len(sites) + 1))
        for year, counts in enumerate(islice(years, horizon + 1)):
            size = (counts if counts_all else own * counts).reshape(members.shape[1], -1, len(block)).sum(axis=1)
            size = np.vstack([size[: len(sites)] / projection.site_weights[:, None], members @ size])
            if year == 0 and threshold.decline:
                level = (1 - threshold.decline) * size
            is_gone = size <= level * (1 + 1e-12)
            times[is_gone & (times > year)] = year
            occupied[year] = np.bincount(len(sites) - is_gone[: len(sites)].sum(axis=0), minlength=len(sites) + 1)
            smallest = np.minimum(smallest, size[-1])
            if not (sites or smallest.any()):
                break
        return times, smallest, occupied

    blocks = projection.in_blocks(index, seed, scenario, reduce, cores=cores, purpose=purpose, together=together)
    times, smallest, occupied = zip(*blocks, strict=True)
    by_place = dict(zip([*sites, *sums], np.hstack(times), strict=True))
    return Runs(index, by_place, np.concatenate(smallest), np.sum(occupied, axis=0))


def cumulative(times: Array, horizon: int) -> Array:
    """The share of runs (last axis) that have ended by each of the years 1..horizon."""
    rows = np.minimum(np.atleast_2d(times), horizon + 1).astype(int)
    ended = np.array([np.bincount(row, minlength=horizon + 2).cumsum()[1:-1] for row in rows])
    return (ended / rows.shape[1]).reshape((*times.shape[:-1], horizon))


def monte_carlo_error(values: Array, index: Array) -> float:
    """Of the mean over runs. Runs that share a draw count as one cluster."""
    clusters = index if index.max() > 0 else np.arange(len(index))
    return float(np.sqrt(np.sum(np.bincount(clusters, values - values.mean()) ** 2)) / len(values))


@dataclass(frozen=True)
class Extinction:
    """Simulated times to a threshold, from `extinction` of a fit or a model.

    Attributes:
        times: For each run, the first year ahead at or below the threshold. It is `inf` for a run that outlives the
            horizon, so there are quantiles but no mean.
        minimum: Each run's smallest size, in the threshold's measure.
        threshold: What counts as extinct; `str` gives it in words.
        horizon: The years that were simulated.
        seed: The seed that repeats the runs.
        last_year: The year from which they start, or None for a model's forecast.
        assumptions: What was assumed of a trend, removals and releases, in words.
        scenario: The change to the future that was simulated.
        runs: The draw behind each run, and with sites each one's time in it.
        band: The times of the further runs that give the band, by draw and run.
        band_minimum: Their smallest sizes.
        by_model: For an average, each model's `weight` and own `probability` at the horizon. Otherwise it is empty.

    Examples:
        >>> risk = fit.extinction(threshold=20, horizon=10, replicates=1000)
        >>> len(risk.times), risk.horizon
        (1000, 10)
    """

    times: Array
    minimum: Array
    threshold: Threshold
    horizon: int
    seed: int
    last_year: int | None
    assumptions: tuple[str, ...]
    scenario: Scenario
    runs: Runs
    band: Array
    band_minimum: Array
    by_model: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        """The cumulative risk by `years_ahead`, and for a fit by `year`.

        `probability` is the figure to report. `lower` and `upper` are its 95% band over draws of the parameters, and
        `mc_error` is the error of the simulation itself.
        """
        ahead, probability = np.arange(1, self.horizon + 1), cumulative(self.times, self.horizon)
        lower, upper = np.quantile(cumulative(self.band, self.horizon), [0.025, 0.975], axis=0)
        steps, at = np.unique(probability, return_index=True)
        errors = [monte_carlo_error(self.times <= ahead[i], self.runs.index) for i in at]
        table = pd.DataFrame({"years_ahead": ahead, "probability": probability})
        # A few risky draws can lift the mean above the band; the band is then widened to hold it.
        table = table.assign(lower=np.minimum(lower, probability), upper=np.maximum(upper, probability))
        table["mc_error"] = np.interp(probability, steps, errors)
        return table if self.last_year is None else table.assign(year=self.last_year + ahead)

    def probability(self, years: int | None = None) -> float:
        """The probability of reaching the threshold, over both chance and doubt about the parameters.

        Args:
            years: Within so many years; by default, and at most, the horizon.

        Returns:
            The share of runs that have reached it by then.

        Examples:
            >>> risk = fit.extinction(threshold=20, horizon=10, replicates=1000)
            >>> risk.probability(5) <= risk.probability()
            True
        """
        return float(np.mean(self.times <= number(self.horizon if years is None else years, "years", 0, self.horizon)))

    def quantiles(self, probabilities: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975)) -> pd.Series:
        """Quantiles of the time to the threshold.

        Args:
            probabilities: Shares of the runs.

        Returns:
            For each share, the years until it has reached the threshold; `inf` where that lies beyond the horizon.

        Examples:
            >>> fit.extinction(horizon=10, replicates=1000).quantiles([0.5]).to_dict()
            {0.5: inf}
        """
        levels = [number(p, "probabilities", 0, 1) for p in probabilities]
        return pd.Series(np.quantile(self.times, levels, method="inverted_cdf"), levels, name="years")

    @property
    def expected_minimum(self) -> float:
        """The mean, over runs, of the smallest size from the start to the horizon."""
        return float(self.minimum.mean())

    @property
    def expected_minimum_error(self) -> float:
        """The Monte Carlo standard error of `expected_minimum`."""
        return monte_carlo_error(self.minimum, self.runs.index)

    def __repr__(self) -> str:
        last = self.table.iloc[-1]
        years = [f"{y:g}" if y < np.inf else f"more than {self.horizon}" for y in self.quantiles((0.025, 0.5, 0.975))]
        ended, runs = round(last["probability"] * len(self.times)), len(self.times)
        risk = f"{last['probability']:.3f}" if last["probability"] >= 0.001 else f"{ended} in {runs:,} runs"
        places = ",.0f" if self.expected_minimum > 100 else ".3g" if self.threshold.of_index else ".1f"
        text = (
            f"Probability that {self.threshold} within {self.horizon} years: {risk} (95% band over draws "
            f"{last['lower']:.3f} to {last['upper']:.3f}; Monte Carlo error {last['mc_error']:.3f}).\n"
            f"Years until then: median {years[1]} (2.5%: {years[0]}; 97.5%: {years[2]}). "
            f"Expected minimum: {self.expected_minimum:{places}} (Monte Carlo error "
            f"{float(f'{self.expected_minimum_error:.2g}'):,.12g})."
        )
        if len(self.by_model):
            each = [f'"{name}" {p:.3f} (weight {w:.2f})' for name, (w, p) in self.by_model.iterrows()]
            text += f"\nThat is the average over models. Their own risks: {'; '.join(each)}."
        if self.threshold.of_index:
            text += "\nAn index has no last animal, so this is the risk of a decline, not of extinction."
        if self.assumptions:
            text += "\n" + " ".join(self.assumptions)
        return text

    def _repr_html_(self) -> str:
        rows = self.table.set_index("years_ahead").iloc[
            np.unique(np.linspace(0, self.horizon, 6)[1:].round().clip(1)).astype(int) - 1
        ]
        words = "".join(f"<p>{escape(line)}</p>" for line in repr(self).split("\n"))
        return words + rows.to_html(float_format="{:.3f}".format)


def extinction(
    projection: Projection,
    threshold: Threshold,
    horizon: int,
    replicates: int,
    seed: int,
    scenario: Scenario,
    cores: int | None,
    nested: bool = False,
) -> Extinction:
    """If `nested`, the band's runs are made even where it needs none."""
    threshold = threshold.suited_to(projection)

    index = projection.spread_over_draws(replicates, seed)
    found = first_passages(projection, index, threshold, horizon, seed, scenario, cores)
    times, nested = found.times[TOTAL].astype(float), nested or bool(uncertain(scenario))
    draws, runs = BAND if projection.populations == 1 else BAND_OF_SITES
    if projection.size == 1 and not nested:
        band = times[None], found.minimum[None]
    elif replicates >= 3 * runs / 0.025 and np.isinf(times).all() and not nested:
        # The risk is then under 3 in all these runs, so in 97.5% of draws it is under one in the band's runs.
        band = np.full((draws, runs), np.inf), np.full((draws, runs), np.nan)
    else:
        index = np.repeat(spread_along(projection.outlook, draws), runs)
        further = first_passages(projection, index, threshold, horizon, seed, scenario, cores, "band", runs)
        band = further.times[TOTAL].reshape(draws, runs), further.minimum.reshape(draws, runs)
    facts = threshold, horizon, seed, projection.last_year, projection.assumptions(scenario), scenario
    return Extinction(times, found.minimum, *facts, found, *band, pd.DataFrame(columns=["weight", "probability"]))


def with_each_model(average: Extinction, projection: Projection, cores: int | None) -> Extinction:
    """Each has as many runs of its own, since one of little weight has few in the average."""
    each, facts = {}, (average.threshold, average.horizon, average.seed, average.scenario, cores)
    for name, (weight, own) in projection.models.items():
        runs = first_passages(own, own.spread_over_draws(len(average.times), average.seed), *facts)
        each[name] = weight, np.isfinite(runs.times[TOTAL]).mean()
    table = pd.DataFrame.from_dict(each, orient="index", columns=average.by_model.columns)
    return replace(average, by_model=table.rename_axis("model"))
