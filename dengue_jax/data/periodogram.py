"""The dominant periods of a case series."""

from dataclasses import dataclass

import numpy as np

from dengue_jax.data.arrays import Floats
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import InputError, warn
from dengue_jax.units import days_per

_FEWEST_PERIODS = 8
_MOST_PEAKS = 10
_THREE_YEARS = 3 * days_per("year") / days_per("week")


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A periodogram and its peaks.

    Attributes:
        periods_weeks: The periods of up to ten peaks, strongest first. There is at least one.
        frequencies: The Fourier frequencies above zero, in cycles per week.
        power: The share of the detrended variance at each frequency. It sums to one.
    """

    periods_weeks: Floats
    frequencies: Floats
    power: Floats

    def summary(self) -> dict[str, list[float]]:
        """What `dengue-jax spectrum --json` prints: the peaks, and their shares of the variance."""
        shares = np.interp(1 / self.periods_weeks, self.frequencies, self.power)
        return {"periods_weeks": self.periods_weeks.tolist(), "variance_shares": shares.tolist()}


def spectrum(
    series: CaseSeries, *, longest_weeks: float = _THREE_YEARS, detrend: bool = True
) -> Spectrum:
    """The periodogram of `series`, with gaps interpolated and a linear trend removed.

    Args:
        series: The counts.
        longest_weeks: Longer periods are not ranked. By default three years: a series of usual
            length holds too few longer ones to tell a cycle from a trend.
        detrend: If False, only the mean is removed.
    """
    if not isinstance(series, CaseSeries):
        raise InputError("spectrum takes a CaseSeries. Make one with read_cases.")
    weeks, rates = _even_rates(series)
    centred = weeks - weeks.mean()
    residual = rates - np.polyval(np.polyfit(centred, rates, int(detrend)), centred)
    if np.ptp(series.cases[series.observed]) == 0 or residual.std() <= 1e-9 * rates.max():
        raise InputError(
            f"The counts of {series.name!r} are all zero, constant or a straight line, so they "
            "have no periods. Check the column and the dates chosen."
        )
    frequencies = np.fft.rfftfreq(len(weeks), weeks[1] - weeks[0])[1:]
    power = np.abs(np.fft.rfft(residual)[1:]) ** 2
    if len(weeks) % 2 == 0:
        power[-1] /= 2  # The Nyquist frequency alone has no negative twin.
    power /= power.sum()

    ranked = np.flatnonzero(frequencies * longest_weeks >= 1 - 1e-9)
    if not ranked.size:
        raise InputError(
            f"The shortest period these data can show is {1 / frequencies[-1]:.3g} weeks, so the "
            f"longest to rank cannot be {longest_weeks:g}. Raise it."
        )
    # One cycle spreads over neighbouring frequencies, so only local maxima count.
    padded = np.pad(power[ranked], 1)
    peaks = ranked[(padded[1:-1] >= padded[:-2]) & (padded[1:-1] >= padded[2:])]
    strongest = peaks[np.argsort(-power[peaks], kind="stable")][:_MOST_PEAKS]
    strongest = strongest[power[strongest] >= 1e-12 * power[strongest[0]]]  # Not rounding noise.
    return Spectrum(1 / frequencies[strongest], frequencies, power)


def _even_rates(series: CaseSeries) -> tuple[Floats, Floats]:
    """Cases per week on an even grid of weeks, from the first count to the last."""
    seen = np.flatnonzero(series.observed)
    if len(seen) < _FEWEST_PERIODS:
        raise InputError(
            f"The series is too short for a spectrum: it has {len(seen)} periods with a count, "
            f"and needs {_FEWEST_PERIODS}. Give a longer one."
        )
    n = seen[-1] - seen[0] + 1
    if len(seen) < 0.75 * n:
        warn(
            f"{n - len(seen)} of {n} periods are missing and were interpolated, so the spectrum "
            "is only a rough guide."
        )
    edges = series.edges("week")
    rates = (series.cases / np.diff(edges))[seen]
    grid = np.linspace(edges[seen[0]], edges[seen[-1] + 1], n, endpoint=False)
    return grid, np.interp(seen[0] + np.arange(n), seen, rates)
