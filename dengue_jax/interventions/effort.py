"""How far a scenario moves each parameter, whether it may, and what that costs."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dengue_jax.errors import InputError
from dengue_jax.interventions.changes import Change, check_parameter, strata_changed, value_at
from dengue_jax.interventions.drift import apply_draw
from dengue_jax.interventions.situation import Situation
from dengue_jax.model.definition import Model
from dengue_jax.model.named_numbers import parameter_of
from dengue_jax.model.types import ByName, Either, Scalar, Times
from dengue_jax.model.values import as_scalar
from dengue_jax.storage.specs import check_keys


class Price(NamedTuple):
    """An effort e, kept up for one unit of time, costs linear·e + quadratic·e²."""

    linear: float = 0.0
    quadratic: float = 0.0


class Effort(NamedTuple):
    """A change's integrals of effort and of its square, and the extremes that it leads to."""

    plain: Float[Either, "*draw"]
    squared: Float[Either, "*draw"]
    least: Float[Either, "*draw"]
    most: Float[Either, "*draw"]


def read_prices(model: Model, prices: Mapping[str, object] | None) -> dict[str, Price]:
    check_keys(prices or {}, "prices", prices if isinstance(prices, Mapping) else ())
    read = {}
    for name, given in (prices or {}).items():
        check_parameter(model, name, "priced parameter")
        terms = given if isinstance(given, Mapping) else {"linear": given}
        check_keys(terms, f"the price of {name}", Price._fields)
        read[name] = Price(**{k: not_negative(f"The price of {name}", v) for k, v in terms.items()})
    return read


def not_negative(name: str, value: object) -> float:
    number = float(as_scalar(name, value))
    if number < 0:
        raise InputError(f"{name} is {number:g}. It cannot be negative.")
    return number


def cost_of(
    here: Situation, changes: Sequence[Change], prices: Mapping[str, Price], times: Times
) -> Float[np.ndarray, " draw"]:
    """The cost on each draw; NaN, not zero, where a parameter that has no price is moved."""
    cost = np.zeros(here.size)
    for change, (plain, squared, _, _) in zip(changes, efforts(here, changes, times), strict=True):
        price = prices.get(change.parameter, Price(np.nan))
        cost += np.where(plain > 0, price.linear * plain + price.quadratic * squared, 0.0)
    return cost


def efforts(here: Situation, changes: Sequence[Change], times: Times) -> list[Effort]:
    """Of each change, on each draw. Refuses one that leaves the valid range."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    # One more node, of no weight, sees the top of a pulse.
    shares, weights = np.r_[1e-6, (nodes + 1) / 2], np.r_[0.0, weights / 2]
    lengths = np.diff(times)[:, None]
    rule = (times[:-1, None] + lengths * shares).ravel(), (lengths * weights).ravel()
    measured = jax.device_get(
        _measure(here.draws, here.model, changes, here.start, rule, here.size)
    )
    for change, effort in zip(changes, measured, strict=True):
        info = here.model.parameter_info()[parameter_of(change.parameter)]
        for extreme in (effort.least.min(), effort.most.max()):
            if np.isfinite(extreme):
                info.checked(f"Once changed, {change.parameter}", extreme)
    return measured


@functools.partial(jax.jit, static_argnums=5)
def _measure(
    draws: Mapping[str, Float[Array, " draw"]],
    model: Model,
    changes: Sequence[Change],
    start: Scalar,
    rule: tuple[Float[Array, " node"], Float[Array, " node"]],
    size: int,
) -> list[Effort]:
    t, weights = rule

    def of_change(drawn: Model, change: Change) -> Effort:
        name, where = parameter_of(change.parameter), strata_changed(drawn, change.parameter)

        def levels(t: Float[Array, "*node"]) -> tuple[Float[Array, "..."], ...]:
            base = value_at(getattr(drawn, name), start + t)
            found = base, change.effort(t, base), change.applied(t, base)
            return tuple(
                x if where is None else jnp.broadcast_to(x, where.shape)[where] for x in found
            )

        base, effort, value = levels(t) if where is None else jax.vmap(levels)(t)
        # A value that was out of range already is not this change's fault.
        blamed = (effort > 0) & drawn.parameter_info()[name].allows(base)
        least = jnp.min(value, where=blamed, initial=np.inf)
        most = jnp.max(value, where=blamed, initial=-np.inf)
        # A price is for all the strata that are named, so their efforts are averaged.
        return Effort((weights @ effort).mean(), (weights @ effort**2).mean(), least, most)

    def of_draw(draw: ByName) -> list[Effort]:
        drawn = apply_draw(model, draw)[0]
        return [of_change(drawn, change) for change in changes]

    return jax.vmap(of_draw, axis_size=size)(draws)
