"""The adaptive path: `diffrax.diffeqsolve`, differentiable in both forward and reverse mode."""

import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from dengue_jax.core.model import Model
from dengue_jax.core.rodas import Rodas4
from dengue_jax.core.structure import structure
from dengue_jax.core.trajectory import NEGATIVE_SLACK, Solved, Status

# Infection can fall by dozens of orders of magnitude between epidemics and still decide when the
# next one comes, so its error is held relative to its size almost all the way down.
_INFECTED_FLOOR = 1e-100
_OTHER_FLOOR = 1e-15


class Adaptive(NamedTuple):
    solver: Any
    rtol: float = 1e-8
    atol: float | None = None
    max_steps: int = 50_000
    adjoint: Any = None


def adaptive_solver(stiff: bool) -> diffrax.AbstractSolver:
    return Rodas4() if stiff else diffrax.Tsit5()


def _field(t: Any, y: Any, args: tuple[Model, Any]) -> Any:
    model, end = args
    # A schedule that jumps at the very end must not be seen by the last step.
    now = model.at(t - jnp.where(t < end, 0.0, 1e-14 * jnp.abs(end)))
    change, rates = now._rates(t, tuple(y[: len(model.compartments)]))
    return jnp.stack([*change, *rates.values()])


def _integrate(options: Adaptive, inputs: Any) -> tuple[Any, Any]:
    model, y0, ts, jumps = inputs
    flows = len(structure(model).flows)
    y0 = jnp.concatenate([jnp.stack(y0), jnp.zeros(flows)])
    atol: Any = options.atol
    if atol is None:
        floors = [
            _INFECTED_FLOOR if n in model.infected else _OTHER_FLOOR for n in model.compartments
        ]
        size = jax.lax.stop_gradient(jnp.max(jnp.abs(y0)))
        atol = np.array(floors + [options.rtol] * flows) * jnp.where(size > 0, size, 1.0)
    # diffrax documents a scalar atol, and broadcasts it over the state. The tests of rare infection
    # hold it to taking one for each entry.
    controller: Any = diffrax.PIDController(rtol=options.rtol, atol=atol)
    if jumps.size:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jumps)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_field),
        options.solver,
        ts[0],
        ts[-1],
        # diffrax's own first guess divides by the tolerance, which is all but zero for some states.
        jax.lax.stop_gradient(jnp.minimum(1e-3, ts[-1] - ts[0])),
        y0,
        (model, jax.lax.stop_gradient(ts[-1])),
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=controller,
        adjoint=options.adjoint or diffrax.ForwardMode(),
        max_steps=options.max_steps + 4 * jumps.size,
        throw=False,
    )
    exhausted = solution.result == diffrax.RESULTS.max_steps_reached
    failure = jnp.where(exhausted, Status.TOO_MANY_STEPS.value, Status.NOT_FINITE.value)
    status = jnp.where(solution.result == diffrax.RESULTS.successful, Status.OK.value, failure)
    return solution.ys, status.astype(float)


# None of diffrax's fast adjoints supports both modes. Forward sensitivities do, since a product
# with the Jacobian can be transposed, and for a few dozen inputs they are also the quickest.
_integrate_either_mode = jax.custom_jvp(_integrate, nondiff_argnums=(0,))


@functools.partial(_integrate_either_mode.defjvp, symbolic_zeros=True)
def _sensitivities(options: Adaptive, primals: Any, tangents: Any) -> Any:
    leaves, tree = jax.tree.flatten(primals[0])
    directions = jax.tree.leaves(tangents[0])
    moving = {i: d for i, d in enumerate(directions) if not isinstance(d, SymbolicZero)}
    point, unravel = ravel_pytree({i: leaves[i] for i in moving})

    def solve(point: Any) -> Any:
        moved = unravel(point)
        result = _integrate(
            options, jax.tree.unflatten(tree, [moved.get(i, x) for i, x in enumerate(leaves)])
        )
        return result[0], result

    jacobian, result = jax.jacfwd(solve, has_aux=True)(point)
    return result, (jacobian @ ravel_pytree(moving)[0], jnp.zeros_like(result[1]))


@functools.partial(jax.jit, static_argnums=4)
def solve_adaptive(model: Model, y0: Any, ts: Any, jumps: Any, options: Adaptive) -> Solved:
    inputs = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (model, y0, ts, jumps))
    integrate = _integrate_either_mode if options.adjoint is None else _integrate
    values, status = integrate(options, inputs)
    states = tuple(values.T[: len(y0)])
    flows = dict(zip(structure(model).flows, jnp.diff(values.T[len(y0) :]), strict=True))
    levels = jax.lax.stop_gradient(values[:, : len(y0)])
    negative = (levels.min(0) < -NEGATIVE_SLACK * (levels.max(0) + 1e-6 * levels.max())).any()
    flaw = jnp.where(negative, Status.NEGATIVE.value, Status.OK.value)
    flaw = jnp.where(jnp.isfinite(levels).all(), flaw, Status.NOT_FINITE.value)
    status = jnp.where(status == Status.OK.value, flaw, status.astype(np.int32))
    return Solved(states, flows, status.astype(np.int32))
