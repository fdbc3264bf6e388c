"""A model's numbers by name, such as `gamma`, `beta.cos[0]` and `N[north]`: read, and set."""

import dataclasses
import itertools
import re
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Real

from dengue_jax.errors import InputError, unknown_name
from dengue_jax.model.abstract import AbstractModel, SomeModel
from dengue_jax.model.cells import strata_of
from dengue_jax.model.declarations import parameter_infos
from dengue_jax.model.parameters import ParameterInfo
from dengue_jax.model.schedules import Schedule
from dengue_jax.model.strata import (
    Axes,
    Entries,
    Index,
    Shape,
    Strata,
    assigned,
    by_stratum,
    split_name,
    widest_first,
)
from dengue_jax.model.types import Either, Scalar, Values
from dengue_jax.model.values import as_floats, as_scalar, is_traced, with_values

_NAME = re.compile(r"(\w+)(?:\.(\w+))?(?:\[([^\[\]]+)\])?")
# The axis of a schedule's harmonics or times, which comes before its strata.
_ENTRY = "_entry"


def parameter_of(label: str) -> str:
    """The parameter that a number belongs to: `beta` for `beta.cos[0]`."""
    return re.split(r"[.\[]", label)[0]


def parameter_axes(model: AbstractModel, name: str) -> Axes:
    """As declared, or else as the shape of its value shows beyond doubt."""
    if declared := parameter_infos(type(model))[name].axes:
        return declared
    value = getattr(model, name, 0.0)
    shape = value._shape if isinstance(value, Schedule) else np.shape(value)
    return strata_of(model).axes_like(shape) or ()


def range_of(model: AbstractModel, label: str) -> ParameterInfo | None:
    """What is declared of a parameter or one of its entries; nothing of a schedule's numbers."""
    return parameter_infos(type(model)).get(split_name(label)[0])


def checked_value(
    model: AbstractModel, name: str, value: object, rest: object = None
) -> Values | Schedule:
    """As the model stores it. Strata that `value` leaves out are as in `rest`."""
    info, strata = parameter_infos(type(model))[name], strata_of(model)
    axes = strata.checked(f"Parameter {name}", info.axes)
    if isinstance(value, Schedule):
        value = value._on_clock(model.time_unit)
        if value._shape and (not strata or (axes and value._shape != strata.shape(axes))):
            raise InputError(
                f"The schedule of {name} has values of the shape {value._shape}, but needs "
                f"{strata.described(axes)}{', or one number' * bool(axes)}."
            )
    elif strata:
        known = (
            rest if isinstance(rest, int | float | list | tuple | np.ndarray | Array) else np.nan
        )
        if axes := axes or _axes_meant(strata, name, value, np.shape(known)):
            fits = np.shape(known) in ((), strata.shape(axes))
            value = strata.array(name, value, axes, known if fits else np.nan)
    return info.checked(name, value)


def _axes_meant(strata: Strata, name: str, value: object, old: Shape) -> Axes:
    """For a parameter that declares none: those of its `old` value, or of its labels."""
    before = strata.axes_like(old) or ()
    if (labelled := by_stratum(name, value)) is None:
        return before if before and not as_floats(name, value).ndim else ()
    fitting = [axis for axis in strata if labelled.keys() <= set(strata[axis])]
    if not before and len(fitting) != 1:
        raise InputError(
            f"{name} is given by label, and it is not clear on which axes. Check the labels, and "
            f"declare it as in dj.parameter(..., axes={next(iter(strata))!r})."
        )
    return before or (fitting[0],)


def _layout(
    model: AbstractModel, name: str, part: str | None, leaf: Real[Either, "..."]
) -> tuple[Strata, Axes]:
    """The axes of one of a parameter's arrays; none if its entries go by number."""
    strata, whole = strata_of(model), getattr(model, name)
    axes = parameter_axes(model, name) if strata else ()
    if axes and part in getattr(whole, "_listed", ()):
        if np.ndim(leaf) == 1:
            return strata, ()
        strata, axes = Strata({_ENTRY: range(len(leaf)), **strata}), (_ENTRY, *axes)
    return strata, axes if strata.shape(axes) == np.shape(leaf) else ()


def numbers(model: AbstractModel) -> dict[str, Scalar]:
    flat = {}
    for name in parameter_infos(type(model)):
        for path, leaf in jax.tree.leaves_with_path(getattr(model, name)):
            label = name + jax.tree_util.keystr(path)
            if np.ndim(leaf) == 0:
                flat[label] = leaf
                continue
            strata, axes = _layout(model, name, label.partition(".")[2] or None, leaf)
            by_number = (f"{label}[{i}]" for i in range(leaf.size))
            names = strata.names(label, axes) if axes else by_number
            flat.update(zip(names, leaf.reshape(-1), strict=True))
    return flat


def names_within(model: AbstractModel, label: str) -> list[str]:
    """The numbers that a name stands for, as `beta` does for those of its strata; maybe none."""
    if (found := _find(model, label)) is None:
        return []
    name, part, text, leaf = found
    strata, axes = _layout(model, name, part, leaf)
    if not axes:
        return []
    stem = label.partition("[")[0]
    names = np.reshape(strata.names(stem, axes), np.shape(leaf))
    return np.ravel(
        names if text is None else names[_index(strata, axes, stem, text, leaf)]
    ).tolist()


def _find(model: AbstractModel, label: str) -> tuple[str, str | None, str | None, Values] | None:
    """The parameter, any part of its schedule, what is in brackets, and the array or number."""
    match = _NAME.fullmatch(label) if isinstance(label, str) else None
    if not match or match[1] not in parameter_infos(type(model)):
        return None
    name, part, text = match.groups()
    leaves = jax.tree.leaves_with_path(getattr(model, name))
    leaf = {jax.tree_util.keystr(path): x for path, x in leaves}.get(f".{part}" if part else "")
    return None if leaf is None else (name, part, text, leaf)


def _index(strata: Strata, axes: Axes, stem: str, text: str, leaf: Values) -> Index:
    """By label, or else by number as in the flattened array."""
    is_label = any(text in strata[axis] for axis in axes)
    if text.isdecimal() and not is_label and np.ndim(leaf) and int(text) < np.size(leaf):
        return tuple(map(int, np.unravel_index(int(text), np.shape(leaf))))
    return strata.index(stem, axes, text)


def changed_values(model: AbstractModel, changes: Mapping[str, object]) -> dict[str, object]:
    """The checked value of each parameter that `changes` touch, whole or in part."""
    values: dict[str, object] = {}
    # For each array, its entries are gathered and then written at once.
    pending: dict[tuple[str, str | None], Entries] = {}

    def put(name: str, part: str | None, value: object) -> None:
        whole = values.get(name, getattr(model, name))
        values[name] = dataclasses.replace(whole, **{part: value}) if part else value  # type: ignore[type-var]

    def leaf_of(name: str, part: str | None) -> Values:
        whole = values.get(name, getattr(model, name))
        return getattr(whole, part) if part else whole  # type: ignore[return-value]

    for label, value in (widest_first(changes) if strata_of(model) else changes).items():
        if label in parameter_infos(type(model)):
            values[label] = checked_value(model, label, value, getattr(model, label))
            pending = {key: entries for key, entries in pending.items() if key[0] != label}
            continue
        now = with_values(model, values)
        if (found := _find(now, label)) is None:
            raise _unknown(now, label)
        name, part, text, leaf = found
        (strata, axes), stem = _layout(now, name, part, leaf), label.partition("[")[0]
        if text is None:
            pending.pop((name, part), None)
            is_whole = not axes or (by_stratum(label, value) is None and np.ndim(value))  # type: ignore[arg-type]
            put(name, part, value if is_whole else strata.array(label, value, axes, leaf))
        elif axes:
            index = _index(strata, axes, stem, text, leaf)
            one = slice(None) not in index
            new = [(index, as_scalar(label, value))] if one else []
            pending.setdefault((name, part), []).extend(
                new or strata.entries(stem, value, axes, text)
            )
        elif text.isdecimal() and np.ndim(leaf) and int(text) < np.size(leaf):
            xp = jnp if is_traced((leaf, value)) else np
            chosen = np.arange(leaf.size).reshape(leaf.shape) == int(text)
            put(name, part, xp.where(chosen, as_scalar(label, value), leaf))
        else:
            raise _unknown(now, label)
    for (name, part), entries in pending.items():
        leaf = leaf_of(name, part)
        put(name, part, assigned(leaf, np.shape(leaf), entries))
    return {name: checked_value(model, name, value) for name, value in values.items()}


def _unknown(model: AbstractModel, label: str) -> InputError:
    title, infos = type(model).__name__, parameter_infos(type(model))
    name, strata = parameter_of(str(label)), strata_of(model)
    if strata and name in infos and "[" in label and not isinstance(getattr(model, name), Schedule):
        return InputError(
            f"There is no {label}, since {title}'s {name} is not by stratum. Declare it as in "
            f"dj.parameter(..., axes={next(iter(strata))!r})."
        )
    return unknown_name(f"{title} parameter", label, {**infos, **numbers(model)})


def with_numbers(model: SomeModel, names: Sequence[str], vector: Values) -> SomeModel:
    """`replace` by the entries of one vector, at a cost that does not grow with an array's size."""
    leaves, tree = jax.tree.flatten(model)
    ends = np.cumsum([0, *map(np.size, leaves)])
    spans = [np.arange(a, b) for a, b in itertools.pairwise(ends)]
    places = numbers(
        jax.tree.unflatten(
            tree, [s.reshape(np.shape(x)) for s, x in zip(spans, leaves, strict=True)]
        )
    )
    source = np.full(ends[-1], -1)
    source[np.array([places[name] for name in names], int)] = np.arange(len(names))
    for i, span in enumerate(spans):
        if ((own := source[span].reshape(np.shape(leaves[i]))) >= 0).any():
            leaves[i] = (
                jnp.where(own >= 0, vector[own], leaves[i]) if own.ndim else vector[int(own)]
            )
    return jax.tree.unflatten(tree, leaves)
