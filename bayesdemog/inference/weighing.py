"""Importance weights for the draws of a `Sampler`, from a particle filter for each part of the model."""

from collections.abc import Sequence

import numpy as np

from bayesdemog.compiler.random import new_streams
from bayesdemog.description.priors import Draws, count, joined, take
from bayesdemog.engines.nuts.approximation import Proposal
from bayesdemog.engines.nuts.sampler import Sampler
from bayesdemog.engines.particles.allotment import Allotment, best_numbers, on_ladder
from bayesdemog.engines.particles.likelihood import Likelihood
from bayesdemog.expression import Array
from bayesdemog.machine import in_threads
from bayesdemog.progress import Clock


class Weigher:
    def __init__(self, sampler: Sampler, cores: int) -> None:
        self.sampler, self.cores = sampler, cores
        parts = self.proposal.parts
        self.likelihoods = [Likelihood(part.space, cores if len(parts) == 1 else 1) for part in parts]
        # A filter that is thought noisy is made defensive, which makes it noisy. Among many, that would add up.
        self.allotments = [Allotment() if len(parts) == 1 else Allotment(np.log(0.01))] * len(parts)
        self._may_stray = np.array([not part.space.is_linear_and_normal for part in parts])

    @property
    def proposal(self) -> Proposal:
        return self.sampler.approximation

    def _noise(self, own: Sequence[Array]) -> Array:
        return np.column_stack([allotment.noise(x) for allotment, x in zip(self.allotments, own, strict=True)])

    def _of_part(self, k: int, likelihood: Likelihood, own: Array, *arguments: Array) -> Draws:
        return likelihood.with_streams(self.proposal.parts[k].coordinates.values(own), *arguments)

    def estimates(self, drawn: Draws, rng: np.random.Generator, number: int | None = None) -> Draws:
        """The true `log_posterior` at each position, unnormalised, and its `log_weight` against the proposal's `lp`.

        `particles` and `log_estimate` end in an axis of parts; `states` has them side by side. A `number` of particles
        takes the place of the allotted ones.
        """
        proposal, positions, parts = self.proposal, drawn["position"], len(self.likelihoods)
        own, starts = proposal.positions_of_parts(positions), proposal.split(drawn["mean"].astype(float))
        noise, streams = self._noise(own), new_streams(rng, len(positions) * parts).reshape(-1, parts, 1)
        particles = on_ladder(best_numbers(noise)) if number is None else np.full(noise.shape, number)
        needed = particles if parts == 1 else best_numbers(noise.reshape(-1, 1)).reshape(noise.shape)
        needed = needed * self._may_stray  # an exact steering needs no defensive particles

        def work(_: int, k: int) -> Draws:
            arguments = starts[k], particles[:, k], needed[:, k], streams[:, k].copy()
            return self._of_part(k, self.likelihoods[k], own[k], *arguments)

        each = in_threads(self.cores, work, parts)
        found = {
            "log_estimate": np.stack([x["log_estimate"] for x in each], axis=-1),
            "states": np.concatenate([x["states"] for x in each], axis=2),
            "marginal_log_likelihood": np.sum([x["log_likelihood"] for x in each], axis=0),
            "particles": particles,
        }
        if parts > 1:  # it is most of the memory, and needs no more digits
            found["mean"] = drawn["mean"].astype(np.float32)
        log_posterior = np.fmax(found["log_estimate"].sum(axis=1) + proposal.coordinates.log_priors(positions), -np.inf)
        log_weight = log_posterior - np.where(np.isfinite(drawn["lp"]), drawn["lp"], np.inf)
        return found | {"log_posterior": log_posterior, "log_weight": log_weight}

    def estimates_at(self, positions: Array, rng: np.random.Generator, number: int | None = None) -> Draws:
        drawn = {"position": positions, "mean": self.proposal.trajectories(positions), "lp": np.zeros(len(positions))}
        return self.estimates(drawn, rng, number)

    def log_weights_seeing(self, sample: Draws, k: int, seen: Array, rng: np.random.Generator) -> Array:
        """Those that the same draws would have, with these cells of that part observed."""
        positions, particles = sample["position"], sample["particles"][:, k]
        likelihood = Likelihood(self.likelihoods[k].space.seeing(seen), self.cores)
        own, start = (
            self.proposal.positions_of_parts(positions)[k],
            self.proposal.split(sample["mean"])[k].astype(float),
        )
        found = self._of_part(k, likelihood, own, start, particles, particles, new_streams(rng, len(positions)))
        others = np.delete(sample["log_estimate"], k, axis=1).sum(axis=1) + self.proposal.coordinates.log_priors(
            positions
        )
        lp = np.where(np.isfinite(sample["lp"]), sample["lp"], np.inf)
        return np.fmax(found["log_estimate"] + others - lp, -np.inf)

    def allot_particles(self, drawn: Draws, size: int, rng: np.random.Generator, clock: Clock) -> None:
        """From two runs of the filter at so many of the draws. If they were drawn by weight, they show its outliers."""
        chosen, pairs = np.linspace(0, count(drawn) - 1, size).astype(int), []
        block = 10 if len(self.likelihoods) == 1 else 50  # between looks at the clock; each filter is a call
        for rows in np.array_split(chosen, max(size // block, 1)) if size >= 20 else ():
            if clock.has_run_out:
                return
            some = take(drawn, rows)
            first = some if "log_estimate" in some else self.estimates(some, rng)
            second = self.estimates(some, rng)
            pairs.append({"position": some["position"], "first": first["log_estimate"], **second})
        if pairs:
            runs = joined(pairs)
            self.allotments = [
                Allotment.fitted(own, *(runs[name][:, k] for name in ("first", "log_estimate", "particles")))
                for k, own in enumerate(self._parameters_of_parts(runs["position"]))
            ]

    def _parameters_of_parts(self, positions: Array) -> list[Array]:
        each = zip(self.proposal.parts, self.proposal.positions_of_parts(positions), strict=True)
        return [own[:, : len(part.space.free)] for part, own in each]
