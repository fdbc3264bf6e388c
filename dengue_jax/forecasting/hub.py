"""Quantile forecasts in the hubverse's columns."""

import re
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Real, Shaped

from dengue_jax.data.calendars import DAY
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import InputError

LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]
OURS = "dengue_jax"

Quantiles: TypeAlias = Float[np.ndarray, "horizon level"]


def quantiles_of(paths: Real[np.ndarray, "draw horizon"]) -> Quantiles:
    return np.quantile(paths, LEVELS, axis=0).T


def hub_table(
    model_id: str,
    origin: np.datetime64,
    targets: Shaped[np.ndarray, " horizon"],
    values: Real[np.ndarray, "horizon output"],
    output_type: str,
) -> pd.DataFrame:
    """One row for each of `values`, whose outputs are quantiles or samples."""
    horizons, count = np.arange(1, len(values) + 1), values.shape[1]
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


def check_team_model(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_+]+-[A-Za-z0-9_+]+", name):
        raise InputError(
            f"A hub knows a model as TEAM-MODEL, each of letters, digits and _, not as {name!r}."
        )
    return name


def submission(table: pd.DataFrame, calendar: CaseSeries, target: str) -> pd.DataFrame:
    """A `hub_table` with a `location`, as a hub takes it. The file's name carries the model's."""
    longer = calendar.extended(int(table["horizon"].max()))
    last_days = (longer.ends[len(calendar) - 1 + table["horizon"].to_numpy()] - DAY).astype(str)
    tasks = ["origin_date", "target", "horizon", "location", "target_end_date"]
    table = table.assign(target=target, target_end_date=last_days)
    return table[[*tasks, "output_type", "output_type_id", "value"]]
