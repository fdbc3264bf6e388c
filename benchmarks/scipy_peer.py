"""SciPy's LSODA through `odeint`, which unlike `solve_ivp` stays in compiled code between steps."""

from collections.abc import Callable

import numba
import numpy as np

from benchmarks.workloads import Workload, transmission


def with_numba(work: Workload) -> Callable[[np.ndarray, float], np.ndarray]:
    """As `Workload.by_odeint`, with the right-hand side compiled."""
    compiled = numba.njit(error_model="numpy")
    equations, beta = compiled(work.equations), compiled(transmission)

    @compiled
    def rates(t: float, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.array(equations(y, beta(t, x), x[-4], x[-3]))

    return lambda x, tolerance: work.lsoda(rates, x, x, tolerance)
