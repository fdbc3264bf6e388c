"""Figures of forecasts and backtests."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from dengue_jax.errors import InputError, unknown_name
from dengue_jax.forecasting.comparison import LABELS, Backtest
from dengue_jax.forecasting.hub import OURS
from dengue_jax.forecasting.result import Forecast
from dengue_jax.plots import style

_SCORE_LABELS = {
    "wis": "Weighted interval score (cases)",
    "wis_log": "Weighted interval score (log cases)",
    "log_score": "Log score (nats)",
    "absolute_error": "Absolute error (cases)",
    "coverage_50": "Share inside the 50% interval",
    "coverage_90": "Share inside the 90% interval",
}
_SHOWN_HISTORY = {"daily": 120, "weekly": 78, "monthly": 36}


def _check_one(forecast: object) -> None:
    if isinstance(forecast, Mapping):
        raise InputError(
            f"These are the forecasts of {len(forecast)} places. Draw one, as "
            f"forecasts[{next(iter(forecast))!r}], or their sum, as forecasts.total."
        )


def fan_chart(
    forecast: Forecast, *, threshold: float | None = None, ax: Axes | None = None
) -> Axes:
    """Recent counts, and the forecast's median with its 50% and 90% intervals.

    Args:
        threshold: A number of cases to mark with a line.
    """
    _check_one(forecast)
    ax, series, dates = style.axes(ax), forecast.series, forecast.dates
    shown = -max(_SHOWN_HISTORY[series.frequency], 2 * len(dates))
    recent = series.starts[shown:], series.cases[shown:]
    ax.plot(*recent, ".-", color=style.INK, markersize=4, linewidth=0.6, label="Reported")

    # The fan opens from the last count, so that it has a width even one period ahead.
    dates = np.append(forecast.origin, dates)
    low, lower, median, upper, high = (
        np.append(series.cases[-1], row) for row in forecast.quantile([0.05, 0.25, 0.5, 0.75, 0.95])
    )
    ax.plot(dates, median, color=style.BLUE, label="Forecast median")
    ax.fill_between(dates, lower, upper, color=style.BLUE, alpha=0.35, lw=0, label="50% interval")
    ax.fill_between(dates, low, high, color=style.BLUE, alpha=0.15, lw=0, label="90% interval")
    if threshold is not None:
        ax.axhline(threshold, color=style.VERMILION, linestyle="--", lw=1, label="Threshold")
    ax.set_ylim(bottom=0)
    ax.set_ylabel(f"Reported cases a {style.PERIOD[series.frequency]}")
    style.date_axis(ax)
    style.legend_above(ax, 4 if threshold is None else 3)
    return ax


def drifting_r0(forecast: Forecast, *, ax: Axes | None = None) -> Axes:
    """r0 through the history and on through the horizon, with its 90% interval."""
    _check_one(forecast)
    table, seen = forecast.r0, len(forecast.series)
    if table["median"].isna().all():
        raise InputError(f"{type(forecast.model).__name__} has no r0 to draw. See dj.r0(model).")
    ax = style.axes(ax)
    parts = ("Estimated", style.BLUE, table[:seen]), ("Forecast", style.ORANGE, table[seen - 1 :])
    for label, colour, part in parts:
        ax.plot(part["date"], part["median"], color=colour, linewidth=1.1, label=label)
    for label, colour, part in parts:
        name = "90% interval" if label == "Estimated" else None
        band = part["date"], part["low"], part["high"]
        ax.fill_between(*band, color=colour, alpha=0.25, lw=0, label=name)
    ax.axhline(1, color=style.GREY, linestyle="--", linewidth=1, label="r0 = 1")
    ax.set_ylabel(
        "r0 of all strata together" if forecast._shares_r0 else "Basic reproduction number, r0"
    )
    style.date_axis(ax)
    style.legend_above(ax)
    return ax


def backtest_scores(backtest: Backtest, *, score: str = "wis", ax: Axes | None = None) -> Axes:
    """A mean score against the horizon, with a line for each method.

    Args:
        score: A score or a coverage among the columns of `Backtest.table`, such as "wis" or
            "coverage_90".
    """
    if score not in _SCORE_LABELS:
        raise unknown_name("score", score, _SCORE_LABELS)
    ax, table = style.axes(ax), backtest.table(together=True)
    for (name, label), colour, marker in zip(
        LABELS.items(), style.COLOURS, "osD^v<>", strict=False
    ):
        if len(rows := table[table["model_id"] == name]):
            width, layer = (2.4, 3) if name == OURS else (1.2, 2)
            points = rows["horizon"], rows[score]
            ax.plot(*points, color=colour, marker=marker, ms=5, lw=width, label=label, zorder=layer)
    if score.startswith("coverage"):
        ax.axhline(int(score[-2:]) / 100, color=style.GREY, linestyle="--", linewidth=1)
        ax.set_ylim(0, 1.03)
    else:
        ax.set_ylim(bottom=0)
    horizons = np.unique(table["horizon"])
    ax.set_xticks(horizons[:: 1 + len(horizons) // 13])
    ax.set_xlabel(f"{style.PERIOD[backtest.series.frequency].capitalize()}s ahead")
    ax.set_ylabel(_SCORE_LABELS[score])
    style.legend_above(ax, 3)
    return ax
