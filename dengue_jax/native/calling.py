"""Calling a jaxpr as machine code, with a batch laid out as a run in each vector lane."""

import functools
import math
import os
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from dengue_jax.machine import cores
from dengue_jax.native.arrays import Stored
from dengue_jax.native.handler import api_version, module_text
from dengue_jax.native.linking import processor_features, register
from dengue_jax.native.translation import Program, translate
from dengue_jax.native.values import Unsupported

_SHORT_LOOP, _LONG_LOOP = 320, 1600  # Instructions.
_PACK = 32  # Numbers in one operand.
_WORK_FOR_A_THREAD = 300_000  # Instructions: several times what it takes to start one.


def prepare(jaxpr: ClosedJaxpr, mapped: tuple[bool, ...], runs: int) -> Program:
    """Raises Unsupported, with the reason, if XLA must do the work."""
    if os.environ.get("DENGUE_JAX_FUSE") == "0":
        raise Unsupported("DENGUE_JAX_FUSE is 0")
    if not runs:
        raise Unsupported("the batch is empty")
    api_version()
    features = processor_features()
    if not any(mapped):
        return _translate(jaxpr, mapped, 1)
    enough = max(2, 2 ** math.ceil(math.log2(runs)))
    vector = 8 if "+avx512f" in features else 4 if "+avx" in features else 2
    loop = _translate(jaxpr, mapped, min(enough, vector)).code.longest_loop
    # Each result waits on the one before, so further vectors fill the time. They also lengthen
    # the code, which a long loop cannot afford.
    vectors = 4 if loop < _SHORT_LOOP else 2 if loop < _LONG_LOOP else 1
    return _translate(jaxpr, mapped, min(enough, vectors * vector))


@functools.lru_cache(maxsize=8)
def _translate(jaxpr: ClosedJaxpr, mapped: tuple[bool, ...], lanes: int) -> Program:
    try:
        return translate(jaxpr, mapped, lanes)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        # As when a later JAX drops a parameter, or adds an operand. XLA will still know it.
        raise Unsupported(f"the compiler failed on it, with {error!r}") from error


def call(program: Program, arguments: Sequence[Array], runs: int, threads: bool) -> list[Array]:
    """Mapped arguments, and then all results, have `runs` along their first axis."""
    packs = _packs(program.inputs)
    text, scratch = module_text(program, packs)
    lanes, groups = program.code.lanes, -(-runs // program.code.lanes)
    worth = groups * program.code.work // _WORK_FOR_A_THREAD
    workers = max(1, min(cores(), groups, worth)) if threads else 1

    def into_lanes(x: Array) -> Array:
        # Spare lanes repeat the last run, which is as safe to compute as any.
        whole = jnp.concatenate([x, jnp.broadcast_to(x[-1], (groups * lanes - runs, *x.shape[1:]))])
        return jnp.moveaxis(whole.reshape(groups, lanes, *x.shape[1:]), 1, -1)

    def out_of_lanes(x: Array) -> Array:
        return jnp.moveaxis(x, -1, 1).reshape(groups * lanes, *x.shape[1:-1])[:runs]

    types = [
        jax.ShapeDtypeStruct((groups, *x.shape, lanes) if x.wide else x.shape, x.dtype)
        for x in program.outputs
    ]
    types.append(jax.ShapeDtypeStruct((workers, scratch), np.uint8))
    pairs = zip(arguments, program.inputs, strict=True)
    laid_out = [into_lanes(x) if own.wide else x for x, own in pairs]
    operands = [_joined([laid_out[i] for i in pack]) for pack in packs]
    *results, _ = jax.ffi.ffi_call(register(text), types)(*operands)
    return list(map(out_of_lanes, results)) if lanes > 1 else results


def worth_packing(size: int, dtype: np.dtype) -> bool:
    return dtype == np.float64 and 0 < size <= _PACK // 4


def _packs(inputs: Sequence[Stored]) -> list[list[int]]:
    """Which inputs share each operand.

    XLA computes every operand as a task of its own, and wakes its threads once about eight are
    ready. That costs more than a short solve.
    """
    packs: list[list[int]] = []
    alone, room = [], 0
    for i, array in enumerate(inputs):
        size = math.prod(array.shape)
        if array.wide or not worth_packing(size, array.dtype):
            alone.append([i])
            continue
        if size > room:
            packs, room = [*packs, []], _PACK
        packs[-1].append(i)
        room -= size
    return [*packs, *alone]


def _joined(parts: Sequence[Array]) -> Array:
    """As `concatenate`, whose operands XLA would not fuse into it."""
    if len(parts) == 1:
        return parts[0]
    total, start = sum(part.size for part in parts), 0
    places, whole = lax.iota(np.int32, total), lax.full((total,), 0.0, np.float64)
    for part in parts:
        if part.size == 1:
            spread = lax.broadcast(lax.reshape(part, ()), (total,))
        else:
            spread = lax.pad(
                lax.reshape(part, (part.size,)), 0.0, [(start, total - start - part.size, 0)]
            )
        whole = lax.select(lax.ge(places, np.int32(start)), spread, whole)
        start += part.size
    return whole
