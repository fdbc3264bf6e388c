"""What `dengue-jax sensitivity` computes, and the tables and figures that it writes."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from dengue_jax.analysis.sensitivity.indices import (
    StepTooLong,
    local_sensitivity,
    prcc,
    sobol_indices,
)
from dengue_jax.analysis.sensitivity.outputs import CASES, is_of_runs, run_outputs
from dengue_jax.analysis.sensitivity.targets import Target, level_set, reach_target
from dengue_jax.analysis.thresholds.reproduction import THRESHOLDS, r0
from dengue_jax.errors import ComputationError, InputError, listed, unknown_name, warn
from dengue_jax.model.definition import Model
from dengue_jax.model.named_numbers import range_of
from dengue_jax.model.types import ValueInput
from dengue_jax.model.values import as_positive
from dengue_jax.models.registry import model_name
from dengue_jax.plots.sensitivity_figures import (
    MOST_BARS,
    level_contours,
    sensitivity_bars,
    sensitivity_curves,
)
from dengue_jax.plots.style import new_figure, save_figure
from dengue_jax.progress import Progress, silent
from dengue_jax.records import Record
from dengue_jax.solve.accuracy import choose_step
from dengue_jax.storage.files import PathLike, staged, to_json, write_csv, write_text
from dengue_jax.units import days_per

# Each method, and the statistic that ranks its parameters.
METHODS = {"local": "elasticity", "prcc": "prcc", "sobol": "total"}
_SAMPLERS: dict[str, Callable[..., xr.Dataset]] = {"prcc": prcc, "sobol": sobol_indices}
_INTERVALS = 73  # Five days each, in a year.


@dataclasses.dataclass(frozen=True)
class SensitivityReport:
    model: Model
    tables: dict[str, xr.Dataset]
    targets: list[Target]
    level_sets: list[xr.Dataset]

    def summary(self) -> Record:
        """Each method as {output: {parameter: statistics}} at the last time, largest first."""
        summary: Record = {"model": model_name(self.model)}
        for method, table in self.tables.items():
            if "time" in table.dims:
                summary |= {"time": float(table.time[-1]), "time_unit": self.model.time_unit}
                table = table.isel(time=-1, drop=True)
            summary[method] = {}
            for output in table.output.values.tolist():
                rows = table.sel(output=output, drop=True).to_dataframe()
                rows = rows.sort_values(METHODS[method], key=abs, ascending=False, kind="stable")
                summary[method][output] = rows.to_dict("index")
            if table.attrs.get("samples"):
                summary["seed"] = table.attrs["seed"]
                summary.setdefault("samples", {})[method] = table.attrs["samples"]
                summary.setdefault("failed", {})[method] = table.attrs["failed"]
        return summary | {"targets": [dataclasses.asdict(target) for target in self.targets]}

    def write(self, path: PathLike) -> None:
        with staged(path) as folder:
            write_text(folder / "sensitivity.json", to_json(self.summary()))
            for method, table in self.tables.items():
                write_csv(folder / f"{method}.csv", _rows(table))
                save_figure(_figure(table), folder / f"{method}.png")
            if self.level_sets:
                write_csv(folder / "level_sets.csv", pd.concat(map(_curve, self.level_sets)))
                save_figure(_level_figure(self.level_sets), folder / "level_sets.png")


def sensitivity_report(
    model: Model,
    y0: Mapping[str, ValueInput],
    *,
    methods: Sequence[str] | None,
    outputs: Sequence[str] | None,
    vary: Mapping[str, tuple[float, float] | None],
    until: float | None,
    spread: float,
    samples: int,
    step: float | None,
    seed: int,
    controls: Sequence[str],
    target: float,
    threshold: str,
    progress: Progress = silent,
) -> SensitivityReport:
    """Run `methods` (by default all, or none if there are `controls`) and reach for `target`."""
    methods = methods or ([] if controls else list(METHODS))
    for method in set(methods) - set(METHODS):
        raise unknown_name("method", method, METHODS)
    ranges = {name: ends for name, ends in vary.items() if ends}
    targets = [reach_target(model, n, target, output=threshold) for n in dict.fromkeys(controls)]
    spans = {t.parameter: ranges.get(t.parameter) or _span(model, t) for t in targets}
    level_sets = [
        level_set(model, dict(pair), target, output=threshold)
        for pair in itertools.combinations(spans.items(), 2)
    ]

    tables, ts = {}, None
    outputs = outputs or (_default_outputs(model) if methods else [])
    for output in set(outputs) - set(THRESHOLDS):
        if not is_of_runs(model, output):
            raise unknown_name("output", output, [*THRESHOLDS, *run_outputs(model)])
    if set(outputs) - set(THRESHOLDS):
        year = round(days_per("year") / days_per(model.time_unit))
        ts = np.linspace(0, year if until is None else as_positive("until", until), _INTERVALS + 1)
    names = list(vary) or None
    design = {"ranges": ranges, "spread": spread, "samples": samples, "seed": seed}
    fast = step
    if step is None and ts is not None and _SAMPLERS.keys() & set(methods):
        # Tighter than the check on the samples, which stray from this central run.
        fast = choose_step(model, ts, y0, tolerance=1e-5)
    if "local" in methods:
        tables["local"] = local_sensitivity(model, outputs, ts, parameters=names, y0=y0, step=step)
    for method in (name for name in _SAMPLERS if name in methods):
        run = functools.partial(
            _SAMPLERS[method],
            model,
            outputs,
            ts,
            parameters=names,
            y0=y0,
            progress=progress,
            **design,
        )
        try:
            tables[method] = run(step=fast)
        except StepTooLong:
            if step is not None:
                raise
            tables[method] = run(step=(fast := None))
    zeros = [name for name, value in model.parameters().items() if value == 0]
    if zeros and not vary and tables.keys() & _SAMPLERS.keys():
        warn(f"Not sampled, being zero: {listed(zeros)}. Give ranges with --vary NAME=LOW:HIGH.")
    return SensitivityReport(model, tables, targets, level_sets)


def _default_outputs(model: Model) -> list[str]:
    if CASES not in run_outputs(model):
        return list(model.compartments)
    try:
        r0(model)
    except (InputError, ComputationError) as error:
        warn(f"r0 is left out. {error}")
        return [CASES]
    return ["r0", CASES]


def _span(model: Model, target: Target) -> tuple[float, float]:
    """A control's valid range, or enough of it to show where it reaches the target alone."""
    info = range_of(model, target.parameter)
    present = float(model.parameters()[target.parameter])
    low = info.low if info and math.isfinite(info.low) else min(0.0, 2 * present)
    if info and math.isfinite(info.high):
        high = info.high
    else:
        high = low + (2 * (max(present, target.value or 5 * present) - low) or 1.0)
    return (low + (high - low) / 100 if info and info.positive else low), high


def _rows(table: xr.Dataset) -> pd.DataFrame:
    order = [name for name in ("output", "parameter", "time") if name in table.dims]
    rows = table.to_dataframe(order).reset_index()
    if "time" in rows:
        # A threshold is the same at every time, so it gets one row with none.
        timeless = rows["output"].isin(list(THRESHOLDS))
        rows = rows.assign(time=rows["time"].mask(timeless)).drop_duplicates(order)
    return rows


def _figure(table: xr.Dataset) -> Figure:
    outputs, timed = table.output.values.tolist(), "time" in table.dims
    height = max(3.6, 1.2 + 0.22 * min(table.sizes["parameter"], MOST_BARS))
    figure, panels = new_figure(len(outputs), 1 + timed, (5.8 * (1 + timed), height * len(outputs)))
    for row, output in enumerate(outputs):
        bars, *curves = panels[row * (1 + timed) : (row + 1) * (1 + timed)]
        if timed and output in THRESHOLDS:
            sensitivity_bars(table.isel(time=-1), output, ax=bars)
            curves[0].set_axis_off()
        else:
            sensitivity_bars(table, output, ax=bars)
            for ax in curves:
                sensitivity_curves(table, output, ax=ax)
    return figure


def _curve(result: xr.Dataset) -> pd.DataFrame:
    first, second = result["value"].dims
    return pd.DataFrame(
        {
            "first": first,
            "first_value": result[first].values,
            "second": second,
            "second_value": result["crossing"].values,
        }
    )


def _level_figure(results: Sequence[xr.Dataset]) -> Figure:
    columns = min(3, len(results))
    rows = math.ceil(len(results) / columns)
    figure, panels = new_figure(rows, columns, (5.2 * columns, 4.2 * rows))
    for result, ax in itertools.zip_longest(results, panels):
        if result is None:
            ax.set_axis_off()
        else:
            level_contours(result, ax=ax)
    return figure
