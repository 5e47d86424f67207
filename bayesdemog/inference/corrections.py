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

    @property
    def may_shift(self) -> bool:
        """A part that is alone has no errors to add up, and a posterior too wide for a linear shift."""
        return len(self.proposal.parts) > 1

    def _exact(self, draws: Draws) -> tuple[list[Array], Array]:
        """Each part's positions, and by draw and part the filter's estimate of what its density should be."""
        own = self.proposal.positions_of_parts(draws["position"])
        priors = [part.coordinates.log_priors(x) for part, x in zip(self.proposal.parts, own, strict=True)]
        return own, draws["log_estimate"] + np.column_stack(priors)

    def _uncorrected(self, positions: Array) -> Array:
        """The densities of the parts as they now stand, but for their corrections. NaN once time has run out."""
        densities = np.full((len(positions), len(self.proposal.parts)), np.nan)

        def work(_: int, block: int) -> None:
            if not self.clock.has_run_out:
                rows = slice(block * _BLOCK, (block + 1) * _BLOCK)
                densities[rows] = self.proposal.recorded_at(positions[rows]).uncorrected

        in_threads(self.cores, work, -(-len(positions) // _BLOCK))
        return densities

    def _fitted(self, inputs: Array, log_weights: Array, rng: np.random.Generator) -> Correction:
        if self.clock.has_run_out or not (inputs.shape[1] and np.isfinite(log_weights).any()):
            return Correction.none()
        return Correction.fitted(inputs[log_weights < np.inf], log_weights[log_weights < np.inf], rng)

    def _corrections(self, own: list[Array], log_weights: Array) -> list[Correction]:
        """Each part's own, which predicts its column."""
        inputs, sources = [x[:, : self.proposal.corrected_numbers] for x in own], self.rng.spawn(len(own))
        return in_threads(self.cores, lambda _, k: self._fitted(inputs[k], log_weights[:, k], sources[k]), len(own))

    def _shifts(self, own: list[Array], log_weights: Array) -> list[Shift]:
        parts = self.proposal.parts

        def work(_: int, k: int) -> Shift:
            if self.clock.has_run_out:
                return Shift.none()
            densities, gradients = parts[k].densities(own[k], 1, True)
            if not (rows := np.isfinite(densities + log_weights[:, k])).any():
                return Shift.none()
            bounds = np.reshape([x.prior.bounds for x in parts[k].space.free if x.prior], (-1, 2))
            return Shift.fitted(own[k][rows], gradients[rows], floored(log_weights[rows, k]), bounds)

        return in_threads(self.cores, work, len(parts))

    def predicted_weights(self, sample: Draws) -> Array:
        """The part of the log weights that a correction could remove. The rest is the filter's noise."""
        own, exact = self._exact(sample)
        present = _at([part.correction for part in self.proposal.parts], own)
        return _at(self._corrections(own, _less(exact, sample["uncorrected"] + present)), own).sum(axis=1)

    def correct(self, training: Draws) -> None:
        """Gives each part a shift, if it gains by one, and then a correction for what that leaves."""
        (own, exact), positions, parts = self._exact(training), training["position"], self.proposal.parts
        for part in parts:
            part.shift, part.correction = Shift.none(), Correction.none()
        left = _less(exact, self._uncorrected(positions))
        # A shift is fitted to first order, so it suits no posterior that lies far from these draws.
        if self.may_shift and _spread(left.sum(axis=1)) < BOUND:
            for part, shift in zip(parts, self._shifts(own, left), strict=True):
                part.shift = shift
            for k, shifted in enumerate(_less(exact, self._uncorrected(positions)).T):
                if _spread(shifted) < _spread(left[:, k]):
                    left[:, k] = shifted
                else:
                    parts[k].shift = Shift.none()
        for part, correction in zip(parts, self._corrections(own, left), strict=True):
            part.correction = correction
        if self.may_shift:
            # What is too faint to be found at one site shows in their sum. It goes with the parameters that they
            # share, which the first has too.
            left = (left - _at([part.correction for part in parts], own)).sum(axis=1)
            common = self._fitted(own[0][:, : len(parts[0].space.free)], left, self.rng)
            parts[0].correction = parts[0].correction.joined(common)


def _at(corrections: list[Correction], own: list[Array]) -> Array:
    return np.column_stack([correction.at(x) for correction, x in zip(corrections, own, strict=True)])


def _less(exact: Array, approximate: Array) -> Array:
    with np.errstate(invalid="ignore"):  # where both are impossible
        return exact - approximate


def _spread(log_weights: Array) -> float:
    finite = log_weights[np.isfinite(log_weights)]
    return float(floored(finite).std()) if len(finite) else np.inf
