"""Readying any model for drifting transmission, through its declarations and its r0."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from dengue_jax.analysis.thresholds import thresholds
from dengue_jax.core.model import Model, schedules, start_values, with_values
from dengue_jax.core.structure import structure
from dengue_jax.data.series import CaseSeries, population_of
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.forecasting.state_space import StateSpace
from dengue_jax.models.registry import configure_for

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
    fixed: Mapping[str, Any] | None = None,
    y0: Mapping[str, Any] | None = None,
    lags: Mapping[str, int] | None = None,
    free: Sequence[str] = (),
) -> StateSpace:
    name = model.transmission
    if name is None or not model.infected or not structure(model).reported:
        raise InputError(
            f"{type(model).__name__} cannot be forecast. It must declare `transmission` and "
            "`infected`, and mark a flow with infection=True or list it in `reported`."
        )
    off = {each: 0.0 for each in _defaults_to_drop(model) if each not in free}
    model, y0 = configure_for(population_of(series), model, off | dict(fixed or {}), y0)
    for each in free:
        _check_free(model, each)
    model = model.replace({name: float(getattr(model.at(0.0), name))})
    start = np.array(start_values(model, y0), float)
    # The filter estimates who is infected, so those of the default start count as susceptible.
    for first, *others in model.totals:
        ill = [model.compartments.index(other) for other in others if other in model.infected]
        start[model.compartments.index(first)] += start[ill].sum()
    return StateSpace(model, start, critical_beta(model), series, lags or {}, tuple(free))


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


def _defaults_to_drop(model: Model) -> list[str]:
    """Those of `off_in_forecasts` that are at their default, allowing for the population."""
    if not model.off_in_forecasts:
        return []
    usual = type(model)()
    if model.population in model.parameter_info():
        usual = usual.with_population(float(getattr(model.at(0.0), model.population)))
    ours, theirs = model.parameters(), usual.parameters()
    names = ours.keys() & theirs.keys() & set(model.off_in_forecasts)
    return [name for name in names if np.isclose(ours[name], theirs[name], rtol=1e-9, atol=0)]


def critical_beta(model: Model) -> float:
    """The transmission at which r0 is 1, or the model's own if there is none."""
    given = getattr(model, str(model.transmission))
    if given <= 0:
        raise InputError(f"{model.transmission} is {given:g}, so no one is infected. Raise it.")
    betas = given * np.geomspace(1e-5, 1e5, _CHUNK)
    r0 = r0_at(model, 0.0, betas)
    return float(np.interp(1.0, r0, betas)) if r0[0] < 1 < r0[-1] else float(given)
