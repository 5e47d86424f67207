"""A fit of several sites in a few sentences."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog.description.sites import at_site
from bayesdemog.errors import quoted
from bayesdemog.output import overview as one
from bayesdemog.results.fit import Fit
from bayesdemog.results.wording import chance, conditions
from bayesdemog.simulation.extinction import Extinction
from bayesdemog.simulation.site_risks import SiteRisks
from bayesdemog.tables import TOTAL
from bayesdemog.tables.oddities import WARNING

_NOTABLE_RISK = 0.1  # that of Vulnerable
_LIKELY = 0.9


def has_long_run_growth(fit: Fit) -> bool:
    """Whether each site's s is its trend, with no condition to it."""
    parts, rows = fit._sites_problem.sites.values(), {"s": np.ones(1)}
    held = any(set(conditions(part, rows).get("s", ())) - {"fixed"} or not part.grows_by_itself for part in parts)
    return at_site("s", TOTAL) in fit._draws and not held


def _trend(fit: Fit) -> str:
    if not fit._problem.has_numbers:
        return "Nothing counts the sites, so there is no total and no trend."
    text = one.past_trend(fit, "total", "total index")
    if not has_long_run_growth(fit):
        return text
    s = fit._draws[at_site("s", TOTAL)]
    return (
        f"{text} With the sites at their shares of {fit._problem.years[-1]}, the model expects "
        f"{one.estimate_text(100 * np.expm1(s), '%')} a year from here, a decline with probability "
        f"{chance(np.mean(s < 0))}. That is no long-run rate, since growing sites gain in share."
    )


def _risk(fit: Fit, risk: Extinction) -> str:
    found: SiteRisks = risk._by_site
    own = found.by_site.loc[list(fit.sites), "probability"]
    total = one.risk_text(fit._problem, replace(risk, assumptions=()))
    text = (
        f"For the total: {total[0].lower()}{total[1:]} That chance is "
        f"{_NOTABLE_RISK:.0%} or more at {(own >= _NOTABLE_RISK).sum()} of the {len(own)} sites"
    )
    text += f', and highest at "{own.idxmax()}" ({chance(own.max())}).' if own.max() >= 0.01 else "."
    if not found.threshold.decline:
        last, level = found.occupancy.iloc[-1], found.threshold.level
        text += (
            f" The number of sites {f'above {level:g}' if level else 'occupied'} in {last['year']:.0f} is about "
            f"{last['median']:.0f} (95% interval {last['lower']:.0f} to {last['upper']:.0f})."
        )
    return " ".join([text, *risk.assumptions])


def red_list(reduction: pd.DataFrame | None, criterion_e: pd.DataFrame | None) -> str:
    sentences = []
    for period, rows in reduction.groupby("period") if reduction is not None else ():
        first, likeliest = rows.iloc[0], rows.droplevel("period")["probability"]
        sentences.append(
            f"{'Criterion A: in the past' if period == 'past' else 'In the next'} {first['years']:.0f} years the "
            f"total's change is {first['change']:+z,.0%}, most probably {likeliest.idxmax()} "
            f"({chance(likeliest.max())})."
        )
    if criterion_e is not None:
        met = criterion_e.index[criterion_e["met"]]
        sentences.append(f"Criterion E is met for {met[0]}." if len(met) else "Criterion E is met for no category.")
    return " ".join(sentences)


def _leans(fit: Fit, name: str) -> str:
    return ", which is mostly the prior" if name in fit._run["mostly_prior"] else ""


def _synchrony(fit: Fit) -> str:
    if not (noises := fit._sites_problem.noises):
        return "The model gives the sites no year effect in common. If they have one, the total swings more."
    sentences = []
    for name, noise in {noise.synchrony.name: noise for noise in noises}.items():
        which = "" if name == "synchrony[noise]" else f' of "{name.removeprefix("synchrony[")[:-1]}"'
        value = (
            one.estimate_text(fit._draws[name])
            if noise.synchrony.prior
            else f"assumed to be {noise.synchrony.median:g}"
        )
        sentences.append(f"The correlation between two sites' year effects{which} is {value}{_leans(fit, name)}.")
    return " ".join([*sentences, "The nearer to 1, the less the sites make up for one another's bad years."])


def _differences(fit: Fit) -> str:
    problem, draws, sentences = fit._sites_problem, fit._draws, []
    for name in fit._differing:
        medians = pd.Series({site: np.median(draws[at_site(name, site)]) for site in fit.sites})
        low, high = (
            f'{one.interval_texts(draws[at_site(name, str(site))])["median"]} at "{site}"'
            for site in (medians.idxmin(), medians.idxmax())
        )
        text = f"The medians of {name} run from {low} to {high}"
        if pooled := problem.named.pooled.get(at_site(name, fit.sites[0])):
            sd = pooled.sd.name
            text += (
                f", around a common {one.estimate_text(draws[name])}. Their sd on the {pooled.scale} scale is "
                f"{one.estimate_text(draws[sd])}{_leans(fit, sd) if pooled.sd.prior else ', as assumed'}"
            )
        sentences.append(f"{text}.")
    if not (problem.plan.own or problem.plan.spreads):
        return "They share every parameter, so the model lets them differ only by chance and in their first numbers."
    if has_long_run_growth(fit) and at_site("s", fit.sites[0]) in draws:
        falls = np.array([np.mean(draws[at_site("s", site)] < 0) for site in fit.sites])
        sentences.append(
            f"With a probability of {_LIKELY:.0%} or more, long-run growth is negative at {np.sum(falls >= _LIKELY)} "
            f"of the {len(falls)} and positive at {np.sum(falls <= 1 - _LIKELY)}."
        )
    return " ".join(sentences) or "They differ in rates that are free in each year; see fit.yearly()."


def _uncounted(fit: Fit) -> list[str]:
    """At the ends of the study, where a site's numbers are carried beyond its counts."""
    problem, sentences = fit._sites_problem, []
    for at in (0, -1):
        year = problem.years[at]
        beyond = [site for site, own in problem.sites.items() if year not in own.log_size.index]
        size = sum(problem.weight(site) * fit._draws[at_site("N", site)][:, at] for site in beyond)
        if (share := np.median(size / np.maximum(fit._draws["N"][:, at], 1e-300))) >= 0.2:
            sentences.append(
                f"In {year}, {len(beyond)} of the sites had no count, so about {share:.0%} of that year's total is "
                "inferred from other years and sites."
            )
    return sentences


def _turns(fit: Fit) -> list[str]:
    """Where the total is expected to go the other way than it lately has."""
    if not has_long_run_growth(fit) or len(fit._problem.years) <= one.RECENT_YEARS:
        return []
    size = fit._draws["N"]
    fell, falls = np.mean(size[:, -1] < size[:, -1 - one.RECENT_YEARS]), np.mean(fit._draws[at_site("s", TOTAL)] < 0)
    if abs(fell - falls) < _LIKELY:
        return []
    past, ahead = ("fell", "rise") if fell > falls else ("rose", "fall")
    return [
        f"The total {past} over the last {one.RECENT_YEARS} years, yet is expected to {ahead}: the model has each "
        "site go on at its mean growth of all years. If trends have changed, the forecast misleads."
    ]


def _doubt(fit: Fit, goodness: pd.DataFrame, with_runs: list[str]) -> str:
    """Each site is checked, so a p-value counts only if it is small for so many."""
    if not fit.diagnostics.ok:
        return "The computation failed its diagnostics, so none of these figures can be relied on."
    doubts = []
    if warnings := fit.diagnostics.warnings:
        doubts.append(
            f"There is a warning to settle first: {warnings[0].removeprefix(WARNING).split('. ')[0].rstrip('.')}."
        )
    if len(poor := goodness.index[goodness["p_value"] < one.POOR_FIT / len(fit.sites)].unique("site")):
        doubts.append(f"The model fits the data of {quoted(poor, 5)} poorly, so intervals may be too narrow.")
    if with_runs:
        doubts.append(
            f"At {quoted(with_runs, 5)} the counts stay above or below the predictions for years at a time: the model "
            "misses a change of trend, or runs of good and bad years, so its forecasts may mislead."
        )
    vague = [x for x in fit._run["mostly_prior"] if x.startswith(("rate[", "site_sd[", "synchrony[")) and "@" not in x]
    if vague := [name for name in vague if name not in fit._problem.unused]:
        doubts.append(f"The data say little about {', '.join(vague[:4])}, so the answer leans on the priors.")
    doubts += _turns(fit) + _uncounted(fit) if fit._problem.has_numbers else []
    return " ".join(doubts) or f"No check raised one. All this rests on {len(fit._problem.years)} years of data."


def site_overview(
    fit: Fit, risk: Extinction | None, criteria: str, goodness: pd.DataFrame, with_runs: list[str]
) -> dict[str, str]:
    topics = {
        "Trend": _trend(fit),
        "Size": one.size_text(fit, "the sites together"),
        "Risk": _risk(fit, risk) if risk else "",
        "Red List": criteria,
        "Synchrony": _synchrony(fit) if len(fit.sites) > 1 else "",
        "How the sites differ": _differences(fit) if len(fit.sites) > 1 else "",
        "Main doubt": _doubt(fit, goodness, with_runs),
    }
    return {topic: text for topic, text in topics.items() if text}
