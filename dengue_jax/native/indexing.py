"""JAX's operations that move, pick or reduce the entries of arrays.

Each says where an entry comes from or goes to, so one rule serves unrolled and looped arrays.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from dengue_jax.native import arithmetic
from dengue_jax.native.arithmetic import maximum, minimum
from dengue_jax.native.arrays import (
    FEW,
    MOST_UNROLLED,
    Array,
    Formula,
    Index,
    Shape,
    Stored,
    Unrolled,
    blank,
    copy,
    fold,
    indices,
    layout,
    position,
    stored,
    unrolled,
)
from dengue_jax.native.code import Code, Values
from dengue_jax.native.values import BOOL, INDEX, Unsupported, Value

Join = Callable[[Value, Value], Value]


class Operation:
    """One equation being translated."""

    def __init__(self, code: Code, equation: JaxprEqn, operands: Sequence[Array]) -> None:
        self.code, self.params = code, equation.params
        self.name, self.results = equation.primitive.name, list(map(layout, equation.outvars))
        self.shape, self.dtype = self.results[0]
        long = [math.prod(x.shape) > FEW for x in operands]
        looped = math.prod(self.shape) > MOST_UNROLLED or any(
            isinstance(x, Stored) for x in itertools.compress(operands, long)
        )
        self._most = FEW if looped else MOST_UNROLLED
        self.operands = [
            stored(code, x) if looped and big else x for x, big in zip(operands, long, strict=True)
        ]

    def blank(self, shape: Shape) -> Array:
        wide = math.prod(shape) > self._most and any(x.wide for x in self.operands)
        return blank(self.code, shape, self.dtype, wide, self._most)

    def tabulate(self, element: Callable[[Index], Value], shape: Shape | None = None) -> Array:
        shape = self.shape if shape is None else shape
        return copy(self.code, Formula(shape, element), self.blank(shape))

    def fold(
        self, shape: Shape, initial: Values, step: Callable[[Index, Values], Values]
    ) -> Values:
        return fold(self.code, shape, initial, step, self._most)

    def constant(self, number: float) -> Value:
        return Value.constant(self.code, number, self.dtype)


def elementwise(op: Operation, function: Callable[..., Value]) -> Array:
    def element(index: Index) -> Value:
        return function(*(x.at(_stretched(x.shape, index)) for x in op.operands)).cast(op.dtype)

    return op.tabulate(element)


def _stretched(shape: Shape, index: Index) -> Index:
    return [0 if length == 1 else i for length, i in zip(shape, index, strict=False)]


def _without(entries: Index, axes: Sequence[int]) -> Index:
    return [entry for axis, entry in enumerate(entries) if axis not in axes]


def _woven(index: Index, axes: Sequence[int], entries: Index) -> Index:
    """`index`, with each of `entries` inserted at its place among `axes`."""
    placed, rest = dict(zip(axes, entries, strict=True)), iter(index)
    return [placed[a] if a in placed else next(rest) for a in range(len(index) + len(axes))]


def _shifted(index: Index, axis: int, shift: int) -> Index:
    return [i + shift if a == axis else i for a, i in enumerate(index)]


def _broadcast(op: Operation, x: Array) -> Array:
    axes = op.params["broadcast_dimensions"]
    return op.tabulate(lambda index: x.at(_stretched(x.shape, [index[a] for a in axes])))


def _transposed(op: Operation, x: Array, order: Sequence[int]) -> Array:
    back, shape = np.argsort(order), tuple(x.shape[axis] for axis in order)
    return op.tabulate(lambda index: x.at([index[axis] for axis in back]), shape)


def _reshape(op: Operation, x: Array) -> Array:
    if op.name == "reshape" and (order := op.params["dimensions"]):
        x = _transposed(op, x, order)
    return dataclasses.replace(x, shape=op.shape)


def _tile(op: Operation, x: Array) -> Array:
    pairs = zip(op.params["reps"], x.shape, strict=True)
    tiles = op.tabulate(lambda index: x.at(index[1::2]), tuple(itertools.chain(*pairs)))
    return dataclasses.replace(tiles, shape=op.shape)


def _reverse(op: Operation, x: Array) -> Array:
    def element(index: Index) -> Value:
        flipped = op.params["dimensions"]
        return x.at([i * -1 + (x.shape[a] - 1) if a in flipped else i for a, i in enumerate(index)])

    return op.tabulate(element)


def _spaced(starts: Iterable[int], strides: Iterable[int]) -> Callable[[Index], Index]:
    lines = [(int(start), int(stride)) for start, stride in zip(starts, strides, strict=True)]
    return lambda index: [i * step + first for i, (first, step) in zip(index, lines, strict=True)]


def _slice(op: Operation, x: Array) -> Array:
    place = _spaced(op.params["start_indices"], op.params["strides"] or [1] * len(x.shape))
    return op.tabulate(lambda index: x.at(place(index)))


def _pad(op: Operation, x: Array, filler: Array) -> Array:
    lows, highs, gaps = np.array(op.params["padding_config"], int).reshape(-1, 3).T
    before, after = np.maximum(-lows, 0), np.maximum(-highs, 0)  # Negative padding crops.
    padded = op.tabulate(lambda _: filler.at([]), tuple((op.shape + before + after).tolist()))
    copy(op.code, x, padded, _spaced(lows + before, gaps + 1))
    if padded.shape == op.shape:
        return padded
    place = _spaced(before, [1] * len(before))
    return op.tabulate(lambda index: padded.at(place(index)))


def _concatenate(op: Operation, *parts: Array) -> Array:
    whole, axis, start = op.blank(op.shape), op.params["dimension"], 0
    for x in parts:
        copy(op.code, x, whole, functools.partial(_shifted, axis=axis, shift=start))
        start += x.shape[axis]
    return whole


def _stack(op: Operation, *parts: Array) -> Array:
    whole, axes = op.blank(op.shape), [op.params["axis"]]
    for i, x in enumerate(parts):
        copy(op.code, x, whole, functools.partial(_woven, axes=axes, entries=[i]))
    return whole


def _split(op: Operation, x: Array) -> list[Array]:
    def part(start: int, shape: Shape) -> Array:
        return op.tabulate(lambda index: x.at(_shifted(index, op.params["axis"], start)), shape)

    starts = itertools.accumulate(map(int, op.params["sizes"]), initial=0)
    return list(map(part, starts, (shape for shape, _ in op.results)))


def _unstack(op: Operation, x: Array) -> list[Array]:
    def part(i: int) -> Array:
        return op.tabulate(lambda index: x.at(_woven(index, [op.params["axis"]], [i])))

    return list(map(part, range(len(op.results))))


def _as_index(start: Value) -> Value:
    return (minimum(start, 2**62) if start.dtype == np.uint64 else start).cast(INDEX)


def _clamped(starts: Values, shape: Shape, window: Shape) -> tuple[Values, Value | None]:
    """The nearest starts at which `window` fits inside `shape`, and whether none had to move."""
    lengths = zip(map(_as_index, starts), shape, window, strict=True)
    pairs = [(start, minimum(maximum(start, 0), n - size)) for start, n, size in lengths]
    unmoved = [start.compare("eq", moved) for start, moved in pairs]
    fits = functools.reduce(operator.and_, unmoved) if unmoved else None
    return [moved for _, moved in pairs], fits


def _added(starts: Values, index: Index) -> Index:
    return list(map(operator.add, starts, index))


def _dynamic_slice(op: Operation, x: Array, *corner: Array) -> Array:
    starts, _ = _clamped([start.at([]) for start in corner], x.shape, op.shape)
    return op.tabulate(lambda index: x.at(_added(starts, index)))


def _updated(x: Array, updates: Iterable[tuple[Index, Value | None, Value]], join: Join) -> Array:
    """`x` with each value joined in at its index, where its flag allows."""
    result = Unrolled(x.shape, list(unrolled(x, "updates entries of")))
    for index, allowed, value in updates:
        known = list(map(position, index))
        spans = [range(n) if i is None else [i] for i, n in zip(known, x.shape, strict=True)]
        for place in itertools.product(*spans):
            old = result.at(place)
            new = join(old, value)
            hits = [i.compare("eq", j) for i, j in zip(index, place, strict=True)]  # type: ignore[union-attr]
            for condition in hits if allowed is None else [*hits, allowed]:
                new = condition.pick(new, old)
            result.put(place, new)
    return result


def _dynamic_update(op: Operation, x: Array, update: Array, *corner: Array) -> Array:
    starts, _ = _clamped([start.at([]) for start in corner], x.shape, update.shape)
    updates = ((_added(starts, i), None, update.at(i)) for i in indices(update.shape))
    return _updated(x, updates, lambda old, new: new)


def _windows(
    op: Operation, window: Shape, numbers: Sequence[Sequence[int]]
) -> Callable[[Index], tuple[Index, Value | None]]:
    """For gather and scatter, whose dimension numbers mean the same in the same order: where in
    the operand each entry of the windows lies, and whether its window counts."""
    x, table = op.operands[:2]
    window_axes, flat_axes, indexed_axes, batch_axes, table_batch_axes = numbers
    missing = sorted([*flat_axes, *batch_axes])
    clips = op.params["mode"] == lax.GatherScatterMode.CLIP

    def locate(index: Index) -> tuple[Index, Value | None]:
        row = _without(index, window_axes)
        given = {axis: table.at([*row, k]) for k, axis in enumerate(indexed_axes)}
        given |= {
            a: op.code.index(row[b]) for a, b in zip(batch_axes, table_batch_axes, strict=True)
        }
        corner = [given.get(axis, op.code.index(0)) for axis in range(len(x.shape))]
        starts, fits = _clamped(corner, x.shape, window)
        within = _woven([index[axis] for axis in window_axes], missing, [0] * len(missing))
        return _added(starts, within), None if clips else fits

    return locate


def _gather(op: Operation, x: Array, table: Array) -> Array:
    locate = _windows(op, op.params["slice_sizes"], op.params["dimension_numbers"])
    fills = op.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP

    def element(index: Index) -> Value:
        place, fits = locate(index)
        return fits.pick(x.at(place), op.params["fill_value"]) if fills and fits else x.at(place)

    return op.tabulate(element)


def scatter(join: Join, op: Operation, x: Array, table: Array, update: Array) -> Array:
    numbers = op.params["dimension_numbers"]
    missing = sorted([*numbers.inserted_window_dims, *numbers.operand_batching_dims])
    lengths = [update.shape[axis] for axis in numbers.update_window_dims]
    locate = _windows(op, tuple(_woven(lengths, missing, [1] * len(missing))), numbers)  # type: ignore[arg-type]

    def updates() -> Iterator[tuple[Index, Value | None, Value]]:
        for index in indices(update.shape):
            yield *locate(index), update.at(index)

    return _updated(x, updates(), join)


def _reduce(join: Join, neutral: Callable[[np.dtype], float], op: Operation, x: Array) -> Array:
    axes = op.params["axes"]

    def element(index: Index) -> Value:
        def step(inner: Index, total: Values) -> Values:
            return [join(total[0], x.at(_woven(index, axes, inner)))]

        return op.fold(tuple(x.shape[a] for a in axes), [op.constant(neutral(op.dtype))], step)[0]

    return op.tabulate(element)


def _place_of_extreme(relation: str, op: Operation, x: Array) -> Array:
    (axis,) = op.params["axes"]

    def element(index: Index) -> Value:
        def step(inner: Index, best: Values) -> Values:
            value, (leader, _) = x.at(_woven(index, [axis], inner)), best
            first_nan = arithmetic.is_nan(value) & leader.compare("eq", leader)
            better = value.compare(relation, leader) | first_nan
            return list(map(better.pick, [value, op.code.index(inner[0])], best))

        first = [x.at(_woven(index, [axis], [0])), op.code.index(0)]
        return op.fold((x.shape[axis],), first, step)[1].cast(op.dtype)

    return op.tabulate(element)


def _cumulative_sum(op: Operation, x: Array) -> Array:
    sums, axis = Unrolled(x.shape, list(unrolled(x, "accumulates"))), op.params["axis"]
    back, first = (1, x.shape[axis] - 1) if op.params["reverse"] else (-1, 0)
    for index in list(indices(x.shape))[::-back]:
        if index[axis] != first:
            sums.put(index, sums.at(_shifted(index, axis, back)) + sums.at(index))
    return sums


def _dot(op: Operation, left: Array, right: Array) -> Array:
    (left_sums, right_sums), (left_batch, right_batch) = op.params["dimension_numbers"]
    shared, own = len(left_batch), len(left.shape) - len(left_sums)

    def widened(x: Value) -> Value:
        # XLA would sum in the wider type, and narrow only the result.
        if np.dtype(jnp.promote_types(x.dtype, op.dtype)) != op.dtype:
            raise Unsupported(f"it multiplies matrices of {x.dtype} into {op.dtype}")
        return x.cast(op.dtype)

    def element(index: Index) -> Value:
        def step(inner: Index, total: Values) -> Values:
            common = [*index[:shared], *inner]
            a = left.at(_woven(index[shared:own], [*left_batch, *left_sums], common))
            b = right.at(_woven(index[own:], [*right_batch, *right_sums], common))
            return [total[0] + widened(a) * widened(b)]

        return op.fold(tuple(left.shape[a] for a in left_sums), [op.constant(0)], step)[0]

    return op.tabulate(element)


def _limits(dtype: np.dtype) -> tuple[float, float]:
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (False, True) if dtype == BOOL else (-np.inf, np.inf)


def _iota(op: Operation) -> Array:
    return op.tabulate(lambda index: op.code.index(index[op.params["dimension"]]).cast(op.dtype))


RULES: dict[str, Callable[..., Array | list[Array]]] = {
    **dict.fromkeys(("copy", "reshape", "squeeze", "stop_gradient", "pvary"), _reshape),
    **dict.fromkeys(("empty", "empty2"), lambda op: op.tabulate(lambda _: op.constant(0))),
    "iota": _iota,
    "broadcast_in_dim": _broadcast,
    "transpose": lambda op, x: _transposed(op, x, op.params["permutation"]),
    "tile": _tile,
    "rev": _reverse,
    "slice": _slice,
    "pad": _pad,
    "concatenate": _concatenate,
    "stack": _stack,
    "split": _split,
    "unstack": _unstack,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "reduce_sum": functools.partial(_reduce, operator.add, lambda _: 0),
    "reduce_prod": functools.partial(_reduce, operator.mul, lambda _: 1),
    "reduce_or": functools.partial(_reduce, operator.or_, lambda _: 0),
    "reduce_and": functools.partial(_reduce, operator.and_, lambda dtype: ~dtype.type(0)),
    "reduce_max": functools.partial(_reduce, maximum, lambda dtype: _limits(dtype)[0]),
    "reduce_min": functools.partial(_reduce, minimum, lambda dtype: _limits(dtype)[1]),
    "argmax": functools.partial(_place_of_extreme, "gt"),
    "argmin": functools.partial(_place_of_extreme, "lt"),
    "cumsum": _cumulative_sum,
    "dot_general": _dot,
}
