"""Sine and cosine in plain arithmetic, which unlike C's share their work and fill vector lanes."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

from dengue_jax.native.code import Values
from dengue_jax.native.exponentials import ROUNDER
from dengue_jax.native.values import INDEX, Value

_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699687552910487")
# Two short parts and the rest, so that their multiples are exact for angles within `_REACH`.
_HEAD = Fraction(math.floor(_HALF_PI * 2**32), 2**32)
_MIDDLE = Fraction(math.floor((_HALF_PI - _HEAD) * 2**65), 2**65)
_PARTS = [float(part) for part in (_HEAD, _MIDDLE, _HALF_PI - _HEAD - _MIDDLE)]
_REACH = 1e6


def sine_and_cosine(x: Value, from_c: Callable[[str, Value], Value]) -> Values:
    """Of a float64, to two units in the last place. `from_c` serves the angles out of reach."""
    shifted = x * float(1 / _HALF_PI) + ROUNDER
    quarters, bits = shifted - ROUNDER, shifted.reinterpret("bitcast", INDEX)
    rest = functools.reduce(lambda rest, part: rest - quarters * part, _PARTS, x)
    square = rest * rest

    def taylor(powers: range) -> Value:
        terms = [x.like((-1) ** (power // 2) / math.factorial(power)) for power in powers]
        return functools.reduce(lambda total, term: total * square + term, reversed(terms))

    sine = rest * square * taylor(range(3, 19, 2)) + rest
    cosine = taylor(range(0, 18, 2))
    odd = (bits & 1).compare("ne", 0)
    near = [
        (turned & 2).compare("ne", 0).pick(value * -1, value)
        for turned, value in ((bits, odd.pick(cosine, sine)), (bits + 1, odd.pick(sine, cosine)))
    ]
    near[0] = x.compare("eq", 0).pick(x, near[0])  # Keeps the sign of zero.
    far = x.code.intrinsic("fabs", x) > _REACH

    def patched() -> Values:
        return [far.pick(from_c(name, x), y) for name, y in zip(("sin", "cos"), near, strict=True)]

    return x.code.branch(x.code.any_lane(far), patched, lambda: near)
