"""Any model, with its transmission multiplied by a drift, and with crowding and imports added.

A *place* is a stratum on the axis along which the drift differs. With no such axis there is one.
"""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, ScalarLike

from dengue_jax.model.abstract import State
from dengue_jax.model.cells import compartment_axes, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.edits import until_edited
from dengue_jax.model.evaluation import named
from dengue_jax.model.flows import ARRIVALS, Flow
from dengue_jax.model.named_numbers import parameter_axes
from dengue_jax.model.parameters import parameter
from dengue_jax.model.routes import arriving, flows_of, leaving
from dengue_jax.model.strata import Axes, SomeValues, shared_axes, summed, widened
from dengue_jax.model.structure import is_stiff, structure
from dengue_jax.model.types import Either, Numbers, States, Values
from dengue_jax.model.values import with_values
from dengue_jax.solve.stepping import Interval, Stepper
from dengue_jax.statespace.streams.emissions import Stream, levels_at
from dengue_jax.statespace.types import ByPlace, Parameters, PerDraw
from dengue_jax.statespace.unknowns import DRIFT
from dengue_jax.units import days_per

# As a share of the usual prevalence. It keeps logs and powers finite where no one is infected.
FLOOR = 1e-9


def infected_people(model: Model) -> list[str]:
    return [name for name in model.infected if name not in model.mosquitoes]


def infected_axes(model: Model) -> Axes:
    """Those that every compartment of infected people has."""
    return shared_axes([compartment_axes(model)[name] for name in infected_people(model)])


def place_axes(axis: str | None) -> Axes:
    return (axis,) if axis else ()


def count_places(model: Model, axis: str | None) -> int:
    return math.prod(strata_of(model).shape(place_axes(axis)))


def cell_places(model: Model, axis: str | None) -> Int[np.ndarray, " cell"]:
    """The place of each cell, or −1 if its compartment lacks the axis."""
    strata, parts = strata_of(model), []
    for axes in compartment_axes(model).values():
        index = np.indices(strata.shape(axes))
        own = index[axes.index(axis)] if axis in axes else -1 if axis else 0
        parts.append(np.broadcast_to(own, strata.shape(axes)).ravel())
    return np.concatenate(parts)


def prevalence_of(model: Model, y: Sequence[SomeValues], kept: Axes = ()) -> SomeValues:
    """The infected people, by stratum on the axes `kept`. `y` has an array for each compartment."""
    axes, states = compartment_axes(model), dict(zip(model.compartments, y, strict=True))
    first, *others = (summed(states[name], axes[name], kept) for name in infected_people(model))
    return sum(others, first)


def replacement(model: Model, y: Sequence[Values], kept: Axes = ()) -> PerDraw:
    """The people who are infected at the state `y`, for each who stops being so."""
    people, axes = infected_people(model), compartment_axes(model)
    gain = loss = 0.0
    for flow in flows_of(model, named(model, y)):
        if flow.target in people and flow.source not in people:
            gain += summed(arriving(flow, flow.rate), axes[flow.target], kept)  # type: ignore[type-var, assignment]
        if flow.source in people and flow.target not in people:
            loss += summed(leaving(flow, flow.rate), axes[flow.source], kept)  # type: ignore[type-var, assignment]
    return jnp.divide(gain, loss)


def crowding(model: Model, y: Sequence[Values], axis: str | None) -> Float[Either, "*place"]:
    """(prevalence / usual)^−mixing in each place, since cases cluster among the same people."""
    usual = summed(model.drift_prevalence, infected_axes(model), place_axes(axis))  # type: ignore[attr-defined]
    share = prevalence_of(model, y, place_axes(axis)) / usual
    return jnp.exp(-model.drift_mixing * jnp.log(jnp.abs(share) + FLOOR))  # type: ignore[attr-defined]


def _scaled_flows(
    kind: type[Model], model: Model, y: State, factor: Values, own: Axes, axis: str | None
) -> list[Flow]:
    """The flows of `kind`, with transmission multiplied by `factor`. It has the axes `own`."""
    name = str(kind.transmission)

    def flows(factor: Values) -> list[Flow]:
        return list(kind.flows(with_values(model, {name: getattr(model, name) * factor}), y))

    if axis is None or axis in own:
        return flows(widened(factor, place_axes(axis), own))
    # One transmission serves every place, so each takes its flows from a run at its own factor.
    rates = jax.vmap(lambda x: [jnp.asarray(flow.rate) for flow in flows(x)])(factor)
    unscaled = object.__new__(kind)
    vars(unscaled).update(vars(model))
    routes = [route for route in flows_of(unscaled, y) if route.name != ARRIVALS]
    scaled = []
    for flow, route, rate in zip(flows(jnp.ones(())), routes, rates, strict=True):
        axes: Axes = route.axes if np.ndim(flow.rate) else ()  # type: ignore[attr-defined]
        if axis in axes:
            at = axes.index(axis)
            rate = jnp.stack([jnp.take(x, i, at) for i, x in enumerate(rate)], at)
        scaled.append(dataclasses.replace(flow, rate=rate if axis in axes else rate.mean(0)))
    return scaled


def _imports(model: Model, flows: Sequence[Flow]) -> list[Flow]:
    """Equally into each compartment that infection enters, and by stratum as the usual infected."""
    people, axes, shared = infected_people(model), compartment_axes(model), infected_axes(model)
    entered = (str(flow.target).partition("[")[0] for flow in flows if flow.infection)
    targets = [name for name in dict.fromkeys(entered) if name in people] or people[:1]
    rate = model.drift_imports / len(targets)  # type: ignore[attr-defined]
    if not strata_of(model):
        return [Flow("drift_imports", None, target, rate) for target in targets]
    usual, found = model.drift_prevalence, []  # type: ignore[attr-defined]
    for target in targets:
        shape = strata_of(model).shape(axes[target])
        spread = jnp.broadcast_to(widened(usual, shared, axes[target]), shape)
        found.append(Flow("drift_imports", None, target, rate / spread.sum() * spread))
    return found


@until_edited
def _drifting_kind(kind: type[Model], own: Axes, shared: Axes, axis: str | None) -> type[Model]:
    def flows(self: Model, y: State) -> list[Flow]:
        states = [getattr(y, name) for name in self.compartments]
        factor = self.drift_factor * crowding(self, states, axis)  # type: ignore[attr-defined]
        scaled = _scaled_flows(kind, self, y, factor, own, axis)
        return [*scaled, *_imports(self, scaled)]

    added = {
        "drift_factor": parameter(1.0, "what multiplies transmission", axes=place_axes(axis)),
        "drift_mixing": parameter(0.0, "the power of prevalence by which transmission falls"),
        "drift_imports": parameter(0.0, "infected people who arrive from outside"),
        "drift_prevalence": parameter(1.0, "the usual number of infected people", axes=shared),
    }
    namespace = {
        **added,
        "__annotations__": dict.fromkeys(added, ScalarLike),
        "__module__": kind.__module__,
        "__init__": Model.__init__,
        "flows": flows,
        "stiff": is_stiff(kind),
    }
    return type(kind)(kind.__name__, (kind,), namespace)  # type: ignore[misc]


def drifting(model: Model, axis: str | None = None, **added: Numbers) -> Model:
    """`model` with four more parameters, which by default change nothing."""
    strata, shared = strata_of(model), infected_axes(model)
    own = parameter_axes(model, str(model.transmission)) if strata else ()
    copy = object.__new__(_drifting_kind(type(model), own, shared, axis))
    neutral = {
        "drift_factor": np.ones(strata.shape(place_axes(axis)))[()],
        "drift_mixing": np.float64(0),
        "drift_imports": np.float64(0),
        "drift_prevalence": np.ones(strata.shape(shared))[()],
    }
    vars(copy).update(vars(model) | neutral | added)
    return copy


def drift_settings(model: Model, values: Parameters, prevalence: Values) -> dict[str, Values]:
    """The parameters that `drifting` adds, but for the factor."""
    weeks = days_per(model.time_unit) / days_per("week")
    total = summed(prevalence, infected_axes(model), ())
    return {
        "drift_mixing": values[f"{DRIFT}mixing"],
        "drift_imports": values[f"{DRIFT}seeding"] * total * weeks,
        "drift_prevalence": prevalence,
    }


def advance(
    model: Model,
    streams: Sequence[Stream],
    y: Sequence[Values],
    factor: ByPlace,
    start: PerDraw,
    length: PerDraw,
    steps: ScalarLike,
) -> tuple[States, list[Float[Either, " _group"]]]:
    """The compartments of a `drifting` model after `length`, and what each stream measures: flows
    over that time, and anything else as it begins.

    With `steps` traced, a shorter step compiles nothing. Only a Python integer allows `grad`.
    """
    model = with_values(model, {"drift_factor": factor.reshape(np.shape(model.drift_factor))})  # type: ignore[attr-defined]
    counted = {n: [n] for x in streams if x.observation.of_flows for n in x.observation.names}
    dt = length / steps
    stepper = Stepper(model, is_stiff(type(model)), counted, dt)  # type: ignore[arg-type]
    end = stepper.cross(stepper.begin(start, tuple(y)), Interval(start, dt, steps))  # type: ignore[arg-type]
    flows, ts, states = jax.tree.map(lambda x: jnp.asarray(x)[None], (end.flows, start, y))
    return end.states, [
        stream.measure(flows if stream.observation.of_flows else levels_at(model, ts, states))[0]
        for stream in streams
    ]


def stages(model: Model) -> dict[str, int]:
    """For each infected compartment, the fewest flows that lead to it from an infection."""
    flows = [flow for flow in structure(model).outline if flow.target in model.infected]
    found = {str(flow.target): 0 for flow in flows if flow.infection}
    for stage in range(1, len(model.infected)):
        found = {str(flow.target): stage for flow in flows if flow.source in found} | found
    return {name: found.get(name, len(model.infected)) for name in model.infected}
