"""The `ignorance` paper's forecast: fit fixed sinusoids by least squares, and extend the curve."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dengue_jax.core.model import Model
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import ComputationError, InputError, collected_warnings, warn
from dengue_jax.forecasting.drifting import Outlook
from dengue_jax.forecasting.hub import quantiles_of
from dengue_jax.inference import Fit, fit
from dengue_jax.inference.transmission import r0_curve
from dengue_jax.storage.results import BAND

# A fit costs far more than a filter, and its curve barely moves with a few more counts.
REFIT_WEEKS = 26
_BACKTEST_STARTS = 2


def extended_fit(history: CaseSeries, length: int, model: Model, **options: Any) -> Fit:
    """A fit to `history` whose curve runs for `length` periods. Equal lengths compile once."""
    return fit(history.extended(length - len(history)), model, objective="least-squares", **options)


def scattered(history: CaseSeries, curve: np.ndarray, horizon: int) -> np.ndarray:
    """[past error, period ahead]: the curve, moved by each of its past errors on the log scale.

    The paper gives no interval, and this is the plainest one.
    """
    logs = np.log1p(np.maximum(curve, 0.0))
    errors = (np.log1p(history.cases) - logs[: len(history)])[history.observed]
    return np.maximum(np.expm1(errors[:, None] + logs[len(history) :][:horizon]), 0.0)


def extrapolated(
    history: CaseSeries, model: Model, draws: int, horizon: int, *, seed: int, **options: Any
) -> Outlook:
    longer = history.extended(horizon)
    found = extended_fit(history, len(longer), model, seed=seed, **options)
    outcomes = scattered(history, np.asarray(found.fitted), horizon)
    rows = np.random.default_rng(seed).integers(len(outcomes), size=(draws, horizon))
    edges = longer.edges(model.time_unit)
    r0 = r0_curve(found.model, (edges[:-1] + edges[1:]) / 2)
    return Outlook(
        found.model,
        np.take_along_axis(outcomes, rows, axis=0).round(),
        np.broadcast_to(r0, (len(BAND), len(longer))),
        {name: dict.fromkeys(BAND, float(x)) for name, x in found.estimates.items()},
    )


def extrapolations(
    first: CaseSeries, length: int, model: Model, **options: Any
) -> Callable[[CaseSeries, np.ndarray], np.ndarray]:
    """The method as a backtest's baseline: one fit, to the `first` history, for later ones too."""
    try:
        with collected_warnings():
            found = extended_fit(first, length, model, starts=_BACKTEST_STARTS, **options)
    except InputError as error:  # Such as counts that are all zero so far.
        raise ComputationError(str(error)) from error
    if not found.converged:
        warn(f"The extrapolation baseline's fit to {first.starts[-1]} did not converge.")
    curve = np.asarray(found.fitted)
    return lambda history, ahead: quantiles_of(scattered(history, curve, ahead.max()))[ahead - 1]
