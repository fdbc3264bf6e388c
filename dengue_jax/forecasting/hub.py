"""Quantile forecasts in the hubverse's columns."""

import numpy as np
import pandas as pd

LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]
OURS = "dengue_jax"


def quantiles_of(paths: np.ndarray) -> np.ndarray:
    """[period ahead, level] from [draw, period ahead]."""
    return np.quantile(paths, LEVELS, axis=0).T


def hub_table(
    model_id: str,
    origin: np.datetime64,
    horizons: np.ndarray,
    targets: np.ndarray,
    values: np.ndarray,
    output_type: str = "quantile",
) -> pd.DataFrame:
    """One row for each of `values`, which is [horizon, level] or [horizon, sample]."""
    count = values.shape[1]
    ids = LEVELS if output_type == "quantile" else np.arange(1, count + 1)
    return pd.DataFrame(
        {
            "model_id": model_id,
            "origin_date": str(origin),
            "horizon": np.repeat(horizons, count),
            "target_date": np.repeat(targets.astype(str), count),
            "output_type": output_type,
            "output_type_id": np.tile(ids, len(horizons)),
            "value": values.ravel().round(3),
        }
    )
