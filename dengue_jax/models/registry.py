"""Models by name, and models and schedules as plain data for specs and stored results."""

import dataclasses
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np

from dengue_jax import models
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.model.cells import strata_of
from dengue_jax.model.clock import Date
from dengue_jax.model.declarations import population_parameter
from dengue_jax.model.definition import Model, apply_settings
from dengue_jax.model.evaluation import check_shares
from dengue_jax.model.named_numbers import parameter_of
from dengue_jax.model.schedules import Piecewise, Pulse, Schedule, Sinusoid, Table
from dengue_jax.model.start import start_settings, start_values
from dengue_jax.model.structure import current_structure, structure
from dengue_jax.model.types import Numbers
from dengue_jax.models.files import import_file
from dengue_jax.models.resizing import warn_unless_resized
from dengue_jax.records import Record
from dengue_jax.storage.specs import check_keys

_Value = TypeVar("_Value")

BUILT_IN: dict[str, type[Model]] = {
    "ignorance": models.Ignorance,
    "ignorance-full": models.IgnoranceFull,
    "awareness": models.Awareness,
    "incubation": models.Incubation,
    "control": models.Control,
    "hospital": models.Hospital,
    "hospital-full": models.HospitalFull,
    "two-strain": models.TwoStrain,
    "serotypes": models.Serotypes,
    "serotypes-by-age": models.SerotypesByAge,
    "vaccine": models.Vaccine,
    "wolbachia": models.Wolbachia,
    "wolbachia-by-age": models.WolbachiaByAge,
}
_SCHEDULES: dict[str, type[Schedule]] = {
    "sinusoid": Sinusoid,
    "piecewise": Piecewise,
    "pulse": Pulse,
    "table": Table,
}


def find_model(model: Model | str, folder: Path = Path()) -> Model:
    """A model as it is, a built-in one by name, or `file.py:Class` relative to `folder`."""
    if isinstance(model, str):
        file, _, name = model.rpartition(":")
        if file.endswith(".py"):
            model = _from_file(folder / file, name)
        elif model in BUILT_IN:
            model = BUILT_IN[model]()
        else:
            raise unknown_name("model", model, [*BUILT_IN, "file.py:Class"])
    current_structure(model)
    return model


def _from_file(path: Path, name: str) -> Model:
    found = {
        key: value
        for key, value in vars(import_file(path)).items()
        if isinstance(value, Model) or (isinstance(value, type) and issubclass(value, Model))
    }
    if name not in found:
        raise unknown_name(f"model in {path}:", name, found.keys() - {"Model"})
    chosen = found[name]
    return chosen if isinstance(chosen, Model) else chosen()


def configure(
    model: Model | str,
    settings: Mapping[str, object] | None = None,
    folder: Path = Path(),
    start: Date | None = None,
) -> tuple[Model, dict[str, Numbers]]:
    """A model and its `y0`, from a name and settings as a spec or `--set` gives them.

    `start` is the date of time 0, for schedules that have dates.
    """
    model = find_model(model, folder)
    model, y0 = apply_settings(model, values_from_data(settings or {}, model))
    if start is not None:
        model = model.with_start(start)
    structure(model)
    start_values(model, y0)
    return model, dict(start_settings(model, y0)) if strata_of(model) else y0


def configure_for(
    population: float | None,
    model: Model | str,
    fixed: Mapping[str, object] | None,
    y0: Mapping[str, object] | None,
    first_day: Date,
) -> tuple[Model, dict[str, Numbers]]:
    """As `configure`, resizing first, so that `fixed` and `y0` hold in that population.

    With no population, the model keeps its size.
    """
    for name, given in (("fixed", fixed), ("y0", y0)):
        if not isinstance(given, Mapping | None):
            raise InputError(f"Give {name} as a dict of values by name, not {given!r}.")
    if population is None:
        return configure(model, {**(fixed or {}), **(y0 or {})}, start=first_day)
    original = find_model(model)
    if (size := population_parameter(original)) in (fixed or {}) and not strata_of(original):
        raise InputError(f"{size} is the series' population. Give it as --population.")
    if strata_of(original):  # The strata and their sizes come first, and keep their ratios.
        first = {n: x for n, x in (fixed or {}).items() if parameter_of(n) in (size, "strata")}
        fixed = {name: x for name, x in (fixed or {}).items() if name not in first}
        # With other labels, the values by stratum must come along.
        original = configure(original, first | (fixed if "strata" in first else {}))[0]
        check_shares(original)
    original = original.with_start(first_day)
    resized = original.with_population(population) if size else original
    model, start = configure(resized, fixed, start=first_day)
    start = dict(start_settings(model, start | dict(y0 or {})))
    start_values(model, start)
    warn_unless_resized(original, model, start, population)
    return model, start


def values_from_data(settings: Mapping[str, object], model: Model) -> Record:
    return {name: value_from_data(name, value, model) for name, value in settings.items()}


def value_from_data(name: str, value: _Value, model: Model) -> _Value | Schedule:
    """A number as it is, or the schedule that a table such as {kind = "pulse", ...} describes.

    With strata, a table that has no `kind` gives values by label.
    """
    if not isinstance(value, Mapping) or (strata_of(model) and "kind" not in value):
        return value
    fields = dict(value)
    kind = fields.pop("kind", None)
    if not isinstance(kind, str) or kind not in _SCHEDULES:
        raise unknown_name(f"`kind` of schedule for {name}:", kind, _SCHEDULES)
    arguments = inspect.signature(_SCHEDULES[kind]).parameters
    required = [key for key, argument in arguments.items() if argument.default is argument.empty]
    check_keys(fields, f"the {kind} schedule for {name}", arguments, required)
    return _SCHEDULES[kind](**fields)


def value_to_data(value: object) -> object:
    if not isinstance(value, Schedule):
        return np.asarray(value).tolist()
    kinds = {kind: name for name, kind in _SCHEDULES.items()}
    fields = {f.name: value_to_data(getattr(value, f.name)) for f in dataclasses.fields(value)}
    return {"kind": kinds.get(type(value), type(value).__name__), **fields}


def model_name(model: Model) -> str:
    return {kind: name for name, kind in BUILT_IN.items()}.get(type(model), type(model).__name__)


def describe_model(model: Model) -> Record:
    """The model as JSON data. A user's code is never stored, so opening a result runs none."""
    return {
        "name": model_name(model),
        "built_in": type(model) in BUILT_IN.values(),
        "compartments": list(model.compartments),
        "time_unit": model.time_unit,
        "parameters": {n: value_to_data(getattr(model, n)) for n in model.parameter_info()},
    } | ({"strata": {a: list(x) for a, x in strata_of(model).items()}} if strata_of(model) else {})


def restore_model(description: Record, model: Model | str | None = None) -> Model:
    """The described model with its stored values. A user's own must be given as `model`."""
    name = description["name"]
    # A file may say anything, so its word only ever picks among our own classes.
    if model is None and not (description["built_in"] and str(name) in BUILT_IN):
        raise InputError(
            f"This result was made with the model {name}, whose code is not stored in it. Give "
            f"the model too, as model='file.py:{name if str(name).isidentifier() else 'Class'}' "
            "in dj.load, or with --model."
        )
    model = find_model(BUILT_IN[name]() if model is None else model)
    if model_name(model) != name or list(model.compartments) != description["compartments"]:
        raise InputError(
            f"This result was made with the model {name} ({', '.join(description['compartments'])})"
            f", not {model_name(model)} ({', '.join(model.compartments)}). Use that model, or "
            "calibrate this one."
        )
    if list(strata := description.get("strata", {})) != list(strata_of(model)):
        raise InputError(
            f"This result was made with {name} divided by {', '.join(strata) or 'nothing'}, not "
            f"by {', '.join(strata_of(model)) or 'nothing'}. Use that model, or calibrate this one."
        )
    return configure(model, description["parameters"] | ({"strata": strata} if strata else {}))[0]
