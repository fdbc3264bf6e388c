"""A model's flows as one vector of rates, and how those add up in its cells."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dengue_jax.errors import InputError
from dengue_jax.model.cells import among as among
from dengue_jax.model.cells import joined, parted, state_shapes
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import named, schedules
from dengue_jax.model.flows import Flow
from dengue_jax.model.routes import Rate, arriving, flows_of, is_direct, leaving, shape_of
from dengue_jax.model.structure import structure
from dengue_jax.model.types import StateVector
from dengue_jax.models.registry import find_model
from dengue_jax.solve.diagnosis import warn_of_marks

Cells = Bool[np.ndarray, " cell"]
# The vector of rates has an entry for each stratum of each flow.
Slopes = Float[Array, "rate direction"]
Choice = Callable[[Flow], bool]

_FEW_CELLS = 32


def is_infection(flow: Flow) -> bool:
    return flow.infection


def is_offspring(flow: Flow) -> bool:
    return flow.offspring


def entered(model: Model, chosen: Choice) -> Cells:
    return among(model, (str(flow.target) for flow in structure(model).outline if chosen(flow)))


def susceptible(model: Model) -> Cells:
    """Those that infections come from, and that are not infected."""
    sources = {str(flow.source) for flow in structure(model).outline if flow.infection}
    return among(model, sources - set(model.infected))


def read_by_rates(model: Model) -> Cells:
    """The others only count what flows in."""
    return among(model, (str(x) for flow in structure(model).outline for x in flow.reads.varying))


def is_curved(model: Model) -> bool:
    """Whether the model is nonlinear when no one is ill, and so may have several steady states."""
    flows = structure(model).outline
    return any(f.reads.curved for f in flows if not f.infection and f.source not in model.infected)


def flow_rates(model: Model, y: Float[Array, " cell"]) -> Float[Array, " rate"]:
    return joined([jnp.asarray(flow.rate, float) for flow in flows_of(model, named(model, y))])


def rates_of(model: Model, chosen: Choice) -> Bool[np.ndarray, " rate"]:
    flows = structure(model).outline
    return np.repeat(list(map(chosen, flows)), [math.prod(shape_of(flow)) for flow in flows])


def net_gains(
    model: Model,
    slopes: Slopes,
    arrivals: Choice = lambda _: True,
    departures: Choice = lambda _: True,
) -> Float[Array, "cell direction"]:
    """What the chosen `arrivals` bring to each cell, less what the chosen `departures` take.

    It is no matrix product, so that a flow which is not involved cannot bring in its NaN.
    """
    flows = structure(model).outline

    def assembled(vector: Float[Array, " rate"]) -> Float[Array, " cell"]:
        terms: dict[str | None, list[Rate]] = {name: [] for name in (*model.compartments, None)}
        for flow, rate in zip(flows, parted(vector, list(map(shape_of, flows))), strict=True):
            gains, loses = arrivals(flow), departures(flow)
            if gains and loses and flow.source == flow.target and is_direct(flow):
                continue
            terms[flow.target] += [arriving(flow, rate)] if gains and flow.target else []
            terms[flow.source] += [-leaving(flow, rate)] if loses and flow.source else []
        each = zip(model.compartments, state_shapes(model), strict=True)
        return joined([sum(terms[name], jnp.zeros(shape)) for name, shape in each])

    return jax.vmap(assembled, 1, 1)(slopes)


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
    return bool(model.infected and entered(model, is_infection).any())


def check_infections(model: Model, host: bool = False) -> None:
    """The declarations without which there is no next-generation matrix."""
    title, outline, ill = type(model).__name__, structure(model).outline, set(model.infected)
    targets = [flow.target for flow in outline if flow.infection and flow.target]
    if not (ill and targets):
        raise InputError(
            f"{title} has no reproduction number. Write it with flows, list its `infected` "
            "compartments, and mark new infections with Flow(..., infection=True)."
        )
    for name in (name for name in model.compartments if name in targets and name not in ill):
        raise InputError(f"New infections enter {name}. Add it to {title}.infected.")
    # What infection enters, marked or not, is rightly listed though its onset has the mark.
    healthy = ill - {f.target for f in outline if f.source not in ill and ill & f.reads.varying}
    marked = [flow for flow in outline if flow.infection]
    for vectors in (False, True):
        sources = {f.source for f in marked if (f.target in model.mosquitoes) == vectors}
        if sources and sources <= healthy:
            raise InputError(
                f"New infections come from {', '.join(sorted(map(str, sources)))}, whose members "
                f"are susceptible. Take that out of {title}.infected."
            )
    warn_of_marks(model)
    if host and set(targets) <= set(model.mosquitoes):
        raise InputError("No flow into people is marked infection=True. Mark one, or use r0.")


def placed(
    y: StateVector, part: Float[Array, " chosen"], chosen: Sequence[bool | np.bool_] | Cells
) -> StateVector:
    """`y` with its `chosen` entries replaced by those of `part`."""
    if len(y) > _FEW_CELLS:
        return jnp.asarray(y).at[np.flatnonzero(np.array(chosen))].set(part, unique_indices=True)
    entries = iter(part)  # A scatter is slower, in a batch.
    return jnp.stack([next(entries) if new else y[i] for i, new in enumerate(chosen)])
