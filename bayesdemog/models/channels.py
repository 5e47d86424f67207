"""The likelihood of each table, as channels of a state-space model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.description.distributions import normal_log_density
from bayesdemog.description.observation import Observation
from bayesdemog.engines.state_space import SIGNAL, Channel, NormalSite
from bayesdemog.expression import ZERO, Array, Expr
from bayesdemog.tables.data import refuse_rows

IMPOSSIBLE = -1e6  # a log probability that no chain accepts, yet finite


def log_choose(n: ex.Term, k: ex.Term) -> Expr:
    return ex.log_gamma(n + 1) - ex.log_gamma(k + 1) - ex.log_gamma(n - k + 1)


def binomial(successes: Expr, trials: Expr) -> Expr:
    """SIGNAL is the logit of the probability."""
    return log_choose(trials, successes) + successes * SIGNAL - trials * ex.softplus(SIGNAL)


def poisson(count: Expr, log_mean: Expr) -> Expr:
    return count * log_mean - ex.exp(log_mean) - ex.log_gamma(count + 1)


def negative_binomial(count: Expr, log_mean: Expr, size: Expr) -> Expr:
    odds = log_mean - ex.log(size)
    ways = ex.log_gamma(count + size) - ex.log_gamma(size) - ex.log_gamma(count + 1)
    return ways + count * odds - (count + size) * ex.softplus(odds)


def rounded_lognormal(count: Expr, log_median: Expr, sd: Expr) -> Expr:
    """ln P(a lognormal value rounds to `count`)."""
    lower, upper = ((ex.safe_log(count + half) - log_median) / sd for half in (-0.5, 0.5))
    side = 1 - 2 * ex.exceeds(lower, 0)  # take the difference in whichever tail keeps its digits
    mass = side * (ex.normal_cdf(side * upper) - ex.normal_cdf(side * lower))
    # Past 30 sd the mass underflows; the last term still leads a chain back.
    return ex.safe_log(mass) - ex.maximum(ex.maximum(lower, -upper) - 30, 0) * 30


def by_year(rows: pd.DataFrame, column: str, years: Array, fill: float) -> Array:
    values = np.full(len(years), fill, dtype=float)
    values[rows["year"].to_numpy() - years[0]] = rows[column].to_numpy()
    return values


def check_census(census: pd.DataFrame, observation: Observation, whole_animals: bool = True) -> None:
    exact = census["year"].isin(observation.exact_years) | (observation.error == "exact")
    on_log_scale = ~(exact | observation.counts_whole_animals) if whole_animals else census["count"].notna()
    remedy = (
        'Use error = "negative-binomial" or "poisson"' if whole_animals else "Use a structured model with count error"
    )
    refuse_rows(
        census,
        on_log_scale & (census["count"] == 0),
        'the count for "{class}" in {year} is zero, which lognormal error, or any model of ln count, cannot give. '
        + f'{remedy}, or if that year was not surveyed, leave the cell empty or set zeros = "missing".',
    )
    refuse_rows(
        census,
        ~on_log_scale & (census["count"] % 1 > 0),
        'the count for "{class}" in {year} is {count:g}, a fraction, but this error counts whole animals. '
        'Use error = "lognormal" for estimates and indices.',
    )
    refuse_rows(
        census,
        census["se"].notna() & ((observation.error != "lognormal") | (exact & (census["se"] > 0))),
        'a standard error (se) can only be used with error = "lognormal", outside exact_years. Change the error '
        "(with sd = 0 for nothing beyond se), or remove the column.",
    )
    if observation.parameter and observation.parameter.is_zero and observation.error == "lognormal":
        refuse_rows(
            census,
            census["se"].isna() & census["se"].notna().any() & ~exact,
            "this count has no se while others do, and with sd = 0 it would be taken as exact. Give its se (0 if "
            "exact).",
        )
        exact |= census["se"].fillna(0) == 0
    keys = ["year", "class"]
    refuse_rows(
        census[exact],
        census[exact].groupby(keys)["count"].transform("nunique") > 1,
        'exact counts of "{class}" in {year} differ. Keep one, or allow for counting error.',
    )
    refuse_rows(
        census,
        census.groupby(keys).cumcount() >= limits.SURVEYS_A_YEAR,
        f'"{{class}}" has more than {limits.SURVEYS_A_YEAR} counts in {{year}}, the limit. Are several sites mixed?',
    )


@dataclass(frozen=True)
class Counts:
    """One survey a year of one group of classes."""

    label: str
    key: str
    error: str
    parameter: Expr
    seen: Array
    count: Array  # 1 where not seen
    se_variance: Array

    @property
    def columns(self) -> dict[str, Array]:
        return {f"count {self.key}": self.count, f"se {self.key}": self.se_variance, f"counted {self.key}": self.seen}

    def _symbols(self) -> list[Expr]:
        return [ex.symbol(name) for name in self.columns]

    def channel(self, signal: Expr, as_probability: bool = True) -> Channel:
        """`signal` is ln n. Lognormal error scores ln count; with `as_probability` the others score the count."""
        count, se_variance, _ = self._symbols()
        likelihood: NormalSite | Expr
        if self.error == "poisson":
            likelihood = poisson(count, SIGNAL)
        elif self.error == "negative-binomial":
            likelihood = negative_binomial(count, SIGNAL, self._size())
        elif self.error == "binomial":
            # As a function of n the likelihood is a negative binomial density over p; match a lognormal to it.
            p = self.parameter
            mean = (count + 1) / p - 1
            variance = ex.log(1 + (count + 1) * (1 - p) / ex.square(p * mean))
            likelihood = NormalSite(ex.log(mean) - 1.5 * variance, variance, variance - ex.log(p * mean))
        elif self.error == "exact":
            # A zero has no logarithm. Its stand-in only guides searches; such data go to the latent engine.
            value = ex.log(ex.maximum(count, 0.3))
            likelihood = NormalSite(value, ex.exceeds(0.5, count), -value if as_probability else ZERO)
        else:
            likelihood = NormalSite(ex.log(count), ex.square(self.parameter) + se_variance)
        return Channel("census", self.label, signal, self.seen, likelihood, self.columns, self.count, _log(count))

    def _size(self) -> Expr:
        return 1 / (ex.square(self.parameter) + 1e-8)

    def log_probability(self, animals: Expr) -> Expr:
        """Given whole animals, on the same scale as `channel`; zero in years without a count."""
        count, se_variance, seen = self._symbols()
        log_animals = ex.safe_log(animals)
        if self.error == "exact":
            term = IMPOSSIBLE * ex.absolute(animals - count)
        elif self.error == "poisson":
            term = count * log_animals - animals - ex.log_factorial(count)
        elif self.error == "negative-binomial":
            term = negative_binomial(count, log_animals, self._size())
        elif self.error == "binomial":
            missed, p = ex.maximum(animals - count, 0), self.parameter
            ways = ex.log_factorial(missed + count) - ex.log_factorial(count) - ex.log_factorial(missed)
            term = ways + count * ex.log(p) + missed * ex.log(1 - p) + IMPOSSIBLE * ex.maximum(count - animals, 0)
        else:
            # A density would grow without bound as sd shrinks onto whole numbers, so rounding is allowed for.
            whole = not np.any(self.count % 1)
            sd = ex.sqrt(ex.square(self.parameter) + se_variance + (1e-18 if whole else 1 / (12 * ex.square(count))))
            term = (
                rounded_lognormal(count, log_animals, sd) + ex.log(count)
                if whole
                else normal_log_density(ex.log(count), log_animals, sd)
            )
        return seen * term

    def bounds(self, error_free: bool) -> tuple[Array, Array]:
        """The fewest and the most animals that each year's count allows."""
        exact = self.seen & ((self.error == "exact") | (error_free & (self.se_variance == 0)))
        fewest = np.where(exact | (self.error == "binomial"), np.rint(self.count), self.count > 0)
        return fewest * self.seen, np.where(exact, np.rint(self.count), np.inf)


def census_counts(census: pd.DataFrame, observation: Observation, years: Array) -> Iterator[Counts]:
    census = census.assign(exact=census["year"].isin(observation.exact_years) | (observation.error == "exact"))
    census = census[~(census["exact"] & census.duplicated(["year", "class"]))]
    census = census.assign(
        survey=census.groupby(["year", "class"]).cumcount(),
        order=census["class"].map(list(observation.groups).index),
        se_variance=np.log1p((census["se"] / census["count"]) ** 2).fillna(0),
    )
    parameter = observation.parameter.symbol if observation.parameter else ZERO
    for key, (_, rows) in enumerate(census.groupby(["order", "survey", "exact"])):
        error = "exact" if rows["exact"].iloc[0] else observation.error
        columns = by_year(rows, "count", years, 1), by_year(rows, "se_variance", years, 0)
        yield Counts(rows["class"].iloc[0], str(key), error, parameter, np.isin(years, rows["year"]), *columns)


def _summed(
    table: str, label: str, rows: pd.DataFrame, names: Sequence[str], years: Array
) -> tuple[Array, dict[str, Array], list[Expr]]:
    """Yearly sums of successes and trials, as columns and their symbols."""
    sums = rows.groupby("year", as_index=False)[list(names)].sum()
    sums = sums[sums[names[1]] > 0]
    columns = {f"{table} {label} {name}": by_year(sums, name, years, fill) for fill, name in enumerate(names)}
    return np.isin(years, sums["year"]), columns, [ex.symbol(name) for name in columns]


def proportion_channel(table: str, label: str, rows: pd.DataFrame, probability: Expr, years: Array) -> Channel:
    seen, columns, (survived, at_risk) = _summed(table, label, rows, ("survived", "at_risk"), years)
    signal = ex.logit(probability if probability.operation == "expit" else _inside(probability))
    return Channel(
        table,
        label,
        signal,
        seen,
        binomial(survived, at_risk),
        columns,
        columns[survived.payload],
        _log(survived) - _log(at_risk - survived),
    )


def _log(count: Expr) -> Expr:
    return ex.log(ex.maximum(count, 1e-4))


def _inside(probability: Expr) -> Expr:
    return ex.minimum(ex.maximum(probability, 1e-12), 1 - 1e-12)


def fecundity_channel(
    table: str, label: str, rows: pd.DataFrame, fecundity: Expr, brood: Mapping[str, float], years: Array
) -> Channel:
    """`brood` has the declared `dispersion`, and the `weight` that allows for a spread other than that."""
    seen, columns, (young, mothers) = _summed(table, label, rows, ("offspring", "mothers"), years)
    counted, dispersion = fecundity / float(rows["share"].iloc[0]), brood["dispersion"]
    signal, log_mean, peak = ex.safe_log(counted), SIGNAL + ex.log(mothers), _log(young) - _log(mothers)
    if dispersion < 0:
        trials = mothers * round(-1 / dispersion)
        signal, likelihood = ex.logit(_inside(counted * -dispersion)), binomial(young, trials)
        peak = _log(young) - _log(trials - young)
    else:
        likelihood = (
            negative_binomial(young, log_mean, mothers / dispersion) if dispersion else poisson(young, log_mean)
        )
    return Channel(table, label, signal, seen, brood["weight"] * likelihood, columns, columns[young.payload], peak)
