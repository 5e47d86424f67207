"""Which methods to try, in what order, and why."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdemog.engines.marginal import LIMITS, SKEWNESS
from bayesdemog.inference.counted_problem import SMOOTH_ANIMALS
from bayesdemog.inference.problem import Problem

MARGINAL, WHOLE, CONTINUOUS = "marginal", "whole animals", "continuous states"
# Past this skewness the linearisation may be off by 0.2 sd, so whole animals are tried first if they mix quickly.
ROUGH = 0.015
_QUICK_ANIMALS = 60  # so few mix quickly enough to be preferred at a third of that skewness
_CURVED = 0.15  # curvature summed over the years, past which the linearisation may be off by 0.1 sd
_CHEAP_STATES = 8  # with more, continuous states cost so much more that thrice that curvature is allowed
_LOOSE = 0.3  # of the draws, lost in reweighting the short run
_SHY_PILOT = 2  # a short run of continuous states seldom reaches nearly exact counts, and so doubles their least error


@dataclass(frozen=True)
class Plan:
    methods: list[str]
    reason: str  # for the first
    hurried: bool = False  # whether the first is whole animals, to be left until last if they mix slowly


def pilot_method(problem: Problem, engine: str) -> str | None:
    """The method whose short run informs the plan."""
    if engine == "marginal":
        return MARGINAL
    if problem.space.ridge and engine == "auto" and not (problem.marginal_refusal or problem.space.spanned_states):
        return MARGINAL  # with such vague rates, even a few whole animals may not mix
    if problem.latent_reason or (engine == "latent" and not problem.whole_animals):
        return None
    return CONTINUOUS if problem.space.spanned_states and not problem.has_exact_counts else MARGINAL


def plan(problem: Problem, engine: str, pilot: Any) -> Plan:
    foreseen = (
        pilot.foreseen if pilot else dict.fromkeys(LIMITS, 0.0) | {SKEWNESS: np.inf if problem.whole_animals else 0}
    )
    size, skewness = float(np.exp(problem.log_size.median())) if problem.has_numbers else np.inf, foreseen[SKEWNESS]
    whole, spanned = [WHOLE] * problem.whole_animals, bool(problem.space.spanned_states)
    # Continuous states share the filter's lognormal step, so they would only hide its skewness.
    continuous = [CONTINUOUS] * (skewness <= LIMITS[SKEWNESS] and problem.allows_continuous_states)
    rough = skewness > (ROUGH / 3 if size <= _QUICK_ANIMALS else ROUGH)
    curved = foreseen["curvature"] * len(problem.years) > _CURVED * (
        1 if problem.space.guess.shape[1] <= _CHEAP_STATES else 3
    )
    marginal = [MARGINAL] * (not problem.marginal_refusal)
    if engine == "marginal":
        return Plan([MARGINAL], "it was asked for")
    if engine == "latent":
        prefer_whole = rough or problem.latent_reason or size <= SMOOTH_ANIMALS
        return Plan(
            ([*whole, *continuous] if prefer_whole else [*continuous, *whole]) or [CONTINUOUS], "it was asked for"
        )
    if problem.latent_reason and not (pilot and skewness < ROUGH):
        return Plan([*(whole or [CONTINUOUS]), *marginal], problem.latent_reason)
    smooth, reason = [MARGINAL, *continuous], "the counts are large enough to linearise"
    if not problem.has_numbers:
        reason = "no numbers of animals are hidden"
    if continuous and spanned:
        smooth, reason = continuous, "marked animals tie the years together"
    elif continuous and (curved or foreseen["weight_loss"] > _LOOSE):
        smooth, reason = [*continuous, MARGINAL], "the hidden numbers are too uncertain to linearise well"
    close = (
        whole
        and size <= SMOOTH_ANIMALS
        and (rough or spanned)
        and problem.resolves_single_animals(pilot.foreseen_draws, _SHY_PILOT if spanned else 1)
    )
    if close:
        return Plan([WHOLE, *(smooth if spanned else marginal)], "the counts may be right to within one animal")
    if whole and (rough or problem.latent_reason):
        reason = problem.latent_reason or f"some counts are too small to linearise well (graininess {skewness:.2g})"
        hurried = skewness < 0.8 * LIMITS[SKEWNESS]
        return Plan([WHOLE, *smooth, *[WHOLE] * hurried], reason, hurried)
    return Plan([*smooth, *whole], reason)
