"""A case series as it is kept inside a stored result."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr

from dengue_jax.data.series import CaseSeries


def to_dataset(series: CaseSeries) -> xr.Dataset:
    """The whole series over the dimension "period", in a form that NetCDF can hold."""
    variables: dict[str, Any] = {
        "cases": ("period", series.cases),
        "period_end": ("period", series.ends.astype("datetime64[s]")),
    }
    # Numbered, since a column's name need not be a legal NetCDF name.
    for position, (name, values) in enumerate(series.covariates.items()):
        variables[f"covariate_{position}"] = ("period", values, {"long_name": name})
    attributes = {
        "name": series.name,
        "frequency": series.frequency,
        "population": math.nan if series.population is None else series.population,
        "notes": json.dumps(series.notes),
        "credit": series.credit,
    }
    return xr.Dataset(variables, {"period": series.starts.astype("datetime64[s]")}, attributes)


def from_dataset(dataset: xr.Dataset) -> CaseSeries:
    covariates: dict[str, np.ndarray] = {}
    while (key := f"covariate_{len(covariates)}") in dataset:
        covariates[str(dataset[key].attrs["long_name"])] = dataset[key].to_numpy()
    population = float(dataset.attrs["population"])
    return CaseSeries(
        starts=dataset["period"].to_numpy(),
        ends=dataset["period_end"].to_numpy(),
        cases=dataset["cases"].to_numpy(),
        frequency=dataset.attrs["frequency"],
        population=None if math.isnan(population) else population,
        name=str(dataset.attrs["name"]),
        covariates=covariates,
        notes=json.loads(dataset.attrs["notes"]),
        credit=str(dataset.attrs["credit"]),
    )
