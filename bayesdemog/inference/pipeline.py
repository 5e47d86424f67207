"""Drawing until the diagnostics pass, more would not help, or time runs out."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from bayesdemog import limits
from bayesdemog.engines.joint_space import JointSpace
from bayesdemog.engines.policy import POLICY
from bayesdemog.engines.state_space import Chains
from bayesdemog.errors import InputError
from bayesdemog.inference.diagnostics import LEAST_ESS, MOST_R_HAT, Diagnostics
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.settings import Settings
from bayesdemog.inference.weighted_run import WeightedRun
from bayesdemog.problem.problem import Problem
from bayesdemog.progress import Clock, say


class Run(Protocol):
    attempts: list[str]  # what it changed on its way

    @property
    def space(self) -> JointSpace: ...

    @property
    def size(self) -> int: ...

    def extend(self, draws: int) -> None: ...

    def chains(self) -> Chains: ...


class Diagnosed(Protocol):
    diagnostics: Diagnostics


def _most_draws(space: JointSpace, settings: Settings) -> int:
    return limits.STORED_VALUES // (settings.chains * max(space.guess.size, 1))


def until_sound[T: Diagnosed](run: Run, settings: Settings, clock: Clock, diagnosed: Callable[[Chains], T]) -> T:
    """Each round keeps the draws of the rounds before."""
    # Each draw in hand has a smoothed trajectory beside its states.
    wanted, most = settings.draws, min(POLICY.most_lengthening * settings.draws, _most_draws(run.space, settings) // 2)
    while True:
        run.extend(wanted)
        was_stopped, chains = run.size < wanted, run.chains()
        result, drawn = diagnosed(chains), chains.weights.get("proposals", len(chains.states)) // chains.chains
        found = result.diagnostics
        needs_more = found.is_short and settings.may_lengthen and wanted < most
        if not needs_more or clock.has_run_out:
            break
        lacking = max(LEAST_ESS / (found.min_ess or 1), ((found.max_r_hat or 1) - 1) / (MOST_R_HAT - 1))
        wanted = min(round(wanted * np.clip(1.3 * lacking, 1.5, 3)), most)
        run.attempts.append(f"{found.problems[0].split('. ')[0]}, so each chain went on to {wanted} draws")
        say(f"{run.attempts[-1]}.")
        del result, chains  # which may be most of the memory
    problems = found.problems
    if (was_stopped or needs_more) and not found.ok:
        stopped = (
            f"The time limit of {clock.seconds:g} s ran out after {drawn} draws in each chain. Allow more with "
            "time_limit (--time-limit), or use more cores."
        )
        problems = [stopped, *problems]
    elif was_stopped:
        run.attempts.append(f"The time limit of {clock.seconds:g} s ended the run after {drawn} draws in each chain")
    run.attempts.append(f"{drawn} draws in each chain {'passed' if found.ok else 'failed'} the diagnostics")
    result.diagnostics = replace(found, problems=problems, attempts=run.attempts)
    return result


def sample(problem: Problem, settings: Settings, clock: Clock, rng: np.random.Generator) -> Posterior:
    if settings.draws > _most_draws(problem.joint, settings):
        raise InputError(
            f"So many draws of so many years and classes would pass the limit of {limits.STORED_VALUES:,} values. "
            "Ask for fewer."
        )
    space = problem.joint
    states = max(1, *(part.space.guess.size for part in space.parts))
    share = float(np.clip(POLICY.states_in_full / states, POLICY.least_share, 1))
    if settings.may_lengthen:
        settings = replace(settings, draws=min(settings.draws, round(share * Settings.draws)))
    run = WeightedRun(space, settings, clock, rng, problem.typical.held)
    if settings.may_tune_less:
        enough = max(round(share * Settings.tune), POLICY.tuning_a_dimension * run.sampler.positions.shape[1])
        run.settings = settings = replace(settings, tune=min(settings.tune, enough))
    run.warm_up()
    return until_sound(run, settings, clock, lambda chains: Posterior.of(problem, chains, settings, "auto", rng))
