"""Figures of spectra, and of what a posterior has learnt."""

import functools
from itertools import product

import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from dengue_jax.data import Spectrum
from dengue_jax.data.arrays import Dates
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.inference.results import Posterior, draws_by_name
from dengue_jax.inference.transmission import calendar_of_curves, transmission_bands
from dengue_jax.model.cells import strata_of
from dengue_jax.plots import style
from dengue_jax.plots.grids import Block, draw_blocks
from dengue_jax.statespace.unknowns import of_the_model
from dengue_jax.storage.results import BAND

_CURVES = ("transmission", "r0", "effective_r")


def periodogram(spectrum: Spectrum, *, ax: Axes | None = None) -> Axes:
    """The share of variance at each period of a `dj.spectrum`, with the three strongest peaks."""
    ax = style.axes(ax)
    ax.semilogx(1 / spectrum.frequencies, 100 * spectrum.power, color=style.GREY, linewidth=1.2)
    peaks = zip(*spectrum.summary().values(), style.COLOURS, "osD", strict=False)
    for weeks, share, colour, marker in peaks:
        ax.plot(weeks, 100 * share, marker, color=colour, label=f"{weeks:.1f} weeks")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set(xlabel="Period (weeks)", ylabel="Share of variance (%)")
    ax.set_ylim(bottom=0)
    style.legend_above(ax)
    return ax


def transmission_curve(
    posterior: Posterior, *, r0: bool = False, stratum: str | None = None, ax: Axes | None = None
) -> Axes:
    """The transmission parameter through time, with its 90% credible band.

    A parameter by stratum has a panel for each, in a new figure whose first axes are returned.

    Args:
        r0: Whether to draw the basic reproduction number in its place, of all strata together.
        stratum: The only one to draw, as "north" or "north,child".
    """
    block = transmission_panels(posterior, r0)
    if not block:
        title, wanted = type(posterior.model).__name__, "r0" if r0 else "transmission"
        raise InputError(f"{title} has no {wanted} to draw. See docs/your-model.md.")
    if stratum is not None:
        if "" in block:
            raise InputError("This curve is of all strata together. Leave out `stratum`.")
        if stratum not in block:
            raise unknown_name("stratum", stratum, block)
        block = {stratum: block[stratum]}
    return draw_blocks([block], ax, "stratum=")


def transmission_panels(posterior: Posterior, r0: bool = False) -> Block:
    """By the labels of each stratum. There are none if the model has no such curve."""
    model, curves = posterior.model, transmission_over_time(posterior)
    if (band := curves.get("r0" if r0 else "transmission")) is None:
        return {}
    label = None
    if not r0:
        unit = model.parameter_info()[model.transmission or ""].unit
        label = style.literal(f"{model.transmission}{f' ({unit})' if unit else ''}")
    dates = curves["period"].values
    if "stratum" not in band.dims:
        return {"": functools.partial(_through_time, dates, band.values, label)}
    return {
        str(name): functools.partial(_through_time, dates, band.sel(stratum=name).values, label)
        for name in band["stratum"].values
    }


@functools.lru_cache(maxsize=1)
def transmission_over_time(posterior: Posterior) -> xr.Dataset:
    """Whichever the model has of `transmission`, `r0` and `effective_r`, laid out as in
    `Posterior.smoothed` even if the cycles are fixed."""
    if posterior.drifts:
        smoothed = posterior.smoothed
        return smoothed[[name for name in _CURVES if np.isfinite(smoothed[name]).any()]]
    model = posterior.model
    curves = xr.Dataset(coords={"band": list(BAND), "period": calendar_of_curves(posterior).starts})
    for name, band in transmission_bands(posterior).items():
        if band.ndim == 2:
            curves[name] = ("band", "period"), band
            continue
        axes = model.parameter_info()[model.transmission or ""].axes
        curves["stratum"] = list(map(",".join, product(*(strata_of(model)[x] for x in axes))))
        curves[name] = ("band", "period", "stratum"), band.reshape(*band.shape[:2], -1)
    return curves


def _through_time(
    dates: Dates, band: Float[np.ndarray, "band period"], label: str | None, ax: Axes
) -> None:
    """With no `label`, the band is of r0."""
    low, median, high = band
    ax.plot(dates, median, color=style.BLUE, linewidth=1.1, label="Posterior median")
    ax.fill_between(dates, low, high, color=style.BLUE, alpha=0.3, lw=0, label="90% credible")
    if label is None:
        ax.axhline(1, color=style.GREY, linestyle="--", linewidth=1, label="r0 = 1")
    else:  # The scale goes in the tick labels, since the legend takes the place of an offset.
        ax.yaxis.set_major_formatter("{x:.4g}")
    ax.set_ylabel(label or "Basic reproduction number, r0")
    style.date_axis(ax)
    style.legend_above(ax)


def covariate_effects(posterior: Posterior, *, ax: Axes | None = None) -> Axes:
    """How much each covariate changes transmission, with its 90% credible interval.

    The change is for one standard deviation above the covariate's usual value at that time of year.
    """
    effects = posterior.summary().get("covariates")
    if not effects:
        raise InputError(
            'This posterior has no covariates. Calibrate with them, as covariates={"rain": 4}.'
        )
    ax, rows = style.axes(ax), np.arange(len(effects))
    low, median, high = (100 * np.expm1([x[key] for x in effects.values()]) for key in BAND)
    ax.plot(median, rows, "o", color=style.BLUE, label="Posterior median", zorder=3)
    ax.hlines(rows, low, high, color=style.BLUE, alpha=0.3, linewidth=8, label="90% credible")
    ax.axvline(0, color=style.GREY, linestyle="--", linewidth=1, label="No effect")
    ax.set_yticks(rows, [style.literal(f"{name}, lag {x['lag']}") for name, x in effects.items()])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.grid(False, axis="y")
    ax.set_xlabel("Change in transmission (%)\nfor one standard deviation above usual")
    style.legend_above(ax)
    return ax


def _draws(posterior: Posterior, name: str, prior: bool = False) -> Float[np.ndarray, "chain draw"]:
    draws = draws_by_name(posterior.prior_samples if prior else posterior.samples)
    if name not in draws:
        raise unknown_name("fitted number", name, draws)
    return draws[name]


def _label(posterior: Posterior, name: str) -> str:
    unit = style.unit_of(posterior.model, name) if of_the_model(name) else ""
    return style.literal(f"{name}\n({unit})" if unit else name)


def prior_and_posterior(posterior: Posterior, name: str, *, ax: Axes | None = None) -> Axes:
    """Histograms of an estimated number's prior and posterior, each scaled to its own peak.

    Args:
        name: One of the names in `posterior.summary()["estimates"]`.
    """
    before, after = (_draws(posterior, name, prior).ravel() for prior in (True, False))
    ax, logarithmic = style.axes(ax), min(before.min(), after.min()) > 0
    for draws, colour, label in ((before, style.ORANGE, "Prior"), (after, style.BLUE, "Posterior")):
        low, high = np.quantile(draws, [0.002, 0.998])
        heights, edges = np.histogram(
            draws, (np.geomspace if logarithmic else np.linspace)(low, high, 26)
        )
        ax.stairs(heights / heights.max(), edges, fill=True, color=colour, alpha=0.4, label=label)
        ax.stairs(heights / heights.max(), edges, color=colour, linewidth=1.2)
    if logarithmic:
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(NullFormatter())
        low, high = ax.get_xlim()
        if high > 100 * low:
            ax.xaxis.set_major_locator(LogLocator(numticks=5))
        else:  # Powers of ten alone could leave a single tick, and a small panel has room for few.
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            if high < 10 * low:
                ticks = [x for x in MaxNLocator(3).tick_values(low, high) if low <= x <= high]
                ax.set_xticks([ticks[0], ticks[-1]])
            ax.xaxis.set_major_formatter("{x:g}")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(3))
        ax.xaxis.set_major_formatter("{x:.2g}")
    ax.set(xlabel=_label(posterior, name), ylabel="Relative density", yticks=[])
    style.legend_above(ax)
    return ax


def trace(posterior: Posterior, name: str, *, ax: Axes | None = None) -> Axes:
    """An estimated number's draws in order, with a line for each chain.

    Args:
        name: One of the names in `posterior.summary()["estimates"]`.
    """
    ax = style.axes(ax)
    for chain, draws in enumerate(_draws(posterior, name), 1):
        ax.plot(draws, linewidth=0.5, alpha=0.8, label=f"Chain {chain}")
    ax.yaxis.set_major_formatter("{x:.5g}")
    ax.set(xlabel="Draw", ylabel=_label(posterior, name))
    style.legend_above(ax)
    return ax
