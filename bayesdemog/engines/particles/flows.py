"""Drawing whole numbers, steered by the data.

The steering is a factor exp(pull e - precision e²/2) on a number's own distribution, where e is its distance from a
centre. A draw is weighted by its true probability over that of the proposal, so any steering is valid.
"""

import math
from typing import Any

import numpy as np
from scipy.special import gammaln

from bayesdemog.compiler.kernels import leaf, within
from bayesdemog.compiler.random import fill_normal, fill_uniform, uniform
from bayesdemog.compiler.simd import (
    WIDTH,
    below,
    get,
    greater,
    lesser,
    magnitude,
    nearest_whole,
    put,
    spread,
    total,
)
from bayesdemog.compiler.simd_functions import exp, log, log1p, log_gamma, sqrt
from bayesdemog.engines.gaussian.model import LOG_2PI
from bayesdemog.expression import Array

_LOG_FACTORIALS = gammaln(np.arange(8192) + 1.0)
_NEGLIGIBLE = 1e-9  # of the mode's mass
# A count that is nearly exact, as with a detection near 1, has a far longer tail than the normal curve that steers for
# it. So beyond the mode's neighbours, each number is proposed at least this often for each time that the last one is.
_STEEPEST_TAIL = 0.02
_NARROW, _SKEWED, _WIDEST = 2.0, 0.45, 1000.0  # sds and a skewness that decide between summing and the normal curve
ANIMALS, EACH, PULL, PRECISION, DRAWN, LOG_RATIO, _RANDOM, FLOW_ROWS = range(8)


@leaf
def _log_poisson(k: Any, mean: Any) -> Any:
    """For any real k, in Loader's form where k is large, which keeps its digits up to 10¹⁵."""
    inverse, log_ratio = 1 / k, log1p((k - mean) / mean)
    found = k - mean - k * log_ratio - 0.5 * (LOG_2PI + log(k)) - inverse * (1 / 12 - inverse * inverse * (1 / 360))
    if total(below(k, 30.0, 1.0, 0.0)):
        return below(k, 30.0, below(0.0, k, k * log(mean) - log_gamma(k + 1), 0.0) - mean, found)
    return found


@leaf
def log_probability(k: Any, animals: Any, each: Any, dispersion: float) -> Any:
    """Of a `Flow`, for one SIMD vector."""
    if dispersion == 0:
        return _log_poisson(k, animals * each)
    excess, size = dispersion * each, animals / dispersion
    if dispersion < 0:
        trials, p, q, factor = nearest_whole(0 - size), 0 - excess, 1 + excess, spread(0.0)
    else:
        trials, p, q, factor = size + k, excess / (1 + excess), 1 / (1 + excess), log(size / (size + k))
    return factor + _log_poisson(k, trials * p) + _log_poisson(trials - k, trials * q) - _log_poisson(trials, trials)


@within
def _next_mass(mass: Any, at: Any, way: Any, most: Any, a: Any, b: Any, pull: Any, least: float) -> Any:
    """Of the number after `at`, up or down, with P(k+1)/P(k) = (a + bk)/(k + 1). Zero once the masses run out."""
    lower = lesser(at, at + way)
    above, beneath = a + b * lower, lower + 1
    ratio = greater(pull * below(0.0, way, above, beneath) / below(0.0, way, beneath, above), least)
    return below(_NEGLIGIBLE, mass, mass * below(-1.0, lower, below(lower, most, ratio, 0.0), 0.0), 0.0)


@within
def _by_summing(k: Any, most: Any, a: Any, b: Any, up: Any, down: Any, decay: Any, chance: Any) -> tuple[Any, Any]:
    """A draw from the steered distribution itself, and 1 over its probability. The mode is k, and has a mass of 1.

    `up` and `down` are the factors that steer the first step from it, and each further step has one more of `decay`.
    """
    upper = lower = fading = spread(1.0)
    above, beneath, steps, least = spread(0.0), spread(0.0), 0.0, 0.0
    while total(upper + lower) > 0:
        upper = _next_mass(upper, k + steps, spread(1.0), most, a, b, up * fading, least)
        lower = _next_mass(lower, k - steps, spread(-1.0), most, a, b, down * fading, least)
        above, beneath, fading, steps, least = above + upper, beneath + lower, fading * decay, steps + 1, _STEEPEST_TAIL
    whole = 1 + above + beneath
    place = chance * whole
    way, left = below(place, above, 1.0, -1.0), below(place, above, place, place - above - 1)
    pull, drawn, at, least = below(0.0, way, up, down), k, k, 0.0
    mass = own = spread(1.0)
    while total(below(0.0, left, mass, 0.0)) > 0:
        mass = _next_mass(mass, at, way, most, a, b, pull, least)
        at, pull, least, going = at + way, pull * decay, _STEEPEST_TAIL, below(0.0, left, mass, 0.0)
        drawn, own, left = below(0.0, going, at, drawn), below(0.0, going, mass, own), left - mass
    return drawn, whole / own


@leaf
def draw_flow(rows: Array, dispersion: float, stream: Array) -> None:
    """Of a `Flow`, steered about its mean, for the particles in one SIMD vector. `rows` has FLOW_ROWS of them."""
    animals, pull, precision = get(rows[ANIMALS], 0), get(rows[PULL], 0), get(rows[PRECISION], 0)
    true_mean, excess = animals * get(rows[EACH], 0), dispersion * get(rows[EACH], 0)
    true_most = nearest_whole(animals * (-1 / dispersion)) if dispersion < 0 else spread(np.inf)
    # Where nothing is left to chance, harmless values stand in.
    random = below(0.0, true_mean, below(1e-12, 1 + excess, below(true_mean, 1e18, 1.0, 0.0), 0.0), 0.0)
    mean, excess, most = (
        below(0.0, random, true_mean, 0.5),
        below(0.0, random, excess, 0.0),
        below(0.0, random, true_most, 1.0),
    )
    inverse = 1 / (1 + excess)
    a, b = mean * inverse, excess * inverse
    # Newton's method for the mode, on the slope of ln P half way between whole numbers.
    x = mode = variance = third = mean + pull * mean / (inverse + precision * mean)
    for _ in range(30):
        x = greater(lesser(mode, most - 0.5), 0.5)
        rising, falling = 1 / (a + b * (x - 0.5)), 1 / (x + 0.5)
        variance = 1 / (greater(falling - b * rising, 0.01 * falling * falling) + precision)
        third = falling * falling - b * rising * b * rising
        mode = x + (log(falling * (a + b * (x - 0.5))) + pull - precision * (x - mean)) * variance
        moved = greater(lesser(mode, most - 0.5), 0.5) - x
        if not total(below(0.01 * variance, moved * moved, 1.0, 0.0)):
            break
    sd = sqrt(variance)
    skew = third * variance * sd
    is_lopsided = below(_SKEWED, magnitude(skew), 1.0, below(lesser(mode, most - mode), 2 * sd, 1.0, 0.0))
    summing = below(sd, _NARROW, 1.0, below(sd, _WIDEST, is_lopsided, 0.0))
    k, log_density, factor = nearest_whole(greater(lesser(mode, most), 0.0)), spread(0.0), spread(1.0)
    if total(summing):
        slope, room = pull - precision * (k - mean), below(0.0, summing, most, -1.0)
        up, down = exp(lesser(slope - precision / 2, 30.0)), exp(lesser(0 - slope - precision / 2, 30.0))
        fill_uniform(rows[_RANDOM], stream)
        k, factor = _by_summing(k, room, a, b, up, down, exp(0 - precision), get(rows[_RANDOM], 0))
    if total(summing) < WIDTH:
        # A skewed normal number, rounded. The true mass is spread over its cell as that normal curve is, so that no
        # integral of the proposal is needed.
        fill_normal(rows[_RANDOM], stream)
        z, skew = get(rows[_RANDOM], 0), greater(lesser(skew, _SKEWED), -_SKEWED)
        shift, stretch = sd * (z + skew * (z * z + 2) * (1 / 6)), greater(sd * (1 + skew * z * (1 / 3)), 0.0)
        k = below(0.0, summing, k, nearest_whole(mode + shift))
        slope = (mode - k) / variance
        square = slope * slope
        cell = 1 + square * (1 / 24 + square * (1 / 1920 + square * (1 / 322560)))  # sinh(slope/2) / (slope/2)
        log_density = below(0.0, summing, 0.0, slope * (mode - k + shift) + 0.5 * (LOG_2PI + z * z))
        factor = below(0.0, summing, factor, stretch / cell)
    is_possible = below(-1.0, k, below(k, lesser(most + 1, 1e18), random, 0.0), 0.0)
    k = below(0.0, is_possible, k, 0.0)
    trials = below(0.0, is_possible, most, 0.0) if dispersion < 0 else k
    if dispersion > 0 or total(below(trials, len(_LOG_FACTORIALS), 1.0, 0.0)) < WIDTH:
        log_mass = log_probability(k, animals, get(rows[EACH], 0), dispersion)
    else:
        log_mass = k * log(0 - excess if dispersion < 0 else mean) - _log_factorials(rows[_RANDOM], k)
        if dispersion < 0:
            log_mass = log_mass + (trials - k) * log(1 + excess) + _log_factorials(rows[_RANDOM], trials)
        log_mass = log_mass - (_log_factorials(rows[_RANDOM], trials - k) if dispersion < 0 else mean)
    log_ratio = below(0.0, is_possible, log_density + log(factor) + log_mass, -np.inf)
    put(rows[DRAWN], 0, below(0.0, random, k, below(0.0, true_mean, below(true_most, 1e18, true_most, 0.0), 0.0)))
    put(rows[LOG_RATIO], 0, below(0.0, random, log_ratio, below(true_mean, 1e18, 0.0, -np.inf)))


@within
def _log_factorials(scratch: Array, k: Any) -> Any:
    put(scratch, 0, k)
    for p in range(WIDTH):
        scratch[p] = _LOG_FACTORIALS[np.uint64(scratch[p])]
    return get(scratch, 0)


@within
def _normal_mass(lower: float, upper: float) -> float:
    if upper - lower < 1e-4:
        return (upper - lower) * np.exp(-0.5 * (LOG_2PI + (0.5 * (lower + upper)) ** 2))
    near, far = (lower, upper) if lower > 0 else (-upper, -lower)  # in whichever tail keeps its digits
    return 0.5 * (math.erfc(near * 0.5**0.5) - math.erfc(far * 0.5**0.5))


@leaf
def draw_first_number(
    log_median: float, sd: float, centre: float, pull: float, precision: float, stream: Array
) -> tuple[float, float]:
    """A rounded lognormal, and ln of its weight. The proposal is logistic in ln n, for its heavy tails."""
    if sd == 0:
        return np.rint(np.exp(log_median)), 0.0
    mode, curvature = np.log(centre), 1.0
    for _ in range(12):
        n = np.exp(mode)
        curvature = 1 / (sd * sd) + precision * n * n
        step = ((log_median - mode) / (sd * sd) + (pull - precision * (n - centre)) * n) / curvature
        mode += min(max(step, -1.0), 1.0)
        if step * step * curvature < 0.01:
            break
    scale, u = 0.6 / np.sqrt(curvature), uniform(stream)
    k = np.rint(np.exp(mode + scale * np.log(u / (1 - u))))
    lower, width = (np.log(k - 0.5), np.log1p(1 / (k - 0.5))) if k else (-np.inf, np.inf)
    upper = np.log(k + 0.5)
    proposed = -np.expm1(-width / scale) / (1 + np.exp((mode - upper) / scale)) / (1 + np.exp((lower - mode) / scale))
    return k, np.log(_normal_mass((lower - log_median) / sd, (upper - log_median) / sd) / proposed)
