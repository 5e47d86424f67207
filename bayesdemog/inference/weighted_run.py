"""Draws of the exact posterior: NUTS proposes from the Kalman approximation, and a particle filter weighs each draw.

This is the importance sampling of Vihola, Helske and Franks (2020). Where the weights fall short, a bridge moves the
proposal towards the truth in steps, and what was drawn on the way counts as warm-up.
"""

import time
from collections.abc import Callable

import numpy as np

from bayesdemog.compilation import kernels_are_cached
from bayesdemog.description.priors import Draws, count, joined, take
from bayesdemog.engines.gaussian.smoother import scores_of
from bayesdemog.engines.nuts.correction import Correction
from bayesdemog.engines.nuts.sampler import CLIMBS, Sampler
from bayesdemog.engines.particles.allotment import Allotment
from bayesdemog.engines.particles.likelihood import Likelihood
from bayesdemog.engines.state_space import Chains, StateSpace
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.inference import weights
from bayesdemog.inference.diagnostics import LEAST_ESS
from bayesdemog.inference.settings import Settings
from bayesdemog.progress import Clock, next_block, phase, say

METHOD = "NUTS on a Kalman approximation, corrected by importance weights from a particle filter"
_STATS = ("diverging", "reached_max_treedepth", "n_steps", "energy")
_TRIAL = 1000  # draws, after which the weights of a new proposal are first judged
_ENOUGH = 0.6  # the share of draws that should be effective
# A step of the bridge is taken if the part of the weights that it can remove leaves less than this share effective. The
# share falls with each step taken, and with the number of draws that would become warm-up.
_WORTHWHILE, _PATIENCE = 0.85, 0.85
_MOST_BRIDGE_STEPS, _MOST_SHORTENINGS = 6, 3
_STEPS_FOR_A_TAIL = 2  # before the filter steers less, and again after; a tail that outlasts them is left to more draws
_AFFORDABLE = 1.5  # times the particles: if a filter that steers less needs more, the steering was of use
_NOISE_DRAWS, _MOST_LESSONS = 150, 4000
_GRACE_SECONDS = 5.0


class WeightedRun:
    """Its `sample` has a row for each proposal: the first of every chain, then the second, and so on."""

    def __init__(
        self, space: StateSpace, settings: Settings, clock: Clock, rng: np.random.Generator, held: Draws
    ) -> None:
        self.space, self.settings, self.clock, self.rng = space, settings, clock, rng
        sampling, self._weighing = rng.spawn(2)
        self.sampler = Sampler(space.given_spanned_factors(), settings.chains, settings.cores, clock, sampling, held)
        self.likelihood = Likelihood(self.sampler.approximation.space, settings.cores)
        self.allotment = Allotment()
        self.sample: Draws = {}
        self.attempts: list[str] = []
        self._set_aside: Draws = {}  # the last sample that became warm-up
        self._lessons: list[Draws] = []  # all that the bridge has seen of the true likelihood
        self._shortenings, self._tried_steering_less = 0, False

    @property
    def size(self) -> int:
        """Proposals in each chain."""
        return count(self.sample) // self.settings.chains if self.sample else 0

    def warm_up(self) -> None:
        sampler = self.sampler
        if not kernels_are_cached():
            say("Compiling the kernels, which happens once after installing and takes a minute or two.")
        with self.clock.paused():
            sampler.compile()
            self.estimates_at(sampler.approximation.coordinates.start[None], np.random.default_rng(0))
        with phase("Searching for the mode", CLIMBS, self.clock) as advance:
            sampler.find_start(advance)
        with phase("Warming up", self.settings.tune, self.clock) as advance:
            last = sampler.warm_up(self.settings.tune, advance)
        self._allot_particles(last)
        if self.clock.has_run_out:
            self._keep_warm_up(last)

    def _keep_warm_up(self, drawn: Draws) -> None:
        """Weighs its latest draws, for a few seconds more."""
        grace, parts, chains = Clock(_GRACE_SECONDS), list[Draws](), self.settings.chains
        for end in range(count(drawn), 0, -chains):
            some = take(drawn, slice(end - chains, end))
            parts.insert(0, some | self.estimates(some, self.likelihood, self._weighing))
            if grace.has_run_out:
                break
        self.sample = joined(parts)

    def estimates(self, drawn: Draws, likelihood: Likelihood, rng: np.random.Generator) -> Draws:
        """The true `log_posterior` at each position, unnormalised, and its `log_weight` against the proposal's `lp`."""
        coordinates, positions = self.sampler.approximation.coordinates, drawn["position"]
        particles = self.allotment.at(positions)
        found = likelihood.at(coordinates.values(positions), drawn["mean"], particles, rng)
        log_posterior = np.fmax(found.pop("log_estimate") + coordinates.log_priors(positions), -np.inf)
        log_weight = log_posterior - np.where(np.isfinite(drawn["lp"]), drawn["lp"], np.inf)
        return found | {"log_posterior": log_posterior, "log_weight": log_weight, "particles": particles}

    def estimates_at(self, positions: Array, rng: np.random.Generator) -> Array:
        trajectories = self.sampler.approximation.trajectories(positions)
        drawn = {"position": positions, "mean": trajectories, "lp": np.zeros(len(positions))}
        return self.estimates(drawn, self.likelihood, rng)["log_posterior"]

    def _allot_particles(self, drawn: Draws) -> None:
        """From two runs of the filter at each of some draws. If they were drawn by weight, they show its outliers."""
        size, parts = min(_NOISE_DRAWS, count(drawn), self.settings.draws * self.settings.chains // 8), []
        chosen = np.linspace(0, count(drawn) - 1, size).astype(int)
        for rows in np.array_split(chosen, size // 10) if size >= 20 else ():
            if self.clock.has_run_out:
                return
            some = take(drawn, rows)
            first = some if "log_posterior" in some else self.estimates(some, self.likelihood, self.rng)
            second = self.estimates(some, self.likelihood, self.rng)
            parts.append(
                {"position": some["position"], "first": first["log_posterior"], "second": second["log_posterior"]}
            )
        if parts:
            pairs, free = joined(parts), len(self.sampler.approximation.space.free)
            self.allotment = self.allotment.refitted(pairs["position"][:, :free], pairs["first"], pairs["second"])

    def _draw(self, draws: int, advance: Callable[[int], object]) -> None:
        """In blocks, so that whatever has been proposed when time runs out has been weighed too."""
        parts, block, chains = [self.sample] if self.sample else [], 1, self.settings.chains
        while draws and not (parts and self.clock.has_run_out):
            start = time.monotonic()
            part = self.sampler.draw(min(block, draws), lambda _: None)
            parts.append(part | self.estimates(part, self.likelihood, self._weighing))
            advance(count(part) // chains)
            draws -= count(part) // chains
            block = next_block(count(part) // chains, time.monotonic() - start)
        self.sample = joined(parts)

    def extend(self, draws: int) -> None:
        """Until each chain has so many proposals that were drawn and weighed alike, or time runs out."""
        chains = self.settings.chains
        while self.size < draws and not (self.sample and self.clock.has_run_out):
            remedy = None
            with phase("Sampling and weighing", draws - self.size, self.clock) as advance:
                for stop in (min(-(-_TRIAL // chains), draws), draws):
                    if stop > self.size:
                        self._draw(stop - self.size, advance)
                        remedy = None if self.clock.has_run_out else self._remedy()
                    if remedy:
                        break
            if remedy and not self.clock.has_run_out:
                self._set_aside, self.sample = self.sample, {}
                remedy(self._set_aside)

    def _remedy(self) -> Callable[[Draws], None] | None:
        log_weights, steps = self.sample["log_weight"], len(self._lessons)
        if self.sample["diverging"].any() and self._shortenings < _MOST_SHORTENINGS:
            return self._shorten_steps
        size, free = len(log_weights), len(self.sampler.approximation.space.free)
        if size < LEAST_ESS or steps == _MOST_BRIDGE_STEPS:
            return None
        if not np.isfinite(log_weights).any():  # one step brings more particles; after that the data are impossible
            return None if steps else self._bridge
        # Each draw's share of the weight will fall as the chains reach their length.
        found = weights.judged(log_weights, LEAST_ESS * min(self.size / self.settings.draws, 1))
        if not found["passed"] and steps < _STEPS_FOR_A_TAIL and self.size <= self.settings.draws:
            return self._bridge
        outlasts_bridge = not found["passed"] and steps >= _STEPS_FOR_A_TAIL and self.size >= self.settings.draws
        if outlasts_bridge and not self._tried_steering_less:
            return self._steer_less
        if not found["passed"] and not self.likelihood.looks_far and steps < 2 * _STEPS_FOR_A_TAIL:
            return self._bridge  # the tail is no longer the filter's, so it can now be learned
        if not free or (found["passed"] and found["weights_ess"] >= _ENOUGH * size):
            return None
        # A correction removes only the part of the weights that the parameters predict. The rest is the filter's noise.
        positions = self.sample["position"][-_MOST_LESSONS:, :free]
        predicted = Correction.fitted(positions, log_weights[-_MOST_LESSONS:], self.rng).at(positions)
        worthwhile = _WORTHWHILE * _PATIENCE**steps * min(_TRIAL / size, 1) ** 0.2
        return self._bridge if weights.effective_size(predicted) < worthwhile * len(predicted) else None

    def _shorten_steps(self, sample: Draws) -> None:
        self.attempts.append(f"{sample['diverging'].sum()} of {count(sample)} draws diverged, so steps were halved")
        self._shortenings += 1
        self.sampler.steps /= 2

    def _steer_less(self, sample: Draws) -> None:
        """Where numbers may cycle, a filter that follows one trajectory finds the others seldom, with huge weights.

        The same draws are weighed again. Whether to is decided by the cost alone, and not by the weights that come out.
        """
        before, proposals = self.allotment, {name: sample[name] for name in ("position", "mean", "lp")}
        self._tried_steering_less, self.likelihood.looks_far = True, False
        self._allot_particles(proposals)
        if self.allotment.at(sample["position"]).mean() > _AFFORDABLE * sample["particles"].mean():
            self.allotment, self.likelihood.looks_far, self.sample = before, True, sample
            return
        self.attempts.append("The weights kept a heavy tail, so the draws were weighed by a filter that steers less")
        parts, block = [], 25 * self.settings.chains
        with phase("Weighing again", count(sample), self.clock) as advance:
            for start in range(0, count(sample), block):
                if self.clock.has_run_out:
                    self.sample = sample
                    return
                some = take(sample, slice(start, start + block))
                parts.append(some | self.estimates(some, self.likelihood, self._weighing))
                advance(count(some))
        self.sample = joined(parts)

    def _bridge(self, sample: Draws) -> None:
        """One step. The weights are tempered, so that a few draws cannot decide where the proposal goes next."""
        sampler, approximation = self.sampler, self.sampler.approximation
        found = weights.judged(sample["log_weight"], LEAST_ESS)
        self.attempts.append(
            f"{found['proposals']} draws were worth {found['weights_ess']:.0f} (Pareto k {found['pareto_k']:.2f}) with "
            f"{np.mean(sample['particles']):.0f} particles, so the proposal was corrected"
        )
        self._lessons.append({name: sample[name] for name in ("position", "log_posterior")})
        chosen = take(sample, weights.resampled(weights.tempered(sample["log_weight"], 0.3), 600, self.rng))
        # The unweighted draws too, since a reference that is fitted to few distinct ones runs wild beyond them.
        sampler.adapt(joined([chosen, take(sample, slice(None, None, max(count(sample) // _TRIAL, 1)))]))
        approximation.correction = Correction.none()
        approximation.correction = self._learned_correction()
        self._allot_particles(chosen)
        with phase("Warming up on a better proposal", self.settings.tune // 6, self.clock) as advance:
            sampler.draw(max(self.settings.tune // 6, 1), advance, tuning=True)

    def _learned_correction(self) -> Correction:
        """From the latest lessons, weighed against the proposal as it now stands."""
        approximation, lessons = self.sampler.approximation, take(joined(self._lessons), slice(-_MOST_LESSONS, None))
        positions, free, densities = lessons["position"], len(approximation.space.free), []
        for some in np.array_split(positions, len(positions) // 50):
            if self.clock.has_run_out:
                return Correction.none()
            densities.append(approximation.proposal_densities(some))
        with np.errstate(invalid="ignore"):
            gaps = lessons["log_posterior"] - np.concatenate(densities)
        if not (free and np.isfinite(gaps).any()):
            return Correction.none()
        return Correction.fitted(positions[gaps < np.inf, :free], gaps[gaps < np.inf], self.rng)

    def best_sample(self) -> Draws:
        """What is in hand, unless time ran out so soon after a change of proposal that the last one's is worth more."""
        if self.clock.has_run_out and self._set_aside and self.size < self.settings.draws:
            return max(self.sample, self._set_aside, key=lambda x: weights.effective_size(x["log_weight"]))
        return self.sample

    def chains(self) -> Chains:
        """Equally weighted draws."""
        sample, chains, approximation = self.best_sample(), self.settings.chains, self.sampler.approximation
        if not np.isfinite(sample["log_weight"]).any() and not self.clock.has_run_out:
            raise InputError(
                "No history of whole animals was found that gives these counts. Check exact counts, removals and the "
                "first year against the life cycle, or allow for counting error."
            )
        by_chain = weights.pareto_smoothed(sample["log_weight"])[0].reshape(-1, chains).T
        size = min(self.settings.draws, by_chain.shape[1])
        rows = [c + chains * weights.resampled(own, size, self.rng) for c, own in enumerate(by_chain)]
        kept = take(sample, np.concatenate(rows))
        given, states = self.space.spanned_factors, np.empty((chains * size, *self.space.guess.shape))
        effects = approximation.coordinates.values(kept["position"])[:, len(approximation.space.free) :]
        states[:, :, given] = effects.reshape(len(states), len(given), self.space.years).transpose(0, 2, 1)
        states[:, :, np.delete(np.arange(states.shape[2]), given)] = kept["states"]
        draws = approximation.coordinates.draws(kept["position"])
        figures = {"particles": float(sample["particles"].mean()), "bridge_steps": len(self._lessons)}
        return Chains(
            METHOD,
            chains,
            {parameter.name: draws[parameter.name] for parameter in self.space.parameters},
            states,
            {name: kept[name] for name in _STATS},
            whole_animals=bool(self.space.year),
            scores=scores_of(kept),
            weights=figures | weights.judged(sample["log_weight"], LEAST_ESS),
            problems=self._missed_modes(sample),
            stats_before_resampling={name: sample[name] for name in _STATS},
        )

    def _missed_modes(self, sample: Draws) -> tuple[str, ...]:
        """A problem, if a climb ended about as high as these draws reach, but where none of them went."""
        positions, approximation = sample["position"], self.sampler.approximation
        for _, place in self.sampler.modes if len(positions) >= LEAST_ESS else ():
            beyond = np.maximum(place - positions.max(axis=0), positions.min(axis=0) - place)
            beyond /= positions.std(axis=0) + 1e-12
            if beyond.max(initial=0) <= 1:
                continue
            there = self.estimates_at(place[None], self.rng)
            if there > np.quantile(sample["log_posterior"], 0.9, method="higher") - 3:
                name = approximation.space.free[int(beyond.argmax())].name
                value = approximation.coordinates.draws(place[None])[name][0]
                return (
                    f"The posterior has a second mode, near {name} = {value:.3g}, that the chains never reached. The "
                    "data allow two explanations, or contradict a prior: choose with a firmer prior, and report both "
                    "fits.",
                )
        return ()
