"""Controls as the search sees them: shares from 0 to 1 of the room to move, piece by piece."""

import dataclasses
from collections.abc import Mapping
from typing import Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dengue_jax.errors import InputError
from dengue_jax.interventions.changes import (
    Change,
    check_apart,
    check_parameter,
    neutral_level,
    read_way,
    strata_changed,
)
from dengue_jax.interventions.effort import Price, efforts
from dengue_jax.interventions.situation import Situation
from dengue_jax.model.named_numbers import parameter_of
from dengue_jax.model.schedules import Piecewise, Schedule
from dengue_jax.model.types import Either
from dengue_jax.model.values import as_positive, as_scalar
from dengue_jax.solve.grid import even_times

_USUAL_PIECES, _MOST_PIECES = 52, 2000

Shares: TypeAlias = Float[np.ndarray, "2 control piece"]


class Levers(eqx.Module):
    """Shares have the shape (2, control, piece): how far each control goes up, and how far down.

    Both count from `rest`, the cheapest level within the bounds. Keeping them apart keeps the
    cost smooth where a control crosses its `neutral` level. Methods take NumPy or JAX arrays.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    ways: tuple[str, ...] = eqx.field(static=True)
    edges: tuple[float, ...] = eqx.field(static=True)
    bounds: Float[Either, "2 control 1"]  # Low and high.
    neutral: Float[Either, "control 1"]
    rest: Float[Either, "control 1"]
    room: Float[Either, "2 control 1"]
    price: Float[Either, "2 control 1"]  # Linear and quadratic.

    @property
    def shape(self) -> tuple[int, int, int]:
        return 2, len(self.names), len(self.edges) - 1

    def levels(self, shares: Float[Either, "2 control piece"]) -> Float[Either, "control piece"]:
        moves = self.room * shares
        return self.rest + moves[0] - moves[1]

    def cost(self, shares: Float[Either, "2 control piece"]) -> Float[Either, ""]:
        xp = np if isinstance(shares, np.ndarray) else jnp
        effort = xp.abs(self.rest - self.neutral) + (self.room * shares).sum(axis=0)
        rate = self.price[0] * effort + self.price[1] * effort**2
        return rate.sum(axis=0) @ np.diff(self.edges)

    @property
    def least_cost(self) -> float:
        return float(self.cost(np.zeros(self.shape)))

    def schedules(self, levels: Float[Either, "control piece"]) -> list[Piecewise]:
        """The controls at these levels, and back at neutral after the last piece."""
        xp = np if isinstance(levels, np.ndarray) else jnp
        rows = zip(levels, self.neutral, strict=True)
        return [Piecewise(self.edges[1:], xp.concatenate(row)) for row in rows]

    def changes(self, levels: Float[Either, "control piece"]) -> tuple[Change, ...]:
        return tuple(map(Change, self.names, self.ways, self.schedules(levels)))

    def narrowed(self, allowance: float) -> Self:
        """Without the room that would cost over `allowance` in a single piece, so that generous
        bounds do not leave the answer in a sliver of the search's range."""
        rate = allowance / np.diff(self.edges).min()
        linear, squared = (
            np.divide(rate, price, out=np.full(price.shape, np.inf), where=price > 0)
            for price in self.price
        )
        reach = np.minimum(linear, np.sqrt(squared))
        return dataclasses.replace(self, room=np.minimum(self.room, reach))

    def within(self, budget: float, shares: Shares) -> Shares:
        """`shares` with no control going both ways, and priced ones cut back to fit the budget."""
        moves = self.room * shares
        moves = moves - moves.min(axis=0)
        shares = np.divide(moves, self.room, out=np.zeros(moves.shape), where=self.room > 0)
        if self.cost(shares) <= budget:
            return shares
        priced = self.price.sum(axis=0) > 0
        # A slight excess is taken from the levels between the bounds, to leave the rest on them.
        if self.cost(np.where(priced & (shares < 1), 0.9 * shares, shares)) <= budget:
            priced = priced & (shares < 1)
        fits, too_much = 0.0, 1.0
        for _ in range(60):
            cut = (fits + too_much) / 2
            affordable = self.cost(np.where(priced, cut * shares, shares)) <= budget
            fits, too_much = (cut, too_much) if affordable else (fits, cut)
        return np.where(priced, fits * shares, shares)


def read_levers(
    here: Situation, controls: object, prices: Mapping[str, Price], every: float | None
) -> Levers:
    if not isinstance(controls, Mapping) or not controls:
        raise InputError(
            "Give at least one control and its bounds, such as u4 = [0, 0.1] under [controls] in "
            "a spec, or {'u4': (0, 0.1)} in Python."
        )
    ways, bounds, neutral = zip(*(_read_control(here, *c) for c in controls.items()), strict=True)
    check_apart(here.model, controls)
    for name in controls:
        if name not in prices:
            raise InputError(f"The control {name} has no price. Add it to `prices`; 0 means free.")
    times = here.times((), here.spacing)
    for ends in np.transpose(bounds):
        efforts(here, [Change(*change) for change in zip(controls, ways, ends, strict=True)], times)
    low, high = np.transpose(bounds)[..., None]
    unchanged = np.array(neutral)[:, None]
    rest = np.clip(unchanged, low, high)
    return Levers(
        names=tuple(controls),
        ways=ways,
        edges=tuple(_edges(here.until, every).tolist()),
        bounds=np.stack([low, high]),
        neutral=unchanged,
        rest=rest,
        room=np.stack([high - rest, rest - low]),
        price=np.transpose([prices[name] for name in controls])[..., None],
    )


def _read_control(
    here: Situation, name: str, given: object
) -> tuple[str, Float[np.ndarray, "2"], float]:
    check_parameter(here.model, name, "control")
    way, bounds = read_way(name, given)
    if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
        raise InputError(f"The control {name} needs its bounds as [low, high], not {bounds!r}.")
    bounds = np.array([as_scalar(f"A bound of {name}", bound) for bound in bounds])
    if bounds[0] >= bounds[1]:
        raise InputError(f"The bounds of {name} must be two numbers, the lower one first.")
    stem, where = parameter_of(name), strata_changed(here.model, name)
    value = getattr(here.model, stem)
    if where is not None and not isinstance(value, Schedule):
        value = np.unique(np.asarray(value)[where]).squeeze()
    drawn = any(parameter_of(k) == stem and np.ptp(x) > 0 for k, x in here.draws.items())
    if way == "to" and (drawn or isinstance(value, Schedule) or np.ndim(value)):
        raise InputError(
            f"{name} varies with time or between draws or strata, so no one level leaves it "
            f"unchanged. Control it relative to its own value, as in {name} = "
            "{scale = [0.5, 1]}, or with `add`."
        )
    return way, bounds, float(neutral_level(way, value))


def _edges(until: float, every: float | None) -> Float[np.ndarray, " edge"]:
    if every is None:
        every = round(until / _USUAL_PIECES) or until / (_USUAL_PIECES // 2)
    every = as_positive("every", every)
    if until / every > _MOST_PIECES:
        raise InputError(f"every = {every:g} gives over {_MOST_PIECES} pieces. Raise it.")
    return even_times(until, every)
