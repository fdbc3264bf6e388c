"""Readying any model for drifting transmission, through its declarations and its r0."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from dengue_jax.analysis.thresholds import thresholds
from dengue_jax.core.model import Model, schedules, start_values, with_values
from dengue_jax.core.structure import structure
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.forecasting.state_space import StateSpace

_CHUNK = 128


@jax.jit
def _r0_chunk(model: Model, ts: Any, betas: Any) -> Any:
    def at(t: Any, beta: Any) -> Any:
        return thresholds(with_values(model.at(t), {str(model.transmission): beta})).r0

    return jax.vmap(at)(ts, betas)


def r0_at(model: Model, ts: Any, betas: Any) -> np.ndarray:
    """r0 at each time and transmission; NaN for a model that has none."""
    pairs = np.array(np.broadcast_arrays(ts, betas), float)
    flat = pairs.reshape(2, -1)
    padded = np.pad(flat, ((0, 0), (0, -flat.shape[1] % _CHUNK)), mode="edge")
    chunks = np.split(padded, padded.shape[1] // _CHUNK, axis=1)
    found = np.concatenate([_r0_chunk(model, *chunk) for chunk in chunks])
    return found[: flat.shape[1]].reshape(pairs.shape[1:])


def state_space(
    series: CaseSeries,
    model: Model,
    y0: Mapping[str, Any] | None,
    lags: Mapping[str, int],
    free: Sequence[str],
) -> StateSpace:
    name = model.transmission
    if name is None or not model.infected or not structure(model).reported:
        raise InputError(
            f"{type(model).__name__} cannot be forecast. It must declare `transmission` and "
            "`infected`, and mark a flow with infection=True or list it in `reported`."
        )
    for each in free:
        _check_free(model, each)
    model = model.replace({name: float(getattr(model.at(0.0), name))})
    model = _without_crowding(model.with_population(series.require_population()), free)
    start = np.array(start_values(model, y0), float)
    # The filter estimates who is infected, so those of the default start count as susceptible.
    for first, *others in model.totals:
        ill = [model.compartments.index(other) for other in others if other in model.infected]
        start[model.compartments.index(first)] += start[ill].sum()
    return StateSpace(model, start, critical_beta(model), series, lags, tuple(free))


def _check_free(model: Model, name: str) -> None:
    infos = model.parameter_info()
    if name not in (choices := [n for n in infos if n != model.transmission]):
        raise unknown_name("parameter to estimate", name, choices)
    value = getattr(model, name)
    if name in schedules(model) or np.ndim(value) or not 0 < value < infos[name].high:
        raise InputError(
            f"To be estimated, {name} must be one number above 0 and below {infos[name].high:g}, "
            "which centres its prior. Set it to such a value."
        )


def _without_crowding(model: Model, free: Sequence[str]) -> Model:
    """Zero the defaults that act for each person infected and leave r0 alone.

    They were published as if every infection were reported. Under a reporting fraction they would
    act on a hundred times as many people, and the model would explode.
    """
    defaults = {field.name: field.default_factory for field in dataclasses.fields(model)}
    beta = getattr(model, str(model.transmission))
    usual = defaults.get(model.population)
    resized = getattr(model.at(0.0), model.population) / usual() if callable(usual) else 1.0
    for name, info in model.parameter_info().items():
        default, chosen = defaults[name], name in (*free, *schedules(model), model.transmission)
        if info.scaling != -1 or chosen or not info.allows(0.0) or not callable(default):
            continue
        without = model.replace({name: 0.0})
        untouched = np.allclose(getattr(model, name) * resized, default(), rtol=1e-9, atol=0)
        if untouched and np.isclose(r0_at(model, 0.0, beta), r0_at(without, 0.0, beta), rtol=1e-9):
            model = without
    return model


def critical_beta(model: Model) -> float:
    """The transmission at which r0 is 1, or the model's own if there is none."""
    given = getattr(model, str(model.transmission))
    if given <= 0:
        raise InputError(f"{model.transmission} is {given:g}, so no one is infected. Raise it.")
    betas = given * np.geomspace(1e-5, 1e5, _CHUNK)
    r0 = r0_at(model, 0.0, betas)
    return float(np.interp(1.0, r0, betas)) if r0[0] < 1 < r0[-1] else float(given)
