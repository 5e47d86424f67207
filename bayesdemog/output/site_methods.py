"""What the methods say of a model with several sites."""

from bayesdemog.description.series import CENTRE
from bayesdemog.description.sites import as_stated, at_site
from bayesdemog.errors import quoted
from bayesdemog.problem.variables import split_place
from bayesdemog.results.fit import Fit, posterior_of
from bayesdemog.tables.data import SITE

_LISTED = 12  # of more sites than this, what differs between them is given by its rule and an example


def priors(fit: Fit) -> dict[str, str]:
    """A prior that all sites have is given once. Pooled values have none of their own."""
    problem, by_name = posterior_of(fit).problem, dict[str, dict[str | None, str]]()
    for row, text in posterior_of(fit).priors.items():
        name, site = split_place(row, fit.sites)
        if row not in problem.named.pooled and name != CENTRE:
            by_name.setdefault(name, {})[site] = text
    found = {}
    for name, texts in by_name.items():
        site, first = next(iter(texts.items()))
        if site is None:
            found[name] = first
        elif len(set(texts.values())) == 1:
            found[f"{name} at each site"] = first
        elif len(texts) <= _LISTED:
            found |= {at_site(name, str(site)): text for site, text in texts.items()}
        else:
            found[name] = f'from each site\'s own data, as at "{site}": {first}'
    return found


def _parameters(fit: Fit) -> list[str]:
    problem, plan = posterior_of(fit).problem, posterior_of(fit).problem.plan
    pooled = {as_stated(x.common.name): x for x in problem.named.pooled.values() if x.common.prior}
    sentences = [
        f"Each site's {name} was normal on the {x.scale} scale around a common value, with the standard deviation "
        f"{x.sd.name}; the prior stated for {name} is that of the common value."
        for name, x in pooled.items()
    ]
    if plan.own:
        sentences.append(f"Each site had its own {', '.join(plan.own)}, with independent priors.")
    return [*sentences, f"All {'other ' if sentences else ''}parameters were shared by the sites."]


def _synchrony(fit: Fit) -> str:
    if not (noises := posterior_of(fit).problem.noises):
        return "The sites had no year effect in common."
    names = dict.fromkeys(noise.synchrony.name for noise in noises)
    return (
        "The standardised year effect at site i was √ρ z₀ + √(1 - ρ) zᵢ, where z₀ was common to all sites and zᵢ the "
        f"site's own, both with the same autocorrelation; ρ is {', '.join(names)}."
    )


def _tables(fit: Fit) -> list[str]:
    problem, sentences = posterior_of(fit).problem, []
    if problem.common:
        sentences.append(
            f"Data that named no site ({', '.join(e.name for e in problem.common.evidence)}) measured the common "
            "values of the parameters, with the common part of the year effects alone."
        )
    if SITE in problem.data.tables.get("covariates", ()):
        sentences.append("Covariates were standardised within each site, and forecasts gave all sites the same draws.")
    return sentences


def _total(fit: Fit) -> list[str]:
    problem = posterior_of(fit).problem
    if not problem.has_numbers:
        return []
    sentences = ["The total was the sum of the sites' fitted numbers in each draw, in years without a count too."]
    sentences += [f'"{name}" was the sum of {quoted(sites)}.' for name, sites in problem.totals.sums.items()]
    if weights := problem.totals.stated_weights:
        source = f'their "{column}"' if isinstance(column := problem.plan.weights, str) else "stated weights"
        sentences.append(
            f"In every sum the sites were multiplied by {source} ({min(weights.values()):g} to "
            f"{max(weights.values()):g})."
        )
    if "K@total" in posterior_of(fit).draws:
        sentences.append("The total's K was the sum of the sites'.")
    return [
        *sentences,
        f"A total's growth and variances weighed the sites by their shares of it in {problem.years[-1]}, with the "
        "covariances that common years and covariates give them, and so hold only while those shares do.",
    ]


def structure(fit: Fit) -> list[str]:
    years = posterior_of(fit).problem.years
    together = (
        f"That model held at each of {len(fit.sites)} site{'s' if len(fit.sites) > 1 else ''}, fitted together over "
        f"{years[0]}-{years[-1]}, with no movement between them."
    )
    return [together, *_parameters(fit), _synchrony(fit), *_tables(fit), *_total(fit)]


def first_year(fit: Fit) -> list[str]:
    problem = posterior_of(fit).problem
    if len(notes := problem.prior_notes) <= 1:
        return (
            [*notes, "That held at each site independently."]
            if notes and fit.sites and not problem.study.pooled_start
            else notes
        )
    if not problem.typical.structured:
        return [
            f"Each site's log size in the first {problem.typical.first_scored} year(s) had a normal prior around the "
            "mean of its log counts, with a standard deviation of 1 plus twice theirs (with one count, twice the "
            "largest of any site)."
        ]
    more = f", as for these {_LISTED}" if len(notes) > _LISTED else ""
    return [f"Each site's first-year prior came from its own first counts{more}.", *notes[:_LISTED]]
