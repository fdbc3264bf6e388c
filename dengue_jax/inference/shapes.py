"""The arrays of inference. The same formulas often serve compiled code and draws in NumPy."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int, Real

from dengue_jax.model.types import Either

# Every unknown in one vector, freed of its bounds and standardised.
Point: TypeAlias = Float[Either, " unknown"]
# One that is never traced.
Position: TypeAlias = Float[np.ndarray, " unknown"]
Points: TypeAlias = Float[np.ndarray, "draw unknown"]
OneOrMore: TypeAlias = Float[Either, "*draw unknown"]
# A curvature, or a basis of points.
Square: TypeAlias = Float[np.ndarray, "unknown unknown"]

# The unknowns by name, on their own scales.
Parameters: TypeAlias = Mapping[str, Float[Either, "..."]]
ParameterDraws: TypeAlias = dict[str, Float[np.ndarray, "draw ..."]]
# One number, or one for each draw.
PerDraw: TypeAlias = Float[Either, "*#draw"]

# With several streams, their rows stand in place of the periods.
Curve: TypeAlias = Float[np.ndarray, " period"]
Paths: TypeAlias = Float[np.ndarray, "draw period"]
Counted: TypeAlias = Int[np.ndarray, "draw period"]
# Of a result's table.
Columns: TypeAlias = dict[str, Real[np.ndarray, " period"]]

# The filter's state: the compartments, the infected ones as logs, and then the drifts.
Vector: TypeAlias = Float[Either, "*batch state"]
