"""Choosing an engine, running it, and trying again before reporting a failure."""

import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.engines.imputed import Imputed
from bayesdemog.engines.latent import Latent
from bayesdemog.engines.linearised import log_density
from bayesdemog.engines.marginal import Marginal
from bayesdemog.engines.settings import Settings
from bayesdemog.engines.state_space import Sampled
from bayesdemog.engines.whole_animals import Animals, WholeAnimals
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.models.problem import Problem
from bayesdemog.models.series_problem import RandomWalkProblem
from bayesdemog.models.variables import Variables
from bayesdemog.results.diagnostics import Diagnostics, diagnose
from bayesdemog.results.summary import mixing, usual_rows

IMPUTATIONS = 40
_TRIES = 3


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
    if isinstance(problem, RandomWalkProblem) and any(np.ptp(values) > 0 for values in problem.structure.values()):
        if name == "latent":
            raise InputError("With uncertain reproductive values this model has only the marginal engine.")
        # Spread evenly over the quantity that matters most, which steadies so small a sample.
        order = np.argsort(next(values for values in problem.structure.values() if np.ptp(values) > 0))
        rows = order[((np.arange(IMPUTATIONS) + 0.5) / IMPUTATIONS * len(order)).astype(int)]
        return Imputed([problem.given_structure(row).seeing(seen) for row in np.random.default_rng(0).permutation(rows)])
    if name == "latent":
        form = problem.latent_form(seen)
        return WholeAnimals(form) if isinstance(form, Animals) else Latent(form)
    if problem.marginal_refusal:
        raise InputError(f'The marginal engine cannot fit these data, since {problem.marginal_refusal}. Use "auto" or "latent".')
    return Marginal(problem.space.seeing(seen))


def _fits_in_memory(problem: Problem, settings: Settings) -> bool:
    return settings.draws * settings.chains * problem.space.guess.size <= limits.STORED_VALUES


def _run_engine(problem: Problem, name: str, reason: str, settings: Settings, rng: np.random.Generator, attempts: list[str]) -> Run:
    engine = make_engine(problem, name, problem.space.seen)
    engine.prepare(settings, rng)
    for attempt in range(_TRIES):
        say(settings, f"Sampling {settings.chains} chains of {settings.draws} draws with the {name} engine.")
        sampled = engine.sample(settings, rng)
        variables = Variables.of(sampled.draws | problem.quantities(sampled, rng), problem.coords)
        table = mixing(usual_rows(variables), settings.chains)
        run = Run(sampled, settings, variables, table, found := diagnose(sampled, table, name, reason))
        attempts.append(f"{name}, {settings.draws} draws, target acceptance {settings.target_accept:g}: {'; '.join(p.split('. ')[0] for p in found.problems) or 'passed'}")
        changed = settings
        if found.divergences:
            changed = replace(changed, target_accept=(0.95, 0.99, 0.99)[attempt])
        longer = replace(changed, draws=2 * settings.draws, tune=2 * settings.tune)
        hopeless = (found.min_ess or np.inf) * 2 ** (_TRIES - 1 - attempt) < 100
        if (found.is_short or found.saturated_trees) and settings.may_lengthen and _fits_in_memory(problem, longer):
            changed = changed if hopeless and attempt else longer
        if changed == settings or not found.approximation_passed or attempt == _TRIES - 1:
            break
        say(settings, f"{found.problems[0].split('. ')[0]}. Trying again.")
        settings = changed
    return run


def sample(problem: Problem, engine: str, settings: Settings, rng: np.random.Generator) -> Run:
    if not _fits_in_memory(problem, settings):
        raise InputError(f"So many draws of so many years and classes would pass the limit of {limits.STORED_VALUES:,} values. Ask for fewer.")
    if not log_density.signatures:
        say(settings, "Loading the compiled kernels. The very first run compiles them, which takes up to a minute.")
    name, reason = engine, "it was asked for"
    if engine == "auto":
        name = "latent" if problem.latent_reason else "marginal"
        reason = problem.latent_reason or "the counts are large enough to linearise"
    attempts: list[str] = []
    run = _run_engine(problem, name, reason, settings, rng, attempts)
    found = run.diagnostics
    if engine == "auto" and not found.ok and (settings.may_lengthen or not found.approximation_passed):
        other = "latent" if name == "marginal" else "marginal"
        reason = f"the {name} engine failed its {'diagnostics' if found.approximation_passed else 'check on the linearisation'}"
        say(settings, f"Changing engine, because {reason}.")
        try:
            second = _run_engine(problem, other, reason, settings, rng, attempts)
            run = second if second.diagnostics.ok else run
        except InputError as refusal:
            attempts.append(f"{other}: {refusal}")
    return replace(run, diagnostics=replace(run.diagnostics, attempts=attempts))
