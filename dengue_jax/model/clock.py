"""Dates and durations, and their place on a model's clock."""

import contextlib
import datetime
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Shaped

from dengue_jax.errors import InputError
from dengue_jax.model.types import ArrayInput, Values
from dengue_jax.model.values import as_floats, as_static, is_traced
from dengue_jax.units import days_per

Date = datetime.date | np.datetime64 | str
Duration = float | datetime.timedelta | np.timedelta64
Moment = float | datetime.datetime | datetime.timedelta
TimesInput = ArrayInput | Sequence[Date | Duration]
"""Times as numbers in a model's time unit, as dates, or as durations."""

# For looking at the form of a model, which is the same whenever it starts.
ANY_DATE = datetime.datetime(2000, 1, 1)
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ].*)?)?")


def as_moments(name: str, given: object) -> tuple[Moment, ...]:
    """Times that are known before compiling: all numbers, all dates or all durations."""
    if not (dated := _dated(name, given)):
        return tuple(np.ravel(as_static(name, given)).tolist())
    return dated


def as_date(name: str, given: object) -> datetime.datetime:
    match _dated(name, given):
        case (datetime.datetime() as date,):
            return date
    raise InputError(f"{name} must be one date, such as '2026-01-31', not {given!r}.")


def clock_time(moment: Moment, unit: str, start: datetime.datetime | None) -> Moment:
    """`moment` as a number of `unit`s. A date stays one unless time 0 has the date `start`."""
    if isinstance(moment, datetime.datetime) and start is not None:
        moment = moment - start
    if isinstance(moment, datetime.timedelta):
        return moment / datetime.timedelta(days=1) / days_per(unit)
    return moment


def clock_times(
    name: str, given: object, unit: str, start: datetime.datetime | None = None
) -> Values:
    """Numbers as they are, which may be traced; durations and dates as numbers."""
    if not (dated := _dated(name, given)):
        return as_floats(name, given)
    times = np.array([clock_time(each, unit, start) for each in dated])
    return as_floats(name, times.reshape(np.asarray(given).shape))


def first_date(name: str, given: object) -> datetime.datetime | None:
    return next((x for x in _dated(name, given) if isinstance(x, datetime.datetime)), None)


def dates_of(
    ts: Float[np.ndarray, " time"], unit: str, start: datetime.datetime
) -> Shaped[np.ndarray, " time"]:
    elapsed = np.round(ts * days_per(unit) * 86_400).astype("timedelta64[s]")
    return np.datetime64(start, "s") + elapsed


def _dated(name: str, given: object) -> tuple[Moment, ...]:
    """The dates or durations in `given`; none if it is anything else."""
    if is_traced(given):
        return ()
    try:
        entries = np.asarray(given).ravel()
    except ValueError:
        return ()
    if entries.dtype.kind not in "mMOU":
        return ()
    moments = [_moment(name, entry) for entry in entries]
    if len({type(each) for each in moments}) > 1:
        raise InputError(
            f"{name} must be all numbers, all dates such as '2026-01-31', or all durations."
        )
    return tuple(each for each in moments if each is not None)


def _moment(name: str, entry: object) -> datetime.datetime | datetime.timedelta | None:
    entry = getattr(entry, "start_time", entry)  # A pandas period begins then.
    if isinstance(entry, str) and _ISO_DATE.fullmatch(text := entry.strip()):
        with contextlib.suppress(ValueError):
            entry = datetime.datetime.fromisoformat(text if len(text) > 7 else f"{text}-01")
        if isinstance(entry, str):
            raise InputError(f"{name} holds {text!r}, which is no date. Write it as 2026-01-31.")
    if isinstance(entry, np.datetime64 | np.timedelta64 | datetime.date) and entry != entry:
        raise InputError(f"{name} holds a missing date (NaT). Leave it out.")
    if isinstance(entry, np.timedelta64 | datetime.timedelta):
        return np.timedelta64(entry).astype("timedelta64[us]").item()  # type: ignore[arg-type]
    if isinstance(entry, datetime.datetime):
        entry = entry.replace(tzinfo=None)  # The day is the local one.
    if isinstance(entry, np.datetime64 | datetime.date):
        return np.datetime64(entry).astype("datetime64[us]").item()  # type: ignore[arg-type]
    return None
