"""Models and their runs as plain tables, for people to read."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dengue_jax.core.execution import execution_path
from dengue_jax.core.grid import even_times
from dengue_jax.core.model import Model
from dengue_jax.core.simulate import simulate_or_raise
from dengue_jax.core.structure import structure
from dengue_jax.models.registry import BUILT_IN, find_model, value_to_data


def catalogue(only: str | None = None) -> dict[str, dict[str, Any]]:
    if not only:
        return {name: _entry(find_model(name)) for name in BUILT_IN}
    model = find_model(only)
    steps = {"adaptive": None, "fixed": 1.0}
    paths = {kind: str(execution_path(model, step=step)) for kind, step in steps.items()}
    return {only: _entry(model) | {"execution": paths}}


def _entry(model: Model) -> dict[str, Any]:
    return {
        "summary": inspect.cleandoc(type(model).__doc__ or "").partition("\n")[0],
        "citation": model.citation,
        "time_unit": model.time_unit,
        "compartments": model.compartments,
        "flows": structure(model).flows,
        "parameters": {
            name: {
                "default": value_to_data(getattr(model, name)),
                "unit": info.unit,
                "range": info.range_text,
                "meaning": info.meaning,
            }
            for name, info in model.parameter_info().items()
        },
    }


def simulation_table(
    model: Model,
    y0: Mapping[str, Any],
    until: float,
    every: float,
    flows: Sequence[str],
    step: float | None,
) -> pd.DataFrame:
    ts = even_times(until, every)
    run = simulate_or_raise(model, ts, y0, step=step)
    columns = {name: np.asarray(run[name]) for name in model.compartments}
    columns |= {name: np.r_[np.nan, run.incidence(name)] for name in flows}
    return pd.DataFrame({"t": ts, **columns})
