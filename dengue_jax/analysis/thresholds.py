"""Reproduction numbers, from the next-generation matrix of a model's flows."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dengue_jax.analysis.disease_free import disease_free
from dengue_jax.analysis.flows import among, check_infections, constant_model, flow_rates, layout
from dengue_jax.analysis.perron import solve_m_matrix, spectral_radius
from dengue_jax.core.model import Model
from dengue_jax.core.values import is_traced
from dengue_jax.errors import ComputationError, InputError

_FAULTS = {
    "unsettled": (
        "it settles to no disease-free state from its guess. Check that births are balanced by "
        "deaths and that no flow divides by zero, or give a closer disease_free_state()."
    ),
    "imported": (
        "infection arises even when no one is infected, so there is no disease-free state. "
        "Set imported infection to 0, and check that `infected` lists every infected compartment."
    ),
    "negative": (
        "a rate of new infection is negative or not a number at the disease-free state. "
        "Check the flows marked infection=True."
    ),
    "endless": (
        "some infections never end. Give every infected compartment a way out, such as recovery "
        "or death, and mark every flow of new infections with infection=True."
    ),
}


def r0(model: Model | str) -> Array:
    """The spectral radius of the next-generation matrix at the disease-free state.

    Works under `jit`, `grad`, `jacfwd` and `vmap`, where it is NaN if undefined; outside them that
    is an error. For a model with schedules use `r0(model.at(t))` or `periodic_r0(model)`.
    """
    return _checked(constant_model(model, "r0"), host=False)


def r0_host(model: Model | str) -> Array:
    """The people infected by one person, directly or through mosquitoes. Otherwise as `r0`.

    This type reproduction number is r0² where people and mosquitoes infect only each other, and r0
    where the model has no mosquitoes. It is infinite if mosquitoes sustain infection alone.
    """
    return _checked(constant_model(model, "r0_host"), host=True)


def _checked(model: Model, host: bool) -> Array:
    check_infections(model)
    if host:
        check_hosts(model)
    value, faults = threshold(model, host)
    if not is_traced(value):
        for fault, reason in _FAULTS.items():
            if faults[fault]:
                raise ComputationError(f"{type(model).__name__} has no r0 here: {reason}")
    return value


def check_hosts(model: Model) -> None:
    if not layout(model).infections[~among(model, model.mosquitoes)].any():
        raise InputError("No flow into people is marked infection=True. Mark one, or use r0.")


@functools.partial(jax.jit, static_argnums=1)
def threshold(model: Model, host: bool) -> tuple[Array, dict[str, Array]]:
    """r0 or r0_host, NaN if undefined, and the reasons why it may be."""
    infected = among(model, model.infected)
    y = disease_free(model)
    value, faults = reproduction(model, flow_slopes(model, y, infected), host)
    faults["unsettled"] = ~jnp.isfinite(y).all()
    faults["imported"] = (model.vector_field(0.0, y)[infected] != 0).any()
    return value * validity(faults), faults


def validity(faults: dict[str, Array]) -> Array:
    """A factor, not a `where`, so that the derivative of an undefined value is NaN too."""
    return jnp.where(functools.reduce(jnp.logical_or, faults.values()), jnp.nan, 1.0)


def flow_slopes(model: Model, y: Array, columns: np.ndarray) -> Array:
    """The derivative of every flow by each of the compartments marked in `columns`."""
    directions = np.eye(len(y))[columns]
    return jax.vmap(lambda d: jax.jvp(lambda y: flow_rates(model, y), (y,), (d,))[1], out_axes=1)(
        directions
    )


def gains_and_losses(
    slopes: Array, change: np.ndarray, births: np.ndarray, members: np.ndarray
) -> tuple[Array, Array]:
    """The matrices F and V of the compartments marked in `members`."""

    def combined(table: np.ndarray) -> Array:
        # Not a matrix product, so that a flow which is not involved cannot bring in its NaN.
        nothing = jnp.zeros(slopes.shape[1])
        rows = (sum((w * slopes[i] for i, w in enumerate(row) if w), nothing) for row in table)
        return jnp.stack(list(rows))

    return combined(births[members]), combined((births - change)[members])


def next_generation(gains: Array, losses: Array, entered: np.ndarray) -> tuple[Array, Any]:
    """F V⁻¹ among the compartments that births enter, which has all its non-zero eigenvalues."""
    stays, ends = solve_m_matrix(losses, jnp.eye(len(losses))[:, entered])
    matrix = (gains[entered][:, :, None] * stays[None]).sum(1)
    return matrix, {"negative": ~(gains >= 0).all(), "endless": ~ends}


def reproduction(model: Model, slopes: Array, host: bool) -> tuple[Array, dict[str, Array]]:
    """The reproduction number, given each flow's rate for each infected individual."""
    tables, infected = layout(model), among(model, model.infected)
    entered = tables.infections[infected].any(axis=1)
    gains, losses = gains_and_losses(slopes, tables.change, tables.infections, infected)
    matrix, faults = next_generation(gains, losses, entered)
    vectors = among(model, model.mosquitoes)[infected][entered]
    if not (host and vectors.any()):
        return spectral_radius(matrix), faults
    to_people, to_vectors = matrix[~vectors], matrix[vectors]
    passed_on, dies_out = solve_m_matrix(
        jnp.eye(vectors.sum()) - to_vectors[:, vectors], to_vectors[:, ~vectors]
    )
    indirect = (to_people[:, vectors][:, :, None] * passed_on[None]).sum(1)
    return jnp.where(dies_out, spectral_radius(to_people[:, ~vectors] + indirect), jnp.inf), faults
