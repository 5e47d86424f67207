"""The tape's functions for eight numbers at once, by series that are accurate to the last digit or two."""

import math
from collections.abc import Sequence

from llvmlite import ir

from bayesdemog.compiler.simd import FLOATS, INTEGERS, WIDTH, Vector, in_kernels

_LN_2, _LN_2_REST = 0.6931471803691238, 1.9082149292705877e-10  # the first times a whole number is exact
_FRACTION_BITS = INTEGERS([52] * WIDTH)
_ROOT_OF_HALF = INTEGERS([0x3FE6A09E667F3BCD] * WIDTH)
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B2, B4, ...
_SHIFT = 8  # from here Stirling's series has converged


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Lowest power first. Odd and even powers are summed apart, so that neither waits for the other."""
    square, halves = x * x, []
    for half in (coefficients[::2], coefficients[1::2]):
        halves.append(x.like(half[-1]))
        for coefficient in reversed(half[:-1]):
            halves[-1] = halves[-1] * square + coefficient
    return halves[0] + x * halves[1]


def _power_of_two(whole: Vector) -> Vector:
    builder = whole.builder
    bits = builder.bitcast((whole + (2.0**52 + 1023)).value, INTEGERS)
    return Vector(builder, builder.bitcast(builder.shl(bits, _FRACTION_BITS), FLOATS))


def _exp(x: Vector) -> Vector:
    x = x.below(-746, -746, x.like(710).below(x, 710, x))
    twos = (x * (1 / math.log(2))).llvm("rint")
    half = (twos * 0.5).llvm("rint")  # two factors reach both zero and infinity
    series = _polynomial(x - twos * _LN_2 - twos * _LN_2_REST, [1 / math.factorial(k) for k in range(14)])
    return series * _power_of_two(half) * _power_of_two(twos - half)


def _log_one_plus(x: Vector, terms: int) -> Vector:
    ratio = x / (2 + x)
    return ratio * _polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(terms)])


def _log(x: Vector) -> Vector:
    builder = x.builder
    bits = builder.bitcast(x.below(1e-300, x * 2.0**100, x).value, INTEGERS)
    exponent = builder.ashr(builder.sub(bits, _ROOT_OF_HALF), _FRACTION_BITS)
    near_one = Vector(builder, builder.bitcast(builder.sub(bits, builder.shl(exponent, _FRACTION_BITS)), FLOATS))
    twos = Vector(builder, builder.sitofp(builder.trunc(exponent, ir.VectorType(ir.IntType(32), WIDTH)), FLOATS))
    twos -= x.below(1e-300, 100, 0)
    usual = twos * _LN_2 + (twos * _LN_2_REST + _log_one_plus(near_one - 1, 11))
    return x.like(0).below(x, x.below(math.inf, usual, x), x.llvm("sqrt") - math.inf)


def _log1p(x: Vector) -> Vector:
    whole = 1 + x
    return _log(whole) - (whole - 1 - x) / whole  # the last term is what rounding took from the sum


def _log_gamma(x: Vector) -> Vector:
    large, passed = x.below(_SHIFT, x + _SHIFT, x), math.prod((x + k for k in range(1, _SHIFT)), start=x)
    inverse = 1 / large
    series = _polynomial(inverse * inverse, [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)])
    stirling = (large - 0.5) * _log(large) - large + (math.log(2 * math.pi) / 2 + inverse * series)
    return stirling - _log(x.below(_SHIFT, passed, 1))


def _digamma(x: Vector) -> Vector:
    large = x + _SHIFT
    # 1/a + 1/b = (a + b)/ab halves the divisions.
    passed = sum((2 * x + (2 * k + 1)) / ((x + k) * (x + (k + 1))) for k in range(0, _SHIFT, 2))
    inverse = 1 / large
    series = _polynomial(inverse * inverse, [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)])
    return _log(large) - inverse * (0.5 + inverse * series) - passed


def _sine(x: Vector) -> Vector:
    """Within ±π/2."""
    return x * _polynomial(x * x, [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)])


exp, log, log1p, log_gamma, digamma, sine = map(in_kernels, (_exp, _log, _log1p, _log_gamma, _digamma, _sine))
sqrt = in_kernels(lambda x: x.llvm("sqrt"))
softplus = in_kernels(lambda x: x.below(0, 0, x) + _log_one_plus(_exp(0 - x.llvm("fabs")), 17))
