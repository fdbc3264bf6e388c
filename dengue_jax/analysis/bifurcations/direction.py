"""Which way the endemic branch leaves r0 = 1, by Castillo-Chavez and Song's theorem (2004)."""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from dengue_jax.analysis.elasticity import one_value
from dengue_jax.analysis.flows import (
    among,
    check_infections,
    constant_model,
    flow_rates,
    has_infections,
    is_infection,
    net_gains,
    read_by_rates,
)
from dengue_jax.analysis.roots import nearest_root
from dengue_jax.analysis.thresholds.disease_free import disease_free, steady_response
from dengue_jax.analysis.thresholds.reproduction import flow_slopes, r0, thresholds
from dengue_jax.errors import ComputationError, InputError
from dengue_jax.model.cells import check_size
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import schedules
from dengue_jax.model.flows import Flow
from dengue_jax.model.named_numbers import names_within, parameter_of
from dengue_jax.model.parameters import ParameterInfo
from dengue_jax.model.types import StateVector
from dengue_jax.model.values import is_traced, with_values
from dengue_jax.models.registry import find_model
from dengue_jax.solve import linear

_MOST_CELLS = 500

_Left = Float[Array, " infected"]
_Directions: TypeAlias = "str | list[_Directions]"


class CentreManifold(eqx.Module):
    """Near r0 = 1, the number infected x follows x' = a x²/2 + b (`vary` − `value`) x."""

    vary: str = eqx.field(static=True)
    value: Float[Array, "*run"]
    a: Float[Array, "*run"]
    b: Float[Array, "*run"]

    @property
    def direction(self) -> _Directions:
        """If a > 0, "backward": dengue can persist just below r0 = 1. Otherwise "forward"."""
        a = np.asarray(self.a)
        return np.select([a > 0, a <= 0], ["backward", "forward"], "undefined").tolist()


def centre_manifold(model: Model | str, vary: str | None = None) -> CentreManifold:
    """Which way the endemic branch leaves r0 = 1, by Castillo-Chavez and Song's a and b.

    Works under `jit`, `grad` and `vmap`, where what is undefined is NaN.

    Args:
        model: A model, or the name of one.
        vary: The parameter that brings r0 to 1; by default, that of transmission. It may be a
            schedule, since it is replaced.

    Returns:
        `a` and `b`, the `value` of `vary` there, and the `direction`: "backward" if a > 0, so that
        dengue can persist just below r0 = 1, and otherwise "forward".
    """
    model, vary = _prepared(model, vary)
    found = _centre_manifold(model, vary)
    if not is_traced(found) and np.isnan(found.a):
        r0(model)
        title = type(model).__name__
        if np.isnan(found.value):
            raise ComputationError(
                f"No valid value of {vary} brings {title} to r0 = 1. Vary another parameter."
            )
        raise ComputationError(
            f"No single endemic branch leaves r0 = 1 in {title}, so it has no direction. That is "
            "so when susceptibles are never replenished, or two strains have the same r0."
        )
    return found


def direction_at_threshold(model: Model) -> str | None:
    """The direction as the transmission parameter crosses r0 = 1, or None if there is none."""
    # Transmission that differs by stratum is not one number, to bring r0 to 1 with.
    if not (model.transmission and has_infections(model)) or names_within(
        model, model.transmission
    ):
        return None
    found = _centre_manifold(*_prepared(model, None))
    return None if np.isnan(found.a) else str(found.direction)


def direction_flip(model: Model | str, parameter: str, *, vary: str | None = None) -> Scalar:
    """The value of `parameter`, nearest its present one, that parts forward from backward.

    There a = 0, with r0 held at 1 by `vary` as in `centre_manifold`. Works under `jit`, `grad`
    and `vmap`, where it is NaN if no valid value is found; outside them that is an error.
    """
    model, vary = _prepared(model, vary)
    one_value(model, parameter)
    if parameter == vary:
        raise InputError(f"{vary} is what holds r0 at 1. Name another parameter.")
    value = _flip(model, parameter, vary)
    if not is_traced(value) and np.isnan(value):
        raise ComputationError(
            f"The bifurcation is {centre_manifold(model, vary).direction} at every valid value of "
            f"{parameter} that was tried. Try another parameter."
        )
    return value


def info_of(model: Model, name: str) -> ParameterInfo:
    """What is declared of a number named as in `Model.parameters`."""
    return model.parameter_info()[parameter_of(name)]


def _prepared(model: Model | str, vary: str | None) -> tuple[Model, str]:
    model = find_model(model)
    check_infections(model)
    check_size(model, _MOST_CELLS, "the direction of bifurcation")
    if not (vary := vary or model.transmission):
        raise InputError(
            f"{type(model).__name__} declares no `transmission` parameter. Declare one, or name "
            "the parameter that brings r0 to 1 with vary=."
        )
    if isinstance(vary, str) and (schedule := schedules(model).get(vary)):
        model = with_values(model, {vary: jnp.abs(schedule(0.0))})
    model = constant_model(model, "The direction of bifurcation")
    one_value(model, vary)
    return model, vary


def _solve_for(model: Model, name: str, condition: Callable[[Model], Scalar]) -> Scalar:
    """The valid value of `name`, nearest the present one, at which `condition` is zero."""
    info = info_of(model, name)
    present = jax.lax.stop_gradient(jnp.asarray(model.parameters()[name], float))

    def value_at(z: Scalar, present: Scalar) -> Scalar:
        if math.isinf(info.low):
            value = present + jnp.where(present == 0, 1.0, jnp.abs(present)) * jnp.sinh(z)
        else:
            start = min(1.0, (info.high - info.low) / 2)
            value = info.low + jnp.where(present > info.low, present - info.low, start) * jnp.exp(z)
        return jnp.minimum(value, info.high)

    def residual(z: Scalar, args: tuple[Model, Scalar]) -> Scalar:
        return condition(args[0].replace({name: value_at(z, args[1])}))

    return value_at(nearest_root(residual, (model, present)), present)


def _threshold_value(model: Model, vary: str) -> Scalar:
    def excess(model: Model) -> Scalar:
        number = thresholds(model).r0
        return (number - 1) / (number + 1)

    return _solve_for(model, vary, excess)


def _null_vectors(model: Model, y: StateVector) -> tuple[_Left, StateVector]:
    """Left and right: the right one's infected entries sum to 1, and their product is 1."""
    infected = among(model, model.infected)
    slopes = flow_slopes(model, y, np.ones_like(infected))
    block = net_gains(model, slopes)[infected][:, infected]
    ones = jnp.ones((len(block), 1))
    bordered = jnp.block([[block, ones], [ones.T, jnp.zeros((1, 1))]])
    inverse = linear.inverse(bordered)
    left, right = inverse[-1, :-1], inverse[:-1, -1]

    # The whole right vector is where a steady trickle of new infections ends up. Found this way,
    # it respects conserved totals, which the Jacobian alone leaves undetermined.
    def infects(flow: Flow) -> bool:
        return is_infection(flow) and flow.target is not None

    def moves(flow: Flow) -> bool:
        return not infects(flow)

    read = read_by_rates(model)[:, None]
    transitions = read * net_gains(model, slopes, moves, moves)
    trickle = (read * net_gains(model, slopes[:, infected], infects, infects)) @ right
    whole = steady_response(transitions, trickle)
    balanced = jnp.abs(transitions @ whole + trickle).max() <= 1e-6 * jnp.abs(trickle).max()
    return left / (left @ right), whole * jnp.where(balanced, 1.0, jnp.nan)


def _growth(model: Model, y: StateVector, left: _Left, right: StateVector) -> Scalar:
    """The rate at which infection grows along `right`, seen from the state `y`."""
    rates = jax.jvp(lambda y: flow_rates(model, y), (y,), (right,))[1]
    return left @ net_gains(model, rates[:, None])[among(model, model.infected), 0]


def _curvature(model: Model) -> tuple[Scalar, _Left, StateVector]:
    y = disease_free(model)
    left, right = _null_vectors(model, y)
    return jax.jvp(lambda y: _growth(model, y, left, right), (y,), (right,))[1], left, right


@functools.partial(jax.jit, static_argnums=1)
def _centre_manifold(model: Model, vary: str) -> CentreManifold:
    value = _threshold_value(model, vary)
    a, left, right = _curvature(model.replace({vary: value}))

    def growth(value: Scalar) -> Scalar:
        moved = model.replace({vary: value})
        return _growth(moved, disease_free(moved), left, right)

    return CentreManifold(vary, value, a, jax.jvp(growth, (value,), (jnp.ones_like(value),))[1])


@functools.partial(jax.jit, static_argnums=(1, 2))
def _flip(model: Model, parameter: str, vary: str) -> Scalar:
    def curvature(model: Model) -> Scalar:
        return _curvature(model.replace({vary: _threshold_value(model, vary)}))[0]

    return _solve_for(model, parameter, curvature)
