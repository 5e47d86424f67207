"""Draws of the exact posterior: NUTS proposes from the Kalman approximation, and a particle filter weighs each draw.

This is the importance sampling of Vihola, Helske and Franks (2020). Where the weights fall short, a bridge moves the
proposal towards the truth in steps, and what was drawn on the way counts as warm-up. So the filter need run only
once a draw.
"""

import time
from collections.abc import Callable

import numpy as np

from bayesdemog.description.priors import Draws, count, joined, take
from bayesdemog.engines.joint_space import JointSpace
from bayesdemog.engines.nuts.approximation import CLIMBS
from bayesdemog.engines.nuts.sampler import Sampler
from bayesdemog.engines.policy import POLICY
from bayesdemog.engines.state_space import Chains
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.inference import weights
from bayesdemog.inference.corrections import Corrector
from bayesdemog.inference.diagnostics import LEAST_ESS
from bayesdemog.inference.first_use import load_kernels
from bayesdemog.inference.obstacles import missed_modes, refuse_a_noisy_filter
from bayesdemog.inference.settings import Settings
from bayesdemog.inference.weighing import Weigher
from bayesdemog.progress import Clock, next_block, phase

METHOD = "NUTS on a Kalman approximation, corrected by importance weights from a particle filter"
_STATS = ("diverging", "reached_max_treedepth", "n_steps", "energy")
_FILTERS_A_BLOCK = 30  # each costs a little to call, so more of them get longer blocks of draws


def _telling(log_weights: Array, size: int) -> Array:
    """About so many rows, evenly spaced but for a twentieth: the heaviest, which thinning would lose."""
    even = np.linspace(0, len(log_weights) - 1, min(size, len(log_weights))).round().astype(int)
    return np.union1d(even, np.argsort(-log_weights)[: size // 20])


class WeightedRun:
    """Its `sample` has a row for each proposal: the first of every chain, then the second, and so on."""

    def __init__(
        self, space: JointSpace, settings: Settings, clock: Clock, rng: np.random.Generator, held: Draws
    ) -> None:
        self.space, self.settings, self.clock, self.rng = space, settings, clock, rng
        sampling, self._weighing = rng.spawn(2)
        self.sampler = Sampler(space, settings.chains, settings.cores, clock, sampling, held)
        self.weigher = Weigher(self.sampler, settings.cores)
        self.sample: Draws = {}
        self.attempts: list[str] = []
        self._set_aside: Draws = {}  # the last sample that became warm-up
        self._before: Array  # positions that were drawn on the way to this proposal, and are like its own
        self._training: list[Draws] = []  # all that the bridge has seen of the true likelihood
        self._discarded = 0  # draws, by its steps
        self._shortenings = 0

    @property
    def size(self) -> int:
        """Proposals in each chain."""
        return count(self.sample) // self.settings.chains if self.sample else 0

    @property
    def _corrector(self) -> Corrector:
        return Corrector(self.sampler.approximation, self.settings.cores, self.rng, self.clock)

    def warm_up(self) -> None:
        sampler = self.sampler
        with self.clock.paused():
            load_kernels(self.settings.cores)
        with phase("Searching for the mode", CLIMBS, self.clock) as advance:
            sampler.find_start(advance)
        if self.settings.may_lengthen and self.settings.may_give_up:
            refuse_a_noisy_filter(self.weigher, self.settings, self.rng)
        with phase("Warming up", self.settings.tune, self.clock) as advance:
            last = sampler.warm_up(self.settings.tune, advance)
        self._before = last["position"]
        self._allot_particles(last)
        if self._corrector.may_shift:
            self._learn_from_warm_up(last)
        if self.clock.has_run_out:
            self._keep_warm_up(last)

    def _learn_from_warm_up(self, drawn: Draws) -> None:
        """The errors of several sites add up, so a step of the bridge is likely, and need not wait for a sample."""
        self._allot_particles(drawn)  # again, now that each filter is as defensive as it needs to be
        parts, block = [], 25 * self.settings.chains
        with phase("Weighing the warm-up", count(drawn), self.clock) as advance:
            for start in range(0, count(drawn), block):
                if self.clock.has_run_out:
                    return
                parts.append(self._weighed(take(drawn, slice(start, start + block))))
                advance(count(parts[-1]))
        weighed = joined(parts)
        if self._is_worth_a_step(weighed):
            self._bridge(weighed)

    def _keep_warm_up(self, drawn: Draws) -> None:
        """Weighs its latest draws, for a few seconds more."""
        grace, parts, chains = Clock(POLICY.grace_seconds), list[Draws](), self.settings.chains
        for end in range(count(drawn), 0, -chains):
            parts.insert(0, self._weighed(take(drawn, slice(end - chains, end))))
            if grace.has_run_out:
                break
        self.sample = joined(parts)

    def _allot_particles(self, drawn: Draws) -> None:
        size = min(POLICY.noise_draws, count(drawn), self.settings.draws * self.settings.chains // 8)
        self.weigher.allot_particles(drawn, size, self.rng, self.clock)

    def _weighed(self, drawn: Draws) -> Draws:
        return drawn | self.weigher.estimates(drawn, self._weighing)

    def _draw(self, draws: int, advance: Callable[[int], object]) -> None:
        """In blocks, so that whatever has been proposed when time runs out has been weighed too."""
        parts, block, chains = [dict(self.sample)] if self.sample else [], 1, self.settings.chains
        self.sample = {}
        self.sampler.fit_mixture(np.concatenate([self._before, *(part["position"] for part in parts)]))
        patience = max(len(self.weigher.likelihoods) / _FILTERS_A_BLOCK, 1)
        while draws and not (parts and self.clock.has_run_out):
            start = time.monotonic()
            part = self.sampler.draw(min(block, draws), lambda _: None)
            parts.append(self._weighed(part))
            advance(count(part) // chains)
            draws -= count(part) // chains
            block = next_block(count(part) // chains, (time.monotonic() - start) / patience)
        # A name at a time, so that only one array is held twice.
        self.sample = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}

    def extend(self, draws: int) -> None:
        """Until each chain has so many proposals that were drawn and weighed alike, or time runs out."""
        chains = self.settings.chains
        while self.size < draws and not (self.sample and self.clock.has_run_out):
            remedy = None
            with phase("Sampling and weighing", draws - self.size, self.clock) as advance:
                for stop in (min(-(-POLICY.trial // chains), draws), draws):
                    if stop > self.size:
                        self._draw(stop - self.size, advance)
                        remedy = None if self.clock.has_run_out else self._remedy()
                    if remedy:
                        break
            if remedy and not self.clock.has_run_out:
                self._set_aside, self.sample = self.sample, {}
                remedy(self._set_aside)

    def _remedy(self) -> Callable[[Draws], None] | None:
        """What to change before drawing afresh, if anything."""
        if self.sample["diverging"].any() and self._shortenings < POLICY.most_halvings:
            return self._shorten_steps
        return self._bridge if self._is_worth_a_step(self.sample) else None

    def _is_worth_a_step(self, sample: Draws) -> bool:
        size, steps = count(sample), len(self._training)
        if size < LEAST_ESS or steps == POLICY.most_bridge_steps:
            return False
        # Each draw's share of the weight will fall as the chains reach their length.
        least = LEAST_ESS * min(size / (self.settings.draws * self.settings.chains), 1)
        found = weights.judged(sample["log_weight"], least)
        if not found["weights_ess"]:  # one step brings more particles; after that the data are impossible
            return not steps
        # A tail that outlasts a step is left until as many draws as all before can show more of it.
        has_a_tail = not found["passed"] or found["weights_ess"] < least
        if has_a_tail and size >= self._discarded:
            return True
        # No one site shows what their shifts gain together, so those are taken on trust while few draws are lost.
        is_early = steps < POLICY.steps_on_trust and size < POLICY.trial + self.settings.chains
        if is_early and self._corrector.may_shift and found["weights_ess"] < POLICY.enough * size:
            return True
        # More must be gained for each step already taken, and the more draws would become warm-up.
        worthwhile = POLICY.worthwhile ** (1 + steps) * min(POLICY.trial / size, 1) ** 0.2
        if not self.space.free or (found["passed"] and found["weights_ess"] >= min(POLICY.enough, worthwhile) * size):
            return False
        latest = take(sample, slice(-POLICY.most_training_draws, None))
        predicted = self._corrector.predicted_weights(latest)
        return weights.effective_size(predicted) < worthwhile * len(predicted)

    def _shorten_steps(self, sample: Draws) -> None:
        self.attempts.append(f"{sample['diverging'].sum()} of {count(sample)} draws diverged, so steps were halved")
        self._shortenings += 1
        self.sampler.steps /= 2

    def _beyond(self, sample: Draws) -> Draws:
        """These draws stretched, and resampled by weight. Their own cannot show a region that the proposal misses."""
        some = take(sample, np.linspace(0, count(sample) - 1, POLICY.trial).astype(int))
        positions, centre = some["position"], sample["position"].mean(axis=0)
        stretched = centre + (positions - centre) * (1 + POLICY.stretch / np.sqrt(max(len(centre), 1)))
        # A stretched draw has the density of its origin, but for a constant.
        found = self._weighed(self.sampler.approximation.recorded_at(stretched)._asdict() | {"lp": some["lp"]})
        return take(found, weights.resampled(weights.tempered(found["log_weight"], 0.1), 400, self.rng))

    def _bridge(self, sample: Draws) -> None:
        """One step. The weights are tempered, so that a few draws cannot decide where the proposal goes next."""
        sampler, found = self.sampler, weights.judged(sample["log_weight"], LEAST_ESS)
        self.attempts.append(
            f"{found['proposals']} draws were worth {found['weights_ess']:.0f} (Pareto k {found['pareto_k']:.2f}) with "
            f"{np.mean(sample['particles']):.0f} particles, so the proposal was corrected"
        )
        self._discarded += count(sample)
        chosen = take(sample, weights.resampled(weights.tempered(sample["log_weight"], 0.3), 600, self.rng))
        seen = [take(sample, _telling(sample["log_weight"], POLICY.most_training_draws // 2))]
        if not self._corrector.may_shift:  # among the parameters of many sites, a stretch would reach nothing new
            seen.append(self._beyond(sample))
        self._training.append(joined([{name: x[name] for name in ("position", "log_estimate")} for x in seen]))
        # The unweighted draws too, since a reference that is fitted to few distinct ones runs wild beyond them.
        guides = joined([take(sample, slice(None, None, max(count(sample) // POLICY.trial, 1))), chosen])
        sampler.adapt(guides)
        self._corrector.correct(take(joined(self._training), slice(-POLICY.most_training_draws, None)))
        self._allot_particles(chosen)
        with phase("Warming up on a better proposal", self.settings.tune // 6, self.clock) as advance:
            tuned = sampler.draw(max(self.settings.tune // 6, 1), advance, tuning=True)
        self._before = np.concatenate([guides["position"], tuned["position"]])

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
        kept = {name: x[np.concatenate(rows)] for name, x in sample.items() if name != "mean"}
        figures = {"particles": float(sample["particles"].mean()), "bridge_steps": len(self._training)}
        figures["independence_moves"] = self.sampler.independence_moves
        return Chains(
            METHOD,
            chains,
            self._draws(kept["position"]),
            approximation.states(kept["position"], kept.pop("states")),
            {name: kept[name] for name in (*_STATS, "marginal_log_likelihood")},
            whole_animals=any(part.space.year for part in approximation.parts),
            weights=figures | weights.judged(sample["log_weight"], LEAST_ESS),
            problems=missed_modes(self.weigher, sample, self.rng),
            stats_before_resampling={name: sample[name] for name in _STATS},
        )

    def _draws(self, positions: Array) -> Draws:
        """In the model's own order, which held quantities leave."""
        draws = self.sampler.approximation.draws(positions)
        return {parameter.name: draws[parameter.name] for parameter in self.space.parameters} | draws
