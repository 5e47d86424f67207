"""The density that NUTS samples: the prior, the Kalman filter's likelihood, and a learned correction to it."""

from typing import NamedTuple

import numpy as np

from bayesdemog.engines.compiler.kernels import inner, kernel
from bayesdemog.engines.gaussian import kalman
from bayesdemog.engines.gaussian.linearised import Reference, System, Z, linearise_at, pull_back
from bayesdemog.engines.nuts.correction import BOUND, Correction
from bayesdemog.expression import Array


class Target(NamedTuple):
    system: System
    reference: Reference
    correction: Correction


@inner
def corrected(correction: Correction, position: Array, slopes: Array) -> float:
    """`Correction.at`. Its gradient is added to `slopes`."""
    weights, biases, heights = correction
    hidden, output = np.zeros(len(heights)), 0.0
    for h in range(len(heights)):
        level = biases[h]
        for p in range(weights.shape[1]):
            level += weights[h, p] * position[p]
        hidden[h] = np.tanh(level)
        output += heights[h] * hidden[h]
    output = np.tanh(output)
    for h in range(len(heights)):
        for p in range(weights.shape[1]):
            slopes[p] += BOUND * (1 - output * output) * heights[h] * (1 - hidden[h] * hidden[h]) * weights[h, p]
    return BOUND * output


@kernel
def log_density(target: Target, position: Array) -> tuple[float, Array]:
    """And its gradient. NaN where either is not finite."""
    system, reference, correction = target
    total = linearise_at(system, reference, position)[0]
    filtered = kalman.kalman_filter(system.model)
    entries, code, loadings_move = system.entries, system.tape.code, np.bool_(False)
    for e in range(len(entries)):
        loadings_move |= entries[e, 0] == Z and code[entries[e, 3], 4] != 0
    g = kalman.gradient(system.model, kalman.smooth(system.model, filtered, loadings_move))
    slopes = pull_back(system, reference, g, 1.0)
    total += filtered.log_likelihood
    for t in range(system.tape.years):
        total += system.tape.values[system.log_prior, t]
    total += corrected(correction, position, slopes)
    for slope in slopes:
        if not np.isfinite(slope):
            total = np.nan
    return total if np.isfinite(total) else np.nan, slopes
