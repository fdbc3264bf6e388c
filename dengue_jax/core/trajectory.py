"""A solution, with the status that says whether to believe it."""

import enum
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dengue_jax.core.model import Model, named
from dengue_jax.core.structure import structure
from dengue_jax.errors import ComputationError, InputError, unknown_name

# A compartment may dip below zero by this share of its peak before the run is refused.
NEGATIVE_SLACK = 1e-6


class Status(enum.IntEnum):
    OK = 0
    TOO_MANY_STEPS = 1
    NOT_FINITE = 2
    NEGATIVE = 3
    STEP_TOO_LONG = 4
    BAD_TIMES = 5

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The solve succeeded.",
    Status.TOO_MANY_STEPS: (
        "The solver ran out of steps. Check for a rate that is huge or not a number; if the model "
        "is stiff pass solver='stiff', and if the run is very long raise max_steps."
    ),
    Status.NOT_FINITE: (
        "The solution became infinite or not a number. Check for a division by an empty "
        "compartment or by a parameter that is zero."
    ),
    Status.NEGATIVE: (
        "A compartment went negative. Check that every flow vanishes when its source is empty and "
        "that no parameter is out of range; otherwise lower rtol."
    ),
    Status.STEP_TOO_LONG: (
        "The fixed step is too long for these dynamics, or the model itself breaks down. Shorten "
        "`step`, pass solver='stiff', or leave `step` out to solve adaptively."
    ),
    Status.BAD_TIMES: "The times `ts` must be finite and increase.",
}


class Solved(NamedTuple):
    """What either solver returns: states at the times, and each flow between them."""

    states: tuple[Array, ...]
    flows: dict[str, Array]
    status: Array


class Trajectory(eqx.Module):
    """`run["I"]` is a compartment at the times `ts`. Every value of a failed run is NaN."""

    ts: Array
    status: Array
    compartments: tuple[str, ...] = eqx.field(static=True)
    _values: dict[str, Array]
    _flows: dict[str, Array]
    _reported: tuple[str, ...] = eqx.field(static=True)

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            raise unknown_name("compartment", name, self._values)
        return self._values[name]

    @property
    def ys(self) -> Array:
        """All compartments, along the last axis."""
        return jnp.stack([self[name] for name in self.compartments], axis=-1)

    def incidence(self, *flows: str) -> Array:
        """The named flows, summed and integrated between consecutive times.

        With no name, the flows that the model reports as cases.
        """
        if not (flows := flows or self._reported):
            raise InputError(
                "This model marks no flow as an infection, so it has no cases to count. "
                "Name a flow, or read a compartment."
            )
        for name in set(flows) - self._flows.keys():
            raise unknown_name("flow", name, self._flows)
        return sum((self._flows[name] for name in flows[1:]), self._flows[flows[0]])

    @property
    def ok(self) -> Array:
        return self.status == Status.OK.value

    @property
    def message(self) -> str:
        """What went wrong and the remedy. For a batch, that of its first failed run."""
        statuses = np.ravel(self.status)
        return Status(int(statuses[np.argmax(statuses != Status.OK)])).message

    def check(self) -> Self:
        """Raise ComputationError if the solve failed. Use it outside jit."""
        if np.any(np.asarray(self.status) != Status.OK):
            raise ComputationError(self.message)
        return self


@jax.jit
def as_trajectory(model: Model, ts: Any, solved: Solved) -> Trajectory:
    dtype = solved.states[0].dtype
    derived = jax.vmap(lambda t, y: dict(model.at(t).derived(named(model, y))))(ts, solved.states)
    values = dict(zip(model.compartments, solved.states, strict=True)) | derived
    # A product, not a `where`, so that the gradient of a failed run is NaN too and not zero.
    validity = jnp.where(solved.status == Status.OK.value, 1.0, jnp.nan).astype(dtype)
    values, flows = jax.tree.map(lambda x: x.astype(dtype) * validity, (values, solved.flows))
    reported = structure(model).reported
    return Trajectory(ts, solved.status, model.compartments, values, flows, reported)
