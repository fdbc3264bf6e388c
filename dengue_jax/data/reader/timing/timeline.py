"""Puts chosen rows on one calendar, and reports whatever contradicts it."""

from dataclasses import dataclass

import numpy as np

from dengue_jax.data.calendars import DAY, Calendar, Months, Weeks, YearWeeks, year_of
from dengue_jax.data.reader import vocabulary
from dengue_jax.data.reader.meaning.stamps import Stamps
from dengue_jax.data.reader.notes import Notes, counted, flag, quoted
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.timing import dated
from dengue_jax.data.reader.timing.dated import Placement, describe_calendar
from dengue_jax.data.reader.timing.numbered import (
    WEEK_CALENDARS,
    choose_weeks,
    out_of_place,
    place_numbers,
)
from dengue_jax.data.reader.vocabulary import words
from dengue_jax.errors import InputError

_SATURDAY = 5


@dataclass
class Timeline:
    table: Table
    stamps: Stamps
    labels: Stamps | None  # Week or month labels that stand beside dates.
    counts: np.ndarray
    options: Options

    def __post_init__(self) -> None:
        self._long_years = self._years_with_week_53(np.arange(len(self.table)))

    def place(
        self, rows: np.ndarray, notes: Notes, longest: bool
    ) -> tuple[Calendar, np.ndarray, np.ndarray]:
        """The calendar, the rows that belong on it, and the period of each.

        With `longest`, mixed resolutions give way to the one that covers the most time.
        """
        rows, frequency = self._one_resolution(self._near_window(rows), notes, longest)
        used, first_row, inverse = np.unique(
            self.stamps.of_row[rows], return_index=True, return_inverse=True
        )
        if np.isnat(self.stamps.first[used]).all():
            placement = self._by_number(rows, used, notes)
        else:
            placement = self._by_date(rows[first_row], frequency, notes)
        calendar, index, fits = (
            placement.calendar,
            placement.period[inverse],
            placement.fits[inverse],
        )
        if self.labels and calendar.frequency != "daily":
            index, fits = self._reconcile(rows, Placement(calendar, index, fits), notes)

        # Forms often have a week 53 in every year, left empty or zero where there is none.
        spare = (self.stamps.week[used] == 53)[inverse] & (self.counts[rows] == 0)
        harmless = ~fits & (spare | np.isnan(self.counts[rows]))
        if (wrong := rows[~fits & ~harmless]).size:
            raise self._misfit(wrong, calendar)
        if harmless.any():
            notes.add(
                f"Left out {counted(harmless.sum(), 'empty row')} not on the calendar, such as "
                f"{self.stamps.describe(self.table, rows[harmless][0])}."
            )
        return calendar, rows[fits], index[fits]

    def report_row_order(self, rows: np.ndarray, unit: np.ndarray, notes: Notes) -> None:
        """Warn of labels that break the order of the rows within each place."""
        order = np.argsort(unit, kind="stable")
        stamp = self.stamps.of_row[rows[order]]
        years, weeks = self.stamps.year[stamp], self.stamps.week[stamp]
        numbers = weeks + self.stamps.month[stamp]
        if not numbers.any():
            return
        strays = rows[order][out_of_place(years, numbers, unit[order], 52 if weeks.any() else 12)]
        if strays.size:
            notes.warn(
                f"The label contradicts the order of the rows in {counted(len(strays), 'row')}, "
                f"first in {self.stamps.describe(self.table, strays.min())}. "
                "It was read as labelled: check its year."
            )

    def _near_window(self, rows: np.ndarray) -> np.ndarray:
        """Rows far outside --from and --to are dropped early, so that their faults do not count."""
        first, last = self.options.window()
        stamp = self.stamps.of_row[rows]
        dates, years = self.stamps.first[stamp], self.stamps.year[stamp]
        latest = last
        if np.isnat(self.stamps.last).all():  # A date may mark the end of its period.
            month_end = Months().start(Months().index(np.array(last)) + 1) - DAY
            latest = max(last + 6 * DAY, month_end[()])
        late = np.where(np.isnat(dates), years > year_of(np.array(last)) + 1, dates > latest)
        early = np.where(np.isnat(dates), years < year_of(np.array(first)) - 1, dates < first)
        keep = ~late & (~early | self.options.cumulative)
        if not keep.any():
            known = np.where(np.isnat(dates), years.astype(str), dates.astype(str)).tolist()
            raise InputError(
                f"No rows fall within --from and --to. These run from {min(known)} to {max(known)}."
            )
        return rows[keep]

    def _one_resolution(
        self, rows: np.ndarray, notes: Notes, longest: bool
    ) -> tuple[np.ndarray, str | None]:
        stamps, wanted = self.stamps, self.options.frequency
        used, inverse = np.unique(stamps.of_row[rows], return_inverse=True)
        first, last = stamps.first[used], stamps.last[used]
        kinds = np.select(
            [stamps.week[used] > 0, stamps.month[used] > 0], ["weekly", "monthly"], ""
        )
        kinds, ranged = kinds.astype(object), ~np.isnat(last)
        days = np.zeros(len(used))
        if ranged.any():
            ends = dated.exclusive_ends(first[ranged], last[ranged])
            kinds[ranged] = dated.range_frequencies(first[ranged], ends)
            days[ranged] = (ends - first[ranged]) // DAY
        present = list(dict.fromkeys(kinds))
        if present == [""]:
            return rows, wanted

        def examples() -> str:
            return "; ".join(
                f"{kind or 'plain dates'} in {counted((kinds == kind)[inverse].sum(), 'row')}, as "
                f"in {stamps.describe(self.table, rows[(kinds == kind)[inverse]][0])}"
                for kind in present
            )

        usable = [kind for kind in present if kind in ("daily", "weekly", "monthly")]
        if "" in present:
            raise InputError(f"Time is written in several ways: {examples()}. Write it in one.")
        if not usable or (wanted and wanted not in usable):
            raise InputError(
                f"There are no {wanted or 'daily, weekly or monthly'} counts here, only "
                f"{examples()}. " + ("Leave out --frequency." if usable else "Choose other rows.")
            )
        if len(present) > 1 and not wanted and not longest:
            choices = " or ".join(f"--frequency {kind}" for kind in usable)
            raise InputError(f"The rows mix periods: {examples()}. Keep one kind with {choices}.")
        kind = wanted or max(usable, key=lambda kind: days[kinds == kind].sum())
        if len(present) > 1:
            tell = notes.warn if len(usable) > 1 and not wanted else notes.add
            others = " and ".join(other for other in present if other != kind)
            advice = " --frequency chooses another kind." if len(usable) > 1 else ""
            tell(f"Kept the {kind} rows, and left out the {others} ones.{advice}")
        return rows[(kinds == kind)[inverse]], kind

    def _years_with_week_53(self, rows: np.ndarray) -> np.ndarray:
        stamp = self.stamps.of_row[rows[self.counts[rows] > 0]]
        return np.unique(self.stamps.year[stamp[self.stamps.week[stamp] == 53]])

    def _by_number(self, rows: np.ndarray, used: np.ndarray, notes: Notes) -> Placement:
        years, weeks = self.stamps.year[used], self.stamps.week[used]
        if not weeks.any():
            return place_numbers(Months(), years, self.stamps.month[used])
        own = self._years_with_week_53(rows)
        key, reason = self.options.weeks, "as asked"
        if key is None:
            column = self.stamps.columns[-1]
            example = self.table.cell(column, rows[0])
            key, reason = choose_weeks(column, example, own if own.size else self._long_years)
            reason += "; --weeks chooses another calendar"
        calendar = YearWeeks(53) if key == "jan1" and own.size else WEEK_CALENDARS[key]
        name = {"sunday": " (MMWR)", "iso": " (ISO)", "jan1": ""}[key]
        notes.add(f"Week numbers stand for {describe_calendar(calendar)}{name}: {reason}.")
        return place_numbers(calendar, years, weeks)

    def _by_date(self, rows: np.ndarray, frequency: str | None, notes: Notes) -> Placement:
        """`rows` has one row for each distinct date."""
        stamp = self.stamps.of_row[rows]
        first, last = self.stamps.first[stamp], self.stamps.last[stamp]
        if frequency and not np.isnat(last).any():
            placement = dated.place_ranges(first, dated.exclusive_ends(first, last), frequency)
        else:
            frequency = frequency or dated.frequency_of(first)
            at_end = frequency == "weekly" and self._marks_end(rows, first, notes)
            placement = dated.place_dates(first, frequency, at_end)
            if self.options.frequency is None:
                dated.refuse_coarser_stretch(
                    placement, lambda i: self.stamps.describe(self.table, rows[i])
                )
            if frequency == "monthly" and (Months().start(placement.period) != first).any():
                notes.add("Each date stands for the calendar month that holds it.")
        notes.add(f"The periods are {describe_calendar(placement.calendar)}.")
        return placement

    def _marks_end(self, rows: np.ndarray, dates: np.ndarray, notes: Notes) -> bool:
        if self.options.date_marks:
            return self.options.date_marks == "end"
        column = self.stamps.columns[0]
        if words(column) & vocabulary.START:
            return False
        # How well each reading agrees with the calendar, and then with any week numbers.
        scores = []
        for at_end in (False, True):
            placement = dated.place_dates(dates, "weekly", at_end)
            calendar = placement.calendar
            usual = isinstance(calendar, YearWeeks) or calendar in WEEK_CALENDARS.values()
            agreeing = (self._labelled(rows, calendar).period == placement.period).sum()
            scores.append((placement.fits.sum(), agreeing if usual and self.labels else 0))
        if words(column) & vocabulary.END or scores[1] > scores[0]:
            why = "its name" if words(column) & vocabulary.END else "the calendar"
            notes.add(f"Each date in {quoted(column)} is the last day of its week, going by {why}.")
            return True
        # Saturday ends the usual epidemiological week, though Sri Lanka's begins on it.
        doubtful = dated.place_dates(dates, "weekly", False).calendar == Weeks(_SATURDAY)
        tell = notes.warn if doubtful else notes.add
        tell(
            f"Each date in {quoted(column)} was taken as the first day of its week. "
            "If it is the last, pass --date-marks end."
        )
        return False

    def _labelled(self, rows: np.ndarray, calendar: Calendar) -> Placement:
        """Where the labels beside the dates would put these rows."""
        if self.labels is None:
            return Placement(calendar, np.zeros(len(rows), np.int64), np.zeros(len(rows), bool))
        stamp = self.labels.of_row[rows]
        numbers = (self.labels.month if isinstance(calendar, Months) else self.labels.week)[stamp]
        years = self.labels.year[stamp]
        # A bare week number belongs to whichever year brings it nearest to its date.
        dates = self.stamps.first[self.stamps.of_row[rows]]
        days_each = 30 if isinstance(calendar, Months) else 7
        years = np.where(years > 0, years, year_of(dates + (183 - days_each * numbers) * DAY))
        placed = place_numbers(calendar, years, numbers)
        index = np.where(placed.fits, placed.period, np.iinfo(np.int64).min)
        return Placement(calendar, index, numbers > 0)

    def _reconcile(
        self, rows: np.ndarray, by_date: Placement, notes: Notes
    ) -> tuple[np.ndarray, np.ndarray]:
        """Dates outrank labels, except a date that is off the calendar or takes another's place."""
        assert self.labels is not None
        _, labelled, has_label = self._labelled(rows, by_date.calendar)
        agree = by_date.fits & (labelled == by_date.period)
        taken = by_date.period[agree]
        doubtful = ~by_date.fits | np.isin(by_date.period, taken)
        near = np.abs(labelled.astype(float) - by_date.period) < 1e6
        mend = has_label & ~agree & doubtful & near & (by_date.fits <= ~np.isin(labelled, taken))
        mend &= agree.sum() >= 0.8 * has_label.sum()
        for chosen, winner in (
            (mend, "label"),
            (has_label & ~agree & ~mend & by_date.fits, "date"),
        ):
            if chosen.any():
                row = rows[chosen][0]
                label = " ".join(self.table.cell(name, row) for name in self.labels.columns)
                notes.warn(
                    f"The date contradicts the label in {counted(chosen.sum(), 'row')}: "
                    f"{self.stamps.describe(self.table, row)} is labelled {quoted(label)}. "
                    f"The {winner} was used."
                )
        return np.where(mend, labelled, by_date.period), by_date.fits | mend

    def _misfit(self, rows: np.ndarray, calendar: Calendar) -> InputError:
        stamp, where = self.stamps.of_row[rows[0]], self.stamps.describe(self.table, rows[0])
        if self.stamps.week[stamp] and isinstance(calendar, Weeks | YearWeeks):
            return InputError(
                f"There is a count for week 53 in {where}, but {self.stamps.year[stamp]} has only "
                f"52 {describe_calendar(calendar)}. Correct the row, or name the calendar with "
                "--weeks sunday, iso or jan1."
            )
        more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
        return InputError(
            f"The periods are {describe_calendar(calendar)}, but the date does not fit them in "
            f"{where}{more}. Correct it, or keep one stretch with --from and --to."
            + (
                f" To go by the labels, pass {flag('date', ','.join(self.labels.columns))}."
                if self.labels
                else ""
            )
        )
