"""Models and their runs as plain tables, for people to read."""

import inspect
from collections.abc import Mapping, Sequence

import pandas as pd

from dengue_jax.errors import InputError
from dengue_jax.model.cells import strata_of
from dengue_jax.model.clock import ANY_DATE, as_date, clock_times
from dengue_jax.model.definition import Model
from dengue_jax.model.strata import split_name
from dengue_jax.model.structure import structure
from dengue_jax.model.types import ValueInput
from dengue_jax.models.registry import BUILT_IN, find_model, value_to_data
from dengue_jax.records import Record
from dengue_jax.solve.execution import execution_path
from dengue_jax.solve.grid import even_times
from dengue_jax.solve.simulate import simulate_or_raise


def catalogue(only: str | None = None) -> dict[str, Record]:
    if not only:
        return {name: _entry(find_model(name)) for name in BUILT_IN}
    model = find_model(only)
    steps = {"adaptive": None, "fixed": 1.0}
    paths = {
        kind: str(execution_path(model.with_start(ANY_DATE), step=step))
        for kind, step in steps.items()
    }
    return {only: _entry(model) | {"execution": paths}}


def _entry(model: Model) -> Record:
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
            | ({"axes": info.axes} if info.axes else {})
            for name, info in model.parameter_info().items()
        },
    } | ({"strata": dict(strata_of(model))} if strata_of(model) else {})


def simulation_table(
    model: Model,
    y0: Mapping[str, ValueInput],
    until: float | str,
    every: float,
    flows: Sequence[str],
    step: float | None,
    start: str | None = None,
) -> pd.DataFrame:
    date = None if start is None else as_date("--start", start)
    if isinstance(until, str) and date is None:
        raise InputError(f"--until {until} is no number. For a date, give --start too.")
    ts = even_times(float(clock_times("--until", until, model.time_unit, date)), every)
    table = simulate_or_raise(model, ts, y0, step=step, start=date).table(*flows)
    shown = [*["date"] * bool(date), "t", *model.compartments, *dict.fromkeys(flows)]
    stems = {split_name(name)[0] for name in shown} if strata_of(model) else ()
    return table[
        shown + [name for name in table if split_name(name)[0] in stems and name not in shown]
    ]
