"""A solution, with the status that says whether to believe it."""

import datetime
import enum
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from dengue_jax.errors import ComputationError, InputError, unknown_name
from dengue_jax.model.cells import strata_of
from dengue_jax.model.clock import dates_of
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import named
from dengue_jax.model.strata import NO_STRATA, Axes, Strata, shared_axes, split_name, summed
from dengue_jax.model.structure import structure

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# By run if it is of a batch, by time, and by stratum.
_Series = Float[Array, "..."]
_Group = tuple[_Series, Axes]
_Column = tuple[str, Shaped[np.ndarray, "time ..."], Axes]

# A compartment may dip below zero by this share of its peak before the run is refused.
NEGATIVE_SLACK = 1e-6


class Status(enum.IntEnum):
    """How a solve ended. `Trajectory.status` holds one of these numbers."""

    OK = 0
    TOO_MANY_STEPS = 1
    NOT_FINITE = 2
    NEGATIVE = 3
    STEP_TOO_LONG = 4
    BAD_TIMES = 5

    @property
    def message(self) -> str:
        """What it means, and the remedy."""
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

    states: tuple[_Series, ...]
    flows: dict[str, _Series]
    status: Int[Array, ""]


class Trajectory(eqx.Module):
    """A run of a model, from `simulate`. Every value of a failed run is NaN.

    `run["I"]` is a compartment or a derived group at each time. The axes of any strata follow the
    time, and `run["I[north]"]` picks some of them.

    Attributes:
        ts: The times, in the model's time unit.
        status: A `Status`, as a number.
        compartments: Their names, in the order of `ys`.
    """

    ts: Float[Array, "*run time"]
    status: Int[Array, "*run"]
    compartments: tuple[str, ...] = eqx.field(static=True)
    _values: dict[str, _Series]
    _flows: dict[str, _Series]
    _reported: tuple[str, ...] = eqx.field(static=True)
    _time_unit: str = eqx.field(static=True)
    # The date of time 0, and what was found to make the run fail.
    _start: datetime.datetime | None = eqx.field(static=True, default=None)
    _cause: str = eqx.field(static=True, default="")
    _strata: Strata = eqx.field(static=True, default=NO_STRATA)
    # Of the groups, and of the flows, that have any.
    _axes: tuple[tuple[str, Axes], ...] = eqx.field(static=True, default=())
    _flow_axes: tuple[tuple[str, Axes], ...] = eqx.field(static=True, default=())

    def __getitem__(self, name: str) -> _Series:
        return self._group(name)[0]

    def _group(self, label: str) -> _Group:
        return self._read("compartment", self._values, dict(self._axes), label)

    def _read(
        self, kind: str, arrays: dict[str, _Series], axes: dict[str, Axes], label: str
    ) -> _Group:
        name, text = split_name(label) if self._strata and label not in arrays else (label, None)
        if name not in arrays:
            raise unknown_name(kind, name, arrays)
        return self._strata.picked(name, arrays[name], axes.get(name, ()), text)

    def _sum(self, parts: Sequence[tuple[str, _Group]], by: str | Sequence[str] | None) -> _Group:
        shared = shared_axes([axes for _, (_, axes) in parts])
        kept = shared if by is None else self._strata.checked("`by`", by)
        for name, (_, axes) in parts:
            for axis in set(kept) - set(axes):
                raise InputError(f"{name} is not divided by {axis}. Leave that out of `by`.")
        first, *others = (summed(values, axes, kept) for _, (values, axes) in parts)
        total, order = sum(others, first), [axis for axis in shared if axis in kept]
        if order != list(kept):
            places = [order.index(axis) - len(order) for axis in kept]
            total = jnp.moveaxis(total, places, range(-len(order), 0))
        return total, kept

    def total(self, *groups: str, by: str | Sequence[str] = ()) -> _Series:
        """The sum of the named `groups` at each time, over all strata but those `by`."""
        if not groups:
            raise InputError("Name at least one compartment to total, as in run.total('I').")
        return self._sum([(name, self._group(name)) for name in groups], by)[0]

    @property
    def ys(self) -> Float[Array, "*run time cell"]:
        """All compartments, along the last axis; with strata, each flattened in turn."""
        if not self._strata:
            return jnp.stack([self[name] for name in self.compartments], axis=-1)
        groups = map(self._group, self.compartments)
        flat = [x.reshape(*x.shape[: x.ndim - len(axes)], -1) for x, axes in groups]
        return jnp.concatenate(flat, axis=-1)

    def incidence(self, *flows: str, by: str | Sequence[str] | None = None) -> _Series:
        """The named `flows`, summed and integrated between consecutive times.

        With no name, the flows that the model reports as cases. It keeps the axes of strata that
        they share, or only those `by`, so that `by=()` gives the total.
        """
        return self._counts(flows, by)[0]

    def _counts(self, flows: Sequence[str], by: str | Sequence[str] | None = None) -> _Group:
        if not (flows := flows or self._reported):
            raise InputError(
                "This model marks no flow as an infection, so it has no cases to count. "
                "Name a flow, or read a compartment."
            )
        axes = dict(self._flow_axes)
        return self._sum([(n, self._read("flow", self._flows, axes, n)) for n in flows], by)

    def _columns(self, flows: Sequence[str]) -> list[_Column]:
        """The time and any date, the groups, and then the counts since the time before."""
        if np.ndim(self.status):
            raise InputError("This is a batch of runs. Make a table of each, or use dj.sweep.")
        ts = np.asarray(self.ts)
        clock = {"date": dates_of(ts, self._time_unit, self._start)} if self._start else {}
        columns: list[_Column] = [
            (name, values, ()) for name, values in (clock | {"t": ts}).items()
        ]
        groups = dict.fromkeys([*self.compartments, *self._values])
        columns += [(name, np.asarray(self[name]), self._group(name)[1]) for name in groups]
        counted = {"cases": ()} if self._reported and "cases" not in (*groups, *flows) else {}
        for name, members in (counted | {name: (name,) for name in flows}).items():
            counts, axes = self._counts(members)
            columns.append((name, np.insert(np.asarray(counts), 0, np.nan, axis=0), axes))
        names = [name for name, *_ in columns]
        for name in (name for name in names if names.count(name) > 1):
            raise InputError(f"The table would have two columns named {name}. Rename the model's.")
        return columns

    def table(self, *flows: str) -> "pd.DataFrame":
        """A row for each time `t`, with its `date` if the run has a start date, and the groups.

        `cases` and the named `flows` are counted since the row before. With strata, those columns
        hold totals, and one for each stratum follows, such as `I[north]`.
        """
        import pandas as pd  # Slow to import, and often not needed.

        totals: dict[str, Shaped[np.ndarray, " time"]] = {}
        cells: dict[str, Shaped[np.ndarray, " time"]] = {}
        for name, values, axes in self._columns(flows):
            # A derived group may be a share, whose sum would mean nothing.
            if not axes or name in self.compartments or name not in self._values:
                totals[name] = summed(values, axes, ())
            if axes:
                names = self._strata.names(name, axes)
                cells.update(zip(names, values.reshape(len(values), -1).T, strict=True))
        return pd.DataFrame(totals | cells)

    def to_xarray(self, *flows: str) -> "xr.Dataset":
        """What `table(*flows)` has, as arrays over the time `t` and the axes of any strata."""
        import xarray as xr  # Slow to import, and often not needed.

        arrays = {name: (("t", *axes), values) for name, values, axes in self._columns(flows)}
        coords = {name: arrays.pop(name) for name in ("t", "date")[: 1 + bool(self._start)]}
        labels = {axis: list(labels) for axis, labels in self._strata.items()}
        return xr.Dataset(arrays, {**coords, **labels}, {"time_unit": self._time_unit})

    @property
    def ok(self) -> Bool[Array, "*run"]:
        """Whether the solve succeeded; for a batch, whether each did."""
        return self.status == Status.OK.value

    @property
    def message(self) -> str:
        """What went wrong and the remedy. For a batch, that of its first failed run."""
        statuses = np.ravel(self.status)
        return self._cause or Status(int(statuses[np.argmax(statuses != Status.OK)])).message

    def check(self) -> Self:
        """This run, or ComputationError if the solve failed. Use it outside `jit`."""
        if np.any(np.asarray(self.status) != Status.OK):
            raise ComputationError(self.message)
        return self


@jax.jit
def as_trajectory(model: Model, ts: Float[Array, " time"], solved: Solved) -> Trajectory:
    dtype = solved.states[0].dtype
    derived = jax.vmap(lambda t, y: dict(model.at(t).derived(named(model, y))))(ts, solved.states)
    values = dict(zip(model.compartments, solved.states, strict=True)) | derived
    # A product, not a `where`, so that the gradient of a failed run is NaN too and not zero.
    validity = jnp.where(solved.status == Status.OK.value, 1.0, jnp.nan).astype(dtype)
    values, flows = jax.tree.map(lambda x: x.astype(dtype) * validity, (values, solved.flows))
    found = structure(model)
    axes, flow_axes = (
        tuple(pair for pair in each.items() if pair[1]) for each in (found.axes, found.flow_axes)
    )
    return Trajectory(
        *(ts, solved.status, model.compartments, values, flows, found.reported, model.time_unit),
        _strata=strata_of(model),
        _axes=axes,
        _flow_axes=flow_axes,
    )
