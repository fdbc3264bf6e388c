"""Arrays of the wrong shape. JAX clamps an index and broadcasts a row, so they would run."""

import traceback
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Float

from dengue_jax.errors import InputError, warn
from dengue_jax.model.abstract import AbstractModel
from dengue_jax.model.cells import compartment_axes, strata_of
from dengue_jax.model.clock import ANY_DATE
from dengue_jax.model.declarations import default_of, population_parameter
from dengue_jax.model.evaluation import copies_of, leaf_owners, schedules
from dengue_jax.model.jaxprs import Atom, Dependence, overrun_arrays, shape_of
from dengue_jax.model.routes import Outline
from dengue_jax.model.strata import Shape
from dengue_jax.model.values import is_traced


def check_arrays(
    model: AbstractModel, traced: ClosedJaxpr, of: Callable[[Atom], Dependence]
) -> None:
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


def shape_notes(model: AbstractModel) -> str:
    changes = _reshaped(model).items()
    return "".join(f" {n} has the shape {new}, and its default {old}." for n, (new, old) in changes)


def strata_notes(model: AbstractModel, error: Exception) -> str:
    """For an error in a stratified model's own code: where it arose, and the shapes at hand."""
    if not (strata := strata_of(model)):
        return ""
    frames = traceback.extract_tb(error.__traceback__)
    files = {f.filename for f in frames if f.name in ("flows", "initial_state", "derived")}
    own = [frame for frame in frames if frame.filename in files]
    place = f" It arose in `{own[-1].line}`." if own and own[-1].line else ""
    declared = {name: info.axes for name, info in model.parameter_info().items() if info.axes}
    by_axes: dict[tuple[str, ...], list[str]] = {}
    for name, axes in (compartment_axes(model) | declared).items():
        by_axes.setdefault(axes, []).append(name)
    shapes = "; ".join(f"{', '.join(x)}: {strata.described(axes)}" for axes, x in by_axes.items())
    return (
        f"{place} Arrays are matched from their last axis, so line them up, as with x[:, None]. "
        f"{shapes}."
    )


def check_repeats(model: AbstractModel, outline: Sequence[Outline]) -> None:
    """One number may enter every stratum, but a sum over them would then be multiplied."""
    leaves, axes = jax.tree.leaves(model), compartment_axes(model)
    for flow in _repeated(outline):
        arrays = [leaf_owners(model)[i] for i in sorted(flow.reads.fixed) if leaves[i].shape]
        for name in (*arrays, *(x for x in axes if axes[x] and x in flow.reads.varying)):
            raise InputError(
                f"The rate of flow {flow.name!r} is one number, made from the array {name}, but "
                f"needs {strata_of(model).described(flow.axes)}. {_remedy(model, flow)}"
            )


def warn_of_repeats(model: AbstractModel, outline: Sequence[Outline]) -> None:
    """Of an inflow that is reckoned for the whole population, and enters every stratum."""
    if not (flows := _repeated(outline)) or is_traced(model):
        return
    size, owners = population_parameter(model), leaf_owners(model)
    model = model.with_start(ANY_DATE)
    for flow in flows:
        is_shared = np.prod(flow.shape) > 1 and any(owners[i] == size for i in flow.reads.fixed)
        if is_shared and copies_of(model, getattr(model.at(0.0), str(size))) == 1:
            warn(
                f"{size} is the population of all strata together, but every stratum gets the "
                f"whole rate of flow {flow.name!r}. {_remedy(model, flow)}"
            )


def _repeated(outline: Sequence[Outline]) -> list[Outline]:
    return [flow for flow in outline if flow.repeated]


def _remedy(model: AbstractModel, flow: Outline) -> str:
    first = ",".join(strata_of(model)[axis][0] for axis in flow.axes)
    return f"Give each stratum's rate, or send it to one, such as '{flow.target}[{first}]'."


def _reshaped(model: AbstractModel) -> dict[str, tuple[Shape, Shape]]:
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


def _fits(traced: ClosedJaxpr, leaf: int, shape: Shape, usual: Shape) -> bool:
    """Whether the model is written for any size: a NaN at the end of each axis reaches a rate."""
    if len(shape) != len(usual) or (len(set(usual)) == 1 and len(set(shape)) > 1):
        return False
    inputs = [np.full(shape_of(variable), 0.5) for variable in traced.jaxpr.invars]

    def undefined(value: Float[np.ndarray, "..."]) -> int:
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
