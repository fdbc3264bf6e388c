"""The state that a run starts from: the model's own, changed by `y0`."""

import itertools
from collections.abc import Mapping
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from dengue_jax.errors import InputError, unknown_name
from dengue_jax.model.abstract import AbstractModel
from dengue_jax.model.cells import (
    cell_names,
    compartment_axes,
    count_cells,
    is_start,
    parted,
    state_shapes,
    strata_of,
)
from dengue_jax.model.strata import (
    TOTAL,
    Axes,
    Entries,
    assigned,
    by_stratum,
    split_name,
    summed,
    widest_first,
)
from dengue_jax.model.types import ByName, Scalar, States, Values
from dengue_jax.model.values import as_floats, as_scalar, by_label, is_traced

_Given = Bool[np.ndarray, "..."]


def start_by_name(model: AbstractModel, y0: object) -> dict[str, object]:
    """`y0` as a dict: by its labels if it has any, and otherwise in the order of compartments."""
    names, stratified = model.compartments, bool(strata_of(model))
    if stratified and hasattr(y0, "data_vars"):
        return {name: y0[name] for name in names if name in y0}  # type: ignore[index, operator]
    if (labelled := {} if y0 is None else by_label("y0", y0)) is not None:
        if not labelled or isinstance(y0, dict):
            return labelled
        # The row of a table has other columns too, such as the time.
        cells = cell_names(model)
        return {name: labelled[name] for name in cells} if labelled.keys() >= {*cells} else labelled
    length = len(y0) if hasattr(y0, "__len__") and not isinstance(y0, set) else None  # type: ignore[arg-type]
    if stratified and length == count_cells(model) != len(names):
        y0, length = parted(as_floats("y0", y0), state_shapes(model)), len(names)
    if length != len(names):
        raise InputError(f"y0 must be a dict, or one value for each of {', '.join(names)}.")
    return dict(zip(names, y0, strict=True))  # type: ignore[call-overload]


def start_values(model: AbstractModel, y0: object = None, t0: Scalar = 0.0) -> States:
    """Each compartment at the start, checked where it is concrete."""
    names, axes, asked = model.compartments, compartment_axes(model), start_by_name(model, y0)
    # Values by label may leave strata out.
    is_whole = asked.keys() == set(names) and all(by_stratum(*x) is None for x in asked.items())
    default = {} if is_whole else whole_groups(model, model.at(t0).initial_state())
    given, places = _laid_over(model, default, asked)
    empty = {
        name: np.zeros(shape)[()] for name, shape in zip(names, state_shapes(model), strict=True)
    }
    start = empty | default | given
    moved = dict(given)
    # Small groups make room first, or one that holds them would make it a second time.
    for first, *others in sorted(model.totals, key=len) if given else model.totals:
        if first not in given or not places[first].all():
            changes = {n: moved[n] - default.get(n, 0.0) for n in (first, *others) if n in moved}
            excess = sum(_room_for(name, x, first, axes) for name, x in changes.items())
            free = excess * ~places[first] if first in given else excess
            moved[first] = start[first] = start[first] - free
    values = tuple(as_floats(f"Initial {name}", start[name]) for name in names)
    if not is_traced((model, values, t0)):
        y = SimpleNamespace(**dict(zip(names, values, strict=True)))
        _check_start(model, start | dict(model.at(t0).derived(y)), places)
    return values


def start_settings(model: AbstractModel, y0: object) -> dict[str, Values]:
    """`y0` as numbers and arrays by name, which can be traced and stored."""
    settings, strata = {}, strata_of(model)
    for label, value in start_by_name(model, y0).items():
        if not strata:
            settings[label] = as_scalar(f"Initial {label}", value)
        elif by_stratum(label, value) is None:
            settings[label] = as_floats(f"Initial {label}", value)
        else:
            given, places = _laid_over(model, {}, {label: value})
            name = split_name(label)[0]
            cells = strata.names(name, compartment_axes(model)[name])
            pairs = zip(cells, given[name].ravel(), strict=True)
            settings.update(itertools.compress(pairs, places[name].ravel()))
    return settings


def starts_within(model: AbstractModel, label: str) -> list[str]:
    """The cells that a name such as `I` or `I[north]` stands for; none for any other name."""
    name, text = split_name(label)
    if not strata_of(model) or not is_start(model, label) or text == TOTAL:
        return []
    strata, axes = strata_of(model), compartment_axes(model)[name]
    cells = np.reshape(strata.names(name, axes), strata.shape(axes))
    return np.ravel(strata.picked(name, cells, axes, text)[0]).tolist()


def start_numbers(model: AbstractModel, y0: object) -> dict[str, float]:
    """The start of each cell, and with strata each compartment's total."""
    return state_numbers(model, start_values(model, y0))


def state_numbers(model: AbstractModel, y: States) -> dict[str, float]:
    """Each cell of a state, and with strata each compartment's total."""
    numbers = dict(zip(cell_names(model), np.concatenate(list(map(np.ravel, y))), strict=True))
    totals = zip(model.compartments, map(np.sum, y), strict=True) if strata_of(model) else ()
    return numbers | {f"{name}[{TOTAL}]": total for name, total in totals}


def whole_groups(
    model: AbstractModel, groups: Mapping[str, object], what: str = "Initial"
) -> dict[str, Values]:
    """An array for each compartment that `groups` name. Strata that they leave out are empty."""
    return _laid_over(model, {}, dict(groups), what)[0]


def _laid_over(
    model: AbstractModel,
    default: Mapping[str, Values],
    asked: Mapping[str, object],
    what: str = "Initial",
) -> tuple[dict[str, Values], dict[str, _Given]]:
    """The compartments that are `asked` for, and which strata of each were."""
    strata, axes = strata_of(model), compartment_axes(model)
    entries: dict[str, Entries] = {}
    for label, value in (widest_first(asked) if strata else asked).items():
        if not is_start(model, label):
            where = "" if what == "Initial" else " in disease_free_state:"
            raise unknown_name(f"{type(model).__name__} compartment{where}", label, axes)
        name, text = split_name(label) if strata else (label, None)
        own = entries.setdefault(name, [])
        if text == TOTAL:
            so_far = assigned(default.get(name, 0.0), strata.shape(axes[name]), own)
            shares = shares_of(model, name, {**default, name: so_far})
            own.append((..., as_scalar(f"{what} {label}", value) * shares))
        else:
            own += strata.entries(f"{what} {name}", value, axes[name], text)
    given, places = {}, {}
    for name, own in entries.items():
        shape = strata.shape(axes[name])
        given[name] = assigned(default.get(name, 0.0), shape, own) if shape else own[-1][1]
        places[name] = np.asarray(assigned(0.0, shape, [(at, np.ones(())) for at, _ in own]) > 0)
    return given, places


def shares_of(
    model: AbstractModel, name: str, start: Mapping[str, Values], own: bool = True
) -> Values:
    """How a total of `name` is spread over its strata: as all people, or all mosquitoes, are.

    Its `own` spread comes first if it has any, and then that of the infected.
    """
    axes, xp = compartment_axes(model), jnp if is_traced(dict(start)) else np
    wider = [other for other in start if set(axes[name]) <= set(axes[other])]
    kin = [other for other in wider if (other in model.mosquitoes) == (name in model.mosquitoes)]
    ill = [other for other in wider if other in model.infected and name in model.infected]
    weights = np.ones(np.shape(start[name]))
    for group in (kin, ill, [name]) if own else (kin,):
        present = sum(summed(start[other], axes[other], axes[name]) for other in group)
        weights = xp.where(xp.sum(present) > 0, present, weights)
    return weights / weights.sum()


def _room_for(name: str, change: Values, first: str, axes: Mapping[str, Axes]) -> Values:
    if not set(axes[first]) <= set(axes[name]):
        raise InputError(
            f"{name} lacks an axis of {first}, so it is not clear which strata of {first} make "
            f"room for it. Give the start of {first} too."
        )
    return summed(change, axes[name], axes[first])


def _check_start(model: AbstractModel, groups: ByName, given: Mapping[str, _Given]) -> None:
    if is_traced(dict(groups)):
        return
    strata, axes = strata_of(model), compartment_axes(model)
    rounding = 1e-9 * max(np.abs(values).max() for values in groups.values())
    for name, values in groups.items():
        if (value := np.min(values)) >= 0:
            continue
        place = int(np.argmin(values))
        cell = strata.names(name, axes[name])[place] if name in axes else name
        if name in given and given[name].flat[place]:
            raise InputError(f"Initial {cell} is {value:g}. A compartment cannot be negative.")
        if value < -rounding:
            raise InputError(
                f"The initial state leaves {cell} at {value:g}: it holds more than the whole "
                "population. Lower the other compartments, or raise the population."
            )
