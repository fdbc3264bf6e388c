"""Arrays in a kernel. Small ones are unrolled into values, and long ones are looped over."""

import dataclasses
import hashlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import Literal, Var

from dengue_jax.native.code import Code, Values
from dengue_jax.native.values import BOOL, BYTE, TYPES, Unsupported, Value

MOST_UNROLLED = 2048
# A longer array that is already in memory is probably a table to look up, so it stays there.
FEW = 64
_MOST_CONSTANT_BYTES = 1_000_000

Shape = tuple[int, ...]
Index = Sequence[Value | int]


def layout(var: Var | Literal) -> tuple[Shape, np.dtype]:
    shape, dtype = getattr(var.aval, "shape", None), getattr(var.aval, "dtype", None)
    if shape is None or dtype not in TYPES:
        raise Unsupported(f"it has values of the type {var.aval}")
    return shape, dtype


def indices(shape: Shape) -> Iterator[tuple[int, ...]]:
    return itertools.product(*map(range, shape))


def position(entry: Value | int) -> int | None:
    """Of one entry of an index, if that is known before running."""
    if isinstance(entry, Value):
        return None if entry.known is None else int(entry.known)
    return entry


def offset(shape: Shape, index: Index) -> Value | int:
    total: Value | int = 0
    for length, entry in zip(shape, index, strict=True):
        known = position(entry)
        total = total * length + (entry if known is None else known)
    return total


@dataclasses.dataclass
class Unrolled:
    shape: Shape
    values: Values

    @property
    def wide(self) -> bool:
        return any(value.wide for value in self.values)

    def at(self, index: Index) -> Value:
        """An index that is not known must be within bounds."""
        for axis, entry in enumerate(index):
            if isinstance(entry, Value) and entry.known is None:
                found, *others = (
                    self.at([*index[:axis], i, *index[axis + 1 :]]) for i in range(self.shape[axis])
                )
                for i, other in enumerate(others, 1):
                    found = entry.compare("eq", i).pick(other, found)
                return found
        return self.values[offset(self.shape, index)]  # type: ignore[index]

    def put(self, index: Index, value: Value) -> None:
        self.values[offset(self.shape, index)] = value  # type: ignore[index]


@dataclasses.dataclass
class Stored:
    """In memory, in row-major order. The lanes of a wide entry lie side by side."""

    code: Code
    pointer: str
    shape: Shape
    dtype: np.dtype
    wide: bool

    @staticmethod
    def new(code: Code, shape: Shape, dtype: np.dtype, wide: bool) -> "Stored":
        array = Stored(code, f"%buffer{len(code.buffers)}", shape, dtype, wide)
        code.buffers[array.pointer] = array.nbytes
        return array

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize * (self.code.lanes if self.wide else 1)

    @property
    def _cell(self) -> np.dtype:
        return BYTE if self.dtype == BOOL else self.dtype

    def _address(self, place: Value, wide: bool) -> str:
        cells = place * self.code.lanes if wide else place
        text = f"getelementptr {TYPES[self._cell]}, ptr {self.pointer}, {cells}"
        return f"ptr {self.code.assign(text)}, align {self._cell.itemsize}"

    def _load(self, place: Value, wide: bool) -> Value:
        text = f"load {self.code.type(self._cell, wide)}, {self._address(place, wide)}"
        return Value(self.code, self.code.assign(text), self._cell, wide)

    def at(self, index: Index) -> Value:
        code, place = self.code, self.code.index(offset(self.shape, index))
        if not place.wide:
            return self._load(place, self.wide).cast(self.dtype)
        found = Value(code, "poison", self._cell, True)
        for lane in range(code.lanes):
            own = place.lane(lane) * code.lanes + lane if self.wide else place.lane(lane)
            text = f"insertelement {found}, {self._load(own, False)}, i32 {lane}"
            found = code.emit(text, self._cell, True)
        return found.cast(self.dtype)

    def put(self, index: Index, value: Value) -> None:
        address = self._address(self.code.index(offset(self.shape, index)), self.wide)
        # Or LLVM takes cubic time over merging neighbouring stores.
        self.code.write(f"store volatile {value.cast(self._cell).spread(self.wide)}, {address}")


Array = Unrolled | Stored


class Formula(NamedTuple):
    """An array whose entries are computed as they are read."""

    shape: Shape
    at: Callable[[Index], Value]


def constant(code: Code, numbers: np.ndarray) -> Array:
    if numbers.size <= FEW:
        values = [Value.constant(code, x, numbers.dtype) for x in numbers.flat]
        return Unrolled(numbers.shape, values)
    if numbers.nbytes > _MOST_CONSTANT_BYTES:
        raise Unsupported(f"it holds a constant of {numbers.size:,} numbers")
    data = numbers.tobytes()
    name, escaped = f"table{hashlib.sha256(data).hexdigest()}", "\\" + data.hex("\\")
    code.globals[name] = f'@{name} = private constant [{len(data)} x i8] c"{escaped}", align 8'
    return Stored(code, f"@{name}", numbers.shape, numbers.dtype, False)


def blank(
    code: Code, shape: Shape, dtype: np.dtype, wide: bool, most: int = MOST_UNROLLED
) -> Array:
    if (size := math.prod(shape)) > most:
        return Stored.new(code, shape, dtype, wide)
    return Unrolled(shape, [Value.constant(code, 0, dtype)] * size)


def fold(
    code: Code, shape: Shape, initial: Values, step: Callable[[Index, Values], Values], most: int
) -> Values:
    """`step` at each index of `shape` in turn, by a loop if there are more than `most`."""
    if math.prod(shape) <= most:
        for index in indices(shape):
            initial = step(index, initial)
        return initial

    def row(i: Value, values: Values) -> Values:
        return fold(code, shape[1:], values, lambda rest, v: step([i, *rest], v), most)

    return code.repeat(shape[0], initial, row)


def copy(
    code: Code,
    source: Array | Formula,
    target: Array,
    place: Callable[[Index], Index] = lambda index: index,
) -> Array:
    """Put each entry of `source` into its `place` in `target`."""

    def step(index: Index, nothing: Values) -> Values:
        target.put(place(index), source.at(index))
        return nothing

    loops = isinstance(target, Stored) and not isinstance(source, Unrolled)
    fold(code, source.shape, [], step, FEW if loops else MOST_UNROLLED)
    return target


def stored(code: Code, array: Array) -> Array:
    if isinstance(array, Stored) or not array.values:
        return array
    return copy(code, array, Stored.new(code, array.shape, array.values[0].dtype, array.wide))


def unrolled(array: Array, use: str) -> Values:
    if isinstance(array, Unrolled):
        return array.values
    if (size := math.prod(array.shape)) > MOST_UNROLLED:
        raise Unsupported(
            f"it {use} an array of {size:,} numbers, over the limit of {MOST_UNROLLED:,}"
        )
    return [array.at(index) for index in indices(array.shape)]
