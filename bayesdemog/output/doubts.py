"""What most limits a fit, in words."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayesdemog import expression as ex
from bayesdemog.description.sites import at_site
from bayesdemog.errors import InputError, quoted
from bayesdemog.findings import finding
from bayesdemog.output.drivers import measured_rates
from bayesdemog.output.overview import RECENT_YEARS
from bayesdemog.output.site_overview import has_long_run_growth
from bayesdemog.problem.problem import COMMON
from bayesdemog.problem.structured import Structured
from bayesdemog.results.fit import Fit, posterior_of
from bayesdemog.results.site_results import seen_as
from bayesdemog.results.wording import main_rows
from bayesdemog.tables import TOTAL

POOR_FIT = 0.05  # a posterior predictive p-value
_RARE = 0.001  # in either tail of a prior
_LIKELY = 0.9
_DECISIVE = ("rate[", "site_sd[", "synchrony[")


def _has_runs(fit: Fit, sites: int) -> bool:
    """Whether errors in predicting a count persist into the next years, by the test of Box and Pierce."""
    if not posterior_of(fit).problem.has_numbers or len(posterior_of(fit).problem.years) < RECENT_YEARS:
        return False
    try:
        counts, lagged = fit.residuals().count(), fit.residual_autocorrelation(2)
    except InputError:
        return False
    return bool((chdtrc(2, counts * (lagged.clip(lower=0) ** 2).sum()) < 0.01 / len(counts) / sites).any())


def _beyond_priors(fit: Fit) -> list[str]:
    priors = {p.name: p.prior for p in posterior_of(fit).problem.named.stated if p.prior and p.name.startswith("rate[")}
    limits = {name: prior.quantile([_RARE, 1 - _RARE]) for name, prior in priors.items()}
    return [
        name
        for name, (lower, upper) in limits.items()
        if not lower <= np.median(posterior_of(fit).draws[name]) <= upper
    ]


def _infers_immigration(dynamics: Structured | None) -> bool:
    """Whether it is estimated though no data tell the immigrants from the others."""
    if not dynamics or not dynamics.has_numbers:
        return False
    immigration = dynamics.declared.immigration
    rates = {f"rate[{name}]" for name in immigration.rate_names} & {p.name for p in dynamics.parameters if p.prior}
    closed = replace(dynamics.declared.vitals(), immigrants_per_capita={})
    local = {i for (i, _), entry in closed.matrix.items() if entry is not ex.ZERO}
    told_apart = any(local.isdisjoint(term.classes) for term in dynamics.counts)
    return bool(rates - measured_rates(dynamics)) and not told_apart


def _uncounted(fit: Fit) -> list[str]:
    """At the ends of the study, where a site's numbers are carried beyond its counts."""
    problem, sentences = posterior_of(fit).problem, []
    for at in (0, -1):
        year = problem.years[at]
        beyond = [site for site, own in problem.sites.items() if year not in own.log_size.index]
        size = sum(problem.totals.weight(site) * posterior_of(fit).draws[at_site("N", site)][:, at] for site in beyond)
        if (share := np.median(size / np.maximum(posterior_of(fit).draws["N"][:, at], 1e-300))) >= 0.2:
            sentences.append(
                f"In {year}, {len(beyond)} of the sites had no count, so about {share:.0%} of that year's total is "
                "inferred from other years and sites."
            )
    return sentences


def _turns(fit: Fit) -> list[str]:
    """Where the total is expected to go the other way than it lately has."""
    if not has_long_run_growth(fit) or len(posterior_of(fit).problem.years) <= RECENT_YEARS:
        return []
    size = posterior_of(fit).draws["N"]
    fell, falls = (
        np.mean(size[:, -1] < size[:, -1 - RECENT_YEARS]),
        np.mean(posterior_of(fit).draws[at_site("s", TOTAL)] < 0),
    )
    if abs(fell - falls) < _LIKELY:
        return []
    past, ahead = ("fell", "rise") if fell > falls else ("rose", "fall")
    return [
        f"The total {past} over the last {RECENT_YEARS} years, yet is expected to {ahead}: the model has each "
        "site go on at its mean growth of all years. If trends have changed, the forecast misleads."
    ]


def _faults(fit: Fit, goodness: pd.DataFrame) -> list[str]:
    """The gravest first. Each site is checked, so a p-value counts only if it is small for so many."""
    posterior, faults, count = posterior_of(fit), [], len(fit.sites) or 1
    if warnings := fit.diagnostics.warnings:
        first = finding(warnings[0])
        where = f"At {quoted(first.sites)}: " if first.sites else ""
        faults.append(f"There is a warning to settle first: {where}{first.text.split('. ')[0].rstrip('.')}.")
    if len(poor := goodness[goodness["p_value"] < POOR_FIT / count].sort_values("p_value").index.unique(0)):
        what = f"the data of {quoted(poor, 5)}" if fit.sites else f'"{poor[0]}"'
        faults.append(f"The model fits {what} poorly, so intervals that rest on those data may be too narrow.")
    if runs := [site for site, own in posterior.each_site() if site != COMMON and _has_runs(seen_as(fit, own), count)]:
        faults.append(
            f"{f'At {quoted(runs, 5)} the' if fit.sites else 'The'} counts stay above or below the model's predictions "
            "for years at a time. It misses a trend or runs of good and bad years, so its intervals and risk may "
            "mislead."
        )
    if surprising := _beyond_priors(fit):
        faults.append(
            f"The data put {', '.join(surprising[:4])} far outside the prior. Check the data, and state a prior that "
            "suits them."
        )
    vague = [
        x
        for x in main_rows(posterior, posterior.mostly_prior)
        if x.startswith(_DECISIVE) or x in ("s", "sigma2_e", "D")
    ]
    if vague := [name for name in vague if name not in posterior.problem.unused]:
        faults.append(f"The data say little about {', '.join(vague[:4])}, so the answer leans on the priors.")
    return faults + (_turns(fit) + _uncounted(fit) if posterior.problem.totals.places else [])


def main_doubt(fit: Fit, goodness: pd.DataFrame) -> str:
    if not fit.diagnostics.ok:
        return "The computation failed its diagnostics, so none of these figures can be relied on."
    problem, checks = posterior_of(fit).problem, "The checks found no fault"
    if goodness["p_value"].isna().all():
        checks = "The counts are taken to be without error, which nothing checks"
    ahead = ", and on the future being like those years" if problem.has_numbers else ""
    doubts = _faults(fit, goodness) or [f"{checks}. All this rests on {len(problem.years)} years of data{ahead}."]
    if _infers_immigration(problem.typical.structured):
        doubts.append("No data measure immigration: it is the growth that the other rates leave unexplained.")
    return " ".join(doubts)
