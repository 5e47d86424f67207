"""A fit in a few sentences that a manager could act on."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayesdemog import expression as ex
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.inference import harvest
from bayesdemog.inference.problem import Problem
from bayesdemog.inference.structured_problem import StructuredProblem
from bayesdemog.results import summary, wording
from bayesdemog.results.contradictions import growth_contradiction
from bayesdemog.results.fit import Fit
from bayesdemog.results.ltre import NONLINEAR, NOT_CAUSES, contributions
from bayesdemog.results.regulation import rough_regulation
from bayesdemog.results.wording import chance
from bayesdemog.simulation.extinction import Extinction
from bayesdemog.tables.oddities import WARNING

RECENT_YEARS = 10
POOR_FIT = 0.05  # a posterior predictive p-value
_WIDE_RISK = 0.1
_RARE = 0.001  # in either tail of a prior


def interval_texts(values: Array) -> pd.Series:
    table = summary.estimates({"": values})
    texts = wording.estimate_texts(table).iloc[0]
    whole = np.array_equal(values, np.rint(values)) and texts.str.contains(".", regex=False).any()
    return table.iloc[0][texts.index].map("{:,.0f}".format) if whole else texts


def estimate_text(values: Array, unit: str = "") -> str:
    median, lower, upper = interval_texts(values)
    return f"{median}{unit}" + (f" (95% interval {lower} to {upper}{unit})" if lower != upper else "")


def log_sizes(fit: Fit) -> Array:
    return np.log(np.maximum(fit._draws["N"], 1e-300 if fit._problem.is_index else 0.5))  # an empty one has none


def _number(size: float) -> str:
    return f"{size:,.0f}" if size >= 20 else f"{size:.2g}"


def _recently(fit: Fit) -> str:
    if not fit._problem.has_numbers or len(fit._problem.years) <= 1.5 * RECENT_YEARS:
        return ""
    log_size = log_sizes(fit)
    change = np.median(np.expm1(log_size[:, -1] - log_size[:, -1 - RECENT_YEARS]))
    return f" Over the last {RECENT_YEARS} years it changed by about {change:+z,.0%} in all."


def past_trend(fit: Fit, animals: str = "population", index: str = "index") -> str:
    """The doubt about a line through fitted numbers is that of the counting alone, so it has no probability."""
    problem, years, size = fit._problem, fit._problem.years, fit._draws["N"]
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
    draws, problem, caveats = fit._draws, fit._problem, []
    if isinstance(problem, StructuredProblem):
        population = problem.declared
        if population.immigration.per_capita:
            caveats.append(f"That counts immigrants; without them λ is {estimate_text(draws['lambda_local'])}.")
        if population.immigration.number:
            caveats.append("That leaves out the set number of immigrants.")
        if population.has_dynamic_trend or population.follows_the_year:
            caveats.append(f"That is at the rates of {problem.years[-1]}.")
        caveats += [f"That is with {x.name} held at {x.future:g}." for x in population.set_covariates]
        if not problem.has_numbers:
            caveats.append("It follows from the rates alone, in which emigrants count as dead; no count checks it.")
    if "s" in fit._run["mostly_prior"]:
        caveats.append("This is mostly the prior, not the data.")
    if problem.has_numbers and not problem.is_index:
        loss = np.median(draws["sigma2_d"] / 2 / np.maximum(draws["N"][:, -1], 1))
        if loss >= 0.005:
            caveats.append(f"At its present size, chance in births and deaths takes off another {loss:.1%} a year.")
    return caveats


def trend(fit: Fit) -> str:
    """From s where that is the trend and its doubt holds the chance of good and bad years; otherwise from the past."""
    draws, problem = fit._draws, fit._problem
    if "lambda" not in draws and "N" not in draws:
        return "There are no counts and no breeding in this model, so it gives no trend."
    if problem.has_numbers and ("D" in draws or not problem.grows_by_itself or growth_contradiction(problem, draws)):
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


def size_text(fit: Fit, subject: str = "it") -> str:
    problem, years = fit._problem, fit._problem.years
    if not problem.has_numbers:
        return "Nothing counts the population, so its size is unknown."
    size = fit._draws["N"]
    if not problem.has_scale:
        relative = estimate_text(size[:, -1] / size[:, 0])
        return f"Its size is unknown, but in {years[-1]} it was {relative} times that of {years[0]}."
    if problem.is_index:
        return f"The index in {years[-1]} was {estimate_text(size[:, -1])}."
    text = f"In {years[-1]} {subject} had {estimate_text(size[:, -1])} animals of the modelled sex and classes."
    counted = {j for part in problem.parts for term in part.counts for j in term.classes}
    if "n" in fit._draws and counted and len(counted) < fit._draws["n"].shape[2]:
        seen = interval_texts(fit._draws["n"][:, -1, sorted(counted)].sum(axis=1))["median"]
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


def _regulation(fit: Fit) -> str:
    try:
        found = fit._regulation or rough_regulation(fit._posterior)
    except InputError as error:
        return str(error)
    fit._record([found["method"]])
    return str(found["verdict"])


def _measured_rates(problem: StructuredProblem) -> set[str]:
    """Those whose yearly values some data show, apart from the growth of the population as a whole."""
    if sum(len(term.classes) == 1 for term in problem.counts) == len(problem.declared.classes) > 1:
        return {f"rate[{name}]" for name in problem.declared.rates}
    sets = problem.study.evidence
    seen = set(ex.ordered(term.signal for term in problem.space.terms if not sets[term.data_set].counts_animals))
    population, bags = problem.declared, harvest.bags_in(problem.evidence)
    direct = {name for name, x in problem.process.rates.items() if population.rates[name].is_worked_out and x in seen}
    direct |= {name for bag in bags for name in harvest.rates_of(bag, population)}
    rows = {*ex.symbols_in(seen), *(f"rate[{name}]" for name in direct)}
    return rows | {f"rate[{k}]" for k in population.rates if any(f"rate[{x}]" in rows for x in population.behind([k]))}


def _driver(fit: Fit) -> str:
    problem = fit._problem
    try:
        parts = pd.DataFrame(contributions(fit._posterior, None)).dropna()
    except InputError:
        return "This fit cannot say which rate drives the population: that needs a life cycle and counts."
    assert isinstance(problem, StructuredProblem)
    causes, shares = parts.drop(columns=list(NOT_CAUSES), errors="ignore"), parts.mean() / parts["total"].mean()
    if causes.empty:
        return (
            "No rate varies between years in this model, so it puts all ups and downs down to chance and age structure."
        )
    row = str(causes.mean().idxmax())
    name, measured = row.removeprefix("rate[").removesuffix("]"), _measured_rates(problem)
    if not shares[row] > 0:
        return "Of what varies, nothing adds to the variance in yearly growth."
    share = f"about {shares[row]:.0%}" if shares[row] < 1 else "all"
    share += " of the variance in yearly growth"
    if causes.shape[1] == 1:
        text = (
            f"Of what varies, {name} is the only cause that the model allows, so its lead is assumed, not found. It "
            f"accounts for {share}."
        )
    elif name != row and measured.isdisjoint(causes):
        text = (
            f"Of what varies, the model gives {name} the largest part, {share}. That is assumed, not found: no data "
            "measure these rates year by year, so the split follows from the life cycle and the priors."
        )
    else:
        leads = chance(np.mean(causes.idxmax(axis=1) == row))
        text = f"Of what varies, {name} moved the population most (probability {leads}), with {share}."
        if name != row and row not in measured:
            text += " No data measure it directly, so it also takes up whatever the other rates miss."
    if (density := problem.declared.density) and name in density.rates:
        text += " That includes its response to density."
    if shares.get("size", 0) > 0.25:
        text += (
            f" About {shares['size']:.0%} follows from assuming a set number of immigrants, who add more to the growth "
            "of a smaller population."
        )
    if shares["remainder"] > 0.25:
        is_chance = shares[NONLINEAR] < shares["remainder"] / 2
        cause = "chance in the fates of single animals" if is_chance else "the rates' nonlinear interaction"
        text += f" About {shares['remainder']:.0%} is unexplained, mostly {cause}."
    return text


def has_runs(fit: Fit, sites: int = 1) -> bool:
    """Whether errors in predicting a count persist into the next years, by the test of Box and Pierce."""
    if not fit._problem.has_numbers or len(fit._problem.years) < RECENT_YEARS:
        return False
    counts, lagged = fit.residuals().count(), fit.residual_autocorrelation(2)
    return bool((chdtrc(2, counts * (lagged.clip(lower=0) ** 2).sum()) < 0.01 / len(counts) / sites).any())


def _beyond_priors(fit: Fit) -> list[str]:
    priors = {p.name: p.prior for p in fit._problem.parameters if p.prior and p.name.startswith("rate[")}
    limits = {name: prior.quantile([_RARE, 1 - _RARE]) for name, prior in priors.items()}
    return [name for name, (lower, upper) in limits.items() if not lower <= np.median(fit._draws[name]) <= upper]


def _infers_immigration(problem: Problem) -> bool:
    """Whether it is estimated though no data tell the immigrants from the others."""
    if not isinstance(problem, StructuredProblem) or not problem.has_numbers:
        return False
    immigration = problem.declared.immigration
    rates = {f"rate[{name}]" for name in immigration.rate_names} & {p.name for p in problem.parameters if p.prior}
    closed = replace(problem.declared.vitals(), immigrants_per_capita={})
    local = {i for (i, _), entry in closed.matrix.items() if entry is not ex.ZERO}
    told_apart = any(local.isdisjoint(term.classes) for term in problem.counts)
    return bool(rates - _measured_rates(problem)) and not told_apart


def _faults(fit: Fit, goodness: pd.DataFrame) -> list[str]:
    """The gravest first."""
    faults = []
    if warnings := fit.diagnostics.warnings:
        first = warnings[0].removeprefix(WARNING).split(". ")[0].rstrip(".")
        faults.append(f"There is a warning to settle first: {first}.")
    if (goodness["p_value"] < POOR_FIT).any():
        worst = goodness["p_value"].idxmin()
        faults.append(f'The model fits "{worst}" poorly, so intervals that rest on those data may be too narrow.')
    if has_runs(fit):
        faults.append(
            "The counts stay above or below the model's predictions for years at a time. It misses a trend or runs of "
            "good and bad years, so its intervals and risk may mislead."
        )
    if surprising := _beyond_priors(fit):
        faults.append(
            f"The data put {', '.join(surprising[:4])} far outside the prior. Check the data, and state a prior that "
            "suits them."
        )
    vague = [name for name in fit._run["mostly_prior"] if name.startswith("rate[") or name in ("s", "sigma2_e", "D")]
    if vague:
        faults.append(f"The data say little about {', '.join(vague[:4])}, so the answer leans on the priors.")
    return faults


def _doubt(fit: Fit, goodness: pd.DataFrame) -> str:
    if not fit.diagnostics.ok:
        return "The computation failed its diagnostics, so none of these figures can be relied on."
    checks = "The checks found no fault"
    if goodness["p_value"].isna().all():
        checks = "The counts are taken to be without error, which nothing checks"
    ahead = ", and on the future being like those years" if fit._problem.has_numbers else ""
    doubts = _faults(fit, goodness) or [f"{checks}. All this rests on {len(fit._problem.years)} years of data{ahead}."]
    if _infers_immigration(fit._problem):
        doubts.append("No data measure immigration: it is the growth that the other rates leave unexplained.")
    return " ".join(doubts)


def overview(fit: Fit, risk: Extinction | None, goodness: pd.DataFrame) -> dict[str, str]:
    return {
        "Trend": trend(fit),
        "Size": size_text(fit),
        "Risk": risk_text(fit._problem, risk),
        **({"Regulation": _regulation(fit)} if fit._problem.has_numbers else {}),
        "Main driver": _driver(fit),
        "Main doubt": _doubt(fit, goodness),
    }
