"""Quantile forecasts in the layouts of forecast hubs: the hubverse's, and Mosqlimate's."""

import re
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Real, Shaped

from dengue_jax.data.calendars import DAY
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import InputError, warn

LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]
OURS = "dengue_jax"
_MOSQLIMATE_LEVELS = {
    **{"lower_95": 0.025, "lower_90": 0.05, "lower_80": 0.1, "lower_50": 0.25},
    "pred": 0.5,
    **{"upper_50": 0.75, "upper_80": 0.9, "upper_90": 0.95, "upper_95": 0.975},
}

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
    """The model's part of a file's name, by the rule of hubValidations' `parse_file_name`."""
    if not re.fullmatch(r"[A-Za-z0-9_]+-[A-Za-z0-9_]+", name):
        raise InputError(
            f"A hub knows a model as TEAM-MODEL, each of A to Z, digits and _, not as {name!r}."
        )
    return name


def hubverse_dates(history: CaseSeries, horizon: int) -> Shaped[np.ndarray, " date"]:
    """The `origin_date`, and then each horizon's `target_end_date`.

    The hubverse requires target_end_date = origin_date + horizon × period. Days and weeks are
    dated by their last day. Months are dated by their first, because their last days do not obey
    that rule: 30 June plus a month is 30 July, and 31 January plus a month does not exist.
    """
    longer, origin = history.extended(horizon), len(history) - 1
    if history.frequency == "monthly":
        return longer.starts[origin:]
    dates = longer.ends[origin:] - DAY
    days = np.diff(dates) // DAY
    if history.frequency == "weekly" and (uneven := np.flatnonzero(days != 7)).size:
        first = int(uneven[0])
        shorter = f"Give a horizon of at most {first}, or counts" if first else "Give counts"
        raise InputError(
            f"A hub's weeks are 7 days apart. These are counted from 1 January, and the one that "
            f"ends on {dates[first + 1]} has {days[first]}. {shorter} in weeks of 7 days: "
            "--weeks chooses the calendar of week numbers, and of days that are added up."
        )
    return dates


def hubverse_table(
    history: CaseSeries, paths: Real[np.ndarray, "draw horizon"], target: str, location: str
) -> pd.DataFrame:
    """One place's rows of a submission. The file's name carries the model's."""
    dates = hubverse_dates(history, paths.shape[1])
    table = hub_table(OURS, dates[0], dates[1:], quantiles_of(paths), "quantile")
    table = table.assign(target=target, location=location, target_end_date=table["target_date"])
    tasks = ["origin_date", "target", "horizon", "location", "target_end_date"]
    return table[[*tasks, "output_type", "output_type_id", "value"]]


def mosqlimate_dates(history: CaseSeries, horizon: int) -> Shaped[np.ndarray, " horizon"]:
    """The first day of each period ahead. For a week, Mosqlimate requires a Sunday."""
    longer = history.extended(horizon)
    dates, edges = longer.starts[-horizon:], np.r_[longer.starts[-horizon:], longer.ends[-1]]
    if history.frequency != "weekly":
        resolution = {"daily": "day", "monthly": "month"}[history.frequency]
        warn(
            f"These counts are {history.frequency}, so Mosqlimate takes their forecast only from a "
            f"model that is registered with the time resolution {resolution!r}, and not 'week'."
        )
    elif (others := edges[~np.is_busday(edges, weekmask="Sun")]).size:
        raise InputError(
            f"Mosqlimate's weeks start on Sunday, and that of {others[0]} starts on a "
            f"{others[0].item():%A}. Other weeks hold other cases, so they are not relabelled. "
            "Read daily counts, or the numbers of epidemiological weeks, with --frequency weekly "
            "--weeks sunday (in Python, frequency='weekly', weeks='sunday')."
        )
    return dates


def mosqlimate_table(history: CaseSeries, paths: Real[np.ndarray, "draw horizon"]) -> pd.DataFrame:
    """One place's prediction: the median, and the ends of four central intervals."""
    dates = mosqlimate_dates(history, paths.shape[1]).astype(str)
    values = np.quantile(paths, list(_MOSQLIMATE_LEVELS.values()), axis=0).round(3)
    return pd.DataFrame({"date": dates, **dict(zip(_MOSQLIMATE_LEVELS, values, strict=True))})
