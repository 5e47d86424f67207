"""Normal stand-ins for likelihoods that are not normal."""

from bayesdemog import expression as ex
from bayesdemog.engines.kalman import LOG_2PI
from bayesdemog.engines.state_space import SIGNAL, TINY_VARIANCE, Channel, NormalSite
from bayesdemog.expression import Expr

_SHARP = 2000  # the precision of a Poisson count of that size
_OVERSHOOT = 0.3


def _expansion(likelihood: Expr, peak: Expr, at: Expr) -> NormalSite:
    """The normal site with the same value, slope and curvature at that signal."""
    (slope,) = ex.derivatives([likelihood], SIGNAL)
    (curvature,) = ex.derivatives([slope], SIGNAL)
    level, slope, curvature = ex.substitute([likelihood, slope, curvature], {SIGNAL.payload: at})
    # Far from the peak, that parabola would rise above it and lure the sampler to wherever the reference is worst.
    headroom = ex.maximum(ex.substitute([likelihood], {SIGNAL.payload: peak})[0] - level, 0) + _OVERSHOOT
    variance = 1 / ex.maximum(ex.maximum(-curvature, ex.square(slope) / (2 * headroom)), 1e-6)
    step = slope * variance
    return NormalSite(at + step, variance, level + 0.5 * (LOG_2PI + ex.log(variance) + slope * step))


def normal_site(channel: Channel) -> NormalSite:
    likelihood = channel.likelihood
    if isinstance(likelihood, NormalSite):
        return NormalSite(likelihood.value, likelihood.variance + TINY_VARIANCE, likelihood.offset)
    site = _expansion(likelihood, channel.peak, channel.signal)
    if channel.observed.max() <= _SHARP:
        return site
    # A sharp likelihood is normal only very near its peak, and the reference is not that precise.
    return _expansion(
        likelihood, channel.peak, channel.signal + (site.value - channel.signal) / (1 + _SHARP * site.variance)
    )
