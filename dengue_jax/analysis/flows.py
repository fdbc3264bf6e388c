"""A model's flows as a vector of rates, and the fixed tables that say where each one goes."""

import dataclasses
import functools
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array

from dengue_jax.core.diagnosis import warn_of_marks
from dengue_jax.core.model import Model, named, schedules
from dengue_jax.core.structure import Structure, structure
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
    # The compartments that infections come from, and that are not infected.
    susceptible: np.ndarray
    # Whether the model is nonlinear when no one is ill, and so may have several steady states.
    curved: bool


def layout(model: Model) -> Layout:
    return _layout(structure(model), model.compartments, frozenset(model.infected))


@functools.lru_cache(maxsize=256)
def _layout(found: Structure, names: tuple[str, ...], ill: frozenset[str]) -> Layout:
    flows = found.outline
    into = np.array([[flow.target == name for flow in flows] for name in names], float)
    out_of = np.array([[flow.source == name for flow in flows] for name in names], float)
    susceptible = {flow.source for flow in flows if flow.infection} - ill
    healthy = [flow for flow in flows if not flow.infection and flow.source not in ill]
    return Layout(
        into - out_of,
        into * np.array([flow.infection for flow in flows]),
        into * np.array([flow.offspring for flow in flows]),
        np.array([any(name in flow.rate.varying for flow in flows) for name in names]),
        np.array([name in susceptible for name in names]),
        any(flow.rate.curved for flow in healthy),
    )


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
    outline, ill = structure(model).outline, set(model.infected)
    if not (ill and entered.any()):
        raise InputError(
            f"{title} has no reproduction number. Write it with flows, list its `infected` "
            "compartments, and mark new infections with Flow(..., infection=True)."
        )
    for name in np.array(model.compartments)[entered & ~among(model, model.infected)]:
        raise InputError(f"New infections enter {name}. Add it to {title}.infected.")
    # What infection enters, marked or not, is rightly listed though its onset has the mark.
    healthy = ill - {f.target for f in outline if f.source not in ill and ill & f.rate.varying}
    marked = [flow for flow in outline if flow.infection]
    for vectors in (False, True):
        sources = {f.source for f in marked if (f.target in model.mosquitoes) == vectors}
        if sources and sources <= healthy:
            raise InputError(
                f"New infections come from {', '.join(sorted(map(str, sources)))}, whose members "
                f"are susceptible. Take that out of {title}.infected."
            )
    warn_of_marks(model)
    if host and not entered[~among(model, model.mosquitoes)].any():
        raise InputError("No flow into people is marked infection=True. Mark one, or use r0.")


def placed(y: Array, part: Array, chosen: Iterable[bool]) -> Array:
    """`y` with its `chosen` entries replaced by those of `part`."""
    entries = iter(part)
    return jnp.stack([next(entries) if new else y[i] for i, new in enumerate(chosen)])
