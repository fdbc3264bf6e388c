"""Reads the time columns of a whole table, settling what no single cell can."""

import datetime
import itertools
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dengue_jax.data.reader.labels import ORDERS, Label, parse_bare_number, parse_label
from dengue_jax.data.reader.notes import Notes, listing, quoted
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.vocabulary import YEAR, words
from dengue_jax.errors import InputError

_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass
class Stamps:
    """The distinct times in a table. Zero or NaT is "not said"; `of_row` indexes the rest."""

    columns: list[str]
    of_row: np.ndarray
    readable: np.ndarray
    year: np.ndarray
    month: np.ndarray
    week: np.ndarray
    first: np.ndarray
    last: np.ndarray
    given_year: int  # From the title or the user, for rows that have none.

    def describe(self, table: Table, row: int) -> str:
        """A row and its time, as the file has them."""
        text = " ".join(table.cell(column, row) for column in self.columns).strip()
        return f"row {table.row_number(row)} ({quoted(text)})"


def read_stamps(
    table: Table, roles: dict[str, str], options: Options, notes: Notes, need_year: bool = True
) -> Stamps:
    parsed = {role: _labels(table, name, role, options, notes) for role, name in roles.items()}
    of_row = np.zeros(len(table), np.int64)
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
    year = 0
    if need_year and any(label and not label.year and not label.first for label in merged):
        year = _missing_year(table, options, notes)
        merged = [label and label._replace(year=label.year or year) for label in merged]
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
        given_year=year,
    )


def _labels(
    table: Table, column: str, role: str, options: Options, notes: Notes
) -> list[Label | None]:
    """The meaning of each distinct cell of the column."""
    used = set(table.distinct(column))
    texts = [text if text in used else "" for text in table.texts(column)]
    bare = [parse_bare_number(text, "date" if role == "end" else role) for text in texts]
    if role in ("year", "day"):
        # "Tahun 2023" and "2023*" are years too.
        cleaned = (re.sub(r"^[^\W\d]+ |\*$", "", text) for text in texts)
        return [parse_bare_number(text, role) for text in cleaned]
    if any(label and label.first and len(t) < 8 for label, t in zip(bare, texts, strict=True)):
        notes.add(f"Numbers in {quoted(column)} were read as a spreadsheet's dates.")
    if any(re.search(r"T(?!00:00)\d\d:\d\d[\d:.]*Z$", text) for text in texts):
        notes.warn(
            f"{quoted(column)} holds times in UTC, and their dates were taken as written. "
            "If they stand for local midnight, convert them first: they may be a day early."
        )
    written = _in_right_order(texts, column, options, notes)
    labels = [number or label for number, label in zip(bare, written, strict=True)]
    if not any(label and label.number for label in labels):
        return labels
    unit = role if role in ("week", "month") else _unit(texts, labels, column, options, notes)
    return [label and _numbered_as(label, unit) for label in labels]


def _in_right_order(
    texts: list[str], column: str, options: Options, notes: Notes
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
    if len(orders) > 1:
        evenness = {order: _evenness(readings[order]) for order in orders}
        orders.sort(key=lambda order: -evenness[order])
        reason = "only that order spaces them evenly"
        if evenness[orders[0]] < 0.6 or evenness[orders[1]] > 0.3:
            raise InputError(
                f"Dates in {quoted(column)} such as {quoted(example)} could be "
                f"{' or '.join(_ORDER_NAMES[order] for order in orders)}. Say which with "
                f"{' or '.join(f'--date-order {order}' for order in orders)}."
            )
    if len(readings) > 1:
        notes.add(f"Dates in {quoted(column)} were read {_ORDER_NAMES[orders[0]]}: {reason}.")
    return readings[orders[0]]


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
    texts: list[str], labels: list[Label | None], column: str, options: Options, notes: Notes
) -> str:
    """Whether the 10 of 202010 is a week or a month."""
    numbered = {t: label for t, label in zip(texts, labels, strict=True) if label and label.number}
    numbers = {label.number for label in numbered.values()}
    several_years = len({label.year for label in numbered.values()}) > 1
    iso_months = all(re.fullmatch(r"\d{4}-\d\d", text) for text in numbered)
    past_december = sum(number > 12 for number in numbers)
    example = next(iter(numbered))
    if several_years and all(label.number == (label.year + 1) % 100 for label in numbered.values()):
        raise InputError(
            f"{quoted(example)} in {quoted(column)} seems to be a season of two years. Annual "
            "counts are too coarse to fit; if another column is finer, name it with --date."
        )
    if (
        all(len(text) <= 2 for text in numbered)
        and 12 < max(numbers) <= 31
        and options.frequency != "weekly"
    ):
        raise InputError(
            f"The numbers up to {max(numbers)} in {quoted(column)} could be weeks or days. For "
            "weeks, pass --frequency weekly; for days, write full dates."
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
            f"{quoted(example)} in {quoted(column)} could be a week or a month. "
            "Say which with --frequency weekly or --frequency monthly."
        )
    if unit == "week" or not iso_months:
        notes.add(f"Labels in {quoted(column)} such as {quoted(example)} are {unit}s.")
    return unit


def _numbered_as(label: Label, unit: str) -> Label | None:
    if not label.number:
        return label
    if unit == "week":
        return Label(year=label.year, week=label.number)
    return Label(year=label.year, month=label.number) if label.number <= 12 else None


def _merge(cells: dict[str, Label | None]) -> Label | None:
    parts = {role: label for role, label in cells.items() if label}
    if len(parts) < len(cells):
        return None
    if "end" in parts:
        first, last = parts["date"].first, parts["end"].first
        return Label(first=first, last=last) if first and last and first <= last else None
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


def title_years(title: str) -> list[int]:
    """The years in a title, leaving out full dates: those say when the table was printed."""
    undated = re.sub(r"\d\d?[-/.]\d\d?[-/.]\d{4}|\d{4}-\d\d-\d\d", "", title)
    return sorted({int(year) for year in re.findall(r"(?<!\d)(?:19|20)\d\d(?!\d)", undated)})


def _missing_year(table: Table, options: Options, notes: Notes) -> int:
    years = title_years(table.title)
    named = " and ".join(map(str, years))
    if options.year:
        if years and years != [options.year]:
            notes.warn(f"The rows were dated {options.year} as asked, but the title says {named}.")
        return options.year
    if len(years) == 1:
        notes.add(f"The year, {years[0]}, is from the title.")
        return years[0]
    unread = [name for name in table.names if words(name) & YEAR]
    raise InputError(
        "The weeks or months have no year"
        + (f" ({listing(unread)} does not hold years from 1900 to 2100)" if unread else "")
        + (f", and the title names {named}" if years else "")
        + ". If they all belong to one year, give it with --year."
    )
