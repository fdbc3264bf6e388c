"""Figures of spectra, fits and posteriors."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from dengue_jax.data import Spectrum
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.inference.diagnostics import autocorrelation
from dengue_jax.inference.results import Fit, Posterior, draws_by_name
from dengue_jax.inference.transmission import transmission_bands
from dengue_jax.plots import style
from dengue_jax.statespace.unknowns import of_the_model


def fitted_curve(result: Fit | Posterior, *, ax: Axes | None = None) -> Axes:
    """The counts and the model's curve, with a posterior's 50% and 90% predictive bands.

    Where transmission drifts, the curve and bands are one period ahead.
    """
    period, table = style.PERIOD[result.series.frequency], result.table()
    ax = style.axes(ax)
    dates, banded = table["date"], isinstance(result, Posterior)
    ax.plot(dates, table["cases"], ".", color=style.INK, markersize=3, label="Reported")
    label = "Posterior median" if banded else f"Fit, R² = {result.summary()['r_squared']:.3f}"
    if "predicted" in table:
        label = f"A {period} ahead"
    curve, colour = (
        table.get("predicted", table["fitted"]),
        style.BLUE if banded else style.VERMILION,
    )
    ax.plot(dates, curve, color=colour, linewidth=1 if "predicted" in table else None, label=label)
    if banded:
        for low, high, share, alpha in (("25", "75", 50, 0.35), ("05", "95", 90, 0.15)):
            band = table[f"predictive_{low}"], table[f"predictive_{high}"]
            ax.fill_between(
                dates, *band, color=style.BLUE, alpha=alpha, lw=0, label=f"{share}% predictive"
            )
    ax.set_ylim(bottom=0)
    ax.set_ylabel(f"Reported cases a {period}")
    style.date_axis(ax)
    style.legend_above(ax)
    return ax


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


def transmission_curve(posterior: Posterior, *, r0: bool = False, ax: Axes | None = None) -> Axes:
    """The transmission parameter through time, with its 90% credible band.

    Args:
        r0: Whether to draw the basic reproduction number in its place.
    """
    model, bands = posterior.model, transmission_bands(posterior)
    wanted = "r0" if r0 else "transmission"
    if wanted not in bands:
        raise InputError(f"{type(model).__name__} has no {wanted} to draw. See docs/your-model.md.")
    ax, dates, (low, median, high) = style.axes(ax), posterior.series.starts, bands[wanted]
    ax.plot(dates, median, color=style.BLUE, linewidth=1.1, label="Posterior median")
    ax.fill_between(dates, low, high, color=style.BLUE, alpha=0.3, lw=0, label="90% credible")
    if r0:
        ax.axhline(1, color=style.GREY, linestyle="--", linewidth=1, label="r0 = 1")
        ax.set_ylabel("Basic reproduction number, r0")
    else:
        unit = model.parameter_info()[model.transmission or ""].unit
        # The scale goes in the tick labels, since the legend takes the place of an offset.
        ax.yaxis.set_major_formatter("{x:.4g}")
        ax.set_ylabel(style.literal(f"{model.transmission}{f' ({unit})' if unit else ''}"))
    style.date_axis(ax)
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


def residuals(result: Fit | Posterior, *, ax: Axes | None = None) -> Axes:
    """Each count's distance from the curve, in standard deviations of the assumed noise.

    Where transmission drifts, it is from the prediction one period ahead.
    """
    ax, table = style.axes(ax), result.table()
    ax.axhspan(-2, 2, color=style.GREY, alpha=0.15, lw=0, label="Within 2 deviations")
    ax.plot(table["date"], table["residual"], ".", color=style.INK, markersize=3, label="Residual")
    ax.set_ylabel("Residual (standard deviations)")
    style.date_axis(ax)
    style.legend_above(ax)
    return ax


def residual_correlation(result: Fit | Posterior, *, ax: Axes | None = None) -> Axes:
    """The residuals' autocorrelation, beside what chance alone would give."""
    ax, series = style.axes(ax), result.series
    lags = min(26, len(series) // 3)
    chance = 2 / np.sqrt(series.observed.sum())
    ax.axhspan(-chance, chance, color=style.GREY, alpha=0.3, lw=0, label="If independent")
    values = autocorrelation(result.table()["residual"].to_numpy(), lags)
    ax.bar(np.arange(1, lags + 1), values, width=0.6, color=style.BLUE, label="Residuals")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=f"Lag ({style.PERIOD[series.frequency]}s)", ylabel="Autocorrelation")
    style.legend_above(ax)
    return ax
