"""A fixed step is safe only if checked: comparing it with the adaptive solver."""

import numpy as np
from jaxtyping import Float, Real

from dengue_jax.model.definition import Model
from dengue_jax.model.types import ArrayInput, StateInput
from dengue_jax.solve.simulate import simulate_or_raise, simulate_quietly

# Values below this share of their own peak are judged against that share instead of themselves.
_FLOOR = 1e-3


def relative_error(
    values: ArrayInput, reference: ArrayInput, axis: int = -1
) -> Float[np.ndarray, "..."]:
    """The largest relative difference along the time `axis`; infinite if either solve failed."""
    values, reference = np.asarray(values), np.asarray(reference)
    size = np.abs(reference)
    scale = np.maximum(size, _FLOOR * size.max(axis=axis, keepdims=True))
    error = (np.abs(values - reference) / np.maximum(scale, np.finfo(float).tiny)).max(axis=axis)
    return np.where(np.isnan(error), np.inf, error)


def choose_step(
    model: Model,
    ts: Real[np.ndarray, " time"],
    y0: StateInput | None = None,
    *,
    tolerance: float = 1e-4,
    halvings: int = 6,
) -> float | None:
    """The longest of the spacing of `ts`, its half, its quarter... that agrees with the adaptive
    solver on every compartment; None if none does."""
    reference = simulate_or_raise(model, ts, y0).ys
    for step in np.max(np.diff(ts)) / 2.0 ** np.arange(halvings + 1):
        run = simulate_quietly(model, ts, y0, step=step)
        if relative_error(run.ys, reference, axis=0).max() <= tolerance:
            return float(step)
    return None
