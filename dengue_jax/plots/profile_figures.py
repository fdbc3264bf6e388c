"""The figure of a fit's profile likelihood."""

from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from dengue_jax.errors import InputError, unknown_name
from dengue_jax.inference.cycles.profiles import LIMIT_95, interval_text
from dengue_jax.inference.results import Fit
from dengue_jax.plots import style
from dengue_jax.statespace.unknowns import of_the_model


def profile_likelihood(fit: Fit, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """How much worse the best fit is when one fitted number is held at each value.

    Values under the dashed line make up the 95% interval.

    Args:
        name: The fitted number. By default, the first that has a profile.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"Profiles belong to a Fit, from dj.fit, not to a {type(fit).__name__}.")
    profiles = fit.summary().get("profiles", {})
    if name is None:
        name = next(iter(profiles), "any unknown")
    elif name not in fit.estimates:
        raise unknown_name("fitted number", name, fit.estimates)
    if name not in profiles:
        only = " Amplitudes have none." * (".cos[" in name or ".sin[" in name)
        raise InputError(f"This fit has no profile of {name}.{only or ' Fit with profile=True.'}")
    ax, profile = style.axes(ax), profiles[name]
    values = profile["values"]
    ax.plot(values, profile["deviance"], ".-", color=style.BLUE, label="Profile")
    ax.plot(profile["estimate"], 0, "o", color=style.VERMILION, label="Estimate")
    ax.axhline(LIMIT_95, color=style.GREY, linestyle="--", linewidth=1, label="95% limit")
    low = values[0] if profile["low"] is None else profile["low"]
    high = values[-1] if profile["high"] is None else profile["high"]
    ax.axvspan(low, high, color=style.BLUE, alpha=0.12, lw=0, label="95% interval")
    if values[-1] > 30 * values[0] > 0:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(numticks=5))
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        ax.xaxis.set_major_locator(MaxNLocator(3))
        ax.xaxis.set_major_formatter("{x:.6g}")
    ax.margins(x=0)
    unit = style.unit_of(fit.model, name) if of_the_model(name) else ""
    label = f"{name}{f' ({unit})' if unit else ''}\n{interval_text(profile)}"
    ax.set(xlabel=style.literal(label), ylabel="Rise in deviance")
    style.legend_above(ax)
    return ax
