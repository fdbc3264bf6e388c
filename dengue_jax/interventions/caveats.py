"""What to doubt about runs of a fit or a posterior, beyond the calibration's own notes."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from dengue_jax.analysis.thresholds.reproduction import thresholds
from dengue_jax.data import CaseSeries
from dengue_jax.errors import warn
from dengue_jax.interventions.draws import Calibrated, drifts
from dengue_jax.model.evaluation import at_means
from dengue_jax.model.structure import structure
from dengue_jax.units import DAYS_PER_YEAR, days_per

# A baseline this many times beyond the counts' extremes is nothing like them.
_FAR = 3.0
_NEAR_ONE = 1.5


def caveats_of(
    source: Calibrated,
    times: Float[np.ndarray, " time"],
    reports: Float[np.ndarray, "draw time"] | None,
) -> list[str]:
    """Given the baseline's reports so far. Faults of the result are raised as warnings too."""
    faults = _prevalence_notes(source)
    if reports is not None:
        faults += _range_notes(source, times * days_per(source.model.time_unit), reports)
    for fault in faults:
        warn(fault)
    return faults + _threshold_notes(source)


def _prevalence_notes(source: Calibrated) -> list[str]:
    observed = source.provenance.options.get("observe", ())
    if not set(observed) & set(source.model.infected):
        return []
    return [
        f"This {source.provenance.kind} took the counts for the people in {' + '.join(observed)} "
        "at one time. If they are new cases, its numbers of infections are wrong, and may be "
        "fewer than the reports. Use `calibrate`, or fit with --objective negative-binomial, and "
        "observe flows."
    ]


def _range_notes(
    source: Calibrated, days: Float[np.ndarray, " time"], reports: Float[np.ndarray, "draw time"]
) -> list[str]:
    """Each year of the baseline, or all of a shorter one, against as long a stretch of counts."""
    years = np.clip(round(np.ptp(days) / DAYS_PER_YEAR), 1, days.size - 1)
    ends = np.linspace(days[0], days[-1], years + 1)
    totals = np.diff([np.interp(ends, days, run) for run in reports])
    length = ends[1] - ends[0]
    least, most = _extremes(source.series, length)
    # Tables give means, which a few exploding draws lift. Those would hide that the rest die out.
    highest, lowest = totals.mean(axis=0).max(), np.median(totals, axis=0).min()
    # The slack of one report keeps small counts from raising alarms.
    if highest > _FAR * (most + 1):
        found = f"reach {highest:,.0f}{' on average' * (len(totals) > 1)}"
    elif lowest + 1 < least / _FAR:
        found = f"fall to {lowest:,.0f}{' in the median draw' * (len(totals) > 1)}"
    else:
        return []
    remedy = "" if drifts(source) else ", or calibrate with drifting transmission"
    return [
        f"The baseline leaves the range of the counts: its reports in {length:.0f} days {found}, "
        f"where the counts give {least:,.0f} to {most:,.0f}. Do not rely on these figures. Look "
        f"less far ahead{remedy}."
    ]


def _extremes(series: CaseSeries, days: float) -> tuple[float, float]:
    """The fewest and most reports in so many days, from stretches that are mostly counted."""
    lengths = np.diff(series.edges("day"))
    periods = int(np.clip(round(days / lengths.mean()), 1, len(series)))
    daily = pd.Series(series.cases / lengths)
    means = daily.rolling(periods, min_periods=(periods + 1) // 2).mean()[periods - 1 :].dropna()
    means = means if means.size else pd.Series(daily.mean())
    return days * means.min(), days * means.max()


def _threshold_notes(source: Calibrated) -> list[str]:
    model = source.model
    if not (model.infected and structure(model).host_infections):
        return []
    ts = source._calendar.edges(model.time_unit)
    r0 = float(thresholds(at_means(model, ts)).r0_host)
    if not 1 / _NEAR_ONE < r0 < _NEAR_ONE:
        return []
    return [
        f"Lasting effects are overstated. The calibrated r0 is near 1 ({r0:.2f} from person to "
        "person), so a small lasting cut in transmission averts many infections. Where dengue "
        "is endemic, serosurveys imply 2 to 3, at which a lasting 5% cut averts about 2.5% of "
        "infections in the long run. Trust the first months more than the years after."
    ]
