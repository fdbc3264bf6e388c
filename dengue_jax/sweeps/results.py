"""Reading a finished sweep, without holding all of it in memory."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from dengue_jax.errors import InputError
from dengue_jax.records import Record
from dengue_jax.storage.results import Provenance, check_format, damaged

FILE_NAME = "sweep.nc"
_VALUES_A_READ = 4_000_000


def open_sweep(path: Path) -> xr.Dataset:
    """The stored sweep, whose arrays are read when they are used."""
    try:
        dataset = xr.open_dataset(path, engine="h5netcdf", decode_timedelta=False)
        check_format(path, dataset.attrs)
        kind = Provenance.from_attrs(dataset.attrs).kind
    except InputError:
        raise
    except Exception as error:  # HDF5 reports damage through many types of exception.
        raise damaged(path) from error
    if kind != "sweep":
        raise InputError(f"{path} is a {kind}, not a sweep. Choose another output folder.")
    return dataset


def count_outcomes(dataset: xr.Dataset) -> dict[str, int]:
    """The number of runs with each status."""
    names = dataset["status"].attrs["flag_meanings"].split()
    counts = sum(np.bincount(piece, minlength=len(names)) for piece in _pieces(dataset["status"]))
    return dict(zip(names, np.asarray(counts).tolist(), strict=True))


def overview(dataset: xr.Dataset) -> Record:
    """What the command prints: the runs by status, and the spread of each summary."""
    options = Provenance.from_attrs(dataset.attrs).options
    return {
        "runs": dataset["status"].size,
        "sizes": dict(dataset.sizes),
        "status": count_outcomes(dataset),
        "summaries": {name: _spread(dataset[name]) for name in options["summaries"]},
        "trajectories": options["trajectories"],
        "float32_error": options.get("float32_error"),
        "notes": dataset.attrs.get("notes", "").splitlines(),
    }


def _spread(array: xr.DataArray) -> dict[str, float]:
    least, greatest, total, count = np.nan, np.nan, 0.0, 0
    for piece in _pieces(array):
        values = piece[~np.isnan(piece)].astype(float)
        least, greatest = (
            np.fmin.reduce(values, initial=least),
            np.fmax.reduce(values, initial=greatest),
        )
        total, count = total + values.sum(), count + values.size
    return {"min": least, "mean": total / count if count else np.nan, "max": greatest}


def _pieces(array: xr.DataArray) -> Iterator[np.ndarray]:
    longest = max(array.dims, key=lambda dimension: array.sizes[dimension])
    length = max(1, _VALUES_A_READ * array.sizes[longest] // array.size)
    for start in range(0, array.sizes[longest], length):
        try:
            yield array.variable.isel({longest: slice(start, start + length)}).values.ravel()
        except OSError as error:
            raise damaged(array.encoding["source"]) from error
