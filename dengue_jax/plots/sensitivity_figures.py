"""Figures of local sensitivities, PRCC, Sobol indices and level sets."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dengue_jax.errors import InputError, unknown_name
from dengue_jax.plots.style import (
    BLUE,
    COLOURS,
    INK,
    ORANGE,
    VERMILION,
    axes,
    legend_above,
    literal,
)

MOST_BARS = 60
_MEASURES = {
    "elasticity": "Elasticity of {} (% for 1%)",
    "prcc": "PRCC with {}",
    "total": "Total Sobol index of {}",
    "first": "First-order Sobol index of {}",
    "derivative": "Derivative of {}",
}


def sensitivity_bars(
    result: xr.Dataset,
    output: str | None = None,
    *,
    time: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each parameter's sensitivity as a bar, the largest on top. Whiskers are 95% intervals.

    Args:
        result: What `dj.local_sensitivity`, `dj.prcc` or `dj.sobol_indices` returns.
        output: By default, the result's first.
        time: By default, the result's last.
    """
    table, measure, label = _select(result, output, None)
    if "time" in table.dims:
        table = table.isel(time=-1) if time is None else table.sel(time=time, method="nearest")
        label += f", {table.time.units} {float(table.time):g}"
    count, table = table.sizes["parameter"], table.sortby(abs(table[measure]).fillna(0))
    table = table.isel(parameter=slice(-MOST_BARS, None))
    ax, rows = axes(ax), np.arange(table.sizes["parameter"])

    def bars(
        name: str, shift: float, height: float, color: str | list[str], label: str = ""
    ) -> None:
        values, whiskers = table[name].values, None
        if f"{name}_low" in table:
            whiskers = [values - table[f"{name}_low"].values, table[f"{name}_high"].values - values]
        places, thin = rows + shift, {"lw": 0.8}
        ax.barh(places, values, height, xerr=whiskers, error_kw=thin, color=color, label=label)

    if measure == "total":
        bars("total", 0.2, 0.4, color=BLUE, label="With its interactions")
        bars("first", -0.2, 0.4, color=ORANGE, label="Alone")
        label = label.replace("Total ", "")
        legend_above(ax)
    else:
        bars(measure, 0.0, 0.7, color=[VERMILION if x > 0 else BLUE for x in table[measure].values])
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.set_yticks(rows, [literal(name) for name in table.parameter.values])
    shown = f" (the {MOST_BARS} largest of {count:,})" if count > MOST_BARS else ""
    ax.set(xlabel=label, ylabel=f"Parameter{shown}")
    return ax


def sensitivity_curves(
    result: xr.Dataset,
    output: str | None = None,
    *,
    parameters: Sequence[str] | None = None,
    measure: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Sensitivity through time, with a line for each parameter.

    Args:
        result: What `dj.local_sensitivity`, `dj.prcc` or `dj.sobol_indices` returns.
        output: By default, the result's first.
        parameters: By default, the seven that matter most.
        measure: Another of the result's arrays to draw: "derivative" or "first".
    """
    table, measure, label = _select(result, output, measure)
    if "time" not in table.dims:
        raise InputError("This result has no times. Use sensitivity_bars, or compute it with `ts`.")
    names = table.parameter.values.tolist()
    if parameters is None:
        weight = abs(table[measure]).fillna(0).mean("time").values
        parameters = [names[i] for i in np.argsort(-weight, kind="stable")[: len(COLOURS)]]
    ax = axes(ax)
    for name in parameters:
        if name not in names:
            raise unknown_name("parameter", name, names)
        row = table.sel(parameter=name)
        (line,) = ax.plot(row.time, row[measure], label=literal(name))
        if f"{measure}_low" in row:
            band = row[f"{measure}_low"], row[f"{measure}_high"]
            ax.fill_between(row.time, *band, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.axhline(0, color=INK, linewidth=0.6)
    ax.set(xlabel=f"Time ({table.time.units}s)", ylabel=label)
    legend_above(ax)
    return ax


def level_contours(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """A result of `dj.level_set`: the output in colour, and a line where it meets the target."""
    ax, values = axes(ax), result["value"]
    x, y = (result[name] for name in values.dims)
    heights = np.ma.masked_invalid(values.values.T)
    # A threshold can soar in one corner, which would leave a single colour for the rest.
    low, high = np.quantile(heights.compressed(), [0, 0.95])
    levels = ax.xaxis.get_major_locator().tick_values(low, high if high > low else low + 1)
    filled = ax.contourf(x, y, heights, levels, cmap="cividis", extend="max")
    name, target = literal(result.attrs["output"]), result.attrs["target"]
    ax.figure.colorbar(filled, ax=ax, label=name)
    if heights.min() < target < heights.max():
        ax.contour(x, y, heights, [target], colors="white", linewidths=4)
        ax.contour(x, y, heights, [target], colors=VERMILION, linewidths=2)
        ax.plot([], [], color=VERMILION, linewidth=2, label=f"{name} = {target:g}")
        legend_above(ax)
    ax.set(xlabel=_axis_label(x), ylabel=_axis_label(y))
    return ax


def _axis_label(axis: xr.DataArray) -> str:
    meaning, unit = axis.attrs.get("long_name"), axis.attrs.get("units")
    return literal(f"{axis.name}{f', {meaning}' if meaning else ''}{f' ({unit})' if unit else ''}")


def _select(
    result: xr.Dataset, output: str | None, measure: str | None
) -> tuple[xr.Dataset, str, str]:
    held = [name for name in _MEASURES if isinstance(result, xr.Dataset) and name in result]
    if not held:
        raise InputError("Give a result of local_sensitivity, prcc or sobol_indices.")
    outputs = result.output.values.tolist()
    output, measure = output or outputs[0], measure or held[0]
    for kind, name, choices in (("output", output, outputs), ("measure", measure, held)):
        if name not in choices:
            raise unknown_name(kind, name, choices)
    return result.sel(output=output), measure, _MEASURES[measure].format(literal(output))
