"""A case series as it is kept inside a stored result."""

import dataclasses
import json
import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from dengue_jax.data.arrays import Floats
from dengue_jax.data.series import CaseSeries


def to_dataset(series: CaseSeries) -> xr.Dataset:
    """The whole series over the dimension "period", in a form that NetCDF can hold."""
    variables: dict[str, object] = {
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
        "ledger": json.dumps(series.ledger),
        "credit": series.credit,
    }
    return xr.Dataset(variables, {"period": series.starts.astype("datetime64[s]")}, attributes)


def from_dataset(dataset: xr.Dataset) -> CaseSeries:
    covariates: dict[str, Floats] = {}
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
        ledger=tuple(json.loads(dataset.attrs.get("ledger", "[]"))),
    )


def to_joined(every: Sequence[CaseSeries]) -> xr.Dataset:
    """Many series end to end, since a group for each would be slow to write."""
    each = [to_dataset(series) for series in every]
    about = [
        {"periods": len(series), "covariates": list(series.covariates), **dataset.attrs}
        for series, dataset in zip(every, each, strict=True)
    ]
    covariates = np.concatenate([[], *(x for series in every for x in series.covariates.values())])
    return xr.concat(
        [x[["cases", "period_end"]] for x in each], "period", combine_attrs="drop"
    ).assign(
        covariates=("value", covariates),
        about=("byte", np.frombuffer(json.dumps(about).encode(), np.uint8)),
    )


def from_joined(joined: xr.Dataset) -> list[CaseSeries]:
    every, first, values = [], 0, joined["covariates"].to_numpy()
    for about in json.loads(joined["about"].to_numpy().tobytes()):
        periods, first = slice(first, first + about["periods"]), first + about["periods"]
        series = from_dataset(joined.isel(period=periods).assign_attrs(about))
        *own, values = np.split(values, len(series) * np.arange(1, len(about["covariates"]) + 1))
        covariates = dict(zip(about["covariates"], own, strict=True))
        every.append(dataclasses.replace(series, covariates=covariates))
    return every
