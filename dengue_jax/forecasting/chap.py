"""Forecasts for DHIS2's Chap. Its files are a program's, and are read as such.

Chap needs samples for every row, and shows a model's messages only if the model fails. So what
was left out or is in doubt goes into a file beside the samples, and a `Policy` says when to fail.
"""

import dataclasses
import datetime
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dengue_jax.data.calendars import Frequency
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import ComputationError, InputError, collected_warnings, listed, warn
from dengue_jax.forecasting.inputs import counted_span, long_enough, obstacle
from dengue_jax.forecasting.many import forecast_many
from dengue_jax.forecasting.panel import panel_of
from dengue_jax.records import Record
from dengue_jax.statespace.types import Paths
from dengue_jax.storage.files import PathLike, write_text

_KEYS = ["time_period", "location"]
_CASES = "disease_cases"
_PERIODS_IN_A_MONTH = {"daily": 30, "weekly": 4, "monthly": 1}
_RECENT = 12  # The counts that give a fallback its level.
_FALLBACK_LOG_SD = 0.5
_MOST_PEOPLE = 1e10


class Policy(NamedTuple):
    """What a place that has no forecast may fall back on, and whether any note is an error."""

    fallback: Literal["none", "other_places", "last_counts"]
    strict: bool


def check_counts(data: PathLike, covariates: Collection[str]) -> None:
    panel_of(_places(_read(data, [_CASES, *covariates]), covariates)[0])


def predict(
    historic: PathLike, future: PathLike, out: PathLike, arguments: Record, policy: Policy
) -> None:
    """Write samples for each row of `future`. The `arguments` are those of `forecast_many`."""
    wanted, past = _read(future, []), _read(historic, [_CASES, *arguments["covariates"]])
    places, notes = _places(past[past["start"] < wanted["start"].min()], arguments["covariates"])
    calendar = next(iter(places.values()))
    coming = calendar.extended(1096).between(None, wanted["start"].max()).starts[len(calendar) :]
    columns = pd.Index(coming).get_indexer(wanted["start"])
    if (columns < 0).any():
        period = wanted["time_period"][columns < 0].iloc[0]
        raise InputError(f"{period} in {future} is not on the calendar of {historic}.")

    paths, failures, doubts = _forecast(places, len(coming), arguments)
    lacking = {
        name: failures.get(name, "It has no counts.")
        for name in wanted["location"].unique()
        if name not in paths
    }
    _check_fallback(lacking, policy, bool(paths))
    rng, shape = np.random.default_rng(arguments["seed"]), (arguments["draws"], len(coming))
    guide = "the other places' forecast, scaled to" if paths else "a flat guess from"
    for name, reason in lacking.items():
        own = name in places and places[name].observed.any()
        level = "its latest counts" if own else "the latest counts of places taken at random"
        notes.append(f"{name} cannot be forecast, so its samples are {guide} {level}. {reason}")
    paths |= {name: _fallback(name, places, paths, shape, rng) for name in lacking}

    notes += doubts
    if notes and policy.strict:
        raise InputError(
            "\n".join(["The option strict is on. Mend these, or turn it off:", *notes])
        )
    samples = [paths[name][:, i] for name, i in zip(wanted["location"], columns, strict=True)]
    table = pd.DataFrame(np.array(samples, int), wanted.index).add_prefix("sample_")
    # The labels go back exactly as they came, with no guard for spreadsheets.
    write_text(out, wanted[_KEYS].join(table).sort_index().to_csv(index=False, lineterminator="\n"))
    write_text(Path(f"{out}.notes.txt"), "".join(f"{note}\n" for note in notes))
    for note in notes:
        warn(note)


def _forecast(
    places: Mapping[str, CaseSeries], horizon: int, arguments: Record
) -> tuple[dict[str, Paths], dict[str, str], list[str]]:
    """Paths for the periods after the calendar's last, why any place has none, and the doubts."""
    counted = {name: series for name, series in places.items() if series.observed.any()}
    last = max(counted_span(series).starts[-1] for series in counted.values())
    # Left in, places that stopped reporting could outvote the rest on where the calendar ends.
    reasons = {name: obstacle(series.between(None, last)) for name, series in counted.items()}
    failures = {name: reason for name, reason in reasons.items() if reason}
    if not (usable := {name: x for name, x in counted.items() if name not in failures}):
        return {}, failures, []
    calendar, origin = next(iter(places.values())), panel_of(usable)[0].calendar.starts[-1]
    uncounted = int((calendar.starts > origin).sum())
    month = _PERIODS_IN_A_MONTH[calendar.frequency]
    lags = {name: month if lag is None else lag for name, lag in arguments["covariates"].items()}
    arguments = {**arguments, "covariates": lags, "horizon": uncounted + horizon}
    if uncounted:  # The shares are of the calendar's last periods, counted or not.
        arguments["completeness"] = arguments["completeness"][:-uncounted]
    try:
        with collected_warnings() as doubts:
            made = forecast_many(usable, **arguments)
    except ComputationError:
        if any(long_enough(counted_span(series))[-1] for series in usable.values()):
            raise  # Only a want of counts may lead to a flat guess.
        return {}, failures | dict.fromkeys(usable, "Its counts span under two years."), []
    # A warning that sums up the places' notes would repeat one of them.
    notes = [f"{name}: {note}" for name in made for note in made.notes[name]]
    doubts = [doubt for doubt in doubts if not any(note in doubt for note in notes)] + notes
    if uncounted:
        doubts.append(f"The forecast starts from {origin}, for want of later counts.")
    paths = {name: forecast.paths[:, uncounted:] for name, forecast in made.items()}
    return paths, failures | made.failures, doubts


def _check_fallback(lacking: Mapping[str, str], policy: Policy, any_forecast: bool) -> None:
    needed = "other_places" if any_forecast else "last_counts"
    if lacking and policy.fallback not in (needed, "last_counts"):
        name, reason = next(iter(lacking.items()))
        guess = "the other places' forecast, rescaled" if any_forecast else "a flat guess"
        raise InputError(
            f"There is no forecast for {listed(lacking, 10)}. {name}: {reason} Give more counts, "
            f"leave those places out, or accept {guess}, with the option `fallback: {needed}`."
        )


def _fallback(
    name: str,
    places: Mapping[str, CaseSeries],
    forecasts: Mapping[str, Paths],
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> Paths:
    """Paths that keep a place's recent ratio to the sum of the places that have `forecasts`.

    Each path takes one of the place's latest counts, y[t], and is Poisson with mean
    Gamma(y[t] + 0.1) × (total[ahead] + 1) / (total[t] + 1) × LogNormal(0, 0.5).
    With no forecasts the total is 0, and the paths are flat.
    """
    periods, counts = _latest_counts(name, places)
    past = pd.DataFrame({n: x.cases for n, x in places.items()})[list(forecasts)]
    total = past.interpolate(limit_direction="both").sum(axis=1).to_numpy()
    chosen = rng.integers(len(counts), size=(shape[0], 1))
    ratios = rng.gamma(counts[chosen] + 0.1) / (total[periods[chosen]] + 1)
    ratios *= rng.lognormal(0, _FALLBACK_LOG_SD, ratios.shape)
    return rng.poisson(ratios * sum(forecasts.values(), np.ones(shape))).astype(float)


def _latest_counts(
    name: str, places: Mapping[str, CaseSeries]
) -> tuple[Int[np.ndarray, " count"], Float[np.ndarray, " count"]]:
    """Their periods and values. A place with none takes all the others', per head if it can."""
    own, periods, counts = places.get(name), [], []
    people = own.population if own else None
    for series in [own] if own and own.observed.any() else places.values():
        scale = people / series.population if people and series.population else 1
        periods.append(np.flatnonzero(series.observed)[-_RECENT:])
        counts.append(series.cases[periods[-1]] * scale)
    return np.concatenate(periods), np.concatenate(counts)


def _read(path: PathLike, numeric: list[str]) -> pd.DataFrame:
    """In order of time, with each period's first day as `start`."""
    needed = [*_KEYS, *numeric]
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} as a CSV file from Chap: {error}") from None
    if table.empty or not {*needed} <= {*table}:
        raise InputError(f"{path} must have rows, and the columns {', '.join(needed)}.")
    if (twice := table.duplicated(_KEYS)).any():
        raise InputError(f"{path} has two rows for {' in '.join(table[_KEYS][twice].iloc[0])}.")
    for name in {*numeric, "population"} & {*table}:
        numbers = pd.to_numeric(table[name], errors="coerce")
        if (bad := numbers.isna() & ~table[name].str.lower().isin(["", "na", "nan"])).any():
            raise InputError(f"{table[name][bad].iloc[0]!r} in {name} of {path} is not a number.")
        table[name] = numbers
    starts = {text: _first_day(text) for text in table["time_period"].unique()}
    return table.assign(start=table["time_period"].map(starts)).sort_values("start", kind="stable")


def _first_day(period: str) -> pd.Timestamp:
    try:
        if week := re.fullmatch(r"(\d{4})-?(W|S|SunW)(\d\d?)", period):
            weekday = 1 if week[2] == "W" else 7  # Chap's Sunday weeks start as the ISO week ends.
            return pd.Timestamp(datetime.date.fromisocalendar(int(week[1]), int(week[3]), weekday))
        if day := re.fullmatch(r"(\d{4})-?(\d\d)(?:-?(\d\d)(?:/.*)?)?", period):
            return pd.Timestamp(int(day[1]), int(day[2]), int(day[3] or 1))
    except ValueError:
        pass
    raise InputError(
        f"The period {period!r} is none of 2023-01, 2023-W01 and 2023-01-02/2023-01-08."
    )


def _places(
    table: pd.DataFrame, covariates: Collection[str]
) -> tuple[dict[str, CaseSeries], list[str]]:
    """Each place on the whole table's calendar, and a note of each value that was left out."""
    starts = table["start"].drop_duplicates()
    if len(starts) < 2:
        raise InputError("A forecast needs counts of at least two periods before those to come.")
    days = starts.diff().dt.days.min()
    frequency: Frequency = "monthly" if days >= 28 else "weekly" if days >= 7 else "daily"
    step = {"monthly": "MS", "weekly": "7D", "daily": "D"}[frequency]
    dates = pd.date_range(starts.iloc[0], starts.iloc[-1], freq=step)
    if not starts.isin(dates).all():
        raise InputError("The periods are not evenly spaced. Give one kind of period.")
    places, notes = {}, []
    for name, rows in table.set_index("start").groupby("location"):
        counts, people, left_out = _possible_values(rows)
        series = CaseSeries.regular(counts.reindex(dates), dates[0], frequency, people, str(name))
        columns = {column: rows[column].reindex(dates) for column in covariates}
        places[str(name)] = dataclasses.replace(series, covariates=columns)
        notes += [f"{name}: {note}" for note in left_out]
    if not any(series.observed.any() for series in places.values()):
        raise InputError(f"Every count is missing or negative. Check the column {_CASES}.")
    return places, notes


def _possible_values(rows: pd.DataFrame) -> tuple[pd.Series, float | None, list[str]]:
    """One place's counts and population, without those that cannot be true, and notes of these.

    A negative count is a code for "unknown", or corrects earlier ones. Either way the period's own
    count is unknown, and is not zero.
    """
    given, notes = rows[_CASES], []
    counts = given.where((given >= 0) & (given < _MOST_PEOPLE))
    stated = rows.get("population", pd.Series(dtype=float))
    possible = stated[stated.between(1, _MOST_PEOPLE)]
    if 0 < len(possible) < len(stated):
        notes.append(
            f"Its population is missing or impossible in {len(stated) - len(possible)} of "
            f"{len(stated)} periods, and is taken as the mean of the rest."
        )
    people = possible.mean()
    # A count above the population is the one at fault only if it stands far apart from the rest.
    if (over := counts > people).any() and (
        over.mean() > 0.05 or counts[~over].max() > people / 10
    ):
        notes.append(f"Its population of {people:,.0f} is below its counts, and is left out.")
        people = np.nan
    counts = counts.mask(counts > people)
    if (impossible := counts.isna() & given.notna()).any():
        pairs = zip(given[impossible], rows["time_period"][impossible], strict=True)
        shown = listed((f"{count:g} in {period}" for count, period in pairs), 20)
        notes.append(f"Counts below 0 or above its population are taken as missing: {shown}.")
    return counts, None if np.isnan(people) else people, notes
