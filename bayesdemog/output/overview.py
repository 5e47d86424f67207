"""A fit in a few sentences that a manager could act on."""

import numpy as np
import pandas as pd

from bayesdemog.checks.contradictions import growth_contradiction
from bayesdemog.checks.regulation import rough_regulation
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.findings import chance
from bayesdemog.inference import summary
from bayesdemog.problem.problem import Problem
from bayesdemog.results import wording
from bayesdemog.results.fit import Fit, posterior_of
from bayesdemog.simulation.extinction import Extinction

RECENT_YEARS = 10
_WIDE_RISK = 0.1


def interval_texts(values: Array) -> pd.Series:
    table = summary.estimates({"": values})
    texts = wording.estimate_texts(table).iloc[0]
    whole = np.array_equal(values, np.rint(values)) and texts.str.contains(".", regex=False).any()
    return table.iloc[0][texts.index].map("{:,.0f}".format) if whole else texts


def estimate_text(values: Array, unit: str = "") -> str:
    median, lower, upper = interval_texts(values)
    return f"{median}{unit}" + (f" (95% interval {lower} to {upper}{unit})" if lower != upper else "")


def log_sizes(fit: Fit) -> Array:
    return np.log(
        np.maximum(posterior_of(fit).draws["N"], 1e-300 if posterior_of(fit).problem.is_index else 0.5)
    )  # an empty one has none


def _number(size: float) -> str:
    return f"{size:,.0f}" if size >= 20 else f"{size:.2g}"


def _recently(fit: Fit) -> str:
    if not posterior_of(fit).problem.has_numbers or len(posterior_of(fit).problem.years) <= 1.5 * RECENT_YEARS:
        return ""
    log_size = log_sizes(fit)
    change = np.median(np.expm1(log_size[:, -1] - log_size[:, -1 - RECENT_YEARS]))
    return f" Over the last {RECENT_YEARS} years it changed by about {change:+z,.0%} in all."


def past_trend(fit: Fit, animals: str = "population", index: str = "index") -> str:
    """The doubt about a line through fitted numbers is that of the counting alone, so it has no probability."""
    problem, years, size = posterior_of(fit).problem, posterior_of(fit).problem.years, posterior_of(fit).draws["N"]
    yearly = np.expm1(np.median(np.polyfit(years - years.mean(), log_sizes(fit).T, 1)[0]))
    first, last = map(_number, np.median(size[:, [0, -1]] / (1 if problem.has_scale else size[:, :1]), axis=0))
    ends = f"went from about {first} in {years[0]} to {last} in {years[-1]}"
    if not problem.has_scale:
        ends = f"in {years[-1]} was about {last} times that of {years[0]}"
    return (
        f"The {index if problem.is_index and problem.has_scale else animals} {ends}. Along a line through all "
        f"years it changed by {yearly:+z.2%} a year.{_recently(fit)} That describes the past, with its "
        "good and bad years, and need not go on."
    )


def _long_run_caveats(fit: Fit) -> list[str]:
    draws, problem, caveats = posterior_of(fit).draws, posterior_of(fit).problem, []
    if structured := problem.only.structured:
        population = structured.declared
        if population.immigration.per_capita:
            caveats.append(f"That counts immigrants; without them λ is {estimate_text(draws['lambda_local'])}.")
        if population.immigration.number:
            caveats.append("That leaves out the set number of immigrants.")
        if population.has_dynamic_trend or population.follows_the_year:
            caveats.append(f"That is at the rates of {problem.years[-1]}.")
        caveats += [f"That is with {x.name} held at {x.future:g}." for x in population.set_covariates]
        if not problem.has_numbers:
            caveats.append("It follows from the rates alone, in which emigrants count as dead; no count checks it.")
    if "s" in posterior_of(fit).mostly_prior:
        caveats.append("This is mostly the prior, not the data.")
    if problem.has_numbers and not problem.is_index:
        loss = np.median(draws["sigma2_d"] / 2 / np.maximum(draws["N"][:, -1], 1))
        if loss >= 0.005:
            caveats.append(f"At its present size, chance in births and deaths takes off another {loss:.1%} a year.")
    return caveats


def trend(fit: Fit) -> str:
    """From s where that is the trend and its doubt holds the chance of good and bad years; otherwise from the past."""
    draws, problem = posterior_of(fit).draws, posterior_of(fit).problem
    if "lambda" not in draws and "N" not in draws:
        return "There are no counts and no breeding in this model, so it gives no trend."
    if problem.has_numbers and (
        "D" in draws or not problem.only.grows_by_itself or growth_contradiction(problem.only, draws)
    ):
        return past_trend(fit)
    if "s" not in draws:
        return (
            f"A rate on a random walk has no long run. In {problem.years[-1]} λ was {estimate_text(draws['lambda'])}."
        )
    lead = f"In the long run the population changes by {estimate_text(100 * np.expm1(draws['s']), '%')} a year"
    if np.ptp(draws["s"]) < 1e-12:
        lead += ", which the model assumes: it is not estimated."
    elif np.max(draws["sigma2_e"]) < 1e-20:
        lead += ", if all years are alike, as the model assumes. If they are not, that interval is too narrow."
    else:
        lead += f", which is a decline with probability {chance(np.mean(draws['s'] < 0))}."
    return " ".join([lead, *_long_run_caveats(fit)]) + _recently(fit)


def size_text(fit: Fit) -> str:
    subject = "the sites together" if fit.sites else "it"
    problem, years = posterior_of(fit).problem, posterior_of(fit).problem.years
    if not problem.has_numbers:
        return "Nothing counts the population, so its size is unknown."
    size = posterior_of(fit).draws["N"]
    if not problem.has_scale:
        relative = estimate_text(size[:, -1] / size[:, 0])
        return f"Its size is unknown, but in {years[-1]} it was {relative} times that of {years[0]}."
    if problem.is_index:
        return f"The index in {years[-1]} was {estimate_text(size[:, -1])}."
    text = f"In {years[-1]} {subject} had {estimate_text(size[:, -1])} animals of the modelled sex and classes."
    counted = {j for part in problem.parts.values() for term in part.counts for j in term.classes}
    if "n" in posterior_of(fit).draws and counted and len(counted) < posterior_of(fit).draws["n"].shape[2]:
        seen = interval_texts(posterior_of(fit).draws["n"][:, -1, sorted(counted)].sum(axis=1))["median"]
        text += f" About {seen} were in the classes that are counted; the rest follow from the rates."
    return text


def risk_text(problem: Problem, risk: Extinction | None) -> str:
    if risk is None:
        return "Without counts there is no forecast."
    text = f"The chance that {risk.threshold} within {risk.horizon} years is {chance(risk.probability())}"
    lower, upper = risk.table.iloc[-1][["lower", "upper"]]
    if upper - lower > _WIDE_RISK:
        text += f" (from {chance(lower)} to {chance(upper)}, as the true rates may be)"
    low = np.quantile(risk.minimum, 0.05, method="inverted_cdf")
    if np.isfinite(median := risk.quantiles([0.5]).iloc[0]):
        text += f", and it is as likely as not within {median:.0f} years"
    elif low >= 0.005:
        unit = "" if problem.has_scale else f" times its size of {problem.years[0]},"
        text += f"; one future in twenty falls to {_number(low)}{unit} or below"
    return " ".join([f"{text}.", *risk.assumptions])


def regulation_text(fit: Fit) -> str:
    try:
        found = posterior_of(fit).kept.get("regulation") or rough_regulation(posterior_of(fit))
    except InputError as error:
        return str(error)
    posterior_of(fit).record([found["method"]])
    return str(found["verdict"])
