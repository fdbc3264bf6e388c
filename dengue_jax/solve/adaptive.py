"""The adaptive path, differentiable in both forward and reverse mode."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree, Scalar

from dengue_jax.model.cells import among, count_cells, joined, parted, state_shapes, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import schedules
from dengue_jax.model.strata import Shape
from dengue_jax.model.structure import compiled, structure, too_large
from dengue_jax.model.types import States, Values
from dengue_jax.solve.adaptive_loop import FIRST_STEP, Tolerances, integrate
from dengue_jax.solve.derivatives import by_forward_mode, two_way
from dengue_jax.solve.equations import Equations
from dengue_jax.solve.rodas import Rodas4
from dengue_jax.solve.trajectory import NEGATIVE_SLACK, Solved, Status
from dengue_jax.solve.tsitouras import Tsitouras
from dengue_jax.units import days_per

# Infection can fall by dozens of orders of magnitude between epidemics and still decide when the
# next one comes, so its error is held relative to its size almost all the way down.
_INFECTED_FLOOR = 1e-100
_OTHER_FLOOR = 1e-15
# With more compartments than this, a stiff step's Jacobian is a matrix and is not unrolled.
_MOST_SPARSE = 32
_MOST_FORWARD = 8
_MOST_FUSED = 7

_Vector = Float[Array, " state"]  # The cells, and then the flows.
_Course = Float[Array, "time state"]
_Solution = tuple[_Course, Scalar]
_Leaf = Float[Array, "..."]


class Adaptive(NamedTuple):
    """With a `solver` or an `adjoint` of the user's, the solve is `diffrax.diffeqsolve`."""

    stiff: bool
    solver: diffrax.AbstractSolver | None = None
    rtol: float = 1e-8
    atol: float | None = None
    max_steps: int = 50_000
    adjoint: diffrax.AbstractAdjoint | None = None

    @property
    def by_diffeqsolve(self) -> bool:
        return self.solver is not None or self.adjoint is not None


class _Inputs(NamedTuple):
    model: Model
    y0: States
    ts: Float[Array, " time"]
    jumps: Float[Array, " jump"]


def _flow_shapes(model: Model) -> list[Shape]:
    found = structure(model)
    return [strata_of(model).shape(found.flow_axes[name]) for name in found.flows]


def count_results(model: Model) -> int:
    """The numbers that a solve keeps at each time: every stratum of each compartment and flow."""
    return count_cells(model) + sum(map(math.prod, _flow_shapes(model)))


def _field(model: Model) -> Callable[[Scalar, PyTree, Scalar], PyTree]:
    """Of the compartments and then the flows, as a list or as an array like `y`."""
    equations = Equations(model, {name: (name,) for name in structure(model).flows})
    cells, shapes = count_cells(model), state_shapes(model)
    join = _fused if too_large(model, adaptive=True) else joined

    def field(t: Scalar, y: PyTree, inside: Scalar) -> PyTree:
        scheduled = {name: schedule(inside) for name, schedule in schedules(model).items()}
        states = tuple(y[:cells]) if isinstance(y, list) else parted(y[:cells], shapes)
        change, rates = equations(inside, states, scheduled)  # type: ignore[arg-type]
        slopes = [*change, *(rates[name] for name in structure(model).flows)]
        return slopes if isinstance(y, list) else join(slopes)

    return field


def _fused(arrays: Sequence[Values]) -> _Vector:
    """`joined`, a few at a time. XLA computes the parts of a longer list as separate tasks."""
    if len(arrays) <= _MOST_FUSED:
        return joined(arrays)
    groups = (arrays[i : i + _MOST_FUSED] for i in range(0, len(arrays), _MOST_FUSED))
    return _fused([jax.lax.optimization_barrier(joined(group)) for group in groups])


def _integrate(options: Adaptive, inputs: _Inputs) -> _Solution:
    model, states, ts, jumps = inputs
    flows = count_results(model) - count_cells(model)
    y0 = jnp.concatenate([joined(states), jnp.zeros(flows)])
    if options.atol is None:
        floors = np.where(among(model, model.infected), _INFECTED_FLOOR, _OTHER_FLOOR).tolist()
        size = jax.lax.stop_gradient(jnp.max(jnp.abs(y0)))
        atol = np.array(floors + [options.rtol] * flows) * jnp.where(size > 0, size, 1.0)
    else:
        atol = jnp.full(y0.size, options.atol)
    tolerances = Tolerances(options.rtol, atol, _longest_step(model, ts))
    max_steps = options.max_steps + 4 * jumps.size
    if options.by_diffeqsolve:
        values, status = _by_diffeqsolve(options, inputs, y0, tolerances, max_steps)
    else:
        solver = Rodas4(count_cells(model)) if options.stiff else Tsitouras()
        unrolled = options.stiff and len(states) <= _MOST_SPARSE and not strata_of(model)
        start = list(y0) if unrolled else y0
        values, status = integrate(_field(model), solver, start, ts, jumps, tolerances, max_steps)
    return values, status.astype(float)


def _longest_step(model: Model, ts: Float[Array, " time"]) -> Scalar | None:
    """About a day, if the model's own code could hide an event within a longer step."""
    if not structure(model).switches.may_hide_events:
        return None
    span = jax.lax.stop_gradient(ts[-1] - ts[0])
    return jnp.clip(1 / days_per(model.time_unit), span / 10_000, span / 256)


def _with_switches(model: Model, jumps: Float[Array, " jump"]) -> Float[Array, " more"]:
    """Steps that end on a switch move with it, which gives the derivative by its time."""
    times = jnp.sort(jnp.concatenate([structure(model).switches.times(model), jumps]))
    repeats = jnp.diff(jax.lax.stop_gradient(times), prepend=-np.inf) == 0
    return jnp.sort(jnp.where(repeats, np.inf, times))


def _by_diffeqsolve(
    options: Adaptive, inputs: _Inputs, y0: _Vector, tolerances: Tolerances, max_steps: int
) -> _Solution:
    model, _, ts, jumps = inputs

    def field(t: Scalar, y: _Vector, args: tuple[Model, Scalar]) -> _Vector:
        model, end = args  # Not closed over, since some adjoints differentiate only `args`.
        # A schedule that jumps at the very end must not be seen by the last step.
        return _field(model)(t, y, t - jnp.where(t < end, 0.0, 1e-14 * jnp.abs(end)))

    # diffrax documents a scalar atol, and broadcasts it over the state. The tests of rare infection
    # hold it to taking one for each entry.
    controller = diffrax.PIDController(
        rtol=tolerances.relative, atol=tolerances.absolute, dtmax=tolerances.longest_step
    )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),  # type: ignore[arg-type]
        options.solver or (Rodas4(count_cells(model)) if options.stiff else diffrax.Tsit5()),
        ts[0],
        ts[-1],
        # diffrax's own first guess divides by the tolerance, which is all but zero for some states.
        jax.lax.stop_gradient(jnp.minimum(FIRST_STEP, ts[-1] - ts[0])),
        y0,
        (model, jax.lax.stop_gradient(ts[-1])),
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=(
            diffrax.ClipStepSizeController(controller, jump_ts=jumps) if jumps.size else controller
        ),
        adjoint=options.adjoint or diffrax.ForwardMode(),
        max_steps=max_steps,
        throw=False,
    )
    exhausted = solution.result == diffrax.RESULTS.max_steps_reached
    failure = jnp.where(exhausted, Status.TOO_MANY_STEPS.value, Status.NOT_FINITE.value)
    succeeded = solution.result == diffrax.RESULTS.successful
    return solution.ys, jnp.where(succeeded, Status.OK.value, failure)  # type: ignore[return-value]


def _compiled(
    options: Adaptive, model: Model, function: Callable[..., PyTree]
) -> Callable[..., PyTree]:
    return function if options.by_diffeqsolve else compiled(model, function, True, options.stiff)


# A loop of unknown length has no cheap reverse mode. Forward sensitivities serve both modes, since
# a product with the Jacobian can be transposed, and for a few dozen inputs they are the quickest.
# A model with many strata has more inputs, and each costs more, so it is run backwards by diffrax.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _integrate_either_mode(options: Adaptive, inputs: _Inputs) -> _Solution:
    return _compiled(options, inputs.model, functools.partial(_integrate, options))(inputs)


@functools.partial(_integrate_either_mode.defjvp, symbolic_zeros=True)
def _sensitivities(
    options: Adaptive, primals: tuple[_Inputs], tangents: tuple[_Inputs]
) -> tuple[_Solution, _Solution]:
    leaves, tree = jax.tree.flatten(primals[0])
    directions = jax.tree.leaves(tangents[0])
    moving = {i: d for i, d in enumerate(directions) if not isinstance(d, SymbolicZero)}
    places, model = list(moving), primals[0].model
    point, unravel = ravel_pytree({i: leaves[i] for i in places})

    def solve(options: Adaptive, leaves: Sequence[_Leaf], moved: dict[int, _Leaf]) -> _Solution:
        return _integrate(
            options, jax.tree.unflatten(tree, itertools.starmap(moved.get, enumerate(leaves)))
        )

    def along(
        direction: dict[int, _Leaf], leaves: Sequence[_Leaf]
    ) -> tuple[_Course, _Course, Scalar]:
        own = functools.partial(solve, options, leaves)
        return jax.jvp(own, ({i: leaves[i] for i in places},), (direction,), has_aux=True)

    def push(leaves: Sequence[_Leaf], directions: Sequence[_Leaf]) -> _Course:
        return along(dict(zip(places, directions, strict=True)), leaves)[1]

    def pull(leaves: Sequence[_Leaf], cotangent: _Course) -> Sequence[_Leaf]:
        backward = options._replace(adjoint=diffrax.RecursiveCheckpointAdjoint())
        own = functools.partial(solve, backward, leaves)
        (pulled,) = jax.vjp(own, {i: leaves[i] for i in places}, has_aux=True)[1](cotangent)
        return [pulled[i] for i in places]

    is_wide = too_large(model, True, options.stiff) and point.size > _MOST_FORWARD
    if is_wide and not structure(model).switches.located:
        values, status = _integrate_either_mode(options, primals[0])
        change = two_way(push, pull, leaves, list(moving.values()))
        return (values, status), (change, jnp.zeros_like(status))
    each_direction = jax.vmap(_compiled(options, model, along), (0, None))
    size = point.size
    jacobian = by_forward_mode(lambda x: each_direction(jax.vmap(unravel)(jnp.eye(size)), x))
    values, slopes, status = jacobian(leaves)
    change = jnp.tensordot(ravel_pytree(moving)[0], slopes, 1)
    return (values[0], status[0]), (change, jnp.zeros_like(status[0]))


def _flaw(levels: Float[Array, "time cell"]) -> Int[Array, ""]:
    negative = (levels.min(0) < -NEGATIVE_SLACK * (levels.max(0) + 1e-6 * levels.max())).any()
    flaw = jnp.where(negative, Status.NEGATIVE.value, Status.OK.value)
    return jnp.where(jnp.isfinite(levels).all(), flaw, Status.NOT_FINITE.value)


@functools.partial(jax.jit, static_argnums=4)
def solve_adaptive(
    model: Model,
    y0: States,
    ts: Float[Array, " time"],
    jumps: Float[Array, " jump"],
    options: Adaptive,
) -> Solved:
    switches = structure(model).switches
    model = switches.watched(model, follows_located=not options.by_diffeqsolve)
    if switches.located:
        jumps = _with_switches(model, jumps)
    inputs = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), _Inputs(model, y0, ts, jumps))
    solve = _integrate_either_mode if options.adjoint is None else _integrate
    values, status = solve(options, inputs)
    cells = count_cells(model)
    states = parted(values[:, :cells], state_shapes(model))
    counts = parted(jnp.diff(values[:, cells:], axis=0), _flow_shapes(model))
    flows = dict(zip(structure(model).flows, counts, strict=True))
    levels = jax.lax.stop_gradient(values[:, :cells])
    if not too_large(model):
        flaw = _flaw(levels)
    else:  # One pass over many strata nearly always settles it.
        plain = ((levels >= 0) & (levels < np.inf)).all()
        flaw = jax.lax.cond(plain, lambda _: jnp.asarray(Status.OK.value), _flaw, levels)
    status = jnp.where(status == Status.OK.value, flaw, status.astype(np.int32))
    return Solved(states, flows, status.astype(np.int32))
