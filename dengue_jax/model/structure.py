"""What the engine learns about a model by tracing it once, and the checks of its flows."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Float, PyTreeDef, Scalar

from dengue_jax.errors import InputError, unknown_name
from dengue_jax.model.abstract import AbstractModel
from dengue_jax.model.alignment import check_alignment
from dengue_jax.model.cells import (
    abstract_state,
    compartment_axes,
    count_cells,
    declared_axes,
    strata_of,
)
from dengue_jax.model.clock import ANY_DATE
from dengue_jax.model.declarations import check_declarations
from dengue_jax.model.edits import notice_edits, running, until_edited
from dengue_jax.model.evaluation import held, named, schedules
from dengue_jax.model.flows import IN_PEOPLE, NEW_IN_PEOPLE, Flow, counters
from dengue_jax.model.jaxprs import Atom, Dependence, dependences
from dengue_jax.model.routes import Outline, counter_axes, flows_of, outlined
from dengue_jax.model.shapes import (
    check_arrays,
    check_repeats,
    shape_notes,
    strata_notes,
    warn_of_repeats,
)
from dengue_jax.model.start import start_values
from dengue_jax.model.strata import Axes, Shape
from dengue_jax.model.switches import SCHEDULE, TIME, Switches
from dengue_jax.model.types import ByName, Either, StateVector, Values
from dengue_jax.native import kernel, left_to_xla

# Past this decay rate an explicit solver needs several steps for each unit of time.
_STIFF_RATE = 20.0
# A kernel has instructions for every cell, and LLVM's time grows faster than their number.
_MOST_NATIVE_CELLS, _MOST_NATIVE_ADAPTIVE = 64, 32
_POWER_STEPS = 100

_Function = TypeVar("_Function", bound=Callable[..., object])


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """`flows` names the counters, of which `host_infections` and `reported` are some.

    `axes` are those of each compartment and derived group, `flow_axes` those of each counter, and
    `levels` the shape of each schedule's value.
    """

    flows: tuple[str, ...]
    host_infections: tuple[str, ...]
    reported: tuple[str, ...]
    outline: tuple[Outline, ...]
    switches: Switches
    axes: dict[str, Axes]
    flow_axes: dict[str, Axes]
    levels: dict[str, Shape]


def structure(model: AbstractModel) -> Structure:
    if not isinstance(model, AbstractModel):
        hint = " Call the class to make one." if isinstance(model, type) else ""
        raise InputError(f"Expected a model, such as dj.models.Ignorance(), not {model!r}.{hint}")
    leaves, tree = jax.tree.flatten(model)
    return _structure(tree, tuple(np.shape(leaf) for leaf in leaves))


def current_structure(model: AbstractModel) -> Structure:
    """For where a user's model comes in: what its code reads may have been edited since."""
    if isinstance(model, AbstractModel):
        for kind in (type(model), *map(type, schedules(model).values())):
            notice_edits(kind)
    found = structure(model)
    warn_of_repeats(model, found.outline)
    return found


@until_edited
def _structure(tree: PyTreeDef, shapes: tuple[Shape, ...]) -> Structure:
    model = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(shape, float) for shape in shapes])
    check_declarations(model)
    model = model.with_start(ANY_DATE)
    try:
        with running(type(model)):
            levels = _level_shapes(model)
            flows, axes, traced, of = _trace(model, levels)
            check_alignment(model, levels, axes)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{type(model).__name__} cannot be evaluated: {type(error).__name__}: "
            f"{str(error).splitlines()[0] if str(error) else ''} Check the names in its methods, "
            "and use jax.numpy (jnp.where, not if) on compartments and parameters."
            + shape_notes(model)
            + strata_notes(model, error)
        ) from error
    check_arrays(model, traced, of)
    for name in set(model.reported) - {flow.name for flow in flows}:
        raise unknown_name("flow in `reported`:", name, dict.fromkeys(f.name for f in flows))
    each, infections, reported = counters(flows, model.mosquitoes, model.reported)
    outline = tuple(map(outlined, flows, map(of, traced.jaxpr.outvars)))
    check_repeats(model, outline)
    return Structure(
        tuple(dict.fromkeys(name for names in each for name in names)),
        infections,
        reported,
        outline,
        Switches(traced, of),
        axes,
        counter_axes(flows, each),
        levels,
    )


def _level_shapes(model: AbstractModel) -> dict[str, Shape]:
    if not strata_of(model):
        return dict.fromkeys(schedules(model), ())
    levels = jax.eval_shape(lambda each: {n: s(0.0) for n, s in each.items()}, schedules(model))
    return {name: level.shape for name, level in levels.items()}


def _trace(
    model: AbstractModel, shapes: dict[str, Shape]
) -> tuple[list[Flow], dict[str, Axes], ClosedJaxpr, Callable[[Atom], Dependence]]:
    """The flows, each group's axes, and the jaxpr of the rates or a plain field's changes."""
    flows: list[Flow] = []
    axes = compartment_axes(model)
    # A user's own schedule that lists no jumps may still have some, so its code is traced too.
    known = [name for name, schedule in schedules(model).items() if schedule._lists_its_jumps()]

    def rates(
        model: AbstractModel, t: Scalar, levels: list[Values], y: list[Values]
    ) -> list[Values]:
        now = held(model, dict(zip(known, levels, strict=True))).at(t)
        flows.extend(flows_of(now, named(now, y)))
        for flow in flows:
            _check_flow(now, flow)
        axes.update(_derived_axes(now, dict(now.derived(named(now, y)))))
        start_values(now)
        if flows:
            return [jnp.asarray(flow.rate, float) for flow in flows]
        change = now._rates(t, y)[0]
        if [np.shape(value) for value in change] != [np.shape(value) for value in y]:
            raise InputError(
                f"The vector field must give one number for each of {now.compartments}."
            )
        return list(change)

    scalar, names = jax.ShapeDtypeStruct((), float), model.compartments
    levels = [jax.ShapeDtypeStruct(shapes[name], float) for name in known]
    with jax.disable_jit():  # So that nothing is hidden in a nested jaxpr.
        traced = jax.make_jaxpr(rates)(model, scalar, levels, list(abstract_state(model)))
    inputs = [Dependence(fixed=frozenset([i])) for i in range(len(jax.tree.leaves(model)))]
    inputs += [Dependence(frozenset([x])) for x in (TIME, *[SCHEDULE] * len(known), *names)]
    return flows, axes, traced, dependences(traced.jaxpr, inputs)


def _derived_axes(model: AbstractModel, derived: ByName) -> dict[str, Axes]:
    strata, declared = strata_of(model), declared_axes(model)
    for name in derived.keys() & set(model.compartments):
        raise InputError(f"{name} is both a compartment and a derived group. Rename one.")
    for name in declared.keys() - {*model.compartments, *derived}:
        raise unknown_name("group in `axes`:", name, [*model.compartments, *derived])
    found = {}
    for name, value in derived.items():
        axes = declared.get(name, strata.axes_like(np.shape(value))) if strata else ()
        if axes is None or len(set(axes)) < len(axes):
            raise InputError(
                f"The derived group {name} has the shape {np.shape(value)}, which does not tell "
                f"its axes. Name them, as in axes = {{{name!r}: {next(iter(strata))!r}}}."
            )
        if strata and np.shape(value) != strata.shape(axes):
            raise InputError(
                f"The derived group {name} has the shape {np.shape(value)}, but needs "
                f"{strata.described(axes)}. Mend it, or its entry in `axes`."
            )
        found[name] = axes
    return found


def _check_flow(model: AbstractModel, flow: Flow) -> None:
    for end in {flow.source, flow.target} - {None, *model.compartments}:
        raise unknown_name(f"compartment in flow {flow.name!r}:", end, model.compartments)
    if flow.along is not None or flow.matrix is not None:
        strata_of(model).checked(f"Flow {flow.name!r}", [str(flow.along)])
    if np.ndim(flow.rate) and not strata_of(model):
        raise InputError(
            f"Flow {flow.name!r} has {np.size(flow.rate)} rates where one is needed. "
            "To run many parameter values, use jax.vmap or dj.sweep; for groups, declare `strata`."
            + shape_notes(model)
        )
    if flow.source in model.mosquitoes and flow.target in set(model.infected) - {*model.mosquitoes}:
        raise InputError(
            f"Flow {flow.name!r} turns the mosquitoes {flow.source} into infected people. Add "
            f"{flow.target} to `mosquitoes`, or make its source the people who are bitten."
        )


def in_people(model: AbstractModel, name: str) -> str:
    """The counter of a flow that is matched to counts, without mosquitoes that share its name."""
    found = structure(model)
    (counter,) = counters(found.outline, model.mosquitoes, [name]).reported
    if counter == name:
        return name
    for counter in (name + IN_PEOPLE, name + NEW_IN_PEOPLE):
        if counter in found.flows:
            return counter
    raise InputError(
        f"Flows of people and of mosquitoes share the name {name!r}, and counts are of people. "
        "Rename the mosquitoes' flow, or list this one in `reported`."
    )


def too_large(model: AbstractModel, adaptive: bool = False, stiff: bool = False) -> str:
    """Why arrays on XLA serve a model's strata better than a kernel; empty if they do not."""
    if not (strata := strata_of(model)):
        return ""
    if stiff:
        return "the stiff solver inverts a matrix over all strata"
    size, most, what = count_cells(model), _MOST_NATIVE_CELLS, "compartments"
    if adaptive:
        size += sum(math.prod(strata.shape(axes)) for axes in structure(model).flow_axes.values())
        most, what = _MOST_NATIVE_ADAPTIVE, "compartments and flows"
    return f"it has {size:,} {what} over all strata, and a kernel takes {most}" * (size > most)


def compiled(
    model: AbstractModel, function: _Function, adaptive: bool = False, stiff: bool = False
) -> _Function:
    """`function` of `model` as a native kernel, unless the model is `too_large`."""
    reason = too_large(model, adaptive, stiff)
    return left_to_xla(function, reason) if reason else kernel(function)  # type: ignore[return-value]


@until_edited
def is_stiff(kind: type[AbstractModel]) -> bool:
    """As declared, else judged at the defaults, so that the choice is the same under jit."""
    if kind.stiff is not None:
        return kind.stiff
    with jax.core.eval_context():
        try:
            model = kind().with_start(ANY_DATE)
        except InputError:
            return False
        start = np.concatenate([np.ravel(values) for values in start_values(model)])
        try:
            if too_large(model):
                return bool(_fastest_rate(model, start) > _STIFF_RATE)
            jacobian = jax.jit(kernel(jax.jacfwd(lambda y: model.vector_field(0.0, y))))(start)
        except NotImplementedError:  # JAX has no derivative, so only explicit solvers can run.
            return False
    # An infinite slope, as of I**0.9 at 0, is no sign of stiffness, and defeats an implicit solver.
    finite = np.nan_to_num(jacobian, posinf=0.0, neginf=0.0)
    return bool(-np.linalg.eigvals(finite).real.min() > _STIFF_RATE)


@jax.jit
def _fastest_rate(model: AbstractModel, y: Float[Either, " cell"]) -> Scalar:
    """About the spectral radius of the Jacobian, from its powers, without forming it."""

    def push(direction: StateVector, _: None) -> tuple[StateVector, Scalar]:
        pushed = jax.jvp(lambda y: model.vector_field(0.0, y), (y,), (direction,))[1]
        pushed = jnp.where(jnp.isfinite(pushed), pushed, 0.0)
        size = jnp.abs(pushed).max() + 1e-300
        return pushed / size, jnp.log(size)

    logs = jax.lax.scan(push, jnp.cos(jnp.arange(y.size) ** 2.0), length=_POWER_STEPS)[1]
    return jnp.exp(logs[_POWER_STEPS // 2 :].mean())
