"""Mistakes in a model's flows, found from their outline or from a state at which they fail."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from dengue_jax.core.model import Model, named
from dengue_jax.core.structure import structure
from dengue_jax.errors import warn


def undefined_rate(model: Model, t: float, y: Sequence[ArrayLike]) -> str:
    """Which rate, or else which slope, is not finite at this state, and the remedy; or nothing."""
    now, state = model.at(t), jnp.asarray(y, float)
    outline = structure(model).outline
    empty = [name for name, value in zip(model.compartments, y, strict=True) if value == 0]
    labels = [f"flow {flow.name!r}" for flow in outline] or [f"d{n}/dt" for n in now.compartments]

    def rates(y: jax.Array) -> jax.Array:
        flows = list(now.flows(named(now, y)))
        return jnp.array([flow.rate for flow in flows], float) if flows else now.vector_field(t, y)

    def place(i: np.integer) -> str:
        read = [name for name in empty if not outline or name in outline[i].rate.varying]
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
        reads = infected & flow.rate.varying
        if flow.infection and reads == {flow.source} and not flow.rate.curved:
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
