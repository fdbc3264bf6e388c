"""The shaped types that every layer shares. The tests check them as the code runs."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Float, Real

# Much of the engine runs alike on JAX's arrays, traced or not, and on NumPy's.
Either: TypeAlias = Array | np.ndarray
Scalar: TypeAlias = Real[Either, ""] | np.number | float | int
# One number, or an array of them by stratum, run or draw.
Numbers: TypeAlias = Real[Either, "..."] | np.number | float | int
# Parameters, compartments or flows.
ByName: TypeAlias = Mapping[str, Numbers]
Times: TypeAlias = Float[Either, " time"]
# Each compartment, by stratum: the form of a state that solvers step.
States: TypeAlias = tuple[Float[Either, "..."], ...]
