"""Tells when a series ends in periods that have not been fully reported."""

import numpy as np

from dengue_jax.data.arrays import Floats
from dengue_jax.data.calendars import DAY
from dengue_jax.data.series import CaseSeries

# Below this many cases a period, a sudden fall may well be chance.
_LEAST_LEVEL = 20
# Zeros are doubted once this many cases would have come in them at the level before.
_LEAST_UNSEEN = 12
_MOST_LOW_PERIODS = 4


def unreported_end(
    series: CaseSeries, cut_short: bool = False, today: np.datetime64 | None = None
) -> str | None:
    """A warning if the counts end in padded zeros or an evidently incomplete period.

    The reader may know more than the counts show: that the last period is `cut_short`, or what
    day it is. Its warning stays in the notes, and holds while the series ends where it did.
    """
    starts, ends = series.starts[series.observed], series.ends[series.observed]
    counts = series.cases[series.observed]
    if len(counts) < 2:
        return None
    opening = f"The counts up to {starts[-1]} end in"
    if said := [note for note in series.notes if note.startswith(opening)]:
        return said[0]
    days = (ends - starts) / DAY
    rates = counts * np.median(days) / days

    nonzero = int(np.flatnonzero(counts).max(initial=-1)) + 1
    sound = _before_sudden_fall(rates[:nonzero])
    unfinished = today is not None and ends[-1] > today >= starts[max(nonzero - 1, 0)]
    if nonzero < len(counts) and not (nonzero and (unfinished or _padded(rates, sound, nonzero))):
        sound = len(counts)  # The zeros are credible, so the fall into them is too.
    if today is not None and unfinished:
        sound = min(sound, int((ends <= today).sum()))
    sound = min(sound, len(counts) - int(cut_short))
    if sound in (0, len(counts)):
        return None

    doubted, zeros = len(counts) - sound, len(counts) - max(nonzero, sound)
    low = ", ".join(f"{count:,.12g}" for count in counts[sound : len(counts) - zeros])
    parts = [f"a period that seems incomplete ({low})"] * (doubted - zeros == 1)
    parts += [f"periods that seem incomplete ({low})"] * (doubted - zeros > 1)
    parts += ["a zero" if zeros == 1 else f"{zeros:,} zeros"] * (zeros > 0)
    last = str(starts[sound - 1])[: 7 if series.frequency == "monthly" else 10]
    return (
        f"{opening} {' and '.join(parts)}, after {counts[sound - 1]:,.12g} in the period before. "
        f"Cases not yet reported would look like a fall. If that is the cause, pass --to {last} "
        f"(in Python, end={last!r})."
    )


def _padded(rates: Floats, sound: int, nonzero: int) -> bool:
    """Whether the closing zeros come abruptly, and outlast every earlier run of zeros."""
    zeros, level = len(rates) - nonzero, rates[max(sound - 2, 0) : sound].min()
    longest_before = np.diff(np.flatnonzero(rates)).max(initial=1) - 1
    # A gap among high counts is likelier an earlier fault than a sign that zeros are usual.
    unusual = zeros > longest_before or (
        level >= _LEAST_LEVEL and (rates[:sound] == 0).mean() < 0.05
    )
    return bool(unusual and level >= 3 and level * zeros >= _LEAST_UNSEEN)


def _before_sudden_fall(rates: Floats) -> int:
    """How many periods come before closing falls that are steeper than the series' own."""
    levels = np.minimum(rates[:-2], rates[1:-1])
    high = levels >= _LEAST_LEVEL
    ratios = np.where(high, rates[2:] / np.maximum(levels, 1), np.nan)
    earlier = ratios[:-_MOST_LOW_PERIODS][high[:-_MOST_LOW_PERIODS]]
    # A short record shows little of how steeply cases can fall.
    steep = np.clip(0.8 * np.quantile(earlier, 0.02), 0.1, 0.5) if len(earlier) >= 6 else 0.25
    if len(earlier) >= 6 and np.quantile(earlier, 0.1) < 0.1:
        return len(rates)  # As at weekends, among daily counts.
    for low in range(min(_MOST_LOW_PERIODS, len(ratios)), 0, -1):
        # The first fall is steep, and the counts do not recover from it.
        if ratios[-low] < steep and (np.diff(rates[-low:]) <= 0).all():
            return len(rates) - low
    return len(rates)
