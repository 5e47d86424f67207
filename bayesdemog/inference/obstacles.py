"""What no length of run would mend: a filter that is too noisy, and a mode that the chains never reach."""

import time

import numpy as np

from bayesdemog.description.priors import Draws
from bayesdemog.engines.particles.allotment import OTHER_WORK, best_numbers
from bayesdemog.engines.policy import POLICY
from bayesdemog.errors import InputError
from bayesdemog.inference.diagnostics import LEAST_ESS
from bayesdemog.inference.settings import Settings
from bayesdemog.inference.weighing import Weigher

_RUNS, _PARTICLES = 32, 64  # of the filter at the mode: its variance is then known to a quarter
_GRADIENTS = 8  # in the shortest trajectories that NUTS commonly takes


def refuse_a_noisy_filter(weigher: Weigher, settings: Settings, rng: np.random.Generator) -> None:
    """If its noise would cost a third of the draws, and even a hopeful estimate of the time passes the limit."""
    sampler, start = weigher.sampler, time.perf_counter()
    positions = np.repeat(sampler.positions[:1], _RUNS, axis=0)
    estimates = weigher.estimates_at(positions, rng, _PARTICLES)["log_estimate"]
    if not np.isfinite(estimates).all():
        return  # the bridge brings more particles
    noise, filtered = _PARTICLES * estimates.var(axis=0, ddof=1), time.perf_counter()
    particles = best_numbers(noise[None])[0] + 1
    if (cost := np.exp(np.sum(noise / particles))) < 1.5:
        return
    sampler.approximation.densities(positions, settings.cores, True)
    moving = _GRADIENTS * (time.perf_counter() - filtered) / _RUNS
    weighing = (filtered - start) / _RUNS * (OTHER_WORK + particles.mean()) / (OTHER_WORK + _PARTICLES)
    # Such weights take a step of the bridge, and R-hat passes from about twice the least effective sample size.
    seconds = settings.tune * settings.chains * moving + (POLICY.trial + 2 * LEAST_ESS * cost) * (moving + weighing)
    if seconds > settings.time_limit:
        raise InputError(
            f"This fit would take at least {seconds / 60:.0f} minutes, and the time limit is "
            f"{settings.time_limit / 60:.0f}. The particle filter, which makes a fit exact, is noisy on these data, as "
            "when many classes or sites hold a few animals each. Merge such classes, as in one class for all old "
            f"ages, or allow {2 * round(seconds, -2):.0f} s with time_limit (--time-limit)."
        )


def missed_modes(weigher: Weigher, sample: Draws, rng: np.random.Generator) -> tuple[str, ...]:
    """A problem, if a climb ended about as high as these draws reach, but where none of them went."""
    positions, proposal = sample["position"], weigher.proposal
    for place in weigher.sampler.modes if len(positions) >= LEAST_ESS else ():
        beyond = np.maximum(place - positions.max(axis=0), positions.min(axis=0) - place)
        beyond /= positions.std(axis=0) + 1e-12
        if beyond.max(initial=0) <= 1:
            continue
        # With many parameters a peak is far above its draws, so the height at their mean counts too.
        there, middle = weigher.estimates_at(np.array([place, positions.mean(axis=0)]), rng)["log_posterior"]
        if there > max(np.quantile(sample["log_posterior"], 0.9, method="higher"), middle) - 3:
            name = proposal.space.free[int(beyond.argmax())].name
            value = proposal.coordinates.draws(place[None])[name][0]
            return (
                f"The posterior has a second mode, near {name} = {value:.3g}, that the chains never reached. The data "
                "allow two explanations, or contradict a prior: choose with a firmer prior, and report both fits.",
            )
    return ()
