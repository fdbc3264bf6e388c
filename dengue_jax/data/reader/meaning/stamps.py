"""Reads the time columns of a whole table, settling what no single cell can."""

import contextlib
import datetime
import functools
import itertools
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dengue_jax.data.arrays import Dates, Integers, Mask, Rows
from dengue_jax.data.reader.labels import (
    BUDDHIST_YEARS,
    ORDERS,
    Label,
    common_era,
    parse_bare_number,
    parse_label,
    unix_time,
)
from dengue_jax.data.reader.meaning.years import note_era, title_years
from dengue_jax.data.reader.notes import Notes, quoted
from dengue_jax.data.reader.numerals import is_number
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.vocabulary import in_english
from dengue_jax.errors import InputError

_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass
class Stamps:
    """The distinct times in a table. Zero or NaT is "not said"; `of_row` indexes the rest."""

    columns: list[str]
    of_row: Integers
    readable: Mask
    year: Integers
    month: Integers
    week: Integers
    first: Dates
    last: Dates
    has_ends: bool  # A column gives each period's last day, though maybe not rightly.
    given_years: list[int]  # From the titles or the user, for rows that have none.

    @functools.cached_property
    def timed(self) -> Mask:
        """For each row, whether its time can be read."""
        return self.readable[self.of_row]

    def years_with_week_53(self, rows: Rows) -> Integers:
        stamp = self.of_row[rows]
        return np.unique(self.year[stamp[self.week[stamp] == 53]])

    def text(self, table: Table, row: int) -> str:
        return " ".join(table.cell(column, row) for column in self.columns).strip()

    def describe(self, table: Table, row: int) -> str:
        """A row and its time, as the file has them."""
        return table.locate(row) + table.aside(self.text(table, row))


def read_stamps(
    table: Table, roles: dict[str, str], options: Options, notes: Notes, need_year: bool = True
) -> Stamps:
    parsed = {role: _labels(table, name, role, options, notes) for role, name in roles.items()}
    of_row = table.part_of(np.arange(len(table)))
    for name in roles.values():
        of_row, _ = pd.factorize(of_row * len(table.texts(name)) + table.codes(name))
    examples = np.zeros(of_row.max(initial=-1) + 1, np.int64)
    examples[of_row] = np.arange(len(table))
    cells = {
        role: [parsed[role][code] for code in table.codes(name)[examples]]
        for role, name in roles.items()
    }
    merged = [
        _merge(dict(zip(cells, row, strict=True))) for row in zip(*cells.values(), strict=True)
    ]
    years = []
    if need_year and any(label and not label.year and not label.first for label in merged):
        years = title_years(table, options, notes)
        merged = [
            label and label._replace(year=label.year or years[part])
            for label, part in zip(merged, table.part_of(examples), strict=True)
        ]
    merged = [label and _with_day(label) for label in merged]
    said = [label or Label() for label in merged]
    return Stamps(
        columns=list(roles.values()),
        of_row=of_row,
        readable=np.array([label is not None for label in merged], bool),
        year=np.array([label.year for label in said], np.int64),
        month=np.array([label.month for label in said], np.int64),
        week=np.array([label.week for label in said], np.int64),
        first=np.array([label.first for label in said], "datetime64[D]"),
        last=np.array([label.last for label in said], "datetime64[D]"),
        has_ends="end" in roles,
        given_years=years,
    )


def _labels(
    table: Table, column: str, role: str, options: Options, notes: Notes
) -> list[Label | None]:
    """The meaning of each distinct cell of the column."""
    used = set(table.distinct(column))
    texts = [text if text in used else "" for text in table.texts(column)]
    bare = [parse_bare_number(text, "date" if role == "end" else role) for text in texts]
    note_era(
        column,
        [
            t
            for t, label in zip(texts, bare, strict=True)
            if (label and len(t) < 9) or not is_number(t)
        ],
        notes,
    )
    if role in ("year", "day"):
        # "Tahun 2023" and "2023*" are years too.
        cleaned = (re.sub(r"^ ?[^\W\d]+ +|\*$| year $", "", in_english(text)) for text in texts)
        return [parse_bare_number(text, role) for text in cleaned]
    if any(label and label.first and len(t) < 8 for label, t in zip(bare, texts, strict=True)):
        notes.add(f"Numbers in {quoted(column)} were read as a spreadsheet's dates.")
    bare = _on_local_days(texts, bare, column, notes)
    written = _in_right_order(table, texts, column, options, notes)
    labels = [number or label for number, label in zip(bare, written, strict=True)]
    if not any(label and label.number for label in labels):
        return labels
    unit = (
        role if role in ("week", "month") else _unit(table, texts, labels, column, options, notes)
    )
    return [label and _numbered_as(label, unit) for label in labels]


def _on_local_days(
    texts: list[str], labels: list[Label | None], column: str, notes: Notes
) -> list[Label | None]:
    """Midnight east of Greenwich is late on the day before in UTC, at the same hour every time."""
    moments = [unix_time(text) or _utc_time(text) for text in texts]
    clock = {moment.time() for moment in moments if moment}
    if not clock:
        return labels
    unix = any(map(unix_time, texts))
    line = f"Numbers in {quoted(column)} were read as Unix times"
    line = line if unix else f"The dates in {quoted(column)} were read as times"
    late = all(t > datetime.time(12) and not t.minute % 15 and not t.second for t in clock)
    if not late or len(clock) > 2:  # Summer time gives a second hour.
        if len(clock) > 2 or (not unix and clock != {datetime.time(0)}):
            notes.warn(f"{line}, and dated in UTC. The local day may differ.")
        elif unix:
            notes.add(f"{line}, and dated in UTC.")
        return labels
    notes.warn(f"{line}. They are at {min(clock):%H:%M} UTC, taken as the next day's midnight.")
    return [
        Label(first=moment.date() + datetime.timedelta(1)) if moment else label
        for moment, label in zip(moments, labels, strict=True)
    ]


def _utc_time(text: str) -> datetime.datetime | None:
    if re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:[\d:.]+(Z|\+00:?00)", text):
        with contextlib.suppress(ValueError):
            moment = datetime.datetime.fromisoformat(text)
            return moment if common_era(moment.year) == moment.year else None
    return None


def _in_right_order(
    table: Table, texts: list[str], column: str, options: Options, notes: Notes
) -> list[Label | None]:
    example = next(
        (t for t in texts if re.match(r"\D*\d\d? ?[-/. ] ?\d\d? ?[-/. ] ?\d\d", t)), None
    )
    if options.date_order or example is None:
        return [parse_label(text, options.date_order or "dmy") for text in texts]
    readings: dict[str, list[Label | None]] = {}
    for order in ORDERS:
        reading = [parse_label(text, order) for text in texts]
        if reading not in readings.values():
            readings[order] = reading
    most = max(sum(map(bool, reading)) for reading in readings.values())
    orders = [order for order, reading in readings.items() if sum(map(bool, reading)) == most]
    reason = "the other orders give impossible dates"
    if len(orders) > 1 and "dmy" in orders and any(str(y) in example for y in BUDDHIST_YEARS):
        orders, reason = ["dmy"], "as is usual with Buddhist years"
    if len(orders) > 1:
        evenness = {order: _evenness(readings[order]) for order in orders}
        # Of two even readings, a run of months is likelier than the first days of January.
        orders.sort(key=lambda order: (-evenness[order], -_months(readings[order])))
        reason = "only that order spaces them evenly"
        if evenness[orders[0]] < 0.6 or evenness[orders[1]] > 0.3:
            raise InputError(
                f"Dates in {quoted(column)}{table.aside(example)} could be "
                f"{' or '.join(_ORDER_NAMES[order] for order in orders)}. Say which with "
                f"{' or '.join(f'--date-order {order}' for order in orders)}."
            )
    if len(readings) > 1:
        notes.add(f"Dates in {quoted(column)} were read {_ORDER_NAMES[orders[0]]}: {reason}.")
    return readings[orders[0]]


def _months(labels: list[Label | None]) -> int:
    return len({label.first.month for label in labels if label and label.first})


def _evenness(labels: list[Label | None]) -> float:
    """The share of days, weeks or months in their span that these dates would fill."""
    dates = sorted({label.first for label in labels if label and label.first})
    if len(dates) < 3:
        return 1.0
    gaps = [(b - a).days for a, b in itertools.pairwise(dates)]
    weekly = sum(gap % 7 == 0 for gap in gaps) >= 0.8 * len(gaps)
    step = 31 if len({date.day for date in dates}) == 1 else 7 if weekly else 1
    return min(1.0, step * len(gaps) / sum(gaps))


def _unit(
    table: Table,
    texts: list[str],
    labels: list[Label | None],
    column: str,
    options: Options,
    notes: Notes,
) -> str:
    """Whether the 10 of 202010 is a week or a month."""
    numbered = {t: label for t, label in zip(texts, labels, strict=True) if label and label.number}
    numbers = {label.number for label in numbered.values()}
    several_years = len({label.year for label in numbered.values()}) > 1
    iso_months = all(re.fullmatch(r"\d{4}-\d\d", text) for text in numbered)
    past_december = sum(number > 12 for number in numbers)
    these = f"The labels in {quoted(column)}{table.aside(next(iter(numbered)))}"
    if several_years and all(label.number == (label.year + 1) % 100 for label in numbered.values()):
        raise InputError(
            f"{these} each seem to be a season of two years. Annual "
            "counts are too coarse to fit; if another column is finer, name it with --date."
        )
    if (
        all(len(text) <= 2 for text in numbered)
        and 12 < max(numbers) <= 31
        and options.frequency != "weekly"
    ):
        raise InputError(
            f"{these} go no higher than 31, so could be weeks or days. For days, write full "
            "dates; for weeks, pass --frequency weekly."
        )
    # One stray 13 among years of months is a slip, not the sign of weeks.
    if past_december > (2 if (several_years or iso_months) and len(numbered) > 12 else 0):
        unit = "week"
    elif iso_months and not past_december and len(numbered) < sum(map(bool, labels)):
        unit = "month"
    elif options.frequency in ("weekly", "monthly"):
        unit = options.frequency.removesuffix("ly")
    elif several_years or all(re.fullmatch(r"\d{4}(-|M)\d\d|\d\d?/\d{4}", t) for t in numbered):
        unit = "month"
    else:
        raise InputError(
            f"{these} could be weeks or months. "
            "Say which with --frequency weekly or --frequency monthly."
        )
    if unit == "week" or not iso_months:
        notes.add(f"{these} are {unit}s.")
    return unit


def _numbered_as(label: Label, unit: str) -> Label | None:
    if not label.number:
        return label
    if unit == "week":
        return Label(year=label.year, week=label.number)
    return Label(year=label.year, month=label.number) if label.number <= 12 else None


def _merge(cells: dict[str, Label | None]) -> Label | None:
    if "end" in cells:
        first, last = (label.first if label else None for label in (cells["date"], cells["end"]))
        return Label(first=first, last=last) if first else None
    parts = {role: label for role, label in cells.items() if label}
    if len(parts) < len(cells):
        return None
    # A year within the week's own label outranks the column of years.
    fields = zip(*reversed(parts.values()), strict=True)
    return Label._make(next(filter(None, values), values[0]) for values in fields)


def _with_day(label: Label) -> Label | None:
    try:
        return (
            Label(first=datetime.date(label.year, label.month, label.day)) if label.day else label
        )
    except ValueError:
        return None
