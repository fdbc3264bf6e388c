"""The data beside a fit or posterior, and the residuals, for one series or for streams."""

import functools
import math

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import special

from dengue_jax.errors import InputError, unknown_name
from dengue_jax.inference.diagnostics import autocorrelation
from dengue_jax.inference.results import Fit, Posterior
from dengue_jax.plots import style
from dengue_jax.plots.grids import Block, draw_blocks

_BANDS = (("25", "75", "50% predictive", 0.35), ("05", "95", "90% predictive", 0.15))
_CHOOSING = "stream= and group="


def fitted_curve(
    result: Fit | Posterior,
    *,
    stream: str | None = None,
    group: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The counts and the model's curve, with a posterior's 50% and 90% predictive bands.

    Where transmission drifts, the curve and bands are one period ahead. Streams have a panel for
    each group, or for each date if they have more groups than dates, as a survey does. Several
    panels make a new figure, whose first axes are returned.

    Args:
        stream: The only stream to draw.
        group: The only group to draw, such as a district.
    """
    streams = rows_by_stream(result, stream, group)
    return draw_blocks([fitted_panels(result, *item) for item in streams.items()], ax, _CHOOSING)


def residuals(
    result: Fit | Posterior,
    *,
    stream: str | None = None,
    group: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each count's distance from the curve, in standard deviations of the assumed noise.

    Where transmission drifts, it is from the prediction one period ahead. Each stream has a panel,
    with all its groups together.

    Args:
        stream: The only stream to draw.
        group: The only group to draw, such as a district.
    """
    streams = rows_by_stream(result, stream, group)
    block = {name: functools.partial(_residuals, rows) for name, rows in streams.items()}
    return draw_blocks([block], ax, "stream=")


def residual_correlation(
    result: Fit | Posterior,
    *,
    stream: str | None = None,
    group: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The residuals' autocorrelation, beside what chance alone would give.

    Each stream that is a daily, weekly or monthly series has a panel, which pools its groups.

    Args:
        stream: The only stream to draw.
        group: The only group to draw, such as a district.
    """
    streams = rows_by_stream(result, stream, group)
    block = {n: functools.partial(_correlation, x) for n, x in streams.items() if frequency_of(x)}
    if not block:
        raise InputError(
            f"An autocorrelation needs a daily, weekly or monthly series, unlike "
            f"{', '.join(streams)}. Draw dj.plots.residuals in its place."
        )
    return draw_blocks([block], ax, "stream=")


def rows_by_stream(
    result: Fit | Posterior, stream: str | None = None, group: str | None = None
) -> dict[str, pd.DataFrame]:
    """The result's table, split by stream. One series is a stream with no name, of one group."""
    table = result.table()
    if "stream" not in table:
        if (stream, group) != (None, None):
            raise InputError("This result is of one series. Leave out `stream` and `group`.")
        table = table.assign(stream="", group="all", end=result.series.ends, tested=np.nan)
    for column, wanted in (("stream", stream), ("group", group)):
        if wanted is not None:
            if not (kept := table[column] == str(wanted)).any():
                raise unknown_name(column, wanted, table[column].unique())
            table = table[kept]
    return {str(name): rows for name, rows in table.groupby("stream", sort=False)}


def frequency_of(rows: pd.DataFrame) -> str | None:
    """That of a stream's rows if they are a series, and None for any other calendar."""
    if rows["tested"].notna().any() or rows["date"].nunique() < 3:
        return None
    days = (rows["end"] - rows["date"]).dt.days
    if (rows["date"].dt.day == 1).all() and days.between(28, 31).all():
        return "monthly"
    # Weeks that are counted from 1 January end each year with a short or long one.
    return {1: "daily", 7: "weekly"}.get(days.median()) if days.max() <= 9 else None


def fitted_panels(result: Fit | Posterior, name: str, rows: pd.DataFrame) -> Block:
    frequency, label = frequency_of(rows), "Posterior median"
    if isinstance(result, Fit):
        label = "Fit" if name else f"Fit, R² = {result.r_squared:.3f}"
    if "predicted" in rows:
        label = "One period ahead" if name else f"A {style.PERIOD[result.series.frequency]} ahead"
    along, apart = _arrangement(rows)
    plot = functools.partial(_curve, frequency) if frequency else functools.partial(_points, along)
    parts = rows.groupby(_labels(rows, apart), sort=False)
    return {
        name if (key, len(parts)) == ("all", 1) else f"{name}: {key}": functools.partial(
            plot, part, label
        )
        for key, part in parts
    }


def _arrangement(rows: pd.DataFrame) -> tuple[str, str]:
    """The column that runs along a panel, and the one that tells the panels apart."""
    by_date = frequency_of(rows) or rows["date"].nunique() >= rows["group"].nunique()
    return ("date", "group") if by_date else ("group", "date")


def _labels(rows: pd.DataFrame, column: str) -> pd.Series:
    if column == "group":
        return rows["group"]
    starts, ends = rows["date"], rows["end"]
    if rows["tested"].notna().any():
        return starts.dt.strftime("%Y-%m-%d")
    if (starts.dt.is_year_start & (ends == starts + pd.DateOffset(years=1))).all():
        return starts.dt.strftime("%Y")
    return starts.dt.strftime("from %Y-%m-%d")


def _curve(frequency: str, rows: pd.DataFrame, label: str, ax: Axes) -> None:
    dates, banded = rows["date"], "predictive_05" in rows
    ax.plot(dates, rows["cases"], ".", color=style.INK, markersize=3, label="Reported")
    curve, colour = rows.get("predicted", rows["fitted"]), style.BLUE if banded else style.VERMILION
    ax.plot(dates, curve, color=colour, linewidth=1 if "predicted" in rows else None, label=label)
    for low, high, name, alpha in _BANDS if banded else ():
        band = rows[f"predictive_{low}"], rows[f"predictive_{high}"]
        ax.fill_between(dates, *band, color=style.BLUE, alpha=alpha, lw=0, label=name)
    ax.set_ylim(bottom=0)
    ax.set_ylabel(f"Reported cases a {style.PERIOD[frequency]}")
    style.date_axis(ax)
    style.legend_above(ax)


def _points(along: str, rows: pd.DataFrame, label: str, ax: Axes) -> None:
    """Each number as a dot on the model's interval. A survey's are shares of those tested."""
    is_survey, banded = rows["tested"].notna().any(), "predictive_05" in rows
    scale, xs = 100 / rows["tested"] if is_survey else 1, _categories(_labels(rows, along), ax)
    ax.plot(xs, scale * rows["cases"], "o", color=style.INK, ms=4, label="Reported", zorder=3)
    if is_survey and not banded:  # A predictive band would hold the sampling error already.
        name = "Survey's 90% interval"
        ax.vlines(xs, *100 * _exact_interval(rows), color=style.INK, linewidth=1, label=name)
    half, colour = min(0.35, 0.06 * len(xs)), style.BLUE if banded else style.VERMILION
    centre = scale * rows.get("predicted", rows["fitted"])
    ax.hlines(centre, xs - half, xs + half, color=colour, label=label)
    for low, high, name, alpha in _BANDS if banded else ():
        bottom, top = (scale * rows[f"predictive_{level}"] for level in (low, high))
        ax.bar(xs, top - bottom, 2 * half, bottom, color=style.BLUE, alpha=alpha, lw=0, label=name)
    ax.use_sticky_edges = False
    ax.update_datalim([(0, 0)])
    ax.autoscale(axis="y")
    ax.set_ylim(bottom=0)
    ax.set_ylabel("Tested positive (%)" if is_survey else "Reported cases")
    style.legend_above(ax)


def _exact_interval(rows: pd.DataFrame) -> Float[np.ndarray, "end row"]:
    """The Clopper–Pearson 90% interval of each share that tested positive."""
    positive, negative = rows["cases"], rows["tested"] - rows["cases"]
    low = np.where(positive, special.betaincinv(positive, negative + 1, 0.05), 0)
    return np.array([low, np.where(negative, special.betaincinv(positive + 1, negative, 0.95), 1)])


def _categories(labels: pd.Series, ax: Axes) -> Int[np.ndarray, " row"]:
    """Each label's place along the horizontal axis, which is given as many ticks as fit."""
    xs, names = pd.factorize(labels)
    inches = ax.bbox.width / ax.figure.dpi
    crowded = len(names) * (names.str.len().max() + 2) > 14 * inches
    step = math.ceil(len(names) / (6 * inches)) if crowded else 1
    shown = [style.literal(name) for name in names[::step]]
    ax.set_xticks(range(0, len(names), step), shown)
    if crowded:
        ax.set_xticklabels(shown, rotation=40, ha="right", rotation_mode="anchor")
    ax.set_xlim(-0.6, len(names) - 0.4)
    ax.grid(False, axis="x")
    return xs


def _residuals(rows: pd.DataFrame, ax: Axes) -> None:
    ax.axhspan(-2, 2, color=style.GREY, alpha=0.15, lw=0, label="Within 2 deviations")
    if frequency_of(rows):
        xs, size = rows["date"].to_numpy(), 3 if len(rows) < 2000 else 1.5
    else:
        xs, size = _categories(_labels(rows, _arrangement(rows)[0]), ax), 7
    ax.plot(xs, rows["residual"], ".", color=style.INK, markersize=size, label="Residual")
    ax.set_ylabel("Residual (standard deviations)")
    if frequency_of(rows):
        style.date_axis(ax)
    style.legend_above(ax)


def _correlation(rows: pd.DataFrame, ax: Axes) -> None:
    lags = min(26, rows["date"].nunique() // 3)
    chance = 2 / np.sqrt(rows["cases"].count())
    ax.axhspan(-chance, chance, color=style.GREY, alpha=0.3, lw=0, label="If independent")
    # A gap after each group, so that no pair of residuals spans two.
    parts = [np.r_[x, np.full(lags, np.nan)] for _, x in rows.groupby("group")["residual"]]
    values = autocorrelation(np.concatenate(parts), lags)
    ax.bar(np.arange(1, lags + 1), values, width=0.6, color=style.BLUE, label="Residuals")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=f"Lag ({style.PERIOD[str(frequency_of(rows))]}s)", ylabel="Autocorrelation")
    style.legend_above(ax)
