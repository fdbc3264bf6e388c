"""A bifurcation diagram as data."""

import dataclasses

import numpy as np
import pandas as pd

from dengue_jax.core.cells import from_cells
from dengue_jax.core.model import Model
from dengue_jax.core.strata import NO_STRATA, Axes, Strata


@dataclasses.dataclass(frozen=True)
class BifurcationPoint:
    """A "transcritical", "fold" or "hopf" point, on a branch of the kind `branch`.

    `period` is that of the cycles born at a Hopf point, in the model's time unit.
    """

    kind: str
    value: float
    r0: float
    branch: str
    state: dict[str, float]
    period: float | None = None

    @property
    def is_threshold(self) -> bool:
        """Whether this is where r0 passes 1, and not, say, where mosquitoes die out."""
        disease_free = self.kind == "transcritical" and self.branch != "endemic"
        return disease_free and abs(self.r0 - 1) < 1e-4


@dataclasses.dataclass(frozen=True, eq=False)
class Branch:
    """Equilibria of one `kind`, in order along a curve. `branch["I"]` is a compartment."""

    kind: str
    values: np.ndarray
    r0: np.ndarray
    stable: np.ndarray
    groups: dict[str, np.ndarray]
    _strata: Strata = dataclasses.field(default=NO_STRATA, repr=False)
    _axes: dict[str, Axes] = dataclasses.field(default_factory=dict, repr=False)

    def __getitem__(self, name: str) -> np.ndarray:
        return np.asarray(from_cells(self._strata, self._axes, self.groups, name))


@dataclasses.dataclass(frozen=True, eq=False)
class Diagram:
    """The equilibria of `model` as the parameter `vary` runs over the range `between`.

    `direction` is "forward" or "backward" at the crossing of r0 = 1 nearest the parameter's present
    value. If the range has none, it is as the transmission parameter crosses. It is None if no
    endemic branch leaves r0 = 1.
    """

    model: Model
    vary: str
    between: tuple[float, float]
    direction: str | None
    points: list[BifurcationPoint]
    branches: list[Branch] = dataclasses.field(repr=False)

    def table(self) -> pd.DataFrame:
        """One row for each point of each branch."""
        frames = []
        for number, branch in enumerate(self.branches):
            columns = [("branch", number), ("kind", branch.kind), (self.vary, branch.values)]
            columns += [("r0", branch.r0), ("stable", branch.stable), *branch.groups.items()]
            frame = pd.DataFrame(dict(enumerate(values for _, values in columns)))
            frames.append(frame.set_axis([name for name, _ in columns], axis=1))
        return pd.concat(frames, ignore_index=True)
