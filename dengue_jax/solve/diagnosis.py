"""Mistakes in a model's flows, found from their outline or from a state at which they fail."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dengue_jax.errors import warn
from dengue_jax.model.cells import cell_names, joined, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import as_states, named
from dengue_jax.model.routes import axes_of, flows_of
from dengue_jax.model.structure import structure
from dengue_jax.model.types import Scalar, StateVector, Values


def undefined_rate(model: Model, t: Scalar, y: Sequence[Values] | Values) -> str:
    """Which rate, or else which slope, is not finite at this state, and the remedy; or nothing."""
    states = [jnp.asarray(values, float) for values in as_states(model, y)]
    now, state, strata = model.at(t), joined(states), strata_of(model)
    empty = [name for name, x in zip(model.compartments, states, strict=True) if (x == 0).any()]
    entries = [(f, n) for f in structure(model).outline for n in strata.names(f.name, axes_of(f))]
    outline = [flow for flow, _ in entries]
    labels = [f"flow {name!r}" for _, name in entries] or [f"d{n}/dt" for n in cell_names(now)]

    def rates(y: StateVector) -> Float[Array, " rate"]:
        each = [jnp.asarray(flow.rate, float) for flow in flows_of(now, named(now, y))]
        return joined(each) if each else now.vector_field(t, y)

    def place(i: np.integer) -> str:
        read = [name for name in empty if not outline or name in outline[i].reads.varying]
        return f" while {', '.join(read)} {'are' if read[1:] else 'is'} empty" if read else ""

    for i in np.flatnonzero(~np.isfinite(rates(state))):
        return (
            f"The rate of {labels[i]} is not a finite number{place(i)}: it divides by zero, or "
            "takes the log of it. For an empty group, write x / jnp.where(n > 0, n, 1)."
        )
    for i in np.flatnonzero(~np.isfinite(jax.jvp(rates, (state,), (jnp.ones_like(state),))[1])):
        return (
            f"The rate of {labels[i]} has no finite slope{place(i)}, as with a fractional power "
            "of 0 or a hidden 0/0. Write I * (I + 1e-9) ** (p - 1) for I ** p, and "
            "x / jnp.where(n > 0, n, 1) for x / n."
        )
    return ""


def warn_of_marks(model: Model, only_people: bool = False) -> None:
    """Of flows whose `infection` mark does not match what they do."""
    outline, infected = structure(model).outline, set(model.infected)
    if not any(flow.infection for flow in outline):
        return
    for flow in outline:
        if flow.target not in infected or (only_people and flow.target in model.mosquitoes):
            continue
        reads = infected & flow.reads.varying
        if flow.infection and reads == {flow.source} and not flow.reads.curved:
            doubt = (
                "is marked infection=True, but moves those who are already infected, so they count "
                "twice in r0 and in cases. Remove the mark; to count it, list it in `reported`."
            )
        elif not flow.infection and reads and flow.source not in (None, *infected):
            doubt = "makes new infections, which r0 and cases miss. Mark it infection=True."
        else:
            continue
        title = type(model).__name__
        warn(f"{title}'s flow {flow.name!r} from {flow.source} to {flow.target} {doubt}")
