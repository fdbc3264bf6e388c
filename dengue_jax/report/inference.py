"""The main job, and what it and its two stages write to their folders."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

import pandas as pd

from dengue_jax.data import CaseSeries, spectrum
from dengue_jax.errors import ComputationError, InputError
from dengue_jax.forecasting.prediction import forecast
from dengue_jax.inference import Fit, Posterior, calibrate, fit
from dengue_jax.inference.calibration import FitKeywords, PosteriorKeywords, check_calibration
from dengue_jax.machine import side_by_side
from dengue_jax.model.definition import Model
from dengue_jax.plots import style
from dengue_jax.plots.inference_figures import fitted_curve
from dengue_jax.progress import Progress
from dengue_jax.records import Record
from dengue_jax.report.page import Section, fit_sections, render_report
from dengue_jax.report.profiles import write_profiles
from dengue_jax.storage.files import PathLike, staged, to_json, write_csv, write_text

_HORIZONS = {"daily": 28, "weekly": 12, "monthly": 3}
_Result = TypeVar("_Result")


def main_job(
    series: CaseSeries,
    model: Model | str,
    out: PathLike,
    shared: FitKeywords,
    objective: str,
    sampling: PosteriorKeywords,
    progress: Progress,
) -> Record:
    """Spectrum, fit, calibration, forecast and report. Returns what summary.json holds.

    `shared` are keywords of both `fit` and `calibrate`, and `sampling` of `calibrate` alone.
    """
    check_calibration(series, model, **shared, **sampling)

    def fitted(tell: Progress) -> tuple[Fit, list[Section]]:
        best = fit(series, model, **shared, objective=objective, progress=tell)
        return best, fit_sections(best)

    # Each spends long stretches on one core, in a compiler or a kernel.
    ready, posterior = side_by_side(
        fitted,
        lambda tell: calibrate(series, model, **shared, **sampling, progress=tell),
        progress,
    )
    best, drawn = ready
    peaks = _or_reason(lambda: spectrum(series))
    source = (posterior,) if posterior.drifts else (series, model)
    ahead = _or_reason(
        lambda: forecast(
            *source,
            fixed=None if posterior.drifts else shared["fixed"],
            horizon=_HORIZONS[series.frequency],
            seed=shared["seed"],
            progress=progress,
        )
    )
    summary: Record = {
        "data": series.summary(),
        "spectrum": {"periods_weeks": [] if isinstance(peaks, str) else peaks.periods_weeks},
        "fit": best.summary(),
        "posterior": posterior.summary(),
        "forecast": {"skipped": ahead} if isinstance(ahead, str) else ahead.summary(),
        "provenance": dataclasses.asdict(posterior.provenance),
    }
    progress("Writing the report", 0, 1)
    with staged(out) as folder:
        _write_stage(folder, best)
        _write_stage(folder, posterior)
        # Even when empty, so that an earlier run's forecast is not left beside these results.
        write_csv(
            folder / "forecasts.csv", pd.DataFrame() if isinstance(ahead, str) else ahead.table()
        )
        write_text(folder / "summary.json", to_json(summary))
        write_text(folder / "report.html", render_report(peaks, best, posterior, ahead, drawn))
    progress("Writing the report", 1, 1)
    return summary


def _or_reason(make: Callable[[], _Result]) -> _Result | str:
    try:
        return make()
    except (InputError, ComputationError) as error:
        return str(error)


def _write_stage(folder: Path, result: Fit | Posterior) -> None:
    result.save(folder / f"{result.provenance.kind}.nc")
    write_csv(folder / f"{result.provenance.kind}.csv", result.table())


def write_stage(result: Fit | Posterior, out: PathLike) -> None:
    kind = result.provenance.kind
    with staged(out) as folder:
        _write_stage(folder, result)
        write_text(folder / f"{kind}.json", to_json(result.summary()))
        figure, (ax,) = style.new_figure()
        figure.suptitle(style.literal(result.series.name), wrap=True)
        fitted_curve(result, ax=ax)
        style.save_figure(figure, folder / f"{kind}.png")
        if isinstance(result, Fit):
            write_profiles(result, folder)


def summarise_fits(fits: Mapping[str, Fit | Exception]) -> dict[str, Record]:
    return {
        name: result.summary() if isinstance(result, Fit) else {"error": str(result)}
        for name, result in fits.items()
    }


def write_fits(fits: Mapping[str, Fit | Exception], out: PathLike) -> None:
    """One row a series in fits.csv. Files are numbered, since a name may not be a legal one."""
    rows = []
    with staged(out) as folder:
        for number, (name, result) in enumerate(fits.items(), 1):
            row: Record = {"series": name, "error": ""}
            if isinstance(result, Fit):
                row |= {"file": f"fit-{number}.nc", "r_squared": result.r_squared}
                row |= {"converged": result.converged, **result.estimates}
                result.save(folder / row["file"])
            else:
                row["error"] = str(result)
            rows.append(row)
        write_csv(folder / "fits.csv", pd.DataFrame(rows))
