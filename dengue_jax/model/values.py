"""Numbers as they enter the engine: concrete ones are checked, traced ones pass through."""

import dataclasses
import datetime
from collections.abc import Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING, TypeGuard, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from dengue_jax.errors import InputError
from dengue_jax.limits import check_most
from dengue_jax.model.types import Either, Values

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_Module = TypeVar("_Module", bound=eqx.Module)


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_dated(value: object) -> bool:
    """Whether it holds dates or durations, which NumPy would count in its own units, from 1970."""
    array, kinds = np.asarray(value), (datetime.date, np.datetime64, np.timedelta64)
    if array.dtype == object:
        return any(isinstance(entry, (*kinds, datetime.timedelta)) for entry in array.flat)
    return array.dtype.kind in "mM"


def as_floats(name: str, value: object) -> Values:
    """`value` as a finite NumPy float or array, or as a floating JAX array if it is traced."""
    if is_traced(value):
        array = jax.numpy.asarray(value)
        return array if jax.numpy.issubdtype(array.dtype, np.floating) else array.astype(float)
    try:
        if value is None or isinstance(value, str | bool):
            raise TypeError
        numbers = None if is_dated(value) else np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}.") from None
    if numbers is None:
        raise InputError(
            f"{name} cannot be a date or a duration here. Give a number in the model's time unit."
        )
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} must be finite, not {value!r}.")
    return numbers[()]


def as_scalar(name: str, value: object) -> Float[Either, ""]:
    number = as_floats(name, value)
    if number.ndim:
        raise InputError(f"{name} must be one number, not {number.size}. For many, use jax.vmap.")
    return number


def as_static(name: str, value: object) -> Float[np.ndarray, "..."]:
    """A time that decides where solvers step, and so must be known before compiling."""
    if is_traced(value):
        raise InputError(
            f"{name} decides where the solver steps, so it cannot be traced by jit, grad or vmap. "
            "Give it as a Python or NumPy value."
        )
    return np.asarray(as_floats(name, value))


def as_positive(name: str, value: object) -> float:
    number = float(as_scalar(name, as_static(name, value)))
    if number <= 0:
        raise InputError(f"{name} must be above 0, not {value}.")
    return number


def is_pandas(value: object) -> TypeGuard["pd.Series | pd.DataFrame"]:
    """Told without importing pandas, which is slow."""
    return hasattr(value, "iloc")


def is_xarray(value: object) -> TypeGuard["xr.DataArray"]:
    """Whether it is one of xarray's, with at least one axis."""
    return bool(getattr(value, "dims", None))


def by_label(name: str, given: object) -> dict[str, object] | None:
    """The entries of a dict, a table's row or a named tuple; None if they have no names."""
    if isinstance(given, Mapping) and not hasattr(given, "dims"):
        return dict(given)
    if hasattr(given, "to_pandas"):
        given = given.to_pandas()
    if is_pandas(given) and given.ndim == 2 and 1 in given.shape:
        given = given.iloc[0] if len(given) == 1 else given.iloc[:, 0]
    if is_pandas(given) and given.ndim == 1:
        pairs = list(given.items())
    elif fields := getattr(getattr(given, "dtype", None), "names", None):
        pairs = [(field, np.asarray(given)[field][()]) for field in fields]
    elif hasattr(given, "_asdict") or isinstance(given, SimpleNamespace):
        pairs = list((given._asdict() if hasattr(given, "_asdict") else vars(given)).items())
    else:
        return None
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"{name} has a label twice. Keep one value for each.")
    return dict(pairs) if any(isinstance(label, str) for label, _ in pairs) else None


def with_values(model: _Module, values: Mapping[str, object]) -> _Module:
    """A copy with whole fields swapped and nothing checked: for the engine's inner loops."""
    if not values:
        return model
    copy = object.__new__(type(model))
    for field in dataclasses.fields(model):
        object.__setattr__(copy, field.name, values.get(field.name, getattr(model, field.name)))
    return copy


def check_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return check_most(name, int(value))
