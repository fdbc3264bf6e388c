"""Keeps rows whose periods are of one length, mending a date that contradicts the rest."""

from typing import NamedTuple

import numpy as np

from dengue_jax.data.arrays import Dates, Floats, Mask, Periods, Rows, Texts
from dengue_jax.data.calendars import DAY
from dengue_jax.data.reader.meaning.layout import Layout
from dengue_jax.data.reader.notes import Notes, counted, flag, listing
from dengue_jax.data.reader.timing import dated
from dengue_jax.errors import InputError

_HALF_PERIOD = {"daily": 0 * DAY, "weekly": 3 * DAY, "monthly": 14 * DAY}


class Spans(NamedTuple):
    """Rows with their first day and the day after their last, or NaT where that is not said."""

    rows: Rows
    first: Dates
    ends: Dates
    frequency: str | None  # None for single dates, which do not show it.


def one_resolution(layout: Layout, rows: Rows, notes: Notes, longest: bool) -> Spans:
    """With `longest`, mixed resolutions give way to the one that covers the most time."""
    stamps = layout.stamps
    used, inverse = np.unique(stamps.of_row[rows], return_inverse=True)
    first, last = stamps.first[used], stamps.last[used]
    kinds = np.select([stamps.week[used] > 0, stamps.month[used] > 0], ["weekly", "monthly"], "")
    kinds, ranged, ends = kinds.astype(object), last >= first, np.full_like(last, "NaT")
    if ranged.any():
        ends[ranged] = dated.exclusive_ends(first[ranged], last[ranged])
        kinds[ranged] = dated.range_frequencies(first[ranged], ends[ranged])
        counts = np.bincount(inverse, np.nan_to_num(layout.counts[rows]))
        mended = _mend(first, last, ends, kinds, counts, stamps.has_ends)[inverse]
        if (mended := rows[mended & ~np.isnan(layout.counts[rows])]).size:
            notes.warn(
                f"The dates under {listing(stamps.columns)} do not make one period in "
                f"{counted(len(mended), 'row')}, first in {layout.describe(mended[0])}. "
                "The one that fits the other rows was used."
            )
    kind = _choose(layout, rows, kinds[inverse], (ends - first)[inverse], notes, longest)
    keep = (kinds == kind)[inverse]
    return Spans(rows[keep], first[inverse[keep]], ends[inverse[keep]], kind or None)


def _mend(
    first: Dates, last: Dates, ends: Dates, kinds: Texts, counts: Floats, has_ends: bool
) -> Mask:
    """Give a faulty range, in place, the vacant period that one of its two dates points to."""
    usual = max(_HALF_PERIOD, key=lambda kind: (kinds == kind).sum())
    sound, unended = kinds == usual, (kinds == "") & has_ends
    odd = (kinds == "irregular") | ((kinds == "daily") & ((kinds == "daily").mean() < 0.1))
    faulty = unended | (odd & ~sound)
    if not sound.any() or not faulty.any():
        return np.zeros(len(kinds), bool)
    calendar, periods, _ = dated.place_ranges(first[sound], ends[sound], usual)
    (taken, position), half = np.unique(periods, return_inverse=True), _HALF_PERIOD[usual]
    by_start = calendar.index(first + half)
    by_end = np.where(
        np.isnat(last), by_start, calendar.index(np.where(np.isnat(last), first, last) - half)
    )

    def vacant(period: Periods) -> Mask:
        return ~np.isin(period, taken) & (np.isin(period - 1, taken) | np.isin(period + 1, taken))

    # Several periods with no rows of their own, or a part of the latest, may be just that.
    low, high = np.searchsorted(taken, by_start), np.searchsorted(taken, by_end, "right")
    long = faulty & (by_end > by_start)
    credible = long & (high <= low) & (ends - first < 100 * DAY)
    credible |= (by_start > taken[-1]) & (by_end <= by_start)
    # So may a total: it starts where another long range does, or holds all the cases within it.
    starts, sharing = np.unique(by_start[long], return_counts=True)
    credible |= long & np.isin(by_start, starts[sharing > 1])
    running = np.r_[0, np.cumsum(np.bincount(position, counts[sound]))]
    within = running[high] - running[low]
    credible |= long & (high - low > 1) & (within > 0) & (counts >= within)
    one_fits = (vacant(by_start) != vacant(by_end)) | ((by_start == by_end) & vacant(by_start))
    mend = unended | (faulty & ~credible & one_fits)
    period = np.where(vacant(by_end) & ~vacant(by_start), by_end, by_start)[mend]
    first[mend], ends[mend], kinds[mend] = calendar.start(period), calendar.start(period + 1), usual
    return mend


def _choose(
    layout: Layout,
    rows: Rows,
    kinds: Texts,
    days: np.ndarray,
    notes: Notes,
    longest: bool,
) -> str:
    present, wanted = list(dict.fromkeys(kinds)), layout.options.frequency
    if present == [""]:
        return ""

    def examples() -> str:
        return "; ".join(
            f"{kind or 'plain dates'} in {counted((kinds == kind).sum(), 'row')}, as in "
            f"{layout.describe(rows[kinds == kind][0])}"
            for kind in present
        )

    usable = [kind for kind in present if kind in _HALF_PERIOD]
    if wanted and wanted not in usable and "daily" in usable:
        wanted = "daily"  # They are added up later.
    if "" in present:
        raise InputError(f"Time is written in several ways: {examples()}. Write it in one.")
    if not usable or (wanted and wanted not in usable):
        raise InputError(
            f"There are no {wanted or 'daily, weekly or monthly'} counts here, only "
            f"{examples()}. "
            + (
                "Only days can be added up: leave out --frequency."
                if usable
                else "Choose other rows."
            )
        )
    starts = layout.stamps.first[layout.stamps.of_row[rows]]
    long = (kinds == "irregular") & (days > 9 * DAY)
    if long.sum() > 2 and layout.stamps.has_ends and np.isin(starts, starts[long]).all():
        raise InputError(
            f"The periods grow from a shared first day, as in {layout.describe(rows[long][0])}, so "
            "the counts seem to be running totals. To take their differences, pass "
            f"{flag('date', layout.stamps.columns[-1])} --cumulative."
        )
    if len(present) > 1 and not wanted and not longest:
        by_rows = sorted(usable, key=lambda kind: -(kinds == kind).sum())
        choices = " or ".join(f"--frequency {kind}" for kind in by_rows)
        raise InputError(f"The rows mix periods: {examples()}. Keep one kind with {choices}.")
    once = np.unique(layout.stamps.of_row[rows], return_index=True)[1]
    covered = np.nan_to_num(days[once] / DAY)
    kind = wanted or max(usable, key=lambda kind: covered[kinds[once] == kind].sum())
    if len(present) > 1:
        doubtful = (len(usable) > 1 and not wanted) or "irregular" in present
        others = " and ".join(other for other in present if other != kind)
        advice = " --frequency chooses another kind." if len(usable) > 1 else ""
        line = f"Kept the {kind} rows, and left out the {others} ones.{advice}"
        reason = f"periods that are not {kind}"
        if layout.options.frequency:
            notes.filter_out(rows[kinds != kind], reason)
            (notes.warn if doubtful else notes.add)(line)
        else:
            notes.leave_out(rows[kinds != kind], reason, line, doubtful)
    return kind
