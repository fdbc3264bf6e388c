"""Reading a model's class: its parameters, their defaults, and what it declares."""

import dataclasses
import difflib
import functools
import inspect
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from typing import ClassVar

import equinox as eqx

from dengue_jax.errors import InputError, unknown_name, warn
from dengue_jax.model.abstract import AbstractModel
from dengue_jax.model.cells import declared_axes, strata_of
from dengue_jax.model.parameters import ParameterInfo
from dengue_jax.model.strata import Strata
from dengue_jax.units import days_per

_NAME_LISTS = ("infected", "mosquitoes", "hospitalised", "reported", "off_in_forecasts")
_DECLARATIONS = (
    *("compartments", *_NAME_LISTS, "totals", "time_unit", "transmission", "population"),
    *("proportions", "stiff", "citation"),
)
_HOOKS = ("flows", "initial_state", "disease_free_state", "derived", "free_by_default")
_METHODS = (
    *(*_HOOKS, "at", "vector_field", "state_vector", "parameter_info", "parameters", "replace"),
    *("with_population", "with_start"),
)
# Results have these beside the axes of strata.
_DIMENSIONS = ("t", "time", "run", "date")
# `population` may be a parameter, since it then is what it would name.
RESERVED = frozenset(_DECLARATIONS + _METHODS) - {"population"}


def tidy(kind: type[AbstractModel]) -> None:
    """Before `kind` becomes a dataclass, put what it was given into the forms that are meant."""
    annotations = dict(inspect.get_annotations(kind))
    _declare_strata(kind, annotations)
    for name, value in dict(vars(kind)).items():
        is_field = isinstance(value, dataclasses.Field)
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        is_parameter = name in annotations and "ClassVar" not in str(annotations[name])
        if is_field:
            annotations.setdefault(name, float)
        elif name in annotations and name in _DECLARATIONS and not is_number:
            annotations[name] = ClassVar
        elif is_parameter and not isinstance(value, Hashable):
            # A dataclass refuses an array as a default.
            setattr(kind, name, dataclasses.field(default_factory=functools.partial(copy, value)))
    kind.__annotations__ = annotations

    # What a plain mixin declares has not passed through here.
    given = {n: x for n in _DECLARATIONS if isinstance(x := getattr(kind, n), Iterable)}
    meant: dict[str, object] = {}
    known = given.get("compartments", ())
    if "compartments" in given and not isinstance(known, str):
        meant["compartments"] = known = tuple(known)
    meant |= {name: _names(given[name], known) for name in _NAME_LISTS if name in given}
    if "totals" in given:
        groups = [given["totals"]] if isinstance(given["totals"], str) else list(given["totals"])
        is_flat = groups and all(isinstance(g, str) and (len(g) == 1 or g in known) for g in groups)
        meant["totals"] = tuple(_names(group, known) for group in ([groups] if is_flat else groups))
    for name, value in meant.items():
        if type(value) is not type(given[name]) or value != given[name]:
            setattr(kind, name, value)


def _declare_strata(kind: type[AbstractModel], annotations: dict[str, object]) -> None:
    """They become a static field, so that each model may have its own labels.

    `strata` and `axes` are not reserved: anything but a table of labels is the model's own.
    """
    given = getattr(kind, "strata", None)
    if not isinstance(given, Mapping) or not given:
        return
    if not all(isinstance(labels, Iterable) for labels in given.values()):
        return
    if "strata" in vars(kind) or not isinstance(given, Strata):
        kind.strata = eqx.field(static=True, default=Strata(given), kw_only=True)  # type: ignore[attr-defined]
        annotations["strata"] = Strata
    if isinstance(vars(kind).get("axes"), Mapping):
        annotations["axes"] = ClassVar


def _names(given: Iterable[str], compartments: Iterable[str]) -> Sequence[str]:
    """("I") is text and not a tuple, a generator serves once, and a repeat would count twice."""
    if isinstance(given, str) and (given in compartments or not set(given) <= set(compartments)):
        return (given,)
    names = tuple(dict.fromkeys(given))
    return list(names) if isinstance(given, list) else names


def _definitions(kind: type, name: str) -> Iterator[object]:
    """What each class says of `name`, nearest first. A dataclass alone would miss some."""
    for base in kind.__mro__:
        field = vars(base).get("__dataclass_fields__", {}).get(name)
        declared = field is not None and name in inspect.get_annotations(base)
        if name in vars(base):
            yield vars(base)[name]
        if declared:
            yield field


@functools.lru_cache(maxsize=256)
def parameter_infos(kind: type) -> dict[str, ParameterInfo]:
    """A subclass that gives only a new default keeps the meaning, range and scaling."""

    def info(name: str) -> ParameterInfo:
        fields = (x for x in _definitions(kind, name) if isinstance(x, dataclasses.Field))
        return next((f.metadata["info"] for f in fields if "info" in f.metadata), ParameterInfo())

    return {f.name: info(f.name) for f in dataclasses.fields(kind) if not f.metadata.get("static")}


def default_of(kind: type, name: str) -> object:
    default = next(_definitions(kind, name))
    if not isinstance(default, dataclasses.Field):
        return default
    if default.default_factory is not dataclasses.MISSING:
        return default.default_factory()
    if default.default is dataclasses.MISSING:
        raise InputError(f"Parameter {name} has no default. Give it a value.")
    return default.default


def reserved_name(title: str, name: str) -> InputError:
    return InputError(
        f"{title} has a parameter named {name}, and every model uses that name for something "
        f"else. Rename the parameter, say to {name}_value."
    )


def check_parameter_names(kind: type) -> None:
    for name in parameter_infos(kind):
        if name in RESERVED:
            raise reserved_name(kind.__name__, name)
        if isinstance(getattr(kind, name, None), property):
            raise InputError(
                f"{kind.__name__} makes the parameter {name} a property. Give the property "
                "another name, and use that in `flows`."
            )


def population_parameter(model: AbstractModel) -> str | None:
    """The parameter that holds the number of people, if there is one."""
    infos = parameter_infos(type(model))
    name = "population" if "population" in infos else model.population
    return name if name in infos else None


def check_declarations(model: AbstractModel) -> None:
    title, names, parameters = type(model).__name__, model.compartments, model.parameter_info()
    if not names or isinstance(names, str) or len(set(names)) < len(names):
        raise InputError(f'{title} needs distinct compartments, as in compartments = ("S", "I").')
    for name in set(names) & set(parameters):
        raise InputError(f"{title} has a compartment and a parameter named {name}. Rename one.")
    for key in (*_NAME_LISTS, "totals"):
        if not isinstance(value := getattr(model, key), tuple | list):
            raise InputError(
                f"{title}.{key} must list names, and is {value!r}. If that is a number of your "
                "own, rename it."
            )
    for group in (model.infected, model.mosquitoes, model.hospitalised, *model.totals):
        for name in set(group) - set(names):
            raise unknown_name(f"{title} compartment", name, names)
    for axis in set(strata_of(model)) & {*names, *_DIMENSIONS}:
        raise InputError(f"{title} has an axis named {axis}, and that name is taken. Rename it.")
    declared_axes(model)
    if model.transmission is not None and model.transmission not in parameters:
        raise unknown_name("transmission parameter", model.transmission, parameters)
    for name in set(model.off_in_forecasts) - set(parameters):
        raise unknown_name("parameter in `off_in_forecasts`:", name, parameters)
    if not isinstance(model.proportions, int):
        raise InputError(
            f"{title}.proportions must be True or False. If it is your own, rename it."
        )
    days_per(model.time_unit)
    _warn_of_misspellings(type(model))


def _warn_of_misspellings(kind: type[AbstractModel]) -> None:
    bases = [base for base in kind.__mro__ if not base.__module__.startswith("dengue_jax.model.")]
    own = {name: value for base in bases for name, value in vars(base).items()}
    for name, value in own.items():
        data = _DECLARATIONS if isinstance(value, str | tuple | list | bool) else ()
        alike = _HOOKS if inspect.isfunction(value) else data
        unset = [each for each in alike if each not in own and not name.startswith(f"{each}_")]
        for meant in difflib.get_close_matches(name, unset, n=1, cutoff=0.9):
            warn(f"{kind.__name__}.{name} means nothing to the engine. Did you mean {meant}?")
