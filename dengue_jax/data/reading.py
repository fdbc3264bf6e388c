"""The public ways to read case series."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dengue_jax import defaults
from dengue_jax.data import opendengue
from dengue_jax.data.arrays import Rows
from dengue_jax.data.calendars import DateLike
from dengue_jax.data.populations import Places, with_populations
from dengue_jax.data.reader import ledger, pipeline
from dengue_jax.data.reader.counting import groups, selection
from dengue_jax.data.reader.notes import Notes, Removal, quoted
from dengue_jax.data.reader.opening import containers
from dengue_jax.data.reader.options import Options, Where
from dengue_jax.data.reader.table import suggestion
from dengue_jax.data.series import CaseSeries, LedgerLine
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.storage.files import PathLike

Source: TypeAlias = PathLike | pd.DataFrame | pd.Series

_OPENDENGUE = "opendengue:"
_JAKARTA_FILE = Path(__file__).parent / "builtin" / "jakarta_weekly.csv"
_JAKARTA_POPULATION = 10_000_000
_JAKARTA_CREDIT = (
    "Hospital surveillance of the Jakarta Health Office (Dinas Kesehatan DKI Jakarta), as compiled "
    "by the RADENSA project (GitHub icaldisini/radensa-agc, commit 4a25d13), which states no "
    "licence. Not checked against the Health Office's own site. The dates were added from "
    "Sunday-start week numbers, and week 53 of 2020 is missing. The counts average 2.6 times "
    "OpenDengue's for Jakarta, so never splice the two. These are not the data of the papers "
    "behind the models."
)


def read_cases(
    source: Source = defaults.DATA,
    *,
    cases: str | None = None,
    date: str | None = None,
    where: Where = None,
    year: int | None = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    population: float | str | None = None,
    covariates: Sequence[str] = (),
    sum_over: Sequence[str] = (),
    partial_sums: bool = False,
    add_repeats: bool = False,
    absent_is_zero: bool = False,
    count_rows: bool = False,
    frequency: str | None = None,
    weeks: str | None = None,
    date_order: str | None = None,
    date_marks: str | None = None,
    cumulative: bool = False,
    dash_is_zero: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | Sequence[str] | None = None,
    missing: str | Sequence[str] = (),
) -> CaseSeries:
    """Read one series of case counts. Its `notes` list every assumption made.

    Its `ledger` says what became of every row: used, filtered by these options, or left out.

    Args:
        source: A text table, a workbook (.xlsx, .xls or .ods), JSON, Parquet, a .zip or .gz
            file, a pandas object, "jakarta", or "opendengue:PLACE".
        cases: The column of counts, or "A+B" for a sum of columns.
        date: The column of dates, weeks or months, or "YEAR,WEEK" for several.
        where: Rows to keep, as `{column: value or values}` or `["column=value"]`.
        year: The year of a table that has none; otherwise the only year to keep.
        start: Keep periods that start in or after this year, month or day.
        end: Keep periods that start in or before this year, month or day.
        population: A number of people, or the column that holds it.
        covariates: Other columns of numbers to carry along.
        sum_over: Columns, such as sex or age group, whose rows are to be added up.
        partial_sums: Add up a period even if some places, or days, have no count for it.
        add_repeats: Add up rows that share their period and every label.
        absent_is_zero: A period with no row, a blank or a dash had no cases.
        count_rows: Each row is one patient. Nothing is kept but the number of rows.
        frequency: "daily", "weekly" or "monthly". Days are added up into the longer periods; of a
            table that mixes periods, one kind is kept.
        weeks: The calendar behind week numbers, or that days are added up on: "sunday" (MMWR),
            "iso" or "jan1".
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        date_marks: Whether a date is the "start" or the "end" of its week.
        cumulative: The counts are running totals, to be differenced.
        dash_is_zero: A dash means no cases, not a missing count.
        decimal: The decimal mark, "." or ",".
        encoding: The text encoding, such as "cp850".
        sheet: The sheet of a workbook, the file within a zip, or the key of a table in JSON.
            Several, or a pattern such as "*", are joined into one table.
        missing: Words or numbers that stand for a missing value, such as "no report" or -99.

    Raises:
        InputError: The table is faulty or ambiguous. The message says what to pass or correct.
    """
    keywords = {name: value for name, value in locals().items() if name != "source"}
    return _Opened(source, Options(**keywords)).one()


def read_cases_by(source: Source, by: str, **options: Any) -> dict[str, CaseSeries | InputError]:
    """One series for each value of the column `by`, with the keywords of `read_cases`.

    The file is read once. A group that cannot be read gives its error in place of a series. Rows
    with a blank in `by` belong to no group, and are reported. A name such as NA is a group.

    Args:
        source: As for `read_cases`, but "opendengue:PLACE" covers the places inside PLACE.
        by: The column that tells the groups apart, such as the district.
        **options: Those of `read_cases`, and `populations`: a dict of people by place, or a second
            table of them.
    """
    populations = options.pop("populations", None)
    if populations is not None and options.get("population") is not None:
        raise InputError("Give --population or --populations, not both.")
    found = _Opened(source, _options(options), within=True).each(by)[0]
    if populations is None:
        return found
    if isinstance(populations, Mapping | pd.Series):
        populations = pd.Series(populations).rename_axis("place").reset_index(name="population")
    if isinstance(populations, pd.DataFrame):
        return with_populations(found, [containers.from_pandas(populations)])
    return with_populations(found, containers.open_file(_existing(populations), Options(), Notes()))


def account_by(source: Source, by: str, **options: object) -> tuple[Places, tuple[LedgerLine, ...]]:
    """The places of `read_cases_by`, with one ledger for all of them."""
    return _Opened(source, _options(options), within=True).each(by)


def _options(keywords: dict[str, Any]) -> Options:
    known = [field.name for field in dataclasses.fields(Options)]
    for name in keywords.keys() - set(known):
        raise unknown_name("reading option", name, known)
    return Options(**keywords)


class _Opened:
    """A source that has been parsed, and the rows of it that the user wants."""

    def __init__(self, source: Source, options: Options, within: bool = False):
        self.notes, self.credit, self.name = Notes(), "", "cases"
        place = None
        if isinstance(source, pd.DataFrame | pd.Series):
            grids = [containers.from_pandas(source)]
        else:
            if isinstance(source, str) and source.lower().startswith(_OPENDENGUE):
                place, self.credit = source[len(_OPENDENGUE) :], opendengue.CREDIT
                path = opendengue.locate(self.notes)
            elif isinstance(source, str) and source.lower() == "jakarta":
                path, options = _JAKARTA_FILE, self._as_jakarta(options)
            else:
                path = _existing(source)
                self.name = path.stem
            grids = containers.open_file(path, options, self.notes)
        self.layout, self.around_table = pipeline.understand(grids, options, self.notes)
        table, self.longest = self.layout.table, place is not None
        self.rows = np.arange(len(table))
        if place is not None:
            self.name, self.rows = opendengue.place_rows(table, place, within, self.notes)
        self.rows = selection.matching_rows(self.layout, self.rows, self.notes)

    def one(self) -> CaseSeries:
        chosen = [value for values in self.layout.wanted.values() for value in values]
        name = f"{self.name} ({', '.join(chosen)})" if chosen else self.name
        series = self._series(self.rows, name, Notes(self.notes.lines))
        return ledger.extended(series, self._ledger(self.rows))

    def each(self, by: str) -> tuple[Places, tuple[LedgerLine, ...]]:
        column = self.layout.table.find(by, "--by")
        places = groups.split_by(self.layout, column, self.rows, self.notes)
        rest = self._ledger(np.concatenate([*places.values()]))
        reason = f"another value of {quoted(column)}"
        own = [
            ledger.line_for(self.layout, Removal("filtered", reason, x)) for x in places.values()
        ]
        (every,) = ledger.merged(own)
        results: Places = {}
        whole = list(rest)
        for (name, rows), line in zip(places.items(), own, strict=True):
            kept = f"Kept the rows where {quoted(column)} is {quoted(name)}."
            try:
                series = self._series(rows, name, Notes([*self.notes.lines, kept], name))
            except InputError as error:
                results[name] = error.with_traceback(None)
                whole.append({**line, "fate": "left out", "reason": "a place with an error"})
            else:
                results[name] = ledger.extended(series, [*rest, ledger.without(every, line)])
                whole += series.ledger
        return results, ledger.merged(whole)

    def _ledger(self, kept: Rows) -> list[LedgerLine]:
        """What became of all the file's rows but these."""
        every = np.arange(len(self.layout.table))
        return [self.around_table, *ledger.reconcile(self.layout, every, kept, self.notes)]

    def _series(self, rows: Rows, name: str, notes: Notes) -> CaseSeries:
        opendengue.note_definitions(self.layout.table, rows, notes)
        series = pipeline.read_series(self.layout, rows, name, notes, self.longest)
        return dataclasses.replace(series, credit=self.credit)

    def _as_jakarta(self, options: Options) -> Options:
        self.name, self.credit = "jakarta", _JAKARTA_CREDIT
        if options.population is not None:
            return options
        self.notes.add("The population is the round figure of Aldila, Puspadani and Rusin (2023).")
        return dataclasses.replace(options, population=_JAKARTA_POPULATION)


def _existing(source: object) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Cannot read cases from a {type(source).__name__}. Give a path or a pandas object, or "
            "build a series from counts with CaseSeries.regular."
        )
    if "://" in str(source):
        raise InputError(f"{source} is an address. Download the file, and give its path.")
    path = Path(source).expanduser()
    if not os.path.exists(path):  # noqa: PTH110 - unlike Path.exists, it never raises.
        try:
            nearby = [entry.name for entry in path.parent.iterdir()]
        except (OSError, ValueError):
            nearby = []
        raise InputError(
            f"There is no file {str(source)!r}.{suggestion(path.name, [*nearby, 'jakarta'])} "
            "Give a path, jakarta, or opendengue:PLACE."
        )
    return path
