"""Normal stand-ins for likelihoods that are not normal."""

from bayesdemog import expression as ex
from bayesdemog.engines.gaussian.model import LOG_2PI
from bayesdemog.evidence.families import TINY_VARIANCE, NormalForm
from bayesdemog.evidence.terms import SIGNAL, Term
from bayesdemog.expression import Expr

_SHARP = 1e5  # the precision of a Poisson count of that size: a reference that is 2% out then errs by a tenth
_OVERSHOOT = 0.3


def _expansion(likelihood: Expr, peak: Expr, at: Expr) -> NormalForm:
    """The normal form with the same value, slope and curvature at that signal."""
    (slope,) = ex.derivatives([likelihood], SIGNAL)
    (curvature,) = ex.derivatives([slope], SIGNAL)
    level, slope, curvature = ex.substitute([likelihood, slope, curvature], {SIGNAL.payload: at})
    # Far from the peak, that parabola would rise above it and lure the sampler to wherever the reference is worst.
    headroom = ex.maximum(ex.substitute([likelihood], {SIGNAL.payload: peak})[0] - level, 0) + _OVERSHOOT
    variance = 1 / ex.maximum(ex.maximum(-curvature, ex.square(slope) / (2 * headroom)), 1e-6)
    step = slope * variance
    return NormalForm(at + step, variance, level + 0.5 * (LOG_2PI + ex.log(variance) + slope * step))


def normal_stand_in(term: Term) -> NormalForm:
    if form := term.normal_form:
        return NormalForm(form.value, form.variance + TINY_VARIANCE, form.offset)
    likelihood, peak = term.likelihood, term.family.best_signal(term.value)
    form = _expansion(likelihood, peak, term.signal)
    if not term.family.may_be_narrow(term.observed.max(), _SHARP):
        return form
    # A sharp likelihood is normal only very near its peak, and the reference is not that precise.
    return _expansion(likelihood, peak, term.signal + (form.value - term.signal) / (1 + _SHARP * form.variance))
