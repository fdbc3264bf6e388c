"""Changes to a model's parameters, laid over whatever value or schedule each already has."""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dengue_jax.errors import InputError, unknown_name
from dengue_jax.interventions.situation import Situation
from dengue_jax.model.cells import is_start, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.named_numbers import parameter_axes, parameter_of
from dengue_jax.model.schedules import Schedule
from dengue_jax.model.strata import split_name
from dengue_jax.model.types import ArrayInput, Either, Numbers, Scalar
from dengue_jax.model.values import as_scalar, with_values
from dengue_jax.models.registry import model_name, value_from_data
from dengue_jax.storage.specs import check_keys

WAYS = ("to", "scale", "add")
Level: TypeAlias = Schedule | Numbers
_Level = TypeVar("_Level", bound=Level)
Where: TypeAlias = Bool[Either, "*stratum"] | None
# By time, by stratum, or neither.
_Values: TypeAlias = Float[Array, "..."]


class Change(eqx.Module):
    """Sets, scales or adds to a parameter by `level`, from `first` until `last`, if it is `on`.

    Its times, and those of a scheduled `level`, count from the start of the situation. A name such
    as `beta[north]` changes only some strata.
    """

    parameter: str = eqx.field(static=True)
    way: str = eqx.field(static=True)
    level: Level
    first: float = eqx.field(static=True, default=0.0)
    last: float = eqx.field(static=True, default=math.inf)
    on: Scalar = 1.0

    def acts(self, t: Float[Array, "*time"]) -> Bool[Array, "*time"]:
        return (t >= self.first) & (t < self.last) & (self.on > 0)

    def applied(self, t: Float[Array, "*time"], value: _Values, where: Where = None) -> _Values:
        level = value_at(self.level, t)
        changed = {"to": level, "scale": value * level, "add": value + level}[self.way]
        return jnp.where(self.acts(t) if where is None else self.acts(t) & where, changed, value)

    def effort(self, t: Float[Array, "*time"], value: _Values) -> _Values:
        """How far the level is from one that would leave `value` as it is."""
        distance = jnp.abs(value_at(self.level, t) - neutral_level(self.way, value))
        return jnp.where(self.acts(t), distance, 0.0)

    def jumps(self, until: float) -> Float[np.ndarray, " jump"]:
        inner = self.level.jumps(0.0, until) if isinstance(self.level, Schedule) else ()
        times = np.array([self.first, self.last, *inner])
        return times[(times >= self.first) & (times <= min(self.last, until))]


class _Changed(Schedule):
    base: Level
    changes: tuple[Change, ...]
    places: tuple[Float[Either, "..."] | None, ...]  # As floats, like every leaf of a model.
    start: float = eqx.field(static=True)
    until: float = eqx.field(static=True)

    def __call__(self, t: ArrayInput) -> _Values:
        now = jnp.asarray(t, float)
        elapsed, value = now - self.start, value_at(self.base, now)
        for change, where in zip(self.changes, self.places, strict=True):
            value = change.applied(elapsed, value, None if where is None else where > 0)
        return value

    def _lists_its_jumps(self) -> bool:
        return not isinstance(self.base, Schedule) or self.base._lists_its_jumps()

    def extremes(self) -> tuple[float, float]:
        # They differ from draw to draw, so `effort.efforts` checks the range on each.
        return -math.inf, math.inf

    def jumps(self, t0: float, t1: float) -> Float[np.ndarray, " jump"]:
        own = self.base.jumps(t0, t1) if isinstance(self.base, Schedule) else ()
        return np.r_[own, self.start + all_jumps(self.changes, self.until)]


def value_at(value: Level, t: Numbers) -> _Values:
    return value(t) if isinstance(value, Schedule) else jnp.zeros(jnp.shape(t)) + value


def neutral_level(way: str, value: _Level) -> _Level | float:
    return value if way == "to" else 1.0 if way == "scale" else 0.0


def all_jumps(changes: Iterable[Change], until: float) -> Float[np.ndarray, " jump"]:
    return np.concatenate([np.empty(0), *(change.jumps(until) for change in changes)])


def strata_changed(model: Model, label: str) -> Bool[np.ndarray, "*stratum"] | None:
    """Those of a parameter's strata that `label` names; None if it has none."""
    (name, text), strata = split_name(label), strata_of(model)
    axes = parameter_axes(model, name) if strata else ()
    if not axes and text is None:
        return None
    where = np.zeros(strata.shape(axes), bool)
    where[... if text is None else strata.index(name, axes, text)] = True
    return where


def check_apart(model: Model, labels: Iterable[str]) -> None:
    """Two changes to one stratum would depend on their order."""
    for a, b in itertools.combinations(labels, 2):
        same = parameter_of(a) == parameter_of(b)
        if same and np.any(strata_changed(model, a) & strata_changed(model, b)):  # type: ignore[operator]
            raise InputError(f"{a} and {b} change the same strata. Name each stratum only once.")


def with_changes(model: Model, changes: Sequence[Change], start: float, until: float) -> Model:
    changed = {}
    for name in dict.fromkeys(parameter_of(change.parameter) for change in changes):
        own = tuple(change for change in changes if parameter_of(change.parameter) == name)
        masks = (strata_changed(model, change.parameter) for change in own)
        places = tuple(None if mask is None else mask.astype(float) for mask in masks)
        changed[name] = _Changed(getattr(model, name), own, places, start, until)
    return with_values(model, changed)


def aligned(scenarios: Mapping[str, Sequence[Change]]) -> dict[str, tuple[Change, ...]]:
    """Every scenario as the same list of changes, with those of the others switched off.

    They then share one compiled solver and its steps at jumps, so that a scenario which changes
    nothing repeats the baseline to the last bit.
    """
    by_shape = {name: {_shape(c): c for c in changes} for name, changes in scenarios.items()}
    off = {
        shape: dataclasses.replace(change, on=0.0)
        for changes in by_shape.values()
        for shape, change in changes.items()
    }
    return {name: tuple((off | changes).values()) for name, changes in by_shape.items()}


def _shape(change: Change) -> Hashable:
    leaves, tree = jax.tree.flatten(change)
    return tree, tuple(map(np.shape, leaves))


def check_parameter(model: Model, name: str, kind: str) -> None:
    if is_start(model, name):
        raise InputError(
            f"{name} is a compartment, and so cannot be a {kind}. Change a parameter of one of "
            "its flows instead."
        )
    if (split_name(name)[0] if strata_of(model) else name) not in model.parameter_info():
        raise unknown_name(f"{kind} of {model_name(model)}:", name, model.parameter_info())
    strata_changed(model, name)


def read_way(name: str, given: object, other_keys: Sequence[str] = ()) -> tuple[str, object]:
    """How a parameter is changed, and by what. Anything but a table of ways means `to`."""
    if not isinstance(given, Mapping) or "kind" in given:
        return "to", given
    check_keys(given, f"the change to {name}", (*WAYS, *other_keys))
    ways = [way for way in WAYS if way in given]
    if len(ways) != 1:
        raise InputError(f"The change to {name} needs exactly one of `to`, `scale` and `add`.")
    return ways[0], given[ways[0]]


def read_change(here: Situation, name: str, given: object) -> Change:
    """A number, a schedule, or a table such as {scale = 0.8, from = 2026-01-01}."""
    check_parameter(here.model, name, "changed parameter")
    way, level = read_way(name, given, ("from", "until"))
    window = given if isinstance(given, Mapping) and level is not given else {}
    first = here.time_of(f"`from` of {name}", window.get("from", 0.0))
    last = here.time_of(f"`until` of {name}", window["until"]) if "until" in window else math.inf
    if first < 0:
        raise InputError(
            f"{name} is changed from {window['from']}, which is before the start. To ask about "
            "that time, give an earlier `start`."
        )
    if first >= min(last, here.until):
        raise InputError(
            f"{name} is changed from {window.get('from', 'the start')}, which is not before the "
            "end, so the change would never act. Move `from` or `until`."
        )
    level = value_from_data(name, _with_times(here, name, level), here.model)
    shaped = _shaped(here.model, name, level)
    if way == "to":
        here.model.parameter_info()[parameter_of(name)].checked(name, shaped)
    return Change(name, way, shaped, first, last)


def _shaped(model: Model, name: str, level: object) -> Level:
    """One level, or for a whole parameter by strata, one for each."""
    strata = strata_of(model)
    axes = parameter_axes(model, name) if strata and name in model.parameter_info() else ()
    if not isinstance(level, Schedule):
        return strata.array(name, level, axes) if axes else as_scalar(name, level)
    if level._shape not in ((), strata.shape(axes)):
        raise InputError(
            f"The schedule of {name} has values of the shape {level._shape}, but needs "
            f"{strata.described(axes)}."
        )
    return level


def _with_times(here: Situation, name: str, level: object) -> object:
    """A schedule's table with its dates as times."""
    if not isinstance(level, Mapping):
        return level
    table = dict(level)
    if "start" in table:
        table["start"] = here.time_of(f"`start` of {name}", table["start"])
    if isinstance(table.get("times"), list | tuple):
        table["times"] = [here.time_of(f"A time of {name}", t) for t in table["times"]]
    return table
