"""Backtest whole countries, or time their forecasts, and print the tables of docs/places.md.

    DENGUE_JAX_SAMPLES=FOLDER python -m benchmarks.forecast_places skill [PANEL ...] --keep DIR
    DENGUE_JAX_SAMPLES=FOLDER python -m benchmarks.forecast_places time

The counts are other people's files. With --keep, a run that is stopped resumes.
"""

import argparse
import dataclasses
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dengue_jax as dj
from benchmarks.calibration_series import brazil, vietnam
from benchmarks.forecast_skill import row
from dengue_jax.forecasting.hub import OURS

_METHODS = (OURS, "model_alone", "regression_alone")
_MONTHS, _WEEKS = (1, 2, 3), (1, 4, 8, 12)
# The first origin, the last count, the periods between origins, and the horizons.
PANELS = {
    "brazil-late": ("2022-06", None, 8, _WEEKS),
    "vietnam-late": ("2007-12", None, 2, _MONTHS),
    "indonesia-late": ("2021-07", None, 2, _MONTHS),
    "brazil-early": ("2015", "2022-05", 30, _WEEKS),
    "vietnam-early": ("2002", "2007-12", 5, _MONTHS),
}


def indonesia(folder: Path) -> list[tuple[str, dj.CaseSeries]]:
    """It has no populations, and played no part in the design."""
    where = {"adm_0_name": "INDONESIA", "S_res": "Admin1", "T_res": "Month"}
    archive = folder / "Temporal_extract_SEARO_V1_3.zip"
    return list(dj.read_cases_by(archive, "adm_1_name", where=where).items())


def against_sarimax(result: dj.Backtest, method: str, origins: list[str]) -> float:
    scores = result.scores.set_index("origin_date").loc[origins].reset_index()
    # An origin that is drawn twice counts twice.
    scores["origin_date"] += scores.groupby([*scores.columns[:4]]).cumcount().astype(str)
    scores = scores[scores["model_id"].isin([method, "sarimax"])].replace({method: OURS})
    return dataclasses.replace(result, scores=scores).ratios()["sarimax"]


def skill(name: str, folder: Path, keep: Path | None, borrow: bool) -> str:
    start, end, every, horizons = PANELS[name]
    read = {"brazil": brazil, "vietnam": vietnam, "indonesia": indonesia}[name.split("-")[0]]
    places = {n: x.between(None, end) if end else x for n, x in read(folder)}
    result = dj.backtest_many(
        places,
        start=start,
        every=every,
        horizons=horizons,
        baselines=["sarimax", *_METHODS[1:]],
        borrow=borrow,
        resume=keep and keep / f"{name}{'-borrowing' * borrow}",
    )
    origins, rng = sorted(set(result.scores["origin_date"])), np.random.default_rng(0)
    # Neighbouring origins share outbreaks, so they are drawn in runs of three.
    firsts = rng.integers(len(origins), size=(200, -(-len(origins) // 3), 1))
    drawn = np.array(origins)[(firsts + np.arange(3)).reshape(200, -1) % len(origins)]
    low, high = np.quantile([against_sarimax(result, OURS, x) for x in drawn], [0.05, 0.95])
    ours, *parts = (against_sarimax(result, method, origins) for method in _METHODS)
    summary = result.summary()
    return row(
        name,
        summary["locations"],
        f"{len(origins)} from {origins[0][:7]}",
        f"{ours:.3f} ({low:.2f}–{high:.2f})",
        f"{summary['coverage_90'][OURS]:.1%}",
        *(f"{x:.3f}" for x in parts),
    )


def timed(label: str, *arguments: object) -> None:
    """From an empty cache, so that all compiling counts."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "dengue_jax", *map(str, arguments), "--out", scratch]
        environment, started = os.environ | {"DENGUE_JAX_CACHE": scratch}, time.perf_counter()
        subprocess.run(command, env=environment, check=True, capture_output=True)
        print(row(label, f"{time.perf_counter() - started:.0f} s"), flush=True)


def times(folder: Path, scratch: Path) -> None:
    provinces = pd.read_csv(folder / "vietnam_provinces.csv")
    for copies in (1, 10):
        tables = [provinces.assign(location=provinces["location"] + f"/{i}") for i in range(copies)]
        pd.concat(tables).to_csv(file := scratch / "provinces.csv", index=False)
        timed(f"{63 * copies} provinces", "forecast", file, "--by", "location", "--horizon", 3)
    # Synthetic, since no real series at hand is so long: Jakarta's years, repeated with new noise.
    years = np.nan_to_num(dj.read_cases("jakarta").cases, nan=50.0)
    counts = np.random.default_rng(0).poisson(np.resize(years, 1044))
    weeks = pd.date_range("2005-01-02", periods=len(counts), freq="7D")
    pd.DataFrame({"date": weeks, "cases": counts}).to_csv(file := scratch / "long.csv", index=False)
    options = "--population", "1e7", "--start", str(weeks[-500].date()), "--every", 10
    timed("20 years of weeks, 50 origins", "backtest", file, *options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["skill", "time"])
    parser.add_argument("panels", nargs="*", help=f"Of {', '.join(PANELS)}; by default, all.")
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--borrow", action="store_true", help="With priors from the other places.")
    given, folder = parser.parse_args(), Path(os.environ["DENGUE_JAX_SAMPLES"])
    warnings.simplefilter("ignore", dj.DengueWarning)
    if given.what == "time":
        with tempfile.TemporaryDirectory() as scratch:
            times(folder, Path(scratch))
        return
    print(row("Panel", "Places", "Origins", "Ours", "In 90%", *_METHODS[1:]))
    for name in given.panels or PANELS:
        print(skill(name, folder, given.keep, given.borrow), flush=True)


if __name__ == "__main__":
    main()
