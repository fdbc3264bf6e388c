"""The kinds of array that series and the reader hold. Their lengths are not tied to each other."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from numpy.typing import NDArray

# Positions of rows in a table, and not a mask of them.
Rows: TypeAlias = Int[np.ndarray, " _row"]
# Days, weeks or months, as a calendar numbers them.
Periods: TypeAlias = NDArray[np.integer]
# As datetime64[D], which jaxtyping has no name for.
Dates: TypeAlias = Shaped[np.ndarray, "..."]
Texts: TypeAlias = Shaped[np.ndarray, " _entry"]
Mask: TypeAlias = Bool[np.ndarray, " _entry"]
# Arithmetic on dates gives C's long long, which jaxtyping does not count as an integer.
Integers: TypeAlias = NDArray[np.integer]
Floats: TypeAlias = Float[np.ndarray, " _entry"]
