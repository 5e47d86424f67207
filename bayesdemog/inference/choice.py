"""Choosing an engine, running it, and trying again before reporting a failure."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from bayesdemog import limits
from bayesdemog.description.priors import spread_along
from bayesdemog.engines.given_environment import marginal_engine
from bayesdemog.engines.imputed import Imputed
from bayesdemog.engines.latent import Latent
from bayesdemog.engines.marginal import LIMITS, SKEWNESS
from bayesdemog.engines.refinement import refine
from bayesdemog.engines.settings import Settings
from bayesdemog.engines.whole_animals import Animals, WholeAnimals
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.inference.diagnostics import LEAST_ESS
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.problem import Problem
from bayesdemog.inference.series_problem import RandomWalkProblem

IMPUTATIONS = 40
_TRIES = 3
# Past this skewness the linearisation may be off by 0.2 sd, so whole animals are tried first if they mix quickly.
_PREFER_ANIMALS, _QUICK_THINNING = 0.015, 24


def say(settings: Settings, message: str) -> None:
    if settings.progress:
        print(message, file=sys.stderr, flush=True)


def make_engine(problem: Problem, name: str, seen: Array) -> Any:
    if isinstance(problem, RandomWalkProblem) and problem.structure_is_uncertain:
        if name == "latent":
            raise InputError("With uncertain reproductive values this model has only the marginal engine.")
        rows = spread_along(problem.structure.get("sigma2_d", problem.structure["generation_time"]), IMPUTATIONS)
        return Imputed(
            [problem.given_structure(row).seeing(seen) for row in np.random.default_rng(0).permutation(rows)]
        )
    if name == "latent":
        form = problem.latent_form(seen)
        return WholeAnimals(form) if isinstance(form, Animals) else Latent(form)
    if problem.marginal_refusal:
        raise InputError(
            f'The marginal engine cannot fit these data, since {problem.marginal_refusal}. Use "auto" or "latent".'
        )
    return marginal_engine(problem.space.seeing(seen))


def _fits_in_memory(problem: Problem, settings: Settings) -> bool:
    return settings.draws * settings.chains * problem.space.guess.size <= limits.STORED_VALUES


def _prepared(problem: Problem, name: str, settings: Settings, rng: np.random.Generator) -> Any:
    engine = make_engine(problem, name, problem.space.seen)
    engine.prepare(settings, rng)
    return engine


def run_until_sound(
    problem: Problem,
    engine: Any,
    name: str,
    reason: str,
    settings: Settings,
    rng: np.random.Generator,
    attempts: list[str],
) -> Posterior:
    for attempt in range(_TRIES):
        say(settings, f"Sampling {settings.chains} chains of {settings.draws} draws with the {name} engine.")
        run = Posterior.of(problem, engine.sample(settings, rng), settings, name, reason, rng)
        found = run.diagnostics
        attempts.append(
            f"{name}, {settings.draws} draws, target acceptance {settings.target_accept:g}: "
            f"{'; '.join(p.split('. ')[0] for p in found.problems) or 'passed'}"
        )
        changed = settings
        if found.divergences:
            changed = replace(changed, target_accept=(0.95, 0.99, 0.99)[attempt])
        longer = replace(changed, draws=2 * settings.draws, tune=2 * settings.tune)
        hopeless = (found.min_ess or np.inf) * 2 ** (_TRIES - 1 - attempt) < 100
        if isinstance(engine, WholeAnimals) and (found.min_ess or np.inf) < LEAST_ESS / 2:
            break  # it has already run for as long as is worth it
        if (found.is_short or found.saturated_trees) and settings.may_lengthen and _fits_in_memory(problem, longer):
            changed = changed if hopeless and attempt else longer
        if changed == settings or not found.approximation_passed or attempt == _TRIES - 1:
            break
        say(settings, f"{found.problems[0].split('. ')[0]}. Trying again.")
        settings = changed
    return run


def sample(problem: Problem, engine: str, settings: Settings, rng: np.random.Generator) -> Posterior:
    if not _fits_in_memory(problem, settings):
        raise InputError(
            f"So many draws of so many years and classes would pass the limit of {limits.STORED_VALUES:,} values. "
            "Ask for fewer."
        )
    if not refine.signatures:
        say(settings, "Loading the compiled kernels. The very first run compiles them, which takes up to a minute.")
    attempts: list[str] = []
    if engine == "auto":
        run = _first_that_passes(problem, settings, rng, attempts)
    else:
        run = run_until_sound(
            problem, _prepared(problem, engine, settings, rng), engine, "it was asked for", settings, rng, attempts
        )
    run.diagnostics = replace(run.diagnostics, attempts=attempts)
    return run


def _first_that_passes(
    problem: Problem, settings: Settings, rng: np.random.Generator, attempts: list[str]
) -> Posterior:
    marginal = None if problem.latent_reason else _prepared(problem, "marginal", settings, rng)
    skewness = getattr(marginal, "skewness", 0.0)
    if marginal is None or (problem.whole_animals and skewness > _PREFER_ANIMALS):
        reason = problem.latent_reason or f"some counts are too small to linearise well (graininess {skewness:.2g})"
        optional = marginal is not None and skewness < 0.8 * LIMITS[SKEWNESS]
        own = replace(settings, most_thinning=_QUICK_THINNING) if optional else settings
        first = run_until_sound(problem, _prepared(problem, "latent", own, rng), "latent", reason, own, rng, attempts)
        other, reason = "marginal", "the latent engine mixed too slowly or failed its diagnostics"
    else:
        first = run_until_sound(
            problem, marginal, "marginal", "the counts are large enough to linearise", settings, rng, attempts
        )
        other, reason = "latent", "the marginal engine failed its diagnostics or its check"
    found = first.diagnostics
    # Continuous latent states share the lognormal step, so they would only hide its skewness.
    no_better = found.approximation.get(SKEWNESS, 0) > LIMITS[SKEWNESS] and not problem.whole_animals
    too_few_draws = (
        not settings.may_lengthen and found.approximation_passed and settings.draws * settings.chains < 2 * LEAST_ESS
    )
    if found.ok or no_better or too_few_draws:
        return first
    say(settings, f"Changing engine, because {reason}.")
    try:
        engine = marginal if other == "marginal" and marginal else _prepared(problem, other, settings, rng)
        second = run_until_sound(problem, engine, other, reason, settings, rng, attempts)
    except InputError as refusal:
        attempts.append(f"{other}: {refusal}")
        return first
    return second if second.diagnostics.ok else first
