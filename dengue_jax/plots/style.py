"""One look for every figure, without touching matplotlib's global settings."""

from cycler import cycler
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dengue_jax.model.definition import Model
from dengue_jax.model.named_numbers import parameter_of
from dengue_jax.model.strata import split_name
from dengue_jax.storage.files import PathLike, atomic

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, INK, GREY = "#CC79A7", "#56B4E9", "#222222", "#8A8A8A"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, INK)
PERIOD = {"daily": "day", "weekly": "week", "monthly": "month"}


def new_figure(
    rows: int = 1,
    columns: int = 1,
    size: tuple[float, float] = (7.5, 4.2),
    sharex: bool = False,
    sharey: bool = False,
) -> tuple[Figure, list[Axes]]:
    """A figure outside pyplot, for writing to a file, and its styled axes as a flat list."""
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, sharex=sharex, sharey=sharey)
    return figure, [_styled(ax) for ax in grid.ravel()]


def axes(ax: Axes | None) -> Axes:
    """The caller's axes, or new ones that `plt.show()` and notebooks display."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return _styled(pyplot.subplots(figsize=(7.5, 4.2), layout="constrained")[1])


def _styled(ax: Axes) -> Axes:
    ax.set_prop_cycle(cycler(color=COLOURS))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#E8E8E8", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def date_axis(ax: Axes) -> None:
    inches = ax.bbox.width / ax.figure.dpi
    locator = dates.AutoDateLocator(minticks=2, maxticks=max(5, int(1.5 * inches)))
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set_xlabel("Date")


def legend_above(ax: Axes, columns: int = 4) -> None:
    """A legend where it cannot cover the data."""
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize=9)


def unit_of(model: Model, name: str) -> str:
    """Of a compartment, or of a number named as in `Model.parameters()`; "" if it has none."""
    if ".frequency" in name:
        return f"1/{model.time_unit}"
    if info := model.parameter_info().get(parameter_of(name)):
        return info.unit
    group = "mosquitoes" if split_name(name)[0] in model.mosquitoes else "people"
    return "" if not model.infected else f"share of {group}" if model.proportions else group


def literal(text: str) -> str:
    """A user's text, kept from being read as mathtext."""
    return text.replace("$", r"\$")


def save_figure(figure: Figure, path: PathLike) -> None:
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=130)
