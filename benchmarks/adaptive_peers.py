"""SciPy's LSODA and plain diffrax, as their documentation shows them."""

from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint, solve_ivp

from benchmarks.workloads import Workload


def by_solve_ivp(work: Workload, x: np.ndarray, tolerance: float) -> np.ndarray:
    options = {"method": "LSODA", "t_eval": work.ts, "rtol": tolerance, "atol": tolerance}
    run = solve_ivp(work.rates, (0, work.horizon), work.y0(x), args=(x.tolist(),), **options)
    return run.y[work.index]


def by_odeint(work: Workload, x: np.ndarray, tolerance: float) -> np.ndarray:
    """The same solver, without returning to Python between steps."""
    options = {"tfirst": True, "rtol": tolerance, "atol": tolerance}
    return odeint(work.rates, work.y0(x), work.ts, (x.tolist(),), **options)[:, work.index]


def by_diffrax(work: Workload, x: Any, tolerance: Any) -> Any:
    def field(t: Any, y: Any, x: Any) -> Any:
        angles = 2 * jnp.pi * x[7:10] * t
        beta = x[0] + jnp.sum(x[1:4] * jnp.cos(angles) + x[4:7] * jnp.sin(angles))
        return jnp.stack(work.equations(y, beta, x[10], x[11]))

    return diffeqsolve(field, work.stiff, work.ts, work.y0(x), x, tolerance)[:, work.index]


def diffeqsolve(field: Any, stiff: bool, ts: Any, y0: Any, args: Any, tolerance: Any) -> Any:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Kvaerno5() if stiff else diffrax.Tsit5(),
        ts[0],
        ts[-1],
        None,
        jnp.asarray(y0),
        args,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
        throw=False,
    ).ys
