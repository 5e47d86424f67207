"""Fits that never saw some of the data, and exact scores of what they left out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from bayesdemog.engines.joint_space import JointSpace
from bayesdemog.engines.state_space import Chains
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.inference import weights
from bayesdemog.inference.diagnostics import Diagnostics, diagnose, mixing
from bayesdemog.inference.pipeline import until_sound
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.settings import Settings, checked_time_limit
from bayesdemog.inference.weighted_run import WeightedRun
from bayesdemog.problem.problem import Problem
from bayesdemog.progress import Clock, showing

_SETTINGS = Settings(draws=500, tune=200)
_LEAST_SCORING_ESS = 25  # which leaves a score a Monte Carlo error of 0.2


def log_mean(log_values: Array) -> float:
    known = log_values[~np.isnan(log_values)]
    return float(logsumexp(known) - np.log(len(known))) if len(known) else np.nan


def refit_clock(posterior: Posterior, time_limit: float | None) -> Clock:
    """For all the refits of one call. By default they share a limit as long as the fit's own."""
    return Clock(checked_time_limit(time_limit, posterior.settings.time_limit))


def out_of_time(clock: Clock) -> str:
    return (
        f"The time limit of {clock.seconds:g} s ran out before this refit. Allow more with time_limit (--time-limit)."
    )


@dataclass
class _Diagnosed:
    chains: Chains
    diagnostics: Diagnostics

    @classmethod
    def of(cls, space: JointSpace, chains: Chains) -> "_Diagnosed":
        watched = {p.name: chains.draws[p.name] for p in space.free}
        watched |= {"the last state": chains.states[:, -1].clip(-30).sum(axis=1)}
        return cls(chains, diagnose(chains, mixing(watched, chains.chains, chains.weights), "auto"))


class Refit:
    """Of a problem, perhaps with only some cells of some parts `seen`. It is diagnosed too."""

    def __init__(
        self, problem: Problem, rng: np.random.Generator, cores: int, clock: Clock, seen: Mapping[int, Array] = {}
    ) -> None:
        self.problem, self.rng, space = problem, rng, problem.joint.seeing(seen)
        settings = replace(_SETTINGS, cores=cores)
        with showing(False):
            self.run = WeightedRun(space, settings, clock, rng, problem.typical.held)
            self.run.warm_up()
            result = until_sound(self.run, settings, clock, lambda chains: _Diagnosed.of(space, chains))
        self.chains, self.problems = result.chains, result.diagnostics.problems

    def score(self, year: int, term: int | None = None, part: int = 0) -> tuple[float, str]:
        """ln p(that year's main table, or one other cell | the cells that were seen), and what casts doubt on it.

        That is the ratio of the mean weights of the same draws, with those cells and without them.
        """
        full, weigher, sample = self.problem.joint.parts[part].space, self.run.weigher, self.run.best_sample()
        seen, cells = (
            weigher.likelihoods[part].space.seen.copy(),
            slice(full.side_terms, None) if term is None else term,
        )
        seen[year, cells] = full.seen[year, cells]
        log_weights, problems = weigher.log_weights_seeing(sample, part, seen, self.rng), list(self.problems)
        if not np.isfinite(log_weights).any():
            raise InputError(
                f"The data of {self.problem.years[year]} are so unlikely under this model that they never came up in "
                "a refit without them. They cannot be scored; check them."
            )
        if (effective := weights.effective_size(log_weights)) < _LEAST_SCORING_ESS:
            problems.append(f"The other data predict these so badly that the score rests on {effective:.0f} draws.")
        return log_mean(log_weights) - log_mean(sample["log_weight"]), " ".join(problems)
