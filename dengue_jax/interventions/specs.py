"""Specs for `compare` and `optimize`: their keys are those functions' own arguments."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path

from dengue_jax.errors import InputError
from dengue_jax.model.definition import Model
from dengue_jax.models.registry import configure, find_model
from dengue_jax.records import Record
from dengue_jax.storage.files import PathLike
from dengue_jax.storage.specs import check_keys, read_spec

_NOT_IN_SPECS = ("model", "y0", "progress")


def arguments_from(
    path: PathLike,
    function: Callable[..., object],
    load: Callable[[PathLike, Model | None], object],
    posterior: PathLike | None = None,
    settings: Mapping[str, object] | None = None,
) -> Record:
    """The arguments of `function`. `posterior` and `settings` override the spec's own.

    `load(path, model)` opens a stored result.
    """
    spec, folder = read_spec(path), Path(path).parent
    known = {
        k: v for k, v in inspect.signature(function).parameters.items() if k not in _NOT_IN_SPECS
    }
    required = [key for key, argument in known.items() if argument.default is argument.empty]
    check_keys(spec, str(path), ["model", "posterior", "set", *known], required)
    for key, kind, what in (
        ("model", str, "text"),
        ("posterior", str, "text"),
        ("set", dict, "a table"),
    ):
        if not isinstance(spec.get(key, kind()), kind):
            raise InputError(f"`{key}` in {path} must be {what}, not {spec[key]!r}.")
    model, stored = spec.pop("model", None), spec.pop("posterior", None)
    settings = spec.pop("set", {}) | dict(settings or {})
    if posterior is None and stored is not None:
        posterior = folder / stored

    if posterior is None:
        if model is None:
            raise InputError(f'{path} needs a `model`, such as "control", or a `posterior` file.')
        chosen, y0 = configure(model, settings, folder)
        return spec | {"model": chosen, "y0": y0}
    if settings:
        raise InputError(
            f"Setting {', '.join(settings)} would alter the model that the posterior was "
            "calibrated with. Leave that out, or make the change in a scenario."
        )
    if not Path(posterior).is_file():
        raise InputError(
            f"There is no posterior at {posterior}. Make one with `dengue-jax run --out FOLDER`, "
            "and name its posterior.nc in the spec or with --posterior."
        )
    result = load(posterior, None if model is None else find_model(model, folder))
    if not hasattr(result, "series"):
        raise InputError(
            f"{posterior} holds no posterior or fit. Give a calibration's posterior.nc."
        )
    return spec | {"model": result}
