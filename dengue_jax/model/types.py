"""The shaped types that every layer shares. The tests check them as the code runs."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from types import SimpleNamespace
from typing import Protocol, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, Real

# Much of the engine runs alike on JAX's arrays, traced or not, and on NumPy's.
Either: TypeAlias = Array | np.ndarray
Scalar: TypeAlias = Real[Either, ""] | np.number | float | int
# One number, or an array of them by stratum, run or draw.
Numbers: TypeAlias = Real[Either, "..."] | np.number | float | int
# Parameters, compartments or flows.
ByName: TypeAlias = Mapping[str, Numbers]
# As diffrax has it.
Time: TypeAlias = Real[Either, ""] | float
Times: TypeAlias = Float[Either, " time"]
# Checked numbers: an array by stratum, which in a plain model has no axes.
Values: TypeAlias = Float[Either, "..."]
# Each compartment, by stratum: the form of a state that solvers step.
States: TypeAlias = tuple[Values, ...]
# Each stratum of each compartment in turn: the form that analyses see.
StateVector: TypeAlias = Float[Array, " cell"]
Flag: TypeAlias = Bool[Array, ""]
# A solver's step: the new state, its error, what interpolates it, what the solver keeps, a status.
Step: TypeAlias = tuple[PyTree, PyTree, dict[str, PyTree], PyTree, PyTree]


# What users give has no shapes, so that bad input meets the package's own errors.
class HasArray(Protocol):
    """An array of NumPy, JAX, pandas or xarray."""

    def __array__(self) -> np.ndarray: ...


class ByLabel(Protocol):
    """A dict or a pandas object with a value for some strata, such as `{"north": 0.2}`."""

    def items(self) -> Iterable[tuple[Hashable, "ValueInput"]]: ...


ArrayInput: TypeAlias = float | HasArray | Sequence["ArrayInput"]
"""A number, an array, or a list of either."""
ValueInput: TypeAlias = ArrayInput | ByLabel
"""The value of a parameter or a compartment: one number, an array by stratum, or by label."""
StateInput: TypeAlias = Mapping[str, ValueInput] | SimpleNamespace | Sequence[ValueInput] | HasArray
"""Some compartments by name, or all of them in order."""
