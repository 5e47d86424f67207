"""A fit in five sentences that a manager could act on."""

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.results import summary, wording
from bayesdemog.results.fit import Fit
from bayesdemog.results.ltre import NOT_RATES
from bayesdemog.simulation.extinction import Extinction
from bayesdemog.tables.oddities import WARNING

_RECENT = 10
POOR_FIT = 0.05  # a posterior predictive p-value


def _estimate(values: Array, unit: str = "") -> str:
    median, lower, upper = wording.estimate_texts(summary.estimates({"": values})).iloc[0]
    return f"{median}{unit}" + (f" (95% interval {lower} to {upper}{unit})" if lower != upper else "")


def chance(probability: float) -> str:
    return "under 1%" if probability < 0.01 else "over 99%" if probability > 0.99 else f"{probability:.0%}"


def _trend(fit: Fit) -> str:
    """From s where that is the trend, and otherwise from the fitted numbers. The last years may tell another story."""
    draws, problem, years, recent = fit._draws, fit._problem, fit._problem.years, ""
    if "s" not in draws and "N" not in draws:
        return "There are no counts and no breeding in this model, so it gives no trend."
    if problem.has_numbers:
        log_size = np.log(np.maximum(draws["N"], 1e-300 if problem.is_index else 0.5))  # an empty one has no logarithm
        if len(years) > 1.5 * _RECENT:
            change = np.median(np.expm1(log_size[:, -1] - log_size[:, -1 - _RECENT]))
            recent = f"; over the last {_RECENT} years it changed by about {change:+z,.0%} in all"
    if not problem.has_numbers or ("D" not in draws and problem.grows_by_itself):
        growth, lead = draws["s"], "In the long run the population changes"
    else:
        growth = np.polyfit(years - years.mean(), log_size.T, 1)[0]  # so that it rests on all years
        lead = f"From {years[0]} to {years[-1]} the population changed"
    yearly, declines = _estimate(100 * np.expm1(growth), "%"), chance(np.mean(growth < 0))
    return f"{lead} by {yearly} a year, which is a decline with probability {declines}{recent}."


def _size(fit: Fit) -> str:
    problem, years = fit._problem, fit._problem.years
    if not problem.has_numbers:
        return "Nothing counts the population, so its size is unknown."
    size = fit._draws["N"]
    if not problem.has_scale:
        relative = _estimate(size[:, -1] / size[:, 0])
        return f"Its size is unknown, but in {years[-1]} it was {relative} times that of {years[0]}."
    if problem.is_index:
        return f"The index in {years[-1]} was {_estimate(size[:, -1])}."
    return f"In {years[-1]} it had {_estimate(size[:, -1])} animals of the modelled sex and classes."


def _risk(risk: Extinction | None) -> str:
    if risk is None:
        return "Without counts there is no forecast."
    text = f"The chance that {risk.threshold} within {risk.horizon} years is {chance(risk.probability())}"
    if np.isfinite(median := risk.quantiles([0.5]).iloc[0]):
        return f"{text}, and it is as likely as not within {median:.0f} years."
    low = np.quantile(risk.minimum, 0.05)
    return (
        f"{text}; one future in twenty falls to {low:,.{0 if low > 20 else 2}f} or below."
        if low >= 0.005
        else f"{text}."
    )


def _driver(fit: Fit) -> str:
    try:
        parts = fit.ltre()["mean"]
    except InputError:
        parts = None
    if parts is None:
        return "This fit cannot say which rate drives the population: that needs a life cycle and counts."
    causes, rest = parts.drop(list(NOT_RATES)), parts["remainder"] / max(parts["total"], 1e-300)
    if causes.empty or not causes.max() > 0:
        return (
            "No rate varies between years in this model, so it puts all ups and downs down to chance and age structure."
        )
    name = str(causes.idxmax()).removeprefix("rate[").removesuffix("]")
    share = min(causes.max() / parts["total"], 1)
    text = f"Of what varies, {name} moved the population most, with about {share:.0%} of the variance in yearly growth"
    return text + (f"; {rest:.0%} is unexplained, mostly chance in births and deaths." if rest > 0.25 else ".")


def _doubt(fit: Fit, goodness: pd.DataFrame) -> str:
    found = fit.diagnostics
    if not found.ok:
        return "The computation failed its diagnostics, so none of these figures can be relied on."
    if found.warnings:
        first = found.warnings[0].removeprefix(WARNING).split(". ")[0].rstrip(".")
        return f"There is a warning to settle first: {first}."
    if (goodness["p_value"] < POOR_FIT).any():
        worst = goodness["p_value"].idxmin()
        return f'The model fits "{worst}" poorly, so intervals that rest on those data may be too narrow.'
    if vague := [
        name for name in fit._run["mostly_prior"] if name.startswith("rate[") or name in ("s", "sigma2_e", "D")
    ]:
        return f"The data say little about {', '.join(vague[:4])}, so the answer leans on the priors."
    ahead = ", and on the future being like those years" * fit._problem.has_numbers
    return f"The checks found no fault, but all this rests on {len(fit._problem.years)} years of data{ahead}."


def overview(fit: Fit, risk: Extinction | None, goodness: pd.DataFrame) -> dict[str, str]:
    return {
        "Trend": _trend(fit),
        "Size": _size(fit),
        "Risk": _risk(risk),
        "Main driver": _driver(fit),
        "Main doubt": _doubt(fit, goodness),
    }
