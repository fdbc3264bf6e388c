"""The directions in which the filter is uncertain of a model's cells.

A covariance over all cells costs their number cubed. But counts tell only of each place's
prevalence and immunity, and within a place the cells move together. So a reduced filter carries
every cell in its mean, and a covariance over a few modes alone. It is a reduced-order extended
Kalman filter with a fixed basis (Cane et al., 1996; Farrell and Ioannou, 2001).
"""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dengue_jax.model.cells import among, compartment_axes, parted, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.strata import Shape
from dengue_jax.model.types import Either
from dengue_jax.statespace.dynamics import stages
from dengue_jax.statespace.types import Cells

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
    other people, or its other mosquitoes, as infection does. With no `parts`, each cell is its own
    mode, and the filter is dense.
    """

    direction: Float[np.ndarray, " cell"] | None = None
    parts: tuple[_Part, ...] = eqx.field(static=True, default=())

    @classmethod
    def reduced(cls, model: Model, axis: str | None, depletion: Float[Either, " cell"]) -> Self:
        """`depletion` is what infection does to each cell that is not infected."""
        stage, strata, firsts, parts = stages(model), strata_of(model), {}, list[_Part]()
        for name, axes in compartment_axes(model).items():
            kind = stage.get(name), name in model.mosquitoes, axis in axes
            firsts.setdefault(kind, max((part.end for part in parts), default=0))
            spread = tuple(len(strata[each]) if each == axis else 1 for each in axes)
            parts.append(_Part(strata.shape(axes), spread, firsts[kind], name in stage))
        return cls(np.where(among(model, model.infected), 1.0, depletion), tuple(parts))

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
        """The log of the sum of a mode's infected cells, or the projection of its other ones."""
        if self.direction is None:
            return cells
        shapes, sums = [part.shape for part in self.parts], dict[tuple[int, bool], Modes]()
        for part, x, d in zip(
            self.parts, parted(cells, shapes), parted(self.direction, shapes), strict=True
        ):
            others = tuple(i for i, length in enumerate(part.spread) if length == 1)
            terms = (jnp.exp(x),) if part.is_infected else (d * x, d * d)
            own = jnp.stack([jnp.sum(term, others).ravel() for term in terms])
            key = part.first, part.is_infected
            sums[key] = sums[key] + own if key in sums else own
        modes = [jnp.log(x[0]) if logs else x[0] / (x[1] + 1e-200) for (_, logs), x in sums.items()]
        return jnp.concatenate(modes)
