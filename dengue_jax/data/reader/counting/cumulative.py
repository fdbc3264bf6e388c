"""Running totals."""

import numpy as np

from dengue_jax.data.calendars import Calendar, reporting_year
from dengue_jax.data.reader.notes import Notes
from dengue_jax.errors import InputError


def differences(
    totals: np.ndarray, calendar: Calendar, index: np.ndarray, notes: Notes
) -> np.ndarray:
    """The new cases of each period, from totals that run on or start again every year."""
    years = reporting_year(calendar, index)
    seen = np.flatnonzero(~np.isnan(totals))
    falls, new_year = np.diff(totals[seen]) < 0, np.diff(years[seen]) > 0
    # A slight fall at New Year is a correction like any other, not a fresh start.
    restarts = new_year & (totals[seen][1:] < 0.9 * totals[seen][:-1])
    if (wrong := np.flatnonzero(falls & ~restarts)).size:
        before, after = seen[wrong[0]], seen[wrong[0] + 1]
        raise InputError(
            f"The running total falls from {totals[before]:.12g} to {totals[after]:.12g} in the "
            f"period from {calendar.start(index)[after]}. Correct or blank that count, or leave "
            "out --cumulative."
        )
    opens_year = years != reporting_year(calendar, index - 1)
    cases = np.diff(totals, prepend=np.nan)
    if falls.any():
        cases[opens_year] = totals[opens_year]
    notes.add(
        "The counts are differences of running totals"
        + (" that start again each year" if falls.any() else "")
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


def looks_cumulative(cases: np.ndarray, years: np.ndarray) -> bool:
    seen = ~np.isnan(cases)
    steps = np.diff(cases[seen])[np.diff(years[seen]) == 0]
    return bool((steps > 0).sum() >= 11 and (steps >= 0).all())
