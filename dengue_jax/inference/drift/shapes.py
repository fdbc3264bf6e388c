"""The arrays here. The same formulas serve the filter in JAX and sample paths in NumPy."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Float

Either: TypeAlias = Array | np.ndarray
# One number, or one for each draw.
Numbers: TypeAlias = Float[Either, "*draw"]
Values: TypeAlias = Mapping[str, Float[Either, "..."]]
Point: TypeAlias = Float[Either, " unknown"]
Points: TypeAlias = Float[np.ndarray, "draw unknown"]
# The compartments, the infected ones as logs, and then the drifts.
Vector: TypeAlias = Float[Either, "*batch state"]
