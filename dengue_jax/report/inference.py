"""The main job, and what it and its two stages write to their folders."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

import pandas as pd
from matplotlib.figure import Figure

from dengue_jax.data import CaseSeries, spectrum
from dengue_jax.errors import ComputationError, InputError, recorded_warnings
from dengue_jax.forecasting.country import Forecasts
from dengue_jax.forecasting.prediction import forecast
from dengue_jax.forecasting.result import Forecast
from dengue_jax.inference import Counts, Fit, Posterior, Serosurvey, calibrate, fit
from dengue_jax.inference.calibration import FitKeywords, PosteriorKeywords, check_calibration
from dengue_jax.machine import side_by_side
from dengue_jax.model.definition import Model
from dengue_jax.plots import style
from dengue_jax.plots.fitted_figures import fitted_curve, fitted_panels, rows_by_stream
from dengue_jax.plots.grids import lay_out
from dengue_jax.plots.inference_figures import transmission_over_time
from dengue_jax.progress import Progress
from dengue_jax.records import Record
from dengue_jax.report.page import Section, fit_sections, render_report
from dengue_jax.report.profiles import write_profiles
from dengue_jax.report.streams import leading_total
from dengue_jax.storage.files import PathLike, staged, to_json, write_csv, write_text
from dengue_jax.storage.results import BAND

_HORIZONS = {"daily": 28, "weekly": 12, "monthly": 3}
_NO_SERIES = "No stream is a daily, weekly or monthly series of new cases whose groups add up."
_Result = TypeVar("_Result")


def main_job(
    data: CaseSeries | Mapping[str, Counts | Serosurvey],
    about: Record,
    model: Model | str,
    out: PathLike,
    shared: FitKeywords,
    objective: str,
    sampling: PosteriorKeywords,
    progress: Progress,
) -> Record:
    """Spectrum, fit, calibration, forecast and report. Returns what summary.json holds.

    `about` describes the data. `shared` are keywords of both `fit` and `calibrate`, and `sampling`
    of `calibrate` alone.
    """
    if isinstance(data, CaseSeries):
        check_calibration(data, model, **shared, **sampling)

    def fitted(tell: Progress) -> tuple[Fit, list[Section]]:
        best = fit(data, model, **shared, objective=objective, progress=tell)
        return best, fit_sections(best)

    with recorded_warnings() as warnings:
        # Each spends long stretches on one core, in a compiler or a kernel.
        ready, posterior = side_by_side(
            fitted,
            lambda tell: calibrate(data, model, **shared, **sampling, progress=tell),
            progress,
        )
        best, drawn = ready
        series = leading_total(posterior)
        peaks = _NO_SERIES if series is None else _or_reason(lambda: spectrum(series))
        ahead = _or_reason(lambda: _forecast(posterior, series, model, shared, progress))
    summary: Record = {
        "data": about,
        "spectrum": {"periods_weeks": [] if isinstance(peaks, str) else peaks.periods_weeks},
        "fit": best.summary(),
        "posterior": posterior.summary(),
        "forecast": {"skipped": ahead} if isinstance(ahead, str) else ahead.summary(),
        "warnings": warnings,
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
        page = render_report(peaks, best, posterior, ahead, drawn, about, warnings)
        write_text(folder / "report.html", page)
    progress("Writing the report", 1, 1)
    return summary


def _forecast(
    posterior: Posterior,
    series: CaseSeries | None,
    model: Model | str,
    shared: FitKeywords,
    progress: Progress,
) -> Forecast | Forecasts | str:
    if series is None:
        return _NO_SERIES
    options: Record = {"horizon": _HORIZONS[series.frequency], "seed": shared["seed"]}
    if posterior.drifts:
        return forecast(posterior, **options, progress=progress)
    if "streams" in posterior.summary():
        return "Streams are forecast only where transmission drifts, and here it has fixed cycles."
    return forecast(series, model, fixed=shared["fixed"], **options, progress=progress)


def _or_reason(make: Callable[[], _Result]) -> _Result | str:
    try:
        return make()
    except (InputError, ComputationError) as error:
        return str(error)


def _write_stage(folder: Path, result: Fit | Posterior) -> None:
    result.save(folder / f"{result.provenance.kind}.nc")
    write_csv(folder / f"{result.provenance.kind}.csv", result.table())
    if isinstance(result, Posterior):
        write_csv(folder / "transmission.csv", _transmission_table(result))


def _transmission_table(posterior: Posterior) -> pd.DataFrame:
    """A row for each quantity, stratum and date. The stratum is "all" unless they differ."""
    columns, tables = ["quantity", "stratum", "date", *BAND], []
    for name, curve in transmission_over_time(posterior).items():
        each = curve if "stratum" in curve.dims else curve.expand_dims(stratum=["all"])
        bands = each.stack(row=("stratum", "period")).transpose("row", "band").to_pandas()
        tables.append(bands.rename_axis(["stratum", "date"]).reset_index().assign(quantity=name))
    return pd.concat(tables)[columns] if tables else pd.DataFrame(columns=columns)


def write_stage(result: Fit | Posterior, summary: Record, out: PathLike) -> None:
    """`summary` is the result's, with what the command adds to it."""
    kind = result.provenance.kind
    with staged(out) as folder:
        _write_stage(folder, result)
        write_text(folder / f"{kind}.json", to_json(summary))
        if "streams" in summary:
            blocks = [fitted_panels(result, *item) for item in rows_by_stream(result).items()]
            figure = lay_out(blocks, Figure(layout="constrained"))
        else:
            figure, (ax,) = style.new_figure()
            fitted_curve(result, ax=ax)
        figure.suptitle(style.literal(summary["data"]["name"]), wrap=True)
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
