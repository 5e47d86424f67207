"""A fit of several sites in a few sentences."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog.description.sites import at_site
from bayesdemog.findings import chance
from bayesdemog.output import overview as one
from bayesdemog.results.fit import Fit, posterior_of
from bayesdemog.results.site_results import need_sites
from bayesdemog.simulation.extinction import Extinction
from bayesdemog.simulation.site_risks import occupancy, risk_by_site
from bayesdemog.tables import TOTAL

_NOTABLE_RISK = 0.1  # that of Vulnerable
_LIKELY = 0.9


def has_long_run_growth(fit: Fit) -> bool:
    """Whether each site's s is its trend, with no condition to it."""
    sites = posterior_of(fit).problem.sites.values()
    held = any(not x.grows_by_itself or any("s" in rows for _, rows in x.conditions) for x in sites)
    return at_site("s", TOTAL) in posterior_of(fit).draws and not held


def trend(fit: Fit) -> str:
    if not posterior_of(fit).problem.has_numbers:
        return "Nothing counts the sites, so there is no total and no trend."
    text = one.past_trend(fit, "total", "total index")
    if not has_long_run_growth(fit):
        return text
    s = posterior_of(fit).draws[at_site("s", TOTAL)]
    return (
        f"{text} With the sites at their shares of {posterior_of(fit).problem.years[-1]}, the model expects "
        f"{one.estimate_text(100 * np.expm1(s), '%')} a year from here, a decline with probability "
        f"{chance(np.mean(s < 0))}. That is no long-run rate, since growing sites gain in share."
    )


def risk_text(fit: Fit, risk: Extinction) -> str:
    own = risk_by_site(risk.runs, risk.threshold).loc[list(fit.sites), "probability"]
    total = one.risk_text(posterior_of(fit).problem, replace(risk, assumptions=()))
    text = (
        f"For the total: {total[0].lower()}{total[1:]} That chance is "
        f"{_NOTABLE_RISK:.0%} or more at {(own >= _NOTABLE_RISK).sum()} of the {len(own)} sites"
    )
    text += f', and highest at "{own.idxmax()}" ({chance(own.max())}).' if own.max() >= 0.01 else "."
    if not risk.threshold.decline:
        last, level = occupancy(risk.runs, risk.threshold, risk.last_year or 0).iloc[-1], risk.threshold.level
        text += (
            f" The number of sites {f'above {level:g}' if level else 'occupied'} in {last['year']:.0f} is about "
            f"{last['median']:.0f} (95% interval {last['lower']:.0f} to {last['upper']:.0f})."
        )
    return " ".join([text, *risk.assumptions])


def _leans(fit: Fit, name: str) -> str:
    return ", which is mostly the prior" if name in posterior_of(fit).mostly_prior else ""


def synchrony(fit: Fit) -> str:
    if not (noises := need_sites(posterior_of(fit)).noises):
        return "The model gives the sites no year effect in common. If they have one, the total swings more."
    sentences = []
    for name, noise in {noise.synchrony.name: noise for noise in noises}.items():
        which = "" if name == "synchrony[noise]" else f' of "{name.removeprefix("synchrony[")[:-1]}"'
        value = (
            one.estimate_text(posterior_of(fit).draws[name])
            if noise.synchrony.prior
            else f"assumed to be {noise.synchrony.median:g}"
        )
        sentences.append(f"The correlation between two sites' year effects{which} is {value}{_leans(fit, name)}.")
    return " ".join([*sentences, "The nearer to 1, the less the sites make up for one another's bad years."])


def differences(fit: Fit) -> str:
    problem, draws, sentences = need_sites(posterior_of(fit)), posterior_of(fit).draws, []
    for name in posterior_of(fit).whole.problem.differing:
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
