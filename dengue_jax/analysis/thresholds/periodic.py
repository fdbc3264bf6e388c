"""The threshold under periodic forcing, as Wang and Zhao (2008) define it.

It is the number by which new infections must be divided for infection neither to grow nor to fall
over one period, along the disease-free cycle. Both that cycle and the growth are found by
collocation on one grid, which copes with stiffness and can be differentiated.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar, Shaped

from dengue_jax.analysis.flows import among, check_infections, is_curved, is_infection, placed
from dengue_jax.analysis.roots import nearest_root
from dengue_jax.analysis.thresholds.disease_free import guessed_state, steady_response
from dengue_jax.analysis.thresholds.perron import growth_of_powers, solve_m_matrix, spectral_radius
from dengue_jax.analysis.thresholds.reproduction import (
    FAULTS,
    Faults,
    gains_and_losses,
    infection_slopes,
    r0,
    r0_host,
    raise_fault,
    reproduction,
    validity,
)
from dengue_jax.errors import InputError
from dengue_jax.model.cells import check_size, joined
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import as_states, schedules
from dengue_jax.model.schedules import Pulse, Sinusoid
from dengue_jax.model.structure import is_stiff
from dengue_jax.model.types import Flag
from dengue_jax.model.values import as_positive, is_traced
from dengue_jax.models.registry import find_model
from dengue_jax.solve import linear
from dengue_jax.solve.adaptive import Adaptive, solve_adaptive
from dengue_jax.solve.grid import jump_times, plan_grid
from dengue_jax.solve.linear import Matrix
from dengue_jax.solve.trajectory import Status
from dengue_jax.units import DAYS_PER_YEAR, days_per

# Radau IIA with three stages, of order 5: its nodes, and the integrals up to each of them.
_NODES = np.array([0.4 - 0.06**0.5, 0.4 + 0.06**0.5, 1.0])
_POWERS = np.vander(_NODES, 4, increasing=True)
_WEIGHTS = (_POWERS[:, 1:] / [1, 2, 3]) @ np.linalg.inv(_POWERS[:, :3])

_STEPS_A_CYCLE = 128
_MOST_STEPS = 200_000
_MOST_CYCLES = 1000
_MOST_CELLS = 128
_YEARS_TO_SETTLE = 50

_Lengths = Float[Array, " step"]
_Jumps = Float[Array, " jump"]
_Healthy = Float[Array, " healthy"]
_Cycle = Float[Array, "step stage healthy"]
_Matrices = Float[Array, "step stage size size"]
# A period's states, whether they still change, and the periods so far.
_Settling = tuple[Float[Array, "time state"], Flag | bool, int]
# A cycle, whether Newton's method has converged on it, and the iterations so far.
_Improving = tuple[_Cycle, Flag | bool, int]
_Result = TypeVar("_Result")


class _Infection(NamedTuple):
    """Its gains and losses along the cycle, and which gains are divided by the threshold."""

    gains: _Matrices
    losses: _Matrices
    divided: Shaped[Array, " size"]
    estimate: Scalar
    lengths: _Lengths


_FAULTS = FAULTS | {
    "unsettled": (
        "it settles to no disease-free cycle from its guess. Check that births are balanced by "
        "deaths, shorten `step`, or give a closer disease_free_state()."
    ),
    "coarse": "infection grows too fast in the high season for the steps taken. Shorten `step`.",
    "rootless": "no scaling of new infections makes infection steady over a period.",
}


def periodic_r0(
    model: Model | str,
    *,
    host: bool = False,
    period: float | None = None,
    step: float | None = None,
) -> Scalar:
    """The counterpart of `r0` for a model whose schedules repeat, as seasons do.

    Infection can invade if it is above 1. Works under `jit`, `grad` and `vmap` as `r0` does.

    Args:
        model: A model, or the name of one.
        host: Give the counterpart of `r0_host`.
        period: By default, the common period of the model's pulses and sinusoids. If given, the
            schedules' first `period`, from time 0 or the start of the pulses, is taken to repeat.
        step: The longest step. By default a day, or less for a short cycle.
    """
    model = find_model(model)
    check_infections(model, host)
    if not schedules(model):
        return r0_host(model) if host else r0(model)
    check_size(model, _MOST_CELLS, "periodic_r0", ", or hold the schedules with model.at(t) (--at)")
    cycles = _cycles(model) if period is None else [as_positive("period", period)]
    period = _common_period(cycles)
    if step is None:
        step = min(min(cycles) / _STEPS_A_CYCLE, 1 / days_per(model.time_unit))
    if period / as_positive("step", step) > _MOST_STEPS:
        raise InputError(
            f"A period of {period:g} needs over {_MOST_STEPS:,} steps. Give a longer `step`."
        )
    start = max([0.0, *(s.start for s in schedules(model).values() if isinstance(s, Pulse))])
    grid = plan_grid(model, np.array([start, start + period]), step)
    lengths = np.repeat(np.diff(grid.knots) / grid.substeps, grid.substeps)
    divided = ~(among(model, model.mosquitoes) & host)[among(model, model.infected)]
    jumps = jump_times(model, start, start + period)
    value, faults = _threshold(model, start, lengths, jumps, divided)
    raise_fault(model, "periodic threshold", faults, _FAULTS)
    return value


def _cycles(model: Model) -> list[float]:
    cycles = []
    for name, schedule in schedules(model).items():
        if isinstance(schedule, Pulse):
            cycles.append(schedule.period)
        elif isinstance(schedule, Sinusoid) and not is_traced(schedule.frequency):
            cycles += [1 / abs(float(f)) for f in np.asarray(schedule.frequency) if f]
        else:
            raise InputError(f"The period of {name} is not known in advance. Give it as period=.")
    return cycles or [1.0]


def _common_period(cycles: list[float]) -> float:
    ratios = [cycle / min(cycles) for cycle in cycles]
    fractions = [Fraction(ratio).limit_denominator(_MOST_CYCLES) for ratio in ratios]
    count = math.lcm(*(fraction.numerator for fraction in fractions))
    if count > _MOST_CYCLES or not np.allclose(np.array(fractions, float), ratios, 1e-9, 0):
        raise InputError(
            f"Cycles of {', '.join(f'{cycle:g}' for cycle in cycles)} do not repeat together. "
            "Give period=, long enough to hold many of each."
        )
    return count * min(cycles)


def _over_stages(function: Callable[..., _Result]) -> Callable[..., _Result]:
    return jax.vmap(jax.vmap(function))


def _stage_maps(matrices: _Matrices, lengths: _Lengths) -> _Matrices:
    """For x' = A(t) x with A given at each stage, what takes a step's start to its stages."""
    steps, stages, size, _ = matrices.shape
    coupling = jnp.einsum("k,sr,krij->ksirj", lengths, _WEIGHTS, matrices)
    system = jnp.asarray(np.eye(stages * size)) - coupling.reshape(
        steps, stages * size, stages * size
    )
    starts = jnp.tile(jnp.eye(size), (steps, stages, 1))
    return jax.vmap(linear.solve)(system, starts).reshape(matrices.shape)


def _late_cycle(
    model: Model, ts: Float[Array, " time"], jumps: _Jumps
) -> Float[Array, "time-1 cell"]:
    """The states at `ts[1:]` of a run with no one ill, once they repeat."""
    days, stiff = (ts[-1] - ts[0]) * days_per(model.time_unit), is_stiff(type(model))

    def advance(carry: _Settling) -> _Settling:
        before, _, count = carry
        y0 = jnp.where(among(model, model.infected), 0.0, jnp.maximum(before[-1], 0.0))
        solved = solve_adaptive(model, as_states(model, y0), ts, jumps, Adaptive(stiff, rtol=1e-6))
        ys = jax.vmap(joined)(solved.states)[1:]
        ys = jnp.where(solved.status == Status.OK.value, ys, jnp.nan)
        return ys, (jnp.abs(ys - before) > 1e-4 * ys.max(axis=0)).any(), count + 1

    def goes_on(carry: _Settling) -> Flag:
        return (carry[2] * days < _YEARS_TO_SETTLE * DAYS_PER_YEAR) & carry[1]

    first: _Settling = jnp.tile(guessed_state(model.at(ts[0])), (ts.size - 1, 1)), True, 0
    return jax.lax.while_loop(goes_on, advance, first)[0]


def _disease_free_cycle(
    model: Model, begin: Scalar, times: Float[Array, "step stage"], lengths: _Lengths, jumps: _Jumps
) -> tuple[Float[Array, "step stage cell"], Flag]:
    """The state at every stage, by Newton's method on the whole cycle, and whether it attracts."""
    healthy = ~among(model, model.infected)
    guesses = _over_stages(lambda t: guessed_state(model.at(t)))(times)
    # Mosquitoes start from their best season, lest the search fall to the state without them.
    guess = jnp.where(among(model, model.mosquitoes), guesses.max((0, 1)), guesses.mean((0, 1)))
    if not healthy.any():
        return guesses, jnp.array(True)
    start, size = guess[healthy], int(healthy.sum())
    first = jnp.broadcast_to(start, (*times.shape, size))
    if is_curved(model) and type(model).disease_free_state is Model.disease_free_state:
        # There may be several cycles, and Newton's method need not find the start's.
        late = _late_cycle(*jax.lax.stop_gradient((model, jnp.append(begin, times), jumps)))
        late = jnp.maximum(late[:, healthy], 0.0).reshape(first.shape)
        first = jnp.where(jnp.isfinite(late).all(), late, first)

    def tangent_field(t: Scalar, x: _Healthy) -> Float[Array, "healthy+1 healthy+1"]:
        """The field linearised at x, as a matrix that acts on (x, 1)."""

        def change(x: _Healthy) -> tuple[_Healthy, _Healthy]:
            return (model.vector_field(t, placed(guess, x, healthy))[healthy],) * 2

        jacobian, value = jax.jacfwd(change, has_aux=True)(x)
        return jnp.pad(jnp.column_stack([jacobian, value - jacobian @ x]), ((0, 1), (0, 0)))

    def improved(xs: _Cycle) -> tuple[_Cycle, Matrix, _Healthy]:
        maps = _stage_maps(_over_stages(tangent_field)(times, xs), lengths)
        whole, so_far = jax.lax.scan(lambda m, s: (s @ m, m), jnp.eye(size + 1), maps[:, -1])
        monodromy, offset = whole[:size, :size], whole[:size, size]
        gap = monodromy - np.eye(size)
        # The second pass brings the derivative, which through a singular matrix would be noisy.
        # A product of many steps conserves a total less exactly than one rate does.
        x = start
        for _ in range(2):
            x += steady_response(jax.lax.stop_gradient(gap), gap @ x + offset, slowest=1e-8)
        xs = jnp.einsum("ksij,kj->ksi", maps, so_far @ jnp.append(x, 1.0))[..., :size]
        return xs, monodromy, gap @ x + offset

    def tolerance(xs: _Cycle) -> _Healthy:
        return 1e-8 * jnp.maximum(xs.max((0, 1)), start) + 1e-14 * start.max()

    def iterate(carry: _Improving) -> _Improving:
        xs = jax.lax.stop_gradient(jnp.maximum(improved(carry[0])[0], 0.0))
        return xs, (jnp.abs(xs - carry[0]) <= tolerance(xs)).all(), carry[2] + 1

    untried: _Improving = jax.lax.stop_gradient(first), False, 0
    xs, done, _ = jax.lax.while_loop(lambda c: ~c[1] & (c[2] < 60), iterate, untried)
    # One more step from the solution carries its exact derivative.
    xs, monodromy, mismatch = improved(xs)
    attracts = growth_of_powers(jax.lax.stop_gradient(monodromy)) < 1 + 1e-6
    settled = done & attracts & (jnp.abs(mismatch) <= tolerance(xs)).all()
    xs = jnp.where(xs > 1e-12 * start, xs, 0.0)
    return _over_stages(lambda x: placed(guess, x, healthy))(xs), settled


def _divided_field(z: Scalar, args: _Infection) -> _Matrices:
    gains, losses, divided, estimate, _ = args
    return gains * jnp.where(divided > 0, jnp.exp(-z) / estimate, 1.0)[:, None] - losses


def _growth(z: Scalar, args: _Infection) -> Scalar:
    """The log of the leading Floquet multiplier, with infections divided by e^z estimates."""

    def multiply(product: Matrix, step: Matrix) -> tuple[Matrix, Scalar]:
        product = step @ product
        size = jax.lax.stop_gradient(jnp.abs(product).max())
        return product / size, jnp.log(size)

    steps = _stage_maps(_divided_field(z, args), args.lengths)[:, -1]
    product, logs = jax.lax.scan(multiply, jnp.eye(steps.shape[-1]), steps)
    return logs.sum() + jnp.log(spectral_radius(jnp.maximum(product, 0.0)))


@jax.jit
def _threshold(
    model: Model, start: Scalar, lengths: _Lengths, jumps: _Jumps, divided: Bool[Array, " infected"]
) -> tuple[Scalar, Faults]:
    infected = among(model, model.infected)
    # Each step's last stage falls just short of its end, where a schedule may jump.
    times = (start + jnp.cumsum(lengths) - lengths)[:, None] + jnp.outer(
        lengths, np.minimum(_NODES, 1 - 1e-7)
    )
    ys, settled = _disease_free_cycle(model, start, times, lengths, jumps)
    slopes, unlisted = _over_stages(lambda t, y: infection_slopes(model.at(t), y))(times, ys)
    gains, losses = _over_stages(lambda x: gains_and_losses(model, x, is_infection, infected))(
        slopes
    )

    mean = jnp.einsum("k,s,ksij->ij", lengths / lengths.sum(), _WEIGHTS[-1], slopes)
    averaged, faults = reproduction(model, jax.lax.stop_gradient(mean))
    estimate = jnp.where(divided.all(), *averaged)
    transmits = estimate > 0
    # Without transmission the answer is 0; a stand-in with a root keeps the derivative finite.
    gains = jnp.where(transmits, gains, jax.lax.stop_gradient(losses))
    args = _Infection(
        gains, losses, divided | ~transmits, jnp.where(transmits, estimate, 1.0), lengths
    )
    z = nearest_root(_growth, args, falling=True)

    # Each step's growth is within e^1 if 1 − hA is an M-matrix.
    rises = jax.lax.stop_gradient(_divided_field(z, args)) * lengths[:, None, None, None]
    identity = jnp.eye(rises.shape[-1])
    gentle = _over_stages(lambda rise: solve_m_matrix(identity - rise, identity)[1])(rises)
    imports = _over_stages(lambda t, y: model.vector_field(t, y)[infected])(times, ys)
    faults |= {
        "unsettled": ~settled,
        "imported": (imports != 0).any(),
        "unlisted": unlisted.any(),
        "coarse": jnp.isfinite(z) & ~gentle.all(),
        "rootless": jnp.isnan(z),
    }
    return estimate * jnp.exp(z) * validity(faults), faults
