"""Works out the calendar behind a column of dates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dengue_jax.data.arrays import Dates, Integers, Mask, Periods, Texts
from dengue_jax.data.calendars import (
    DAY,
    WEEKDAYS,
    Calendar,
    Days,
    Months,
    Weeks,
    YearWeeks,
    weekday_of,
)
from dengue_jax.errors import InputError

_COARSER = {"daily": {7: "weekly", 31: "monthly"}, "monthly": {3: "quarterly", 12: "annual"}}


class Placement(NamedTuple):
    calendar: Calendar
    period: Periods  # The number of the period of each date or label.
    fits: Mask  # Whether it falls where the calendar says that it should.


def commonest(values: Integers) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def frequency_of(dates: Dates) -> str:
    distinct = np.unique(dates)
    gaps = np.diff(distinct) // DAY
    if not gaps.size:
        raise InputError(
            "There is only one date, which does not show how long a period is. "
            "Choose more rows, or say with --frequency."
        )
    if np.median(gaps) >= 28 and ((gaps % 7).any() or (_day_of_month(distinct) == 1).all()):
        return "monthly"
    return "weekly" if np.median(gaps) >= 5 else "daily"


def are_weeks(dates: Dates, share: float = 0.75) -> bool:
    return bool(place_dates(np.unique(dates), "weekly", False).fits.mean() >= share)


def sparse_frequency(dates: Dates, exact: bool) -> str:
    """For distinct dates with gaps of any length: days, unless they keep to a longer period."""
    if len(dates) < (4 if exact else 3):
        return "daily" if exact or len(dates) < 2 else frequency_of(dates)
    share, months = 1 if exact else 0.75, place_dates(dates, "monthly", False)
    if months.fits.mean() >= share and len(set(months.period)) == len(dates):
        return "monthly"
    return "weekly" if are_weeks(dates, share) else "daily"


def place_dates(dates: Dates, frequency: str, at_end: bool) -> Placement:
    """Place single dates, each the first (or last) day of its period."""
    if frequency == "daily":
        return Placement(Days(), Days().index(dates), np.ones(len(dates), bool))
    if frequency == "monthly":
        day = _day_of_month(dates)
        month_end = _day_of_month(dates + DAY) == 1
        usual = commonest(np.where(month_end, 0, day))
        return Placement(Months(), Months().index(dates), (day == usual) | month_end)
    boundaries = dates + DAY if at_end else dates
    middles, placements = dates + (-3 if at_end else 3) * DAY, []
    for calendar in _weekly_calendars(boundaries):
        fits = calendar.start(calendar.index(boundaries)) == boundaries
        placements.append(Placement(calendar, calendar.index(np.where(fits, dates, middles)), fits))
    return max(placements, key=lambda placement: placement.fits.sum())


def place_ranges(first: Dates, ends: Dates, frequency: str) -> Placement:
    """Place periods that run from `first` up to, but not including, `ends`."""
    others: dict[str, list[Calendar]] = {"daily": [Days()], "monthly": [Months()]}
    placements = []
    for calendar in others.get(frequency) or _weekly_calendars(first):
        index = calendar.index(first)
        fits = (calendar.start(index) == first) & (calendar.start(index + 1) == ends)
        nearest = calendar.index(first + (ends - first) // 2)
        placements.append(Placement(calendar, nearest, fits))
    return max(placements, key=lambda placement: placement.fits.sum())


def slipped(placement: Placement, dates: Dates) -> Mask:
    """The dates that miss the calendar by a few days, beside a period that would be a gap."""
    calendar, period, fits = placement
    distinct, once = np.unique(dates, return_index=True)
    periods, sharing = np.unique(period[once], return_counts=True)
    alone = np.isin(period, periods[sharing == 1])
    in_step = np.isin(period - 1, periods) | np.isin(period + 1, periods)
    if isinstance(calendar, Months):
        day = _day_of_month(dates)
        in_step &= np.abs(day - commonest(day)) <= 3
    # Dates every five or ten days are not weeks with slips.
    weekly_steps = np.abs(np.diff(distinct) // DAY - 7) <= 1
    regular = fits.mean() > 0.5 or 2 * weekly_steps.sum() >= len(distinct)
    return ~fits & alone & in_step & regular


def exclusive_ends(first: Dates, last: Dates) -> Dates:
    """The day after each range, whether the file gives a period's last day or the next's first."""
    days = (last - first) // DAY
    whole_months = (_day_of_month(first) == 1) & (_day_of_month(last) == 1) & (days > 0)
    exclusive = np.isin(days, (1, 7)) | whole_months
    return last if 2 * exclusive.sum() > len(days) else last + DAY


def range_frequencies(first: Dates, ends: Dates) -> Texts:
    days = (ends - first) // DAY
    weekly = (days >= 7) & (days <= 9)
    if weekly.sum() > (days == 1).sum():
        weekly |= (days >= 5) & (days <= 9) & (weekly.mean() > 0.5)
        weekly |= (days <= 2) & (YearWeeks(53).index(first) % 53 == 52)
    monthly = (days >= 28) & (days <= 31) & (_day_of_month(first) == 1)
    return np.select(
        [weekly, days == 1, monthly, (days >= 364) & (days <= 371)],
        ["weekly", "daily", "monthly", "annual"],
        "irregular",
    )


def refuse_coarser_stretch(placement: Placement, describe: Callable[[int], str]) -> None:
    """Weekly counts among daily ones would pass for single days with six missing between."""
    frequency = placement.calendar.frequency
    index, position = np.unique(placement.period, return_index=True)
    steps = np.diff(index)
    if len(steps) >= 2 and steps.min() > 1 and (frequency == "daily" or np.gcd.reduce(steps) > 1):
        unit = {"daily": "days", "weekly": "weeks", "monthly": "months"}[frequency]
        raise InputError(
            f"The dates are at least {steps.min()} {unit} apart, and only daily, weekly and "
            "monthly counts can be read. Export those; or, if the periods between are just "
            "missing, add a row for one of them."
        )
    if frequency == "daily":
        steps = np.where((steps >= 28) & (steps <= 31), 31, steps)
    for step, coarser in _COARSER.get(frequency, {}).items():
        run = steps == step
        run = run[:-2] & run[1:-1] & run[2:]
        if run.any():
            raise InputError(
                f"The dates are mostly {frequency}, but {coarser} from "
                f"{describe(position[run.argmax()])}. Keep one stretch with --from and --to; or, "
                "if the periods between are just missing, say how long they are with --frequency."
            )


def describe_calendar(calendar: Calendar) -> str:
    if isinstance(calendar, Weeks):
        return f"weeks that start on {WEEKDAYS[calendar.first_weekday]}"
    if isinstance(calendar, YearWeeks):
        last = "eight or nine days" if calendar.per_year == 52 else "one or two days"
        return f"{calendar.per_year} weeks a year from 1 January, the last of {last}"
    return "calendar months" if isinstance(calendar, Months) else "single days"


def _weekly_calendars(starts: Dates) -> list[Calendar]:
    return [Weeks(commonest(weekday_of(starts))), YearWeeks(52), YearWeeks(53)]


def _day_of_month(dates: Dates) -> Integers:
    return (dates - dates.astype("datetime64[M]")) // DAY + 1
