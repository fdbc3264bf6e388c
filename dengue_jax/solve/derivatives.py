"""A derivative that is found one way in forward mode, and another in reverse.

A `custom_jvp` cannot know which mode will use it, and a loop of unknown length cannot be
transposed. So its rule binds this linear primitive, whose transpose is given outright.
"""

from collections.abc import Callable, Sequence
from typing import TypedDict, Unpack, cast

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree, Shaped

_Array = Shaped[Array, "..."]
_Arrays = Sequence[_Array]
_Push = Callable[[_Arrays, _Arrays], _Array]
_Pull = Callable[[_Arrays, _Array], _Arrays]


class _Options(TypedDict):
    push: _Push
    pull: _Pull
    known: int


_two_way = core.Primitive("two_way")


def two_way(push: _Push, pull: _Pull, point: _Arrays, tangents: _Arrays) -> _Array:
    """`push(point, tangents)`, which is linear in `tangents`, with `pull` as its transpose.

    Neither may close over anything traced.
    """
    return _two_way.bind(*point, *tangents, push=push, pull=pull, known=len(point))


def by_forward_mode(function: Callable[[_Arrays], PyTree]) -> Callable[[_Arrays], PyTree]:
    """`function`, with reverse derivatives of every order that are found by forward passes."""

    def rule(primals: tuple[_Arrays], tangents: tuple[_Arrays]) -> tuple[PyTree, PyTree]:
        moving = {i: d for i, d in enumerate(tangents[0]) if not isinstance(d, SymbolicZero)}
        places, result = list(moving), differentiable(*primals)

        def flat(point: _Arrays, moved: _Arrays) -> _Array:
            changed = dict(zip(places, moved, strict=True))
            return ravel_pytree(function([changed.get(i, x) for i, x in enumerate(point)]))[0]

        def push(point: _Arrays, directions: _Arrays) -> _Array:
            moved = [point[i] for i in places]
            return jax.jvp(lambda x: flat(point, x), (moved,), (list(directions),))[1]

        def gradient(operands: _Arrays) -> _Arrays:
            *point, cotangent = operands
            return jax.jacfwd(lambda x: cotangent @ flat(point, x))([point[i] for i in places])

        def pull(point: _Arrays, cotangent: _Array) -> _Arrays:
            return by_forward_mode(gradient)([*point, cotangent])

        change = two_way(push, pull, primals[0], list(moving.values()))
        return result, ravel_pytree(result)[1](change)

    differentiable = jax.custom_jvp(function)
    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable


def _pushed(*operands: _Array, push: _Push, pull: _Pull, known: int) -> _Array:
    return push(operands[:known], operands[known:])


def _type(*operands: jax.core.ShapedArray, **options: Unpack[_Options]) -> jax.core.ShapedArray:
    result = jax.eval_shape(lambda *x: _pushed(*x, **options), *operands)
    return jax.core.ShapedArray(result.shape, result.dtype)


def _transpose(
    cotangent: _Array | ad.Zero,
    *operands: _Array | ad.UndefinedPrimal,
    push: _Push,
    pull: _Pull,
    known: int,
) -> list[_Array | None]:
    point = cast(_Arrays, operands[:known])  # Only the tangents can be undefined.
    pulled = zip(pull(point, ad.instantiate_zeros(cotangent)), operands[known:], strict=True)
    return [*[None] * known, *(x if ad.is_undefined_primal(own) else None for x, own in pulled)]


def _jvp(
    primals: _Arrays, tangents: Sequence[_Array | ad.Zero], **options: Unpack[_Options]
) -> tuple[_Array, _Array]:
    moved = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(lambda *x: _pushed(*x, **options), tuple(primals), moved)


def _batch(
    operands: _Arrays, axes: Sequence[int | None], *, push: _Push, pull: _Pull, known: int
) -> tuple[_Array, int]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    pairs = zip(operands[known:], axes[known:], strict=True)
    tangents = [batching.bdim_at_front(x, axis, size) for x, axis in pairs]
    each = tuple(axes[:known]), 0

    def push_all(point: _Arrays, tangents: _Arrays) -> _Array:
        return jax.vmap(push, each)(tuple(point), tangents)

    def pull_all(point: _Arrays, cotangent: _Array) -> _Arrays:
        return jax.vmap(pull, each)(tuple(point), cotangent)

    return two_way(push_all, pull_all, operands[:known], tangents), 0


_two_way.def_impl(_pushed)
_two_way.def_abstract_eval(_type)
mlir.register_lowering(_two_way, mlir.lower_fun(_pushed, multiple_results=False))
ad.primitive_jvps[_two_way] = _jvp
ad.primitive_transposes[_two_way] = _transpose
batching.primitive_batchers[_two_way] = _batch
