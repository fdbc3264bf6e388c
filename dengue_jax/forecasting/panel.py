"""Many places' counts on one calendar."""

import collections
import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dengue_jax.data.calendars import DAY, weekday_of
from dengue_jax.data.populations import assuming_population
from dengue_jax.data.series import CaseSeries, population_of
from dengue_jax.forecasting.inputs import counted_span, obstacle
from dengue_jax.inference.many import Places, split_places

_LATEST_DAYS = 183  # By which a place's counts may end after most others'.


class Panel(NamedTuple):
    """Each of the `places` begins with a count, and all end with the `calendar`."""

    places: dict[str, CaseSeries]
    calendar: CaseSeries

    @staticmethod
    def of_one(series: CaseSeries) -> "Panel":
        return Panel({series.name: series}, series)

    def counts(self) -> Float[np.ndarray, "period place"]:
        table = np.full((len(self.calendar), len(self.places)), np.nan)
        for column, series in zip(table.T, self.places.values(), strict=True):
            column[-len(series) :] = series.cases
        return table

    def head(self, periods: int) -> "Panel":
        """What was known after that many."""
        later = len(self.calendar) - periods
        places = {n: s.head(len(s) - later) for n, s in self.places.items() if len(s) > later}
        return Panel(places, self.calendar.head(periods))

    def usable(self) -> tuple["Panel", dict[str, str]]:
        """The places that can be forecast from the last period, and why the others cannot."""
        reasons = {name: reason for name, x in self.places.items() if (reason := obstacle(x))}
        places = {name: x for name, x in self.places.items() if name not in reasons}
        return Panel(places, self.calendar), reasons

    def largest(self) -> CaseSeries:
        """The place on which options are checked: a tiny population can be at fault itself."""
        return max(map(assuming_population, self.places.values()), key=population_of)

    def sha256(self) -> str:
        each = {name: series.sha256() for name, series in self.places.items()}
        return hashlib.sha256(json.dumps(each).encode()).hexdigest()


def panel_of(given: Places) -> tuple[Panel, dict[str, str]]:
    """The places that share most places' calendar, and why each of the others was left out."""
    places, failures = split_places(given, counted_span)
    usual = collections.Counter(map(_periods, places.values())).most_common(1)[0][0]
    for name, series in places.items():
        if _periods(series) != usual:
            failures[name] = f"Its periods are {_periods(series)}, and most places' are {usual}."
    ends = np.sort([series.starts[-1] for name, series in places.items() if name not in failures])
    for name, series in places.items():
        if series.starts[-1] > ends[len(ends) // 2] + _LATEST_DAYS * DAY:
            failures[name] = (
                f"Its counts run to {series.starts[-1]}, and most places' end by "
                f"{ends[len(ends) // 2]}. Check its dates, or choose the last with --to."
            )
    places = {name: series for name, series in places.items() if name not in failures}
    end = max(series.starts[-1] for series in places.values())
    places = {name: _up_to(series, end) for name, series in places.items()}
    longest = max(places.values(), key=len)
    for name, series in list(places.items()):
        if not np.array_equal(series.starts, longest.starts[-len(series) :]):
            failures[name] = "Its weeks begin on other days than the other places'. Set --weeks."
            del places[name]
    return Panel(places, longest), failures


def _periods(series: CaseSeries) -> str:
    weekdays = set(weekday_of(series.starts).tolist())
    if series.frequency != "weekly" or len(weekdays) > 1:
        return series.frequency
    return f"weeks from a {series.starts[0].item():%A}"


def _up_to(series: CaseSeries, last: np.datetime64) -> CaseSeries:
    shortest = 28 if series.frequency == "monthly" else 1
    return series.extended(int((last - series.starts[-1]) / DAY) // shortest).between(None, last)


def summed(panel: Panel, places: Mapping[str, CaseSeries], name: str) -> CaseSeries:
    """Missing where places with more than a twentieth of the cases are."""
    counts = Panel(dict(places), panel.calendar).counts()
    sizes = np.nanmean(counts, 0)
    is_whole = np.isnan(counts) @ sizes <= sizes.sum() / 20
    people = [series.population for series in places.values()]
    return dataclasses.replace(
        panel.calendar,
        cases=np.where(is_whole, np.nansum(counts, 1), np.nan),
        population=None if None in people else sum(filter(None, people)),
        name=name,
        covariates={},
        notes=(),
    )


def sums_among(panel: Panel) -> list[str]:
    """A place that is the sum of the others, as a row of totals is."""
    counts = np.nan_to_num(panel.counts())
    largest = int(counts.sum(0).argmax())
    gap = np.abs(counts.sum(1) - 2 * counts[:, largest]).sum()
    is_sum = len(panel.places) > 2 and gap < 0.02 * counts[:, largest].sum()
    return [list(panel.places)[largest]] if is_sum else []


def name_of_total(places: Places) -> str:
    name = "total"
    while name in places:
        name += " of all"
    return name
