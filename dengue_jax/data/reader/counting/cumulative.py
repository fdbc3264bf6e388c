"""Running totals."""

import numpy as np

from dengue_jax.data.arrays import Floats, Integers
from dengue_jax.data.calendars import reporting_year
from dengue_jax.data.reader.entries import Tally
from dengue_jax.data.reader.notes import Notes, counted
from dengue_jax.data.reader.options import Options
from dengue_jax.errors import InputError


def new_cases(tally: Tally, options: Options, notes: Notes) -> Tally:
    if options.cumulative:
        return tally.with_cases(_differences(tally, notes))
    seen = ~np.isnan(tally.cases)
    years = reporting_year(tally.calendar, tally.period)
    steps = np.diff(tally.cases[seen])[np.diff(years[seen]) == 0]
    if (steps > 0).sum() >= 11 and (steps >= 0).all() and not options.count_rows:
        notes.warn(
            "The counts never fall in a year. If they are running totals, pass --cumulative."
        )
    return tally


def _differences(tally: Tally, notes: Notes) -> Floats:
    """The new cases of each period, from totals that run on or start again every year."""
    years = reporting_year(tally.calendar, tally.period)
    seen = np.flatnonzero(~np.isnan(tally.cases))
    stated = tally.cases[seen]
    # A slight fall at New Year is a correction like any other, not a fresh start.
    restarts = (np.diff(years[seen]) > 0) & (stated[1:] < 0.9 * stated[:-1])
    totals = tally.cases.copy()
    for run in np.split(seen, np.flatnonzero(restarts) + 1):
        totals[run] = _as_last_revised(tally, run)
    if (falls := seen[1:][(np.diff(stated) < 0) & ~restarts]).size:
        before = seen[np.searchsorted(seen, falls[0]) - 1]
        notes.warn(
            f"The running total was revised down in {counted(len(falls), 'period')}, first "
            f"{_fall(tally, before, falls[0])}. Such a period has no new cases, and those "
            "withdrawn were taken from the periods just before it."
        )
    cases = np.diff(totals, prepend=np.nan)
    if restarts.any():
        opens_year = years != reporting_year(tally.calendar, tally.period - 1)
        cases[opens_year] = totals[opens_year]
    notes.add(
        "The counts are differences of running totals"
        + (" that start again each year" if restarts.any() else "")
        + ". The period after a missing total is missing too."
    )
    first = seen[0]
    if np.isnan(cases[first]):
        if totals[first] <= np.nanmax(cases, initial=0):
            cases[first] = totals[first]
            notes.add("The first total was taken as the first period's own count.")
        else:
            notes.add("The first total is left out, since it seems to include earlier periods.")
    return cases


def _as_last_revised(tally: Tally, run: Integers) -> Floats:
    """No total may exceed a later one. A deep fall is a slip or a fresh start, not a revision."""
    stated = tally.cases[run]
    highest = np.maximum.accumulate(stated)
    if (deep := np.flatnonzero(highest - stated > np.maximum(highest / 3, 2))).size:
        before, after = run[stated[: deep[0]].argmax()], run[deep[0]]
        advice = "Correct or blank the wrong one. If these are not totals, leave out --cumulative."
        if not stated[deep[0] :].any():
            last = tally.start(run[deep[0] - 1])
            advice = f"If the zeros are periods still to come, pass --to {last}."
        raise InputError(
            f"The running total falls {_fall(tally, before, after)}, too far for a revision. "
            + advice
        )
    return np.minimum.accumulate(stated[::-1])[::-1]


def _fall(tally: Tally, before: int, after: int) -> str:
    high, low = tally.cases[[before, after]]
    return f"from {high:.12g} to {low:.12g} in the period from {tally.start(after)}"
