"""Is the population regulated? That is claimed if the Bayes factor is large, and chance seldom gives the like."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from bayesdemog import expression as ex
from bayesdemog.description.priors import SCALE, Draws, Parameter, Prior, take
from bayesdemog.engines.gaussian.smoother import predictions
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.errors import InputError
from bayesdemog.evidence.kind import long_table
from bayesdemog.evidence.registry import COVARIATES
from bayesdemog.expression import Array, Expr
from bayesdemog.inference.counted_problem import CountedProblem
from bayesdemog.inference.local_density import log_density_at
from bayesdemog.inference.marginal_likelihood import Estimate, log_marginal_likelihood, log_mean_of_draws
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.problem import Problem
from bayesdemog.inference.recorded_problem import RecordedProblem
from bayesdemog.inference.series_problem import AutoregressiveProblem
from bayesdemog.inference.structured_problem import StructuredProblem
from bayesdemog.progress import Clock, phase
from bayesdemog.results.refits import Refit, out_of_time, refit_clock
from bayesdemog.results.regulation_p_value import p_value
from bayesdemog.results.wording import chance

STRETCHES = {"halved": 0.5, "doubled": 2.0}
SUGGESTIVE, STRONG = 0.9, 0.99  # probabilities
LEVEL = 0.04  # of the p-value. It is approximate, so this leaves room below 5% of false claims
_LEAST_DRAWS, _LEAST_ROUGH_DRAWS, _STRETCHED_DRAWS = 200, 40, 300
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


def strengths_of(problem: Problem) -> list[Parameter]:
    """The parameters that are zero without density dependence. Empty if the model has none."""
    if isinstance(problem, AutoregressiveProblem):
        listed = [problem.series.mu_d]
    else:
        density = problem.declared.density if isinstance(problem, StructuredProblem) else None
        listed = list(density.strengths.values()) if density else []
    return list({p.name: p for p in listed if not p.is_zero}.values())


def _priors_to_test(posterior: Posterior) -> dict[str, Prior]:
    problem = posterior.problem
    if isinstance(problem, StructuredProblem) and problem.declared.density and problem.declared.density.capacity:
        raise InputError(
            "A density.capacity assumes regulation, since no value of it means none. To test it, give a strength."
        )
    if not (strengths := strengths_of(problem)):
        raise InputError(
            "This model assumes that there is no density dependence. To test for it, fit a structured model with "
            "[density], or the autoregressive one with a prior on mu_D."
        )
    if posterior.extension:
        raise InputError("Regulation cannot be tested in a model that was changed in PyMC, since that needs a refit.")
    if not (priors := {p.name: p.prior for p in strengths if p.prior}):
        raise InputError(f"{strengths[0].name} is fixed, so regulation is assumed. To test it, give that a prior.")
    for name, prior in priors.items():
        if _share_below(prior, 0) > 1 - 1e-6:
            raise InputError(f"The prior of {name} rules out that crowding slows growth. Let it reach above zero.")
    return priors


def _with(space: StateSpace, changed: Sequence[Parameter]) -> StateSpace:
    by_name = {p.name: p for p in changed}
    return replace(space, parameters=[by_name.get(p.name, p) for p in space.parameters])


def _cut(parameter: Parameter) -> Parameter:
    if (prior := parameter.prior) is None:
        return parameter
    above = _AboveZero(prior.family, prior.arguments, prior.stretched, _share_below(prior, 0))
    return replace(parameter, prior=above, median=float(above.quantile(0.5)))


def _unregulated(problem: Problem) -> StateSpace:
    return _with(problem.space, [replace(p, prior=None, median=0.0) for p in strengths_of(problem)])


def _as_counted(problem: RecordedProblem) -> CountedProblem:
    """An exact census of each class. Records take the numbers as given, and chance must be able to move them."""
    years = problem.log_size.index.to_numpy()
    census = long_table(years, problem.declared.classes, count=problem.records.counts(years))
    tables = {name: table for name, table in problem.data.tables.items() if name == COVARIATES}
    tables["census"] = census.assign(se=np.nan, place="the records")
    study = replace(problem.study, evidence={"census": problem.study.census.exactly()})
    return CountedProblem(problem.declared, study, replace(problem.data, tables=tables), None)


def p_value_of(problem: Problem, seed: int, clock: Clock) -> float:
    """It needs no draws of the fit, so the report and the command give the same one. NaN if it could not be had."""
    rng = np.random.default_rng([seed, 300_003])
    priors = {p.name: prior for p in strengths_of(problem) if (prior := _cut(p).prior)}
    problem = _as_counted(problem) if isinstance(problem, RecordedProblem) else problem
    return p_value(_unregulated(problem), priors, max(problem.first_scored, 1), rng, clock)


@dataclass(frozen=True)
class _Sample:
    """Of the posterior of `space`."""

    space: StateSpace
    draws: Draws
    states: Array
    problems: Sequence[str] = ()

    @classmethod
    def of(cls, posterior: Posterior) -> "_Sample":
        problem, draws = posterior.problem, posterior.draws
        return cls(problem.space, {p.name: draws[p.name] for p in problem.parameters}, problem.states(draws))

    @classmethod
    def refitted(cls, posterior: Posterior, space: StateSpace, regulated: bool, cores: int, clock: Clock) -> "_Sample":
        again = Refit(posterior, space, posterior.rng(300_001 + regulated), cores, clock)
        which = "with regulation" if regulated else "without density dependence"
        chains = again.run.chains()
        return cls(space, chains.draws, chains.states, [f"In the refit {which}: {text}" for text in again.problems])

    def regulated(self, names: Sequence[str]) -> Array:
        return np.all([self.draws[name] > 0 for name in names], axis=0)


def _regulated_sample(posterior: Posterior, names: Sequence[str], cores: int, clock: Clock) -> _Sample:
    """The fit's own draws, if they are sound and enough of them are regulated."""
    problem, own = posterior.problem, _Sample.of(posterior)
    if posterior.diagnostics.ok and own.regulated(names).sum() >= _LEAST_DRAWS:
        return own
    space = _with(problem.space, [_cut(p) for p in strengths_of(problem)])
    return _Sample.refitted(posterior, space, True, cores, clock)


def _stretch_effects(sample: _Sample, names: Sequence[str], cores: int) -> dict[str, float]:
    """What stretching the prior adds to ln marginal likelihood, on the Kalman approximation.

    Reweighting the draws fails where the prior decides, and stretching them fails where the data do. So both are
    used, as one mixture of proposals.
    """
    rows = np.flatnonzero(sample.regulated(names))
    rows = rows[np.linspace(0, len(rows) - 1, _STRETCHED_DRAWS).astype(int)]
    draws, log_prior, log_likelihood = take(sample.draws, rows), {}, {}
    free = [(p, p.prior) for p in sample.space.parameters if p.name in names and p.prior]
    for k in (1, *STRETCHES.values()):
        moved = draws | {name: k * draws[name] for name in names}
        found = predictions(sample.space, moved, sample.states[rows], False, cores)["log_likelihood"]
        possible = np.all([moved[p.name] < p.support.upper for p, _ in free], axis=0)
        log_likelihood[k] = np.where(possible, np.fmax(found, -np.inf), -np.inf)
        inside = [(prior.bounds[0] < moved[p.name]) & (moved[p.name] < prior.bounds[1]) for p, prior in free]
        density = ex.evaluate(ex.total(prior.log_density(p.symbol) for p, prior in free), moved)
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


def _what_would_tell(problem: Problem) -> str:
    series = problem.study.counts(problem.data)
    errors = [p for each in series for p in each.errors.values() if p.name not in problem.unused]
    repeated = len(series) > 1 or any(problem.data.tables[x.name].duplicated(["year", "class"]).any() for x in series)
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
        text = f"The data cannot tell whether crowding slows growth: {why}. {_what_would_tell(problem)}"
    if isinstance(problem, StructuredProblem) and problem.declared.immigration.number:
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
    problem, names, rng = posterior.problem, list(_priors_to_test(posterior)), posterior.rng(300_000)
    with phase("Refitting to test regulation", 3, clock, announced=False) as advance:
        p = p_value_of(problem, posterior.seed, clock)
        advance(1)
        null = _Sample.refitted(posterior, _unregulated(problem), False, cores, clock)
        advance(1)
        full = _regulated_sample(posterior, names, cores, clock)
    problems, factor, effects = [*null.problems, *full.problems], Estimate(np.nan, np.nan), {}
    if clock.has_run_out or min(len(null.states), len(full.states)) < _LEAST_DRAWS:
        problems = [out_of_time(clock).replace("before this refit", "before it ended")]
    else:
        with np.errstate(all="ignore"):
            above, below = (
                log_marginal_likelihood(x.space, x.draws, x.states, rng, cores, clock) for x in (full, null)
            )
            # Cutting a prior multiplies the marginal likelihood by the posterior's share that is left over the prior's.
            left = np.prod([1 - _share_below(p.prior, 0) for p in full.space.parameters if p.name in names and p.prior])
            factor = above + log_mean_of_draws(np.log(full.regulated(names) / left)) + -below
            effects = _stretch_effects(full, names, cores)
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
        "method": _method("from bridge sampling (Meng and Wong 1996) on a particle filter's likelihood", p),
    }


def rough_regulation(posterior: Posterior) -> dict[str, Any]:
    """The same test, with the Bayes factor from the fit's own draws: the Savage-Dickey ratio at a strength of zero."""
    problem, ((name, prior), *_) = posterior.problem, _priors_to_test(posterior).items()
    own, zero = _Sample.of(posterior), _share_below(prior, 0)
    if not posterior.diagnostics.ok:
        raise InputError("This was not tested, since the fit failed its diagnostics.")
    if len(strengths_of(problem)) > 1:
        raise InputError(f"With several strengths, the test {_NEEDS_A_REFIT}")
    if zero < 0.025:  # a density is poorly known where the draws end
        raise InputError(f"The prior of {name} all but assumes regulation, so the test {_NEEDS_A_REFIT}")
    if (regulated := own.regulated([name])).sum() < _LEAST_ROUGH_DRAWS:
        raise InputError(f"Crowding slows growth in only {regulated.mean():.1%} of draws. The test {_NEEDS_A_REFIT}")
    # On the scale of the prior's quantiles the prior is flat, so the draws' density is the likelihood.
    grid = np.linspace(1e-9, 1 - 1e-9, 4001)
    shares = np.interp(own.draws[name], prior.quantile(grid), grid)
    with np.errstate(all="ignore"):
        log_factor = np.log(regulated.mean() / (1 - zero)) - log_density_at(zero, shares)
        effects, p = _stretch_effects(own, [name], 1), np.nan
    if expit(log_factor) > SUGGESTIVE:  # or else there is no claim to check
        p = p_value_of(problem, posterior.seed, refit_clock(posterior, None))
        if np.isnan(p):
            raise InputError(f"This was not tested. {_NO_P_VALUE}")
    found = _figures(log_factor, effects, p)
    return found | {
        "verdict": f"{_verdict(problem, found, True)} For a paper, run {_COMMAND}, which refits.",
        "method": _method("estimated roughly, by the Savage-Dickey ratio of the fit's own draws", p),
    }
