"""exp and log of a float64 in plain arithmetic, which unlike C's fill vector lanes.

Each is within two units in the last place.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

from dengue_jax.native.values import INDEX, Value

_LOG_TWO = Fraction("0.693147180559945309417232121458176568075500134360255254")
# A short part and the rest, so that its multiples by an exponent are exact.
_HEAD = math.floor(_LOG_TWO * 2**32) / 2**32
_TAIL = float(_LOG_TWO - Fraction(_HEAD))
ROUNDER = 1.5 * 2**52  # Adding this leaves the nearest integer in the lowest bits.
_ROUNDER_BITS, _ONE_BITS, _ROOT_HALF_BITS = 0x4338 << 48, 0x3FF << 52, 0x3FE6A09E667F3BCD
_LEAST_NORMAL = 2.0**-1022


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """By Estrin's scheme, whose products do not wait on each other. The constant comes first."""
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [terms[i : i + 2] for i in range(0, len(terms), 2)]
        terms = [pair[1] * x + pair[0] if pair[1:] else pair[0] for pair in pairs]
        x = x * x
    return terms[0]


def _over(a: Value, b: Value) -> Value:
    return a.instruction("fdiv", b, a.dtype)


def exp(x: Value) -> Value:
    x = (x > 710.0).pick(x.like(710.0), (x < -746.0).pick(x.like(-746.0), x))
    doublings = x * float(1 / _LOG_TWO) + ROUNDER
    whole = doublings - ROUNDER
    rest = x - whole * _HEAD - whole * _TAIL
    result = rest * rest * _polynomial(rest, [1 / math.factorial(n) for n in range(2, 14)])
    result = result + rest + 1
    # In two halves, since the power of two alone may be out of range.
    half = whole * 0.5 + ROUNDER
    for part in (half, doublings - (half - ROUNDER)):
        bits = part.reinterpret("bitcast", INDEX).instruction("shl", 52, INDEX) + _ONE_BITS
        result *= bits.reinterpret("bitcast", x.dtype)
    return result


def log(x: Value) -> Value:
    tiny = x < _LEAST_NORMAL
    bits = tiny.pick(x * 2.0**54, x).reinterpret("bitcast", INDEX)
    # x is a power of two times a number from √½ to √2.
    biased = (bits + (_ONE_BITS - _ROOT_HALF_BITS)).instruction("lshr", 52, INDEX)
    near = (bits - biased.instruction("shl", 52, INDEX) + _ONE_BITS).reinterpret("bitcast", x.dtype)
    power = (biased + _ROUNDER_BITS).reinterpret("bitcast", x.dtype) - (ROUNDER + 1023)
    power = tiny.pick(power - 54, power)
    rest = near - 1
    ratio = _over(rest, near + 1)
    square = ratio * ratio
    series = square * _polynomial(square, [2 / n for n in range(3, 23, 2)])
    result = power * _HEAD + (rest - (ratio * (rest - series) - power * _TAIL))
    odd = x.compare("eq", 0).pick(x.like(-math.inf), (x < 0).pick(x.like(math.nan), x))
    return ((x > 0) & (x < math.inf)).pick(result, odd)


def log1p(x: Value) -> Value:
    total = x + 1
    rough = log(total)
    mended = rough + _over(x - (total - 1), total)
    return x.compare("eq", 0).pick(x, ((total > 0) & (total < math.inf)).pick(mended, rough))
