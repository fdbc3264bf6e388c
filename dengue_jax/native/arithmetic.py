"""JAX's elementwise operations on single values, with XLA's answers at the edges."""

import functools
import operator
from collections.abc import Callable

import numpy as np
from jax import lax

from dengue_jax.native.exponentials import exp, log, log1p
from dengue_jax.native.trigonometry import sine_and_cosine
from dengue_jax.native.values import BOOL, TYPES, Unsupported, Value

C_FUNCTIONS = (
    *("acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "cos", "cosh", "erf"),
    *("erfc", "exp", "exp2", "expm1", "lgamma", "log", "log1p", "pow", "sin", "sinh", "tan"),
    "tanh",
)
_IN_LANES = {"exp": exp, "log": log, "log1p": log1p}
_SHIFTS = {"left": "shl", "right_logical": "lshr", "right_arithmetic": "ashr"}
_RELATIONS = ("eq", "ne", "lt", "le", "gt", "ge")


def _from_c(name: str, first: Value, *others: Value) -> Value:
    code, dtype = first.code, first.dtype
    arguments = [first, *(x.cast(dtype) for x in others)]
    if first.wide and dtype == np.float64 and name in _IN_LANES:
        return _IN_LANES[name](first)
    name += "f" * (dtype.itemsize == 4)
    if not any(x.wide for x in arguments):
        return code.call(name, arguments, dtype, False)
    # C has no vector versions. One loop for each function keeps the callers' code short.
    code.call(name, [first.like(0)] * len(arguments), dtype, False)
    arguments = [x.spread() for x in arguments]
    vector, scalar, each = arguments[0].type, code.type(dtype, False), range(len(arguments))
    code.globals[f"{name}.lanes"] = f"""
define internal {vector} @{name}.lanes({", ".join(f"{vector} %x{i}" for i in each)}) noinline {{
entry:
  br label %lane
lane:
  %i = phi i32 [0, %entry], [%next, %lane]
  %some = phi {vector} [poison, %entry], [%more, %lane]
  {" ".join(f"%own{i} = extractelement {vector} %x{i}, i32 %i" for i in each)}
  %y = call {scalar} @{name}({", ".join(f"{scalar} %own{i}" for i in each)})
  %more = insertelement {vector} %some, {scalar} %y, i32 %i
  %next = add i32 %i, 1
  %done = icmp eq i32 %next, {code.lanes}
  br i1 %done, label %end, label %lane
end:
  ret {vector} %more
}}"""
    return code.call(f"{name}.lanes", arguments, dtype, True)


def _circular(name: str, x: Value) -> Value:
    angle = x.cast(np.dtype(np.float64))
    return x.code.once(f"circle {angle}", lambda: sine_and_cosine(angle, _from_c))[name == "cos"]


def _of_half_turns(name: str, x: Value) -> Value:
    """sin(πx) or cos(πx), with x reduced before it is rounded by π."""
    turn = x - x.code.intrinsic("roundeven", x * 0.5) * 2
    if name == "cos":
        return _circular("sin", (turn.like(0.5) - _absolute(turn)) * np.pi)
    return _circular("sin", (_absolute(turn) > 0.5).pick(_sign(turn) - turn, turn) * np.pi)


def _is_float(x: Value) -> bool:
    return x.dtype.kind == "f"


def is_nan(x: Value) -> Value:
    return x.compare("ne", x) if _is_float(x) else Value.constant(x.code, False, BOOL)


def maximum(a: Value, b: Value | float) -> Value:
    return ((a > b) | is_nan(a)).pick(a, b)


def minimum(a: Value, b: Value | float) -> Value:
    return ((a < b) | is_nan(a)).pick(a, b)


def _negative(x: Value) -> Value:
    return x.code.emit(f"fneg {x}", x.dtype, x.wide) if _is_float(x) else x.like(0) - x


def _absolute(x: Value) -> Value:
    return x.code.intrinsic("fabs", x) if _is_float(x) else (x < 0).pick(_negative(x), x)


def _sign(x: Value) -> Value:
    return (x > 0).pick(x.like(1), x if x.dtype.kind == "u" else (x < 0).pick(x.like(-1), x))


def _inverse(x: Value) -> Value:
    return x ^ ~x.dtype.type(0)


def _whole_division(name: str, a: Value, b: Value, by_zero: Value) -> Value:
    """The machine traps on a zero divisor, and on the lowest integer over −1."""
    zero, signed = b.compare("eq", 0), a.dtype.kind == "i"
    traps = zero
    if signed:
        traps |= a.compare("eq", np.iinfo(a.dtype).min) & b.compare("eq", -1)
    result = a.instruction("us"[signed] + name, traps.pick(b.like(1), b), a.dtype)
    return zero.pick(by_zero, result)


def divide(a: Value, b: Value) -> Value:
    if not _is_float(a):
        return _whole_division("div", a, b, _inverse(a.like(0)))
    if b.known is not None and 1e-30 < abs(b.known) < 1e30:  # type: ignore[arg-type]
        return a * (1 / b.known)  # type: ignore[operator]
    return a.instruction("fdiv", b, a.dtype)


def remainder(a: Value, b: Value) -> Value:
    return a.instruction("frem", b, a.dtype) if _is_float(a) else _whole_division("rem", a, b, a)


def _power(x: Value, exponent: int) -> Value:
    if exponent < 0:
        return divide(x.like(1), _power(x, -exponent))
    if exponent == 0:
        return x.like(1)
    half = _power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def _ordinal(x: Value) -> Value:
    """An integer that sorts as the float does, with NaN and signed zeros in their places."""
    if not _is_float(x):
        return x
    bits = x.reinterpret("bitcast", np.dtype(f"i{x.dtype.itemsize}"))
    return (bits < 0).pick(bits ^ np.iinfo(bits.dtype).max, bits)


def _bits_as(x: Value, dtype: np.dtype) -> Value:
    if dtype not in TYPES or dtype.itemsize != x.dtype.itemsize:
        raise Unsupported(f"it reads the bits of {x.dtype} as {dtype}")
    return x.reinterpret("bitcast", dtype)


def _shift(opcode: str, x: Value, by: Value) -> Value:
    """LLVM leaves a shift by the whole width undefined."""
    width = 8 * x.dtype.itemsize
    beyond = x.instruction(opcode, width - 1, x.dtype) if opcode == "ashr" else x.like(0)
    return by.instruction("icmp ult", width, BOOL).pick(x.instruction(opcode, by, x.dtype), beyond)


def _round(x: Value, rounding_method: lax.RoundingMethod) -> Value:
    to_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return x.code.intrinsic("roundeven" if to_even else "round", x)


def _multiply(a: Value, b: Value, out_dtype: np.dtype | None = None) -> Value:
    return a * b if out_dtype is None else a.cast(out_dtype) * b.cast(out_dtype)


def _polynomial(x: Value, *coefficients: Value) -> Value:
    return functools.reduce(lambda total, c: total * x + c, reversed(coefficients))


def _select(which: Value, first: Value, *others: Value) -> Value:
    for case, other in enumerate(others, 1):
        first = (which if which.dtype == BOOL else which.compare("ge", case)).pick(other, first)
    return first


def _intrinsic(name: str) -> Callable[[Value], Value]:
    return lambda x: x.code.intrinsic(name, x)


def _compare(relation: str, total: bool = False) -> Callable[[Value, Value], Value]:
    return lambda a, b: (
        _ordinal(a).compare(relation, _ordinal(b)) if total else a.compare(relation, b)
    )


# The result of each is cast to the type that JAX gives it.
OPERATIONS: dict[str, Callable[..., Value]] = {
    **{name: functools.partial(_from_c, name) for name in C_FUNCTIONS},
    **{name: functools.partial(_circular, name) for name in ("sin", "cos")},
    **{f"{name}pi": functools.partial(_of_half_turns, name) for name in ("sin", "cos")},
    **{f"shift_{name}": functools.partial(_shift, opcode) for name, opcode in _SHIFTS.items()},
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil")},
    **{name: _compare(name) for name in _RELATIONS},
    **{f"{name}_to": _compare(name, total=True) for name in _RELATIONS},
    **{name: getattr(operator, name) for name in ("add", "sub", "xor")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": _inverse,
    "div": divide,
    "rem": remainder,
    "neg": _negative,
    "abs": _absolute,
    "sign": _sign,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": _polynomial,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (x + 1) * (x.like(1) - x),
    "rsqrt": lambda x: divide(x.like(1), x.code.intrinsic("sqrt", x)),
    "logistic": lambda x: divide(x.like(1), _from_c("exp", _negative(x)) + 1),
    "is_finite": lambda x: _absolute(x) < np.inf,
    "select_n": _select,
    "convert_element_type": lambda x: x,
}
# These take their equation's parameters as keywords.
WITH_PARAMETERS: dict[str, Callable[..., Value]] = {
    "integer_pow": lambda x, y: _power(x, int(y)),
    "round": _round,
    "bitcast_convert_type": lambda x, new_dtype: _bits_as(x, new_dtype),
    "mul": _multiply,
}


def operation(name: str, params: dict[str, object]) -> Callable[..., Value]:
    return OPERATIONS.get(name) or functools.partial(WITH_PARAMETERS[name], **params)
