"""A model's state: an array for each compartment, or one flat vector of cells.

A cell is one stratum of one compartment. Solvers step the arrays, so that their code does not grow
with the strata, and analyses see the vector. Without strata, each compartment is one cell.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Shaped

from dengue_jax.errors import InputError, unknown_name
from dengue_jax.model.abstract import AbstractModel
from dengue_jax.model.strata import NO_STRATA, Axes, Shape, SomeValues, Strata, split_name
from dengue_jax.model.types import StateVector, Values


def strata_of(model: AbstractModel) -> Strata:
    """Empty for a plain model, which may use the name `strata` for something of its own."""
    strata = getattr(model, "strata", None)
    return strata if isinstance(strata, Strata) else NO_STRATA


def declared_axes(model: AbstractModel) -> dict[str, Axes]:
    """Of the compartments and derived groups that the model's `axes` names."""
    strata, given = strata_of(model), getattr(model, "axes", None)
    if not strata or not isinstance(given, Mapping):
        return {}
    found = {}
    for names, axes in given.items():
        for name in [names] if isinstance(names, str) else names:
            found[name] = own = strata.checked(name, axes)
            if own != (ordered := tuple(axis for axis in strata if axis in own)):
                raise InputError(
                    f"The axes of {name} must follow the order of `strata`, once each: {ordered}."
                )
    return found


def compartment_axes(model: AbstractModel) -> dict[str, Axes]:
    declared, every = declared_axes(model), tuple(strata_of(model))
    return {name: declared.get(name, every) for name in model.compartments}


def state_shapes(model: AbstractModel) -> list[Shape]:
    return list(map(strata_of(model).shape, compartment_axes(model).values()))


def abstract_state(
    model: AbstractModel, dtype: jax.typing.DTypeLike = float
) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in state_shapes(model))


def count_cells(model: AbstractModel) -> int:
    return sum(map(math.prod, state_shapes(model)))


def cell_names(model: AbstractModel) -> list[str]:
    strata = strata_of(model)
    return [x for name, axes in compartment_axes(model).items() for x in strata.names(name, axes)]


def by_cell(
    model: AbstractModel, values: Sequence[str | bool] | Shaped[np.ndarray, "compartment ..."]
) -> Shaped[np.ndarray, "cell ..."]:
    """From an entry for each compartment, one for each cell."""
    return np.repeat(values, list(map(math.prod, state_shapes(model))), axis=0)


def among(model: AbstractModel, names: Iterable[str]) -> Bool[np.ndarray, " cell"]:
    """Which cells belong to the compartments in `names`."""
    chosen = set(names)
    return by_cell(model, [name in chosen for name in model.compartments])


def is_start(model: AbstractModel, name: str) -> bool:
    """Whether a setting of this name is a compartment, or some of its strata."""
    return (split_name(name)[0] if strata_of(model) else name) in model.compartments


def joined(arrays: Sequence[Values]) -> StateVector:
    if not any(map(np.ndim, arrays)):
        return jnp.stack(arrays)
    return jnp.concatenate([jnp.ravel(array) for array in arrays])


def parted(y: SomeValues, shapes: Sequence[Shape]) -> tuple[SomeValues, ...]:
    """The arrays that were `joined` along the last axis of `y`."""
    if not any(shapes):
        return cast(tuple[SomeValues, ...], tuple(y.T if y.ndim == 2 else y))
    ends = itertools.pairwise([0, *itertools.accumulate(map(math.prod, shapes))])
    pieces = zip(ends, shapes, strict=True)
    return tuple(y[..., a:b].reshape((*y.shape[:-1], *shape)) for (a, b), shape in pieces)  # type: ignore[misc]


def check_size(model: AbstractModel, most: int, wanted: str, remedy: str = "") -> None:
    """For work whose memory or time grows with the square or the cube of the cells."""
    if strata_of(model) and (cells := count_cells(model)) > most:
        raise InputError(
            f"{type(model).__name__} is too large for {wanted}: it has {cells:,} compartments over "
            f"all strata, and the limit is {most:,}. Use fewer strata{remedy}."
        )


def from_cells(
    strata: Strata, axes: Mapping[str, Axes], cells: Mapping[str, Values | float], label: str
) -> Values | float:
    """A group or some of its strata, such as `I` or `I[north]`, from a value for each cell."""
    if label in cells:
        return cells[label]
    name, text = split_name(label)
    if not strata or name not in axes:
        raise unknown_name("compartment", label, axes if strata else cells)
    flat = np.stack([cells[cell] for cell in strata.names(name, axes[name])], axis=-1)
    whole = flat.reshape((*flat.shape[:-1], *strata.shape(axes[name])))
    return strata.picked(name, whole, axes[name], text)[0][()]
