"""The `ignorance` paper's forecast: fit fixed sinusoids by least squares, and extend the curve."""

import numpy as np
from jaxtyping import Float

from dengue_jax import defaults
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import ComputationError, InputError, collected_warnings, warn
from dengue_jax.forecasting.baselines import Method
from dengue_jax.forecasting.hub import quantiles_of
from dengue_jax.forecasting.outlook import Outlook
from dengue_jax.forecasting.recipe import Recipe
from dengue_jax.inference import Fit, fit
from dengue_jax.inference.transmission import r0_curve
from dengue_jax.progress import Progress, silent
from dengue_jax.storage.results import BAND

# A fit costs far more than a filter, and its curve barely moves with a few more counts.
REFIT_WEEKS = 26
_BACKTEST_STARTS = 2


def _extended_fit(
    history: CaseSeries, length: int, recipe: Recipe, starts: int, progress: Progress = silent
) -> Fit:
    """A fit to `history` whose curve runs for `length` periods. Equal lengths compile once."""
    return fit(
        history.extended(length - len(history)),
        recipe.model,
        objective="least-squares",
        fixed=recipe.fixed,
        y0=recipe.y0,
        starts=starts,
        seed=recipe.seed,
        progress=progress,
    )


def scattered(
    history: CaseSeries, curve: Float[np.ndarray, " period"], horizon: int
) -> Float[np.ndarray, "error ahead"]:
    """The curve, moved by each of its past errors on the log scale.

    The paper gives no interval, and this is the plainest one.
    """
    logs = np.log1p(np.maximum(curve, 0.0))
    errors = (np.log1p(history.cases) - logs[: len(history)])[history.observed]
    return np.maximum(np.expm1(errors[:, None] + logs[len(history) :][:horizon]), 0.0)


def extrapolated(history: CaseSeries, recipe: Recipe, progress: Progress, horizon: int) -> Outlook:
    longer = history.extended(horizon)
    found = _extended_fit(history, len(longer), recipe, defaults.STARTS, progress)
    outcomes = scattered(history, found.fitted, horizon)
    rows = np.random.default_rng(recipe.seed).integers(len(outcomes), size=(recipe.draws, horizon))
    edges = longer.edges(recipe.model.time_unit)
    r0 = r0_curve(found.model, (edges[:-1] + edges[1:]) / 2)
    return Outlook(
        found.model,
        np.take_along_axis(outcomes, rows, axis=0).round()[..., None],
        np.broadcast_to(r0, (len(BAND), len(longer))),
        {name: dict.fromkeys(BAND, float(x)) for name, x in found.estimates.items()},
    )


def extrapolations(first: CaseSeries, length: int, recipe: Recipe) -> Method:
    """The method as a backtest's baseline: one fit, to the `first` history, for later ones too."""
    try:
        with collected_warnings():
            found = _extended_fit(first, length, recipe, _BACKTEST_STARTS)
    except InputError as error:  # Such as counts that are all zero so far.
        raise ComputationError(str(error)) from error
    if not found.converged:
        warn(f"The extrapolation baseline's fit to {first.starts[-1]} did not converge.")
    curve = found.fitted
    return lambda history, ahead: quantiles_of(scattered(history, curve, ahead.max()))[ahead - 1]
