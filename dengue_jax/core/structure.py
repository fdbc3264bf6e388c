"""What the engine learns about a model by tracing it once, and the checks of its flows."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import PyTreeDef, Scalar

from dengue_jax.core.clock import ANY_DATE
from dengue_jax.core.declarations import check_declarations
from dengue_jax.core.edits import notice_edits, running, until_edited
from dengue_jax.core.flows import IN_PEOPLE, NEW_IN_PEOPLE, Flow, counters
from dengue_jax.core.jaxprs import Atom, Dependence, dependences
from dengue_jax.core.model import Model, named, schedules, start_values, with_values
from dengue_jax.core.shapes import check_arrays, shape_notes
from dengue_jax.core.switches import SCHEDULE, TIME, Switches
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.native import kernel

# Past this decay rate an explicit solver needs several steps for each unit of time.
_STIFF_RATE = 20.0


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """`flows` names the counters, of which `host_infections` and `reported` are some.

    `outline` has each flow, with its rate's `Dependence` in place of the rate.
    """

    flows: tuple[str, ...]
    host_infections: tuple[str, ...]
    reported: tuple[str, ...]
    outline: tuple[Flow, ...]
    switches: Switches


def structure(model: Model) -> Structure:
    if not isinstance(model, Model):
        hint = " Call the class to make one." if isinstance(model, type) else ""
        raise InputError(f"Expected a model, such as dj.models.Ignorance(), not {model!r}.{hint}")
    leaves, tree = jax.tree.flatten(model)
    return _structure(tree, tuple(np.shape(leaf) for leaf in leaves))


def current_structure(model: Model) -> Structure:
    """For where a user's model comes in: what its code reads may have been edited since."""
    if isinstance(model, Model):
        for kind in (type(model), *map(type, schedules(model).values())):
            notice_edits(kind)
    return structure(model)


@until_edited
def _structure(tree: PyTreeDef, shapes: tuple[tuple[int, ...], ...]) -> Structure:
    model = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(shape, float) for shape in shapes])
    check_declarations(model)
    model = model.with_start(ANY_DATE)
    try:
        with running(type(model)):
            flows, traced, of = _trace(model)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{type(model).__name__} cannot be evaluated: {type(error).__name__}: "
            f"{str(error).splitlines()[0] if str(error) else ''} Check the names in its methods, "
            "and use jax.numpy (jnp.where, not if) on compartments and parameters."
            + shape_notes(model)
        ) from error
    check_arrays(model, traced, of)
    for name in set(model.reported) - {flow.name for flow in flows}:
        raise unknown_name("flow in `reported`:", name, dict.fromkeys(f.name for f in flows))
    each, infections, reported = counters(flows, model.mosquitoes, model.reported)
    rates = map(of, traced.jaxpr.outvars)
    return Structure(
        tuple(dict.fromkeys(name for names in each for name in names)),
        infections,
        reported,
        tuple(dataclasses.replace(f, rate=rate) for f, rate in zip(flows, rates, strict=False)),
        Switches(traced, of),
    )


def _trace(model: Model) -> tuple[list[Flow], ClosedJaxpr, Callable[[Atom], Dependence]]:
    """The flows, and the jaxpr of their rates, or for a plain vector field of its changes."""
    flows: list[Flow] = []
    # A user's own schedule that lists no jumps may still have some, so its code is traced too.
    known = [name for name, schedule in schedules(model).items() if schedule._lists_its_jumps()]

    def rates(model: Model, t: Scalar, levels: list[Scalar], y: list[Scalar]) -> list[Scalar]:
        now = with_values(model, dict(zip(known, levels, strict=True))).at(t)
        flows.extend(now.flows(named(now, y)))
        for flow in flows:
            _check_flow(now, flow)
        for name in set(dict(now.derived(named(now, y)))) & set(now.compartments):
            raise InputError(f"{name} is both a compartment and a derived group. Rename one.")
        start_values(now)
        if flows:
            return [jnp.asarray(flow.rate, float) for flow in flows]
        change = now._rates(t, y)[0]
        if [np.shape(value) for value in change] != [()] * len(y):
            raise InputError(
                f"The vector field must give one number for each of {now.compartments}."
            )
        return list(change)

    scalar, names = jax.ShapeDtypeStruct((), float), model.compartments
    with jax.disable_jit():  # So that nothing is hidden in a nested jaxpr.
        traced = jax.make_jaxpr(rates)(model, scalar, [scalar] * len(known), [scalar] * len(names))
    inputs = [Dependence(fixed=frozenset([i])) for i in range(len(jax.tree.leaves(model)))]
    inputs += [Dependence(frozenset([x])) for x in (TIME, *[SCHEDULE] * len(known), *names)]
    return flows, traced, dependences(traced.jaxpr, inputs)


def _check_flow(model: Model, flow: Flow) -> None:
    for end in {flow.source, flow.target} - {None, *model.compartments}:
        raise unknown_name(f"compartment in flow {flow.name!r}:", end, model.compartments)
    if np.ndim(flow.rate):
        raise InputError(
            f"Flow {flow.name!r} has {np.size(flow.rate)} rates where one is needed. "
            "To run many parameter values, use jax.vmap or dj.sweep." + shape_notes(model)
        )
    if flow.source in model.mosquitoes and flow.target in set(model.infected) - {*model.mosquitoes}:
        raise InputError(
            f"Flow {flow.name!r} turns the mosquitoes {flow.source} into infected people. Add "
            f"{flow.target} to `mosquitoes`, or make its source the people who are bitten."
        )


def in_people(model: Model, name: str) -> str:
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


@until_edited
def is_stiff(kind: type[Model]) -> bool:
    """As declared, else judged at the defaults, so that the choice is the same under jit."""
    if kind.stiff is not None:
        return kind.stiff
    with jax.core.eval_context():
        try:
            model = kind().with_start(ANY_DATE)
        except InputError:
            return False
        slopes = jax.jit(kernel(jax.jacfwd(lambda y: model.vector_field(0.0, y))))
        jacobian = slopes(np.array(start_values(model)))
    # An infinite slope, as of I**0.9 at 0, is no sign of stiffness, and defeats an implicit solver.
    finite = np.nan_to_num(jacobian, posinf=0.0, neginf=0.0)
    return bool(-np.linalg.eigvals(finite).real.min() > _STIFF_RATE)
