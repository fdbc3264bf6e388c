"""What a sweep keeps of each run: summaries, and trajectories by name."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from dengue_jax.analysis.flows import check_infections
from dengue_jax.analysis.thresholds.reproduction import THRESHOLDS
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.interventions.drift import apply_draw
from dengue_jax.model.cells import strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import at_means, named
from dengue_jax.model.strata import Axes, Strata, shared_axes, split_name, summed
from dengue_jax.model.structure import structure
from dengue_jax.model.types import ByName, Either, Flag, Numbers, States
from dengue_jax.solve.simulate import needs_stiff
from dengue_jax.solve.stepping import larger

_SUMMARIES = ("peak", "peak_time", "final", "total_cases", *THRESHOLDS)
_OF_OBSERVED = _SUMMARIES[:3]
_RESERVED = (*_SUMMARIES, "status", "error", "step", "t", "run")
_AVERAGING_POINTS = 4099  # A prime, so that the points do not keep time with a pulse.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Outputs:
    """Everything that a sweep's kernel is compiled for, besides the model and the shapes."""

    summaries: tuple[str, ...]
    trajectories: tuple[str, ...]
    observe: str | None
    # The quantities in use that are sums of the model's flows, each with its members.
    flow_members: tuple[tuple[str, tuple[str, ...]], ...]
    stiff: bool
    dtype: str
    strata: Strata
    axes: tuple[tuple[str, Axes], ...]  # Of every quantity.

    def _split(self, label: str) -> tuple[str, str | None]:
        return split_name(label) if self.strata else (label, None)

    def is_flow(self, label: str) -> bool:
        return self._split(label)[0] in self.flows

    def axes_of(self, label: str) -> Axes:
        name, text = self._split(label)
        axes = dict(self.axes)[name]
        return self.strata.picked(name, np.empty(self.strata.shape(axes)), axes, text)[1]

    @property
    def width(self) -> int:
        """How many numbers the trajectories have at each time."""
        return sum(math.prod(self.strata.shape(self.axes_of(x))) for x in self.trajectories)

    @property
    def flows(self) -> list[str]:
        return [name for name, _ in self.flow_members]

    @property
    def reduced(self) -> list[str]:
        return [name for name in self.summaries if name not in THRESHOLDS]

    def values(self, model: Model, states: States, flows: ByName) -> dict[str, Array]:
        given = _groups(model, states, dict(self.axes)) | dict(flows)
        found = {name: jnp.asarray(x, self.dtype) for name, x in given.items()}
        for label in {*self.trajectories, self.observe or ""} - {*found, ""}:
            name, text = self._split(label)
            found[label] = self.strata.picked(name, found[name], dict(self.axes)[name], text)[0]
        return found

    def _total(self, values: Mapping[str, Array], name: str) -> Scalar:
        return summed(values[name], self.axes_of(name), ())

    def begun(self, values: Mapping[str, Array], t: Scalar) -> dict[str, Scalar]:
        summaries = {"total_cases": jnp.zeros((), self.dtype)}
        if self.observe:
            first = self._total(values, self.observe)
            peak = jnp.full_like(first, -np.inf) if self.is_flow(self.observe) else first
            summaries |= {"peak": peak, "peak_time": t, "final": first}
        return summaries

    def updated(
        self, old: Mapping[str, Scalar], values: Mapping[str, Array], t: Scalar, reported: Flag
    ) -> dict[str, Scalar]:
        new = dict(old)
        if "total_cases" in self.summaries:
            new["total_cases"] += jnp.where(reported, self._total(values, "cases"), 0)
        if self.observe:
            value = self._total(values, self.observe)
            seen = jnp.where(reported, value, old["peak"])
            new["peak"] = larger(seen, old["peak"])
            new["peak_time"] = jnp.where(seen > old["peak"], t, old["peak_time"])
            new["final"] = jnp.where(reported, value, old["final"])
        return new


def thresholds(
    settings: ByName, model: Model, span: Float[Either, "2"], outputs: Outputs
) -> dict[str, Scalar]:
    """The reproduction numbers of one run, with each schedule held at its mean."""
    model = apply_draw(model, settings)[0]
    ts = span[0] + (span[1] - span[0]) * (np.arange(_AVERAGING_POINTS) + 0.5) / _AVERAGING_POINTS
    constant = at_means(model, ts)
    return {name: f(constant) for name, f in THRESHOLDS.items() if name in outputs.summaries}


def choose_outputs(
    model: Model,
    summaries: Sequence[str] | None,
    trajectories: Sequence[str],
    observe: str | None,
    solver: str,
    dtype: str,
) -> Outputs:
    """Check what was asked for against the model, and fill in what it can give by default."""
    found = structure(model)
    strata, ill = strata_of(model), _infected_people(model)
    axes = {"infected": shared_axes([found.axes[name] for name in ill])} if ill else {}
    axes = dict(sorted((axes | found.axes).items()))
    groups = list(axes)
    flows: dict[str, tuple[str, ...]] = {
        name: (name,) for name in found.flows if name not in groups
    }
    flows |= {"cases": found.reported} if found.reported else {}
    quantities = [*groups, *flows]
    axes |= {name: shared_axes([found.flow_axes[n] for n in ns]) for name, ns in flows.items()}

    def stem(label: str) -> str:
        return split_name(label)[0] if strata else label

    trajectories = _names("trajectories", trajectories, "trajectory", quantities, stem)
    for name in set(trajectories) & set(_RESERVED):
        raise InputError(f"A sweep has its own {name!r}. Rename the model's, to keep its values.")
    if observe is not None and stem(observe) not in quantities:
        raise unknown_name("quantity to observe:", observe, quantities)
    observe = observe or ("infected" if "infected" in groups else None)
    if summaries is None:
        summaries = ["peak", "peak_time"] if observe or not trajectories else []
        summaries += ["total_cases"] if found.reported else []
        summaries += ["r0"] if found.host_infections and model.infected else []
    summaries = _names("summaries", summaries, "summary", _SUMMARIES)
    if not summaries and not trajectories:
        raise InputError("The sweep would keep nothing. Name some summaries or trajectories.")
    if not set(summaries) & set(_OF_OBSERVED):
        observe = None
    elif observe is None:
        raise InputError(
            f"{type(model).__name__} lists no infected people to take the peak of. "
            f"Set `observe` to one of: {', '.join(quantities)}."
        )
    if "total_cases" in summaries and not found.reported:
        raise InputError(
            f"{type(model).__name__} marks no flow as an infection, so it has no total_cases. "
            "Leave that summary out."
        )
    if THRESHOLDS.keys() & summaries:
        check_infections(model)

    dtype = getattr(dtype, "__name__", str(dtype))
    if dtype not in ("float64", "float32"):
        raise unknown_name("dtype", dtype, ("float64", "float32"))
    used = set(
        map(stem, [*trajectories, observe or "", "cases" if "total_cases" in summaries else ""])
    )
    members = tuple((name, parts) for name, parts in flows.items() if name in used)
    solving = needs_stiff(model, solver), dtype
    return Outputs(summaries, trajectories, observe, members, *solving, strata, tuple(axes.items()))


def _infected_people(model: Model) -> list[str]:
    return [name for name in model.infected if name not in model.mosquitoes]


def _groups(model: Model, states: States, axes: Mapping[str, Axes]) -> dict[str, Numbers]:
    y = named(model, states)
    groups = {**vars(y), **model.derived(y)}
    if ill := [summed(groups[n], axes[n], axes["infected"]) for n in _infected_people(model)]:
        groups.setdefault("infected", functools.reduce(operator.add, ill))
    return groups


def _names(
    key: str, given: object, kind: str, choices: Sequence[str], stem: Callable[[str], str] = str
) -> tuple[str, ...]:
    given = [given] if isinstance(given, str) else given
    if not isinstance(given, Sequence):
        raise InputError(f"{key} must be a list of names, not {given!r}.")
    for name in given:
        if stem(name) not in choices:
            raise unknown_name(kind, name, choices)
    return tuple(dict.fromkeys(given))
