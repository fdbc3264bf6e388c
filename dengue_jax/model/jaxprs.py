"""Reading a traced function: what each value depends on, and the values of chosen variables."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike
from jaxtyping import Array

Atom = Var | Literal
LINEAR = frozenset(
    {"add", "add_any", "sub", "neg", "copy", "convert_element_type", "broadcast_in_dim", "reshape"}
    | {"concatenate", "stack", "unstack", "slice", "squeeze", "transpose", "reduce_sum", "cumsum"}
)


class Dependence(NamedTuple):
    """The `varying` and `fixed` inputs that a value reads. If not `curved`, it is affine in the
    varying ones."""

    varying: frozenset[Hashable] = frozenset()
    fixed: frozenset[int] = frozenset()
    curved: bool = False


def dependences(jaxpr: Jaxpr, inputs: Sequence[Dependence]) -> Callable[[Atom], Dependence]:
    found = dict(zip(jaxpr.invars, inputs, strict=True))

    def of(atom: Atom) -> Dependence:
        return found.get(atom, Dependence()) if isinstance(atom, Var) else Dependence()

    for equation in jaxpr.eqns:
        operands, name = [of(atom) for atom in equation.invars], equation.primitive.name
        varies = [bool(operand.varying) for operand in operands]
        affine = (
            (name in LINEAR and not truncates(equation))
            or (name in ("mul", "dot_general") and not all(varies))
            or (name == "div" and not varies[1])
            or not any(varies)
        )
        result = Dependence(
            frozenset().union(*(operand.varying for operand in operands)),
            frozenset().union(*(operand.fixed for operand in operands)),
            not affine or any(operand.curved for operand in operands),
        )
        found |= dict.fromkeys(equation.outvars, result)
    return of


def shape_of(atom: Atom) -> tuple[int, ...]:
    return atom.aval.shape  # type: ignore[attr-defined]


def truncates(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "convert_element_type":
        return False
    before, after = (v.aval.dtype.kind for v in (*equation.invars, *equation.outvars))  # type: ignore[attr-defined]
    return before == "f" and after in "iu"


def values_of(
    traced: ClosedJaxpr, atoms: Sequence[Atom], inputs: Sequence[ArrayLike | None]
) -> list[Array]:
    """Only what `atoms` need is computed, so the inputs that they do not read may be None."""
    needed, kept = {atom for atom in atoms if isinstance(atom, Var)}, []
    for equation in reversed(traced.jaxpr.eqns):
        if needed.intersection(equation.outvars):
            kept.append(equation)
            needed |= {atom for atom in equation.invars if isinstance(atom, Var)}
    part = traced.jaxpr.replace(
        eqns=kept[::-1], outvars=atoms, debug_info=traced.jaxpr.debug_info.with_unknown_names()
    )
    return jax.core.eval_jaxpr(part, traced.consts, *inputs)


def overrun_arrays(traced: ClosedJaxpr, of: Callable[[Atom], Dependence]) -> list[Atom]:
    """The arrays that are given a constant index beyond their end, which JAX lets pass."""
    overrun = []
    for equation in traced.jaxpr.eqns:
        if (indexing := _indexing(equation)) is None:
            continue
        indices, greatest = indexing
        if any(of(atom) != Dependence() for atom in indices):
            continue
        with jax.core.eval_context():
            values = values_of(traced, indices, [None] * len(traced.jaxpr.invars))
        places = np.stack(values) if np.ndim(values[0]) == 0 else np.asarray(values[0])
        if ((places < 0) | (places > greatest)).any():
            overrun.append(equation.invars[0])
    return overrun


def _indexing(equation: JaxprEqn) -> tuple[Sequence[Atom], list[int]] | None:
    """An operation's indices, and the greatest that is in bounds along each of their axes."""
    name, options = equation.primitive.name, equation.params
    clips = options.get("mode") == jax.lax.GatherScatterMode.CLIP
    if clips or not (name in ("dynamic_slice", "gather") or name.startswith("scatter")):
        return None
    array, *indices = equation.invars
    shape, sizes = shape_of(array), options.get("slice_sizes", itertools.repeat(1))
    room = [length - size for length, size in zip(shape, sizes, strict=False)]
    if name == "dynamic_slice":
        return indices, room
    numbers = options["dimension_numbers"]
    axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims
    return indices[:1], [room[axis] for axis in axes]
