"""A JAX primitive that keeps a function whole through `grad`, `vmap` and the rest.

Each transformation gives further kernels. Only when one is lowered for a CPU is it compiled, and
anywhere else, or if the compiler cannot take it, XLA gets the function as it was written.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import PyTree

from dengue_jax.native.calling import call, prepare, worth_packing
from dengue_jax.native.values import Unsupported

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Flags = tuple[bool, ...]

# If any operand is `mapped`, those and all the results have a batch along their first axis.
_kernel = core.Primitive("kernel")
_kernel.multiple_results = True
_DECLINED = "left to XLA: "


def kernel(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`function` of trees of arrays, as one piece of machine code where that is possible."""

    def traced(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args, **keywords)
        results = _bind(jaxpr, jax.tree.leaves((args, keywords)))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return traced


def left_to_xla(
    function: Callable[_Arguments, _Result], reason: str
) -> Callable[_Arguments, _Result]:
    """In place of `kernel`, for a caller who knows better. `obstacle` then gives the `reason`."""

    def marked(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        return function(*args, **keywords)

    marked.__name__ = _DECLINED + reason
    return jax.jit(marked)


def obstacle(jaxpr: core.Jaxpr) -> str | None:
    """Why some of the kernels within `jaxpr` would be left to XLA here; None if none would."""
    if jax.default_backend() != "cpu":
        return f"it runs on a {jax.default_backend().upper()}"
    if jaxpr.effects:
        return "it has side effects, such as printing"
    try:
        for equation in _kernels(jaxpr):
            runs = _runs([var.aval for var in equation.invars], equation.params["mapped"])
            prepare(equation.params["jaxpr"], equation.params["mapped"], runs)
    except Unsupported as reason:
        return str(reason)
    return None


def _kernels(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        if equation.primitive is _kernel:
            yield equation
        elif (name := str(equation.params.get("name"))).startswith(_DECLINED):
            raise Unsupported(name.removeprefix(_DECLINED))
        else:
            for inner in core.jaxprs_in_params(equation.params):
                yield from _kernels(inner)


def _bind(jaxpr: core.ClosedJaxpr, operands: Sequence[Array]) -> list[Array]:
    if jaxpr.effects:
        return core.jaxpr_as_fun(jaxpr)(*operands)
    if any(isinstance(const, jax.core.Tracer) for const in jaxpr.consts):
        closed_over = functools.partial(jax.core.eval_jaxpr, jaxpr.jaxpr)
        return kernel(closed_over)(jaxpr.consts, *operands)
    # An operand that is only handed back need not be copied, nor given to every run of a batch.
    given: dict[object, Array] = dict(zip(jaxpr.jaxpr.invars, operands, strict=True))
    passed = [isinstance(var, core.Var) and var in given for var in jaxpr.jaxpr.outvars]
    pruned, needed = _pruned(jaxpr, [not each for each in passed])
    kept = list(compress(operands, needed))
    results = iter(
        () if all(passed) else _kernel.bind(*kept, jaxpr=pruned, mapped=(False,) * len(kept))
    )
    outputs = zip(jaxpr.jaxpr.outvars, passed, strict=True)
    return [given[var] if same else next(results) for var, same in outputs]


def _pruned(
    jaxpr: core.ClosedJaxpr, used: Sequence[bool], keep: Sequence[bool] | bool = False
) -> tuple[core.ClosedJaxpr, list[bool]]:
    """With only the `used` results, and which of the arguments those need."""
    body, needed = partial_eval.dce_jaxpr(jaxpr.jaxpr, used, instantiate=keep)
    return core.ClosedJaxpr(body, jaxpr.consts), needed


def _runs(types: Sequence[jax.core.AbstractValue], mapped: _Flags) -> int:
    return next((x.shape[0] for x in compress(types, mapped)), 1)  # type: ignore[attr-defined]


def _axes(mapped: Sequence[bool]) -> list[int | None]:
    return [0 if each else None for each in mapped]


def _on_xla(*operands: Array, jaxpr: core.ClosedJaxpr, mapped: _Flags) -> list[Array]:
    function = core.jaxpr_as_fun(jaxpr)
    return (jax.vmap(function, _axes(mapped)) if any(mapped) else function)(*operands)


def _on_cpu(
    context: mlir.LoweringRuleContext, *operands: object, jaxpr: core.ClosedJaxpr, mapped: _Flags
) -> object:
    module, runs = context.module_context, _runs(context.avals_in, mapped)
    try:
        if module.lowering_parameters.for_export:
            raise Unsupported("an exported function must run without this process")
        if any(mapped) and getattr(module.axis_context, "num_devices", 1) > 1:
            raise Unsupported("XLA can split a batch among devices only if it sees inside")
        program = prepare(jaxpr, mapped, runs)
    except Unsupported:
        return mlir.lower_fun(_on_xla)(context, *operands, jaxpr=jaxpr, mapped=mapped)
    # Under `shard_map`, the caller has already shared out the work.
    threads = not getattr(module.axis_context, "manual_axes", None)
    return mlir.lower_fun(lambda *x: call(program, x, runs, threads))(context, *operands)


def _types(
    *operands: jax.core.ShapedArray, jaxpr: core.ClosedJaxpr, mapped: _Flags
) -> list[jax.core.AbstractValue]:
    if not any(mapped):
        return jaxpr.out_avals
    runs = _runs(operands, mapped)
    return [core.unmapped_aval(runs, 0, result) for result in jaxpr.out_avals]


def _of_chosen(
    jaxpr: core.ClosedJaxpr, operands: Sequence[Array | None], chosen: Sequence[bool]
) -> Callable[..., list[Array]]:
    """The function of only the `chosen` arguments, with `operands` in the other places."""

    def function(*values: Array) -> list[Array]:
        given, pairs = iter(values), zip(operands, chosen, strict=True)
        return core.jaxpr_as_fun(jaxpr)(*(next(given) if pick else x for x, pick in pairs))

    return function


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, jaxpr: core.ClosedJaxpr, mapped: _Flags
) -> tuple[list[Array], list[Array | ad.Zero]]:
    """Two kernels: the function with its residuals, and a linear one that can be transposed."""
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    smooth = [jnp.issubdtype(result.dtype, jnp.inexact) for result in jaxpr.out_avals]

    def both(
        primals: Sequence[Array], tangents: Sequence[Array]
    ) -> tuple[list[Array], list[Array]]:
        linear = []

        def forward(primals: Sequence[Array]) -> tuple[list[Array], list[Array]]:
            function = _of_chosen(jaxpr, primals, moving)
            results, push = jax.linearize(function, *compress(primals, moving))
            traced = jax.make_jaxpr(lambda x: list(compress(push(*x), smooth)))(tangents)
            packed, unpack = _gathered(traced.consts)
            linear.append(lambda packed, *x: jax.core.eval_jaxpr(traced.jaxpr, unpack(packed), *x))
            return results, packed

        results, residuals = kernel(forward)(primals)
        return results, kernel(*linear)(residuals, *tangents)

    if any(mapped):
        both = jax.vmap(both, (_axes(mapped), _axes(list(compress(mapped, moving)))))
    results, pushed = both(list(primals), list(compress(tangents, moving)))
    each = iter(pushed)
    return results, [
        next(each) if differentiable else ad.Zero(jax.typeof(x).to_tangent_aval())
        for x, differentiable in zip(results, smooth, strict=True)
    ]


def _gathered(arrays: Sequence[Array]) -> tuple[PyTree, Callable[[PyTree], list[Array]]]:
    """With the short ones in one vector, so that XLA has few to handle; and the way back."""
    short = [worth_packing(jnp.size(x), jnp.result_type(x)) for x in arrays]
    shapes = [jnp.shape(x) for x in compress(arrays, short)]

    def scattered(packed: PyTree) -> list[Array]:
        parts = lax.split(packed[0], list(map(math.prod, shapes))) if shapes else []
        each, others = map(lax.reshape, parts, shapes), iter(packed[1])
        return [next(each if one else others) for one in short]

    numbers = [lax.reshape(x, (jnp.size(x),)) for x in compress(arrays, short)]
    others = [x for x, one in zip(arrays, short, strict=True) if not one]
    return (lax.concatenate(numbers, 0) if numbers else [], others), scattered


def _transpose(
    cotangents: Sequence[Array], *operands: Array, jaxpr: core.ClosedJaxpr, mapped: _Flags
) -> list[Array | None]:
    linear = [ad.is_undefined_primal(x) for x in operands]
    live = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
    if not any(live):
        return [None] * len(operands)

    def pull(known: Sequence[Array | None], cotangents: list[Array]) -> list[Array]:
        function = _of_chosen(jaxpr, known, linear)
        unknowns = compress(jaxpr.in_avals, linear)
        transposed = jax.linear_transpose(lambda *x: list(compress(function(*x), live)), *unknowns)
        return list(transposed(cotangents))

    known = [None if unknown else x for x, unknown in zip(operands, linear, strict=True)]
    given = list(compress(cotangents, live))
    if any(mapped):
        each_run = jax.vmap(kernel(pull), (_axes(mapped), 0))(known, given)
        pairs = zip(each_run, compress(mapped, linear), strict=True)
        pulled = iter([x if own else x.sum(0) for x, own in pairs])
    else:
        pulled = iter(kernel(pull)(known, given))
    return [next(pulled) if unknown else None for unknown in linear]


def _batch(
    operands: Sequence[Array],
    axes: Sequence[int | None],
    *,
    jaxpr: core.ClosedJaxpr,
    mapped: _Flags,
) -> tuple[list[Array], list[int]]:
    """Nested batches are merged into one."""
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    moved = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)]
    outer = [axis is not None for axis in axes]
    if not any(mapped):
        results = _kernel.bind(*moved, jaxpr=jaxpr, mapped=tuple(outer))
        return results, [0] * len(results)
    runs = next(x.shape[new] for x, new, old in zip(moved, outer, mapped, strict=True) if old)

    def merged(x: Array, new: bool, old: bool, own: jax.core.ShapedArray) -> Array:
        if not (new or old):
            return x
        x = x.reshape(size if new else 1, runs if old else 1, *own.shape)
        return jnp.broadcast_to(x, (size, runs, *own.shape)).reshape(size * runs, *own.shape)

    either = tuple(new or old for new, old in zip(outer, mapped, strict=True))
    results = _kernel.bind(
        *map(merged, moved, outer, mapped, jaxpr.in_avals), jaxpr=jaxpr, mapped=either
    )
    return [x.reshape(size, runs, *x.shape[1:]) for x in results], [0] * len(results)


def _prune(used: list[bool], *context: core.JaxprEqn) -> tuple[list[bool], core.JaxprEqn | None]:
    equation = context[-1]  # Releases of JAX differ in what comes before it.
    if not any(used):
        return [False] * len(equation.invars), None
    whole, mapped = equation.params["jaxpr"], equation.params["mapped"]
    if all(used):  # It was pruned as it was bound, and as the same object is translated only once.
        return [True] * len(equation.invars), equation
    jaxpr, needed = _pruned(whole, used)
    if any(mapped) and not any(
        compress(mapped, needed)
    ):  # One must stay, to give the batch's size.
        jaxpr, needed = _pruned(whole, used, keep=mapped)
    return needed, equation.replace(
        invars=list(compress(equation.invars, needed)),
        outvars=list(compress(equation.outvars, used)),
        params={"jaxpr": jaxpr, "mapped": tuple(compress(mapped, needed))},
    )


_kernel.def_impl(_on_xla)
_kernel.def_abstract_eval(_types)
# Newer JAX would expand some operations before lowering. Both lowerings do so themselves.
_kernel.is_high = lambda *_, **__: False  # type: ignore[method-assign]
mlir.register_lowering(_kernel, mlir.lower_fun(_on_xla))
mlir.register_lowering(_kernel, _on_cpu, platform="cpu")  # type: ignore[arg-type]
ad.primitive_jvps[_kernel] = _jvp
ad.primitive_transposes[_kernel] = _transpose
batching.primitive_batchers[_kernel] = _batch
partial_eval.dce_rules[_kernel] = _prune  # type: ignore[assignment]
