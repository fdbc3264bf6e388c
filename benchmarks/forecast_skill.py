"""Backtest the default forecast on four weekly series, and print the tables of docs/forecasts.md.

    DENGUE_JAX_SAMPLES=FOLDER python benchmarks/forecast_skill.py [CITY ...] [--out DIR]

Jakarta is built in. The others are other people's files, and are skipped without that folder.
"""

import argparse
import os
import sys
import time
from pathlib import Path

import dengue_jax as dj
from dengue_jax.cli.printing import progress_display
from dengue_jax.report.forecast import write_backtest

# Each city's file and how to read it. Populations are round figures.
CITIES = {
    "jakarta": (None, {}),
    "singapore": ("singapore_moh.csv", {"where": "disease=Dengue Fever", "population": 5.6e6}),
    "fortaleza": ("infodengue_fortaleza.csv", {"population": 2.6e6}),
    "sri-lanka": (
        "Temporal_extract_SEARO_V1_3.zip",
        {"where": {"full_name": "SRI LANKA", "T_res": "Week"}, "population": 22e6},
    ),
}
# Four years of history, which for Jakarta puts the first origin on 2021-01-03.
FIRST_ORIGIN = 209
STATISTICAL = ["last_value", "seasonal_average", "sarimax"]


def read(city: str) -> dj.CaseSeries | None:
    file, options = CITIES[city]
    if file is None:
        return dj.read_cases(city)
    folder = os.environ.get("DENGUE_JAX_SAMPLES")
    if not folder or not (Path(folder) / file).is_file():
        print(f"Skipping {city}: set DENGUE_JAX_SAMPLES to a folder with {file}.", file=sys.stderr)
        return None
    return dj.read_cases(Path(folder) / file, **options)


def row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def comparison(city: str, result: dj.Backtest) -> str:
    summary, table = result.summary(), result.table()
    by_horizon = table[table["model_id"] == "dengue_jax"]["coverage_90"]
    ratios = (
        f"{summary['wis_ratio'][name]:.3f} ({summary['wis_log_ratio'][name]:.3f})"
        for name in STATISTICAL
    )
    return row(
        city,
        f"{summary['origins']} from {summary['first_origin']}",
        *ratios,
        f"{summary['coverage_50']['dengue_jax']:.0%}",
        f"{summary['coverage_90']['dengue_jax']:.0%} ({', '.join(f'{c:.0%}' for c in by_horizon)})",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cities", nargs="*", metavar="CITY", help=", ".join(CITIES))
    parser.add_argument("--out", type=Path, help="Keep each city's tables and figure here.")
    arguments = parser.parse_args()
    for city in set(arguments.cities) - set(CITIES):
        parser.error(f"Unknown city {city!r}. Choose from: {', '.join(CITIES)}.")

    rows = []
    for city in arguments.cities or CITIES:
        if (series := read(city)) is None:
            continue
        wall, cpu = time.perf_counter(), time.process_time()
        # The paper's extrapolation is slow to fit, and is run on the paper's own city.
        baselines = [*STATISTICAL, "extrapolation"] if city == "jakarta" else STATISTICAL
        with progress_display() as progress:
            start = series.starts[FIRST_ORIGIN]
            result = dj.backtest(series, start=start, baselines=baselines, progress=progress)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(f"{city}: {wall:.0f} s, {cpu:.0f} s of CPU")
        print(result.table().round(3).to_string(index=False), end="\n\n", flush=True)
        if arguments.out:
            write_backtest(result, arguments.out / city)
        rows.append(comparison(city, result))
    header = ("Series", "Origins", *STATISTICAL, "In 50%", "In 90% (by horizon)")
    print(row(*header), row(*["---"] * len(header)), *rows, sep="\n")


if __name__ == "__main__":
    main()
