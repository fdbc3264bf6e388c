"""Reproduction numbers, from the next-generation matrix of a model's flows."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from dengue_jax.analysis.flows import (
    Cells,
    Choice,
    Slopes,
    among,
    check_infections,
    constant_model,
    entered,
    flow_rates,
    is_infection,
    is_offspring,
    net_gains,
    rates_of,
    susceptible,
)
from dengue_jax.analysis.thresholds.disease_free import disease_free, guessed_state, settle
from dengue_jax.analysis.thresholds.perron import product, solve_m_matrix, spectral_radius
from dengue_jax.errors import ComputationError, InputError
from dengue_jax.model.cells import by_cell, check_size, count_cells, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.types import Flag, StateVector
from dengue_jax.model.values import is_traced
from dengue_jax.models.registry import find_model
from dengue_jax.solve.diagnosis import undefined_rate
from dengue_jax.solve.linear import Matrix
from dengue_jax.solve.trajectory import Trajectory

# The matrices are dense, so memory grows with the square of the cells.
_MOST_CELLS = 4000
_SQUARED_CELLS_AT_ONCE = 1_000_000

# Whether each of FAULTS applies.
Faults = dict[str, Flag]
_ByTime = Float[Array, " time"]

FAULTS = {
    "unsettled": (
        "it settles to no disease-free state from its guess. Check that births are balanced by "
        "deaths, that no compartment only counts deaths, and that no flow divides by zero; or "
        "give a closer disease_free_state()."
    ),
    "imported": (
        "infection arises even when no one is infected, so there is no disease-free state. "
        "Set imported infection to 0, and check that `infected` lists every infected compartment."
    ),
    "unlisted": "a compartment that is not among `infected` passes infection on. Add it there.",
    "negative": (
        "a rate of new infection is negative or not finite at the disease-free state. "
        "Check the flows marked infection=True."
    ),
    "endless": (
        "some infections never end. Give every infected compartment a way out, such as recovery "
        "or death, and mark every flow of new infections with infection=True."
    ),
}


class Thresholds(NamedTuple):
    """Both numbers, NaN if undefined, the state they belong to, and which of FAULTS apply."""

    r0: Scalar
    r0_host: Scalar
    disease_free: StateVector
    faults: Faults


def r0(model: Model | str) -> Scalar:
    """The basic reproduction number of a model, or of the one named. Above 1, infection can invade.

    It is the spectral radius of the next-generation matrix at the disease-free state. For a model
    with schedules use `r0(model.at(t))` or `periodic_r0(model)`.

    Works under `jit`, `grad`, `jacfwd` and `vmap`, where it is NaN if undefined; outside them that
    is an error.
    """
    return _checked(constant_model(model, "r0"), host=False)


def r0_host(model: Model | str) -> Scalar:
    """The people infected by one person, directly or through mosquitoes. Otherwise as `r0`.

    This type reproduction number is r0² where people and mosquitoes infect only each other, and r0
    where the model has no mosquitoes. It is infinite if mosquitoes sustain infection alone.
    """
    return _checked(constant_model(model, "r0_host"), host=True)


THRESHOLDS = {"r0": r0, "r0_host": r0_host}


def effective_r(
    model: Model | str, run: Trajectory, *, host: bool = False
) -> Float[Array, " time"]:
    """The effective reproduction number at each time of `run`, a solution of `model`.

    It is `r0` with every rate for each infected individual held as it is at that moment, schedules
    included. At an endemic equilibrium it is exactly 1.

    Args:
        model: A model, or the name of one.
        run: What `simulate` gave for it.
        host: Give the counterpart of `r0_host`.
    """
    model = find_model(model)
    check_infections(model, host)
    form = model.compartments, strata_of(model)
    if not isinstance(run, Trajectory) or (run.compartments, run._strata) != form:
        raise InputError(f"`run` must come from dj.simulate of this {type(model).__name__} model.")
    if run.ys.ndim != 2:
        raise InputError("`run` holds a batch of runs. Call effective_r inside the jax.vmap.")
    if run._start is not None:
        model = model.with_start(run._start)
    *numbers, unlisted = _effective(model, run.ts, run.ys)
    if not is_traced(unlisted) and unlisted.any():
        first = int(unlisted.argmax())
        _check_listed(*jax.lax.stop_gradient((model.at(run.ts[first]), run.ys[first])))
    return numbers[host]


def offspring_number(model: Model | str) -> Scalar:
    """The mosquitoes that one mosquito leaves when they are rare. Below 1 they die out.

    It is the next-generation number of the flows marked `offspring=True`. Otherwise as `r0`.
    """
    model = constant_model(model, "The offspring number")
    if not has_offspring(model):
        raise InputError(
            f"{type(model).__name__} has no offspring number: no flow into its `mosquitoes` is "
            "marked offspring=True. Mark their births, if these depend on their number."
        )
    value = _offspring(model)
    if not is_traced(value) and np.isnan(value):
        raise ComputationError(
            f"{type(model).__name__} has no offspring number here. Check that every mosquito stage "
            "has a way out, and that no flow divides by the number of mosquitoes."
        )
    return value


def has_offspring(model: Model) -> bool:
    return bool(entered(model, is_offspring)[_healthy_mosquitoes(model)].any())


def _healthy_mosquitoes(model: Model) -> Cells:
    return among(model, model.mosquitoes) & ~among(model, model.infected)


def _checked(model: Model, host: bool) -> Scalar:
    check_infections(model, host)
    found = thresholds(model)
    raise_fault(model, "r0", found.faults, state=found.disease_free)
    return found.r0_host if host else found.r0


def raise_fault(
    model: Model,
    wanted: str,
    faults: Faults,
    reasons: Mapping[str, str] = FAULTS,
    state: StateVector | None = None,
) -> None:
    if is_traced(faults):
        return
    for fault, reason in reasons.items():
        if faults.get(fault):
            now, state = jax.lax.stop_gradient((model.at(0.0), state))
            guess = guessed_state(now)
            if fault == "unlisted" and not is_traced((now, state)):
                _check_listed(now, guess if state is None else state)
            if fault in ("unsettled", "negative") and not is_traced(now):
                reason = undefined_rate(now, 0.0, guess) or reason
            raise ComputationError(f"{type(model).__name__} has no {wanted} here: {reason}")


def _check_listed(model: Model, y: StateVector) -> None:
    """Name the compartments that lead to infection and are not among `infected`."""
    infected = among(model, model.infected)
    slopes = flow_slopes(model, jnp.where(infected, 0.0, y), np.ones_like(infected))
    feeds = np.asarray(net_gains(model, jnp.nan_to_num(slopes)) > 0) & ~susceptible(model)
    carriers = infected
    while (feeds[carriers].any(axis=0) & ~carriers).any():
        carriers = carriers | feeds[carriers].any(axis=0)
    owners = by_cell(model, model.compartments)[carriers & ~infected]
    if missing := ", ".join(dict.fromkeys(owners)):
        title = type(model).__name__
        raise InputError(
            f"Infection passes through {missing}, which {title}.infected leaves out. List every "
            "compartment that carries infection, incubating or not."
        )


@jax.jit
def thresholds(model: Model) -> Thresholds:
    check_size(model, _MOST_CELLS, "r0")
    infected = among(model, model.infected)
    guess = guessed_state(model)
    y = disease_free(model, guess)
    slopes, unlisted = infection_slopes(model, y)
    numbers, faults = reproduction(model, slopes)
    faults["unsettled"], faults["unlisted"] = ~jnp.isfinite(y).all(), unlisted
    # At the guess too, since imported infection can drain a closed population on the way.
    arising = jax.vmap(lambda y: model.vector_field(0.0, y))(jnp.stack([y, guess]))
    faults["imported"] = (jnp.abs(arising[:, infected]) > 0).any()
    return Thresholds(numbers[0] * validity(faults), numbers[1] * validity(faults), y, faults)


def effective_at(model: Model, t: Scalar, y: StateVector) -> tuple[Scalar, Scalar, Flag]:
    """The effective r0 and r0_host at one state, and whether a stage is missing from `infected`."""
    check_size(model, _MOST_CELLS, "the effective r")
    infected = among(model, model.infected)
    now, y = model.at(t), jnp.maximum(y, 0.0)
    # Each flow's present rate is shared among the infected as its first-order term is, or,
    # if it has none, as its present slopes are.
    first, unlisted = infection_slopes(now, jnp.where(infected, 0.0, y))
    present = jnp.abs(flow_slopes(now, y, infected))
    shares = jnp.where((jnp.abs(first) > 0).any(1, keepdims=True), first, present)
    total = shares @ y[infected]
    ratio = jnp.where(total == 0, 1.0, flow_rates(now, y) / jnp.where(total == 0, 1.0, total))
    numbers, faults = reproduction(now, shares * ratio[:, None])
    valid = validity(faults | {"unlisted": unlisted})
    return numbers[0] * valid, numbers[1] * valid, unlisted


@jax.jit
def _effective(
    model: Model, ts: _ByTime, ys: Float[Array, "time cell"]
) -> tuple[_ByTime, _ByTime, Bool[Array, " time"]]:
    at_once = min(len(ts), max(1, _SQUARED_CELLS_AT_ONCE // count_cells(model) ** 2))
    if at_once == len(ts):
        return jax.vmap(effective_at, (None, 0, 0))(model, ts, ys)
    # Whole batches, so that the work is compiled only once.
    times = np.resize(np.arange(len(ts)), -(-len(ts) // at_once) * at_once)
    found = jax.lax.map(lambda i: effective_at(model, ts[i], ys[i]), times, batch_size=at_once)
    return jax.tree.map(lambda x: x[: len(ts)], found)


@jax.jit
def _offspring(model: Model) -> Scalar:
    check_size(model, _MOST_CELLS, "the offspring number")
    members = _healthy_mosquitoes(model)
    people = ~among(model, (*model.mosquitoes, *model.infected))
    y = settle(model, jnp.where(people, guessed_state(model), 0.0), tuple(people))
    slopes = flow_slopes(model, y, members)
    gains, losses = gains_and_losses(model, slopes, is_offspring, members)
    matrix, faults = _next_generation(gains, losses, entered(model, is_offspring)[members])
    return spectral_radius(matrix) * validity(faults)


def validity(faults: Faults) -> Scalar:
    """A factor, not a `where`, so that the derivative of an undefined value is NaN too."""
    return jnp.where(functools.reduce(jnp.logical_or, faults.values()), jnp.nan, 1.0)


def flow_slopes(model: Model, y: StateVector, columns: Cells) -> Slopes:
    """The derivative of every rate by each of the cells marked in `columns`."""
    return _slopes_along(model, y, _units(columns))


def infection_slopes(model: Model, y: StateVector) -> tuple[Slopes, Flag]:
    """`flow_slopes` by the infected, and whether any but the susceptible would add to them too."""
    infected = among(model, model.infected)
    others = ~infected & ~susceptible(model)
    slopes = _slopes_along(model, y, jnp.vstack([_units(infected), others]))
    arrivals = rates_of(model, lambda f: f.target in model.infected and f.source != f.target)
    return slopes[:, :-1], (slopes[arrivals, -1] > 0).any()


def _units(chosen: Cells) -> Float[Array, "direction cell"]:
    return (jnp.arange(chosen.size)[None] == np.flatnonzero(chosen)[:, None]).astype(float)


def _slopes_along(
    model: Model, y: StateVector, directions: Float[Array, "direction cell"]
) -> Slopes:
    return jax.vmap(lambda d: jax.jvp(lambda y: flow_rates(model, y), (y,), (d,))[1], out_axes=1)(
        directions
    )


def gains_and_losses(
    model: Model, slopes: Slopes, is_birth: Choice, members: Cells
) -> tuple[Matrix, Matrix]:
    """The matrices F and V of the cells marked in `members`."""
    gains = net_gains(model, slopes, is_birth, lambda _: False)
    return gains[members], -net_gains(model, slopes, lambda flow: not is_birth(flow))[members]


def _next_generation(
    gains: Matrix, losses: Matrix, born: Bool[np.ndarray, " size"]
) -> tuple[Float[Array, "born born"], Faults]:
    """F V⁻¹ among the compartments that births enter, which has all its non-zero eigenvalues."""
    stays, ends = solve_m_matrix(losses, jnp.eye(len(losses))[:, born])
    matrix = product(gains[born], stays)
    return matrix, {"negative": ~((gains >= 0) & (gains < np.inf)).all(), "endless": ~ends}


def reproduction(model: Model, slopes: Slopes) -> tuple[tuple[Scalar, Scalar], Faults]:
    """r0 and r0_host, given each flow's rate for each infected individual."""
    infected = among(model, model.infected)
    born = entered(model, is_infection)[infected]
    gains, losses = gains_and_losses(model, slopes, is_infection, infected)
    matrix, faults = _next_generation(gains, losses, born)
    vectors = among(model, model.mosquitoes)[infected][born]
    radius = spectral_radius(matrix)
    if vectors.all() or not vectors.any():
        return (radius, radius), faults
    to_people, to_vectors = matrix[~vectors], matrix[vectors]
    passed_on, dies_out = solve_m_matrix(
        jnp.eye(vectors.sum()) - to_vectors[:, vectors], to_vectors[:, ~vectors]
    )
    indirect = product(to_people[:, vectors], passed_on)
    host = jnp.where(dies_out, spectral_radius(to_people[:, ~vectors] + indirect), jnp.inf)
    return (radius, host), faults
