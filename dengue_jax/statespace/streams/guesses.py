"""Where the priors of the start and of each stream's reporting fraction are centred."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dengue_jax.data.series import CaseSeries
from dengue_jax.model.declarations import population_parameter
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import people_in
from dengue_jax.model.start import start_numbers
from dengue_jax.model.types import Numbers, Values
from dengue_jax.statespace.default_priors import (
    early_count,
    endemic_rates,
    rates_at,
    start_for,
    state_of,
    usual_reporting,
)
from dengue_jax.statespace.streams.emissions import REPORTING, CountStream
from dengue_jax.statespace.streams.rows import Rows
from dengue_jax.units import DAYS_PER_YEAR, days_per

MOST_REPORTED = 0.8


def first_guess(
    model: Model,
    y0: dict[str, Numbers],
    free: list[str],
    data: CaseSeries | Rows,
    counts: Sequence[CountStream],
) -> tuple[dict[str, float], dict[str, float]]:
    """The start, and each reporting fraction. The first stream of counts sets the size of the
    epidemic. The others' fractions follow from how the model's first flows compare with them."""
    if not counts:
        return start_numbers(model, y0), {}
    lead, share = counts[0], central_reporting(model, y0, free, data, counts[0])
    if isinstance(data, CaseSeries):
        level, period = early_count(data) / (lead.people * share), data.edges(model.time_unit)[1]
        return start_for(model, y0, free, lead.observation, float(level), period), {
            REPORTING: share
        }
    level = _level(_exposures(data, lead, model).groupby("group").head(3)) / (lead.people * share)
    start = start_for(model, y0, free, lead.observation, float(level), 1.0)
    state = state_of(model, {**y0, **{name: start[name] for name in free if name in start}})
    ratios = np.array([_reported(model, state, data, stream) for stream in counts])
    with np.errstate(invalid="ignore"):
        shares = share * ratios / ratios[0]
    shares = np.where((shares > 0) & np.isfinite(shares), shares, share).clip(max=MOST_REPORTED)
    return start, {REPORTING + each.suffix: x for each, x in zip(counts, shares, strict=True)}


def central_reporting(
    model: Model,
    y0: Mapping[str, Numbers],
    free: Sequence[str],
    data: CaseSeries | Rows,
    stream: CountStream,
) -> float:
    """As given, or else the share that suits the infections that are usual."""
    if isinstance(data, CaseSeries) or REPORTING + stream.suffix not in free:
        return float(stream.reporting)
    state = state_of(model, y0)
    if endemic_rates(model) is not None:
        return min(_reported(model, state, data, stream), MOST_REPORTED)
    yearly = mean_count(data, stream, model) * DAYS_PER_YEAR / days_per(model.time_unit)
    return usual_reporting(yearly / people_of(model, state, stream))


def mean_count(rows: Rows, stream: CountStream, model: Model) -> float:
    """Of all groups together: in a unit of time, or at one time if the stream counts people."""
    return _level(_exposures(rows, stream, model))


def people_of(model: Model, start: Mapping[str, Numbers], stream: CountStream) -> float:
    if model.proportions:
        return float(stream.people)
    if population_parameter(model):
        return float(people_in(model))
    return sum(float(np.sum(x)) for name, x in start.items() if name not in model.mosquitoes)


def _exposures(rows: Rows, stream: CountStream, model: Model) -> pd.DataFrame:
    """The stream's counts, each with the `length` of time over which a flow was counted."""
    table = rows.of(stream.name).dropna(subset="cases")
    starts, ends = (rows.times(table[column], model.time_unit) for column in ("date", "end"))
    return table.assign(length=ends - starts if stream.observation.of_flows else 1.0)


def _level(table: pd.DataFrame) -> float:
    """The count in a unit of time, of all groups together, kept above zero."""
    sums = table.groupby("group")[["cases", "length"]].sum()
    return float(((sums["cases"] + 0.5 / len(sums)) / sums["length"]).sum())


def _reported(model: Model, start: Mapping[str, Values], rows: Rows, stream: CountStream) -> float:
    """The stream's counts, over what the model would give if it stayed at its start."""
    now = rates_at(model, start)[1] if stream.observation.of_flows else start
    members = stream.members or {}
    own = sum(float(np.sum(chosen @ np.ravel(now[name]))) for name, chosen in members.items())
    return float(mean_count(rows, stream, model) / (stream.people * own)) if own > 0 else np.inf
