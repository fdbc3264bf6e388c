"""The directions in which the filter is uncertain of a model's cells.

A covariance over all cells costs their number cubed. But counts tell only of each place's
prevalence and immunity, and within a place the cells move together. So a reduced filter carries
every cell in its mean, and a covariance over a few modes alone. It is a reduced-order extended
Kalman filter with a fixed basis (Cane et al., 1996; Farrell and Ioannou, 2001).
"""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from dengue_jax.model.cells import among, by_cell
from dengue_jax.model.definition import Model
from dengue_jax.model.types import Either
from dengue_jax.statespace.dynamics import cell_places, stages
from dengue_jax.statespace.types import Cells

Modes = Float[Either, "*batch mode"]


class Basis(eqx.Module):
    """Cell i belongs to the mode `modes[i]`, and moves by `direction[i]` for each unit of it.

    The first `logged` modes each scale the infected cells of one place and stage of infection.
    The others move a place's other people, or mosquitoes, as infection does. With no `modes`, each
    cell is its own, and the filter is dense.
    """

    direction: Float[np.ndarray, " cell"] | None = None
    modes: tuple[int, ...] = eqx.field(static=True, default=())
    logged: int = eqx.field(static=True, default=0)

    @classmethod
    def reduced(cls, model: Model, axis: str | None, depletion: Float[np.ndarray, " cell"]) -> Self:
        """`depletion` is what infection does to each cell that is not infected."""
        is_infected, stage = among(model, model.infected), stages(model)
        kinds = [
            (n not in stage, n in model.mosquitoes, stage.get(n, 0)) for n in model.compartments
        ]
        keys = np.c_[by_cell(model, np.array(kinds, int)), cell_places(model, axis)]
        modes: Int[np.ndarray, " cell"] = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        direction = np.where(is_infected, 1.0, depletion)
        return cls(direction, tuple(modes.tolist()), len(set(modes[is_infected])))

    def size(self, cells: int) -> int:
        return max(self.modes) + 1 if self.modes else cells

    def lift(self, modes: Modes) -> Cells:
        """The change of the cells that a change of the modes stands for."""
        if self.direction is None:
            return modes
        return self.direction * modes[..., np.array(self.modes)]

    def restrict(self, cells: Cells) -> Modes:
        """The log of the sum of a mode's infected cells, or the projection of its others."""
        if self.direction is None:
            return cells
        found = []
        for mode in range(max(self.modes) + 1):
            own = np.flatnonzero(np.equal(self.modes, mode))
            if mode < self.logged:
                found.append(jnp.log(jnp.exp(cells[own]).sum()) if own.size > 1 else cells[own[0]])
            else:
                direction = self.direction[own]
                found.append(direction @ cells[own] / (direction @ direction + 1e-200))
        return jnp.stack(found)
