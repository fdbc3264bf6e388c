"""Any model, with its transmission multiplied by a drift."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Real, ScalarLike

from dengue_jax.errors import InputError
from dengue_jax.inference.shapes import Parameters, PerDraw
from dengue_jax.model.cells import strata_of
from dengue_jax.model.definition import Flow, Model, State
from dengue_jax.model.edits import until_edited
from dengue_jax.model.parameters import parameter
from dengue_jax.model.structure import is_stiff
from dengue_jax.model.types import Either, States
from dengue_jax.model.values import with_values
from dengue_jax.native import kernel
from dengue_jax.solve.stepping import Interval, Stepper

# As a share of the usual prevalence. It keeps logs and powers finite where no one is infected.
FLOOR = 1e-9


def infected_people(model: Model) -> list[str]:
    """The filter takes each as one number."""
    if strata_of(model):
        raise InputError(
            f"{type(model).__name__} has strata, and a forecast needs a model without them. "
            "Forecast with a plain model, or calibrate this one and project it with `compare`."
        )
    return [name for name in model.infected if name not in model.mosquitoes]


def prevalence_of(model: Model, y: Float[Either, " compartment *run"]) -> PerDraw:
    return sum(y[model.compartments.index(name)] for name in infected_people(model))  # type: ignore[return-value]


def crowding(model: Model, y: State) -> PerDraw:
    """Cases cluster among the same people, so transmission falls a little as prevalence rises."""
    share = sum(getattr(y, name) for name in infected_people(model)) / model.drift_prevalence  # type: ignore[attr-defined]
    return jnp.exp(-model.drift_mixing * jnp.log(jnp.abs(share) + FLOOR))  # type: ignore[attr-defined]


@until_edited
def _drifting_kind(kind: type[Model]) -> type[Model]:
    name = str(kind.transmission)

    def flows(self: Model, y: State) -> list[Flow]:
        beta = getattr(self, name) * self.drift_factor * crowding(self, y)  # type: ignore[attr-defined]
        own = kind.flows(with_values(self, {name: beta}), y)
        people = infected_people(self)
        entered = dict.fromkeys(f.target for f in own if f.infection and f.target in people)
        targets = entered or people[:1]
        rate = self.drift_imports / len(targets)  # type: ignore[attr-defined]
        return [*own, *(Flow("drift_imports", None, target, rate) for target in targets)]

    added = {
        "drift_factor": parameter(1.0, "what the drift multiplies transmission by"),
        "drift_mixing": parameter(0.0, "the power of prevalence by which transmission falls"),
        "drift_imports": parameter(0.0, "infected people who arrive from outside"),
        "drift_prevalence": parameter(1.0, "the usual number of infected people", positive=True),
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


def drifting(model: Model, **added: ScalarLike) -> Model:
    """`model` with four more parameters, which by default change nothing."""
    kind = _drifting_kind(type(model))
    copy = object.__new__(kind)
    for field in dataclasses.fields(kind):
        own = hasattr(model, field.name)
        value = getattr(model, field.name) if own else field.default_factory()  # type: ignore[misc, operator]
        object.__setattr__(copy, field.name, added.get(field.name, value))
    return copy


def advance(
    model: Model,
    counted: Sequence[str],
    y: Sequence[PerDraw],
    start: PerDraw,
    length: PerDraw,
    steps: ScalarLike,
) -> tuple[States, PerDraw]:
    """The compartments after `length`, and the sum of the `counted` flows meanwhile.

    With `steps` traced, a shorter step compiles nothing. Only a Python integer allows `grad`.
    """
    dt = length / steps
    stepper = Stepper(model, is_stiff(type(model)), {"cases": counted}, dt)  # type: ignore[arg-type]
    end = stepper.cross(stepper.begin(start, tuple(y)), Interval(start, dt, steps))  # type: ignore[arg-type]
    return end.states, end.flows["cases"]


def advance_all(
    model: Model,
    counted: tuple[str, ...],
    y: Float[Either, "compartment run"],
    start: float,
    length: float,
    steps: int,
    settings: Mapping[str, Float[Either, "run ..."]],
) -> tuple[Float[np.ndarray, "compartment run"], Float[np.ndarray, " run"]]:
    """`advance` for many runs, each with its own `settings`."""
    moved, flow = _advance_all(model, counted, dict(settings), tuple(y), start, length, steps)
    return np.array(moved), np.asarray(flow)


@functools.partial(jax.jit, static_argnums=1)
def _advance_all(
    model: Model,
    counted: tuple[str, ...],
    settings: dict[str, Float[Either, "run ..."]],
    y: Sequence[PerDraw],
    *interval: Real[Array, ""],
) -> tuple[States, PerDraw]:
    def one(settings: Parameters, y: Sequence[PerDraw]) -> tuple[States, PerDraw]:
        return advance(model.replace(settings), counted, y, *interval)

    return jax.vmap(kernel(one))(settings, y)
