"""A solution, with the status that says whether to believe it."""

import datetime
import enum
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dengue_jax.core.clock import dates_of
from dengue_jax.core.model import Model, named
from dengue_jax.core.structure import structure
from dengue_jax.errors import ComputationError, InputError, unknown_name

if TYPE_CHECKING:
    import pandas as pd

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
        "compartment or by a parameter that is zero, and for a fractional power of 0."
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
    _time_unit: str = eqx.field(static=True)
    # The date of time 0, and what was found to make the run fail.
    _start: datetime.datetime | None = eqx.field(static=True, default=None)
    _cause: str = eqx.field(static=True, default="")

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

    def table(self, *flows: str) -> "pd.DataFrame":
        """A row for each time `t`, with its `date` if the run has a start date, and the groups.

        `cases` and the named `flows` are counted since the row before.
        """
        import pandas as pd  # Slow to import, and often not needed.

        if np.ndim(self.status):
            raise InputError("This is a batch of runs. Make a table of each, or use dj.sweep.")
        ts = np.asarray(self.ts)
        clock = {"date": dates_of(ts, self._time_unit, self._start)} if self._start else {}
        groups = dict.fromkeys([*self.compartments, *self._values])
        columns = [*clock.items(), ("t", ts), *((name, np.asarray(self[name])) for name in groups)]
        if self._reported and "cases" not in (*groups, *flows):
            columns.append(("cases", np.r_[np.nan, self.incidence()]))
        columns += [(name, np.r_[np.nan, self.incidence(name)]) for name in dict.fromkeys(flows)]
        names = [name for name, _ in columns]
        for name in (name for name in names if names.count(name) > 1):
            raise InputError(f"The table would have two columns named {name}. Rename the model's.")
        return pd.DataFrame(dict(columns))

    @property
    def ok(self) -> Array:
        return self.status == Status.OK.value

    @property
    def message(self) -> str:
        """What went wrong and the remedy. For a batch, that of its first failed run."""
        statuses = np.ravel(self.status)
        return self._cause or Status(int(statuses[np.argmax(statuses != Status.OK)])).message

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
    return Trajectory(
        ts, solved.status, model.compartments, values, flows, reported, model.time_unit
    )
