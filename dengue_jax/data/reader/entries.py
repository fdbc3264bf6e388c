"""What the later steps hand on: rows placed on a calendar, and then a count for each period."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dengue_jax.data.calendars import Calendar


@dataclass
class Entries:
    """Parallel arrays. A unit is one of the places (or sexes, or ages) that are added up."""

    row: np.ndarray
    period: np.ndarray
    unit: np.ndarray
    count: np.ndarray
    calendar: Calendar

    def keep(self, mask: np.ndarray) -> "Entries":
        unit, _ = pd.factorize(self.unit[mask])
        return Entries(self.row[mask], self.period[mask], unit, self.count[mask], self.calendar)

    @property
    def units(self) -> int:
        return int(self.unit.max()) + 1

    def first_rows(self) -> np.ndarray:
        """One row for each unit."""
        return self.row[np.unique(self.unit, return_index=True)[1]]


@dataclass
class Tally:
    """The cases of consecutive periods, with NaN for a missing count."""

    calendar: Calendar
    period: np.ndarray
    cases: np.ndarray
    cut_short: bool = False  # The last period is known to lack some of its days.

    def with_cases(self, cases: np.ndarray) -> "Tally":
        return dataclasses.replace(self, cases=cases)

    def start(self, position: int) -> np.datetime64:
        return self.calendar.start(self.period)[position]
