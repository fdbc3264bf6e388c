"""What the later steps hand on: rows placed on a calendar, and then a count for each period."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dengue_jax.data.arrays import Floats, Integers, Mask, Periods, Rows
from dengue_jax.data.calendars import Calendar


@dataclass
class Entries:
    """Parallel arrays. A unit is one of the places (or sexes, or ages) that are added up."""

    row: Rows
    period: Periods
    unit: Integers
    count: Floats
    calendar: Calendar

    def keep(self, mask: Mask) -> "Entries":
        unit, _ = pd.factorize(self.unit[mask])
        return Entries(self.row[mask], self.period[mask], unit, self.count[mask], self.calendar)

    @property
    def units(self) -> int:
        return int(self.unit.max()) + 1

    def first_rows(self) -> Rows:
        """One row for each unit."""
        return self.row[np.unique(self.unit, return_index=True)[1]]


@dataclass
class Tally:
    """The cases of consecutive periods, with NaN for a missing count."""

    calendar: Calendar
    period: Periods
    cases: Floats
    cut_short: bool = False  # The last period is known to lack some of its days.

    def with_cases(self, cases: Floats) -> "Tally":
        return dataclasses.replace(self, cases=cases)

    def start(self, position: int) -> np.datetime64:
        return self.calendar.start(self.period)[position]
