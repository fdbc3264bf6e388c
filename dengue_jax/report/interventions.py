"""The folders that `compare` and `optimize` write."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from dengue_jax.interventions.comparison import INTERVAL, Comparison
from dengue_jax.interventions.optimal.plan import Plan
from dengue_jax.plots import style
from dengue_jax.plots.intervention_figures import (
    control_schedule,
    cost_effectiveness,
    scenario_curves,
)
from dengue_jax.storage.files import PathLike, staged, to_json, write_csv, write_text


def write_comparison(comparison: Comparison, folder: PathLike) -> None:
    series = _curves(comparison)
    priced = comparison.table()["cost"].count() > 1
    rows = len(series) + priced
    figure, axes = style.new_figure(rows, size=(8.0, 0.6 + 3.4 * rows))
    for ax in axes[1 : len(series)]:
        ax.sharex(axes[0])
    _draw_curves(comparison, axes)
    if priced:
        cost_effectiveness(comparison, ax=axes[-1])
    with staged(folder, "strata.csv") as scratch:
        _write_tables(comparison, scratch)
        write_text(scratch / "summary.json", to_json(comparison.summary()))
        style.save_figure(figure, scratch / "scenarios.png")


def write_plan(plan: Plan, folder: PathLike) -> None:
    series, controls = _curves(plan.comparison), list(plan.controls.index)
    rows = len(series) + len(controls)
    figure, axes = style.new_figure(rows, size=(7.5, 0.9 + 2.1 * rows), sharex=True)
    _draw_curves(plan.comparison, axes)
    for name, ax in zip(controls, axes[len(series) :], strict=True):
        control_schedule(plan, name, ax=ax).legend().remove()
    for ax in axes:
        ax.label_outer()
    if plan.hospital_cap is not None:
        cap = axes[1].axhline(plan.hospital_cap, color=style.GREY, linestyle="--", linewidth=1)
        axes[1].set_ylim(top=max(axes[1].get_ylim()[1], 1.05 * plan.hospital_cap))
        axes[1].legend([cap], ["cap"], loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    with staged(folder, "strata.csv") as scratch:
        _write_tables(plan.comparison, scratch)
        write_csv(scratch / "schedule.csv", plan.schedule.reset_index(allow_duplicates=True))
        # Even when empty, so that an earlier plan's is not left beside this one.
        fresh = plan.validation.table().reset_index() if plan.validation else pd.DataFrame()
        write_csv(scratch / "validation.csv", fresh)
        write_text(scratch / "summary.json", to_json(plan.summary()))
        style.save_figure(figure, scratch / "plan.png")


def _curves(comparison: Comparison) -> list[str]:
    return [name for name in ("infected", "hospital", "reports") if name in comparison.runs]


def _draw_curves(comparison: Comparison, axes: Sequence[Axes]) -> None:
    """The first names the scenarios for all."""
    for name, ax in zip(_curves(comparison), axes, strict=False):
        scenario_curves(comparison, name, ax=ax)
        if name == "reports":
            ax.legend(handles=ax.lines[:1], loc="upper left", frameon=False, fontsize=9)
        elif ax is not axes[0]:
            ax.legend().remove()


def _write_tables(comparison: Comparison, folder: Path) -> None:
    write_csv(folder / "scenarios.csv", comparison.table().reset_index())
    runs = comparison.runs[[name for name, x in comparison.runs.items() if "time" in x.dims]]
    write_csv(folder / "trajectories.csv", _over_draws(runs))
    if "infections_by_stratum" in comparison.runs:
        write_csv(folder / "strata.csv", _over_draws(comparison.runs[["infections_by_stratum"]]))


def _over_draws(runs: xr.Dataset) -> pd.DataFrame:
    """Medians, and intervals if there are several draws, with a row for each of the other axes."""
    axes = [axis for axis in next(iter(runs.values())).dims if axis != "draw"]
    table: pd.DataFrame = runs.median("draw").to_dataframe(axes)
    if runs.sizes["draw"] > 1:
        for name, values in runs.data_vars.items():
            ends = np.quantile(values, INTERVAL, axis=1).reshape(2, -1)
            table[f"{name}_low"], table[f"{name}_high"] = ends
    return table.reset_index()
