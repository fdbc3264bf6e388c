"""A bifurcation diagram as data."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from dengue_jax.model.cells import from_cells
from dengue_jax.model.definition import Model
from dengue_jax.model.strata import NO_STRATA, Axes, Strata


@dataclasses.dataclass(frozen=True)
class BifurcationPoint:
    """Where equilibria meet or change their stability.

    Attributes:
        kind: "transcritical", "fold" or "hopf".
        value: The parameter's value there.
        r0: The reproduction number there.
        branch: The kind of equilibrium that it lies on, such as "endemic".
        state: The compartments and derived groups, by name.
        period: Of the cycles born at a Hopf point, in the model's time unit.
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
    """Equilibria in order along a curve. `branch["I"]` is a compartment at each.

    Attributes:
        kind: As for an `Equilibrium`.
        values: The parameter's value at each.
        r0: The reproduction number at each.
        stable: Whether each is stable.
        groups: The compartments and derived groups, by name.
    """

    kind: str
    values: Float[np.ndarray, " point"]
    r0: Float[np.ndarray, " point"]
    stable: Bool[np.ndarray, " point"]
    groups: dict[str, Float[np.ndarray, " point"]]
    _strata: Strata = dataclasses.field(default=NO_STRATA, repr=False)
    _axes: dict[str, Axes] = dataclasses.field(default_factory=dict, repr=False)

    def __getitem__(self, name: str) -> Float[np.ndarray, " point *stratum"]:
        return np.asarray(from_cells(self._strata, self._axes, self.groups, name))


@dataclasses.dataclass(frozen=True, eq=False)
class Diagram:
    """A model's equilibria over a range of one parameter, from `bifurcate`.

    Attributes:
        model: The model.
        vary: The parameter's name.
        between: The ends of its range.
        direction: "forward" or "backward", at the crossing of r0 = 1 nearest the parameter's
            present value. If the range has none, it is as the transmission parameter crosses. It
            is None if no endemic branch leaves r0 = 1.
        points: The bifurcations, each with its `kind`, `value`, `r0` and `state`.
        branches: The curves of equilibria, each with its `kind`, `values`, `r0` and `stable`.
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
