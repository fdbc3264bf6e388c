"""A jaxpr as LLVM instructions: its equations in turn, with calls inlined and loops kept."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from dengue_jax.native import arithmetic, indexing, parameters
from dengue_jax.native.arrays import (
    Array,
    Formula,
    Index,
    Stored,
    Unrolled,
    blank,
    constant,
    copy,
    layout,
    stored,
    unrolled,
)
from dengue_jax.native.code import Code, Values
from dengue_jax.native.values import Unsupported, Value


class Program(NamedTuple):
    """A function of pointers: `inputs`, `outputs`, and scratch for the code's other buffers."""

    code: Code
    inputs: list[Stored]
    outputs: list[Stored]


def translate(jaxpr: ClosedJaxpr, mapped: Sequence[bool], lanes: int) -> Program:
    """If any input is `mapped`, those and all the outputs hold `lanes` runs."""
    code = Code(lanes)
    inputs = [
        Stored(code, f"%input{i}", *layout(var), wide)
        for i, (var, wide) in enumerate(zip(jaxpr.jaxpr.invars, mapped, strict=True))
    ]
    outputs: list[Stored] = []
    for var, result in zip(jaxpr.jaxpr.outvars, _run(code, jaxpr, inputs), strict=True):
        # What a loop has stacked is written straight into XLA's result.
        free = code.buffers.keys() - {output.pointer for output in outputs}
        if isinstance(result, Stored) and result.pointer in free and result.wide == any(mapped):
            outputs.append(result)
        else:
            outputs.append(Stored.new(code, *layout(var), any(mapped)))
            copy(code, result, outputs[-1])
    return Program(code, inputs, outputs)


def _run(code: Code, jaxpr: ClosedJaxpr | Jaxpr, arguments: Sequence[Array]) -> list[Array]:
    consts, body = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    found = dict(zip(body.invars, arguments, strict=True))
    for var, numbers in zip(body.constvars, consts, strict=True):
        found[var] = constant(code, np.asarray(numbers, layout(var)[1]))

    def read(var: Var | Literal) -> Array:
        if isinstance(var, Literal):
            return constant(code, np.asarray(var.val, layout(var)[1]))
        return found[var]

    for equation in body.eqns:
        results = _equation(code, equation, list(map(read, equation.invars)))
        found.update(zip(equation.outvars, results, strict=True))
    return list(map(read, body.outvars))


def _equation(code: Code, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    name = equation.primitive.name
    for var in equation.outvars:
        layout(var)
    if name not in RULES:
        raise Unsupported(f"it uses `{name}`, which the compiler lacks")
    parameters.check(equation)
    return RULES[name](code, equation, operands)


def _elementwise(code: Code, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    function = arithmetic.operation(equation.primitive.name, equation.params)
    return [indexing.elementwise(indexing.Operation(code, equation, operands), function)]


def _indexed(code: Code, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    operation = indexing.Operation(code, equation, operands)
    result = indexing.RULES[operation.name](operation, *operation.operands)
    return result if isinstance(result, list) else [result]


def _scatter(code: Code, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    """As in XLA, `update_jaxpr` joins old and new entries, whatever the primitive's name."""

    def join(old: Value, new: Value) -> Value:
        if (update := equation.params["update_jaxpr"]) is None:
            return new
        return _run(code, update, [Unrolled((), [old]), Unrolled((), [new])])[0].at([])

    operation = indexing.Operation(code, equation, operands)
    return [indexing.scatter(join, operation, *operation.operands)]


def _call(code: Code, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    return _run(code, equation.params.get("jaxpr") or equation.params["call_jaxpr"], operands)


def _expanded(code: Code, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    """Newer JAX defines some operations by a function of others."""
    expand = functools.partial(equation.primitive.to_lojax, **equation.params)
    return _run(code, jax.make_jaxpr(expand)(*(v.aval for v in equation.invars)), operands)


def _platform_index(code: Code, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    """Of the branch for a CPU, or else of the default."""
    fitting = [names is None or "cpu" in names for names in equation.params["platforms"]]
    return [constant(code, np.array(fitting.index(True), np.int32))]


def _flat(arrays: Iterable[Array]) -> Values:
    return [x for array in arrays for x in unrolled(array, "carries through a loop or branch")]


def _shaped(values: Values, variables: Sequence[Var]) -> list[Array]:
    rest, shapes = iter(values), (layout(var)[0] for var in variables)
    return [Unrolled(shape, list(itertools.islice(rest, math.prod(shape)))) for shape in shapes]


def _while(code: Code, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    params = equation.params
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    if params["cond_jaxpr"].out_avals[0].shape:
        raise Unsupported("it has a `while` loop under a `vmap` of its own")

    def proceed(values: Values) -> Value:
        carried = _shaped(values, equation.outvars)
        return _run(code, params["cond_jaxpr"], [*operands[:first], *carried])[0].at([])

    def advance(values: Values) -> Values:
        carried = _shaped(values, equation.outvars)
        return _flat(_run(code, params["body_jaxpr"], [*operands[first:last], *carried]))

    return _shaped(code.loop(_flat(operands[last:]), proceed, advance), equation.outvars)


def _cond(code: Code, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    which, branches = operands[0].at([]), equation.params["branches"]

    def take(case: int) -> Values:
        return _flat(_run(code, branches[case], operands[1:]))

    def choose(case: int) -> Values:
        if case == len(branches) - 1:
            return take(case)
        return code.branch(which.compare("eq", case), lambda: take(case), lambda: choose(case + 1))

    return _shaped(choose(0), equation.outvars)


def _scan(code: Code, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    body, length, reverse = (equation.params[key] for key in ("jaxpr", "length", "reverse"))

    # Releases of JAX record these counts differently, but all give a scanned array one more axis.
    def unscanned(outer: Sequence[Var | Literal], inner: Sequence[Var | Literal]) -> int:
        return sum(layout(a)[0] == layout(b)[0] for a, b in zip(outer, inner, strict=True))

    carried = unscanned(equation.outvars, body.jaxpr.outvars)
    held = unscanned(equation.invars, body.jaxpr.invars)
    fixed, initial, scanned = (
        operands[: held - carried],
        operands[held - carried : held],
        operands[held:],
    )
    dtypes = [layout(var)[1] for var in equation.invars[held:]]
    stacks: dict[Var, Array] = {}

    def row(array: Array, dtype: np.dtype, i: Value) -> Array:
        target = blank(code, array.shape[1:], dtype, array.wide)
        return copy(code, Formula(target.shape, lambda index: array.at([i, *index])), target)

    def advance(count: Value, values: Values) -> Values:
        i = count.like(length - 1) - count if reverse else count
        rows = map(row, scanned, dtypes, itertools.repeat(i))
        results = _run(code, body, [*fixed, *_shaped(values, equation.outvars[:carried]), *rows])

        def place(index: Index) -> Index:
            return [i, *index]

        for var, result in zip(equation.outvars[carried:], results[carried:], strict=True):
            if count.known is None:
                stacks[var] = Stored.new(code, *layout(var), result.wide)
            elif var not in stacks:
                stacks[var] = blank(code, *layout(var), code.lanes > 1)
            copy(code, result, stacks[var], place)
        return _flat(results[:carried])

    if not length:
        return [*initial, *(Unrolled(layout(var)[0], []) for var in equation.outvars[carried:])]
    values = _flat(initial)
    # A loop over a short table of constants, such as a solver's stages, is unrolled to use them.
    if length <= 8 and scanned and all(map(_is_known, scanned)):
        for count in range(length):
            values = advance(code.index(count), values)
    else:
        scanned = [stored(code, array) for array in scanned]
        values = code.repeat(length, values, advance)
    return [*_shaped(values, equation.outvars[:carried]), *stacks.values()]


def _is_known(array: Array) -> bool:
    return isinstance(array, Unrolled) and all(x.known is not None for x in array.values)


RULES: dict[str, Callable[[Code, JaxprEqn, list[Array]], list[Array]]] = {
    **dict.fromkeys((*arithmetic.OPERATIONS, *arithmetic.WITH_PARAMETERS), _elementwise),
    **dict.fromkeys(indexing.RULES, _indexed),
    **{f"scatter{kind}": _scatter for kind in ("", "-add", "-sub", "-mul", "-min", "-max")},
    **dict.fromkeys(("jit", "closed_call", "eval_jaxpr", "checkpoint", "remat2"), _call),
    **dict.fromkeys(("custom_jvp_call", "custom_vjp_call"), _call),
    "call_hi_primitive": _expanded,
    "platform_index": _platform_index,
    "scan": _scan,
    "while": _while,
    "cond": _cond,
}
