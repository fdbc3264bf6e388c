"""The directions in which the filter is uncertain of a model's cells.

A covariance over all cells costs their number cubed. But counts tell only of each place's
prevalence and immunity, and within a place the cells move together. So a reduced filter carries
every cell in its mean, and a covariance over a few modes alone. It is a reduced-order extended
Kalman filter with a fixed basis (Cane et al., 1996; Farrell and Ioannou, 2001).
"""

import dataclasses
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from dengue_jax.model.cells import among, compartment_axes, parted, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import named
from dengue_jax.model.strata import Shape
from dengue_jax.model.types import Either
from dengue_jax.statespace.dynamics import stages
from dengue_jax.statespace.types import Cells
from dengue_jax.statespace.usual import Usual

Modes = Float[Either, "*batch mode"]


class _Part(NamedTuple):
    """A compartment of that `shape` has the modes from `first` on. They lie in the shape `spread`,
    which has a length of 1 along every axis but the places'."""

    shape: Shape
    spread: Shape
    first: int
    is_infected: bool

    @property
    def end(self) -> int:
        return self.first + math.prod(self.spread)


class Basis(eqx.Module):
    """Each cell belongs to one mode, and moves by its `direction` for each unit of that.

    A mode either scales the infected cells of one place and stage of infection, or moves a place's
    other people, or its other mosquitoes, as infection does. Those modes are read off the cells by
    their `weights`. With no `parts`, each cell is its own mode, and the filter is dense.
    """

    direction: Float[np.ndarray, " cell"] | None = None
    weights: Float[np.ndarray, " cell"] | None = None
    parts: tuple[_Part, ...] = eqx.field(static=True, default=())

    @classmethod
    def reduced(cls, model: Model, axis: str | None, usual: Usual) -> Self:
        """With d what infection does to the cells, and g the gradient of new infections by them,
        a mode's weights are g / (g·d). So projecting on it keeps the rate of new infections."""
        is_infected, parts = among(model, model.infected), parts_of(model, axis)
        direction = np.where(is_infected, 1.0, usual.state - usual.untouched)
        modes = _modes(parts)

        def by_mode(values: Float[np.ndarray, " cell"]) -> Float[np.ndarray, " cell"]:
            return np.bincount(modes, values)[modes]

        gradient = np.nan_to_num(_infections_gradient(model, usual.state))
        along = gradient * direction
        # Where infection hardly depends on a mode, least squares is the better conditioned.
        weights = np.where(abs(by_mode(along)) > 0.1 * by_mode(abs(along)), gradient, direction)
        return cls(direction, weights / (by_mode(weights * direction) + 1e-200), parts)

    def fitted(self, cells: Float[np.ndarray, "draw period cell"]) -> Self:
        """With each direction the regression of its cell on its mode, over courses of the model."""
        sound = cells[np.isfinite(cells).all(axis=(1, 2))]
        if self.direction is None or len(sound) < 2:
            return self
        modes, departures = _modes(self.parts), (sound - sound.mean(0)).reshape(-1, cells.shape[2])
        own = ((departures * self.weights) @ np.eye(modes.max() + 1)[modes])[:, modes]
        squares = np.sum(own**2, axis=0)
        is_infected = np.concatenate(
            [np.full(math.prod(x.shape), x.is_infected) for x in self.parts]
        )
        kept = is_infected | (squares == 0)
        slopes = np.sum(departures * own, axis=0) / np.where(kept, 1.0, squares)
        return dataclasses.replace(self, direction=np.where(kept, self.direction, slopes))

    def size(self, cells: int) -> int:
        return max((part.end for part in self.parts), default=cells)

    def lift(self, modes: Modes) -> Cells:
        """The change of the cells that a change of the modes stands for."""
        if self.direction is None:
            return modes
        xp, batch, found = np if isinstance(modes, np.ndarray) else jnp, modes.shape[:-1], []
        for part in self.parts:
            own = modes[..., part.first : part.end].reshape((*batch, *part.spread))
            found.append(xp.broadcast_to(own, (*batch, *part.shape)).reshape(*batch, -1))
        return self.direction * xp.concatenate(found, axis=-1)

    def restrict(self, cells: Cells) -> Modes:
        """The log of the sum of a mode's infected cells, or the weighted sum of its other ones."""
        if self.weights is None:
            return cells
        shapes, sums = [part.shape for part in self.parts], dict[tuple[int, bool], Modes]()
        for part, x, w in zip(
            self.parts, parted(cells, shapes), parted(self.weights, shapes), strict=True
        ):
            others = tuple(i for i, length in enumerate(part.spread) if length == 1)
            own = jnp.sum(jnp.exp(x) if part.is_infected else w * x, others).ravel()
            key = part.first, part.is_infected
            sums[key] = sums[key] + own if key in sums else own
        return jnp.concatenate([jnp.log(x) if logs else x for (_, logs), x in sums.items()])


def parts_of(model: Model, axis: str | None) -> tuple[_Part, ...]:
    stage, strata, parts = stages(model), strata_of(model), list[_Part]()
    firsts: dict[tuple[int | None, bool, bool], int] = {}
    for name, axes in compartment_axes(model).items():
        kind = stage.get(name), name in model.mosquitoes, axis in axes
        firsts.setdefault(kind, max((part.end for part in parts), default=0))
        spread = tuple(len(strata[each]) if each == axis else 1 for each in axes)
        parts.append(_Part(strata.shape(axes), spread, firsts[kind], name in stage))
    return tuple(parts)


def _modes(parts: tuple[_Part, ...]) -> Int[np.ndarray, " cell"]:
    each = (np.broadcast_to(np.arange(x.first, x.end).reshape(x.spread), x.shape) for x in parts)
    return np.concatenate([np.ravel(x) for x in each])


@jax.jit
def _infections_gradient(model: Model, y: Float[Either, " cell"]) -> Float[Array, " cell"]:
    def infections(y: Float[Array, " cell"]) -> Scalar:
        flows = model.at(0.0).flows(named(model, y))
        return sum((jnp.sum(flow.rate) for flow in flows if flow.infection), jnp.zeros(()))

    return jax.grad(infections)(y)
