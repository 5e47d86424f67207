"""Choosing an engine, running it, and trying again before reporting a failure."""

import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.description.priors import spread_along
from bayesdemog.engines.imputed import Imputed
from bayesdemog.engines.latent import Latent
from bayesdemog.engines.marginal import LIMITS, Marginal
from bayesdemog.engines.refinement import refine
from bayesdemog.engines.settings import Settings
from bayesdemog.engines.state_space import Sampled
from bayesdemog.engines.whole_animals import Animals, WholeAnimals
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.models.problem import Problem
from bayesdemog.models.series_problem import RandomWalkProblem
from bayesdemog.models.variables import Variables
from bayesdemog.results.diagnostics import LEAST_ESS, Diagnostics, diagnose
from bayesdemog.results.summary import mixing, usual_rows

IMPUTATIONS = 40
_TRIES = 3
# Past this graininess the linearisation may be off by 0.2 sd, so whole animals are tried first if they mix quickly.
_PREFER_ANIMALS, _QUICK_THINNING = 0.015, 24


@dataclass(frozen=True)
class Run:
    sampled: Sampled
    settings: Settings
    variables: Variables
    mixing: pd.DataFrame
    diagnostics: Diagnostics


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
    return Marginal(problem.space.seeing(seen))


def _fits_in_memory(problem: Problem, settings: Settings) -> bool:
    return settings.draws * settings.chains * problem.space.guess.size <= limits.STORED_VALUES


def _prepared(problem: Problem, name: str, settings: Settings, rng: np.random.Generator) -> Any:
    engine = make_engine(problem, name, problem.space.seen)
    engine.prepare(settings, rng)
    return engine


def _run(
    problem: Problem, engine: Any, reason: str, settings: Settings, rng: np.random.Generator, attempts: list[str]
) -> Run:
    name = "latent" if isinstance(engine, Latent | WholeAnimals) else "marginal"
    for attempt in range(_TRIES):
        say(settings, f"Sampling {settings.chains} chains of {settings.draws} draws with the {name} engine.")
        sampled = engine.sample(settings, rng)
        variables = Variables.of(sampled.draws | problem.quantities(sampled, rng), problem.coords)
        table = mixing(usual_rows(variables), settings.chains)
        run = Run(sampled, settings, variables, table, found := diagnose(sampled, table, name, reason))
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


def sample(problem: Problem, engine: str, settings: Settings, rng: np.random.Generator) -> Run:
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
        run = _run(problem, _prepared(problem, engine, settings, rng), "it was asked for", settings, rng, attempts)
    return replace(run, diagnostics=replace(run.diagnostics, attempts=attempts))


def _first_that_passes(problem: Problem, settings: Settings, rng: np.random.Generator, attempts: list[str]) -> Run:
    marginal = None if problem.latent_reason else _prepared(problem, "marginal", settings, rng)
    graininess = getattr(marginal, "graininess", 0.0)
    if marginal is None or (problem.whole_animals and graininess > _PREFER_ANIMALS):
        reason = problem.latent_reason or f"some counts are too small to linearise well (graininess {graininess:.2g})"
        optional = marginal is not None and graininess < 0.8 * LIMITS["graininess"]
        own = replace(settings, most_thinning=_QUICK_THINNING) if optional else settings
        first = _run(problem, _prepared(problem, "latent", own, rng), reason, own, rng, attempts)
        other, reason = "marginal", "the latent engine mixed too slowly or failed its diagnostics"
    else:
        first = _run(problem, marginal, "the counts are large enough to linearise", settings, rng, attempts)
        other, reason = "latent", "the marginal engine failed its diagnostics or its check"
    found = first.diagnostics
    # Continuous latent states share the lognormal step, so they would only hide its graininess.
    no_better = found.approximation.get("graininess", 0) > LIMITS["graininess"] and not problem.whole_animals
    too_few_draws = (
        not settings.may_lengthen and found.approximation_passed and settings.draws * settings.chains < 2 * LEAST_ESS
    )
    if found.ok or no_better or too_few_draws:
        return first
    say(settings, f"Changing engine, because {reason}.")
    try:
        engine = marginal if other == "marginal" and marginal else _prepared(problem, other, settings, rng)
        second = _run(problem, engine, reason, settings, rng, attempts)
    except InputError as refusal:
        attempts.append(f"{other}: {refusal}")
        return first
    return second if second.diagnostics.ok else first
