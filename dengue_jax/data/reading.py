"""Reads case series."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from dengue_jax.data.series import CaseSeries


def read_cases(
    source: Any = "jakarta",
    *,
    start: Any = None,
    end: Any = None,
    population: Any = None,
    covariates: Sequence[str] = (),
    **options: Any,
) -> CaseSeries:
    builtin = isinstance(source, str) and source == "jakarta"
    table = pd.read_csv(Path(__file__).parent / "builtin/jakarta_weekly.csv" if builtin else source)
    dates = pd.to_datetime(table[options.get("date") or ("week_start" if builtin else "date")])
    step = dates.diff().median().days
    frequency, rule = (
        ("daily", "D") if step == 1 else ("weekly", "7D") if step == 7 else ("monthly", "MS")
    )
    table = table.set_index(dates).asfreq(rule)
    population = float(population) if population else 1e7 if builtin else None
    series = CaseSeries.regular(
        table[options.get("cases") or "cases"], dates.min(), frequency, population, str(source)
    )  # type: ignore[arg-type]
    series.covariates.update({name: table[name].to_numpy(float) for name in covariates})
    return series.between(start, end)


def read_cases_by(source: Any, by: str, **options: Any) -> dict[str, CaseSeries]:
    import io

    return {
        str(k): read_cases(io.StringIO(g.to_csv()), **options)
        for k, g in pd.read_csv(source).groupby(by)
    }
