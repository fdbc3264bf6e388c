"""`load`: any stored result, by the kind that it records."""

from typing import Any

import dengue_jax
from dengue_jax.errors import InputError
from dengue_jax.model.definition import Model
from dengue_jax.storage.files import PathLike
from dengue_jax.storage.results import damaged, read_result

_CLASSES = {
    "fit": "Fit",
    "posterior": "Posterior",
    "forecast": "Forecast",
    "forecasts": "Forecasts",
}


def load(path: PathLike, model: Model | str | None = None) -> Any:
    """Open a stored result: a Fit, Posterior, Forecast or Forecasts, or a sweep's `xarray.Dataset`.

    Which of them comes back depends on the file. No code is stored in one, and none is run.

    Args:
        path: A NetCDF file that a command or a result's `save` wrote.
        model: To use the `.model` of a result made with your own model, that model or
            "file.py:Class".
    """
    provenance, groups = read_result(path)
    if provenance.kind == "sweep":
        return groups["/"]
    try:
        return getattr(dengue_jax, _CLASSES[provenance.kind])._from_stored(
            provenance, groups, model
        )
    except InputError:
        raise
    except (KeyError, ValueError) as error:
        raise damaged(path) from error
