"""The parameters of JAX's primitives that each rule knows, and the values that it knows of each.

An equation with any other parameter or value is left to XLA, so a later JAX can make a kernel
slower but never wrong. A rule that is not named here knows no parameters.
"""

import functools
import sys
from collections.abc import Callable

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive

from dengue_jax.native.values import TYPES, Unsupported

_Test = Callable[[object], bool]


def _irrelevant(value: object) -> bool:
    """For names, hints to XLA and rules of differentiation, which cannot change a result."""
    return True


def _one_of(*known: object) -> _Test:
    return lambda value: any(value is each for each in known)


def _optional(test: _Test) -> _Test:
    return lambda value: value is None or test(value)


def _each(test: _Test) -> _Test:
    return lambda value: isinstance(value, tuple | list) and all(map(test, value))


def _integers(value: object) -> bool:
    return isinstance(value, int | np.integer) or _each(_integers)(value)


def _number(value: object) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype in TYPES  # type: ignore[arg-type]


def _dtype(value: object) -> bool:
    return isinstance(value, np.dtype) and value in TYPES


def _jaxpr(value: object) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def _placement(value: object) -> bool:
    """Where an array lies does not change it, unless each device holds only a term of it."""
    partial_sums = getattr(getattr(value, "spec", None), "unreduced", None)
    return value is None or (isinstance(value, jax.sharding.Sharding) and not partial_sums)


_flag = _one_of(False, True, np.False_, np.True_)
_nothing = _each(lambda _: False)
_platforms = _each(_optional(_each(lambda name: isinstance(name, str))))
_precision = _one_of(*lax.Precision)  # All the same on a CPU, unlike a `DotAlgorithm`.
_MODE = lax.GatherScatterMode
_WINDOWS: dict[str, _Test] = {
    "dimension_numbers": _integers,
    "mode": _one_of(_MODE.CLIP, _MODE.FILL_OR_DROP, _MODE.PROMISE_IN_BOUNDS),
    "indices_are_sorted": _irrelevant,
    "unique_indices": _irrelevant,
    "out_sharding": _placement,
}


def _all(names: str, known: dict[str, _Test]) -> dict[str, dict[str, _Test]]:
    return dict.fromkeys(names.split(), known)


def _ignoring(names: str) -> dict[str, _Test]:
    return dict.fromkeys(names.split(), _irrelevant)


KNOWN: dict[str, dict[str, _Test]] = {
    **_all(
        "cbrt cos erfc exp exp2 expm1 log log1p logistic rsqrt sin sqrt tan tanh",
        {"accuracy": _one_of(None, lax.AccuracyMode.DEFAULT, lax.AccuracyMode.HIGHEST)},
    ),
    "mul": {"out_dtype": _optional(_dtype)},
    "integer_pow": {"y": _integers},
    "polynomial": _ignoring("unroll"),
    "round": {
        "rounding_method": _one_of(
            lax.RoundingMethod.AWAY_FROM_ZERO, lax.RoundingMethod.TO_NEAREST_EVEN
        )
    },
    "convert_element_type": {"new_dtype": _dtype, "sharding": _placement, "weak_type": _irrelevant},
    "bitcast_convert_type": {"new_dtype": _dtype},
    # Moving and picking entries.
    "reshape": {"new_sizes": _integers, "dimensions": _optional(_integers), "sharding": _placement},
    **_all("squeeze rev", {"dimensions": _integers}),
    "pvary": {"axes": _each(lambda name: isinstance(name, str))},
    "empty": {"shape": _integers, "dtype": _dtype, "out_sharding": _placement},
    "empty2": {"dtype": _dtype, "memory_space": _irrelevant},
    "iota": {"shape": _integers, "dtype": _dtype, "dimension": _integers, "sharding": _placement},
    "broadcast_in_dim": {
        "shape": _integers,
        "broadcast_dimensions": _integers,
        "sharding": _placement,
    },
    "transpose": {"permutation": _integers},
    "tile": {"reps": _integers},
    "slice": {
        "start_indices": _integers,
        "limit_indices": _integers,
        "strides": _optional(_integers),
    },
    "pad": {"padding_config": _integers},
    "concatenate": {"dimension": _integers},
    **_all("stack unstack", {"axis": _integers}),
    "split": {"axis": _integers, "sizes": _integers},
    "dynamic_slice": {"slice_sizes": _integers},
    "gather": _WINDOWS | {"slice_sizes": _integers, "fill_value": _optional(_number)},
    **_all(
        "scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max",
        _WINDOWS | {"update_jaxpr": _optional(_jaxpr), "update_consts": _nothing},
    ),
    # Reductions.
    **_all(
        "reduce_sum reduce_prod reduce_or reduce_and reduce_max reduce_min",
        {"axes": _integers, "out_sharding": _placement},
    ),
    **_all("argmax argmin", {"axes": _integers, "index_dtype": _dtype}),
    "cumsum": {"axis": _integers, "reverse": _flag},
    "dot_general": {
        "dimension_numbers": _integers,
        "precision": _optional(_each(_precision)),
        "preferred_element_type": _optional(_dtype),
        "out_sharding": _placement,
    },
    # Calls, loops and branches.
    "jit": {"jaxpr": _jaxpr, "compiler_options_kvs": _nothing}
    | _ignoring("name inline keep_unused donated_invars ctx_mesh")
    | _ignoring("in_shardings out_shardings in_layouts out_layouts"),
    **_all("closed_call eval_jaxpr", {"jaxpr": _jaxpr, "call_jaxpr": _jaxpr}),
    **_all("checkpoint remat2", {"jaxpr": _jaxpr} | _ignoring("differentiated policy prevent_cse")),
    **_all(
        "custom_jvp_call custom_vjp_call",
        {"call_jaxpr": _jaxpr, "num_consts": _integers}
        | _ignoring("jvp_jaxpr_fun fwd_jaxpr_thunk bwd out_trees symbolic_zeros"),
    ),
    "call_hi_primitive": {"_prim": lambda value: hasattr(value, "expand")},
    "platform_index": {"platforms": _platforms},
    "cond": {"branches": _each(_jaxpr), "branches_platforms": _optional(_platforms)},
    "while": {
        "cond_jaxpr": _jaxpr,
        "body_jaxpr": _jaxpr,
        "cond_nconsts": _integers,
        "body_nconsts": _integers,
    },
    # The shapes of a scan's operands say which are carried, as its counts and trees do.
    "scan": {"jaxpr": _jaxpr, "length": _integers, "reverse": _flag}
    | _ignoring("unroll num_consts num_carry ft_in ft_out"),
}


def check(equation: JaxprEqn) -> None:
    """Raises Unsupported, with the reason, unless the rule of that name knows all of `equation`."""
    name = equation.primitive.name
    if equation.primitive not in _primitives_of_jax():
        raise Unsupported(f"it uses a `{name}` that is not JAX's own")
    for key, value in equation.params.items():
        test = KNOWN.get(name, {}).get(key)
        if test is None or not test(value):
            raise Unsupported(
                f"it uses `{name}` with {key}={value!r:.80}, which the compiler does not know"
            )


@functools.cache
def _primitives_of_jax() -> frozenset[Primitive]:
    """Rules are found by name, which anyone's primitive may share. JAX exports only some."""
    modules = [module for name, module in sys.modules.copy().items() if name.startswith("jax._src")]
    values = (value for module in modules for value in list(vars(module).values()))
    return frozenset(value for value in values if issubclass(type(value), Primitive))
