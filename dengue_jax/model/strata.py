"""Named axes with labels, and arrays on them. An array's strata are always its last axes."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import EllipsisType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

from dengue_jax.errors import InputError, unknown_name
from dengue_jax.model.types import ArrayInput, Values
from dengue_jax.model.values import as_floats, as_scalar, is_pandas, is_traced, is_xarray

Axes = tuple[str, ...]
Shape = tuple[int, ...]
Index = tuple[int | slice, ...]
Entries = list[tuple[Index | EllipsisType, Values]]
SomeValues = TypeVar("SomeValues", bound=Values)
_Value = TypeVar("_Value")

# In place of a label, the sum over all strata: I[total].
TOTAL = "total"
_NAME = re.compile(r"([^\[\]]+)\[([^\[\]]+)\]")
_FORBIDDEN = "[],/"


class Strata(Mapping[str, tuple[str, ...]]):
    """Each axis with its labels. It is hashable, to be a static part of a model."""

    def __init__(self, given: object) -> None:
        if not isinstance(given, Mapping):
            raise InputError(
                f"strata must give each axis its labels, as in {{'district': ['north', 'south']}}, "
                f"not {given!r}."
            )
        self._labels = {axis: _labels(axis, labels) for axis, labels in given.items()}
        self._places = {a: {x: i for i, x in enumerate(xs)} for a, xs in self._labels.items()}
        self._hash = hash(tuple(self._labels.items()))

    def __getitem__(self, axis: str) -> tuple[str, ...]:
        return self._labels[axis]

    def __iter__(self) -> Iterator[str]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapping) and list(self._labels.items()) == [
            (axis, tuple(labels)) for axis, labels in other.items()
        ]

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return type(self), (self._labels,)  # Another process hashes text differently.

    def __repr__(self) -> str:
        return repr({axis: list(labels) for axis, labels in self.items()})

    def relabelled(self, given: object) -> "Strata":
        changed = Strata(given)
        self.checked("strata", tuple(changed))
        return Strata({**self, **changed})

    def checked(self, name: str, axes: str | Iterable[str]) -> Axes:
        axes = (axes,) if isinstance(axes, str) else tuple(axes)
        for axis in axes:
            if not self:
                raise InputError(
                    f"{name} names the axis {axis!r}, but the model has none. Declare it, as in "
                    f"strata = {{{axis!r}: ['north', 'south']}}."
                )
            if axis not in self:
                raise unknown_name(f"axis for {name}:", axis, self)
        return axes

    def shape(self, axes: Axes) -> Shape:
        return tuple(len(self[axis]) for axis in axes)

    def described(self, axes: Axes) -> str:
        return f"the shape {self.shape(axes)}, by {' and '.join(axes)}" if axes else "one number"

    def names(self, name: str, axes: Axes) -> list[str]:
        """Of an array's entries, in its flattened order."""
        places = itertools.product(*(self[axis] for axis in axes))
        return [f"{name}[{','.join(place)}]" for place in places] if axes else [name]

    def axes_like(self, shape: Shape) -> Axes | None:
        """The axes of an array that declares none, if its shape leaves no doubt."""
        fitting = [a for a in itertools.combinations(self, len(shape)) if self.shape(a) == shape]
        if len(fitting) == 1:
            return fitting[0]
        each = [[axis for axis in self if len(self[axis]) == length] for length in shape]
        return tuple(axis for (axis,) in each) if all(len(a) == 1 for a in each) else None

    def index(self, name: str, axes: Axes, text: str) -> Index:
        """What `name[text]` picks: a label for each axis in turn, or for only some of them."""
        if not axes:
            raise InputError(f"{name} has no strata, so there is no {name}[{text}]. Name it alone.")
        parts = [part.strip() for part in text.split(",")]
        pairs = list(zip(axes, parts, strict=False))
        if len(parts) == len(axes) and all(part in self._places[axis] for axis, part in pairs):
            return tuple(self._places[axis][part] for axis, part in pairs)
        index: list[int | slice] = [slice(None)] * len(axes)
        for part in parts:
            named, _, label = part.partition("=")
            label, among = (label, [named]) if named in axes and label else (part, list(axes))
            found = [i for i, a in enumerate(axes) if a in among and label in self._places[a]]
            if not found:
                known = dict.fromkeys(x for axis in among for x in self[axis])
                raise unknown_name(f"stratum of {name}:", label, known)
            # Of a matrix on one axis, a label picks a row.
            if len({axes[i] for i in found}) > 1 or index[found[0]] != slice(None):
                raise InputError(
                    f"{name}[{text}] does not pick one stratum of each axis. Give a label for each "
                    f"of {' and '.join(axes)} in turn, or name the axis, as in "
                    f"{name}[{axes[found[0]]}={label}]."
                )
            index[found[0]] = self._places[axes[found[0]]][label]
        return tuple(index)

    def picked(
        self, name: str, value: SomeValues, axes: Axes, text: str | None
    ) -> tuple[SomeValues, Axes]:
        """`name[text]` of `value`, and the axes that are left."""
        if text is None:
            return value, axes
        if text == TOTAL:
            return summed(value, axes, ()), ()
        index = self.index(name, axes, text)
        return value[(..., *index)], free_axes(axes, index)  # type: ignore[return-value]

    def entries(self, name: str, value: object, axes: Axes, text: str | None = None) -> Entries:
        """Where `value` goes in `name` or `name[text]`. It is a number, an array or by label."""
        index = (slice(None),) * len(axes) if text is None else self.index(name, axes, text)
        free, title = free_axes(axes, index), name if text is None else f"{name}[{text}]"
        if not free:
            return [(index, as_scalar(title, value))]
        if (labelled := by_stratum(title, value, free)) is None:
            numbers = as_floats(title, value)
            if numbers.shape not in ((), self.shape(free)):
                raise InputError(
                    f"{title} has the shape {numbers.shape}, but needs {self.described(free)}. "
                    "Give an array of that shape, values by label, or one number for all."
                )
            return [(index, numbers)]
        return [
            (_within(index, inner), numbers)
            for key, part in labelled.items()
            for inner, numbers in self._of_key(title, part, free, key)
        ]

    def _of_key(self, name: str, value: object, axes: Axes, key: str) -> Entries:
        # The keys of a nested dict follow the axes, which tells a matrix's rows from its columns.
        if len(axes) > 1 and key in self._places[axes[0]]:
            index: Index = (self._places[axes[0]][key], *[slice(None)] * (len(axes) - 1))
            rows = self.entries(f"{name}[{key}]", value, axes[1:])
            return [(_within(index, inner), numbers) for inner, numbers in rows]
        return self.entries(name, value, axes, key)

    def array(self, name: str, value: object, axes: Axes, rest: ArrayInput = np.nan) -> Values:
        """`value` with the full shape. Strata that it leaves out are as in `rest`."""
        whole = assigned(rest, self.shape(axes), self.entries(name, value, axes))
        if not is_traced(whole) and np.isnan(whole).any():
            missing = self.names(name, axes)[np.isnan(whole).argmax()]
            raise InputError(f"{missing} has no value. Give one for each stratum.")
        return whole


def _labels(axis: object, given: object) -> tuple[str, ...]:
    if not isinstance(axis, str) or not axis.isidentifier():
        raise InputError(f"An axis of strata needs a plain name, such as 'district', not {axis!r}.")
    if isinstance(given, str | set) or not isinstance(given, Iterable):
        raise InputError(
            f"The axis {axis} needs its labels in order, such as ['north', 'south'] or range(44), "
            f"not {given!r}."
        )
    labels = tuple(str(label).strip() for label in given)
    if not labels or len(set(labels)) < len(labels):
        raise InputError(f"The axis {axis} needs at least one label, and none of them twice.")
    for label in labels:
        if label in ("", TOTAL) or set(label) & set(_FORBIDDEN):
            raise InputError(
                f"The axis {axis} has the label {label!r}. Labels stand in names such as I[north] "
                f"and I[{TOTAL}], so they cannot be {TOTAL!r} or hold {' '.join(_FORBIDDEN)}. "
                "Rename it."
            )
    return labels


NO_STRATA = Strata({})


def by_stratum(name: str, value: object, axes: Axes = ()) -> dict[str, object] | None:
    """The entries of a dict or a pandas or xarray object; None if they have no labels."""
    if is_xarray(value):
        if axes and len(set(axes)) == len(axes) and set(value.dims) == set(axes):
            value = value.transpose(*axes)
        if not value.indexes:
            return None
        value = value.to_series()
    if is_pandas(value):
        if all(type(index).__name__ == "RangeIndex" for index in value.axes):
            return None
        pairs = list((value.stack() if value.ndim == 2 else value).items())
    elif isinstance(value, Mapping):
        pairs = list(value.items())
    else:
        return None
    keys = [",".join(map(str, key)) if isinstance(key, tuple) else str(key) for key, _ in pairs]
    if len(set(keys)) < len(keys):
        raise InputError(f"{name} has a label twice. Keep one value for each.")
    return {key: part for key, (_, part) in zip(keys, pairs, strict=True)}


def _within(outer: Index, inner: Index | EllipsisType) -> Index:
    places = iter(() if inner is ... else inner)
    return tuple(next(places, at) if isinstance(at, slice) else at for at in outer)


def split_name(name: str) -> tuple[str, str | None]:
    """`I[north]` as ("I", "north"), and `I` as ("I", None)."""
    match = _NAME.fullmatch(name) if isinstance(name, str) else None
    return (match[1], match[2]) if match else (name, None)


def widest_first(settings: Mapping[str, _Value]) -> dict[str, _Value]:
    """So that one stratum's own value stands, though `jit` sorts the keys of a dict."""

    def narrowness(label: str) -> tuple[int, ...]:
        name, text = split_name(label)
        return "." in str(name), text is not None, text != TOTAL, (text or "").count(",")

    return {label: settings[label] for label in sorted(settings, key=narrowness)}


def free_axes(axes: Axes, index: Index) -> Axes:
    return tuple(axis for axis, at in zip(axes, index, strict=True) if isinstance(at, slice))


def shared_axes(each: Sequence[Axes]) -> Axes:
    return tuple(axis for axis in each[0] if all(axis in axes for axes in each)) if each else ()


def summed(value: SomeValues, axes: Axes, kept: Axes) -> SomeValues:
    """Over all of its `axes` but those `kept`."""
    others = tuple(i - len(axes) for i, axis in enumerate(axes) if axis not in kept)
    return value.sum(others) if others else value  # type: ignore[return-value]


def widened(value: SomeValues, axes: Axes, wider: Axes) -> SomeValues:
    """With a length of 1 along those of the `wider` axes that it lacks."""
    if axes == wider or not np.ndim(value):
        return value
    return value[(..., *(slice(None) if axis in axes else None for axis in wider))]  # type: ignore[return-value]


def assigned(rest: ArrayInput, shape: Shape, entries: Entries) -> Values:
    """`rest` in that `shape`, with each of `entries` written over it in turn."""
    if not is_traced((rest, [value for _, value in entries])):
        numbers = np.array(np.broadcast_to(np.asarray(rest), shape), float)
        for index, value in entries:
            numbers[index] = value
        return numbers[()]
    whole = jnp.broadcast_to(jnp.asarray(rest, float), shape)

    def is_one(entry: tuple[Index | EllipsisType, Values]) -> bool:
        return bool(shape) and entry[0] is not ... and slice(None) not in entry[0]

    for single, run in itertools.groupby(entries, is_one):
        if single:  # Together, so that the trace does not grow by an array for each.
            last = dict(run)
            places, values = tuple(np.transpose(list(last))), jnp.stack(list(last.values()))
            whole = whole.at[places].set(values, unique_indices=True)  # type: ignore[arg-type]
            continue
        for index, value in run:
            everywhere = index is ... or all(at == slice(None) for at in index)
            whole = jnp.broadcast_to(value, shape) if everywhere else whole.at[index].set(value)
    return whole
