"""The `ignorance` paper's forecast: fit fixed sinusoids by least squares, and extend the curve."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dengue_jax.core.model import Model
from dengue_jax.data.series import CaseSeries
from dengue_jax.forecasting.hub import quantiles_of
from dengue_jax.inference import Fit, fit


def extended_fit(
    history: CaseSeries, length: int, model: Model, y0: Mapping[str, Any] | None, seed: int
) -> Fit:
    """A fit to `history` whose curve runs for `length` periods. Equal lengths compile once."""
    blanked = history.extended(length - len(history))
    return fit(blanked, model, objective="least-squares", y0=y0, seed=seed)


def scattered(history: CaseSeries, curve: np.ndarray, horizon: int) -> np.ndarray:
    """[past error, period ahead]: the curve, moved by each of its past errors on the log scale.

    The paper gives no interval, and this is the plainest one.
    """
    logs = np.log1p(np.maximum(curve, 0.0))
    errors = (np.log1p(history.cases) - logs[: len(history)])[history.observed]
    return np.maximum(np.expm1(errors[:, None] + logs[len(history) :][:horizon]), 0.0)


def extrapolator(
    length: int, model: Model, y0: Mapping[str, Any] | None, seed: int
) -> Callable[[CaseSeries, np.ndarray], np.ndarray]:
    """The method as a backtest's baseline."""

    def quantiles(history: CaseSeries, horizons: np.ndarray) -> np.ndarray:
        curve = np.asarray(extended_fit(history, length, model, y0, seed).fitted)
        return quantiles_of(scattered(history, curve, horizons.max()))[horizons - 1]

    return quantiles
