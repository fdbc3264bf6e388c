"""Compile a whole loop as one CPU kernel.

XLA's CPU runtime dispatches each small operation of a loop separately, which for a small ODE is
nearly all of the time. Two attributes on a call make it emit the call as one kernel instead.
They are XLA internals, and fail to compile around most things but plain arithmetic, or when the
call has a single large result. `grad`, `vmap` and dead-code elimination all change what a call
holds and returns, so the call is kept as a primitive through them, and judged only when lowered.

Results are the same without it. It is probed once, and DENGUE_JAX_FUSE=0 turns it off.
"""

import contextvars
import functools
import os
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

# Batches wider than this already hide the cost of dispatch, and gain from XLA's threads.
_WIDEST = 1024
_PLAIN = {
    *("abs", "add", "add_any", "div", "max", "min", "mul", "neg", "rem", "sign", "square", "sub"),
    *("cos", "exp", "exp2", "expm1", "integer_pow", "lgamma", "digamma", "log", "log1p", "pow"),
    *("logistic", "one_minus_square", "rsqrt", "sin", "sqrt", "tanh", "clamp", "is_finite"),
    *("and", "eq", "ge", "gt", "le", "lt", "ne", "not", "or", "select_n", "convert_element_type"),
    *("broadcast_in_dim", "concatenate", "copy", "iota", "pad", "reshape", "slice", "split"),
    *("squeeze", "stack", "transpose", "unstack", "stop_gradient", "dynamic_slice"),
    *("checkpoint", "closed_call", "custom_jvp_call", "fused", "jit", "remat2"),
    *("cond", "empty", "empty2", "scan", "while"),
}

_inside = contextvars.ContextVar("inside_a_kernel", default=False)


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of trees of arrays, as one kernel where that is possible.

    Within another kernel it stays a call, across which XLA does not repeat arithmetic.
    """

    def call(*args: Any) -> Any:
        if not _enabled():
            return function(*args)
        inner, token = _inside.get(), _inside.set(True)
        try:
            traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        finally:
            _inside.reset(token)
        if not _is_plain(traced.jaxpr):
            # Traced again, so that the calls within it can be kernels of their own.
            return function(*args)
        return _bind_traced(traced, shapes, args, 1, inner)

    return call


def _enabled() -> bool:
    device = jax.default_device.value
    platform = getattr(device, "platform", device) or jax.default_backend()
    return os.environ.get("DENGUE_JAX_FUSE") != "0" and platform == "cpu" and _works()


@functools.cache
def _works() -> bool:
    def cube(x: Any) -> Any:
        return _bind(lambda x: jax.lax.scan(lambda y, _: (x * y, None), x, length=2)[0], (x,))

    try:
        _register_rules()
        with jax.core.eval_context():
            slopes = jax.jit(lambda: jax.vmap(jax.grad(cube))(jnp.arange(3.0)))()
            return slopes.tolist() == [0.0, 3.0, 12.0]
    except Exception:  # Whatever a later JAX or XLA objects to, the ordinary loop still works.
        return False


_fused = core.Primitive("fused")
_fused.multiple_results = True


def _bind(
    function: Callable[..., Any], args: Sequence[Any], width: int = 1, inner: bool = False
) -> Any:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return _bind_traced(traced, shapes, args, width, inner)


def _bind_traced(traced: Any, shapes: Any, args: Sequence[Any], width: int, inner: bool) -> Any:
    operands = [*traced.consts, *jax.tree.leaves(args)]
    if count := len(traced.consts):
        # Constants become arguments, since they may be tracers of an enclosing transformation.
        body = functools.partial(jax.core.eval_jaxpr, traced.jaxpr)
        traced = jax.make_jaxpr(lambda *flat: body(flat[:count], *flat[count:]))(*operands)
    # JAX rewrites some operations before lowering, and cannot reach them inside our primitive.
    if traced.effects or getattr(traced.jaxpr, "is_high", False):
        results = _as_function(traced.jaxpr)(*operands)
    else:
        results = _fused.bind(*operands, jaxpr=traced.jaxpr, width=width, inner=inner)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _as_function(jaxpr: Any) -> Callable[..., list[Any]]:
    return functools.partial(jax.core.eval_jaxpr, jaxpr, [])


def _of_chosen(jaxpr: Any, args: Sequence[Any], chosen: Sequence[bool]) -> Callable[..., Any]:
    """The function of only the `chosen` arguments, with `args` filling the other places."""

    def function(values: Sequence[Any]) -> list[Any]:
        given = iter(values)
        pairs = zip(args, chosen, strict=True)
        return _as_function(jaxpr)(*(next(given) if pick else arg for arg, pick in pairs))

    return function


def _is_plain(jaxpr: Any) -> bool:
    def plain(equation: Any) -> bool:
        if equation.primitive.name in ("reduce_sum", "reduce_max", "reduce_min"):
            return equation.invars[0].aval.size <= _WIDEST  # Larger ones go to a library.
        inner = core.jaxprs_in_params(equation.params)
        return equation.primitive.name in _PLAIN and all(map(_is_plain, inner))

    return all(map(plain, jaxpr.eqns))


def _register_rules() -> None:
    from jax.experimental.xla_metadata import set_xla_metadata
    from jax.interpreters import ad, batching, mlir, partial_eval

    def ordinary(*args: Any, jaxpr: Any, width: int, inner: bool) -> list[Any]:
        return _as_function(jaxpr)(*args)

    def as_kernel(*args: Any, jaxpr: Any, width: int, inner: bool) -> list[Any]:
        if not _is_plain(jaxpr):
            return _as_function(jaxpr)(*args)
        # JAX does not prune inside while loops.
        jaxpr, needed = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))

        def kernel(*args: Any) -> list[Any]:
            # The calls inside would otherwise inherit the attributes.
            with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
                results = _as_function(jaxpr)(*args)
            if inner:
                return results
            # XLA aborts on an unused argument. A spare result reads them all, and also means that
            # there is never a single one.
            return [*results, sum(jnp.ravel(arg)[0].astype(float) for arg in args if arg.size)]

        with set_xla_metadata(xla_cpu_small_call="false" if inner else "true", inlineable="false"):
            return jax.jit(kernel)(*compress(args, needed))[: len(jaxpr.outvars)]

    def jvp(primals: Any, tangents: Any, *, jaxpr: Any, width: int, inner: bool) -> Any:
        moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]

        def push(primals: Any, tangents: Any) -> list[Any]:
            function = _of_chosen(jaxpr, primals, moving)
            pushed = jax.jvp(function, (list(compress(primals, moving)),), (tangents,))[1]
            return [None if t.dtype == jax.dtypes.float0 else t for t in pushed]

        results = _fused.bind(*primals, jaxpr=jaxpr, width=width, inner=inner)
        pushed = _bind(push, (primals, list(compress(tangents, moving))), width, inner)
        pairs = zip(results, pushed, strict=True)
        return results, [
            ad.Zero(jax.typeof(x).to_tangent_aval()) if t is None else t for x, t in pairs
        ]

    def transpose(cotangents: Any, *args: Any, jaxpr: Any, width: int, inner: bool) -> list[Any]:
        linear = [ad.is_undefined_primal(arg) for arg in args]
        live = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]

        def pull(known: Any, cotangents: Any) -> list[Any]:
            function = _of_chosen(jaxpr, known, linear)
            zeros = [jnp.zeros(a.aval.shape, a.aval.dtype) for a in compress(args, linear)]
            return jax.vjp(lambda x: list(compress(function(x), live)), zeros)[1](cotangents)[0]

        known = [None if unknown else arg for arg, unknown in zip(args, linear, strict=True)]
        pulled = iter(_bind(pull, (known, list(compress(cotangents, live))), width, inner))
        return [next(pulled) if unknown else None for unknown in linear]

    def batch(axis: Any, args: Any, dims: Any, *, jaxpr: Any, width: int, inner: bool) -> Any:
        if all(dim is None for dim in dims):
            return _fused.bind(*args, jaxpr=jaxpr, width=width, inner=inner), [None] * len(
                jaxpr.outvars
            )
        function, width = jax.vmap(_as_function(jaxpr), tuple(dims), -1), width * axis.size
        results = function(*args) if width > _WIDEST else _bind(function, args, width, inner)
        return results, [result.ndim - 1 for result in results]

    def prune(used: list[bool], *context: Any) -> Any:
        equation = context[-1]  # Releases of JAX differ in what comes before it.
        if not any(used):
            return [False] * len(equation.invars), None
        jaxpr, needed = partial_eval.dce_jaxpr(equation.params["jaxpr"], used)
        return needed, equation.replace(
            invars=list(compress(equation.invars, needed)),
            outvars=list(compress(equation.outvars, used)),
            params={**equation.params, "jaxpr": jaxpr},
        )

    _fused.def_impl(ordinary)
    _fused.def_abstract_eval(lambda *_, jaxpr, **__: [out.aval for out in jaxpr.outvars])
    mlir.register_lowering(_fused, mlir.lower_fun(ordinary))
    mlir.register_lowering(_fused, mlir.lower_fun(as_kernel), platform="cpu")
    ad.primitive_jvps[_fused] = jvp
    ad.primitive_transposes[_fused] = transpose
    batching.fancy_primitive_batchers[_fused] = batch
    partial_eval.dce_rules[_fused] = prune
