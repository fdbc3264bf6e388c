"""Hold the baseline of `dj.compare` against Jakarta's counts, for docs/interventions.md.

python benchmarks/scenario_checks.py [--keep DIR]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import dengue_jax as dj

YEARS = range(2021, 2026)
UNCHANGED = {"baseline": {}}


def calibrated(series: dj.CaseSeries, folder: Path | None) -> dj.Posterior:
    path = folder and folder / f"jakarta-{len(series)}.nc"
    if path and path.is_file():
        return dj.load(path)
    posterior = dj.calibrate(series)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        posterior.save(path)
    return posterior


def baseline(posterior: dj.Posterior, weeks: float) -> tuple[np.ndarray, str]:
    """Each draw's expected reports, and whether `compare` doubted them."""
    result = dj.compare(posterior, UNCHANGED, until=weeks)
    warned = any("leaves the range" in note for note in result.summary()["caveats"])
    return result.runs["reports"].values[0, :, -1], "yes" if warned else "no"


def cells(reports: np.ndarray) -> str:
    low, median, high = np.quantile(reports, [0.05, 0.5, 0.95])
    return f"{reports.mean():,.0f} | {median:,.0f} | {low:,.0f} to {high:,.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="Save the posteriors here, and use them again.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dj.DengueWarning)  # The table has them.
    series = dj.read_cases("jakarta")
    years = series.starts.astype("datetime64[Y]").astype(int) + 1970

    print("| Year | Reported | Mean | Median | 90% interval | Inside | Range warning | Converged |")
    print("|---|--:|--:|--:|--:|---|---|---|")
    held = 0
    for year in YEARS:
        posterior = calibrated(series.head(int(np.sum(years < year))), arguments.keep)
        counts = series.cases[years == year]
        reports, warned = baseline(posterior, counts.size)
        inside = np.quantile(reports, 0.05) <= counts.sum() <= np.quantile(reports, 0.95)
        held += inside
        verdicts = (
            f"{'yes' if inside else 'no'} | {warned} | {'yes' if posterior.converged else 'no'}"
        )
        print(f"| {year} | {counts.sum():,.0f} | {cells(reports)} | {verdicts} |", flush=True)

    posterior, year = calibrated(series, arguments.keep), 365.25 / 7
    reports, warned = baseline(posterior, 10 * year)
    reports, usual = reports / 10, year * np.nanmean(series.cases)
    verdicts = f" | {warned} | {'yes' if posterior.converged else 'no'}"
    print(f"| The next ten, a year | {usual:,.0f} so far | {cells(reports)} | {verdicts} |")
    print(
        f"\nThe interval holds {held} of {len(YEARS)} years. Over ten years the mean is "
        f"{reports.mean() / usual:.2f} times the observed, and the median "
        f"{np.median(reports) / usual:.2f}."
    )


if __name__ == "__main__":
    main()
