"""Arrays lined up along the wrong axis. Where two axes have the same length, JAX would run them.

The names of the axes are followed through the traced code. What cannot be followed has no name,
and passes.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Var
from jaxtyping import PyTree

from dengue_jax.errors import InputError, warn
from dengue_jax.model.abstract import AbstractModel
from dengue_jax.model.cells import abstract_state, strata_of
from dengue_jax.model.evaluation import held, leaf_owners, named
from dengue_jax.model.jaxprs import Atom, shape_of
from dengue_jax.model.named_numbers import parameter_axes
from dengue_jax.model.routes import axes_of, flows_of
from dengue_jax.model.start import whole_groups
from dengue_jax.model.strata import Axes, Shape
from dengue_jax.model.types import Values

_Names = tuple[str | None, ...]
_ENTRYWISE = frozenset(
    {"add", "add_any", "sub", "mul", "div", "rem", "pow", "max", "min", "clamp", "select_n"}
    | {"lt", "le", "gt", "ge", "eq", "ne", "and", "or"}
)
_RESIZING = frozenset({"slice", "dynamic_slice", "pad", "concatenate", "scatter", "scatter-add"})


class _Known(NamedTuple):
    """A value's axes, and the first two that were mistaken for each other on the way to it."""

    names: _Names
    clash: tuple[str, str] | None = None


def check_alignment(
    model: AbstractModel, levels: Mapping[str, Shape], groups: Mapping[str, Axes]
) -> None:
    """Of a model whose leaves are shapes, with the `levels` of its schedules and `groups`' axes."""
    strata = strata_of(model)
    pairs = itertools.combinations(map(len, strata.values()), 2)
    if not (shared := {a for a, b in pairs if a == b > 1}):
        return
    wanted: list[tuple[str, Axes]] = []

    def results(model: AbstractModel, levels: PyTree, y: PyTree) -> list[Values]:
        now = held(model, levels)
        state, start = named(now, y), whole_groups(now, now.initial_state())
        found = [(f"flow {f.name!r}", axes_of(f), f.rate) for f in flows_of(now, state)]
        found += [(f"derived {n}", groups[n], x) for n, x in dict(now.derived(state)).items()]
        found += [(f"start of {name}", groups[name], x) for name, x in start.items()]
        wanted.extend(each[:2] for each in found)
        return [jnp.asarray(each[2]) for each in found]

    shapes = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in sorted(levels.items())}
    with jax.disable_jit():
        jaxpr = jax.make_jaxpr(results)(model, shapes, abstract_state(model)).jaxpr
    inputs = [() if name in levels else parameter_axes(model, name) for name in leaf_owners(model)]
    inputs += [parameter_axes(model, name) for name in shapes]
    inputs += [groups[name] for name in model.compartments]
    known = {
        var: _Known(axes if len(axes) == len(shape_of(var)) else (None,) * len(shape_of(var)))
        for var, axes in zip(jaxpr.invars, inputs, strict=True)
    }

    def of(atom: Atom) -> _Known:
        unknown = _Known((None,) * len(shape_of(atom)))
        return known.get(atom, unknown) if isinstance(atom, Var) else unknown

    for equation in jaxpr.eqns:
        operands = list(map(of, equation.invars))
        result = _follow(equation, [operand.names for operand in operands])
        clash = next(filter(None, (each.clash for each in (*operands, result))), None)
        for var in equation.outvars:
            fits = len(result.names) == len(shape_of(var))
            known[var] = _Known(result.names if fits else of(var).names, clash)
    for (title, axes), atom in zip(wanted, jaxpr.outvars, strict=True):
        if clash := of(atom).clash or _merged([axes, of(atom).names]).clash:
            _report(model, title, *clash)
    _warn_of_unnamed(model, levels, shared)


def _merged(operands: Sequence[_Names]) -> _Known:
    columns = [list(dict.fromkeys(filter(None, x))) for x in zip(*operands, strict=True)]
    clash = next(((names[0], names[1]) for names in columns if names[1:]), None)
    return _Known(tuple(names[0] if names else None for names in columns), clash)


def _follow(equation: JaxprEqn, operands: Sequence[_Names]) -> _Known:
    name, options = equation.primitive.name, equation.params
    if not equation.outvars or not operands:
        return _Known(())
    first, before, after = operands[0], shape_of(equation.invars[0]), shape_of(equation.outvars[0])
    if name in _ENTRYWISE:
        return _merged([names for names in operands if names])
    if name == "dot_general":
        (summed_a, summed_b), (batch_a, batch_b) = options["dimension_numbers"]
        a, b = operands
        paired = _merged(
            [(*(a[i] for i in (*batch_a, *summed_a)),), (*(b[i] for i in (*batch_b, *summed_b)),)]
        )
        free = [x for i, x in enumerate(a) if i not in (*summed_a, *batch_a)]
        free += [x for i, x in enumerate(b) if i not in (*summed_b, *batch_b)]
        return _Known((*paired.names[: len(batch_a)], *free), paired.clash)
    if name == "transpose":
        return _Known(tuple(first[i] for i in options["permutation"]))
    if name == "broadcast_in_dim":
        placed = dict(zip(options["broadcast_dimensions"], first, strict=True))
        return _Known(tuple(placed.get(i) for i in range(len(after))))
    if name.startswith("reduce_") and "axes" in options:
        return _Known(tuple(x for i, x in enumerate(first) if i not in options["axes"]))
    long = [(x, length) for x, length in zip(first, before, strict=True) if length > 1]
    if name in ("reshape", "squeeze") and [n for _, n in long] == [n for n in after if n > 1]:
        kept = iter(long)
        return _Known(tuple(next(kept)[0] if length > 1 else None for length in after))
    if len(before) == len(after) and (name in _RESIZING or len(operands) == 1):
        return _Known(
            tuple(x if a == b else None for x, a, b in zip(first, before, after, strict=True))
        )
    return _Known(())


def _report(model: AbstractModel, title: str, one: str, other: str) -> None:
    strata = strata_of(model)
    message = (
        f"{type(model).__name__}'s {title} lines up {one} with {other}, which passes only because "
        f"both have {len(strata[one])} strata. Arrays have their axes in the order "
        f"{', '.join(strata)}, and are matched from the last. Line them up, as with x[:, None]."
    )
    if strata[one] != strata[other]:
        raise InputError(message)
    # Axes with the same labels may be meant to meet, as where people live and work.
    if all(map(str.isdecimal, strata[one])):
        warn(f"{message} If that is meant, give both the same labels in words.")


def _warn_of_unnamed(model: AbstractModel, levels: Mapping[str, Shape], shared: set[int]) -> None:
    for name in model.parameter_info():
        shape = levels[name] if name in levels else getattr(model, name).shape
        partial = len(shape) < len(strata_of(model))
        if partial and shared & set(shape) and not parameter_axes(model, name):
            warn(
                f"{name} has the shape {shape}, which fits more than one axis of "
                f"{type(model).__name__}, so its use cannot be checked. Declare it as in "
                f"dj.parameter(..., axes={next(iter(strata_of(model)))!r})."
            )
