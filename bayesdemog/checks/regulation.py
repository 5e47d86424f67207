"""Is the population regulated? That is claimed if the Bayes factor is large, and chance seldom gives the like."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from bayesdemog import expression as ex
from bayesdemog.checks.filter_inputs import Part, parts, sampled_parts
from bayesdemog.checks.local_density import log_density_at
from bayesdemog.checks.marginal_likelihood import Estimate, log_marginal_likelihood
from bayesdemog.checks.refits import Refit, out_of_time, refit_clock
from bayesdemog.checks.regulation_p_value import p_value
from bayesdemog.description.priors import SCALE, Draws, Parameter, Prior
from bayesdemog.engines.gaussian.smoother import Smoother
from bayesdemog.errors import InputError
from bayesdemog.expression import Expr
from bayesdemog.findings import chance
from bayesdemog.inference.posterior import Posterior
from bayesdemog.machine import generator
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.problem.problem import Problem
from bayesdemog.progress import Clock, phase

STRETCHES = {"halved": 0.5, "doubled": 2.0}
SUGGESTIVE, STRONG = 0.9, 0.99  # probabilities
LEVEL = 0.04  # of the p-value. It is approximate, so this leaves room below 5% of false claims
_LEAST_ROUGH_DRAWS, _STRETCHED_DRAWS = 40, 300
_LARGEST_ERROR = 0.5  # in ln Bayes factor
_COMMAND = "bayesdemog regulation or fit.regulation()"
_NEEDS_A_REFIT = f"needs a refit: run {_COMMAND}."
_NO_P_VALUE = "The chains behind the p-value did not mix in time. Give the noise and the rates firmer priors."


def _share_below(prior: Prior, value: float) -> float:
    if prior.quantile(1e-12) >= value or prior.quantile(1 - 1e-12) <= value:
        return float(prior.quantile(0.5) < value)
    return float(brentq(lambda share: prior.quantile(share) - value, 1e-12, 1 - 1e-12))


@dataclass(frozen=True)
class _AboveZero(Prior):
    cut: float = 0.0  # the share that was below

    @property
    def bounds(self) -> tuple[float, float]:
        return max(super().bounds[0], 0), super().bounds[1]

    def quantile(self, probability: Any) -> Any:
        return super().quantile(self.cut + (1 - self.cut) * np.asarray(probability))

    def log_density(self, x: Expr) -> Expr:
        return super().log_density(x) - float(np.log1p(-self.cut))


def _priors_to_test(posterior: Posterior) -> dict[str, Prior]:
    """By the names that they have in the fit."""
    posterior.need_the_whole("The test of regulation")
    problem = posterior.problem
    density = problem.typical.structured.declared.density if problem.typical.structured else None
    if density and density.numbers:
        raise InputError(
            "Nothing says which values of a formula of number() mean no regulation, so it is not tested. Give "
            "[density] instead, or compare this fit with one without that formula."
        )
    if density and density.capacity:
        raise InputError(
            "A density.capacity assumes regulation, since no value of it means none. To test it, give a strength."
        )
    if not (strengths := problem.typical.strengths):
        raise InputError(
            "This model assumes that there is no density dependence. To test for it, fit a structured model with "
            "[density], or the autoregressive one with a prior on mu_D."
        )
    if posterior.extension:
        raise InputError("Regulation cannot be tested in a model that was changed in PyMC, since that needs a refit.")
    if not (priors := {p.name: p.prior for x in strengths for p in problem.named.stated_for(x.name) if p.prior}):
        raise InputError(f"{strengths[0].name} is fixed, so regulation is assumed. To test it, give that a prior.")
    for name, prior in priors.items():
        if _share_below(prior, 0) > 1 - 1e-6:
            raise InputError(f"The prior of {name} rules out that crowding slows growth. Let it reach above zero.")
    return priors


def _cut(parameter: Parameter) -> Parameter:
    if (prior := parameter.prior) is None:
        return parameter
    above = _AboveZero(prior.family, prior.arguments, prior.stretched, _share_below(prior, 0))
    return replace(parameter, prior=above, median=float(above.quantile(0.5)))


def _regulated(problem: Problem) -> Problem:
    return problem.changed(lambda x: x.with_parameters(map(_cut, x.strengths)))


def _unregulated(problem: Problem) -> Problem:
    plan = problem.plan.sharing([p.name for p in problem.typical.strengths])
    return problem.changed(lambda x: x.with_parameters(replace(p, prior=None, median=0.0) for p in x.strengths), plan)


def p_value_of(problem: Problem, seed: int, clock: Clock) -> float:
    """It needs no draws of the fit, so the report and the command give the same one. NaN if it could not be had."""
    priors = {p.name: prior for p in problem.typical.strengths if (prior := _cut(p).prior)}
    null = _unregulated(problem.changed(lambda dynamics: dynamics.with_hidden_numbers()))
    return p_value(null, priors, generator(seed, "p-value of regulation"), clock)


def _stretched(problem: Problem, draws: Draws, names: Sequence[str], factor: float) -> Draws:
    """A pooled value keeps its deviation from the common one."""
    moved = draws | {name: factor * draws[name] for name in names}
    for row, pooled in ((row, x) for row, x in problem.named.pooled.items() if x.common.name in names):
        deviation = ex.evaluate(pooled.sd.symbol * pooled.standardised(ex.symbol(row)), draws)
        moved[row] = ex.evaluate(pooled.value(ex.symbol("deviation")), moved | {"deviation": deviation})
    return moved


def _stretch_effects(problem: Problem, drawn: Iterable[Part], names: Sequence[str], cores: int) -> dict[str, float]:
    """What stretching the prior adds to ln marginal likelihood, on the Kalman approximation.

    Reweighting the draws fails where the prior decides, and stretching them fails where the data do. So both are
    used, as one mixture of proposals.
    """
    log_likelihood = dict.fromkeys((1.0, *STRETCHES.values()), np.zeros(_STRETCHED_DRAWS))
    for part in drawn:
        rows = np.flatnonzero(np.all([part.of_the_whole[name] > 0 for name in names], axis=0))
        part = part.some(rows[np.linspace(0, len(rows) - 1, _STRETCHED_DRAWS).astype(int)])
        draws, smoother = part.of_the_whole, Smoother(part.filtered, cores)
        for k, total in log_likelihood.items():
            moved = replace(part, of_the_whole=_stretched(problem, draws, names, k))
            log_likelihood[k] = total + smoother.at(*moved.for_filter())["log_likelihood"]
    free, log_prior = [(p, p.prior) for p in problem.named.stated if p.name in names and p.prior], {}
    for k, found in log_likelihood.items():
        values = {name: k * draws[name] for name in names}
        possible = np.all([values[p.name] < p.support.upper for p, _ in free], axis=0)
        log_likelihood[k] = np.where(possible, np.fmax(found, -np.inf), -np.inf)
        inside = [(prior.bounds[0] < values[p.name]) & (values[p.name] < prior.bounds[1]) for p, prior in free]
        density = ex.evaluate(ex.total(prior.log_density(p.symbol) for p, prior in free), values)
        log_prior[k] = np.where(np.all(inside, axis=0), density, -np.inf)
    effects = {}
    for name, k in STRETCHES.items():
        shrink = -len(names) * np.log(k)  # the stretched prior at kb is the stated one at b, times exp(shrink)
        here, there, back = (log_likelihood[x] + log_prior[x] for x in (1, k, 1 / k))
        reweighted = log_likelihood[1] + log_prior[1 / k] + shrink - np.logaddexp(here, back + shrink)
        stretched = log_likelihood[k] + log_prior[1] + shrink - np.logaddexp(there, here + shrink)
        ratio = np.mean(np.nansum(np.exp([reweighted, stretched]), axis=0)[np.isfinite(here)])
        # A stretched prior ends where the strength's support does.
        kept = [
            (_share_below(prior, p.support.upper / k) - _share_below(prior, 0)) / (1 - _share_below(prior, 0))
            for p, prior in free
        ]
        effects[name] = float(np.log(ratio) - np.log(kept).sum())
    return effects


def _figures(log_factor: float, effects: Mapping[str, float], p: float) -> dict[str, Any]:
    return {
        "regulated": bool(expit(log_factor) > SUGGESTIVE and p <= LEVEL),
        "p_value": p,
        "probability": float(expit(log_factor)),
        "bayes_factor": float(np.exp(np.minimum(log_factor, 700))),
        **{f"probability_{name}": float(expit(log_factor + effects.get(name, np.nan))) for name in STRETCHES},
    }


def _what_would_tell(dynamics: Dynamics) -> str:
    series = dynamics.study.counts(dynamics.data)
    errors = [p for each in series for p in each.errors.values() if p.name not in dynamics.unused]
    repeated = len(series) > 1 or any(dynamics.data.tables[x.name].duplicated(["year", "class"]).any() for x in series)
    years = "more years, above all with numbers far from their usual level"
    if repeated or not any(p.prior and p.support is SCALE for p in errors):
        return f"What would tell is {years}."
    return (
        "Counting error can pass for regulation, so what would tell is its size, from repeated counts within years or "
        f"from standard errors (with the observation's sd fixed), or else {years}."
    )


def _verdict(problem: Problem, found: Mapping[str, Any], is_rough: bool) -> str:
    """A probability stands only beside a conclusion, or it would be read as one."""
    probability, factor, p = found["probability"], found["bayes_factor"], found["p_value"]
    about, most = ("about ", 100) if is_rough else ("", 10_000)
    size = f"{about}{float(f'{factor:.2g}'):,g}"
    size = f"over {most:,}" if factor > most else "under 0.01" if factor < 0.01 else size
    stated = f"{about if 0.01 <= probability <= 0.99 else ''}{chance(probability)}"
    odds = (
        f"from even odds, the probability of regulation is {stated} (Bayes factor {size}). With the prior on its "
        f"strength halved that is {chance(found['probability_halved'])}, and with it doubled "
        f"{chance(found['probability_doubled'])}."
    )
    p_text = "p < 0.001" if p < 0.001 else f"p = {p:.3f}" if p < 0.1 else f"p = {p:.2f}"
    if found["regulated"]:
        lead = "There is strong evidence" if probability > STRONG and p <= 1 - STRONG else "The data suggest"
        text = f"{lead} that crowding slows growth: {odds} Chance and counting error seldom give the like ({p_text})."
    elif probability <= 1 - SUGGESTIVE:
        text = f"The data speak against regulation of the strength that the prior expects: {odds}"
    else:
        why = f"they are weak evidence either way (Bayes factor {size})"
        if probability > SUGGESTIVE:
            why = f"a population without regulation gives the like too often ({p_text}; a claim needs {LEVEL} or less)"
        text = f"The data cannot tell whether crowding slows growth: {why}. {_what_would_tell(problem.typical)}"
    if (structured := problem.typical.structured) and structured.declared.immigration.number:
        text += " This is about the rates: a set number of immigrants steadies the population either way."
    return text


def _method(source: str, p: float) -> str:
    text = (
        "We tested for regulation with the Bayes factor of this model, with the prior on its strength cut to above "
        f"zero, against the same model without density dependence, from even prior odds; the factor was {source}. "
        f"A claim needed a probability over {SUGGESTIVE}"
    )
    if np.isnan(p):
        return f"{text}."
    return (
        f"{text} and a p-value of at most {LEVEL}. The p-value was from a parametric bootstrap of a linear Gaussian "
        "approximation without density dependence, conditional on the trend, and averaged over the posterior of "
        "that model's parameters."
    )


def regulation(posterior: Posterior, cores: int, clock: Clock) -> dict[str, Any]:
    problem, names, refits = posterior.problem, list(_priors_to_test(posterior)), {}
    rivals = {"with regulation": _regulated(problem), "without density dependence": _unregulated(problem)}
    with phase("Refitting to test regulation", 3, clock, announced=False) as advance:
        p = p_value_of(problem, posterior.seed, clock)
        for which, rival in rivals.items():
            advance(1)
            refits[which] = Refit(rival, posterior.rng(f"refit {which}"), cores, clock)
    problems = [f"In the refit {which}: {text}" for which, again in refits.items() for text in again.problems]
    (full, null), factor, effects = refits.values(), Estimate(np.nan, np.nan), {}
    if clock.has_run_out:
        problems = [out_of_time(clock).replace("before this refit", "before it ended")]
    else:
        with np.errstate(all="ignore"):
            factor = log_marginal_likelihood(full.run, full.rng) + -log_marginal_likelihood(null.run, null.rng)
            drawn = sampled_parts(full.problem, full.chains.draws, full.chains.states)
            effects = _stretch_effects(full.problem, drawn, names, cores)
        if not factor.error <= _LARGEST_ERROR:
            problems.append(
                f"The Bayes factor has a Monte Carlo error of {factor.error:.0%}. Give the noise and the rates firmer "
                "priors."
            )
        if np.isnan(p):
            problems.append(_NO_P_VALUE)
    found = _figures(factor.log, effects, p)
    return found | {
        "regulated": found["regulated"] and not problems,
        "mc_error": found["bayes_factor"] * factor.error,
        "ok": not problems,
        "problems": problems,
        "verdict": (
            f"The test of regulation cannot be relied on. {problems[0]}"
            if problems
            else _verdict(problem, found, False)
        ),
        "method": _method("from bridge sampling (Meng and Wong 1996), with a particle filter's importance weights", p),
    }


def rough_regulation(posterior: Posterior) -> dict[str, Any]:
    """The same test, with the Bayes factor from the fit's own draws: the Savage-Dickey ratio at a strength of zero."""
    problem, ((name, prior), *_) = posterior.problem, _priors_to_test(posterior).items()
    zero = _share_below(prior, 0)
    if not posterior.diagnostics.ok:
        raise InputError("This was not tested, since the fit failed its diagnostics.")
    if len(strengths := problem.typical.strengths) > 1 or strengths[0].name in problem.differing:
        raise InputError(f"With several strengths, the test {_NEEDS_A_REFIT}")
    if zero < 0.025:  # a density is poorly known where the draws end
        raise InputError(f"The prior of {name} all but assumes regulation, so the test {_NEEDS_A_REFIT}")
    if (regulated := posterior.draws[name] > 0).sum() < _LEAST_ROUGH_DRAWS:
        raise InputError(f"Crowding slows growth in only {regulated.mean():.1%} of draws. The test {_NEEDS_A_REFIT}")
    # On the scale of the prior's quantiles the prior is flat, so the draws' density is the likelihood.
    grid = np.linspace(1e-9, 1 - 1e-9, 4001)
    shares = np.interp(posterior.draws[name], prior.quantile(grid), grid)
    with np.errstate(all="ignore"):
        log_factor = np.log(regulated.mean() / (1 - zero)) - log_density_at(zero, shares)
        effects, p = _stretch_effects(problem, parts(posterior), [name], 1), np.nan
    if expit(log_factor) > SUGGESTIVE:  # or else there is no claim to check
        p = p_value_of(problem, posterior.seed, refit_clock(posterior, None))
        if np.isnan(p):
            raise InputError(f"This was not tested. {_NO_P_VALUE}")
    found = _figures(log_factor, effects, p)
    return found | {
        "verdict": f"{_verdict(problem, found, True)} For a paper, run {_COMMAND}, which refits.",
        "method": _method("estimated roughly, by the Savage-Dickey ratio of the fit's own draws", p),
    }
