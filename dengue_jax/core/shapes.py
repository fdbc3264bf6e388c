"""Arrays of the wrong shape. JAX clamps an index and broadcasts a row, so they would run."""

from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from dengue_jax.core.declarations import default_of
from dengue_jax.core.jaxprs import Atom, Dependence, overrun_arrays, shape_of
from dengue_jax.core.model import Model, leaf_owners, schedules
from dengue_jax.errors import InputError

_Shape = tuple[int, ...]


def check_arrays(model: Model, traced: ClosedJaxpr, of: Callable[[Atom], Dependence]) -> None:
    """Of rates that were `traced` from the model's leaves, and then from what varies."""
    title, owners, inputs = type(model).__name__, leaf_owners(model), traced.jaxpr.invars
    for array in overrun_arrays(traced, of):
        sources = sorted({owners[i] for i in of(array).fixed if shape_of(inputs[i])})
        raise InputError(
            f"{title} indexes beyond the end of {' or '.join(sources) or 'an array'}, where the "
            f"shape is {shape_of(array)}. Give it an entry for each group, or mend the index."
        )
    for name, (shape, usual) in _reshaped(model).items():
        if not _fits(traced, owners.index(name), shape, usual):
            raise InputError(
                f"{title} would repeat or ignore some entries of {name}.{shape_notes(model)} "
                "Give it the shape of the default."
            )


def shape_notes(model: Model) -> str:
    changes = _reshaped(model).items()
    return "".join(f" {n} has the shape {new}, and its default {old}." for n, (new, old) in changes)


def _reshaped(model: Model) -> dict[str, tuple[_Shape, _Shape]]:
    """The arrays that are not shaped like their defaults, with both shapes."""
    changes = {}
    for name, info in model.parameter_info().items():
        if (
            not info.axes
            and name not in schedules(model)
            and (shape := np.shape(getattr(model, name)))
        ):
            try:
                usual = np.asarray(default_of(type(model), name)).shape
            except InputError:
                continue
            if usual and usual != shape:
                changes[name] = shape, usual
    return changes


def _fits(traced: ClosedJaxpr, leaf: int, shape: _Shape, usual: _Shape) -> bool:
    """Whether the model is written for any size: a NaN at the end of each axis reaches a rate."""
    if len(shape) != len(usual) or (len(set(usual)) == 1 and len(set(shape)) > 1):
        return False
    inputs = [np.full(shape_of(variable), 0.5) for variable in traced.jaxpr.invars]

    def undefined(value: np.ndarray) -> int:
        with jax.core.eval_context():
            rates = jax.core.eval_jaxpr(
                traced.jaxpr, traced.consts, *inputs[:leaf], value, *inputs[leaf + 1 :]
            )
        return sum(int(np.isnan(rate).sum()) for rate in rates)

    sound = undefined(inputs[leaf])
    if undefined(inputs[leaf] * np.nan) == sound:  # Only the start or a derived group reads it.
        return True
    places = zip(np.indices(shape), shape, strict=True)
    return all(undefined(np.where(at == size - 1, np.nan, 0.5)) > sound for at, size in places)
