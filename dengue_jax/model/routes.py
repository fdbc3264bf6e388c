"""Where the flows of a stratified model go, stratum by stratum.

A flow has the axes of both its ends. Its rate is summed over those that an end lacks.
"""

import dataclasses
import functools
from collections.abc import Sequence
from types import SimpleNamespace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dengue_jax.errors import InputError, unknown_name
from dengue_jax.model.abstract import AbstractModel
from dengue_jax.model.cells import compartment_axes, strata_of
from dengue_jax.model.flows import ARRIVALS, Flow
from dengue_jax.model.jaxprs import Dependence
from dengue_jax.model.strata import (
    Axes,
    Index,
    Shape,
    SomeValues,
    Strata,
    free_axes,
    shared_axes,
    split_name,
    summed,
    widened,
)
from dengue_jax.model.types import Values

Rate = Float[Array, "..."]  # By stratum.


class _End(NamedTuple):
    """Some strata of a compartment that has this `shape`, and the `axes` along which they lie."""

    name: str | None
    axes: Axes = ()
    shape: Shape = ()
    place: Index = ()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Route(Flow):
    """A checked flow between whole compartments, whose rate has the `shape` of its `axes`.

    One that is `repeated` was given as one number, for every stratum.
    """

    axes: Axes
    shape: Shape
    ends: tuple[_End, _End]
    repeated: bool = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class Outline(Route):
    """A flow at no particular state. Its rate is NaN, and `reads` tells what that depends on."""

    reads: Dependence


def outlined(flow: Flow, reads: Dependence) -> Outline:
    return Outline(
        *(flow.name, flow.source, flow.target, np.nan),
        infection=flow.infection,
        offspring=flow.offspring,
        along=flow.along,
        axes=axes_of(flow),
        shape=shape_of(flow),
        ends=flow.ends if isinstance(flow, Route) else (_End(flow.source), _End(flow.target)),
        repeated=isinstance(flow, Route) and flow.repeated,
        reads=reads,
    )


def flows_of(model: AbstractModel, y: SimpleNamespace) -> list[Flow]:
    """`model.flows(y)`. With strata they are routes, and one with a matrix becomes two."""
    flows = list(model.flows(y))
    if not (strata := strata_of(model)):
        return flows
    axes = compartment_axes(model)
    return [route for flow in flows for route in _routes(strata, axes, flow)]


def axes_of(flow: Flow) -> Axes:
    return flow.axes if isinstance(flow, Route) else ()


def shape_of(flow: Flow) -> Shape:
    return flow.shape if isinstance(flow, Route) else ()


def counter_axes(flows: Sequence[Flow], counted: Sequence[Sequence[str]]) -> dict[str, Axes]:
    """A counter has the axes that all of its flows share. `counted` names those of each flow."""
    members: dict[str, list[Axes]] = {}
    for flow, names in zip(flows, counted, strict=True):
        for name in names:
            members.setdefault(name, []).append(axes_of(flow))
    return {name: shared_axes(each) for name, each in members.items()}


def leaving(flow: Flow, rate: SomeValues) -> SomeValues | Rate:
    """What each stratum of the source loses."""
    return _at_end(flow.ends[0], flow.axes, rate) if isinstance(flow, Route) else rate


def arriving(flow: Flow, rate: SomeValues) -> SomeValues | Rate:
    """What each stratum of the target gains."""
    if not isinstance(flow, Route):
        return rate
    if flow.along is None:
        return _at_end(flow.ends[1], flow.axes, rate)
    return _at_end(flow.ends[1], flow.axes, _to_next(rate, flow.axes.index(flow.along)))


def is_direct(flow: Flow) -> bool:
    """Whether both ends see the rate as it is."""
    if not isinstance(flow, Route):
        return True
    whole = (end.axes == flow.axes and end.shape == flow.shape for end in flow.ends if end.name)
    return flow.along is None and all(whole)


def _at_end(end: _End, axes: Axes, rate: SomeValues) -> SomeValues | Rate:
    rate = summed(rate, axes, end.axes)
    if len(end.axes) == len(end.shape):
        return rate
    margins = [
        (0, 0, 0) if isinstance(at, slice) else (at, length - 1 - at, 0)
        for at, length in zip(end.place, end.shape, strict=True)
    ]
    block = rate[tuple(at if isinstance(at, slice) else None for at in end.place)]
    return lax.pad(block, np.zeros((), rate.dtype), margins)


def _to_next(rate: Values, axis: int) -> Rate:
    """Each stratum's rate moved on by one, and the last left where it is."""

    def padded(part: Rate, low: int, high: int) -> Rate:
        margins = [(low, high, 0) if i == axis else (0, 0, 0) for i in range(rate.ndim)]
        return lax.pad(part, np.zeros((), rate.dtype), margins)

    last, part = rate.shape[axis] - 1, functools.partial(lax.slice_in_dim, rate, axis=axis)
    return padded(part(0, last), 1, 0) + padded(part(last, last + 1), last, 0)


def _end(strata: Strata, axes: dict[str, Axes], flow: Flow, given: str | None) -> _End:
    if given is None:
        return _End(None)
    name, text = split_name(given)
    if name not in axes:
        raise unknown_name(f"compartment in flow {flow.name!r}:", name, axes)
    own = axes[name]
    index = (slice(None),) * len(own) if text is None else strata.index(name, own, text)
    return _End(name, free_axes(own, index), strata.shape(own), index)


def _routes(strata: Strata, compartments: dict[str, Axes], flow: Flow) -> list[Route]:
    source, target = (_end(strata, compartments, flow, end) for end in (flow.source, flow.target))
    axes = tuple(axis for axis in strata if axis in (*source.axes, *target.axes))
    shape, rate = strata.shape(axes), jnp.asarray(flow.rate)
    if source.name is None and target.name is None:  # It only counts, so its rate gives its axes.
        axes, shape = strata.axes_like(rate.shape) or (), rate.shape
    repeated = source.name is None and bool(shape) and not rate.ndim
    if rate.shape != strata.shape(axes) and not repeated:
        raise _wrong_rate(strata, flow, axes, rate.shape)
    _check_move(strata, flow, source, target)
    rate = jnp.broadcast_to(rate, shape)

    def route(name: str, start: _End, end: _End, rate: Rate, along: str | None = None) -> Route:
        return Route(
            *(name, start.name, end.name, rate),
            infection=flow.infection,
            offspring=flow.offspring,
            along=along,
            axes=axes,
            shape=shape,
            ends=(start, end),
            repeated=repeated,
        )

    if flow.matrix is None:
        return [route(flow.name, source, target, rate, flow.along)]
    along, matrix = str(flow.along), jnp.asarray(flow.matrix)
    if source == target:  # Those who stay are not counted as moving.
        matrix = jnp.where(jnp.eye(len(matrix), dtype=bool), 0, matrix)
    axis = axes.index(along)
    departures = rate * widened(matrix.sum(1), (along,), axes)
    arrivals = jnp.moveaxis(jnp.tensordot(matrix.T, rate, (1, axis)), 0, axis)
    outside = _End(None)
    return [
        route(flow.name, source, outside, departures),
        route(ARRIVALS, outside, target, arrivals),
    ]


def _wrong_rate(strata: Strata, flow: Flow, axes: Axes, shape: Shape) -> InputError:
    if len(shape) >= len(axes):
        remedy = "Sum it over any other axis, and line its factors up with x[:, None]."
    elif flow.source is None:
        first = strata[axes[-1]][0]
        remedy = (
            "Give each stratum's rate, or send it to one stratum with a target such as "
            f"'{split_name(str(flow.target))[0]}[{first}]'."
        )
    else:
        remedy = "It counts individuals in each stratum, so multiply it by the source."
    return InputError(
        f"The rate of flow {flow.name!r} from {flow.source} to {flow.target} has the shape "
        f"{shape}, but needs {strata.described(axes)}. {remedy}"
    )


def _check_move(strata: Strata, flow: Flow, source: _End, target: _End) -> None:
    title = f"Flow {flow.name!r}"
    if flow.along is None:
        if flow.matrix is not None:
            raise InputError(f"{title} has a matrix, so name its axis, as in along='district'.")
        return
    strata.checked(f"flow {flow.name!r}", [flow.along])
    if flow.along not in shared_axes([source.axes, target.axes]):
        raise InputError(
            f"{title} moves along {flow.along}, so its source and its target must both have that "
            "axis. Leave out `along`, or give them the axis."
        )
    if flow.matrix is None:
        return
    if np.shape(flow.matrix) != strata.shape(both := (flow.along, flow.along)):
        raise InputError(
            f"The matrix of flow {flow.name!r} has the shape {np.shape(flow.matrix)}, but needs "
            f"{strata.described(both)}: a row for each stratum left, and a column for each entered."
        )
    if flow.infection or flow.offspring:
        raise InputError(
            f"{title} has a matrix, which only moves individuals. To mix infections or births "
            "between strata, put the matrix in the rate, as in matrix @ y.I."
        )
