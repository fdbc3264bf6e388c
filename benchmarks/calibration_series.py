"""Calibrate real series with the defaults, and print the table of docs/calibration.md.

    DENGUE_JAX_SAMPLES=FOLDER python -m benchmarks.calibration_series [cities] [brazil] [vietnam]

Jakarta is built in. The others are other people's files, and are skipped without that folder.
"""

import argparse
import dataclasses
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import dengue_jax as dj
from benchmarks.forecast_skill import read

# Round figures, in millions.
_BRAZIL = {
    **{"AC": 0.9, "AL": 3.3, "AM": 4, "AP": 0.8, "BA": 15, "CE": 9, "DF": 3, "ES": 4, "GO": 7},
    **{"MA": 7, "MG": 21, "MS": 2.8, "MT": 3.5, "PA": 8.5, "PB": 4, "PE": 9.5, "PI": 3.3},
    **{"PR": 11, "RJ": 17, "RN": 3.5, "RO": 1.8, "RR": 0.6, "RS": 11, "SC": 7, "SE": 2.3},
    **{"SP": 45, "TO": 1.6},
}
_FIGURES = {
    "max_rhat": ".3f",
    "min_ess_bulk": ".0f",
    "min_ess_tail": ".0f",
    "draws": "d",
    "divergences": "d",
    "residual_autocorrelation": ".2f",
    "coverage_90_adjusted": ".1%",
}
_Named = Iterator[tuple[str, dj.CaseSeries]]


def cities(folder: Path | None) -> _Named:
    yield "Jakarta", (jakarta := dj.read_cases("jakarta"))
    for year in range(2020, 2025):
        yield f"Jakarta to {year}", jakarta.between(None, year)
    if folder:
        where = {"full_name": "INDONESIA, DKI JAKARTA", "T_res": "Month"}
        archive = folder / "Temporal_extract_SEARO_V1_3.zip"
        monthly = dj.read_cases(archive, where=where, population=1e7)
        yield "Jakarta, monthly, 2004–2024", monthly
        yield "Jakarta, monthly, 2008–2021", monthly.between(2008, 2021)
        yield from ((city.title(), read(city)) for city in ("singapore", "fortaleza"))


def brazil(folder: Path | None) -> _Named:
    found = dj.read_cases_by(folder / "brazil_states.csv", "uf", cases="Cases") if folder else {}
    for state, series in found.items():
        yield state, dataclasses.replace(series, population=1e6 * _BRAZIL[state])


def vietnam(folder: Path | None) -> _Named:
    if folder:
        path = folder / "vietnam_provinces.csv"
        yield from dj.read_cases_by(path, "location", population="population").items()


def main() -> None:
    groups = {group.__name__: group for group in (cities, brazil, vietnam)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"Of {', '.join(groups)}; by default, all.")
    folder = Path(name) if (name := os.environ.get("DENGUE_JAX_SAMPLES")) else None
    warnings.simplefilter("ignore", dj.DengueWarning)  # The table gives each verdict.
    print("series", *_FIGURES, "seconds", "verdict", sep=" | ")
    for group in parser.parse_args().groups or groups:
        passed = []
        for name, series in groups[group](folder):
            started = time.perf_counter()
            try:
                summary = dj.calibrate(series).summary()
            except (dj.InputError, dj.ComputationError) as error:
                passed.append(False)
                print(name, error, sep=" | ", flush=True)
                continue
            passed.append(summary["converged"] and summary.get("predicts_well", False))
            figures = (format(summary.get(key) or 0, form) for key, form in _FIGURES.items())
            verdict = "" if passed[-1] else summary["notes"][0]
            print(
                name,
                *figures,
                f"{time.perf_counter() - started:.0f}",
                verdict,
                sep=" | ",
                flush=True,
            )
        print(f"{group}: {sum(passed)} of {len(passed)} pass every check.\n")


if __name__ == "__main__":
    main()
