"""Where the priors of the start and of each stream's reporting fraction are centred."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from dengue_jax.inference.defaults import (
    endemic_rates,
    rates_at,
    start_for,
    start_of,
    state_of,
    usual_reporting,
)
from dengue_jax.inference.problem import REPORTING
from dengue_jax.inference.streams.problem import CountTie
from dengue_jax.inference.streams.rows import Rows
from dengue_jax.model.declarations import population_parameter
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import people_in
from dengue_jax.model.types import Numbers, Values
from dengue_jax.units import DAYS_PER_YEAR, days_per

_MOST_REPORTED = 0.8


def first_guess(
    model: Model,
    y0: dict[str, Numbers],
    free: list[str],
    rows: Rows,
    counts: Sequence[CountTie],
    known: Collection[str],
) -> tuple[dict[str, float], dict[str, float]]:
    """The first stream of counts sets the size of the epidemic, as a single series would. The
    others' fractions follow from how the model's first flows compare with their counts."""
    if not counts:
        return start_of(model, y0), {}
    state = state_of(model, y0)
    lead, table = counts[0], _exposures(rows, counts[0], model)
    if lead.name in known:
        share = lead.reporting
    elif endemic_rates(model) is not None:
        share = min(_reported(model, state, rows, lead), _MOST_REPORTED)
    else:
        yearly = _level(table) * DAYS_PER_YEAR / days_per(model.time_unit)
        share = usual_reporting(yearly / _people(model, state, lead))
    level = _level(table.groupby("group").head(3)) / (lead.people * share)
    start = start_for(model, y0, free, lead.observation, level, 1.0)
    state = state_of(model, {**y0, **{name: start[name] for name in free if name in start}})
    ratios = np.array([_reported(model, state, rows, tie) for tie in counts])
    with np.errstate(invalid="ignore"):
        shares = share * ratios / ratios[0]
    shares = np.where((shares > 0) & np.isfinite(shares), shares, share).clip(max=_MOST_REPORTED)
    return start, {f"{REPORTING}.{tie.name}": x for tie, x in zip(counts, shares, strict=True)}


def _exposures(rows: Rows, tie: CountTie, model: Model) -> pd.DataFrame:
    """The stream's counts, each with the `length` of time over which a flow was counted."""
    table = (
        rows.table[rows.table["stream"] == tie.name].assign(group=tie.group).dropna(subset="cases")
    )
    starts, ends = (rows.times(table[column], model.time_unit) for column in ("date", "end"))
    return table.assign(length=ends - starts if tie.observation.of_flows else 1.0)


def _level(table: pd.DataFrame) -> float:
    """The count in a unit of time, of all groups together, kept above zero."""
    sums = table.groupby("group")[["cases", "length"]].sum()
    return float(((sums["cases"] + 0.5 / len(sums)) / sums["length"]).sum())


def _reported(model: Model, start: Mapping[str, Values], rows: Rows, tie: CountTie) -> float:
    """The stream's counts, over what the model would give if it stayed at its start."""
    now = rates_at(model, start)[1] if tie.observation.of_flows else start
    own = sum(float(np.sum(chosen @ np.ravel(now[n]))) for n, chosen in tie.members.items())
    return _level(_exposures(rows, tie, model)) / (tie.people * own) if own > 0 else np.inf


def _people(model: Model, start: Mapping[str, Values], tie: CountTie) -> float:
    if model.proportions:
        return tie.people
    if population_parameter(model):
        return float(people_in(model))
    return sum(float(np.sum(x)) for name, x in start.items() if name not in model.mosquitoes)
