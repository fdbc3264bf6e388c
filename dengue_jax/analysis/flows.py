"""A model's flows as a vector of rates, and the fixed tables that say where each one goes."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dengue_jax.core.model import Flow, Model, named, schedules
from dengue_jax.errors import InputError
from dengue_jax.models.registry import find_model


@dataclasses.dataclass(frozen=True)
class Layout:
    """Tables with a row for each compartment and a column for each flow."""

    change: np.ndarray
    infections: np.ndarray
    offspring: np.ndarray
    # The compartments on which some rate depends. The others only count what flows in.
    read: np.ndarray
    # For each ill or recovered compartment, the susceptible one that its members came from.
    origins: dict[str, str]


def layout(model: Model) -> Layout:
    leaves, tree = jax.tree.flatten(model)
    return _layout(tree, tuple(np.shape(leaf) for leaf in leaves))


@functools.lru_cache(maxsize=256)
def _layout(tree: Any, shapes: tuple[tuple[int, ...], ...]) -> Layout:
    model = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(shape, float) for shape in shapes])
    names = model.compartments
    flows: list[Flow] = []

    def rates(y: tuple[Array, ...], model: Model) -> list[Any]:
        flows.extend(model.at(0.0).flows(named(model, y)))
        return [flow.rate for flow in flows]

    jaxpr = jax.make_jaxpr(rates)((0.0,) * len(names), model).jaxpr
    used = {id(v) for v in (*jaxpr.outvars, *(v for step in jaxpr.eqns for v in step.invars))}
    into = np.array([[flow.target == name for flow in flows] for name in names], float)
    out_of = np.array([[flow.source == name for flow in flows] for name in names], float)
    return Layout(
        into - out_of,
        into * np.array([flow.infection for flow in flows]),
        into * np.array([flow.offspring for flow in flows]),
        np.array([id(variable) in used for variable in jaxpr.invars[: len(names)]]),
        _origins(flows, model.infected),
    )


def _origins(flows: list[Flow], infected: tuple[str, ...]) -> dict[str, str]:
    moves = [(f.source, f.target, f.infection) for f in flows if f.source and f.target]
    susceptible = [source for source, _, infects in moves if infects and source not in infected]
    origins: dict[str, str] = {}
    for source, target, infects in moves * len(infected):
        if infects and source in susceptible:
            origins.setdefault(target, source)
        elif source in origins and source in infected and target not in susceptible:
            origins.setdefault(target, origins[source])
    return origins


def flow_rates(model: Model, y: Array) -> Array:
    return jnp.stack([jnp.asarray(flow.rate, float) for flow in model.flows(named(model, y))])


def among(model: Model, names: Iterable[str]) -> np.ndarray:
    """Which compartments are among `names`."""
    chosen = set(names)
    return np.array([name in chosen for name in model.compartments])


def constant_model(model: Model | str, wanted: str) -> Model:
    """The model, which must have no schedule for what is `wanted` to be defined."""
    model = find_model(model)
    if scheduled := schedules(model):
        raise InputError(
            f"{wanted} needs constant parameters, but {', '.join(scheduled)} changes with time. "
            "Give it one value, or hold every schedule at time t with model.at(t) (in analyze and "
            "bifurcate, --at). For a schedule that repeats, dj.periodic_r0 is the threshold."
        )
    return model


def has_infections(model: Model) -> bool:
    return bool(model.infected and layout(model).infections.any())


def check_infections(model: Model, host: bool = False) -> None:
    """The declarations without which there is no next-generation matrix."""
    title, entered = type(model).__name__, layout(model).infections.sum(axis=1) > 0
    if not has_infections(model):
        raise InputError(
            f"{title} has no reproduction number. Write it with flows, list its `infected` "
            "compartments, and mark new infections with Flow(..., infection=True)."
        )
    for name in np.array(model.compartments)[entered & ~among(model, model.infected)]:
        raise InputError(f"New infections enter {name}. Add it to {title}.infected.")
    if host and not entered[~among(model, model.mosquitoes)].any():
        raise InputError("No flow into people is marked infection=True. Mark one, or use r0.")


def placed(y: Array, part: Array, chosen: Iterable[bool]) -> Array:
    """`y` with its `chosen` entries replaced by those of `part`."""
    entries = iter(part)
    return jnp.stack([next(entries) if new else y[i] for i, new in enumerate(chosen)])
