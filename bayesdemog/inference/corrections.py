"""Bringing each part of a proposal nearer the true likelihood, from draws at which the filter has estimated that."""

from dataclasses import dataclass

import numpy as np

from bayesdemog.description.priors import Draws
from bayesdemog.engines.nuts.approximation import Proposal
from bayesdemog.engines.nuts.correction import BOUND, Correction, floored
from bayesdemog.engines.nuts.shift import Shift
from bayesdemog.expression import Array
from bayesdemog.machine import in_threads
from bayesdemog.progress import Clock

_BLOCK = 100  # draws, between looks at the clock


@dataclass(frozen=True)
class Corrector:
    proposal: Proposal
    cores: int
    rng: np.random.Generator
    clock: Clock

    def _log_weights(self, draws: Draws, densities: Array) -> Array:
        """By draw and part, against those."""
        each = zip(self.proposal.parts, self.proposal.positions_of_parts(draws["position"]), strict=True)
        priors = np.column_stack([part.coordinates.log_priors(own) for part, own in each])
        with np.errstate(invalid="ignore"):
            return draws["log_estimate"] + priors - densities

    def _uncorrected(self, draws: Draws) -> Array:
        """The log weights against the parts as they now stand, but for their corrections. NaN once time has run out."""
        positions, densities = draws["position"], np.full(draws["log_estimate"].shape, np.nan)

        def work(_: int, block: int) -> None:
            if not self.clock.has_run_out:
                rows = slice(block * _BLOCK, (block + 1) * _BLOCK)
                densities[rows] = self.proposal.recorded_at(positions[rows]).uncorrected

        in_threads(self.cores, work, -(-len(positions) // _BLOCK))
        return self._log_weights(draws, densities)

    def _corrections(self, positions: Array, log_weights: Array) -> list[Correction]:
        """Each part's own, which predicts its column."""
        inputs, sources = self.proposal.inputs_of_corrections(positions), self.rng.spawn(log_weights.shape[1])

        def work(_: int, k: int) -> Correction:
            own, column = inputs[k], log_weights[:, k]
            if self.clock.has_run_out or not (own.shape[1] and np.isfinite(column).any()):
                return Correction.none()
            return Correction.fitted(own[column < np.inf], column[column < np.inf], sources[k])

        return in_threads(self.cores, work, len(inputs))

    def _shifts(self, positions: Array, log_weights: Array) -> list[Shift]:
        parts, each = self.proposal.parts, self.proposal.positions_of_parts(positions)

        def work(_: int, k: int) -> Shift:
            if self.clock.has_run_out:
                return Shift.none()
            densities, gradients = parts[k].densities(each[k], 1, True)
            if not (rows := np.isfinite(densities + log_weights[:, k])).any():
                return Shift.none()
            bounds = np.reshape([x.prior.bounds for x in parts[k].space.free if x.prior], (-1, 2))
            return Shift.fitted(each[k][rows], gradients[rows], floored(log_weights[rows, k]), bounds)

        return in_threads(self.cores, work, len(parts))

    def _shift(self, training: Draws, before: Array) -> Array:
        """Each part that gains by it. Returns the log weights that are left."""
        parts = self.proposal.parts
        for part, shift in zip(parts, self._shifts(training["position"], before), strict=True):
            part.shift = shift
        left = self._uncorrected(training)
        for k, part in enumerate(parts):
            if not _spread(left[:, k]) < _spread(before[:, k]):
                part.shift, left[:, k] = Shift.none(), before[:, k]
        return left

    def predicted_weights(self, sample: Draws) -> Array:
        """The part of the log weights that a correction could remove. The rest is the filter's noise."""
        positions, parts = sample["position"], self.proposal.parts
        own, left = self.proposal.positions_of_parts(positions), self._log_weights(sample, sample["uncorrected"])
        left -= np.column_stack([part.correction.at(x) for part, x in zip(parts, own, strict=True)])
        return np.sum([found.at(x) for found, x in zip(self._corrections(positions, left), own, strict=True)], axis=0)

    def correct(self, training: Draws) -> None:
        """Gives each part a shift, and then a correction for what that leaves."""
        positions, parts = training["position"], self.proposal.parts
        for part in parts:
            part.shift, part.correction = Shift.none(), Correction.none()
        left = self._uncorrected(training)
        # A shift is fitted to first order. So it suits the small errors of many parts, and no posterior that lies far
        # from these draws. A part that is alone has no errors to add up, and a posterior too wide for a linear shift.
        if len(parts) > 1 and _spread(left.sum(axis=1)) < BOUND:
            left = self._shift(training, left)
        for part, correction in zip(parts, self._corrections(positions, left), strict=True):
            part.correction = correction


def _spread(log_weights: Array) -> float:
    finite = log_weights[np.isfinite(log_weights)]
    return float(floored(finite).std()) if len(finite) else np.inf
