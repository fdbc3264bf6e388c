"""Bifurcation diagrams, eigenvalues, phase portraits and basins."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgba

from dengue_jax.analysis.bifurcations import steady_states
from dengue_jax.analysis.bifurcations.diagram import Diagram
from dengue_jax.analysis.bifurcations.direction import info_of
from dengue_jax.analysis.bifurcations.phase import (
    IMPOSSIBLE,
    UNSETTLED,
    Basins,
    default_plane,
    orbits,
)
from dengue_jax.analysis.bifurcations.steady_states import Equilibrium
from dengue_jax.analysis.flows import constant_model
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.model.cells import from_cells, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.structure import structure
from dengue_jax.model.types import StateInput, ValueInput
from dengue_jax.plots.style import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    VERMILION,
    axes,
    legend_above,
    literal,
    unit_of,
)

_LINES = {True: ("stable", "-", BLUE, 2.0), False: ("unstable", "--", VERMILION, 1.6)}
_POINTS = {"transcritical": ("transcritical", "s"), "fold": ("fold", "o"), "hopf": ("Hopf", "^")}


def bifurcation_diagram(
    diagram: Diagram,
    compartment: str | None = None,
    *,
    against: str = "parameter",
    log: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The branches of `dj.bifurcate`, solid where stable, with their bifurcation points.

    Args:
        compartment: What to show. By default, all infected people.
        against: "parameter" or "r0".
        log: Whether the vertical scale is logarithmic, down to a linear stretch that holds 0. By
            default it is, if an endemic branch would otherwise be lost against the axis.
    """
    if against not in ("parameter", "r0"):
        raise unknown_name("value of `against`:", against, ("parameter", "r0"))
    model, by_r0 = diagram.model, against == "r0"
    ill = [name for name in model.infected if name not in model.mosquitoes]
    names = [compartment] if compartment else ill or [model.compartments[-1]]
    heights = [
        np.sum([branch[name].reshape(branch.values.size, -1).sum(1) for name in names], axis=0)
        for branch in diagram.branches
    ]
    groups = strata_of(model), structure(model).axes
    places = [branch.r0 if by_r0 else branch.values for branch in diagram.branches]
    if by_r0 and not np.ptp(np.nan_to_num(np.concatenate(places))) > 1e-9:
        raise InputError(f"r0 does not change with {diagram.vary}. Use against='parameter'.")

    ax = axes(ax)
    for branch, xs, ys in zip(diagram.branches, places, heights, strict=True):
        # A bifurcation point carries the stability of the stretch before it in the search, which
        # may run either way, so each stretch takes that of its end that is no such point.
        special = np.isin(branch.values, [point.value for point in diagram.points])
        stretches = np.where(special[:-1], branch.stable[1:], branch.stable[:-1])
        first = 0
        for stable, run in itertools.groupby(stretches.tolist()):
            last = first + len(list(run))
            label, line, colour, width = _LINES[stable]
            stretch = xs[first : last + 1], ys[first : last + 1]
            ax.plot(*stretch, line, color=colour, lw=width, label=label, zorder=2 + stable)
            first = last
    for point in diagram.points:
        label, marker = _POINTS[point.kind]
        height = sum(np.sum(from_cells(*groups, point.state, name)) for name in names)
        where = point.r0 if by_r0 else point.value, height
        ax.plot(*where, marker, color=INK, markersize=6, label=label, zorder=5)

    finite = np.concatenate(places)[np.isfinite(np.concatenate(places))]
    if finite.min() > 0 and finite.max() > 100 * finite.min():
        ax.set_xscale("log")
    _scale_heights(ax, diagram, heights, log)
    info = info_of(model, diagram.vary)
    described = f"{diagram.vary}: {info.meaning}" if info.meaning else diagram.vary
    ax.set_xlabel("r0" if by_r0 else literal(described + (f" ({info.unit})" if info.unit else "")))
    ax.set_ylabel(_label(model, names, " at equilibrium"))
    _legend(ax, 5)
    return ax


def _scale_heights(
    ax: Axes, diagram: Diagram, heights: list[Float[np.ndarray, " _point"]], log: bool | None
) -> None:
    """Judge by the typical height of each stable or unstable stretch, not by its tail to 0."""
    typical = []
    for branch, ys in zip(diagram.branches, heights, strict=True):
        widths = np.abs(np.gradient(branch.values)) + 1e-300
        for part in (branch.stable & (ys > 0), ~branch.stable & (ys > 0)):
            if part.any():
                typical.append(np.exp(np.average(np.log(ys[part]), weights=widths[part])))
    top = np.nanmax(np.concatenate(heights))
    if typical and (min(typical) < top / 200 if log is None else log):
        linear = 10 ** np.floor(np.log10(min(typical)) - 1)
        ax.set_yscale("symlog", linthresh=linear)
        ax.set_ylim(-0.2 * linear, 2 * top)


def eigenvalue_map(
    equilibria: Sequence[Equilibrium], *, time_unit: str = "unit of time", ax: Axes | None = None
) -> Axes:
    """The eigenvalues of equilibria. One to the right of the line makes its equilibrium unstable.

    Args:
        equilibria: What `dj.equilibria` returns.
        time_unit: The model's, for the labels of the axes.
    """
    ax = axes(ax)
    for index, (each, name) in enumerate(zip(equilibria, _names(equilibria), strict=True)):
        values, marker = each.eigenvalues, "osD^v"[index % 5]
        size = max(11 - 2.5 * index, 4)
        ax.plot(values.real, values.imag, marker, markersize=size, fillstyle="none", label=name)
    sizes = np.abs(np.concatenate([each.eigenvalues.real for each in equilibria]))
    sizes = sizes[sizes > 1e-12 * sizes.max(initial=0)]
    if sizes.size and sizes.max() > 100 * sizes.min():
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())))
        ax.xaxis.get_major_locator().set_params(numticks=4)  # type: ignore[call-arg]
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.set(
        xlabel=f"Eigenvalue, real part (1/{time_unit})", ylabel=f"Imaginary part (1/{time_unit})"
    )
    _legend(ax, 2)
    return ax


def phase_portrait(
    model: Model | str,
    x: str | None = None,
    y: str | None = None,
    *,
    starts: Sequence[StateInput] | Mapping[str, ValueInput] | None = None,
    until: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Runs in the plane of two compartments, with the equilibria: filled if stable.

    Args:
        x: The compartment on the horizontal axis. By default, one is chosen.
        y: The same, for the vertical axis.
        starts: A `y0` for each run. By default, the model's own start and some between its
            equilibria.
        until: The length of each run. By default, until it settles or has made 25 turns.
    """
    model = constant_model(model, "A phase portrait")
    found = steady_states.equilibria(model)
    if not (plane := default_plane(model)):
        raise InputError("A phase portrait needs two compartments. Plot dj.simulate's run instead.")
    x, y = x or plane[0], y or plane[1]
    centres = [(np.sum(each[x]), np.sum(each[y])) for each in found]
    paths = [np.array([run.total(x), run.total(y)]) for run in orbits(model, found, starts, until)]

    ax = axes(ax)
    for path in paths:
        ax.plot(*path, color=BLUE, linewidth=0.8, alpha=0.75)
        ax.plot(*path[:, 0], ".", color=GREY, markersize=8, label="start", zorder=4)
    _mark(ax, found, centres)
    top = max((path[1].max() for path in paths), default=0.0)
    lowest = min((height for _, height in centres if height > 0), default=np.inf)
    if lowest < top / 200:
        linear = 10 ** np.floor(np.log10(lowest) - 2)
        ax.set_yscale("symlog", linthresh=linear)
        ax.set_ylim(-0.3 * linear, 2 * top)
    ax.set(xlabel=_label(model, [x]), ylabel=_label(model, [y]))
    _legend(ax, 3)
    for path in paths:
        _arrow(ax, path)
    return ax


def _arrow(ax: Axes, path: Float[np.ndarray, "2 time"]) -> None:
    """One arrowhead, a little way along the path as it appears on the page."""
    ax.autoscale_view()
    on_page = (ax.transScale + ax.transLimits).transform(path.T)
    travelled = np.cumsum(np.hypot(*np.diff(on_page, axis=0).T))
    if travelled[-1] > 0.05:
        i = np.searchsorted(travelled, min(travelled[-1] / 2, 0.25))
        style = {"arrowstyle": "-|>", "color": BLUE, "shrinkA": 0, "shrinkB": 0, "linewidth": 0}
        ax.annotate("", tuple(path[:, i + 1]), tuple(path[:, i]), arrowprops=style)


def basin_map(basins: Basins, *, ax: Axes | None = None) -> Axes:
    """The starts of `dj.basins`, coloured by where they end. Impossible starts are blank."""
    ax, ((x, xs), (y, ys)) = axes(ax), basins.grid.items()
    names = {UNSETTLED: "not settled"} | {
        index: f"ends {name}" for index, name in enumerate(_names(basins.equilibria, brief=True))
    }
    reached = np.setdiff1d(basins.outcome, [IMPOSSIBLE, UNSETTLED])
    colours = {UNSETTLED: GREY} | dict(zip(reached, itertools.cycle(COLOURS), strict=False))
    shades = [to_rgba(colours.get(index, GREY), 0.45) for index in names]
    for values, set_scale in ((xs, ax.set_xscale), (ys, ax.set_yscale)):
        if values[0] > 0 and np.median(values) < 0.15 * values[-1]:
            set_scale("log")
    outcome = np.ma.masked_equal(basins.outcome.T, IMPOSSIBLE)
    palette = ListedColormap(shades)
    edges = [
        _edges(v, scale == "log") for v, scale in ((xs, ax.get_xscale()), (ys, ax.get_yscale()))
    ]
    ax.pcolormesh(*edges, outcome, cmap=palette, vmin=-1.5, vmax=len(shades) - 1.5)
    for index in np.unique(outcome.compressed()):
        ax.fill([], [], color=shades[index + 1], label=names[index])
    inside = [e for e in basins.equilibria if xs[0] <= e[x] <= xs[-1] and ys[0] <= e[y] <= ys[-1]]
    _mark(ax, inside, [(each[x], each[y]) for each in inside])
    ax.grid(False)
    ax.set_xlabel(_label(basins.model, [x], " at the start"))
    ax.set_ylabel(_label(basins.model, [y], " at the start"))
    _legend(ax, 3)
    return ax


def _edges(values: Float[np.ndarray, " cell"], log: bool) -> Float[np.ndarray, " cell+1"]:
    middles = np.sqrt(values[:-1] * values[1:]) if log else (values[:-1] + values[1:]) / 2
    return np.r_[values[0], middles, values[-1]]


def _mark(ax: Axes, found: Sequence[Equilibrium], centres: Sequence[tuple[float, float]]) -> None:
    for each, centre in zip(found, centres, strict=True):
        face, word = (INK, "stable") if each.stable else ("white", "unstable")
        label, layer = f"{word} equilibrium", 5 + each.stable
        ax.plot(*centre, "o", color=INK, mfc=face, clip_on=False, label=label, zorder=layer)


def _names(found: Sequence[Equilibrium], brief: bool = False) -> list[str]:
    """Each one's kind, numbered where there are several of it."""
    kinds = [each.kind for each in found]
    names = [
        f"{kind} {kinds[: index + 1].count(kind)}" if kinds.count(kind) > 1 else kind
        for index, kind in enumerate(kinds)
    ]
    return names if brief else [f"{n}: {e.behaviour}" for n, e in zip(names, found, strict=True)]


def _label(model: Model, names: Sequence[str], when: str = "") -> str:
    unit = unit_of(model, names[0])
    return literal(" + ".join(names) + when + (f" ({unit})" if unit else ""))


def _legend(ax: Axes, columns: int) -> None:
    """With each label once, and with no power of ten above the axis to collide with."""
    if ax.get_yscale() == "linear":
        ax.yaxis.set_major_formatter("{x:,.10g}")
    seen = set()
    for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
        if label in seen:
            handle.set_label("_repeat")
        seen.add(label)
    legend_above(ax, columns)
