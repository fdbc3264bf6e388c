"""Figures of scenarios and of optimised controls."""

import textwrap

import numpy as np
from jaxtyping import Float, Shaped
from matplotlib.axes import Axes

from dengue_jax.data import CaseSeries
from dengue_jax.data.calendars import DAY
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.interventions.comparison import INTERVAL, Comparison
from dengue_jax.interventions.optimal.plan import CONSTANT, NO_CONTROL, OPTIMISED, Plan
from dengue_jax.plots import style

_QUANTITIES = {
    "infected": "People infected",
    "hospital": "People in hospital",
    "infections": "Infections so far",
    "reports": "Expected reports",
}
_LINES = ("-", "--", "-.")
_MARKERS = "osD^vPX"
# Beyond this ratio of peaks, a linear axis would flatten the lower curves into one.
_WIDE_RANGE = 30
_MOST_BANDS = 3


def scenario_curves(
    comparison: Comparison, quantity: str = "infected", *, ax: Axes | None = None
) -> Axes:
    """One quantity through time, with a line for each scenario.

    With a posterior, the lines are medians, with 90% credible bands. If there are many scenarios,
    only the baseline has a band.

    Args:
        quantity: "infected", "hospital", "infections" or "reports". Reports are drawn for each
            period, beside the counts, from a little before the start.
    """
    runs = comparison.runs
    if quantity not in _QUANTITIES or quantity not in runs:
        raise unknown_name("quantity", quantity, [name for name in _QUANTITIES if name in runs])
    ax = style.axes(ax)
    times = _time_axis(ax, comparison, runs["time"].values)
    values, title = runs[quantity].values, _QUANTITIES[quantity]
    if quantity == "reports" and (series := comparison._series):
        values = _reports_a_period(ax, series, times, values)
        title += f" a {style.PERIOD[series.frequency]}"
    low, middle, high = np.quantile(values, (INTERVAL[0], 0.5, INTERVAL[1]), axis=1)
    uncertain, crowded = runs.sizes["draw"] > 1, runs.sizes["scenario"] > _MOST_BANDS
    for i, name in enumerate(comparison.table().index):
        if uncertain and not (crowded and i):
            ax.fill_between(times, low[i], high[i], color=_colour(i), alpha=0.14, linewidth=0)
        line = ":" if i == 0 else _LINES[(i - 1) // (len(style.COLOURS) - 1) % len(_LINES)]
        ax.plot(times, middle[i], line, color=_colour(i), label=_label(name), zorder=3 - (i > 0))
    if high.max() > _WIDE_RANGE * middle.max(axis=1).min() > 0:
        ax.set_yscale("log")
        ax.set_ylim(bottom=max(ax.get_ylim()[0], 1e-7 * high.max()))
    else:
        ax.set_ylim(bottom=0)
    bands = "baseline's 90% interval" if crowded else "90% intervals"
    ax.set_ylabel(title + f"\n(medians, {bands})" * uncertain)
    style.legend_above(ax, 3)
    return ax


def _reports_a_period(
    ax: Axes,
    series: CaseSeries,
    dates: Shaped[np.ndarray, " time"],
    so_far: Float[np.ndarray, "*run time"],
) -> Float[np.ndarray, "*run time"]:
    """Draws the counts too."""
    middles = series.starts + (series.ends - series.starts).astype("timedelta64[h]") / 2
    shown = (middles >= dates[0] - (dates[-1] - dates[0]) / 3) & (middles <= dates[-1])
    ax.plot(middles[shown], series.cases[shown], ".", color=style.GREY, ms=4, label="Reported")
    periods = (dates - dates[0]) / DAY / np.diff(series.edges("day")).mean()
    return np.gradient(so_far, periods, axis=-1)


def cost_effectiveness(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """Cost against infections averted. A line joins the options that are not dominated."""
    table = comparison.table()
    if table["cost"].count() < 2:
        raise InputError("No scenario has a cost to plot. Give `prices`, or each one's `cost`.")
    ax = style.axes(ax)
    frontier = table[table["cost"].notna() & ~table["dominated"]].sort_values("cost")
    ax.plot(frontier["infections_averted"], frontier["cost"], color=style.GREY, linewidth=1)
    for i, (name, row) in enumerate(table.iterrows()):
        if np.isnan(row["cost"]):
            continue
        if "infections_averted_low" in row:
            ends = row["infections_averted_low"], row["infections_averted_high"]
            ax.plot(ends, [row["cost"]] * 2, color=_colour(i))
        ax.plot(
            row["infections_averted"],
            row["cost"],
            _MARKERS[i % len(_MARKERS)],
            color=_colour(i),
            markersize=8,
            markerfacecolor="white" if row["dominated"] else _colour(i),
            label=_label(name + " (dominated)" * row["dominated"]),
        )
    uncertain, unit = "infections_averted_low" in table, comparison.summary()["cost_unit"]
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:,.12g}")
    ax.locator_params(axis="x", nbins=6)
    ax.set_xlabel("Infections averted" + " (mean and 90% interval)" * uncertain)
    ax.set_ylabel(style.literal(f"Cost ({unit})" if unit else "Cost"))
    style.legend_above(ax, 3)
    return ax


def control_schedule(plan: Plan, control: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A plan's schedule for one control, beside no control and the best constant level.

    Args:
        control: The name of the control. By default, the first.
    """
    name = plan.controls.index[0] if control is None else control
    if name not in plan.controls.index:
        raise unknown_name("control", name, plan.controls.index)
    ax, row = style.axes(ax), plan.controls.loc[name]
    edges = np.append(plan.schedule.index, plan.comparison.summary()["until"])
    times = _time_axis(ax, plan.comparison, edges)
    levels = np.asarray(plan.scenario[name][row["way"]].values[:-1])
    span = times[[0, -1]]
    ax.plot(span, [row["neutral"]] * 2, ":", color=_colour(0), label=NO_CONTROL, zorder=3)
    ax.plot(span, [row["constant"]] * 2, color=_colour(1), label=CONSTANT)
    ax.step(times, np.append(levels, levels[-1]), where="post", color=_colour(2), label=OPTIMISED)
    # The axis spans the bounds, so that a control which is hardly used looks it.
    ax.update_datalim([(0, row["low"]), (0, row["high"])], updatex=False)
    ax.autoscale_view()
    unit = {"to": row["unit"], "scale": "× its own value", "add": f"added {row['unit']}".strip()}
    text = name + f": {row['meaning']}" * bool(row["meaning"])
    text = textwrap.fill(text, 22) + f"\n({unit[row['way']]})" * bool(unit[row["way"]])
    ax.set_ylabel(style.literal(text))
    style.legend_above(ax, 3)
    return ax


def _time_axis(
    ax: Axes, comparison: Comparison, times: Float[np.ndarray, " time"]
) -> Shaped[np.ndarray, " time"]:
    """Label the axis, and give the times as dates where there is a calendar."""
    runs = comparison.runs
    ax.margins(x=0)
    if "date" not in runs.coords:
        ax.set_xlabel(f"Time since the start ({comparison.summary()['time_unit']}s)")
        return times
    style.date_axis(ax)
    return runs["date"].sel(time=times, method="nearest").values


def _colour(position: int) -> str:
    """The baseline has the last colour, ink, to itself."""
    return style.INK if position == 0 else style.COLOURS[(position - 1) % (len(style.COLOURS) - 1)]


def _label(name: str) -> str:
    # Matplotlib leaves out of the legend a label that starts with an underscore.
    return " " * name.startswith("_") + style.literal(textwrap.fill(name, 26))
